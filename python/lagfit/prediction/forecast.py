"""The noise after the end of a series, given its residuals: a normal for each time.

It is conditioned on the latest residuals and on ever sparser earlier ones. Leaving the others out
can only widen it. Slow noise continues as the stationary process with the spectrum that was fitted.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lagfit.errors import InputError
from lagfit.noise.polynomials import autocovariance
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import log_gains
from lagfit.noise.waves import waves_of
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid

LATEST, EARLIER = 50, 50  # residuals
LONGEST_LAG = 20_000  # in steps, over which an ARMA process is followed
LONGEST_WALK = 1000  # the same for noise that is not stationary
FREQUENCIES = 100


class Forecaster:
    """For one noise model, whose coefficients differ from draw to draw."""

    def __init__(self, example: Process, grid: Grid, ahead: Floats) -> None:
        self.grid, spec, n = grid, example.spec, len(grid)
        back = np.r_[:LATEST, np.geomspace(LATEST, max(n - 1, LATEST), EARLIER * spec.stationary)]
        self.used = np.unique(np.maximum(n - 1 - back.astype(int), 0))
        self.time = np.append(grid.time[self.used], ahead) - grid.time[-1]
        steps = np.maximum(np.rint((ahead - grid.time[-1]) / grid.interval), 1).astype(np.int64)
        if spec.per_step:
            reach = LONGEST_LAG if spec.stationary else LONGEST_WALK
            self.used = self.used[grid.step[-1] - grid.step[self.used] <= reach // 2]
            self.time = self.time[-len(self.used) - len(ahead) :]
        self.step = np.append(grid.step[self.used] - grid.step[-1], steps)
        if not spec.stationary and steps.max() > LONGEST_WALK // 2:
            raise InputError(
                f"{spec.name} noise is forecast for {LONGEST_WALK // 2} samples at most; "
                "ask for earlier times, or use a stationary fit with --noise"
            )
        if SLOW in spec:
            top = max(waves_of(grid).frequency[-1], 0.25 / (example.span or 1))
            edges = np.append(
                0, np.geomspace(min(0.05 / np.ptp(self.time), top / 4), top, FREQUENCIES)
            )
            self.frequency, self.width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
            angle = 2 * np.pi * np.outer(self.time, self.frequency)
            self.waves = np.hstack([np.cos(angle), np.sin(angle)])

    def __call__(self, process: Process, residuals: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, from residuals that are over the noise's size."""
        m = len(self.used)
        covariance, variance = self._fast(process)
        if SLOW in process.spec:
            weights = np.tile(self._slow_power(process), 2)
            covariance = covariance + self.waves @ (weights * self.waves[:m]).T
            variance = variance + weights.sum() / 2
        trend = process.drift * self.step
        known = covariance[:m] + 1e-12 * covariance[m - 1, m - 1] * np.eye(m)
        weight = cho_solve(cho_factor(known, check_finite=False), covariance[m:].T)
        left = variance - np.sum(weight * covariance[m:].T, axis=0)
        mean = trend[m:] + (residuals[self.used] - trend[:m]) @ weight
        return mean, process.sigma * np.sqrt(np.maximum(left, 0))

    def _fast(self, process: Process) -> tuple[Floats, Floats | float]:
        """At sigma = 1, each time's covariance with those used, and the variances ahead."""
        m, spec = len(self.used), process.spec
        if not spec.stationary:
            return self._integrated(process)
        variance = process.variance / process.sigma**2
        if spec.per_step:
            lag = np.abs(self.step[:, None] - self.step[:m])
            acf = np.append(process.acf(min(int(lag.max()), LONGEST_LAG)), 0)
            return variance * acf[np.minimum(lag, len(acf) - 1)], variance
        apart = np.abs(self.time[:, None] - self.time[:m]) / process.interval
        kept = (1 - process.white) * process.ar[0] ** apart if spec.continuous else 0.0
        return variance * np.where(apart == 0, 1.0, kept), variance

    def _integrated(self, process: Process) -> tuple[Floats, Floats]:
        """The level, and with two differences the slope, are left to the residuals to set."""
        m, place = len(self.used), self.step - self.step[0]
        count = np.arange(place.max() + 1)
        whole = autocovariance(process.ar, process.ma, len(count))[np.abs(count[:, None] - count)]
        for _ in range(process.spec.d):
            whole = whole.cumsum(axis=0).cumsum(axis=1)
        whole += (
            1e4
            * whole[place[m - 1], place[m - 1]]
            * (1 + (process.spec.d == 2) * np.outer(count, count) / max(place[m - 1], 1) ** 2)
        )
        return whole[np.ix_(place, place[:m])], whole[place[m:], place[m:]]

    def _slow_power(self, process: Process) -> Floats:
        slow = dict(process.spec.split(process.coefficients))[SLOW]
        interval = self.grid.interval
        fast = process.fast.at(self.grid.head(2)).power(self.frequency * interval)
        gain = np.exp(log_gains(slow, self.frequency * (process.span or self.grid.span)))
        return 2 * interval * self.width * fast * gain
