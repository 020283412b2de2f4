"""Wall time and peak memory of whole commands, and their growth with the length of the series."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import pandas as pd

from benchmarks.common import publish

SIZES = [2_000, 20_000, 200_000, 770_000, 2_000_000]


def run(*arguments: object) -> tuple[float, float]:
    """Seconds, and peak memory in MB."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "lagfit", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 3):
        raise SystemExit(f"lagfit {arguments[0]} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def growth(folder: Path) -> pd.DataFrame:
    """The same work at each size: IID and AR(1), with one attempt of 4 x 200 draws."""
    closed, rows = ["--noise", "ar1", "--set", "solver=closed"], []
    sampling = ["--search=lazy", "--draws=200", "--attempts=1", "--engine=embedded", "--quiet"]
    for size in SIZES:
        data, times = folder / f"{size}.csv", f"--times=0:20:{size}"
        run("simulate", "logistic", "--param=rho=0.9", times, "--out", data, *closed)
        out = folder / str(size)
        seconds, memory = run("fit", "logistic", data, "--out", out, *sampling, *closed)
        rows.append({"points": size, "seconds": seconds, "peak MB": memory})
    table = pd.DataFrame(rows)
    added = table.diff()
    return pd.DataFrame(
        {
            "points": table["points"].map("{:,}".format),
            "seconds": table["seconds"].map("{:.1f}".format),
            "peak MB": table["peak MB"].map("{:,.0f}".format),
            "microseconds for each added point": _whole(1e6 * added["seconds"] / added["points"]),
            "bytes for each added point": _whole(1e6 * added["peak MB"] / added["points"]),
        }
    )


def _whole(values: pd.Series) -> pd.Series:
    return values.map("{:,.0f}".format, na_action="ignore").fillna("-")


def commands(folder: Path) -> pd.DataFrame:
    laplace = ["fit", "herg", "lei-a13", "--noise", "ar1", "--method", "laplace"]
    rows = []
    for shown, more, repeats in [
        (["--help"], [], 9),
        (["vir", "--ar", "0.9"], [], 9),
        (laplace, ["--out", folder / "a13", "--quiet"], 3),
    ]:
        seconds = median(run(*shown, *more)[0] for _ in range(repeats))
        rows.append({"command": f"`lagfit {' '.join(shown)}`", "seconds": f"{seconds:.2f}"})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        publish("benchmark/growth.md", growth(Path(scratch)))
        publish("benchmark/quick.md", commands(Path(scratch)))
