"""Continuous-time AR(1) noise, the Ornstein-Uhlenbeck process."""

from dataclasses import dataclass

import numpy as np

from lagfit.noise.first_order import FirstOrder
from lagfit.noise.terms.base import Clock, FastTerm, Filter, Parameter
from lagfit.numerics.arrays import Floats


@dataclass(frozen=True)
class OrnsteinUhlenbeck(FastTerm):
    """Its correlation is rho over the clock's interval, to which sigma refers as well."""

    continuous = True
    p: int = 1

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("rho", 0.0, 1.0, 0.1)]

    def stacked(self, values: Floats, beneath: Filter, clock: Clock) -> Filter:
        grid, rho = beneath.grid, values[0]
        kept = rho ** (np.diff(grid.time) / clock.interval)
        return FirstOrder(grid, kept, rho ** (grid.interval / clock.interval), 1 / (1 - rho**2))

    def derived(self, values: Floats, sigma: Floats, clock: Clock) -> dict[str, Floats]:
        return {"tau": -clock.interval / np.log(values[..., 0])}
