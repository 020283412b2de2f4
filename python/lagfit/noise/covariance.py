"""Products with a stationary noise covariance, and draws of noise, without forming the matrix."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.signal import lfilter

from lagfit.arrays import Floats, Ints
from lagfit.noise.polynomials import state_covariance
from lagfit.noise.process import Process
from lagfit.noise.whitening import correlation_with_previous
from lagfit.series.grid import Grid


def quadratic_form(process: Process, grid: Grid, columns: Floats) -> Floats:
    """X' S X, for X of shape (samples, m) and S the covariance of the noise."""
    if process.spec.continuous:
        past = (1 - process.white) * _decaying_sum(process, grid, columns) + process.white * columns
    else:
        # The autocorrelation is the impulse response of a short filter.
        ar = np.append(1.0, -process.ar)
        order = max(process.spec.p, process.spec.q)
        numerator = np.convolve(ar, process.acf(order))[: order + 1]
        step = _shortened(process, grid)
        filled = np.zeros((step[-1] + 1, columns.shape[1]))
        filled[step] = columns
        past = lfilter(numerator, ar, filled, axis=0)[step]
    lower = columns.T @ past
    return process.variance * (lower + lower.T - columns.T @ columns)


def simulate_noise(process: Process, grid: Grid, rng: np.random.Generator) -> Floats:
    """One realisation. It starts in the stationary state, with any integrators at zero."""
    if process.spec.continuous:
        kept = correlation_with_previous(process, grid)
        fresh = rng.normal(size=len(grid)) * np.sqrt(np.append(1.0, 1 - kept**2))
        coloured = np.sqrt(1 - process.white) * _decaying_sum(process, grid, fresh)
        white = np.sqrt(process.white) * rng.normal(size=len(grid))
        return np.sqrt(process.variance) * (coloured + white)
    step = _shortened(process, grid) if process.spec.stationary else grid.step
    noise = rng.normal(size=step[-1] + 1)
    if order := max(process.spec.p, process.spec.q):
        spread, axes = np.linalg.eigh(state_covariance(process.ar, process.ma, order))
        state = axes @ (np.sqrt(np.maximum(spread, 0)) * rng.normal(size=order))
        noise = lfilter(np.append(1.0, process.ma), np.append(1.0, -process.ar), noise, zi=state)[0]
    for _ in range(process.spec.d):
        noise = np.cumsum(noise)
    return process.sigma * noise[step] + process.drift * step


def _decaying_sum(process: Process, grid: Grid, values: Floats) -> Floats:
    """x[i] = values[i] + (the correlation of samples i - 1 and i) x[i - 1]."""
    bands = np.stack([np.ones(len(grid)), np.append(-correlation_with_previous(process, grid), 0)])
    return solve_banded((1, 0), bands, values)


def _shortened(process: Process, grid: Grid) -> Ints:
    """The grid's steps, with each gap cut to the length over which all correlation is lost."""
    slowest = np.abs(np.roots(np.append(1.0, -process.ar))).max(initial=0.1)
    memory = int(50 / -np.log(min(slowest, 1 - 1e-12))) + process.spec.q
    return np.cumsum(np.minimum(grid.missing_before, memory) + 1) - 1
