"""Whether the size of the noise changes, with the signal or in time.

Each size is fitted to the squared innovations by maximum likelihood and judged by its BIC. Real
noise has bursts and heavy tails, so the gain is first divided by the squares' overdispersion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from lagfit.diagnosis.selection import agree
from lagfit.noise.process import INDEPENDENT, Process
from lagfit.noise.spec import GROWING
from lagfit.noise.whitening import whiten
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import minimise
from lagfit.theory.linearised import Linearised, refitted, variance_shares
from lagfit.theory.nonlinear import parameter_variances

KNOTS = (2, 3, 5, 9, 17)  # of the profiles in time that are tried
SAMPLES_PER_KNOT = 10


@dataclass(frozen=True)
class Size:
    """The noise's relative size at every sample of the replicates, end to end."""

    values: Floats
    coefficients: Floats
    evidence: float  # the fall in BIC from a constant size

    def dividing(self, series: Sequence[Linearised]) -> list[Linearised]:
        ends = np.cumsum([len(part.values) for part in series])[:-1]
        return [s.over(size) for s, size in zip(series, np.split(self.values, ends), strict=True)]

    def standardised(self, series: Sequence[Linearised]) -> list[Linearised]:
        """Over the size, and refitted: an unweighted fit spreads its error into the quiet parts."""
        return refitted(INDEPENDENT, self.dividing(series))

    def matters(self, series: Sequence[Linearised]) -> bool:
        """Whether it is really there, and weighting by it would change an interval."""
        if self.evidence <= 0:
            return False
        jacobian = np.vstack([part.jacobian for part in series])
        plain = parameter_variances(jacobian.T @ jacobian) * np.mean(self.values**2)
        weighted = jacobian / self.values[:, None]
        known = np.isfinite(plain)
        return not agree(
            parameter_variances(weighted.T @ weighted)[known] ** 0.5, plain[known] ** 0.5
        )


def dithered(series: Sequence[Linearised], sd: float) -> list[Linearised]:
    """With faint white noise added, for a stretch that is all but silent, as zero counts are.

    Its residuals are only the fitted curve. Magnified, they would pass for large slow noise.
    """
    rng = np.random.default_rng(0)
    return [part._replace(values=rng.normal(part.values, sd)) for part in series]


def understated(size: Floats, series: Sequence[Linearised]) -> float:
    """The most by which any interval is too narrow, if a fit ignores this size of the noise."""
    jacobian = np.vstack([part.jacobian for part in series])
    share = variance_shares(jacobian)
    return float(np.sqrt((size**2 @ share).max() / np.mean(size**2)))


def squared_innovations(process: Process, series: Sequence[Linearised]) -> Floats:
    """After a refit under the process, so that the IID fit's error is not taken for noise."""
    white = [whiten(process, grid, e) for grid, e, _ in refitted(process, series)]
    squares = np.concatenate(white) ** 2
    return squares / max(squares.mean(), 1e-300)


def growing_size(squares: Floats, relative_signal: Floats) -> Size:
    """Its coefficients are those of the growing term."""

    def coefficients(z: Floats) -> Floats:
        return np.array([expit(z[0]), np.exp(z[1]), 0.0])

    def objective(z: Floats) -> float:
        misfit = _deviance(squares, 2 * np.log(GROWING.size(coefficients(z), relative_signal, 1)))
        # The priors keep the estimate off the ends of its range.
        return misfit / 2 + 2 * np.logaddexp(z[0] / 2, -z[0] / 2) + 2 * (z[1] - np.log(0.7)) ** 2

    start = np.array([0.0, np.log(0.7)])
    best = coefficients(minimize(objective, start, bounds=[(-12, 12), (-3, 2)], tol=1e-6).x)
    return _judged(squares, GROWING.size(best, relative_signal, 1), best, len(start))


def size_in_time(squares: Floats, time: Floats) -> Size:
    """The best profile whose log is straight between knots, with equally many samples between."""
    rank = np.searchsorted(np.sort(time), time) / len(time)
    counts = [k for k in KNOTS if k == KNOTS[0] or k * SAMPLES_PER_KNOT <= len(time)]
    return max((_profile(squares, rank, k) for k in counts), key=lambda size: size.evidence)


def _profile(squares: Floats, rank: Floats, knots: int) -> Size:
    onward, span = np.modf(rank * (knots - 1))
    places = np.tile(np.arange(len(rank)), 2), np.append(span, span + 1).astype(int)
    hats = sparse.csr_array((np.append(1 - onward, onward), places), (len(rank), knots))
    # A quiet stretch may be exactly zero, and its variance must not follow.
    padded, curvature = squares + 1e-8, (hats.T @ hats).toarray() / 2 + 1e-9 * np.eye(knots)

    def objective(x: Floats) -> float:
        return float(np.sum(hats @ x + padded * np.exp(-(hats @ x)))) / 2

    def derivatives(x: Floats) -> tuple[Floats, Floats]:
        return hats.T @ (1 - padded * np.exp(-(hats @ x))) / 2, curvature

    with np.errstate(all="ignore"):
        best = minimise(objective, derivatives, np.zeros(knots), 0.01, 60).x
    return _judged(squares, np.exp(hats @ best / 2), best, knots - 1)


def _deviance(squares: Floats, log_variance: Floats) -> float:
    """At the best sigma, up to a constant."""
    return float(
        len(squares) * np.log(np.mean(squares / np.exp(log_variance))) + log_variance.sum()
    )


def _judged(squares: Floats, size: Floats, coefficients: Floats, count: int) -> Size:
    n, scaled = len(squares), squares / size**2
    batch = ceil(sqrt(n) / 2)
    means = (scaled / scaled.mean())[: n // batch * batch].reshape(-1, batch).mean(axis=1)
    dispersion = max(batch * float(means.var()) / 2, 1.0)
    gain = _deviance(squares, np.zeros(n)) - _deviance(squares, 2 * np.log(size))
    return Size(size, coefficients, gain / dispersion - count * float(np.log(n)))
