"""Run the examples in the docs."""

import os
import re
import sys
from functools import partial
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import stanli
from nbclient import NotebookClient
from scipy.optimize import curve_fit

import dosing
import lagfit
import oracles
from benchmarks.common import abridged, real_folder
from benchmarks.gallery import SHOWN, blocks, run_page
from lagfit.runtime.files import shipped

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def plate_is_marked(results):
    table = pd.read_csv(results / "plate" / "combined.csv").groupby("series").first().astype(str)
    assert list(table.index) == ["A1", "A2", "B1", "B2"]
    assert ["model_misfit" in flags for flags in table["flags"].fillna("")[:3]] == [
        False,
        False,
        True,
    ]
    assert "unidentified" in table["flags"]["B2"]
    links = re.findall(r'href="([^"]+)"', (results / "plate" / "index.html").read_text())
    assert len(set(links)) == 5
    assert all((results / "plate" / link).exists() for link in links)


def circuit_and_cell_are_as_said(results):
    tau = lagfit.load(results / "circuit").table().loc["tau"]
    assert tau["estimate"] == pytest.approx(0.349, abs=0.003)
    page = (ROOT / "docs" / "electrophysiology.md").read_text(encoding="utf-8")
    for name in ("iid", "corrected"):
        band = pd.read_csv(results / f"{name}.csv")
        said = float(re.search(rf"(?i)\| {name} \| (\d+)%", page)[1])
        assert 100 * band["observed"].between(band["lower"], band["upper"]).mean() == pytest.approx(
            said, abs=6
        )


def forecast_is_near_the_truth(results):
    band = pd.read_csv(results.parent / "forecast.csv")
    truth = dosing.amount(band["time"], [(0, 100, 0), (12, 100, 0), (26, 150, 0)]) / 8
    assert truth.between(band["lower"], band["upper"]).all()
    new = pd.read_csv(results.parent / "new_subject.csv")
    for volume in dosing.V.values():
        assert (8 * truth / volume).between(new["lower"], new["upper"]).all()


def outbreak_is_forecast(results):
    model, band = shipped("data", "examples", "outbreak.toml"), pd.read_csv("cases.csv")
    truth = {"beta": 0.4, "I0": 8, "dispersion": 0.03}
    cases = lagfit.simulate(model, truth, times=range(1, 64), replicates=20)
    later = cases.merge(band, on="time")
    assert 0.88 < later["cases"].between(later["lower"], later["upper"]).mean() < 0.995
    assert (band[["median", "lower", "upper"]] % 1 == 0).all(axis=None)


def numbers_are_as_shown(page, results):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    for name, (parameters, _) in SHOWN[page].items():
        table, shown = lagfit.load(results / name).table(), text.split(f"gallery/{name}.md")[1]
        for parameter in parameters:
            row = re.search(
                rf"\| `{re.escape(parameter)}` \| (\S+) \|.*\| (\S+) to (\S+) \|", shown
            )
            said = np.log([float(x.replace(",", "")) for x in row.groups()])
            found = np.log(table.loc[parameter, ["estimate", "lower", "upper"]].to_numpy(float))
            np.testing.assert_allclose(found, said, atol=0.12 * np.ptp(said))


def heater_has_the_least_squares_delay(results):
    numbers_are_as_shown("two-models", results)
    time, power, temperature = np.loadtxt(real_folder() / "heater.csv", delimiter=",").T
    changes = np.flatnonzero(np.diff(power)) + 1

    def steps(time, gain, tau, delay):
        since = np.maximum(time[:, None] - time[changes] - delay, 0)
        return 299.53 - gain * np.expm1(-since / tau) @ np.diff(power)[changes - 1]

    found = lagfit.load(results / "delay").table()["estimate"][["gain", "tau", "delay"]]
    np.testing.assert_allclose(found, curve_fit(steps, time, temperature, [1, 99, 9])[0], rtol=0.01)


CHECKS = {
    "counts": outbreak_is_forecast,
    "many-fits": plate_is_marked,
    "electrophysiology": circuit_and_cell_are_as_said,
    "experiments": forecast_is_near_the_truth,
    "gallery": partial(numbers_are_as_shown, "gallery"),
    "two-models": heater_has_the_least_squares_delay,
}
NEEDS = {
    "electrophysiology": ["long", "recordings", "real_noise"],
    "gallery": ["long", "recordings", "real"],
    "two-models": ["long", "real"],
}


def with_its_needs(page):
    marks = [getattr(pytest.mark, name) for name in NEEDS.get(page.stem, [])]
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", list(map(with_its_needs, filter(blocks, PAGES))))
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "none"))

    def command(arguments):
        status, _, errors = cli(*arguments)
        # A plate has wells that are meant to fail.
        assert status in ((0, 3) if "--each-column" in arguments else (0,)), errors

    names = run_page(page, command)
    assert len(names) > 1 or list(tmp_path.glob("**/summary.json"))
    CHECKS.get(page.stem, bool)(tmp_path / "results")


def test_the_stan_users_program_has_our_likelihood():
    (code,) = [code for name, _, code in blocks(ROOT / "docs" / "stan.md") if name == "decay.stan"]
    step = np.r_[0:20, 25:60]
    y = np.exp(-0.1 * step) + np.random.default_rng(0).normal(size=55)
    data = {"N": 55, "t": step, "y": y, "n_runs": 2, "run_start": [1, 21], "run_gap": [0, 5]}
    model = stanli.Model(stan_code=code, data=data, include_paths=str(shipped("stan")))

    def both(k):
        ours = model.log_prob_grad(
            model.unconstrain({"k": k, "sigma": 1.2, "rho": [0.6], "phi": [0.3]})
        )[0]
        dense = oracles.arima_log_likelihood(y - np.exp(-k * step), step, [0.6], 0, [0.3], 1.2)
        return ours - (dense - 0.5 * np.log(k) ** 2)

    assert both(0.1) == pytest.approx(both(0.7), abs=1e-8)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"(?m)^::: lagfit\.(\w+)", page)) == sorted(lagfit.__all__)


def test_the_notebook_runs_and_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(ROOT / "docs" / "quickstart.ipynb", 4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in each for each in shown) == 2
    assert any("too narrow" in each.get("text/html", "") for each in shown)


def test_a_page_keeps_its_own_columns_of_a_measured_table_and_only_totals_if_it_has_only_those():
    table = pd.DataFrame({"noise": ["white", "all"], "series": ["3", "4"], "auto": ["95", "96"]})
    head = "| noise | auto |\n| --- | --- |\n"
    assert abridged(table, head + "| all | 1 |\n") == head + "| all | 96 |\n"
    assert abridged(table, head + "| red | 1 |\n") == head + "| white | 95 |\n| all | 96 |\n"
