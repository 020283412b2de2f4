"""How every plot of the report tells the fits apart, and the experiments."""

import numpy as np

from lagfit.records.schema import Summary
from lagfit.report.chart import clipped
from lagfit.style import BLUE, COLOURS, GREEN, GREY, ORANGE, PURPLE, RED, SKY

_DISTINCT = [BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY, "#882255"]
# Red, green and blue along a ramp that grows lighter throughout, for more than can be told apart.
_RAMP = np.array([(70, 20, 110), (40, 100, 170), (20, 160, 140), (140, 190, 50), (235, 170, 20)])


def colour_of(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def colours(count: int) -> list[str]:
    if count <= len(_DISTINCT):
        return _DISTINCT[:count]
    places = np.linspace(0, len(_RAMP) - 1, count)
    channels = [np.interp(places, range(len(_RAMP)), x).astype(int) for x in _RAMP.T]
    return [f"#{r:02x}{g:02x}{b:02x}" for r, g, b in zip(*channels, strict=True)]


def fit_label(summary: Summary, name: str) -> str:
    fit, label = summary["fits"][name], clipped(name, 22)
    if fit["method"] == "laplace":
        label += " (Laplace)"
    return label if fit["converged"] else f"{label} (not converged)"
