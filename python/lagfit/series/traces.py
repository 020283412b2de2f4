"""Find the steps, ramps and curves in a sampled trace, such as an amplifier's command."""

import numpy as np
from scipy.ndimage import median_filter

from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.series.protocol import Protocol

SUDDEN = 8  # times the usual change between the samples around it
AROUND = 9  # samples


def trace_protocol(time: Floats, values: Floats, tolerance: float, least_jump: float) -> Protocol:
    """As few straight segments as pass within `tolerance` of every sample.

    A jump happens at the first sample that has the new value. The last sample lasts one interval.
    """
    starts = np.flatnonzero(np.append(True, jumps_in(values, least_jump)))
    ends = np.append(starts[1:], len(time))
    after = np.append(time[starts[1:]], 2 * time[-1] - time[-2])
    boundary, first, last = [], [], []
    for start, end, until in zip(starts, ends, after, strict=True):
        kept = start + corners(time[start:end], values[start:end], tolerance)
        t, v = time[kept], values[kept]
        if len(kept) == 1:
            t, v = np.append(t, until), np.append(v, v)
        else:  # the last line runs on to the jump
            v[-1] += (v[-1] - v[-2]) * (until - t[-1]) / (t[-1] - t[-2])
        boundary.append(t[:-1])
        first.append(v[:-1])
        last.append(v[1:])
    return Protocol(
        np.concatenate([*boundary, after[-1:]]), np.concatenate(first), np.concatenate(last)
    )


def jumps_in(values: Floats, least: float) -> Bools:
    """For each interval, whether it is a step and no part of a steep curve."""
    change = np.abs(np.diff(values))
    return (change > least) & (change > SUDDEN * median_filter(change, AROUND, mode="mirror"))


def corners(time: Floats, values: Floats, tolerance: float) -> Ints:
    """The samples to join by lines. Each line that strays is split where it strays most, as
    Douglas and Peucker do, so that a ramp keeps its exact ends."""
    kept = np.zeros(len(time), bool)
    kept[[0, -1]] = True
    while True:
        knots = np.flatnonzero(kept)
        error = np.abs(np.interp(time, time[knots], values[knots]) - values)
        line, worst = np.cumsum(kept) - 1, np.maximum.reduceat(error, knots)
        split = np.flatnonzero((error > tolerance) & (error == worst[line]))
        if not len(split):
            return knots
        kept[split] = True
