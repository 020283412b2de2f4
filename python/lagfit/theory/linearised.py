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
from lagfit.noise.spec import SLOW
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


class TangentForms:
    """`Forms` for any coefficients near those of a process, with no further whitening.

    The whitened [J, residuals] are taken as linear in the coefficients, and in the root of one less
    the sum of the AR ones. For AR(1) noise that is all but exact up to the unit root, and for any
    noise the form stays positive. `white` holds them for each series: at the process, and then at
    each of the `nearby` coefficients.
    """

    def __init__(
        self,
        process: Process,
        nearby: Sequence[Floats],
        grids: Sequence[Grid],
        white: Sequence[Sequence[Floats]],
    ) -> None:
        self._p, self._width = process.spec.p, white[0][0].shape[1]
        features = self._features(np.array([process.coefficients, *nearby]))
        self._at, self._inverse = features[0], np.linalg.pinv(features[1:] - features[0], 1e-10)
        stacked = [np.hstack([x, *(y - x for y in near)]) for x, *near in zip(*white, strict=True)]
        gram = np.sum([x.T @ x for x in stacked], axis=0).reshape((len(white), self._width) * 2)
        self._gram = gram.swapaxes(1, 2).reshape(len(white) ** 2, -1)
        if SLOW in process.spec:
            pairs = zip(grids, stacked, strict=True)
            self.amplitudes = np.vstack([waves_of(grid).amplitudes(x) for grid, x in pairs])
            self.cycles = np.concatenate(
                [waves_of(g).frequency * (process.span or g.span) for g in grids]
            )

    def basis(self, coefficients: Floats) -> Floats:
        """For each row, 1 and then how far it lies towards each of the nearby coefficients."""
        return np.insert((self._features(coefficients) - self._at) @ self._inverse, 0, 1.0, axis=1)

    def _features(self, coefficients: Floats) -> Floats:
        return np.column_stack([coefficients, np.abs(1 - coefficients[:, : self._p].sum(1)) ** 0.5])

    def form(self, coefficients: Floats, slow: Floats | None) -> Floats:
        """(rows, parameters + 1, parameters + 1)."""
        basis, m = self.basis(coefficients), self._width
        pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        form = (pairs @ self._gram).reshape(-1, m, m)
        if slow is None:
            return form
        waves = self.amplitudes.reshape(len(self.cycles), -1, m).swapaxes(0, 1)
        step = max(200_000 // waves[0].size, 1)  # rows at a time, to stay within the cache
        for rows in (slice(i, i + step) for i in range(0, len(basis), step)):
            share = expit(np.minimum(log_gains(slow[rows], self.cycles), LARGEST_LOG_GAIN))
            amplitudes = np.tensordot(basis[rows], waves, 1)
            form[rows] -= (amplitudes * share[..., None]).swapaxes(1, 2) @ amplitudes
        return form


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
