"""ARIMA noise: (1 - ar(L)) (1 - L)^d e(t) = (1 + ma(L)) v(t), on a regular grid with gaps."""

from dataclasses import dataclass

import numpy as np

from lagfit.errors import InputError
from lagfit.noise.first_order import FirstOrder
from lagfit.noise.kalman import ArimaFilter
from lagfit.noise.polynomials import (
    ar_to_pacf,
    autocovariance,
    integrate,
    listed,
    pacf_to_ar,
    state_covariance,
    stationary_pacf,
)
from lagfit.noise.terms.base import Clock, FastTerm, Filter, Parameter
from lagfit.numerics.arrays import Floats, Ints
from lagfit.numerics.filters import filtered
from lagfit.series.grid import Grid


@dataclass(frozen=True)
class Arima(FastTerm):
    """Above order 1, ranges and priors are those of the partial autocorrelations."""

    @property
    def parameters(self) -> list[Parameter]:
        return [
            Parameter(stem if count == 1 else f"{stem}{i + 1}", -1.0, 1.0, 0.0, group=stem)
            for stem, count in [("rho", self.p), ("phi", self.q)]
            for i in range(count)
        ]

    def stacked(self, values: Floats, beneath: Filter, clock: Clock) -> Filter:
        if not (self.p or self.d or self.q):
            return beneath
        kind = _Ar1 if (self.p, self.d, self.q) == (1, 0, 0) else _Arima
        return kind(beneath.grid, values[: self.p], self.d, values[self.p :])

    def to_sampled(self, values: Floats) -> Floats:
        ma_pacf = ar_to_pacf(-values[self.p :])
        if ma_pacf is None:
            cure = "keep it between -1 and 1" if self.q == 1 else "every root must exceed 1 in size"
            raise InputError(
                f"the MA coefficient {listed(values[self.p :])} is not invertible; {cure}"
            )
        return np.append(stationary_pacf(values[: self.p]), -ma_pacf)

    def from_sampled(self, sampled: Floats) -> Floats:
        ar, ma = sampled[..., : self.p], sampled[..., self.p :]
        return np.concatenate([pacf_to_ar(ar), -pacf_to_ar(-ma)], axis=-1)


@dataclass(frozen=True)
class Level(Arima):
    """A random walk plus white noise, as the ARIMA(0,1,1) that it equals."""

    d: int = 1
    q: int = 1

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("phi", -1.0, 0.0, -0.1)]

    def derived(self, values: Floats, sigma: Floats, clock: Clock) -> dict[str, Floats]:
        phi = values[..., 0]
        return {"sigma_level": sigma * (1 + phi), "sigma_white": sigma * np.sqrt(-phi)}


class _Arima(Filter):
    def __init__(self, grid: Grid, ar: Floats, d: int, ma: Floats) -> None:
        super().__init__(grid)
        self.ar, self.d, self.ma = ar, d, ma
        self.ar_polynomial, self.ma_polynomial = np.append(1.0, -ar), np.append(1.0, ma)
        self.order = max(len(ar), len(ma))

    @property
    def variance(self) -> float:
        return np.inf if self.d else float(autocovariance(self.ar, self.ma, 0)[0])

    def power(self, cycles: Floats) -> Floats:
        lag = np.exp(2j * np.pi * cycles)
        gain = np.polyval(self.ma_polynomial[::-1], lag) / np.polyval(self.ar_polynomial[::-1], lag)
        return np.abs(gain / (1 - lag) ** self.d) ** 2

    def whiten(self, columns: Floats, exact: bool = True) -> Floats:
        if not exact:
            return self._conditional(columns)
        scored = self._kalman(columns).whitened()
        return np.vstack([np.full((len(columns) - len(scored), columns.shape[1]), np.nan), scored])

    def totals(self, column: Floats) -> tuple[float, float, int]:
        if self.d and self.grid.first_neighbours(self.d) >= len(self.grid):
            return 0.0, 0.0, 0
        kalman = self._kalman(column[:, None])
        return *kalman.totals(), len(kalman.v)

    def innovation_sizes(self) -> Floats:
        scored = self._kalman(np.zeros((len(self.grid), 1))).spreads()
        return np.append(np.ones(len(self.grid) - len(scored)), scored)

    def colour(self, white: Floats) -> Floats:
        return self._kalman(white[:, None]).coloured()

    def times_covariance(self, columns: Floats) -> Floats:
        # The autocovariance is the impulse response of a short filter.
        covariance = autocovariance(self.ar, self.ma, self.order)
        numerator = np.convolve(self.ar_polynomial, covariance)[: self.order + 1]
        step = self._shortened()
        filled = np.zeros((step[-1] + 1, columns.shape[1]))
        filled[step] = columns
        past = filtered(numerator, self.ar_polynomial, filled)
        future = filtered(numerator, self.ar_polynomial, filled[::-1])[::-1]
        return (past + future)[step] - covariance[0] * columns

    def simulate(self, rng: np.random.Generator) -> Floats:
        from scipy.signal import lfilter

        step = self.grid.step if self.d else self._shortened()
        noise = rng.normal(size=step[-1] + 1)
        if self.order:
            spread, axes = np.linalg.eigh(state_covariance(self.ar, self.ma, self.order))
            state = axes @ (np.sqrt(np.maximum(spread, 0)) * rng.normal(size=self.order))
            noise = lfilter(self.ma_polynomial, self.ar_polynomial, noise, zi=state)[0]
        for _ in range(self.d):
            noise = np.cumsum(noise)
        return noise[step]

    def _kalman(self, columns: Floats) -> ArimaFilter:
        return ArimaFilter(self.ar, self.d, self.ma, self.grid, columns)

    def _conditional(self, e: Floats) -> Floats:
        a = np.append(1.0, -integrate(self.ar, self.d))
        given = len(a) - 1 + len(self.ma)
        moving = filtered(a, [1.0], e)
        white = np.full(e.shape, np.nan)
        for start, size in zip(self.grid.run_start, self.grid.run_size, strict=True):
            if size > given:
                scored = slice(start + given, start + size)
                white[scored] = filtered([1.0], self.ma_polynomial, moving[scored])
        return white

    def _shortened(self) -> Ints:
        """The grid's steps, with each gap cut to the length over which all correlation is lost."""
        slowest = np.abs(np.roots(self.ar_polynomial)).max(initial=0.1)
        memory = int(50 / -np.log(min(slowest, 1 - 1e-12))) + len(self.ma)
        return np.cumsum(np.minimum(self.grid.missing_before, memory) + 1) - 1


class _Ar1(_Arima):
    """AR(1) needs no Kalman filter."""

    def whiten(self, columns: Floats, exact: bool = True) -> Floats:
        return self._first_order().whiten(columns) if exact else self._conditional(columns)

    def totals(self, column: Floats) -> tuple[float, float, int]:
        return self._first_order().totals(column)

    def innovation_sizes(self) -> Floats:
        return self._first_order().innovation_sizes()

    def colour(self, white: Floats) -> Floats:
        return self._first_order().colour(white)

    def _first_order(self) -> FirstOrder:
        kept, after_gap = np.full(len(self.grid) - 1, self.ar[0]), self.grid.run_start[1:]
        kept[after_gap - 1] **= 1 + self.grid.missing_before[after_gap]
        return FirstOrder(self.grid, kept, self.ar[0], 1 / (1 - self.ar[0] ** 2))
