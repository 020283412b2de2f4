"""Parameters that vary between experiments around a population's value.

This is the nonlinear mixed-effects model (Lindstrom and Bates 1990, Biometrics 46, 673). For a
parameter V with the link g, subject e has

    g(V[e]) = g(V) + effect[e],    effect[e] ~ normal(0, V_spread).

A subject is one experiment, or several that are its occasions. Where there are groups, each has
its own V and V_spread.

The link is the logarithm if V is positive. Given the spread, V and the effects have independent
priors. So a `Problem` holds the effects as it holds any parameters, after the fixed effects and
with the spread at an estimate. Only a `Posterior` has the spread as a parameter.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit

from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats, Real
from lagfit.series.experiment import labelled

Scale = Literal["linear", "log", "logit"]
_LINKS: dict[Scale, tuple[np.ufunc, np.ufunc]] = {
    "linear": (np.positive, np.positive),
    "log": (np.log, np.exp),
    "logit": (logit, expit),
}


@dataclass(frozen=True)
class RandomEffect:
    """How the parameter `name` varies: on which `scale`, and with what `prior` on its spread."""

    name: str
    scale: Scale
    prior: Prior
    labels: Sequence[str] = ()  # of the subjects
    groups: Sequence[str] = ()  # of each subject, unless they all have one median

    @classmethod
    def of(
        cls, name: str, median: Prior, spread: Prior | None, fraction: bool, grouped: bool = False
    ) -> "RandomEffect":
        """From the priors of its median and of its spread. A `fraction` stays between 0 and 1."""
        scale: Scale = "logit" if fraction else "log" if median.lower >= 0 else "linear"
        spread = spread or default_spread_prior(median, scale, grouped)
        return cls(name, scale, spread.within(0, np.inf, f"{name}_spread"))

    @property
    def spread(self) -> str:
        return f"{self.name}_spread"

    @property
    def median_of(self) -> list[str]:
        """The name of each subject's median."""
        return [labelled(self.name, g) for g in self.groups] or [self.name] * len(self.labels)

    @property
    def spread_of(self) -> list[str]:
        """And of its spread. One subject shows none, so its group takes the largest group's."""
        sizes = Counter(self.groups)
        lenders = [g if sizes[g] > 1 else sizes.most_common(1)[0][0] for g in self.groups]
        return [labelled(self.spread, g) for g in lenders] or [self.spread] * len(self.labels)

    @property
    def effects(self) -> list[str]:
        return [labelled(f"{self.name}_effect", label) for label in self.labels]

    def link(self, x: Real) -> Real:
        return _LINKS[self.scale][0](x)

    def individual(self, median: Real, effect: Real) -> Real:
        """One subject's value, for numbers or arrays."""
        return _LINKS[self.scale][1](self.link(median) + effect)


@dataclass(frozen=True)
class Individual:
    """One subject's value of a parameter, which follows from the draws."""

    of: RandomEffect
    median: str
    effect: str

    def __call__(self, values: Mapping[str, Floats]) -> Floats:
        return self.of.individual(values[self.median], values[self.effect])


class Centring(NamedTuple):
    """What each subject's data say of its g(V[e]) if sigma is 1: each is (subjects,).

    NUTS samples an effect in standard units of the normal that this and the population give it:

        mean = (score - precision g(V)) / total,    variance = sigma^2 / total,

    where total = precision + (sigma / spread)^2. That is the non-centred form where the data say
    little, and the centred one where they say much, so neither has a funnel (Papaspiliopoulos,
    Roberts and Sköld 2007, Statistical Science 22, 59).
    """

    precision: Floats
    score: Floats  # the precision times the estimate

    def moments(self, linked: Floats, spread: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation. All but sigma have the subjects along the last axis."""
        sigma = np.asarray(sigma)[..., None]
        total = self.precision + (sigma / spread) ** 2
        return (self.score - self.precision * linked) / total, sigma / np.sqrt(total)


def default_spread_prior(
    median: Prior, scale: Scale, grouped: bool, size: float | None = None
) -> Prior:
    """Nearly flat in the spread's logarithm, from 1% to 400% between experiments.

    Under a prior that is flat there, precise experiments give Student's t interval, which holds
    for any number of them. One that is flat in the spread itself has a degree of freedom less, and
    for three repeats is three times as wide. A parameter with no sign needs a `size` for a
    unit, which is a looser guide. By default that is half of its prior's standard deviation.

    The members of a group are few, and often wells that agree to 1%. There the prior must still be
    flat, or it would cost each group a degree of freedom. So theirs reaches down to 0.2%.
    """
    centre, width = (0.1, 2) if grouped else (0.2, 1.5)
    if scale != "linear":
        return Prior.of("lognormal", np.log(centre), width)
    middle = median.constrain(median.at_levels(np.array([0.16, 0.84])))
    return Prior.of("lognormal", np.log(centre * (size or np.ptp(middle) / 4)), 2)
