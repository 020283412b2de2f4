"""How a verdict words its numbers."""

import math
from collections.abc import Callable

REMINDER = (
    "A wrong model also leaves autocorrelated residuals. A noise model widens the intervals, but "
    "it does not cure the bias of a wrong model: look for structure in the residuals before "
    "trusting either."
)
ABOUT_RIGHT = 1.15  # intervals within this factor of each other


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


def span(values: list[float], text: Callable[[float], str] | None = None) -> str:
    return " to ".join(dict.fromkeys(map(text or short, [min(values), max(values)])))


def short(value: float | None) -> str:
    """A ratio, to as many digits as it deserves."""
    if value is None or math.isnan(value):
        return "-"
    if value >= 1e9:
        return f"{value:.0e}"
    if value >= 9.95:
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 0.995 else f"{value:.2g}"
