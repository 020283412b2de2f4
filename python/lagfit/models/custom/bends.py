"""Lay a sampled trace out in segments, within which its value is a line plus a sum of hinges."""

import numpy as np

from lagfit.models.custom.layout import BENDS
from lagfit.numerics.arrays import Floats
from lagfit.series.protocol import Protocol

LONG = 10  # times a neighbour's length


def restarts_of(trace: Protocol) -> Floats:
    """Where it jumps, where a segment is full, and at each end of a long straight stretch: there
    the solver's step is so long that it could miss a pulse."""
    inner, length = trace.boundary[1:-1], np.diff(trace.boundary)
    uneven = np.abs(np.diff(np.log(length))) > np.log(LONG)
    needed = (trace.first[1:] != trace.last[:-1]) | uneven
    index = np.arange(len(inner))
    since = index - np.maximum.accumulate(np.where(needed, index, 0))
    return inner[needed | (since % BENDS == 0)]


def bends_within(trace: Protocol, starts: Floats, end: float) -> Floats:
    """A row for each segment: the times of its bends, and then the changes of slope."""
    inner, change = trace.boundary[1:-1], np.diff(trace.slope)
    within = (inner > starts[0]) & (inner < end) & ~np.isin(inner, starts)
    inner, change = inner[within], change[within]
    segment = np.searchsorted(starts, inner) - 1
    place = np.arange(len(inner)) - np.searchsorted(segment, segment)
    rows = np.zeros((len(starts), 2 * BENDS))
    rows[segment, place], rows[segment, BENDS + place] = inner, change
    return rows
