"""The series to be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lagfit.arrays import Bools, Floats, Ints
from lagfit.caution import Caution, Flag
from lagfit.errors import InputError
from lagfit.series.grid import Grid

MIN_POINTS = 10
FAR = 5  # times the data's span


@dataclass(frozen=True, eq=False)
class Series:
    """One replicate of one output, without its missing samples."""

    grid: Grid
    values: Floats
    rows: Ints  # where each sample was in the user's table
    output: int = 0
    replicate: str = ""
    sd: Floats | None = None  # the size of each sample's noise, if the user gave it

    @property
    def size(self) -> Floats:
        return np.ones(len(self.values)) if self.sd is None else self.sd

    @property
    def time(self) -> Floats:
        return self.grid.time

    def subset(self, keep: Bools, what: str) -> "Series":
        """Drop samples, leaving gaps where they were."""
        require_points(int(keep.sum()), what, 2)
        step = self.grid.step[keep] if self.grid.regular else np.arange(keep.sum())
        grid = replace(self.grid, time=self.time[keep], step=step - step[0])
        sd = None if self.sd is None else self.sd[keep]
        return replace(self, grid=grid, values=self.values[keep], rows=self.rows[keep], sd=sd)

    def thinned(self, every: int, what: str, masked: Bools | None = None) -> "Series":
        """Drop the masked samples, and keep one in `every` of the grid positions that remain.

        A masked gap is then counted to the nearest whole step.
        """
        masked = np.zeros(len(self.values), bool) if masked is None else masked
        keep = ~masked & ((self.grid.step - np.cumsum(masked)) % every == 0)
        kept = self.subset(keep, f"{what} with --every {every}" if every > 1 else what)
        if not kept.grid.regular:
            return replace(
                kept, grid=replace(kept.grid, interval=float(np.median(np.diff(kept.time))))
            )
        steps = np.rint(np.diff(kept.grid.step) / every).astype(np.int64)
        return replace(
            kept, grid=Grid(kept.time, np.r_[0, np.cumsum(steps)], every * kept.grid.interval, True)
        )


@dataclass(frozen=True, eq=False)
class Dataset:
    """Series in order of output, with where they came from and what was assumed in reading them."""

    series: list[Series]
    source: str
    labels: list[str]  # of each output's column
    units: list[str]
    time_unit: str = ""
    n_rows: int = 0  # of the user's table
    inputs: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # times and values
    settings: Mapping[str, object] = field(default_factory=dict)  # a recording's own, for its model
    every: int = 1  # thinning still to be done, by a model that masks samples first
    synthetic: bool = False
    credit: str = ""
    notes: list[str] = field(default_factory=list)
    cautions: Sequence[Caution] = ()
    lines: Sequence[int] | None = None  # of each row, if the table came from a file

    @property
    def row_word(self) -> str:
        return "row" if self.lines is None else "line"

    def number_of(self, row: int) -> int:
        """As the user counts it, and `--exclude` takes it."""
        return row + 1 if self.lines is None else self.lines[row]

    def values_of(self, output: int) -> Floats:
        return np.concatenate([s.values for s in self.series if s.output == output])

    def grids_of(self, output: int) -> list[Grid]:
        return [s.grid for s in self.series if s.output == output]

    def rounding(self, output: int) -> float:
        """The step of an output's values, if they often repeat and have no given size; else 0."""
        values = self.values_of(output)
        steps = np.diff(np.unique(values))
        coarse = 0 < len(steps) < 0.9 * len(values) and not self.has_sd(output)
        return float(steps.min()) if coarse else 0.0

    def has_sd(self, output: int) -> bool:
        return any(s.sd is not None for s in self.series if s.output == output)

    def check(self) -> None:
        """Refuse data that no noise model can be fitted to."""
        for output, label in enumerate(self.labels):
            values = self.values_of(output)
            require_points(len(values), f"{self.source}: {label!r}")
            if np.ptp(values) == 0:
                raise InputError(
                    f"{self.source}: {label!r} is constant ({values[0]:g}), so it has no noise to "
                    "model; check that it is the right column (--value)"
                )
            if not 1e-100 < np.ptp(values) <= np.abs(values).max() * 2 < 1e100:
                raise InputError(f"{self.source}: {label!r} is too large or small; change its unit")


def make_series(time: Floats, values: Floats, every: int, what: str) -> Series:
    """From increasing times and values that may be NaN, keeping every `every`-th grid position."""
    require_points(len(time), what, 2)
    seen = np.isfinite(values)
    series = Series(Grid.from_times(time), values, np.arange(len(time))).subset(seen, what)
    if not seen.all() and (
        not series.grid.regular or np.mean(np.diff(series.grid.step) == 1) < 1 / 3
    ):
        series = replace(series, grid=Grid.from_times(series.time))  # it has a grid of its own
    return series.thinned(every, what)


def far_from_start(times: Floats, start: float, cure: str) -> list[Caution]:
    """A warning if the model's time starts long before the data, as with years or Unix seconds."""
    if times[0] - start <= FAR * np.ptp(times):
        return []
    return [
        Caution(
            Flag.FAR_FROM_START,
            f"the times begin at {times[0]:.10g}, long after the model's start at {start:g}; if "
            f"that is not meant, count from the first time with --time-origin first{cure}",
            "the times are far from the model's start",
        )
    ]


def require_points(count: int, what: str, least: int = MIN_POINTS) -> None:
    if count < least:
        raise InputError(f"{what} has too few points ({count}); give at least {MIN_POINTS}")
