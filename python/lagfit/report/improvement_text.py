"""The changes to a model, and each estimate's range, as text."""

import textwrap
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from lagfit.records.schema import Summary
from lagfit.report.chart import clipped
from lagfit.report.text import Rows, aligned, heading, printable, shortened, to_precision
from lagfit.report.verdict import span

UNSUPPORTED = 4  # changes that are listed after the supported ones
MOST_MODELS = 5  # whose estimates are listed side by side


def text(
    summary: Summary,
    changes: pd.DataFrame,
    moved: Mapping[str, pd.DataFrame],
    ranges: pd.DataFrame,
    notes: Sequence[str],
) -> str:
    listed = changes.iloc[: changes["supported"].sum() + UNSUPPORTED]
    lines = [f"Changes to {heading(summary)}", "", *_changes(listed)]
    if more := len(changes) - len(listed):
        lines.append(f"({more} more, and the data support none of those)")
    if moved:
        columns = dict(list(moved.items())[:MOST_MODELS])
        lines += ["", *aligned(shortened(_moves(columns, ranges)))]
    for sentence in [_finding(summary, changes), *notes]:
        lines += ["", *textwrap.wrap(sentence, 100)]
    return printable([*lines, "", *aligned(shortened(_ranges(ranges)))])


def title(change: pd.Series) -> str:
    """Of its panel, short enough for a plot."""
    figures = f" (removes {change['removes']:.0%}{', not supported' * (not change['supported'])})"
    words = change["change"] if len(change["change"] + figures) <= 48 else str(change.name)
    return clipped(words, 48 - len(figures)) + figures


def _changes(listed: pd.DataFrame) -> list[str]:
    tied = listed["equal_best"].sum() > 1
    rows = [["name", "change", "removes", "supported"]]
    for name, row in listed.iterrows():
        answer = "no, noise could do that" if row["refitted"] else "no, by the screen"
        if row["supported"]:
            answer = (
                ("yes, equal best" if tied else "yes")
                if row["equal_best"]
                else "yes, but fits less well"
            )
        elif row["beaten"]:
            answer = "no, another does far better"
        elif row["refitted"] and row["removes"] < 0.1:
            answer = "no, too little"
        rows.append([str(name), row["change"], f"{row['removes']:.0%}", answer])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [f"{a:{widths[0]}}  {b:{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in rows]


def _moves(moved: Mapping[str, pd.DataFrame], ranges: pd.DataFrame) -> Rows:
    rows = [["parameter", "as fitted", *moved]]
    for name in dict.fromkeys(name for table in moved.values() for name in table.index):
        found = [x.loc[name] if name in x.index else None for x in [ranges, *moved.values()]]
        error = min((_error(x) for x in found if x is not None), default=0)
        rows.append([name, *("" if x is None else _rounded(x["estimate"], error) for x in found)])
    return rows


def _finding(summary: Summary, changes: pd.DataFrame) -> str:
    if not changes["supported"].any():
        if "model_misfit" in summary.get("flags", []):
            return (
                "The model does not fit, but the data support none of these changes. Look at the "
                "residuals for what it lacks. Its intervals do not cover the choice of model."
            )
        doubt = " Slow noise can hide a fault, which replicates would show."
        return (
            "The data support none of these changes, so the fit's intervals stand as they are."
            + (doubt * bool((changes["removes"][changes["refitted"]] > 0.5).any()))
        )
    best, ties = changes.iloc[0], changes["equal_best"].sum() - 1
    sentence = (
        f"The best is {best['change']}. It removes {best['removes']:.0%} of the misfit, and "
        f"{best['of_residuals']:.0%} of the residuals' variance."
    )
    if ties > 0:
        others = "Another fits" if ties == 1 else f"{ties} others fit"
        sentence += f" {others} about as well, so the data do not pick the mechanism."
    if changes["removes"][changes["supported"]].max() < 0.8:
        sentence += " Much is left, which may be slow noise or a fault that is not on the list."
    return sentence


def _ranges(ranges: pd.DataFrame) -> Rows:
    rows = [["parameter", "estimate", "95% interval", "over supported models", "with their errors"]]
    for name, row in ranges.iterrows():
        whole = (row["range_upper"] - row["range_lower"]) / 4
        error = float(np.nanmin([_error(row), whole]))
        pairs = [["lower", "upper"], ["least", "most"], ["range_lower", "range_upper"]]
        cells = [span(row[pair].tolist(), partial(_rounded, error=error)) for pair in pairs]
        rows.append([str(name), _rounded(row["estimate"], error), *cells])
    return rows


def _error(row: pd.Series) -> float:
    """About a standard error, and never so large that the estimate loses its second digit."""
    nearer = min(row["estimate"] - row["lower"], row["upper"] - row["estimate"]) / 2
    size = abs(row["estimate"])
    return float(min(nearer, size or nearer) if nearer > 0 else size / 100)


def _rounded(value: float, error: float) -> str:
    return to_precision(value, error if np.isfinite(error) else 0) if np.isfinite(value) else "-"
