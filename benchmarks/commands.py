"""The wall time of whole commands, and their time at an earlier commit if one is named."""

import argparse
import io
import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import lagfit
from benchmarks.common import publish
from benchmarks.settings import unit_ar1

ROOT = Path(__file__).resolve().parents[1]
TWO = ["--noise", "ar1", "--noise", "arma11"]
PLATE = ["logistic", "plate.csv", "--each-column", "--set", "baseline=yes"]
FORMULA = "kappa / (1 + exp(-r * (t - middle)))"
QUICK = {  # which an earlier commit may lack
    "the demo's data, by a formula with `--method quick`": [FORMULA, "demo.csv", "--method=quick"],
    "the plate, with `--method quick`": [*PLATE, "--method=quick"],
}
COMMANDS = {
    "the demo's fit": ["logistic", "demo.csv"],
    "`herg lei-a13`": ["herg", "lei-a13"],
    "`herg lei-a13`, ar1 and arma11": ["herg", "lei-a13", *TWO],
    "`voltammetry fe-gc01`, ar1 and arma11": ["voltammetry", "fe-gc01", *TWO],
    "a plate of 96 synthetic wells": PLATE,
    "8,000 synthetic points, arma(2,1)": ["constant", "whole.csv", "--noise", "arma(2,1)"],
    "the same, with 20% missing at random": ["constant", "gaps.csv", "--noise", "arma(2,1)"],
}


def seconds(source: Path, arguments: list[str], folder: Path) -> float:
    """Its status may be 3, as a plate has wells that no fit can converge on."""
    command = [sys.executable, "-m", "lagfit", "fit", "--engine", "embedded", "--quiet", "--out"]
    variables = {"PYTHONPATH": str(source / "python"), "LAGFIT_CACHE": tempfile.mkdtemp(dir=folder)}
    if "--each-column" not in arguments:  # the cache holds recordings, and a plate's finished wells
        del variables["LAGFIT_CACHE"]
    began = time.monotonic()
    ended = subprocess.run(
        [*command, tempfile.mkdtemp(dir=folder), *arguments],
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.DEVNULL,
    )
    if ended.returncode not in (0, 3):
        ended.check_returncode()
    return time.monotonic() - began


def write_series(folder: Path) -> None:
    """The plate has 145 reads of each well, to three decimals. The last four are empty."""
    rng, hours = np.random.default_rng(0), np.linspace(0, 24, 145)
    demo = lagfit.simulate("logistic", {"rho": 0.9}, noise="ar1")
    demo.to_csv(folder / "demo.csv", index=False)
    coefficients = {"rho1": 1.2, "rho2": -0.4, "phi": 0.4}
    data = lagfit.simulate("constant", coefficients, noise="arma(2,1)", times="1:8000:8000")
    data.to_csv(folder / "whole.csv", index=False)
    data[rng.random(8000) > 0.2].to_csv(folder / "gaps.csv", index=False)
    wells = {"time": hours}
    for i, (row, column) in enumerate(itertools.product("ABCDEFGH", range(1, 13))):
        growth = rng.uniform(0.8, 1.4) * expit(rng.uniform(0.4, 0.9) * hours - 4.6) * (i < 92)
        wells[f"{row}{column}"] = np.round(0.09 + growth + 0.006 * unit_ar1(0.6, 145, rng), 3)
    pd.DataFrame(wells).to_csv(folder / "plate.csv", index=False)


def in_python(folder: Path) -> str:
    data = pd.read_csv(folder / "demo.csv")
    each = timeit.repeat(lambda: lagfit.fit(FORMULA, data, method="quick"), number=1, repeat=5)
    return f"{np.median(each):.2f}"


def checked_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    against = parser.parse_args().against
    with tempfile.TemporaryDirectory() as name:
        write_series(scratch := Path(name))
        sources = [ROOT, *([checked_out(against, scratch / "earlier")] if against else [])]
        for source in sources:  # so that neither is charged for a cold start
            seconds(source, COMMANDS["the demo's fit"], scratch)
        for recording in ("lei-a13", "fe-gc01"):
            subprocess.run([sys.executable, "-m", "lagfit", "recordings", "fetch", recording])
        rows = []
        for work, arguments in COMMANDS.items():
            now, *before = (seconds(source, arguments, scratch) for source in sources)
            rows.append({"work": work, "seconds": f"{now:.1f}"})
            for then in before:
                rows[-1] |= {f"at {against}": f"{then:.1f}", "times as fast": f"{then / now:.1f}"}
            print(rows[-1], flush=True)
        for work, arguments in QUICK.items():
            rows.append({"work": work, "seconds": f"{seconds(ROOT, arguments, scratch):.1f}"})
        rows.append({"work": "that formula in a running Python", "seconds": in_python(scratch)})
    table = pd.DataFrame(rows).fillna("-")
    publish("benchmark/commands.md", table[["work", "seconds"]])
    if against:
        print(table.to_string(index=False))
