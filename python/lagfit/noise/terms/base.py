"""What a noise term declares, and the filter through which the rest of lagfit sees the noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid


@dataclass(frozen=True)
class Parameter:
    """A coefficient, with its range and default prior on the scale that Stan samples."""

    name: str
    lower: float
    upper: float
    mild: float  # an allowed value that adds little to the noise
    prior: tuple[str, float, float] | None = None  # None is uniform over the range
    in_data_units: bool = False  # whether the prior's width counts the data's standard deviations
    group: str = ""  # coefficients of one group can only be fixed together
    is_rounding: bool = False  # whether it is fixed at the step to which the data were rounded


class Clock(NamedTuple):
    """The units of an output's coefficients, which its replicates share."""

    interval: float  # the time over which a continuous-time correlation applies
    span: float  # the time over which frequencies count their cycles


class Filter:
    """Noise with sigma = 1 at given times. This class itself is independent noise.

    With S = L L' the covariance, `whiten` divides by L and `colour` multiplies by it. For fast
    noise L is the Cholesky factor. Columns are (samples, m), and no method forms S.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @property
    def variance(self) -> float:
        """Of one sample, on average; infinite if the noise is not stationary."""
        return 1.0

    def power(self, cycles: Floats) -> Floats:
        """The spectrum at so many cycles for each interval of the grid; 1 for independent noise."""
        return np.ones_like(cycles)

    def whiten(self, columns: Floats, exact: bool = True) -> Floats:
        """Samples that the likelihood is conditioned on come back as NaN."""
        return columns

    def totals(self, column: Floats) -> tuple[float, float, int]:
        """The sum of squared whitened values, the log determinant of S, and the count scored."""
        return float(np.vdot(column, column)), 0.0, len(column)

    def innovation_sizes(self) -> Floats:
        """For fast noise, the standard deviation of each sample given those before it."""
        return np.ones(len(self.grid))

    def colour(self, white: Floats) -> Floats:
        return white

    def times_covariance(self, columns: Floats) -> Floats:
        return columns

    def quadratic_form(self, columns: Floats) -> Floats:
        """X' S X."""
        return columns.T @ self.times_covariance(columns)

    def simulate(self, rng: np.random.Generator) -> Floats:
        """One realisation. It starts in the stationary state, with any integrators at zero."""
        return self.colour(rng.normal(size=len(self.grid)))


@dataclass(frozen=True)
class Term(ABC):
    """Methods take only this term's coefficients, in the order of `parameters`."""

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    def stacked(self, values: Floats, beneath: Filter, clock: Clock) -> Filter:
        """The filter of the terms before this one, with this one added."""
        return beneath

    def trends(self, grid: Grid) -> list[Floats]:
        """What each coefficient multiplies to give the noise's mean, if the term has one."""
        return []

    def size(self, values: Floats, relative_signal: Floats, sigma: float) -> Floats:
        """What multiplies the whole sum, given the signal over its typical value."""
        return np.ones_like(relative_signal)

    def to_sampled(self, values: Floats) -> Floats:
        return values

    def from_sampled(self, sampled: Floats) -> Floats:
        """Along the last axis."""
        return sampled

    def derived(self, values: Floats, sigma: Floats, clock: Clock) -> dict[str, Floats]:
        """Other quantities to report, along the last axis."""
        return {}


@dataclass(frozen=True)
class FastTerm(Term):
    """The first term of a sum, with the orders that the Stan programs take."""

    continuous: ClassVar[bool] = False  # whether it is defined at any times, and always exact
    p: int = 0
    d: int = 0
    q: int = 0
