"""Parameters that vary between experiments around a population's value.

This is the nonlinear mixed-effects model (Lindstrom and Bates 1990, Biometrics 46, 673). For a
parameter V with the link g, experiment e has

    g(V[e]) = g(V) + effect[e],    effect[e] ~ normal(0, V_spread).

The link is the logarithm if V is positive. Given the spread, V and the effects have independent
priors. So a `Problem` holds them as it holds any parameters, with the spread at an estimate, and
only a `Posterior` has the spread as a parameter.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lagfit.arrays import Floats
from lagfit.models.priors import Prior
from lagfit.series.experiment import labelled


@dataclass(frozen=True)
class RandomEffect:
    """`limits` are those of the parameter, and `prior` is that of its spread."""

    name: str
    prior: Prior
    limits: tuple[float, float]
    labels: Sequence[str] = ()  # of the experiments

    @property
    def spread(self) -> str:
        return f"{self.name}_spread"

    @property
    def effects(self) -> list[str]:
        return [labelled(f"{self.name}_effect", label) for label in self.labels]

    @property
    def scale(self) -> str:
        """That on which it varies: "linear", "log" or "logit"."""
        return ["linear", "log", "logit"][int(np.isfinite(self.limits).sum())]

    def link(self, x: Any) -> Any:
        return Prior("uniform", (0, 1), *self.limits).unconstrain(x)

    def individual(self, median: Any, effect: Any) -> Any:
        """One experiment's value, for numbers or arrays."""
        return Prior("uniform", (0, 1), *self.limits).constrain(self.link(median) + effect)


@dataclass(frozen=True)
class Individual:
    """One experiment's value of a parameter, which follows from the draws."""

    of: RandomEffect
    effect: str

    def value(self, values: Mapping[str, Any]) -> Any:
        return self.of.individual(values[self.of.name], values[self.effect])


class Centring(NamedTuple):
    """What each experiment's data say of its g(V[e]), as a normal: each is (experiments,).

    NUTS samples an effect in standard units of the normal that this and the population give it:

        mean = (score - precision g(V)) / total,    variance = 1 / total,

    where total = precision + 1 / spread^2. That is the non-centred form where the data say little,
    and the centred one where they say much, so neither has a funnel (Papaspiliopoulos, Roberts and
    Sköld 2007, Statistical Science 22, 59).
    """

    precision: Floats
    score: Floats  # the precision times the estimate

    def moments(self, linked_median: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation, with the experiments along a new last axis."""
        total = self.precision + spread[..., None] ** -2.0
        return (self.score - self.precision * linked_median[..., None]) / total, total**-0.5


def default_spread_prior(prior: Prior, limits: tuple[float, float]) -> Prior:
    """Nearly flat in the spread's logarithm, from 1% to 400% between experiments.

    Under a prior that is flat there, precise experiments give Student's t interval, which holds
    for any number of them. One that is flat in the spread itself has a degree of freedom less, and
    for three repeats is three times as wide. A parameter with no sign has only its own prior's
    width for a unit, which is a looser guide.
    """
    if np.isfinite(limits).any():
        return Prior.of("lognormal", np.log(0.2), 1.5)
    middle = prior.constrain(prior.at_levels(np.array([0.16, 0.84])))
    return Prior.of("lognormal", np.log(0.05 * np.ptp(middle)), 2)
