"""Where to look for the parameters that cannot be solved for, when little is known of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lagfit.models.custom.scales import Scales
from lagfit.models.priors import FLAT, Prior
from lagfit.numerics.arrays import Floats

HUNDREDFOLD = 4.6  # the sd of the pull towards a typical size, which only keeps a value finite
TINY = 1e-9  # of its size: below this, a signed parameter's axis is no longer logarithmic


@dataclass(frozen=True)
class Timescales:
    """Of the data."""

    first: float
    duration: float
    interval: float
    landmarks: Sequence[float]  # times at which something happens
    periods: Floats  # the strongest first


@dataclass(frozen=True)
class Axis:
    """A parameter's value is origin + unit * sinh(u). The pull is on the size of u."""

    name: str
    scales: Scales
    times: Timescales
    prior: Prior | None
    start: float | None
    bounds: tuple[float, float]

    @property
    def is_place(self) -> bool:
        return self.name in self.scales.places

    @property
    def is_phase(self) -> bool:
        return self.name in self.scales.waves and not (self.scales.power[self.name] or self.signed)

    @property
    def signed(self) -> bool:
        one_sided = self.bounds[0] >= 0 or self.bounds[1] <= 0
        return not self.is_place and (self.name in self.scales.signed or one_sided)

    @property
    def typical(self) -> float:
        if self.start is not None and (self.start or not self.signed):
            return self.start
        if self.prior:
            return self.prior.constrain(self.prior.centre)
        if self.is_place:
            return self.times.landmarks[0]
        size = float(self.scales.size(self.name, self.times.duration / 3))
        return -size if self.bounds[1] <= 0 else size

    @property
    def origin(self) -> float:
        return self.times.first * self.is_place

    @property
    def unit(self) -> float:
        if self.is_place:
            return self.times.duration
        sizes = self.scales.size(self.name, np.array([self.times.interval, self.times.duration]))
        return float(min(np.min(sizes), abs(self.typical) or np.inf)) * (TINY if self.signed else 1)

    @property
    def pull(self) -> tuple[float, float]:
        """Its centre and its sd."""
        if self.prior is None or self.prior.family in FLAT:
            return abs(float(self.placed(self.typical))), HUNDREDFOLD
        low, middle, high = self.placed(self._quantiles(np.array([0.16, 0.5, 0.84])))
        return abs(middle), abs(high - low) / 2

    def placed(self, value: Floats | float) -> Floats:
        return np.arcsinh((value - self.origin) / self.unit)

    def drawn(self, count: int, rng: np.random.Generator) -> Floats:
        """From its prior. With none, it has its size at any of the data's timescales."""
        if self.prior:
            return self.placed(self._quantiles(rng.uniform(0.01, 0.99, count)))
        times, kind = self.times, rng.random(count)
        longest = 3 * max(times.duration, abs(times.first))
        timescales = np.exp(rng.uniform(np.log(times.interval), np.log(longest), count))
        values = self.scales.size(self.name, timescales)
        values *= np.exp(rng.normal(size=count) * (0.5 if self.scales.power[self.name] else 1.2))
        values *= np.where(rng.random(count) < (0.1 if self.signed else 0.25), -1, 1)
        if self.is_place:
            values = np.where(kind < 0.6, times.first + times.duration * rng.random(count), values)
            values = np.where(kind < 0.2, rng.choice(times.landmarks, count), values)
        elif self.is_phase:
            values = self.scales.size(self.name, 1.0) * rng.uniform(-np.pi, np.pi, count)
        elif self.name in self.scales.waves:
            chosen = times.periods[(len(times.periods) * rng.random(count) ** 3).astype(int)]
            values = np.where(kind < 0.8, self.scales.size(self.name, chosen / 2 / np.pi), values)
        inside = (self.bounds[0] <= values) & (values <= self.bounds[1])
        return self.placed(np.clip(np.where(inside, values, -values), *self.bounds))

    def _quantiles(self, levels: Floats) -> Floats:
        assert self.prior
        return self.prior.constrain(self.prior.at_levels(levels))


def look_alikes(axes: Sequence[Axis], values: Mapping[str, float]) -> list[dict[str, float]]:
    """Values that may give the same curve: with a sign changed, a phase turned by halves, or two
    parameters of one dimension exchanged."""
    changes = [{axis.name: -values[axis.name]} for axis in axes]
    for axis in filter(lambda each: each.is_phase, axes):
        half = np.pi * axis.scales.size(axis.name, 1.0)
        turned = (values[axis.name] + np.array([0, half])) % (2 * half) - half
        changes += [{axis.name: x} for x in turned]
    for a, b in combinations(axes, 2):
        if a.scales.power[a.name] == b.scales.power[b.name] and a.is_place == b.is_place:
            changes.append({a.name: values[b.name], b.name: values[a.name]})
    return [{**values, **change} for change in changes]
