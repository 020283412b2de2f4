"""Results as rows of text, for the terminal and the page alike."""

import math
import textwrap
from collections.abc import Sequence
from itertools import groupby

import pandas as pd

from lagfit.errors import listed
from lagfit.noise import ANCHORED
from lagfit.reading.table import IN_MEMORY
from lagfit.records.schema import (
    Choice,
    DiagnosisSummary,
    Estimate,
    FitEntry,
    Summary,
    WhitenessTest,
)
from lagfit.report.groups import of_whole_groups
from lagfit.report.tables import reported
from lagfit.report.verdict import short, span, widening
from lagfit.series.experiment import family

Rows = list[list[str]]  # the first is the header
ALWAYS_LISTED = ("iid", "ar1", "ma1", "arma11", "car1", "car1+white", "level", "drift", "trend")
MOST_ROWS = 24  # of a table, beyond which per-experiment parameters are shown only in part
SHOWN_OF_EACH = 3
_METHODS = {
    "nuts": "NUTS",
    "metropolis": "independence Metropolis",
    "sandwich": "sandwich",
    "least_squares": "least squares",
    "profile": "profile likelihood",
}


def to_precision(value: float, error: float, beside: float = 0) -> str:
    """A value to the second digit of its error, or to its own first if that comes later.

    It has an exponent only if a larger number `beside` it has one too.
    """
    place = math.floor(math.log10(error)) - 1 if error > 0 else -6
    if value and not 1e-4 <= max(abs(value), error, abs(beside)) < 1e7:
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) - place, 1), 15)}e}"
    fixed = f"{value:.{max(-place, 0)}f}"
    return fixed if float(fixed) or not value else f"{value:.1g}"


def interval(parameter: Estimate, error: float) -> str:
    low, high = parameter["lower"], parameter["upper"]
    ends = {"lower": to_precision(low, error, high), "upper": to_precision(high, error, low)}
    return " to ".join(x + " (open)" * (k in parameter.get("open", ())) for k, x in ends.items())


def is_sampled(fit: FitEntry) -> bool:
    """Whether its draws are from a posterior, and not refits around the best fit."""
    return fit["method"] not in ("sandwich", "least_squares", "profile")


def error_of(parameter: Estimate) -> float:
    """Its sd, unless a long tail makes that far more than the distance to the nearer limit."""
    nearer = min(parameter["median"] - parameter["lower"], parameter["upper"] - parameter["median"])
    return min(parameter["sd"], nearer)


def heading(summary: Summary) -> str:
    data = summary["data"]
    if summary["synthetic"]:
        data = "synthetic data" if data == IN_MEMORY else f"synthetic data {data}"
    return f"{summary['model']} fitted to {data}"


def in_experiments(summary: Summary) -> str:
    count = len({series.get("experiment") for series in summary["series"]})
    return f" in {count} experiments" * (count > 1)


def fit_title(name: str, fit: FitEntry) -> str:
    """The noise model with its estimates, and any reason for doubt."""
    of_output = {
        k: v
        for k, v in fit["parameters"].items()
        if (
            k in fit["noise_priors"]
            or (k.startswith("tau") and "car1" in name and k not in fit.get("vir", ()))
        )
        and "slow_" not in k
    }
    values = [f"{k} {to_precision(v['median'], v['sd'])}" for k, v in of_output.items()]
    slow = [x["slow_probability"] for x in fit["noise"].values() if "slow_probability" in x]
    values += [f"probability of slow noise {span(slow, lambda x: f'{x:.2f}')}"] if slow else []
    values += [f"{k} fixed at {v:g}" for k, v in fit["fixed"].items()]
    title = f"{name} noise: {listed(values, 8)}"
    if name == ANCHORED:
        models = listed(dict.fromkeys(noise["model"] for noise in fit["noise"].values()))
        title = f"anchored: the best fit, with errors for {models} noise"
    title += f" ({method_label(fit)})"
    return title if fit["converged"] else f"{title} (NOT CONVERGED)"


def method_label(fit: FitEntry) -> str:
    if fit["method"] in _METHODS:
        return _METHODS[fit["method"]]
    k_hat = fit.get("k_hat")
    return "normal approximation" if k_hat is None else f"Laplace approximation, k-hat {k_hat:.2f}"


def split_sentence(fit: FitEntry) -> str:
    """What the changing size and the correlation each contribute, where there are both."""
    parts = [
        f"{name} {short(ratios['variance'])} and {short(ratios['correlation'])}"
        for name, ratios in fit.get("vir", {}).items()
        if "variance" in ratios
    ][:MOST_ROWS]
    lead = "Theory is the product of a VIR from the changing variance and one from correlation"
    return f"{lead}: {'; '.join(parts)}." if parts else ""


def theory_sentence(fit: FitEntry) -> str:
    """A word on any VIR from theory that is over twice the measured one, or under half of it."""
    apart = listed(
        name
        for name, ratios in fit.get("vir", {}).items()
        if ratios["theory"] and not 0.5 <= (ratios["empirical"] or 0) / ratios["theory"] <= 2
    )
    return apart and (
        f"Go by the measured VIR of {apart}. Theory differs because it takes the model as linear "
        "in its parameters, with no bounds or priors."
    )


def spread_sentence(fit: FitEntry) -> str:
    """How much of each population value's interval comes from the experiments' differences."""
    known = {k: x for k, x in fit.get("from_spread", {}).items() if x is not None}
    contrasts = [k for k in known if "sign_probability" in fit["parameters"][k]]
    shares = [f"{k} {known[k]:.0%}" for k in contrasts or known]
    lead = "Share of the variance that comes from the spread between experiments"
    return f"{lead}: {listed(shares, 12)}." if shares else ""


def compared(summary: Summary) -> list[str]:
    """The fits that get a table against IID, the selected one first."""
    return list(dict.fromkeys([summary["selected"], *(k for k in summary["fits"] if k != "iid")]))


def comparison_rows(summary: Summary, noise: str) -> Rows:
    rows = [["parameter", "estimate", "IID 95%", "corrected 95%", "VIR", "theory"]]
    for name, unit in reported(summary).items():
        iid, fit = (summary["fits"][key]["parameters"][name] for key in ("iid", noise))
        ratios, error = summary["fits"][noise]["vir"][name], 2 * min(error_of(iid), error_of(fit))
        label = f"{name} ({unit})" if unit else name
        rows.append(
            [label, to_precision(fit["median"], error), interval(iid, error), interval(fit, error)]
        )
        rows[-1] += [short(ratios["empirical"]), short(ratios["theory"])]
    return [row[:3] for row in rows] if noise == "iid" else rows


def leading(summary: Summary, rows: Rows, members: bool = True) -> Rows:
    """Of a table with a row for all that is reported, those to show first.

    The `members` of a population can be left to a plot of their own.
    """
    shown = {"", *(of_whole_groups(summary) if "groups" in summary else reported(summary))}
    shown -= {name for name, about in summary["parameters"].items() if "quantile_of" in about}
    if "population" in summary and "groups" not in summary and not members:
        labels = {f"[{series.get('experiment')}]" for series in summary["series"]}
        shown -= {name for name in shown if name.removeprefix(family(name)) in labels}
    kept = [row for name, row in zip(["", *reported(summary)], rows, strict=True) if name in shown]
    return kept if "groups" in summary else shortened(kept)


def contrast_rows(summary: Summary) -> Rows:
    """Each group against the reference, with the probability that it differs in that way."""
    rows, units = [["comparison", "estimate", "95% interval", "probability"]], reported(summary)
    for name, contrast in summary["groups"]["contrasts"].items():
        found = summary["fits"][summary["selected"]]["parameters"][name]
        way = "higher" if found["median"] > contrast["no_change"] else "lower"
        error, label = error_of(found), f"{name} ({units[name]})" if units[name] else name
        chance = f"{way}: {probability(found['sign_probability'])}"
        rows.append([label, to_precision(found["median"], error), interval(found, error), chance])
    return rows


def contrasts_title(summary: Summary) -> str:
    groups, fit = summary["groups"], summary["fits"][summary["selected"]]
    title = f"Compared with {groups['reference']}, by {groups['column']}"
    return title + " (NOT CONVERGED)" * (not fit["converged"])


def probability(value: float) -> str:
    """The draws cannot tell a smaller tail."""
    return "over 0.99" if value > 0.99 else f"{value:.2f}"


def shortened(rows: Rows) -> Rows:
    """A long table with only the first few of each per-experiment parameter's values."""
    if len(rows) <= MOST_ROWS + 1:
        return rows
    kept = rows[:1]
    for (name, _), group in groupby(rows[1:], lambda row: (family(row[0]), "[" in row[0])):
        members = list(group)
        more = [f"({len(members) - SHOWN_OF_EACH} more of {name})", *[""] * (len(rows[0]) - 1)]
        kept += members if len(members) <= SHOWN_OF_EACH + 1 else [*members[:SHOWN_OF_EACH], more]
    return kept


def derived_text(summary: Summary, noise: str, table: pd.DataFrame) -> str:
    rows = [["quantity", "estimate", "IID 95%", "corrected 95%", "VIR"]]
    for name, row in table.iterrows():
        error = min(row["upper"] - row["lower"], row["iid_upper"] - row["iid_lower"]) / 2
        keys = ("estimate", "iid_lower", "iid_upper", "lower", "upper")
        cells = [to_precision(row[key], error) for key in keys]
        rows.append(
            [
                str(name),
                cells[0],
                " to ".join(cells[1:3]),
                " to ".join(cells[3:]),
                short(row["vir"]),
            ]
        )
    if "sign_probability" in table:
        chances = ["" if pd.isna(x) else probability(x) for x in table["sign_probability"]]
        rows = [[*row, x] for row, x in zip(rows, ["P(sign)", *chances], strict=True)]
    lines = [heading(summary), "", fit_title(noise, summary["fits"][noise]), *aligned(rows)]
    if summary["fits"]["iid"]["method"] == "profile":
        lines += [
            "These are from refits. To profile a quantity, name it in [derived] and fit again."
        ]
    return printable(lines)


def comparison_text(table: pd.DataFrame) -> str:
    """What `lagfit.compare` found."""
    rows = [
        [
            "model",
            "parameters",
            "noise",
            "log evidence",
            "probability",
            "IID log evidence",
            "IID probability",
        ]
    ]
    for name, row in table.iterrows():
        rows.append(
            [
                str(name),
                str(row["parameters"]),
                row["noise"] + " (NOT CONVERGED)" * (not row["converged"]),
            ]
        )
        for prefix in ("", "iid_"):
            evidence = f"{row[prefix + 'log_evidence']:.2f} +/- {row[prefix + 'error']:.2f}"
            rows[-1] += [evidence, to_precision(row[prefix + "probability"], 0.01)]
    title = "Marginal likelihoods, by bridge sampling" + ", of synthetic data" * bool(
        table["synthetic"].any()
    )
    return _finished([title, "", *aligned(rows)], table.attrs["verdict"], [])


def candidate_rows(diagnosis: Choice, most: int | None = None) -> Rows:
    """With `most`, only that many of the best, the usual ones, and the failures."""
    rows = [["noise", "AIC", "over least", "%", "BIC", ""]]
    roles = {diagnosis["runner_up"]: "runner-up", diagnosis["selected"]: "chosen"}
    for rank, row in enumerate(diagnosis["candidates"]):
        name = row["noise"]
        least = diagnosis["candidates"][0]["aic"]
        if row["aic"] is None or least is None:
            rows.append([name, "-", "-", "-", "-", f"failed: {row['failed']}"])
        elif most is None or rank < most or name in roles or name in ALWAYS_LISTED:
            over = row["aic"] - least
            numbers = [
                f"{row['aic']:.1f}",
                f"{over:.1f}",
                f"{row['aic_percent']:.2f}",
                f"{row['bic']:.1f}",
            ]
            rows.append([name, *numbers, roles.get(name, "")])
    return rows


def whiteness_sentence(test: WhitenessTest) -> str:
    box = test["ljung_box"]
    p = "< 0.001" if box["p"] < 0.001 else f"= {box['p']:.2g}"
    return f"lag-1 autocorrelation {test['acf'][0]:.2f}, Ljung-Box p {p} over {box['lags']} lags"


def result_text(summary: Summary) -> str:
    lines = [
        f"{heading(summary)} ({summary['observations']:,} observations{in_experiments(summary)})"
    ]
    lines += [f"  {note}" for note in summary["notes"]]
    name, fits = summary["selected"], summary["fits"]
    lines += [
        "",
        fit_title(name, fits[name]),
        *aligned(leading(summary, comparison_rows(summary, name))),
    ]
    if "groups" in summary:
        lines += ["", contrasts_title(summary), *aligned(contrast_rows(summary))]
    lines += textwrap.wrap(theory_sentence(fits[name]), 100)
    lines += textwrap.wrap(split_sentence(fits[name]), 100)
    lines += textwrap.wrap(spread_sentence(fits[name]), 100)
    if others := [
        k + " (NOT CONVERGED)" * (not fits[k]["converged"]) for k in compared(summary)[1:]
    ]:
        lines += textwrap.wrap(f"The report also has the fit under {', '.join(others)}.", 100)
    return _finished(lines, summary["verdict"], summary["warnings"])


def diagnosis_verdict(summary: DiagnosisSummary) -> str:
    lead = f"The residuals are autocorrelated ({summary['selected']})"
    if not summary["autocorrelated"]:
        lead = "Neighbouring residuals look independent"
    if "changing_variance" in summary["flags"]:
        lead += ", and their variance changes"
    if "allowing_for" in summary:
        lead += f", and slow noise is allowed for ({summary['allowing_for']})"
    ratios = [row["sandwich_vir"] for row in summary.get("standard_errors", {}).values()]
    known = [ratio for ratio in ratios if ratio is not None]
    if known and not summary.get("shown", True) and "changing_variance" not in summary["flags"]:
        wider = span([math.sqrt(ratio) for ratio in known])
        return f"{lead}: the corrected errors are {wider} times the IID ones, which may well hold."
    if known:
        return f"{lead}: the IID standard errors are {widening(known)}."
    if summary["vir"] is None:
        return f"{lead} and not stationary, so they have no VIR."
    vir = summary["vir"]
    return f"{lead}: the IID interval of a constant mean is {widening([vir])} (VIR {short(vir)})."


def diagnosis_text(summary: DiagnosisSummary) -> str:
    values = ", ".join(f"{name} {value:.4g}" for name, value in summary["parameters"].items())
    kind = "synthetic residuals" if summary["synthetic"] else "residuals"
    lines = [f"{summary['observations']:,} {kind} from {summary['data']}"]
    lines += [f"  {note}" for note in summary["notes"]]
    lines += ["", *aligned(candidate_rows(summary, 5)), ""]
    lines += [f"Chosen: {summary['selected']} ({values}), because {summary['reason']}."]
    lines += [f"Before: {whiteness_sentence(summary['residuals'])}."]
    lines += [f"After:  {whiteness_sentence(summary['whitened'])}."]
    if errors := summary.get("standard_errors"):
        rows = [["parameter", "IID error", "corrected error", "VIR"]]
        for name, row in errors.items():
            sizes = ["-" if row[key] is None else f"{row[key]:.3g}" for key in ("iid", "corrected")]
            rows.append([name, *sizes, short(row["sandwich_vir"])])
        lines += ["", *aligned(rows)]
    return _finished(lines, diagnosis_verdict(summary), summary["warnings"])


def aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(w) if i else cell.ljust(w)
            for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _finished(lines: list[str], verdict: str, warnings: Sequence[str]) -> str:
    """The verdict stays on one line, for scripts that look for it."""
    lines = [*lines, "", verdict]
    for text in warnings:
        lines += textwrap.wrap(
            f"Warning: {text}.", 100, subsequent_indent="  ", break_on_hyphens=False
        )
    return printable(lines)


def printable(lines: Sequence[str]) -> str:
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
