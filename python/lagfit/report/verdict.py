"""A result in one sentence."""

import math
from collections.abc import Mapping
from typing import Any

REMINDER = (
    "A wrong model also leaves autocorrelated residuals. A noise model widens the intervals, but "
    "it does not cure the bias of a wrong model: look for structure in the residuals before "
    "trusting either."
)
ABOUT_RIGHT = 1.15  # intervals within this factor of each other


def verdict(summary: Mapping[str, Any]) -> str:
    selected, fits = summary["selected"], summary["fits"]
    if failed := [name for name in dict.fromkeys(["iid", selected]) if not fits[name]["converged"]]:
        return f"The {_not_converged(failed)}, so these intervals and VIRs cannot be trusted."
    correlated = any(d["autocorrelated"] for d in summary["diagnosis"].values())
    if selected != "iid":
        ratios = [ratio["empirical"] for ratio in fits[selected]["vir"].values()]
        lead = (
            f"The noise is autocorrelated: under {selected},"
            if correlated
            else f"The residuals look independent: under {selected},"
        )
        sentence = f"{lead} the IID intervals are {widening(ratios)} (VIR {span(ratios)})"
    elif correlated:
        sentence = (
            "The residuals are autocorrelated but only IID was fitted, "
            "so its intervals are probably wrong"
        )
    else:
        sentence = "The residuals call for no correlated noise model, so the IID intervals stand"
    if summary["method"] == "laplace":
        sentence += ", by the Laplace approximation"
    if others := [name for name, fit in fits.items() if not fit["converged"]]:
        sentence += f"; the {_not_converged(others)}"
    return sentence + "."


def widening(ratios: list[float]) -> str:
    """How wrong IID intervals are, given their VIRs."""
    factors = [math.sqrt(ratio) for ratio in ratios]
    if max(factors) < ABOUT_RIGHT and min(factors) > 1 / ABOUT_RIGHT:
        return "about right"
    fault = "narrow"
    if max(factors) < ABOUT_RIGHT:
        fault, factors = "wide", [1 / factor for factor in factors]
    size = span(factors) if min(factors) > 1.05 else f"up to {short(max(factors))}"
    return f"{size} times too {fault}"


def span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys([short(min(values)), short(max(values))]))


def short(value: float | None) -> str:
    """A ratio, to as many digits as it deserves."""
    if value is None or math.isnan(value):
        return "-"
    if value >= 9.95:
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 0.995 else f"{value:.2g}"


def _not_converged(names: list[str]) -> str:
    return f"{' and '.join(names)} {'fits' if len(names) > 1 else 'fit'} did not converge"
