"""The observations in a program: one series, or several stacked end to end."""

from functools import cached_property

import numpy as np

from lagfit.models.codegen.blocks import Blocks
from lagfit.models.problem import Problem


class Observations:
    """Each property is Stan code for series s. The data that it needs is declared on first use."""

    def __init__(self, blocks: Blocks, problem: Problem) -> None:
        self.blocks, self.problem, self.series = blocks, problem, problem.sampled.series
        self.several = len(self.series) > 1
        values = np.concatenate([s.values for s in self.series])
        blocks.given("N", "int", len(values))
        limits = "; a censored one is its limit" * (problem.sampled.censored > 0)
        blocks.given("y", "vector", values, "N", f"the observed values{limits}")
        self.count = "n" if self.several else "N"
        self.opening: list[str] = []
        if self.several:
            blocks.given("n_series", "int", len(self.series))
            self._starts("first_sample", [len(s.values) for s in self.series], "in y")
            about = "each value's place in the signal, which has one output after another"
            blocks.given("y_index", "int", problem.places_of(problem.sampled) + 1, "N", about)
            self.opening = ["int first = first_sample[s];", "int last = first_sample[s + 1] - 1;"]
            self.opening += ["int n = last - first + 1;"]

    def part(self, stacked: str) -> str:
        """Of a vector with a row for each observation."""
        return f"{stacked}[first:last]" if self.several else stacked

    def observed(self, signal: str, whole: bool) -> str:
        """The signal at the observations. It is `whole` if it holds nothing else."""
        if self.several:
            return f"{signal}[y_index]"
        return signal if whole else f"head({signal}, N)"

    @cached_property
    def time(self) -> str:
        """Of all the observations."""
        if not self.several:
            return "t"
        every = f"to_vector(rep_matrix(t, {self.problem.signal.width}))"
        self.blocks.transformed_data.append(f"vector[N] y_time = {every}[y_index];")
        return "y_time"

    @cached_property
    def intervals(self) -> str:
        gaps = f"{self.time}[2:N] - {self.time}[1:(N - 1)]"
        self.blocks.transformed_data.append(f"vector[N - 1] intervals = {gaps};")
        return "intervals[first:(last - 1)]" if self.several else "intervals"

    @cached_property
    def sd(self) -> str:
        series = self.series
        if self.problem.has_families:  # the other outputs may have been given new sizes
            pairs = zip(series, self.problem.dataset.series, strict=True)
            series = [s if self.problem.family_of(s.output) else new for s, new in pairs]
        sizes = np.concatenate([s.size for s in series])
        return self.part(self.blocks.given("y_sd", "vector", sizes, "N", "the noise's given size"))

    @cached_property
    def most_runs(self) -> int:
        """Of unbroken samples, in any series."""
        return max(len(s.grid.run_start) for s in self.series)

    @cached_property
    def runs(self) -> list[str]:
        """`run_start` and `run_gap`, as stan/noise/runs.stan describes them."""
        if self.most_runs == 1:
            return ["{1}", "{0}"]
        starts = [s.grid.run_start for s in self.series]
        gaps = [s.grid.missing_before[s.grid.run_start] for s in self.series]
        size = self.blocks.given("n_runs", "int", sum(map(len, starts)), "", "of unbroken samples")
        self.blocks.given("run_start", "int", np.concatenate(starts) + 1, size, "within its series")
        self.blocks.given("run_gap", "int", np.concatenate(gaps), size, "samples missing before it")
        index = self._slice("first_run", list(map(len, starts)), "in run_start")
        return [f"run_start{index}", f"run_gap{index}"]

    @cached_property
    def censored(self) -> tuple[str, str, str]:
        """How many values lie beyond a limit, their places in the series, and their sides."""
        sides = [np.zeros(0) if s.beyond is None else s.beyond for s in self.series]
        places = [np.flatnonzero(each) for each in sides]
        size = self.blocks.given("n_censored", "int", sum(map(len, places)))
        side = np.concatenate([each[each != 0] for each in sides])
        self.blocks.given(
            "censored_place", "int", np.concatenate(places) + 1, size, "in its series"
        )
        self.blocks.given("censored_side", "vector", side, size, "1: above its limit. -1: below.")
        index = self._slice("first_censored", list(map(len, places)), "in censored_place")
        count = "first_censored[s + 1] - first_censored[s]" if self.several else size
        return count, f"censored_place{index}", f"censored_side{index}"

    @cached_property
    def waves(self) -> tuple[str, str, str]:
        """Of slow noise: which of all the waves are this series', those waves, and its progress."""
        lines = self.blocks.transformed_data
        if not self.several:
            lines += ["int n_waves = count_waves(N);", "vector[N] progress = knot_progress(t);"]
            lines += ["matrix[n_waves, n_waves + 1] waves = slow_waves(t, t[N] - t[1]);"]
            return ":", "waves", "progress"
        spans = [np.ptp(s.model_time) for s in self.series]
        longest = [
            max(span for span, other in zip(spans, self.series, strict=True) if other.output == k)
            for k in range(len(self.problem.outputs))
        ]
        about = "the time over which slow noise counts its cycles"
        self.blocks.given(
            "span", "vector", [longest[s.output] for s in self.series], "n_series", about
        )
        time = self.time
        lines += [
            "array[n_series + 1] int first_wave = wave_starts(first_sample);",
            "int n_waves = first_wave[n_series + 1] - 1;",
            f"vector[N] progress = stacked_progress({time}, first_sample);",
            "matrix[n_waves, most_waves(first_sample) + 1] waves",
            f"    = stacked_waves({time}, first_sample, first_wave, span);",
        ]
        index = "first_wave[s]:(first_wave[s + 1] - 1)"
        return (
            index,
            f"waves[{index}, 1:(first_wave[s + 1] - first_wave[s] + 1)]",
            self.part("progress"),
        )

    def _starts(self, name: str, counts: list[int], where: str) -> None:
        about = f"where each series begins {where}"
        self.blocks.given(name, "int", np.cumsum([1, *counts]), "n_series + 1", about)

    def _slice(self, name: str, counts: list[int], where: str) -> str:
        if not self.several:
            return ""
        self._starts(name, counts, where)
        return f"[{name}[s]:({name}[s + 1] - 1)]"
