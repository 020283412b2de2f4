"""VIRs of a nonlinear model, from its sensitivities J of shape (samples, parameters)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.noise.covariance import quadratic_form
from lagfit.noise.process import Process
from lagfit.noise.terms.slow import log_gains
from lagfit.noise.waves import waves_of
from lagfit.noise.whitening import whiten
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid
from lagfit.theory.linearised import Linearised, QuadraticForms
from lagfit.theory.winsorised import of_normal_mixture


@dataclass(frozen=True)
class Sensitivities:
    """One series' Jacobian, with the noise on it and the variance that an IID fit would find."""

    jacobian: Floats
    grid: Grid
    process: Process
    iid_variance: float
    size: Floats | float = 1.0  # what multiplies the process at each sample, unknown to IID
    spectra: Floats | None = None  # rows of slow coefficients, to average over

    @property
    def scaled(self) -> Floats:
        return self.jacobian / np.reshape(self.size, (-1, 1))


@dataclass(frozen=True)
class Variances:
    """Each parameter's asymptotic variance, which is NaN where the data cannot identify it."""

    iid: Floats  # what the IID fit claims
    correlated: Floats  # the Cramer-Rao bound under the noise process
    typical: Floats  # the same, but under the median slow spectrum where that has them all
    sandwich: Floats  # what the IID estimate really has; NaN for non-stationary noise

    @property
    def vir(self) -> Floats:
        return self.correlated / np.where(self.iid > 0, self.iid, np.nan)

    @property
    def sandwich_vir(self) -> Floats:
        return self.sandwich / np.where(self.iid > 0, self.iid, np.nan)


def variances(
    series: Sequence[Sensitivities],
    exact: bool = True,
    gradients: Floats | None = None,
    spreads: Floats | None = None,
) -> Variances:
    """Variances of the parameters that independent series share.

    Those of other quantities follow them, if `gradients` has a row for each. If the last parameters
    are random effects, `spreads` has two rows with a standard deviation for each: the one that an
    IID fit finds, and the real one.
    """
    rows = np.vstack([s.jacobian / np.sqrt(s.iid_variance) for s in series])
    assumed, real = np.zeros((2, 0)) if spreads is None else spreads
    claimed, random = rows.T @ rows, np.arange(rows.shape[1] - len(real), rows.shape[1])
    claimed[random, random] += assumed**-2.0
    bread, known = _invert(claimed, claimed, gradients)
    count, stationary = len(claimed), all(s.process.spec.stationary for s in series)
    spectra = max(1 if s.spectra is None else len(s.spectra) for s in series)
    information, meat = np.zeros((2, spectra, count, count))
    information[:, random, random], meat[:, random, random] = real**-2.0, real**2 / assumed**4
    for s in series:  # most parameters of other experiments do not reach it
        reaching = np.flatnonzero(s.jacobian.any(axis=0))
        reduced = replace(s, jacobian=s.jacobian[:, reaching])
        information[:, reaching[:, None], reaching] += _information(reduced, exact)
        meat[:, reaching[:, None], reaching] += _score_variance(reduced) if stationary else 0
    sandwich = np.sum((bread[:, :count] @ meat) * bread[:, :count], axis=-1)
    inverses, still_known = _invert(information, claimed, gradients)
    each, informed = np.diagonal(inverses, axis1=1, axis2=2), np.mean(still_known, axis=0) > 0.5
    return Variances(
        np.where(known, np.diag(bread), np.nan),
        np.where(informed, of_normal_mixture(each), np.nan),
        np.where(informed, np.median(each, axis=0), np.nan),
        np.where(known, of_normal_mixture(sandwich) if stationary else np.nan, np.nan),
    )


def mean_vir(process: Process, grids: Sequence[Grid], iid_variance: float) -> float:
    """The VIR of a constant mean, on these very series."""
    series = [Sensitivities(np.ones((len(grid), 1)), grid, process, iid_variance) for grid in grids]
    return float(variances(series).vir[0])


def parameter_variances(information: Floats) -> Floats:
    """The diagonal of its inverse, with NaN for a parameter that it leaves open."""
    inverse, known = _invert(information, information)
    return np.where(known, np.diag(inverse), np.nan)


def initial_state_vir(jacobian: Floats, rho: float, initial_state: int) -> Floats:
    """The paper's variant for AR(1) noise and an unknown initial state, the given column.

    It lets the initial state stand also for the first observation, which adds rho to its first
    whitened sensitivity. No likelihood that lagfit fits has that term.
    """
    whitened = jacobian[1:] - rho * jacobian[:-1]
    whitened[0, initial_state] += rho
    claimed = np.linalg.inv(jacobian[1:].T @ jacobian[1:]) / (1 - rho**2)
    return np.diag(np.linalg.inv(whitened.T @ whitened)) / np.diag(claimed)


def _score_variance(s: Sensitivities) -> Floats:
    """That of the IID fit's score, under the real noise, for each of any spectra."""
    weights, process = s.jacobian * np.reshape(s.size, (-1, 1)) / s.iid_variance, s.process
    if s.spectra is None:
        return quadratic_form(process, s.grid, weights)
    fast, waves = process.fast.at(s.grid), waves_of(s.grid)
    coloured = fast.times_covariance(weights)
    amplitudes = waves.amplitudes(fast.whiten(coloured))  # L' X is L^-1 S X
    gains = np.exp(log_gains(s.spectra, waves.frequency * (process.span or s.grid.span)))
    products = (amplitudes[:, :, None] * amplitudes[:, None]).reshape(len(amplitudes), -1)
    slow = (gains @ products).reshape(len(gains), *[weights.shape[1]] * 2)
    return process.sigma**2 * (weights.T @ coloured + slow)


def _information(s: Sensitivities, exact: bool) -> Floats:
    """A matrix for each of the spectra, or just one, along the first axis."""
    if s.spectra is not None:
        forms = QuadraticForms(s.process, [Linearised(s.grid, np.zeros(len(s.grid)), s.scaled)])
        return forms.under(s.spectra)[0][:, 0, :-1, :-1] / s.process.sigma**2
    white = np.nan_to_num(whiten(s.process, s.grid, s.scaled, exact))
    for _, trend in s.process.trends(s.grid):  # an unknown drift absorbs what resembles it
        drift = np.nan_to_num(whiten(s.process, s.grid, trend, exact))
        white = white - np.outer(drift, drift @ white) / (drift @ drift)
    return (white.T @ white)[None]


def _invert(
    information: Floats, reference: Floats, gradients: Floats | None = None
) -> tuple[Floats, Floats]:
    """The pseudo-inverse, and which parameters lie clear of the directions without information.
    Matrices may be stacked."""
    scale = np.sqrt(np.diag(reference))
    scale = np.where(scale > 0, scale, 1.0)
    eigenvalues, basis = np.linalg.eigh(information / np.outer(scale, scale))
    informed = eigenvalues[..., None, :] > 1e-12
    kept = basis / scale[:, None] / np.sqrt(np.where(informed, eigenvalues[..., None, :], np.inf))
    lost = basis * ~informed
    if gradients is not None:
        directions = gradients / scale
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        kept = np.concatenate([kept, gradients @ kept], axis=-2)
        lost = np.concatenate([lost, directions @ lost], axis=-2)
    return kept @ kept.swapaxes(-1, -2), (lost**2).sum(axis=-1) < 1e-4
