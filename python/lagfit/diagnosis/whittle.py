"""Fast noise fitted to a periodogram, at a cost that does not grow with the series.

Whittle's likelihood takes the cosine transform of a series as independent, with the spectrum as
its variances. Here the series is first whitened exactly by a nearby process. What is left is
almost white, so that ends, gaps and uneven times leak little between frequencies.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.special import expit, logit

from lagfit.noise.process import Process, from_sampled, to_sampled
from lagfit.noise.whitening import whiten_each
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import minimise
from lagfit.series.grid import Grid, rates_differ

# Of the bins, in cycles a sample: ever finer towards zero, where spectra are steep.
_EDGES = np.union1d(np.geomspace(1e-7, 0.02, 90), np.linspace(0.02, 0.5, 161))


def refit_fast(process: Process, series: Sequence[tuple[Grid, Floats]]) -> tuple[Process, float]:
    """The most probable fast coefficients, with any slow ones held.

    Also returns the log of the share of their uniform prior that the data leave, by Laplace's
    approximation: the Occam factor of the fast model.
    """
    spec = process.spec.fast
    lower, upper = np.array([spec.bounds(name) for name in spec.coefficients]).T
    bins = _periodograms(process, series)
    count, power = (np.concatenate([each[i] for each in bins]) for i in (2, 3))

    def at(z: Floats) -> Process:
        fast = from_sampled(spec, lower + (upper - lower) * expit(z))
        return replace(process, coefficients=np.append(fast, process.coefficients[len(z) :]))

    def log_spectrum(z: Floats) -> Floats:
        """Less its mean, for which sigma stands."""
        fast = at(z).fast
        logs = np.log(np.concatenate([fast.at(grid).power(cycles) for grid, cycles, *_ in bins]))
        return logs - count @ logs / count.sum()

    def log_prior(z: Floats) -> float:
        return -2 * float(np.logaddexp(z / 2, -z / 2).sum())

    def objective(z: Floats) -> float:
        if np.abs(z).max() > 14:
            return np.inf
        return float(count.sum() / 2 * np.log(power @ np.exp(-log_spectrum(z)))) - log_prior(z)

    def derivatives(z: Floats) -> tuple[Floats, Floats]:
        here = log_spectrum(z)
        slopes = (
            np.array([log_spectrum(z + nudge) - here for nudge in 1e-5 * np.eye(len(z))]) / 1e-5
        )
        left = power * np.exp(-here)
        return (
            np.tanh(z / 2) - count.sum() / 2 * slopes @ left / left.sum(),
            (slopes * count) @ slopes.T / 2 + np.diag(2 * expit(z) * expit(-z)),
        )

    with np.errstate(all="ignore"):
        share = (to_sampled(spec, process.fast.coefficients) - lower) / (upper - lower)
        start = logit(share).clip(-10, 10)
        power = power * np.exp(log_spectrum(start))
        best = minimise(objective, derivatives, start, 0.02, 30)
    return at(best.x), log_prior(best.x) - np.linalg.slogdet(best.curvature / (2 * np.pi))[1] / 2


def _periodograms(
    process: Process, series: Sequence[tuple[Grid, Floats]]
) -> list[tuple[Grid, Floats, Floats, Floats]]:
    """For each rate of sampling: a short grid, and each bin's frequency, count and power."""
    differ = rates_differ([grid for grid, _ in series])
    by_rate: dict[float, list[tuple[Grid, Floats]]] = {}
    for (grid, _), white in zip(series, whiten_each(process, series), strict=True):
        if len(grid) > 1:
            by_rate.setdefault(grid.interval * differ, []).append((grid, white))
    found = []
    for parts in by_rate.values():
        cycles = np.concatenate([(np.arange(len(g)) + 0.5) / (2 * len(g)) for g, _ in parts])
        squares = np.concatenate([dct(white, norm="ortho") ** 2 for _, white in parts])
        place = np.unique(np.searchsorted(_EDGES, cycles), return_inverse=True)[1]
        count = np.bincount(place).astype(float)
        middle, power = np.bincount(place, cycles) / count, np.bincount(place, squares)
        found.append((parts[0][0].head(2), middle, count, power.astype(float)))
    return found
