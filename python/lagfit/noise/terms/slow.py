"""Slow noise on every timescale up to the series' length and beyond, such as 1/f noise.

It is added to the innovations of the fast noise. If that has the covariance L L', the sum has
L (I + W diag(gain) W') L', where W holds the orthonormal waves of `noise/waves.py`.
"""

from dataclasses import dataclass

import numpy as np

from lagfit.noise.terms.base import Clock, Filter, Parameter, Term
from lagfit.noise.waves import waves_of
from lagfit.numerics.arrays import Bools, Floats

LOWEST = 0.25  # cycles. Anything slower is an offset, whose power the spectrum there stands for.
PRIOR_PROBABILITY = 1 / 3  # that there is any slow noise
NO_SLOW = np.array([1e-30, 0.1, 2.0])  # coefficients that stand for none, and that Stan accepts


@dataclass(frozen=True)
class Slow(Term):
    """Its power over the fast noise's is (crossover^2 / (knee^2 + f^2))^(slope / 2).

    Frequencies are in cycles over the series. The prior is a spike and a slab: either there is
    none, or it is quick enough for a series to show. So a series that shows none is evidence.
    """

    @property
    def parameters(self) -> list[Parameter]:
        return [
            Parameter("slow_crossover", 0.0, np.inf, 0.1, ("lognormal", float(np.log(15)), 1.5)),
            Parameter("slow_knee", 0.0, np.inf, 0.1, ("lognormal", float(np.log(0.2)), 2.5)),
            Parameter("slow_slope", 0.0, 6.0, 2.0, ("normal", 2.2, 0.4)),
        ]

    def stacked(self, values: Floats, beneath: Filter, clock: Clock) -> Filter:
        return _WithSlow(beneath, values, clock.span)


def is_present(values: Floats) -> Bools:
    """Whether coefficients, along the last axis, stand for any slow noise."""
    return values[..., 0] > 2 * NO_SLOW[0]


def log_gains(values: Floats, cycles: Floats) -> Floats:
    """Coefficients are along the last axis, where the result has the frequencies."""
    crossover, knee, slope = (values[..., i, None] for i in range(3))
    return slope * (np.log(crossover) - 0.5 * np.log(knee**2 + np.maximum(cycles, LOWEST) ** 2))


class _WithSlow(Filter):
    def __init__(self, fast: Filter, values: Floats, span: float) -> None:
        super().__init__(fast.grid)
        self.fast, self.values, self.span, self.waves = fast, values, span, waves_of(fast.grid)
        self.gain = self._gain(self.waves.frequency)[:, None]

    @property
    def variance(self) -> float:
        power = self.fast.power(self.waves.frequency * self.grid.interval)
        return self.fast.variance + float(power @ self.gain[:, 0]) / len(self.grid)

    def power(self, cycles: Floats) -> Floats:
        frequency = cycles / self.grid.interval
        gain = self._gain(frequency) * (frequency <= self.waves.frequency[-1])
        return self.fast.power(cycles) * (1 + gain)

    def whiten(self, columns: Floats, exact: bool = True) -> Floats:
        return self._stretched(self.fast.whiten(columns), (1 + self.gain) ** -0.5)

    def totals(self, column: Floats) -> tuple[float, float, int]:
        squares, log_det, n = self.fast.totals(column)
        amplitude = self.waves.amplitudes(self.fast.whiten(column[:, None]))
        explained = float(np.sum(self.gain / (1 + self.gain) * amplitude**2))
        return squares - explained, log_det + float(np.log1p(self.gain).sum()), n

    def colour(self, white: Floats) -> Floats:
        return self.fast.colour(self._stretched(white[:, None], (1 + self.gain) ** 0.5)[:, 0])

    def times_covariance(self, columns: Floats) -> Floats:
        fast = self.fast.times_covariance(columns)
        slow = self.waves.curves(self.gain * self.waves.amplitudes(self.fast.whiten(fast)))
        return fast + np.column_stack([self.fast.colour(column) for column in slow.T])

    def quadratic_form(self, columns: Floats) -> Floats:
        fast = self.fast.times_covariance(columns)
        amplitude = self.waves.amplitudes(self.fast.whiten(fast))  # L' X is L^-1 S X
        return columns.T @ fast + amplitude.T @ (self.gain * amplitude)

    def _gain(self, frequency: Floats) -> Floats:
        return np.exp(log_gains(self.values, self.span * frequency))

    def _stretched(self, white: Floats, factor: Floats) -> Floats:
        return white + self.waves.curves((factor - 1) * self.waves.amplitudes(white))
