"""For each draw, the log likelihood of each observation, and data as the model makes it."""

import numpy as np
from scipy.special import expit

from lagfit.arrays import Floats
from lagfit.models.residuals import typical_value
from lagfit.noise.covariance import simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import log_gains
from lagfit.noise.waves import waves_of
from lagfit.noise.whitening import whiten, without_drift
from lagfit.prediction.restored import Sample
from lagfit.series.grid import Grid


def pointwise(sample: Sample) -> tuple[Floats, Floats]:
    """Each is (draws, observations). An observation is scored given those before it."""
    problem, rng = sample.restored.problem, np.random.default_rng(0)
    processes = [sample.processes(k) for k in range(len(problem.outputs))]
    scores, replicated = [], []
    for series, signals in zip(
        problem.dataset.series, problem.split(sample.signals.T), strict=True
    ):
        typical, own_scores, own_data = typical_value(problem, series.output), [], []
        for process, signal in zip(processes[series.output], signals.T, strict=True):
            size = series.size * process.size(signal / typical)
            residuals = (series.values - signal) / size
            terms = _terms(process, series.grid, residuals, sample.posterior.exact, rng)
            own_scores.append(np.nan_to_num(terms - np.log(size)))
            own_data.append(signal + size * simulate_noise(process, series.grid, rng))
        scores.append(np.array(own_scores))
        replicated.append(np.array(own_data))
    return np.hstack(scores), np.hstack(replicated)


def _terms(
    process: Process, grid: Grid, residuals: Floats, exact: bool, rng: np.random.Generator
) -> Floats:
    """Slow noise ties every sample to every other, so the terms are given a draw of its course."""
    fast, exact = process.fast, exact or SLOW in process.spec or process.spec.continuous
    white = whiten(fast, grid, without_drift(fast, grid, residuals), exact)
    if SLOW in process.spec:
        waves, slow = waves_of(grid), dict(process.spec.split(process.coefficients))[SLOW]
        share = expit(log_gains(slow, waves.frequency * (process.span or grid.span)))
        drawn = share * waves.amplitudes(white) + np.sqrt(share) * rng.normal(size=len(share))
        white = white - waves.curves(drawn)
    spread = process.sigma * (fast.at(grid).innovation_sizes() if exact else 1.0)
    return -0.5 * white**2 - np.log(np.sqrt(2 * np.pi) * spread)
