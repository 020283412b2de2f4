"""Every run ends, and what it finished is kept."""

import os

import numpy as np
import pytest
from scipy.optimize import curve_fit

import lagfit
from cases import QUICK, fading
from lagfit.inference.engine import SamplingError
from lagfit.workflow import fitting as workflow

ENDLESS = {"engine": "embedded", "draws": 2_000_000}


@pytest.fixture(scope="module")
def data():
    return lagfit.simulate(fading(10), {"sigma": 0.1, "rho": 0.6}, times="0:10:300", noise="ar1")


def test_at_the_time_limit_the_optimum_is_written_and_flagged(data, tmp_path):
    lagfit.residuals(fading(10), data)  # so that the limit is not spent on compiling
    lagfit.fit(fading(10), data, tmp_path, time_limit=2, **ENDLESS)
    result = lagfit.load(tmp_path)
    assert (result.flags[0], result.converged) == ("out_of_time", False)
    assert result.verdict.startswith("The fit ran out of time")
    best = curve_fit(lambda t, A, k: A * np.exp(-k * t), data["time"], data["y"])[0]
    np.testing.assert_allclose(result.table()["estimate"], best, rtol=1e-3)


def test_a_limit_too_short_for_anything_still_gives_a_flagged_result(data):
    assert lagfit.fit(fading(10), data, time_limit=1e-6, **ENDLESS).flags[0] == "out_of_time"


@pytest.mark.long
def test_a_batch_heeds_the_limit_and_does_not_cache_what_it_cut_short(cli, tmp_path):
    files = [tmp_path / f"{seed}.csv" for seed in (1, 2)]
    for seed, path in enumerate(files):
        lagfit.simulate("constant", times="1:99:99", seed=seed).to_csv(path, index=False)
    options = ["--draws", 2_000_000, "--time-limit", 1, "--engine", "embedded", "--workers", 1]
    for _ in range(2):
        status, out, err = cli("fit", "constant", *files, "--out", tmp_path / "r", *options)
        assert (status, out.count("ran out of time")) == (3, 2)
        assert "running 2 of 2" in err


@pytest.mark.parametrize("stop", [SamplingError("the engine died"), KeyboardInterrupt()])
def test_a_noise_model_that_fails_or_is_interrupted_loses_no_other(
    stop, data, tmp_path, monkeypatch
):
    def failing(approximation, *rest):
        if approximation.posterior.name == "ma1":
            raise stop
        return sample(approximation, *rest)

    sample = workflow.climb
    monkeypatch.setattr(workflow, "climb", failing)
    try:
        lagfit.fit(fading(10), data, tmp_path, noise=["ar1", "ma1"], **QUICK)
        interrupted = False
    except KeyboardInterrupt:
        interrupted = True
    assert interrupted == isinstance(stop, KeyboardInterrupt)
    result = lagfit.load(tmp_path)
    approximated = {"ma1": False} if interrupted else {}
    converged = {name: fit["converged"] for name, fit in result.summary["fits"].items()}
    assert converged == {"iid": True, "ar1": True, **approximated}
    assert not result.converged
    assert result.flags[:2] == (
        ["out_of_time", "not_converged"] if approximated else ["fit_failed"]
    )
    assert result.selected == "ar1"


def test_a_plot_that_fails_loses_nothing_else(logistic_result, tmp_path, monkeypatch):
    def broken(*arguments):
        raise ValueError("no room")

    monkeypatch.setattr("lagfit.report.page.result_figures", broken)
    logistic_result.save(tmp_path)
    assert lagfit.load(tmp_path).summary == logistic_result.summary
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "no room" in page
    assert logistic_result.verdict in page


def test_someone_elses_draws_file_is_spared_and_the_fit_is_kept(logistic_result, tmp_path):
    (tmp_path / "ar1.nc").write_text("mine")
    for _ in range(2):
        logistic_result.save(tmp_path)
    assert (tmp_path / "ar1.nc").read_text() == "mine"
    assert len(list(tmp_path.glob("ar1.*nc"))) == 2
    np.testing.assert_array_equal(
        lagfit.load(tmp_path).arrays["ar1"].draws["r"], logistic_result.arrays["ar1"].draws["r"]
    )


def test_each_file_is_whole_when_it_is_synced(logistic_result, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_size))
    logistic_result.save(tmp_path)
    assert {path.stat().st_size for path in tmp_path.iterdir()} <= set(synced)
