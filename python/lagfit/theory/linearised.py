"""A signal that is linear in its parameters, whose likelihood is then a quadratic form.

Slow noise only reweights a few waves. So once the fast noise has whitened the series, that form
is at hand for thousands of slow spectra at the cost of one matrix product.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagfit.arrays import Floats
from lagfit.noise.process import Process
from lagfit.noise.terms.slow import log_gains
from lagfit.noise.waves import waves_of
from lagfit.noise.whitening import batched, whiten_each
from lagfit.series.grid import Grid

LARGEST_LOG_GAIN = 21.0  # beyond it, taking the waves out of a form leaves only rounding


class Linearised(NamedTuple):
    """One series' residuals and its Jacobian, both over the noise's size."""

    grid: Grid
    values: Floats
    jacobian: Floats

    def over(self, size: Floats) -> "Linearised":
        return Linearised(self.grid, self.values / size, self.jacobian / size[:, None])

    def moved(self, step: Floats) -> "Linearised":
        return self._replace(values=self.values - self.jacobian @ step)


class Forms:
    """[J, residuals]' S^-1 [J, residuals] for replicates, with sigma = 1 in the covariance S."""

    def __init__(self, process: Process, series: Sequence[Linearised]) -> None:
        self.count, self._fast, self._log_det = 0, np.zeros(()), 0.0
        amplitudes, cycles = [], []
        for grid, values in batched(process.spec.fast, [part[:2] for part in series]):
            self._log_det += process.fast.at(grid).totals(values)[1]
        for (grid, values, _), white in zip(series, _whitened(process, series), strict=True):
            waves = waves_of(grid)
            self._fast = self._fast + white.T @ white
            self.count += len(values)
            amplitudes.append(waves.amplitudes(white))
            cycles.append(waves.frequency * (process.span or grid.span))
        stacked = np.vstack(amplitudes)
        self._products = (stacked[:, :, None] * stacked[:, None, :]).reshape(len(stacked), -1)
        self._cycles = np.concatenate(cycles)

    def under(self, slow: Floats | None) -> tuple[Floats, Floats]:
        """The form and the log determinant of S, for each row of slow coefficients, or for none."""
        if slow is None:
            return self._fast[None], np.array([self._log_det])
        log_gain = np.minimum(log_gains(slow, self._cycles), LARGEST_LOG_GAIN)
        taken = (expit(log_gain) @ self._products).reshape(-1, *self._fast.shape)
        return self._fast - taken, self._log_det + np.logaddexp(0, log_gain).sum(axis=1)


def refitted(process: Process, series: Sequence[Linearised]) -> list[Linearised]:
    """The residuals after a step of generalised least squares under the fast noise."""
    white = np.vstack(_whitened(process, series))
    scale = np.maximum(np.linalg.norm(white[:, :-1], axis=0), 1e-100)
    step = np.linalg.lstsq(white[:, :-1] / scale, white[:, -1], rcond=1e-7)[0] / scale
    return [part.moved(step) for part in series]


def variance_shares(jacobian: Floats) -> Floats:
    """How much of each least-squares estimate's variance comes from each row. Columns sum to 1."""
    slopes = jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    share = (slopes @ np.linalg.pinv(slopes.T @ slopes, 1e-12, hermitian=True)) ** 2
    share = share[:, share.sum(axis=0) > 0]
    return share / share.sum(axis=0) if share.size else np.full((len(slopes), 1), 1 / len(slopes))


def _whitened(process: Process, series: Sequence[Linearised]) -> list[Floats]:
    columns = [(part.grid, np.column_stack([part.jacobian, part.values])) for part in series]
    return whiten_each(replace(process.fast, sigma=1.0), columns)
