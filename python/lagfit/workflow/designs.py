"""Experiments that could follow a pilot: what is run, when it is sampled, and how often."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import Series
from lagfit.series.experiment import Experiment, GivenSettings


class Planned(NamedTuple):
    """One series. It has the output and the noise of the pilot's series `like`."""

    run: int
    time: Floats
    like: Series


@dataclass(frozen=True, eq=False)
class Design:
    """A repeat is a replicate of every experiment, or one more member of each population."""

    runs: Sequence[Experiment]
    series: Sequence[Planned]
    subjects: Sequence[str]  # for each run, if there is a population
    settings: GivenSettings

    @classmethod
    def of_pilot(cls, problem: Problem) -> "Design":
        series = [Planned(s.experiment, s.model_time, s) for s in problem.dataset.series]
        return cls(
            problem.dataset.experiments, series, problem.subjects * bool(problem.population), {}
        )

    @classmethod
    def of_runs(cls, problem: Problem, runs: Sequence[tuple[Experiment, Floats]]) -> "Design":
        """One series of each output in each, with the noise of its namesake if it has one."""
        labels, series = [run.label for run in problem.dataset.experiments], []
        for e, (run, time) in enumerate(runs):
            ordered = sorted(
                problem.dataset.series, key=lambda s: labels[s.experiment] != run.label
            )
            alike = {problem.column_of(s.output): s for s in reversed(ordered)}
            series += [Planned(e, time, like) for like in alike.values()]
        known = dict(zip(labels, problem.subjects, strict=True))
        subjects = [known.get(run.label, run.subject) for run, _ in runs if problem.population]
        return cls([run for run, _ in runs], series, subjects, {})

    @property
    def repeats(self) -> int:
        """That its series make up."""
        kinds = Counter((s.run, s.like.output, s.like.repeat) for s in self.series)
        members = {
            (run.group, subject) for run, subject in zip(self.runs, self.subjects, strict=False)
        }
        return max((Counter(group for group, _ in members) or kinds).values())

    def with_times(self, times: Callable[[Planned], Floats]) -> "Design":
        return replace(self, series=[s._replace(time=times(s)) for s in self.series])

    @property
    def is_faster(self) -> bool:
        """Whether some series has samples that are closer together than the pilot's around them."""
        for _, time, like in self.series:
            edges, steps = ((x[1:] + x[:-1]) / 2 for x in (like.time, like.grid.step))
            each = np.diff(np.searchsorted(time, edges)) / np.diff(steps)
            if each.any() and each[each > 0].mean() > 1.05:
                return True
        return False

    @property
    def goes_beyond(self) -> bool:
        """The pilot's times, by more than one of its intervals."""
        return any(
            max(s.time[-1] - s.like.time[-1], s.like.time[0] - s.time[0]) > s.like.grid.interval
            for s in self.series
        )


def twice_as_fast(series: Planned) -> Floats:
    """With a sample halfway between each two, but none in the gaps that the pilot left."""
    adjacent = np.diff(series.like.grid.step) == 1
    return np.union1d(series.time, (series.time[1:] + series.time[:-1])[adjacent] / 2)


def twice_as_long(series: Planned) -> Floats:
    """At the pace with which the pilot ended."""
    time, grid = series.time, series.like.grid
    if len(time) < 2:
        return time
    span = time[-1] - time[0]
    pace = grid.interval if grid.regular else max(np.diff(time)[-3:].mean(), span / len(time) / 2)
    return np.append(time, time[-1] + pace * np.arange(1, round(span / pace) + 2))
