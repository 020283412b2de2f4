"""A quantity that follows steps and ramps in time, such as a voltage protocol or a dose."""

from dataclasses import dataclass

import numpy as np

from lagfit.numerics.arrays import Bools, Floats

ROUNDING = 1e-9  # seconds; the same allowance as in stan/signals/protocol.stan


@dataclass(frozen=True, eq=False)
class Protocol:
    """Segment k is a straight line from `first[k]` at `boundary[k]` to `last[k]` at the next."""

    boundary: Floats
    first: Floats
    last: Floats

    @property
    def slope(self) -> Floats:
        return (self.last - self.first) / np.diff(self.boundary)

    def at(self, time: Floats, rounding: float = 0.0) -> tuple[Floats, Floats]:
        """The value and slope at each time; at a boundary, those of the segment that begins."""
        k = np.searchsorted(self.boundary[1:-1], time + rounding, side="right")
        return self.first[k] + self.slope[k] * (time - self.boundary[k]), self.slope[k]

    def after_jump(self, time: Floats, duration: float) -> Bools:
        """Which times are at a jump or within `duration` after one."""
        jumps = np.r_[-np.inf, self.boundary[1:-1][np.abs(self.first[1:] - self.last[:-1]) > 1e-12]]
        latest = jumps[np.searchsorted(jumps, time + ROUNDING, side="right") - 1]
        return (time - latest <= duration + ROUNDING) & (duration > 0)
