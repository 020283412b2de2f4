"""A signal that is linear in its parameters, whose likelihood is then a quadratic form.

Slow noise only reweights a few waves. So once the fast noise has whitened the series, that form
is at hand for thousands of slow spectra at the cost of one matrix product.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import log_gains
from lagfit.noise.waves import waves_of
from lagfit.noise.whitening import batched, whiten_each
from lagfit.numerics.arrays import Floats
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


class QuadraticForms:
    """[J, residuals]' S^-1 [J, residuals], with sigma = 1 in the covariance S.

    It is summed over the series of each group. `groups` numbers them from 0; by default, all are 0.
    """

    def __init__(
        self, process: Process, series: Sequence[Linearised], groups: Sequence[int] = ()
    ) -> None:
        self.count = sum(len(part.values) for part in series)
        pairs = batched(process.spec.fast, [part[:2] for part in series])
        self._log_det = sum(process.fast.at(grid).totals(values)[1] for grid, values in pairs)
        white, groups = _whitened(process, series), groups or [0] * len(series)
        self._fast = _grams(white, groups)
        self._waves = SlowWaves(process, [part.grid for part in series], white, groups)
        each = self._waves.amplitudes
        self._products = (each[..., None] * each[..., None, :]).reshape(*each.shape[:2], -1)

    def under(self, slow: Floats | None) -> tuple[Floats, Floats]:
        """For each row of slow coefficients, or for none, the forms and the log determinant of S.

        The forms are (rows, groups, parameters + 1, parameters + 1).
        """
        if slow is None:
            return self._fast[None], np.array([self._log_det])
        shares, log_det = self._waves.shares(slow), self._waves.log_det(slow)
        taken = (shares.swapaxes(0, 1) @ self._products).swapaxes(0, 1)
        return self._fast - taken.reshape(-1, *self._fast.shape), self._log_det + log_det


class SlowWaves:
    """The amplitudes of whitened columns in the waves that slow noise reweights.

    They are (groups, waves, columns), with zeros where a group has fewer waves than another.
    """

    def __init__(
        self,
        process: Process,
        grids: Sequence[Grid],
        white: Sequence[Floats],
        groups: Sequence[int],
    ) -> None:
        pairs = zip(grids, white, strict=True)
        self.amplitudes = _padded([waves_of(grid).amplitudes(x) for grid, x in pairs], groups)
        cycles = [waves_of(grid).frequency * (process.span or grid.span) for grid in grids]
        self._cycles, places, self._counts = np.unique(
            np.concatenate(cycles), return_inverse=True, return_counts=True
        )
        self._places = _padded(np.split(places, np.cumsum(list(map(len, cycles)))[:-1]), groups)

    def shares(self, slow: Floats) -> Floats:
        """Of each wave's power that is slow noise: (rows of `slow`, groups, waves)."""
        return expit(self._log_gains(slow))[:, self._places]

    def log_det(self, slow: Floats) -> Floats:
        """What slow noise adds to that of the covariance."""
        return np.logaddexp(0, self._log_gains(slow)) @ self._counts

    def _log_gains(self, slow: Floats) -> Floats:
        return np.minimum(log_gains(slow, self._cycles), LARGEST_LOG_GAIN)


class TangentForms:
    """`QuadraticForms` for any coefficients near those of a process, with no further whitening.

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
        groups: Sequence[int],
    ) -> None:
        self._p, self._width = process.spec.p, white[0][0].shape[1]
        features = self._features(np.array([process.coefficients, *nearby]))
        self._at, self._inverse = features[0], np.linalg.pinv(features[1:] - features[0], 1e-10)
        stacked = [np.hstack([x, *(y - x for y in near)]) for x, *near in zip(*white, strict=True)]
        gram = _grams(stacked, groups).reshape(-1, *(len(white), self._width) * 2)
        self._gram = gram.transpose(1, 3, 0, 2, 4).reshape(len(white) ** 2, -1)
        if SLOW in process.spec:
            self.waves = SlowWaves(process, grids, stacked, groups)

    def basis(self, coefficients: Floats) -> Floats:
        """For each row, 1 and then how far it lies towards each of the nearby coefficients."""
        return np.insert((self._features(coefficients) - self._at) @ self._inverse, 0, 1.0, axis=1)

    def _features(self, coefficients: Floats) -> Floats:
        return np.column_stack([coefficients, np.abs(1 - coefficients[:, : self._p].sum(1)) ** 0.5])

    def form(self, coefficients: Floats, slow: Floats | None) -> Floats:
        """(rows, groups, parameters + 1, parameters + 1)."""
        basis, m = self.basis(coefficients), self._width
        pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        form = (pairs @ self._gram).reshape(len(basis), -1, m, m)
        if slow is None:
            return form
        waves = np.moveaxis(
            self.waves.amplitudes.reshape(form.shape[1], -1, basis.shape[1], m), 2, 0
        )
        waves = np.ascontiguousarray(waves)
        step = max(200_000 // waves[0].size, 1)  # rows at a time, to stay within the cache
        for rows in (slice(i, i + step) for i in range(0, len(basis), step)):
            share, amplitudes = self.waves.shares(slow[rows]), np.tensordot(basis[rows], waves, 1)
            form[rows] -= (amplitudes * share[..., None]).swapaxes(2, 3) @ amplitudes
        return form

    def edges(self, coefficients: Floats, slow: Floats | None) -> Floats:
        """Only the diagonal and the last column of the groups' sum: (rows, 2, parameters + 1)."""
        basis = self.basis(coefficients)
        pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), 1, -1)
        terms = self._fast_edges
        if slow is not None:
            terms = terms - np.tensordot(expit(self.waves._log_gains(slow)), self._slow_edges, 1)
        return (pairs @ terms).reshape(len(basis), 2, -1)

    @cached_property
    def _fast_edges(self) -> Floats:
        gram = self._gram.reshape(len(self._gram), -1, self._width, self._width).sum(axis=1)
        return np.hstack([np.diagonal(gram, axis1=1, axis2=2), gram[..., -1]])

    @cached_property
    def _slow_edges(self) -> Floats:
        """Those of the waves at each frequency."""
        places, found = self.waves._places.ravel(), []
        waves = self.waves.amplitudes.reshape(len(places), -1, self._width)
        for x in (waves[places == i] for i in range(len(self.waves._cycles))):
            both = np.einsum("wim,wjm->ijm", x, x), np.einsum("wim,wj->ijm", x, x[..., -1])
            found.append(np.concatenate(both, axis=-1).reshape(self._fast_edges.shape))
        return np.array(found)


def refitted(process: Process, series: Sequence[Linearised]) -> list[Linearised]:
    """The residuals after a step of generalised least squares under the fast noise."""
    step = least_squares_step(np.vstack(_whitened(process, series)))
    return [part.moved(step) for part in series]


def least_squares_step(rows: Floats) -> Floats:
    """The step that minimises |residuals - J step|, from the rows of [J, residuals]."""
    scale = np.maximum(np.linalg.norm(rows[:, :-1], axis=0), 1e-100)
    return np.linalg.lstsq(rows[:, :-1] / scale, rows[:, -1], rcond=1e-7)[0] / scale


def influence(series: Sequence[Linearised]) -> Floats:
    """How each least-squares estimate moves with each sample: J (J' J)^-1."""
    jacobian = np.vstack([part.jacobian for part in series])
    scale = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    return np.linalg.pinv(jacobian / scale, 1e-6).T / scale


def variance_shares(jacobian: Floats) -> Floats:
    """How much of each least-squares estimate's variance comes from each row. Columns sum to 1."""
    slopes = jacobian / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    share = (slopes @ np.linalg.pinv(slopes.T @ slopes, 1e-12, hermitian=True)) ** 2
    share = share[:, share.sum(axis=0) > 0]
    return share / share.sum(axis=0) if share.size else np.full((len(slopes), 1), 1 / len(slopes))


def _grams(columns: Sequence[Floats], groups: Sequence[int]) -> Floats:
    grams = np.zeros((max(groups) + 1, *[columns[0].shape[1]] * 2))
    for each, group in zip(columns, groups, strict=True):
        grams[group] += each.T @ each
    return grams


def _padded(parts: Sequence[np.ndarray], groups: Sequence[int]) -> np.ndarray:
    """Each group's parts end to end, along a new first axis."""
    longest = int(np.bincount(groups, list(map(len, parts))).max())
    table = np.zeros((max(groups) + 1, longest, *parts[0].shape[1:]), parts[0].dtype)
    filled = [0] * len(table)
    for part, group in zip(parts, groups, strict=True):
        table[group, filled[group] : filled[group] + len(part)] = part
        filled[group] += len(part)
    return table


def _whitened(process: Process, series: Sequence[Linearised]) -> list[Floats]:
    columns = [(part.grid, np.column_stack([part.jacobian, part.values])) for part in series]
    return whiten_each(replace(process.fast, sigma=1.0), columns)
