"""Whether sample times lie on a regular grid, and where its gaps are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagfit.numerics.arrays import Floats, Ints

JITTER = 0.1  # an interval may be this share of a step away from a whole number of steps
LEAST_NEIGHBOURS = 1 / 3  # a grid with fewer intervals of one step than this is not a grid
APART = 30_000_000  # steps
LONG_GAP = 20  # after this many steps without a sample, the grid may resume out of phase


@dataclass(frozen=True, eq=False)
class Grid:
    """Increasing sample times, with each one's position on a regular grid if there is one.

    `interval` is the grid's step, or the median spacing of irregular times. These have the
    positions 0, 1, 2, ...
    """

    time: Floats
    step: Ints
    interval: float
    regular: bool

    @classmethod
    def even(cls, n: int) -> "Grid":
        return cls.from_steps(np.arange(n))

    @classmethod
    def from_steps(cls, step: Ints) -> "Grid":
        return cls(step.astype(float), step - step[0], 1.0, True)

    @classmethod
    def from_times(cls, time: Floats) -> "Grid":
        """Find the grid, allowing for missing samples and rounded time stamps."""
        if len(time) == 1:
            return cls(time, np.zeros(1, np.int64), 1.0, True)
        spacing = np.diff(time)
        unit = _rounding_unit(time, float(spacing.min()))
        mean = float(spacing.mean())
        off_grid = np.ptp(time - mean * np.arange(len(time)))
        if off_grid <= JITTER * mean or (unit < 0.8 * mean and off_grid <= 1.2 * unit < mean):
            return cls(time, np.arange(len(time)), mean, True)
        for guess in np.quantile(spacing, [0.5, 0.25], method="lower"):
            interval = float(spacing[np.abs(spacing / guess - 1) <= 0.45].mean())
            steps = np.maximum(np.rint(spacing / interval), 1)
            near = steps < LONG_GAP
            interval = float(spacing[near].sum() / steps[near].sum())
            steps = np.clip(np.rint(spacing / interval), 1, 2**30)
            allowed = max(JITTER * interval, 1.001 * unit if unit < 0.45 * interval else 0)
            on_grid = np.abs(spacing - steps * interval)[near].max() <= allowed
            if on_grid and np.mean(steps == 1) >= LEAST_NEIGHBOURS:
                return cls(time, np.r_[0, np.cumsum(steps.astype(np.int64))], interval, True)
        return cls(time, np.arange(len(time)), float(np.median(spacing)), False)

    def within(self, other: "Grid") -> "Grid":
        """On the other's grid, if these times fit it."""
        steps = np.diff(self.time) / other.interval
        whole = np.clip(np.rint(steps), 1, 2**30)
        if (len(steps) and not other.regular) or (np.abs(steps - whole) > JITTER).any():
            return self
        return Grid(self.time, np.r_[0, np.cumsum(whole.astype(np.int64))], other.interval, True)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    def head(self, n: int) -> "Grid":
        if n >= len(self):
            return self
        return Grid(self.time[:n], self.step[:n], self.interval, self.regular)

    @cached_property
    def missing_before(self) -> Ints:
        """Number of grid positions skipped just before each sample."""
        return np.r_[0, np.diff(self.step) - 1]

    @cached_property
    def run_start(self) -> Ints:
        """Index of the first sample of each run of neighbours."""
        return np.r_[0, np.flatnonzero(self.missing_before)]

    @cached_property
    def run_size(self) -> Ints:
        return np.diff(self.run_start, append=len(self))

    def first_neighbours(self, d: int) -> int:
        """Number of samples up to and including the first d neighbouring ones."""
        return int(self.run_start[np.argmax(self.run_size >= d)]) + d


def end_to_end(grids: Sequence[Grid]) -> Grid:
    """One grid with gaps between them, so long that no stationary noise remembers across one."""
    apart = APART * max(grid.interval for grid in grids)
    starts = np.cumsum([0, *(grid.span + apart for grid in grids)])
    steps = np.cumsum([0, *(grid.step[-1] + APART for grid in grids)])
    return Grid(
        np.concatenate([g.time - g.time[0] + at for g, at in zip(grids, starts, strict=False)]),
        np.concatenate([g.step + at for g, at in zip(grids, steps, strict=False)]),
        grids[0].interval,
        all(grid.regular for grid in grids),
    )


def rates_differ(grids: Sequence[Grid]) -> bool:
    """Whether series are each evenly sampled, but a step is not the same time in all of them."""
    intervals = [grid.interval for grid in grids]
    return all(grid.regular for grid in grids) and max(intervals) > (1 + JITTER) * min(intervals)


def _rounding_unit(time: Floats, least_spacing: float) -> float:
    """The largest power of ten that divides every time, or 0 if none matters."""
    largest = int(np.floor(np.log10(least_spacing) + 1e-6))
    for power in range(largest, largest - 2, -1):
        scaled = (time - time[0]) / 10.0**power
        if np.abs(scaled - np.rint(scaled)).max() < 1e-3:
            return 10.0**power
    return 0.0
