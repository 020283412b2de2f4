"""A noise model with values for its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.errors import InputError
from lagfit.noise.polynomials import autocovariance
from lagfit.noise.spec import IID, SLOW, NoiseSpec
from lagfit.noise.terms.base import Clock, Filter, Term
from lagfit.noise.terms.slow import NO_SLOW
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid, rates_differ

_TWO_SAMPLES = Grid.even(2)  # for what fast noise has at any times


@dataclass(frozen=True, eq=False)
class Process:
    """`coefficients` are in the order of `spec.coefficients`, and sigma scales the innovations.

    `interval` and `span` are those of a `Clock`. With no span, that of each series is used.
    """

    spec: NoiseSpec
    coefficients: Floats
    sigma: float = 1.0
    interval: float = 1.0
    span: float | None = None

    @classmethod
    def checked(
        cls, spec: NoiseSpec, values: Mapping[str, float], interval: float = 1.0
    ) -> "Process":
        """A process from a user's values, which must be complete and in range."""
        missing = [name for name in ["sigma", *spec.coefficients] if name not in values]
        if missing:
            raise InputError(f"{spec.name} noise needs a value for {', '.join(missing)}")
        if not 0 <= values["sigma"] < np.inf:
            raise InputError(f"sigma is {values['sigma']:g}; give a finite value of 0 or more")
        coefficients = np.array([values[name] for name in spec.coefficients], dtype=float)
        process = cls(spec, coefficients, values["sigma"], interval)
        to_sampled(spec, coefficients)
        return process

    def plus(self, term: Term, values: Floats) -> "Process":
        spec = self.spec + term
        by_term = dict(self.spec.split(self.coefficients)) | {term: values}
        coefficients = np.concatenate([by_term[each] for each in (spec.first, *spec.rest)])
        return replace(self, spec=spec, coefficients=coefficients)

    @property
    def fast(self) -> "Process":
        spec = self.spec.fast
        return replace(self, spec=spec, coefficients=self.coefficients[: len(spec.parameters)])

    def at(self, grid: Grid) -> Filter:
        """The sum of the terms at these times, with sigma = 1 and before any change of size."""
        clock, total = Clock(self.interval, self.span or grid.span), Filter(grid)
        for term, values in self.spec.split(self.coefficients):
            total = term.stacked(values, total, clock)
        return total

    def trends(self, grid: Grid) -> list[tuple[float, Floats]]:
        """The coefficients that give the noise a mean, each with what it multiplies."""
        parts = self.spec.split(self.coefficients)
        return [
            pair for term, values in parts for pair in zip(values, term.trends(grid), strict=False)
        ]

    def mean(self, grid: Grid) -> Floats | float:
        return sum(value * trend for value, trend in self.trends(grid))

    def size(self, relative_signal: Floats) -> Floats:
        parts = self.spec.split(self.coefficients)
        return np.prod(
            [term.size(values, relative_signal, self.sigma) for term, values in parts], axis=0
        )

    @property
    def values(self) -> dict[str, float]:
        named = zip(self.spec.coefficients, self.coefficients.tolist(), strict=True)
        return {"sigma": float(self.sigma), **dict(named)}

    @property
    def ar(self) -> Floats:
        return self.coefficients[: self.spec.p]

    @property
    def ma(self) -> Floats:
        return self.coefficients[self.spec.p : self.spec.p + self.spec.q]

    @property
    def drift(self) -> float:
        return self.values.get("drift", 0.0)

    @property
    def white(self) -> float:
        return self.values.get("white", 0.0)

    @property
    def variance(self) -> float:
        """The fast noise's stationary variance, which is infinite if there is none."""
        return self.sigma**2 * self._fast_filter().variance

    def acf(self, lags: int) -> Floats:
        """The autocorrelation of stationary fast noise, at lags 0 to `lags`."""
        covariance = autocovariance(self.ar, self.ma, lags)
        covariance[1:] *= 1 - self.white
        return covariance / covariance[0]

    def relative_power(self, cycles: float) -> float:
        """Stationary fast noise's spectrum at so many cycles an interval, over white noise's."""
        fast = self._fast_filter()
        return float(fast.power(np.array(float(cycles))) / fast.variance)

    def _fast_filter(self) -> Filter:
        return replace(self.fast, interval=1.0).at(_TWO_SAMPLES)


INDEPENDENT = Process(IID, np.zeros(0))


@dataclass(frozen=True)
class NoiseGuess:
    """What the residuals say of one output's noise, before any fit under it."""

    process: Process  # with slow noise, if the model has that
    slow_probability: float = 1.0
    slow_covariance: Floats | None = None  # unconstrained, given that there is slow noise

    def likeliest(self, optional: bool = True) -> Process:
        none = optional and self.slow_probability < 0.5
        return self.process.plus(SLOW, NO_SLOW) if none else self.process


def clock_of(grids: Sequence[Grid]) -> Clock:
    """For replicates. A correlation refers to the finest of their rates, if those differ."""
    intervals = [grid.interval for grid in grids if len(grid) > 1] or [grids[0].interval]
    return Clock(
        min(intervals) if rates_differ(grids) else intervals[0], max(g.span for g in grids) or 1.0
    )


def to_sampled(spec: NoiseSpec, coefficients: Floats) -> Floats:
    """Coefficients on the scale that Stan samples, checked against their ranges."""
    sampled = np.concatenate([term.to_sampled(values) for term, values in spec.split(coefficients)])
    for parameter, value in zip(spec.parameters, sampled, strict=True):
        if not (parameter.lower < value < parameter.upper or value == parameter.mild):
            raise InputError(
                f"{parameter.name} is {value:g}; "
                f"for {spec.name} noise keep it between {parameter.lower:g} and {parameter.upper:g}"
            )
    return sampled


def from_sampled(spec: NoiseSpec, sampled: Floats) -> Floats:
    """The inverse of `to_sampled`, along the last axis."""
    return np.concatenate(
        [term.from_sampled(values) for term, values in spec.split(sampled)], axis=-1
    )
