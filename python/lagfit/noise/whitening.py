"""Whitened residuals and log likelihoods, in time linear in the length of the series.

These serve diagnosis and theory. Every likelihood that is sampled is in Stan.
"""

import numpy as np
from scipy.signal import lfilter

from lagfit.arrays import Floats
from lagfit.noise.kalman import ArimaFilter
from lagfit.noise.polynomials import integrate
from lagfit.noise.process import Process
from lagfit.noise.scan import Stages, predict
from lagfit.series.grid import Grid


def whiten(process: Process, grid: Grid, values: Floats, exact: bool = True) -> Floats:
    """Apply the linear map that turns the noise into independent standard normal values.

    `values` is (samples,) or (samples, m). Samples that the likelihood is conditioned on come
    back as NaN. A drift is not removed: see `without_drift`.
    """
    columns = values.reshape(len(grid), -1)
    if not exact and not process.spec.continuous:
        white = _conditional(process, grid, columns)
    elif _is_first_order(process):
        white = _first_order(process, grid, columns)[0]
    else:
        scored = ArimaFilter(process, grid, columns).whitened()
        white = np.vstack([np.full((len(grid) - len(scored), columns.shape[1]), np.nan), scored])
    return white.reshape(values.shape) / process.sigma


def without_drift(process: Process, grid: Grid, residuals: Floats) -> Floats:
    return residuals - process.drift * grid.step if process.drift else residuals


def likelihood_terms(process: Process, grid: Grid, residuals: Floats) -> tuple[float, float, int]:
    """The exact likelihood's sum of squares and log determinant at sigma = 1, and its count."""
    column = without_drift(process, grid, residuals)[:, None]
    if _is_first_order(process):
        white, variance = _first_order(process, grid, column)
        return float(np.vdot(white, white)), float(np.log(variance).sum()), len(white)
    if process.spec.d and grid.first_neighbours(process.spec.d) >= len(grid):
        return 0.0, 0.0, 0
    kalman = ArimaFilter(process, grid, column)
    return *kalman.totals(), len(kalman.v)


def log_likelihood(process: Process, grid: Grid, residuals: Floats) -> float:
    """The exact log likelihood; with d > 0, conditional on the first d neighbouring samples."""
    sum_squares, log_det, n = likelihood_terms(process, grid, residuals)
    variance = process.sigma**2
    return -0.5 * float(n * np.log(2 * np.pi * variance) + log_det + sum_squares / variance)


def correlation_with_previous(process: Process, grid: Grid) -> Floats:
    """For a first-order process, how much of each state the next sample's state keeps."""
    if process.spec.continuous:
        return process.ar[0] ** (np.diff(grid.time) / process.interval)
    kept = np.full(len(grid) - 1, process.ar[0] if process.spec.p else 0.0)
    after_gap = grid.run_start[1:]
    kept[after_gap - 1] **= 1 + grid.missing_before[after_gap]
    return kept


def _is_first_order(process: Process) -> bool:
    return process.spec.p <= 1 and process.spec.d == process.spec.q == 0


def _first_order(process: Process, grid: Grid, e: Floats) -> tuple[Floats, Floats]:
    """Standardised prediction errors, and their variances before standardising."""
    total = 1 / (1 - float(process.ar @ process.ar))
    kept = correlation_with_previous(process, grid)
    if process.white == 0:
        variance = total * np.append(1.0, 1 - kept**2)
        error = e.copy()
        error[1:] -= kept[:, None] * e[:-1]
    else:
        white, coloured = total * process.white, total * (1 - process.white)
        onward = np.append(kept, 0.0)[:, None, None]
        score = e[:, None, :] / white
        information = np.full_like(onward, 1 / white)
        stages = Stages(information, score, onward, 0 * score, coloured * (1 - onward**2))
        mean, covariance = predict(stages, 0 * score[0], np.array([[coloured]]))
        error, variance = e - mean[:, 0], covariance[:, 0, 0] + white
    return error / np.sqrt(variance)[:, None], variance


def _conditional(process: Process, grid: Grid, e: Floats) -> Floats:
    a = np.append(1.0, -integrate(process.ar, process.spec.d))
    given = len(a) - 1 + process.spec.q
    filtered = lfilter(a, [1.0], e, axis=0)
    white = np.full(e.shape, np.nan)
    for start, size in zip(grid.run_start, grid.run_size, strict=True):
        if size > given:
            scored = slice(start + given, start + size)
            white[scored] = lfilter([1.0], np.append(1.0, process.ma), filtered[scored], axis=0)
    return white
