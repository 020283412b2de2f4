"""What can be read off a series at a glance, for the rules that give a model its starts."""

import numpy as np
from scipy.fft import rfft

from lagfit.numerics.arrays import Floats

# Their values for simulating, where there are no data to read them from.
EXAMPLE = {
    "first_time": 0.0,
    "last_time": 10.0,
    "duration": 10.0,
    "origin": 0.0,
    "half_time": 3.0,
    "peak_time": 4.0,
    "period": 2.0,
    "first_value": 10.0,
    "last_value": 100.0,
    "lowest": 10.0,
    "highest": 100.0,
    "rising": 1.0,
}
EXAMPLE_TIMES = "0:10:200"


def features(time: Floats, values: Floats) -> dict[str, float]:
    """Of increasing times. docs/model-files.md says what each is."""
    smooth, duration = smoothed(values), float(np.ptp(time)) or 1.0
    first, last = smooth[0], smooth[-1]
    past_half = np.sign(last - first) * (smooth - (first + last) / 2) >= 0
    found = {
        "first_time": time[0],
        "last_time": time[-1],
        "duration": duration,
        "origin": 0 if time[0] <= duration / 2 and time[-1] > 0 else time[0],
        "half_time": time[min(np.sum(~past_half), len(time) - 1)],
        "peak_time": time[np.argmax(np.abs(smooth - np.median(smooth)))],
        "period": periods(time, values)[0],
        "first_value": first,
        "last_value": last,
        "lowest": smooth.min(),
        "highest": smooth.max(),
        "rising": last >= first,
    }
    return {name: float(value) for name, value in found.items()}


def smoothed(values: Floats) -> Floats:
    """A moving mean over a fiftieth of the series, which narrows towards its ends."""
    i, n = np.arange(len(values)), len(values)
    reach = np.minimum(np.minimum(i, n - 1 - i) + n // 500, n // 100)
    low, high = np.maximum(i - reach, 0), np.minimum(i + reach + 1, n)
    totals = np.append(0, np.cumsum(values - values[0]))
    return values[0] + (totals[high] - totals[low]) / (high - low)


def periods(time: Floats, values: Floats, most: int = 8) -> Floats:
    """Of the highest peaks of the periodogram, once a line is taken off. Uneven times are moved
    to the nearest of a finer grid."""
    duration = float(np.ptp(time))
    if len(time) < 4 or not duration:
        return np.array([duration or 1.0])
    x, steps = (time - time[0]) / duration, np.diff(np.unique(time))
    count = int(min(np.rint(duration / np.median(steps)), 4 * len(time)))
    finer = 1 if np.allclose(x * count, np.rint(x * count), atol=0.1) else 4
    left = values - np.polyval(np.polyfit(x, values, 1), x)
    gridded = np.bincount(np.rint(x * count * finer).astype(int), left)
    power = np.abs(rfft(gridded, 8 * count * finer))[: 4 * count + 1]
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    best = peaks[np.argsort(-power[peaks])][:most]
    return 8 * duration / best if len(best) else np.array([duration])
