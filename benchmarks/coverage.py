"""How often the 95% intervals hold the truth, on synthetic logistic series."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from lagfit.noise.covariance import simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.series.grid import Grid

TRUTH = {"r": 0.5, "kappa": 50.0, "x0": 1.0}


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
    "AR(1) 0.5, 50 points": Setting(50, "ar1", {"rho": 0.5}),
}


def replicate(name: str, index: int) -> dict[str, Any]:
    setting, rng = SETTINGS[name], np.random.default_rng([index, *name.encode()])
    time = np.linspace(0, 20, setting.points)
    process = Process.checked(parse_noise(setting.noise), {"sigma": 1, **setting.values}, time[1])
    if setting.noise == "car1":
        time = np.sort(rng.uniform(0, 20, setting.points))
    y = 50 / (1 + 49 * np.exp(-0.5 * time)) + simulate_noise(process, Grid.from_times(time), rng)
    y[rng.random(len(y)) < setting.missing] = np.nan
    true = setting.fitted or setting.noise
    options = {
        "settings": {"solver": "closed"},
        "search": "lazy",
        "engine": "embedded",
        "threads": 1,
    }
    summary = lagfit.fit(
        "logistic", (time, y), noise=["auto", true], draws=300, seed=index, **options
    ).summary
    auto = summary["diagnosis"]["value"]["selected"]
    row = {
        "setting": name,
        "chosen": auto,
        "right": auto == true,
        "converged": summary["fits"][auto]["converged"],
    }
    row["warned"] = any("too short" in warning for warning in summary["warnings"])
    for role, noise in [("iid", "iid"), ("auto", auto), ("true", true)]:
        for parameter, value in TRUTH.items():
            found = summary["fits"][noise]["parameters"][parameter]
            row[f"{role} {parameter}"] = found["lower"] <= value <= found["upper"]
    return row


def summarise(name: str, rows: pd.DataFrame) -> dict[str, Any]:
    setting = SETTINGS[name]
    rho = setting.values.get("rho", 0)
    spanned = setting.points * (min(-np.log(rho), 1) if rho else 1)
    row = {
        "noise": name.split(f", {setting.points}")[0],
        "points": setting.points,
        "correlation times": round(spanned),
    }
    for role, label in [("iid", "IID"), ("true", "true model"), ("auto", "auto")]:
        covered = 100 * rows[[f"{role} {parameter}" for parameter in TRUTH]].mean()
        row[label] = f"{covered.mean():.1f}"
    row["auto: r, kappa, x0"] = ", ".join(f"{value:.1f}" for value in covered)
    shares = {"chose the true model": rows["right"], "warned": rows["warned"]}
    return (
        row
        | {label: f"{flags.mean():.0%}" for label, flags in shares.items()}
        | {"not converged": (~rows["converged"]).sum()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    tasks = [(name, i) for i in range(parser.parse_args().replicates) for name in SETTINGS]
    results = resumable(RESULTS / "calibration" / "coverage.jsonl", replicate, tasks)
    table = pd.DataFrame(
        [summarise(name, results[results["setting"] == name]) for name in SETTINGS]
    )
    publish("calibration/coverage.md", table)
