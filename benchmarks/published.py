"""Refit the published PEtab problems, and say what autocorrelation does to their intervals."""

import argparse
import re
import time
from typing import Any

import numpy as np

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from lagfit.models.sbml.collection import published_problems
from lagfit.report.verdict import span

FOLDER = RESULTS / "published"


def refit(name: str, minutes: float) -> dict[str, Any]:
    began, limit = time.process_time(), 60 * minutes
    result = lagfit.fit(name, out=FOLDER / name, engine="embedded", threads=1, time_limit=limit)
    return described(result) | {"CPU minutes": f"{(time.process_time() - began) / 60:.1f}"}


def described(result: lagfit.Result) -> dict[str, str]:
    summary = result.summary
    iid, chosen = summary["fits"]["iid"], summary["fits"][result.selected]
    # An anchored fit linearises the signal, which is unchecked where parameters are barely known.
    checked = chosen is not iid and result.converged and result.selected != "anchored"
    virs = [each["empirical"] for each in chosen["vir"].values()] if checked else []
    lag1 = [x for choice in summary["diagnosis"].values() for x in choice["residuals"]["acf"][:1]]
    kinds = [part.rpartition("=")[2] for part in re.split(r",(?![^()]*\))", result.selected)]
    return {
        "problem": summary["model"].partition("_")[0],
        "values": f"{summary['observations']:,}",
        "lag 1": f"{max(lag1):.3f}" if lag1 else "-",
        "noise model": ", ".join(dict.fromkeys(kinds)),
        "middle half of VIRs": span(np.quantile(virs, [0.25, 0.75]).tolist()) if virs else "-",
        "median VIR": span([float(np.median(virs))]) if virs else "-",
        "misfit": "found" if "model_misfit" in result.flags else "not found",
        "IID fit": _state(iid),
        "corrected fit": "-" if chosen is iid else _state(chosen),
    }


def _state(fit: Any) -> str:
    if fit["method"] == "laplace":
        return "Laplace, unchecked"
    method = {"nuts": "NUTS", "metropolis": "Metropolis"}.get(fit["method"], fit["method"])
    return method if fit["converged"] else "not converged"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(published_problems()))
    parser.add_argument("--minutes", type=float, default=6, help="for each, on one core")
    given = parser.parse_args()
    tasks = [(name, given.minutes) for name in given.names]
    whole = given.minutes == 6 and len(tasks) == len(published_problems())
    publish("published/fits.md", resumable(FOLDER / "fits.jsonl", refit, tasks), whole)
