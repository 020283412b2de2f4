"""The series to be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.records.caution import Caution, Flag
from lagfit.series.experiment import Experiment
from lagfit.series.grid import Grid

MIN_POINTS = 10  # that show a grid, a table or a pattern in the noise
FEWEST = 5  # that can be fitted at all
FAR = 5  # times the data's span


class NoSignal(InputError):
    """Every value is the same."""


@dataclass(frozen=True, eq=False)
class Series:
    """One replicate of one output, without its missing samples."""

    grid: Grid
    values: Floats
    rows: Ints  # where each sample was in the user's table
    output: int = 0
    replicate: str = ""
    sd: Floats | None = None  # the size of each sample's noise, if the user gave it
    experiment: int = 0
    repeat: int = 0  # above 0, it holds the second or later values at times that were repeated
    beyond: Ints | None = (
        None  # 1 or -1 where the value is a limit that the truth is above or below
    )
    early: Ints | None = None  # for each sample, how many events at the same time follow it

    @property
    def size(self) -> Floats:
        return np.ones(len(self.values)) if self.sd is None else self.sd

    @property
    def time(self) -> Floats:
        return self.grid.time

    @property
    def model_time(self) -> Floats:
        """When the model is observed."""
        return self.time if self.early is None else moved_earlier(self.time, self.early)

    def subset(self, keep: Bools, what: str) -> "Series":
        """Drop samples, leaving gaps where they were."""
        require_points(int(keep.sum()), what, 1)
        step = self.grid.step[keep] if self.grid.regular else np.arange(keep.sum())
        grid = replace(self.grid, time=self.time[keep], step=step - step[0])
        return replace(
            self,
            grid=grid,
            values=self.values[keep],
            rows=self.rows[keep],
            sd=None if self.sd is None else self.sd[keep],
            beyond=None if self.beyond is None else self.beyond[keep],
            early=None if self.early is None else self.early[keep],
        )

    def thinned(self, every: int, what: str, masked: Bools | None = None) -> "Series":
        """Drop the masked samples, and keep one in `every` of the grid positions that remain.

        A masked gap is then counted to the nearest whole step.
        """
        masked = np.zeros(len(self.values), bool) if masked is None else masked
        keep = ~masked & ((self.grid.step - np.cumsum(masked)) % every == 0)
        kept = self.subset(keep, f"{what} with --every {every}" if every > 1 else what)
        if len(kept.time) == 1:
            return replace(kept, grid=Grid.from_times(kept.time))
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
    experiments: Sequence[Experiment] = (Experiment("1"),)
    settings: Mapping[str, object] = field(default_factory=dict)  # that a recording gives its model
    every: int = 1  # thinning still to be done, by a model that masks samples first
    synthetic: bool = False
    credit: str = ""
    notes: list[str] = field(default_factory=list)
    cautions: Sequence[Caution] = ()
    lines: Sequence[int] | None = None  # of each row, unless they count from 1
    row_word: str = "row"  # what `lines` count
    experiment_column: str = ""  # its header
    group_column: str = ""
    blanks: Sequence[str] = ()  # the wells whose mean was subtracted

    def number_of(self, row: int) -> int:
        """As the user counts it, and `--exclude` takes it."""
        return row + 1 if self.lines is None else self.lines[row]

    def values_of(self, output: int) -> Floats:
        return np.concatenate([[], *(s.values for s in self.series if s.output == output)])

    def times_of(self, experiment: int) -> Floats:
        """Every time at which the model is observed in it."""
        times = [s.model_time for s in self.series if s.experiment == experiment]
        return np.unique(np.concatenate([[], *times]))

    @property
    def groups(self) -> dict[str, list[str]]:
        """The subjects of each, in order. It is empty if there are no groups."""
        members: dict[str, list[str]] = {}
        for group, subject in dict.fromkeys((run.group, run.subject) for run in self.experiments):
            members.setdefault(group, []).append(subject)
        return {} if "" in members else members

    def only(self, experiment: int) -> "Dataset":
        of_experiment = [
            replace(s, experiment=0) for s in self.series if s.experiment == experiment
        ]
        return replace(self, series=of_experiment, experiments=[self.experiments[experiment]])

    def without_empty_experiments(self) -> "Dataset":
        kept = sorted({s.experiment for s in self.series})
        empty = [repr(e.label) for i, e in enumerate(self.experiments) if i not in kept]
        if not kept or not empty:
            return self
        return replace(
            self,
            series=[replace(s, experiment=kept.index(s.experiment)) for s in self.series],
            experiments=[self.experiments[i] for i in kept],
            notes=[*self.notes, f"left out what has no values: {', '.join(empty)}"],
        )

    @property
    def censored(self) -> int:
        """How many values are only known to lie beyond a limit."""
        return sum(int(np.count_nonzero(s.beyond)) for s in self.series if s.beyond is not None)

    def within_limits(self) -> "Dataset":
        """With gaps in place of the censored values."""
        series = [
            s if s.beyond is None else replace(s.subset(s.beyond == 0, self.source), beyond=None)
            for s in self.series
            if s.beyond is None or not s.beyond.all()
        ]
        return replace(self, series=series)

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
        measured = self.within_limits()
        what = self.source + (f": {self.labels[0]!r}" if len(self.labels) == 1 else "")
        what += ", within its limits," * bool(self.censored)
        require_points(sum(len(s.values) for s in measured.series), what)
        if len(self.experiments) == 1 and len(self.times_of(0)) == 1:
            raise InputError(f"{self.source}: every value has the same time; check --time")
        for output, label in enumerate(self.labels):
            values = measured.values_of(output)
            if len(values) < 2:
                raise InputError(
                    f"{self.source}: {label!r} has too few points ({len(values)}) to show its "
                    "noise; give at least 2, or take it out of the model"
                )
            if np.ptp(values) == 0:
                raise NoSignal(
                    f"{self.source}: {label!r} is constant ({values[0]:g}), so it has no noise to "
                    "model; check that it is the right column (--value)"
                )
            if not 1e-100 < np.ptp(values) <= np.abs(values).max() * 2 < 1e100:
                raise InputError(f"{self.source}: {label!r} is too large or small; change its unit")


def make_series(time: Floats, values: Floats, every: int, what: str) -> Series:
    """From increasing times and values that may be NaN, keeping every `every`-th grid position."""
    require_points(len(time), what, 1)
    seen = np.isfinite(values)
    series = Series(Grid.from_times(time), values, np.arange(len(time))).subset(seen, what)
    steps = np.diff(series.grid.step)
    if not seen.all() and (not series.grid.regular or 3 * np.sum(steps == 1) < len(steps)):
        series = replace(series, grid=Grid.from_times(series.time))  # it shares no grid
    return series.thinned(every, what)


def stand_in(
    outputs: Sequence[str], times: Sequence[Floats], experiments: Sequence[Experiment], what: str
) -> Dataset:
    """Made-up values of every output at each experiment's times, to bind a model to."""
    each = [make_series(time, 1.0 + np.arange(len(time)) % 2, 1, what) for time in times]
    series = [
        replace(s, output=k, experiment=e) for k in range(len(outputs)) for e, s in enumerate(each)
    ]
    return Dataset(series, what, list(outputs), [""] * len(outputs), experiments=experiments)


def on_shared_grids(series: Sequence[Series]) -> list[Series]:
    """A few samples show no grid, so they take that of their output's longest series."""
    longest = {s.output: s.grid for s in sorted(series, key=lambda s: len(s.values))}
    return [
        replace(s, grid=s.grid.within(longest[s.output]))
        if len(s.values) < MIN_POINTS or s.repeat
        else s
        for s in series
    ]


def just_before(time: Floats) -> Floats:
    """So little earlier that only a jump tells them apart, yet no subnormal number."""
    return np.minimum(np.nextafter(time, -np.inf), time - 1e-100)


def moved_earlier(time: Floats, instants: Ints) -> Floats:
    """Each time by so many steps of `just_before`, which puts things at one time in order."""
    for count in range(instants.max(initial=0)):
        time = np.where(instants > count, just_before(time), time)
    return time


def far_from_start(times: Floats, start: float, cure: str) -> list[Caution]:
    """A warning if the model's time starts long before the data, as with years or Unix seconds."""
    if times.min() - start <= FAR * np.ptp(times):
        return []
    return [
        Caution(
            Flag.FAR_FROM_START,
            f"the times begin at {times.min():.10g}, long after the model's start at {start:g}; if "
            f"that is not meant, count from the first time with --time-origin first{cure}",
            "the times are far from the model's start",
        )
    ]


def require_points(count: int, what: str, least: int = FEWEST) -> None:
    if count < least:
        raise InputError(f"{what} has too few points ({count}); give at least {FEWEST}")
