"""Refit the published PEtab problems, and say what autocorrelation does to their intervals."""

import argparse
import re
import time
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from lagfit.models.sbml.collection import published_problems
from lagfit.report.verdict import span

FOLDER = RESULTS / "published"
CHECKED = {"nuts": "NUTS", "metropolis": "Metropolis", "profile": "profile"}
CHECKED |= dict.fromkeys(["sandwich", "least_squares"], "refits")


def refit(name: str, minutes: float) -> dict[str, Any]:
    began, limit = time.process_time(), 60 * minutes
    # The limit is in CPU time, so that the machine's load does not decide what is finished.
    with patch("lagfit.runtime.deadline.time", SimpleNamespace(monotonic=time.process_time)):
        result = lagfit.fit(name, out=FOLDER / name, engine="embedded", threads=1, time_limit=limit)
    return described(result) | {"CPU minutes": f"{(time.process_time() - began) / 60:.1f}"}


def described(result: lagfit.Result) -> dict[str, str]:
    summary = result.summary
    iid, chosen = summary["fits"]["iid"], summary["fits"][result.selected]
    checked = chosen is not iid and result.converged and chosen["method"] in CHECKED
    virs = [x for each in chosen["vir"].values() if checked and (x := each["empirical"])]
    opened = sum(bool(iid["parameters"][name].get("open")) for name in summary["parameters"])
    lag1 = [x for choice in summary["diagnosis"].values() for x in choice["residuals"]["acf"][:1]]
    kinds = [part.rpartition("=")[2] for part in re.split(r",(?![^()]*\))", result.selected)]
    return {
        "problem": summary["model"].partition("_")[0],
        "values": f"{summary['observations']:,}",
        "parameters": str(len(summary["parameters"])),
        "with an open end": str(opened) if iid["method"] == "profile" and iid["converged"] else "-",
        "lag 1": f"{max(lag1):.3f}" if lag1 else "-",
        "noise model": ", ".join(dict.fromkeys(kinds)),
        "median VIR": span([float(np.median(virs))]) if virs else "-",
        "misfit": "found" if "model_misfit" in result.flags else "not found",
        "IID fit": _state(iid),
        "corrected fit": "-" if chosen is iid else _state(chosen),
    }


def _state(fit: Any) -> str:
    if fit["method"] == "laplace":
        return "Laplace, unchecked"
    return CHECKED[fit["method"]] + ", not converged" * (not fit["converged"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(published_problems()))
    parser.add_argument("--minutes", type=float, default=6, help="for each, on one core")
    given = parser.parse_args()
    tasks = [(name, given.minutes) for name in given.names]
    whole = given.minutes == 6 and len(tasks) == len(published_problems())
    publish("published/fits.md", resumable(FOLDER / "fits.jsonl", refit, tasks), whole)
