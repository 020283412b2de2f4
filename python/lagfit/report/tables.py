"""A summary's numbers as pandas tables, and tables as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.models.custom.derived import Quantity
from lagfit.noise import ANCHORED
from lagfit.numerics.arrays import Floats
from lagfit.reading.layouts.cells import MAX_BYTES, read_bytes
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import (
    Choice,
    FitEntry,
    Ratios,
    Summary,
)
from lagfit.runtime.files import write_atomically
from lagfit.theory.winsorised import of_draws


def reported(summary: Summary) -> dict[str, str]:
    """The signal's parameters and the derived quantities, each with its unit."""
    units = {name: about["unit"] for name, about in summary["parameters"].items()}
    return units | summary.get("derived", {})


def variance_ratio(draws: Floats, iid: Floats) -> float:
    """The measured VIR."""
    below = of_draws(iid)
    return of_draws(draws) / below if below > 0 else np.nan


def sign_probability(draws: Floats, estimate: float, no_change: float) -> float:
    """That a change goes the way of its estimate."""
    return float(np.mean(draws > no_change if estimate > no_change else draws < no_change))


def comparison(summary: Summary, noise: str) -> pd.DataFrame:
    iid, fit = summary["fits"]["iid"], summary["fits"][noise]
    table = _marked(comparison_numbers(summary, noise), iid, fit)
    return table.assign(**_open_ends(fit, "open"), **_open_ends(iid, "iid_open"))


def _open_ends(fit: FitEntry, column: str) -> dict[str, pd.Series]:
    """For a profile, a column of "lower", "upper", "lower upper" or nothing."""
    sides = {name: " ".join(each.get("open", ())) for name, each in fit["parameters"].items()}
    return {column: pd.Series(sides)} if fit["method"] == "profile" else {}


def comparison_numbers(summary: Summary, noise: str) -> dict[str, dict[str, float | None]]:
    iid, fit = summary["fits"]["iid"], summary["fits"][noise]
    rows = {}
    for name in reported(summary):
        before, after = iid["parameters"][name], fit["parameters"][name]
        ratios = fit.get("vir", {}).get(name, Ratios(empirical=1.0, theory=1.0, sandwich=1.0))
        rows[name] = {
            "estimate": after["median"],
            "lower": after["lower"],
            "upper": after["upper"],
            "iid_estimate": before["median"],
            "iid_lower": before["lower"],
            "iid_upper": before["upper"],
            "vir": ratios["empirical"],
            "vir_theory": ratios["theory"],
            "vir_sandwich": ratios["sandwich"],
        }
        if "sign_probability" in after:
            rows[name]["sign_probability"] = after["sign_probability"]
        if "variance" in ratios:
            rows[name] |= {
                "vir_variance": ratios["variance"],
                "vir_correlation": ratios["correlation"],
            }
    return rows


def derived(
    summary: Summary, arrays: Mapping[str, Arrays], noise: str, asked: Mapping[str, Quantity]
) -> pd.DataFrame:
    rows = {}
    for name, quantity in asked.items():
        corrected, iid = (quantity(arrays[key].draws) for key in (noise, "iid"))
        if not (np.isfinite(corrected).all() and np.isfinite(iid).all()):
            raise InputError(
                f"{name} is not a finite number for some of the draws; look for a log or root of "
                "a negative number, or a division by zero"
            )
        rows[name] = {
            prefix + key: np.quantile(draws, level)
            for prefix, draws in [("", corrected), ("iid_", iid)]
            for key, level in [("estimate", 0.5), ("lower", 0.025), ("upper", 0.975)]
        } | {"vir": variance_ratio(corrected, iid)}
        if noise == ANCHORED:  # whose estimates are the best fit, and not medians
            best = {
                k: np.array([x["median"]]) for k, x in summary["fits"][noise]["parameters"].items()
            }
            row, estimate = rows[name], quantity(best)[0]
            row.update(
                estimate=estimate,
                lower=min(row["lower"], estimate),
                upper=max(row["upper"], estimate),
            )
        if quantity.no_change is not None:
            chance = sign_probability(corrected, float(rows[name]["estimate"]), quantity.no_change)
            rows[name]["sign_probability"] = chance
    table = _marked(rows, summary["fits"]["iid"], summary["fits"][noise])
    refits = "sandwich" if noise == ANCHORED else "least_squares"  # the draws beside a profile
    return table.replace({"method": {"profile": refits}})


def _marked(rows: Mapping[str, object], iid: FitEntry, fit: FitEntry) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("parameter")
    method = "laplace" if iid["method"] == "laplace" else fit["method"]  # the VIRs rest on both
    return table.assign(converged=iid["converged"] and fit["converged"], method=method)


def parameters(fit: FitEntry) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(fit["parameters"], orient="index").rename_axis("parameter")
    table = table.drop(columns="open", errors="ignore").astype(float)
    return table.assign(converged=fit["converged"], method=fit["method"], **_open_ends(fit, "open"))


def candidates(diagnosis: Choice) -> pd.DataFrame:
    table = pd.DataFrame(diagnosis["candidates"]).set_index("noise")
    table = table.reindex(columns=["aic", "bic", "aic_percent", "failed"])
    return table.assign(failed=table["failed"].notna())


def fitted(summary: Summary, arrays: Arrays) -> pd.DataFrame:
    series = pd.DataFrame(summary["series"]).iloc[arrays.observed["series"]].reset_index()
    several = len({each.get("experiment") for each in summary["series"]}) > 1
    return series[["output", "replicate", *["experiment"] * several]].assign(
        time=arrays.observed["time"],
        observed=arrays.observed["y"],
        signal=arrays.signal,
        residual=arrays.observed["y"] - arrays.signal,
    )


def save_prediction(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file, over an earlier prediction but never over anything else."""
    if path.exists() and not read_bytes(path, MAX_BYTES).startswith(b"time,median,lower,upper"):
        raise InputError(f"{path} exists and is not a prediction from lagfit; choose another --out")
    write_atomically(path, csv_text(table))


def csv_text(table: pd.DataFrame) -> str:
    """Without the index."""
    return csv_rows(chain([table.columns], table.itertuples(index=False)))


def csv_rows(rows: Iterable[Iterable[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip(" ")[:1] in tuple("=+-@\t\r") else value
        return "" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else value

    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return stream.getvalue()
