"""Products with a stationary noise covariance, and draws of noise, without forming the matrix."""

import numpy as np
from scipy.special import ndtr

from lagfit.noise.process import Process
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid


def quadratic_form(process: Process, grid: Grid, columns: Floats) -> Floats:
    """X' S X, for X of shape (samples, m) and S the covariance of the noise."""
    return process.sigma**2 * process.at(grid).quadratic_form(columns)


def simulate_noise(process: Process, grid: Grid, rng: np.random.Generator) -> Floats:
    """One realisation, before any change of size."""
    return process.sigma * process.at(grid).simulate(rng) + process.mean(grid)


def noise_levels(process: Process, grid: Grid, rng: np.random.Generator) -> tuple[Floats, float]:
    """One realisation of stationary noise as its quantile levels, which give another distribution
    its correlation (a Gaussian copula), and its standard deviation."""
    spread = process.sigma * float(np.sqrt(process.at(grid).variance))
    return ndtr(simulate_noise(process, grid, rng) / spread).clip(1e-12, 1 - 1e-12), spread
