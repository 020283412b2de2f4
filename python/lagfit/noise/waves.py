"""The slowest orthonormal waves at any times, as in `stan/noise/slow.stan`.

On even times they are cosines, drawn as straight lines between about 2 sqrt(n) knots. At other
times they are the same eigenfunctions of the second derivative, by finite elements.
"""

from math import ceil, sqrt
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid

MOST_SPANS = 512  # between knots


class Waves:
    """`frequency` rises from zero, in cycles for each unit of time."""

    def __init__(self, time: Floats) -> None:
        n = len(time)
        if n == 1:
            self._hats = sparse.csr_array(np.eye(1))
            self._shapes, self.frequency = np.eye(1), np.zeros(1)
            return
        stride = max(ceil(sqrt(n) / 2), ceil(n / MOST_SPANS))
        knots = np.append(time[:-1:stride], time[-1])
        span = np.minimum(np.arange(n) // stride, len(knots) - 2)
        onward = (time - knots[span]) / np.diff(knots)[span]
        places = np.tile(np.arange(n), 2), np.append(span, span + 1)
        self._hats = sparse.csr_array((np.append(1 - onward, onward), places))
        length = time[-1] - time[0]
        slopes = np.diff(np.eye(len(knots)), axis=0) / np.sqrt(np.diff(knots) / length)[:, None]
        bending, self._shapes = eigh(n * slopes.T @ slopes, (self._hats.T @ self._hats).toarray())
        self.frequency = np.sqrt(np.maximum(bending, 0)) / (2 * np.pi * length)

    def amplitudes(self, columns: Floats) -> Floats:
        """How much of each wave the columns hold: (waves, m)."""
        return self._shapes.T @ (self._hats.T @ columns)

    def curves(self, amplitudes: Floats) -> Floats:
        return self._hats @ (self._shapes @ amplitudes)


_KNOWN: WeakKeyDictionary[Grid, Waves] = WeakKeyDictionary()


def waves_of(grid: Grid) -> Waves:
    if grid not in _KNOWN:
        _KNOWN[grid] = Waves(grid.time)
    return _KNOWN[grid]
