"""How every plot of the report tells the fits apart."""

from lagfit.records.schema import Summary
from lagfit.style import COLOURS, literal


def colour_of(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def fit_label(summary: Summary, name: str) -> str:
    fit, label = summary["fits"][name], literal(name)
    if fit["method"] == "laplace":
        label += " (Laplace)"
    return label if fit["converged"] else f"{label} (not converged)"
