"""A parameter whose bound is another parameter.

Its prior is cut at the other's value, and the other keeps its prior. What is sampled is its
quantile in the cut prior. That is uniform whatever the other's value, so the sampled parameters
still have independent priors and fixed bounds. The parameter itself follows from them.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from lagfit.errors import InputError
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Real

FAR = 1e-200  # a normal's weight beyond 30 standard deviations, which would soon underflow
QUANTILE = Prior.of("uniform", 0, 1)
# Those whose quantiles Stan can work out.
FAMILIES = (
    *("normal", "lognormal", "uniform", "loguniform"),
    *("exponential", "cauchy", "double_exponential"),
)


@dataclass(frozen=True)
class Bounded:
    """The names are those of parameters. `lower` or `upper` may be empty."""

    prior: Prior
    quantile: str
    lower: str
    upper: str

    @property
    def others(self) -> list[str]:
        return [name for name in (self.lower, self.upper) if name]

    @property
    def side(self) -> int:
        """1 if weights are counted from below, and -1 if from above."""
        return -1 if self.lower else 1

    def renamed(self, names: Mapping[str, str]) -> "Bounded":
        parts = self.quantile, self.lower, self.upper
        return Bounded(self.prior, *(names.get(name, name) for name in parts))

    def value(self, values: Mapping[str, Real]) -> Real:
        """From those of its quantile and its bounds, which may be arrays."""
        (first, last), share = self._ends(values), values[self.quantile]
        distribution = self.prior.distribution
        inverse = distribution.ppf if self.side > 0 else distribution.isf
        value = inverse((1 - share) * first + share * last)
        if self.prior.family in ("normal", "lognormal") and np.any(far := first + last < FAR):
            value = np.where(far, self._far_value(values), value)[()]
        return value

    def _far_value(self, values: Mapping[str, Real]) -> Real:
        """At z + d standard deviations, the weight has fallen by exp(-d (z + 1/z) - d^2 / 2)."""
        (centre, sd), logged = self.prior.arguments, self.prior.family == "lognormal"
        share = values[self.quantile] if self.side < 0 else 1 - values[self.quantile]
        with np.errstate(all="ignore"):
            limits = [np.log(x) if logged else x for x in self._limits(values)[:: -self.side]]
            z, beyond = (self.side * (centre - x) / sd for x in limits)
            rate, room = z + 1 / z, beyond - z
            fall = -np.log(1 - share + share * np.exp(-room * (rate + room / 2)))
            x = centre - self.side * sd * (z + np.sqrt(rate**2 + 2 * fall) - rate)
            return np.exp(x) if logged else x

    def quantile_of(self, name: str, values: Mapping[str, float]) -> float:
        low, high = self._limits(values)
        if not (low <= values[name] <= high and low < high):
            by = " and ".join(f"{other} = {values[other]:g}" for other in self.others)
            raise InputError(
                f"{name} is {values[name]:g}; with {by}, keep it between {low:g} and {high:g}"
            )
        first, last = self._ends(values)
        return float(np.clip((self._tail(values[name]) - first) / (last - first), 0, 1))

    def _limits(self, values: Mapping[str, Real]) -> tuple[Real, Real]:
        return (
            np.maximum(values.get(self.lower, -np.inf), self.prior.lower),
            np.minimum(values.get(self.upper, np.inf), self.prior.upper),
        )

    def _ends(self, values: Mapping[str, Real]) -> list[Real]:
        return [self._tail(limit) for limit in self._limits(values)]

    def _tail(self, x: Real) -> Real:
        distribution = self.prior.distribution
        return distribution.cdf(x) if self.side > 0 else distribution.sf(x)


def with_values(bounded: Mapping[str, Bounded], sampled: Mapping[str, Real]) -> dict[str, Real]:
    """The sampled values, and those of the bounded parameters."""
    values = dict(sampled)
    for name, each in bounded.items():
        values[name] = each.value(values)
    return values


def behind(bounded: Mapping[str, Bounded], names: Iterable[object]) -> dict[str, Bounded]:
    """Those that are among the names, or that bound one which is."""
    needed = set(names)
    for name in reversed(list(bounded)):
        needed |= {*bounded[name].others} if name in needed else set()
    return {name: each for name, each in bounded.items() if name in needed}


def as_sampled(
    bounded: Mapping[str, Bounded], given: Mapping[str, float], usual: Mapping[str, float]
) -> dict[str, float]:
    """With each bounded parameter's quantile in its place. `usual` has every sampled value."""
    values, found = {**usual, **given}, {k: x for k, x in given.items() if k not in bounded}
    for name, each in bounded.items():
        if name in given:
            found[each.quantile] = each.quantile_of(name, values)
        else:
            values[name] = each.value(values)
    return found
