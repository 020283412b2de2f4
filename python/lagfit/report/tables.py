"""A summary's numbers as pandas tables, and tables as CSV."""

import csv
import io

import pandas as pd

from lagfit.report.store import Arrays
from lagfit.schema import (
    Choice,
    FitEntry,
    Ratios,
    Summary,
)


def comparison(summary: Summary, noise: str) -> pd.DataFrame:
    iid, fit = summary["fits"]["iid"], summary["fits"][noise]
    rows = {}
    for name in summary["parameters"]:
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
        if "variance" in ratios:
            rows[name] |= {
                "vir_variance": ratios["variance"],
                "vir_correlation": ratios["correlation"],
            }
    table = pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("parameter")
    method = "laplace" if iid["method"] == "laplace" else fit["method"]  # the VIRs rest on both
    return table.assign(converged=iid["converged"] and fit["converged"], method=method)


def parameters(fit: FitEntry) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(fit["parameters"], orient="index", dtype=float)
    return table.rename_axis("parameter").assign(converged=fit["converged"], method=fit["method"])


def candidates(diagnosis: Choice) -> pd.DataFrame:
    table = pd.DataFrame(diagnosis["candidates"]).set_index("noise")
    table = table.reindex(columns=["aic", "bic", "aic_percent", "failed"])
    return table.assign(failed=table["failed"].notna())


def fitted(summary: Summary, arrays: Arrays) -> pd.DataFrame:
    series = pd.DataFrame(summary["series"]).iloc[arrays.observed["series"]].reset_index()
    return series[["output", "replicate"]].assign(
        time=arrays.observed["time"],
        observed=arrays.observed["y"],
        signal=arrays.signal,
        residual=arrays.observed["y"] - arrays.signal,
    )


def csv_text(table: pd.DataFrame) -> str:
    """Without the index. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip(" ")[:1] in tuple("=+-@\t\r") else value
        return "" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else value

    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(cell, table.columns))
    writer.writerows(map(cell, row) for row in table.itertuples(index=False))
    return stream.getvalue()
