"""White noise on top of a process with one state."""

from dataclasses import dataclass

from lagfit.noise.first_order import FirstOrder
from lagfit.noise.terms.base import Clock, Filter, Parameter, Term
from lagfit.numerics.arrays import Floats


@dataclass(frozen=True)
class White(Term):
    """`white` is its share of the variance of the sum."""

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("white", 0.0, 1.0, 0.1)]

    def stacked(self, values: Floats, beneath: Filter, clock: Clock) -> Filter:
        assert isinstance(beneath, FirstOrder)
        return FirstOrder(beneath.grid, beneath.kept, beneath.usual, beneath.total, values[0])
