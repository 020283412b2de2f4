"""How often the 95% intervals hold the truth, on synthetic logistic series."""

import argparse
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from lagfit.arrays import Bools, Floats
from lagfit.noise.covariance import simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.noise.whitening import whiten
from lagfit.series.dataset import make_series
from lagfit.series.grid import Grid

TRUTH = {"r": 0.5, "kappa": 50.0, "x0": 1.0}
FIRST = 400  # the replicates before this one are for tuning the selection rule, not for judging it


class Setting(NamedTuple):
    points: int
    noise: str
    values: dict[str, float]
    fitted: str = ""  # the true model, where it is fitted under another name
    missing: float = 0.0


SETTINGS = {
    "IID": Setting(500, "iid", {}),
    "AR(1) 0.5": Setting(2000, "ar1", {"rho": 0.5}),
    "AR(1) 0.9": Setting(2000, "ar1", {"rho": 0.9}),
    "AR(1) 0.975": Setting(2000, "ar1", {"rho": 0.975}),
    "MA(1) 0.6": Setting(500, "ma1", {"phi": 0.6}),
    "ARMA(1,1) 0.7, 0.4": Setting(500, "arma11", {"rho": 0.7, "phi": 0.4}),
    "AR(1) 0.9 plus as much white noise": Setting(
        1000, "car1+white", {"rho": 0.9, "white": 0.5}, "arma11"
    ),
    "AR(1) 0.8, 20% missing": Setting(500, "ar1", {"rho": 0.8}, missing=0.2),
    "irregular times, 0.8 at the mean spacing": Setting(500, "car1", {"rho": 0.8}),
    "AR(1) 0.5, 200 points": Setting(200, "ar1", {"rho": 0.5}),
    "IID, 100 points": Setting(100, "iid", {}),
    "AR(1) 0.3, 100 points": Setting(100, "ar1", {"rho": 0.3}),
    "AR(1) 0.5, 50 points": Setting(50, "ar1", {"rho": 0.5}),
    "AR(1) 0.9, 200 points": Setting(200, "ar1", {"rho": 0.9}),
    "AR(1) 0.9, 50 points": Setting(50, "ar1", {"rho": 0.9}),
}
OPTIONS = {"settings": {"solver": "closed"}, "search": "lazy", "engine": "embedded", "threads": 1}
ROLES = {"iid": "IID", "true": "true model", "auto": "auto", "laplace": "auto by Laplace"}


def curve(time: Floats, r: float, kappa: float, x0: float) -> Floats:
    return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * time))


def series(name: str, index: int) -> tuple[Floats, Floats, Process]:
    """The times, values and noise process of one replicate."""
    setting, rng = SETTINGS[name], np.random.default_rng([index, *name.encode()])
    time = np.linspace(0, 20, setting.points)
    process = Process.checked(parse_noise(setting.noise), {"sigma": 1, **setting.values}, time[1])
    if setting.noise == "car1":
        time = np.sort(rng.uniform(0, 20, setting.points))
    values = curve(time, **TRUTH) + simulate_noise(process, Grid.from_times(time), rng)
    values[rng.random(len(values)) < setting.missing] = np.nan
    return time, values, process


def covered_if_known(name: str, index: int) -> Bools:
    """By linearised least squares under the true noise. That covers 95% in the long run, so it
    shows the luck of these replicates."""
    time, values, process = series(name, index)
    grid = make_series(time, values, 1, name).grid
    truth, residuals = np.array([*TRUTH.values()]), values - curve(time, **TRUTH)
    steps = 1e-6 * np.eye(len(truth))
    slopes = [(curve(grid.time, *truth + h) - curve(grid.time, *truth - h)) / 2e-6 for h in steps]
    solver = np.linalg.pinv(whiten(process, grid, np.column_stack(slopes)))
    errors = solver @ whiten(process, grid, residuals[np.isfinite(values)])
    return np.abs(errors) < 1.96 * np.linalg.norm(solver, axis=1)


def replicate(name: str, index: int) -> dict[str, Any]:
    true = SETTINGS[name].fitted or SETTINGS[name].noise
    fit = partial(lagfit.fit, "logistic", series(name, index)[:2], seed=index, **OPTIONS)
    summary = fit(noise=["auto", true], draws=300).summary
    auto = summary["diagnosis"]["value"]["selected"]
    # Where Laplace falls back to NUTS, the fit above is its answer, so its own NUTS is cut short.
    quick = fit(method="laplace", draws=10, attempts=1).summary["fits"][auto]
    fell_back = quick["method"] == "nuts"
    fits = {
        "iid": summary["fits"]["iid"],
        "true": summary["fits"][true],
        "auto": summary["fits"][auto],
        "laplace": summary["fits"][auto] if fell_back else quick,
    }
    row = {
        "setting": name,
        "chosen": auto,
        "right": auto == true,
        "converged": fits["auto"]["converged"],
        "warned": any("too short" in warning for warning in summary["warnings"]),
        "fell back": fell_back,
    }
    for role, found in fits.items():
        for parameter, value in TRUTH.items():
            interval = found["parameters"][parameter]
            row[f"{role} {parameter}"] = interval["lower"] <= value <= interval["upper"]
    return row


def coverage_row(name: str, rows: pd.DataFrame) -> dict[str, Any]:
    setting = SETTINGS[name]
    rho = setting.values.get("rho", 0)
    spanned = setting.points * (min(-np.log(rho), 1) if rho else 1)
    covered = {role: 100 * rows[[f"{role} {key}" for key in TRUTH]].mean() for role in ROLES}
    known = 100 * np.mean([covered_if_known(name, FIRST + i) for i in range(len(rows))])
    return {
        **_named(name),
        "correlation times": f"{spanned:,.0f}",
        "known noise": f"{known:.1f}",
        **{label: f"{covered[role].mean():.1f}" for role, label in ROLES.items()},
        "auto: r, kappa, x0": ", ".join(f"{value:.1f}" for value in covered["auto"]),
    }


def conduct_row(name: str, rows: pd.DataFrame) -> dict[str, Any]:
    return {
        **_named(name),
        "chose the true model": f"{rows['right'].mean():.0%}",
        "warned: too short": f"{rows['warned'].mean():.0%}",
        "Laplace fell back to NUTS": f"{rows['fell back'].mean():.0%}",
        "fits not converged": (~rows["converged"]).sum(),
    }


def _named(name: str) -> dict[str, str]:
    points = SETTINGS[name].points
    return {"noise": name.removesuffix(f", {points} points"), "points": f"{points:,}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--only", choices=SETTINGS, metavar="SETTING", help="run one setting")
    arguments = parser.parse_args()
    names = [arguments.only] if arguments.only else list(SETTINGS)
    tasks = [(name, FIRST + i) for i in range(arguments.replicates) for name in names]
    results = resumable(RESULTS / "calibration" / "coverage.jsonl", replicate, tasks)
    for file, summarise in [("coverage.md", coverage_row), ("conduct.md", conduct_row)]:
        table = [summarise(name, results[results["setting"] == name]) for name in names]
        publish(f"calibration/{file}", pd.DataFrame(table))
