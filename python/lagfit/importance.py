"""Adaptive importance sampling, from a multivariate Student's t that learns its target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, logsumexp, ndtri, softmax
from scipy.stats import qmc

from lagfit.arrays import Floats

FREEDOM = 8
LogDensity = Callable[[Floats], Floats]  # of points in rows


@dataclass(frozen=True)
class Weighted:
    points: Floats
    log_weights: Floats
    log_densities: Floats  # the target's

    @property
    def weights(self) -> Floats:
        return softmax(self.log_weights)

    @property
    def log_mass(self) -> float:
        """The log of the target's integral."""
        return float(logsumexp(self.log_weights) - np.log(len(self.points)))


@dataclass(frozen=True)
class Proposal:
    centre: Floats
    root: Floats  # the scale matrix is root @ root.T

    def weigh(self, target: LogDensity, n: int, rng: np.random.Generator) -> Weighted:
        """Quasi-random points, which are worth several times as many. n is a power of two."""
        d = len(self.centre)
        uniform = qmc.Sobol(d + 1, seed=rng).random(n).clip(1e-12, 1 - 1e-12)
        t = ndtri(uniform[:, 1:]) * np.sqrt(FREEDOM / chdtri(FREEDOM, uniform[:, :1]))
        points = self.centre + t @ self.root.T
        with np.errstate(all="ignore"):
            values = np.nan_to_num(target(points), nan=-1e300, posinf=-1e300, neginf=-1e300)
        return Weighted(points, values - self._density_at(t), values)

    def log_density(self, points: Floats) -> Floats:
        return self._density_at(np.linalg.solve(self.root, (points - self.centre).T).T)

    def _density_at(self, t: Floats) -> Floats:
        d = len(self.centre)
        constant = (
            gammaln((FREEDOM + d) / 2) - gammaln(FREEDOM / 2) - d / 2 * np.log(FREEDOM * np.pi)
        )
        own = constant - (FREEDOM + d) / 2 * np.log1p(np.sum(t**2, axis=1) / FREEDOM)
        return own - np.linalg.slogdet(self.root)[1]

    def adapted(
        self, target: LogDensity, n: int, rounds: int, rng: np.random.Generator
    ) -> "Proposal":
        """With too few points for so many dimensions, it would only learn their scatter."""
        proposal = self
        for _ in range(rounds if 8 * len(self.centre) < n else 0):
            sample = proposal.weigh(target, n, rng)
            weights = _tempered(sample.log_weights, 8 * len(self.centre))
            centre = weights @ sample.points
            # In the proposal's own coordinates, where the covariance is well conditioned.
            offsets = np.linalg.solve(proposal.root, (sample.points - centre).T)
            doubt = len(centre) * np.sum(weights**2) / 2
            covariance = (offsets * weights) @ offsets.T + doubt * np.eye(len(centre))
            proposal = Proposal(
                centre, proposal.root @ np.linalg.cholesky(covariance / (1 + doubt))
            )
        return proposal


def _tempered(log_weights: Floats, least: float) -> Floats:
    """The weights, flattened until they are worth `least` points: a step towards the target."""
    for power in 0.7 ** np.arange(60):
        weights = softmax(power * log_weights)
        if 1 / np.sum(weights**2) >= least:
            break
    return weights
