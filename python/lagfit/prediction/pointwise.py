"""For each draw, the log likelihood of each observation, and data as the model makes it."""

import numpy as np
from scipy.special import expit

from lagfit.models.residuals import typical_value
from lagfit.noise.covariance import noise_levels, simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.smoother import leave_one_out
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import is_present, log_gains
from lagfit.noise.waves import waves_of
from lagfit.noise.whitening import whiten, without_drift
from lagfit.numerics.arrays import Floats
from lagfit.prediction.restored import Sample
from lagfit.series.grid import Grid


def pointwise(sample: Sample) -> tuple[Floats, Floats]:
    """Each is (draws, observations).

    An observation is scored given all the others, which is what leave-one-out cross-validation
    needs where they are not independent (Bürkner, Gabry and Vehtari 2021). That is so under the
    conditional likelihood too, so that every observation has a score. A family's values are
    scored as independent, since it has no other likelihood.
    """
    problem, rng = sample.restored.problem, np.random.default_rng(0)
    by_output = [sample.processes(k) for k in range(len(problem.outputs))]
    scores, replicated = [], []
    for series, signals in zip(
        problem.dataset.series, problem.split(sample.signals.T), strict=True
    ):
        processes, typical = by_output[series.output], typical_value(problem, series.output)
        pairs = list(zip(processes, signals.T, strict=True))
        size = series.size * np.array([process.size(row / typical) for process, row in pairs])
        of_log = series.values * (series.output in problem.log_outputs)
        if family := problem.family_of(series.output):
            mean, shape = signals.T / series.size, sample.shape(series.output)
            terms = family.log_density(series.values / series.size, mean, shape)
            scores.append(terms - np.log(series.size) - of_log)
            size *= family.size(mean, shape)
            levels, spreads = zip(
                *(noise_levels(p, series.grid, rng) for p in processes), strict=True
            )
            replicated.append(
                family.quantile(
                    np.array(levels), signals.T, size * np.array(spreads)[:, None], shape
                )
            )
            continue
        pairs = list(zip(processes, (series.values - signals.T) / size, strict=True))
        fast = np.array([_fast_part(process, series.grid, row, rng) for process, row in pairs])
        spread = np.array([[process.sigma] for process in processes])
        score, precision = leave_one_out(processes, series.grid, fast / spread)
        terms = (np.log(precision / (2 * np.pi)) - score**2 / precision) / 2 - np.log(spread * size)
        scores.append(terms - of_log)  # the density of a logarithm, as that of the value itself
        replicated.append(
            signals.T + size * [simulate_noise(p, series.grid, rng) for p in processes]
        )
    return np.hstack(scores), np.hstack(replicated)


def _fast_part(process: Process, grid: Grid, residuals: Floats, rng: np.random.Generator) -> Floats:
    """Less any drift, and less a draw of the slow noise from its posterior.

    That draw counts as one more parameter, which leaves the cross-validation exact.
    """
    residuals, slow = (
        without_drift(process, grid, residuals),
        dict(process.spec.split(process.coefficients)).get(SLOW),
    )
    if slow is None or not is_present(slow):
        return residuals
    waves, white = waves_of(grid), whiten(process.fast, grid, residuals)
    share = expit(log_gains(slow, waves.frequency * (process.span or grid.span)))
    drawn = share * waves.amplitudes(white) + np.sqrt(share) * rng.normal(size=len(share))
    return residuals - process.sigma * process.fast.at(grid).colour(waves.curves(drawn))
