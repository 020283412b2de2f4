"""Single samples that stand far from their neighbours."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import percentile_filter

from lagfit.numerics.arrays import Floats, Ints
from lagfit.records.caution import Caution, Flag
from lagfit.series.dataset import Dataset

MOST_NAMED, MOST_LISTED = 8, 40
FAR = 7.0  # standard deviations: normal noise gets there once in 400,000 million samples
NEIGHBOURS = 3  # on each side, so that a pair of spikes does not hide itself
FEW_COUNTS = 4.5
STRETCH = 41  # samples, over which the noise's size counts as constant


def outlier_cautions(
    dataset: Dataset, residuals: Sequence[Floats], normal: bool = False
) -> Iterator[Caution]:
    """From each series' residuals, over the size of their noise. A fit that took that as `normal`
    is offered another family."""
    pairs = zip(dataset.series, residuals, strict=True)
    found = [
        (s.rows[i], s.time[i])
        for s, values in pairs
        for i in outliers(values)
        if not _by_rounding(s.values, i)
    ]
    if found:
        named, word = sorted(set(found[:MOST_NAMED])), dataset.row_word
        places = ", ".join(f"{word} {dataset.number_of(row)} (time {t:.10g})" for row, t in named)
        more = f", and {len(found) - MOST_NAMED} more" * (len(found) > MOST_NAMED)
        listed = sorted(set(found[:MOST_LISTED]))
        rows = ",".join(dict.fromkeys(str(dataset.number_of(row)) for row, _ in listed))
        count = "is an outlier" if len(found) == 1 else f"are {len(found)} outliers"
        yield Caution(
            Flag.OUTLIERS,
            f"there {count}, at {places}{more}; outliers hide correlation and inflate the noise, "
            f"so {'discount them with --family student_t, or ' * normal}if they are faults of the "
            f"measurement, leave them out with --exclude {rows}",
            f"there {count}",
        )


def outliers(values: Floats) -> Ints:
    """Indices of residuals, from the furthest out. A step or a slow event is no outlier."""
    if len(values) <= 3 * NEIGHBOURS:
        return np.zeros(0, np.int64)
    around, stretch = _around(values), min(STRETCH, len(values))
    middle = np.median(around, axis=1)
    # Outliers inflate the scale and so hide each other. So it is found without the suspects, which
    # a median picks out however many they are.
    typical = percentile_filter(usual := np.abs(values - middle), 50, stretch, mode="mirror")
    typical = np.maximum(typical, np.median(usual)) / 0.6745
    calm = np.where((usual > FAR * typical) & (typical > 0), middle, values)
    windows = sliding_window_view(np.pad(calm, NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1)
    usual = np.abs(calm - np.median(_around(calm), axis=1))
    # A high quantile, so that coarse rounding does not make the scale zero.
    local = percentile_filter(usual, 80, stretch, mode="mirror") / 1.28
    scale = np.maximum(local, np.quantile(usual, 0.9) / 1.64)
    # On a steep slope, a sample at the end is far from its neighbours too.
    scale = np.maximum(scale, np.sort(np.abs(np.diff(windows, axis=1)), axis=1)[:, 2] / 2)
    beyond = np.maximum(values - around[:, -3], around[:, 2] - values)
    far = np.flatnonzero((beyond > FAR * scale) & (scale > 0))
    return far[np.argsort(-beyond[far] / scale[far])]


def _around(values: Floats) -> Floats:
    """Each one's neighbours, in order of size."""
    windows = sliding_window_view(np.pad(values, NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1)
    return np.sort(np.delete(windows, NEIGHBOURS, axis=1), axis=1)


def _by_rounding(values: Floats, index: int) -> bool:
    """Whether the sample is only a few counts from its neighbours, as a 1 is among zeros."""
    step = np.diff(np.unique(values)).min(initial=np.inf)
    around = values[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS + 1]
    return bool(np.ptp(around) < FEW_COUNTS * step)
