"""The one look of every figure, in the colour-blind-safe palette of Okabe and Ito."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

ORANGE, BLUE, GREEN, PURPLE, SKY, RED = (
    "#E69F00",
    "#0072B2",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
COLOURS = [ORANGE, BLUE, GREEN, PURPLE, SKY, RED]
MARKERS = ["o", "^", "s", "D", "v", "P"]
GREY, LIGHT_GREY = "#555555", "#BBBBBB"
Style = dict[str, Any]  # keyword arguments for Matplotlib, whose values are of many kinds
_SETTINGS: Any = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,
}


@contextmanager
def styled() -> Iterator[None]:
    """A context or decorator under which figures take the style, leaving other figures alone."""
    with matplotlib.rc_context(_SETTINGS):
        yield


def panel(width: float = 4.4, height: float = 2.8) -> tuple[Figure, Axes]:
    figure = Figure((width, height))
    return figure, figure.subplots()


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics or from crowding out the plot."""
    return (text if len(text) <= 48 else text[:45] + "...").replace("$", r"\$")


def rendered(figure: Figure, kind: str, dpi: int = 160) -> bytes:
    stream = io.BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if kind == "png":  # savefig would draw it twice
            figure.set_dpi(dpi)
            FigureCanvasAgg(figure).print_png(stream)
        else:
            dated = {"CreationDate": None} if kind == "pdf" else None
            figure.savefig(stream, format=kind, dpi=dpi, metadata=dated)
    return stream.getvalue()
