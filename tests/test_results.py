"""Stored results, the report, and the Python face of a result."""

import json
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lagfit
from lagfit.numerics.pareto import pareto_smoothed
from lagfit.records import arviz_api
from lagfit.report import store
from lagfit.report.tables import csv_text
from lagfit.report.text import to_precision
from lagfit.report.verdict import widening

STORED = Path(__file__).parent / "stored" / "format-1"


@pytest.fixture(scope="module")
def saved(logistic_result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    logistic_result.save(folder)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_summary_has_the_promised_form(saved):
    summary = json.loads((saved / "summary.json").read_text())
    assert set(contents(saved)) == {
        "summary.json",
        "report.html",
        "model.json",
        "table.csv",
        "methods.txt",
        "iid.nc",
        "ar1.nc",
        "ar1+slow.nc",
    }
    promised = {
        "format": 1,
        "model": "logistic",
        "observations": 2000,
        "engine": "embedded",
        "selected": "ar1+slow",
    }
    assert promised.items() <= summary.items()
    assert {"median", "sd", "lower", "upper", "rhat", "ess"} <= summary["fits"]["iid"][
        "parameters"
    ]["r"].keys()
    assert {"empirical", "theory"} <= summary["fits"]["ar1"]["vir"]["r"].keys()


def test_arviz_reads_the_draws_and_agrees_with_the_summary(saved, logistic_result):
    az = arviz_api._arviz()
    iid, ar1 = (az.from_netcdf(str(saved / f"{name}.nc")) for name in ("iid", "ar1"))
    fit = logistic_result.summary["fits"]["ar1"]
    assert float(az.ess(ar1)["rho"]) == pytest.approx(fit["parameters"]["rho"]["ess"])
    assert float(ar1.posterior["r"].quantile(0.975)) == pytest.approx(
        fit["parameters"]["r"]["upper"]
    )
    assert float(ar1.posterior["r"].var() / iid.posterior["r"].var()) == pytest.approx(
        fit["vir"]["r"]["empirical"]
    )
    assert list(az.summary(logistic_result.to_arviz("ar1")).index) == [
        "r",
        "kappa",
        "x0",
        "sigma",
        "rho",
    ]


def test_a_loaded_result_is_whole(saved, logistic_result):
    loaded = lagfit.load(saved)
    assert loaded.summary == logistic_result.summary
    pd.testing.assert_frame_equal(loaded.fitted("iid"), logistic_result.fitted("iid"))
    assert loaded.to_html() == (saved / "report.html").read_text(encoding="utf-8")


def test_a_result_stored_in_format_1_opens_whole():
    result = lagfit.load(STORED)
    assert result.summary == json.loads((STORED / "summary.json").read_text())
    assert np.median(result.arrays["ar1"].draws["mu"]) == pytest.approx(
        result.table("ar1").loc["mu", "estimate"]
    )
    assert len(result.fitted()) == result.summary["observations"]
    assert result.verdict in result.to_html()


def test_the_report_is_self_contained_and_in_order(saved, logistic_result):
    page = (saved / "report.html").read_text(encoding="utf-8")
    parts = ["Plot: fit", "Plot: residuals", "<table", logistic_result.verdict, "<details"]
    places = [page.index(part) for part in [*parts, "wrong model", "Noise models", "R-hat</th>"]]
    assert places == sorted(places)
    assert not re.findall(r'(?:src|href)="[^#]', page)
    assert sorted(re.findall(r'"Plot: (.*?)"', page)) == sorted(logistic_result.figures())
    assert "synthetic data" in page


def test_users_text_stays_text(tmp_path):
    nasty = "<script>alert(1)</script> $\\frac{$"
    data = lagfit.simulate("constant", times="1:60:60").rename(columns={"value": nasty})
    data.to_csv(tmp_path / "<img onerror=x>.csv", index=False)
    page = lagfit.fit("constant", tmp_path / "<img onerror=x>.csv", engine="embedded").to_html()
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.feed(page)
    assert not {"script", "onerror"} & set(tags)
    assert "&lt;script&gt;" in page
    assert (
        csv_text(pd.DataFrame({"=1+1": ["@x", "a,b"], "n": [-1.5, np.nan]}))
        == "'=1+1,n\n'@x,-1.5\n\"a,b\",\n"
    )


def test_saving_again_removes_only_its_own_old_files(logistic_result, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "notes.nc").write_text("mine")
    assert (tmp_path / "ma1.nc").exists()
    logistic_result.save(tmp_path)
    assert set(contents(tmp_path)) == {
        "summary.json",
        "report.html",
        "model.json",
        "table.csv",
        "methods.txt",
        "iid.nc",
        "ar1.nc",
        "ar1+slow.nc",
        "notes.nc",
    }


@pytest.mark.parametrize("name", ["summary.json", "report.html"])
def test_someone_elses_file_is_not_overwritten(name, saved, tmp_path):
    (tmp_path / name).write_text("{}")
    with pytest.raises(lagfit.InputError, match="not part of a lagfit result"):
        store.write_files(tmp_path, contents(saved))
    assert contents(tmp_path) == {name: b"{}"}


def test_a_full_disk_leaves_the_old_result(saved, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(store.os, "fsync", full)
    with pytest.raises(lagfit.InputError, match="No space left"):
        store.write_files(tmp_path, contents(saved))
    assert contents(tmp_path) == contents(STORED)


@pytest.mark.parametrize("moves", range(4))
def test_a_save_that_is_cut_short_is_finished_by_the_next_load(moves, saved, tmp_path, monkeypatch):
    def dying(path, target):
        if next(count) >= moves:
            raise SystemExit
        return replace(path, target)

    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    replace, count = Path.replace, iter(range(99))
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", dying)
        store.write_files(tmp_path, contents(saved))
    assert not (tmp_path / "summary.json").exists()  # nothing vouches for the mixture
    assert lagfit.load(tmp_path).summary["model"] == "logistic"
    assert contents(tmp_path) == contents(saved)


def test_what_cannot_be_loaded(tmp_path):
    with pytest.raises(lagfit.InputError, match="holds no lagfit result"):
        lagfit.load(tmp_path)
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "ar1.nc").write_text("damaged")
    with pytest.raises(lagfit.InputError, match="missing or damaged"):
        lagfit.load(tmp_path)
    (tmp_path / "summary.json").write_text('{"format": 1, "fits": {}, "seed": "one"}')
    with pytest.raises(lagfit.InputError, match=r"damaged.*seed"):
        lagfit.load(tmp_path)
    (tmp_path / "summary.json").write_text('{"format": 99, "fits": {}}')
    with pytest.raises(lagfit.InputError, match="upgrade"):
        lagfit.load(tmp_path)


def test_wording_of_numbers():
    assert [
        to_precision(*pair) for pair in [(9.0149923, 2e-5), (59538.2, 700), (1.70612e-5, 9e-8)]
    ] == ["9.014992", "59538", "1.7061e-05"]
    assert [widening(v) for v in ([4, 9], [1.1], [0.25], [0.9, 16])] == [
        "2.0 to 3.0 times too narrow",
        "about right",
        "2.0 times too wide",
        "up to 4.0 times too narrow",
    ]


def test_importance_weights_point_the_right_way():
    x = np.random.default_rng(0).normal(size=20_000)
    weights, k_hat = pareto_smoothed(0.5 * x)  # from normal(0, 1) to normal(0.5, 1)
    assert weights @ x == pytest.approx(0.5, abs=0.03)
    assert k_hat < 0.4 < 0.7 < pareto_smoothed(0.6 * x**2)[1]


# At these sizes the tail's length is a whole number, so no rounding of it can differ.
@pytest.mark.parametrize("n", [100, 3600])
@pytest.mark.parametrize("power", [0.05, 0.3, 0.8])
def test_importance_weights_are_those_of_arviz(n, power):
    log_weights = power * np.random.default_rng(n).normal(size=n) ** 2
    if arviz_api._is_new():
        from arviz_stats.base import array_stats

        theirs, k_hat = array_stats.psislw(-log_weights)  # it takes log likelihoods
    else:
        theirs, k_hat = arviz_api._arviz().psislw(log_weights.copy())
    weights, ours = pareto_smoothed(log_weights)
    assert ours == pytest.approx(float(k_hat), abs=0.01)
    np.testing.assert_allclose(weights, np.exp(theirs) / np.exp(theirs).sum(), rtol=0.02)


def test_xarray_reads_the_draws_as_it_would_have_written_them(saved, logistic_result):
    with xr.open_datatree(saved / "ar1.nc", engine="h5netcdf") as tree:
        made = logistic_result.arrays["ar1"].to_tree(logistic_result._attributes("ar1"))
        xr.testing.assert_identical(tree, made)
        assert tree["sample_stats"]["diverging"].dtype == bool
    for name in ("iid", "ma1"):  # which xarray wrote
        ours = lagfit.load(STORED).arrays[name].to_tree({})
        with xr.open_datatree(STORED / f"{name}.nc", engine="h5netcdf") as tree:
            xr.testing.assert_equal(tree, ours)


def test_saving_and_loading_import_nothing_heavy(saved, tmp_path):
    code = "import lagfit, sys; lagfit.load(sys.argv[1]).save(sys.argv[2]); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code, saved, tmp_path], text=True)
    assert "jinja2" in imported.split()
    assert not {"matplotlib", "arviz", "xarray", "h5netcdf"} & set(imported.split())
