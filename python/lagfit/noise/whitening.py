"""Whitened residuals and log likelihoods, in time linear in the length of the series.

These serve diagnosis and theory; the samplers use Stan's. Where the noise's
size changes, divide the values by that size first.
"""

from collections.abc import Sequence

import numpy as np

from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW, NoiseSpec
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid, end_to_end

FEW_SERIES = 4


def whiten(process: Process, grid: Grid, values: Floats, exact: bool = True) -> Floats:
    """Apply the linear map that turns the noise into independent standard normal values.

    `values` is (samples,) or (samples, m). Samples that the likelihood is conditioned on come
    back as NaN. A drift is not removed: see `without_drift`.
    """
    white = process.at(grid).whiten(values.reshape(len(grid), -1), exact)
    return white.reshape(values.shape) / process.sigma


def batched(spec: NoiseSpec, series: Sequence[tuple[Grid, Floats]]) -> list[tuple[Grid, Floats]]:
    """Many series as one with the same likelihood, if the noise allows it, as that is quicker."""
    if len(series) <= FEW_SERIES or not spec.stationary or SLOW in spec:
        return list(series)
    grids, values = zip(*series, strict=True)
    return [(end_to_end(grids), np.concatenate(values))]


def whiten_each(process: Process, series: Sequence[tuple[Grid, Floats]]) -> list[Floats]:
    white = [whiten(process, *part) for part in batched(process.spec, series)]
    if len(white) == len(series):
        return white
    return np.split(white[0], np.cumsum([len(grid) for grid, _ in series])[:-1])


def without_drift(process: Process, grid: Grid, residuals: Floats) -> Floats:
    return residuals - process.mean(grid)


def likelihood_terms(process: Process, grid: Grid, residuals: Floats) -> tuple[float, float, int]:
    """The exact likelihood's sum of squares and log determinant at sigma = 1, and its count."""
    return process.at(grid).totals(without_drift(process, grid, residuals))


def log_likelihood(process: Process, grid: Grid, residuals: Floats) -> float:
    """The exact log likelihood; with d > 0, conditional on the first d neighbouring samples."""
    sum_squares, log_det, n = likelihood_terms(process, grid, residuals)
    variance = process.sigma**2
    return -0.5 * float(n * np.log(2 * np.pi * variance) + log_det + sum_squares / variance)
