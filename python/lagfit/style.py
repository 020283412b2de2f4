"""The one look of every figure, in the colour-blind-safe palette of Okabe and Ito."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # the page needs only the colours, and should not wait for Matplotlib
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
    "svg.fonttype": "none",  # so that its text can be edited
    "svg.hashsalt": "lagfit",
}


@contextmanager
def styled() -> Iterator[None]:
    """A context or decorator under which figures take the style, leaving other figures alone."""
    import matplotlib

    with matplotlib.rc_context(_SETTINGS):
        yield


def rendered(figure: "Figure", kind: str, dpi: int = 160) -> bytes:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    stream = io.BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if kind == "png":  # savefig would draw it twice
            figure.set_dpi(dpi)
            FigureCanvasAgg(figure).print_png(stream)
        else:
            dated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
            figure.savefig(stream, format=kind, dpi=dpi, metadata=dated)
    return stream.getvalue()
