"""A steady change in the noise's mean."""

from dataclasses import dataclass

import numpy as np

from lagfit.noise.terms.base import Parameter, Term
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid


@dataclass(frozen=True)
class Drift(Term):
    """`drift` is the change over one step of the grid."""

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("drift", -np.inf, np.inf, 0.0, ("normal", 0, 1), in_data_units=True)]

    def trends(self, grid: Grid) -> list[Floats]:
        return [grid.step.astype(float)]
