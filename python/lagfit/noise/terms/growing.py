"""A size of noise that grows with the signal, from a floor."""

from dataclasses import dataclass

import numpy as np

from lagfit.noise.terms.base import Parameter, Term
from lagfit.numerics.arrays import Floats


@dataclass(frozen=True)
class Growing(Term):
    """The squared size is floor^2 + (1 - floor^2) |x|^(2 power), for a relative signal x.

    The power is 1/2 for counts and 1 for proportional errors. The prior lies between them.
    Rounding to a step adds a variance of step^2 / 12, whatever sigma is. Without that, a run of
    zero counts would be fitted by no noise at all, with a likelihood that has no bound.
    """

    @property
    def parameters(self) -> list[Parameter]:
        return [
            Parameter("size_floor", 0.0, 1.0, 0.9, ("beta", 2.0, 1.0)),
            Parameter("size_power", 0.0, np.inf, 0.7, ("lognormal", float(np.log(0.7)), 0.5)),
            Parameter("size_step", 0.0, np.inf, 0.0, is_rounding=True),
        ]

    def size(self, values: Floats, relative_signal: Floats, sigma: float) -> Floats:
        floor, power, step = values
        grown = (1 - floor**2) * (relative_signal**2 + 1e-30) ** power
        return np.sqrt(floor**2 + grown + (step / (sigma or 1)) ** 2 / 12)
