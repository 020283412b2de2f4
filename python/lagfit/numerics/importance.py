"""Adaptive importance sampling from a mixture of Student's t distributions.

The mixture is refitted to its own weighted draws by EM, as in Cappé et al. (2008), "Adaptive
importance sampling in general mixture classes". Points are rows: (points, dimensions).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, gammaln, logsumexp, ndtri, softmax

from lagfit.numerics.arrays import Floats
from lagfit.numerics.sobol import sobol

LogDensity = Callable[[Floats], Floats]
POINTS_PER_DIMENSION = 8  # of effective size: the least that a component is fitted to


@dataclass(frozen=True)
class Weighted:
    points: Floats
    log_weights: Floats
    log_densities: Floats  # the target's

    @property
    def weights(self) -> Floats:
        return softmax(self.log_weights)

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return float(1 / np.sum(self.weights**2))

    @property
    def efficiency(self) -> float:
        return self.ess / len(self.points)

    @property
    def log_mass(self) -> float:
        """The log of the target's integral."""
        return float(logsumexp(self.log_weights) - np.log(len(self.points)))

    def tempered(self, least: float) -> Floats:
        """The weights, flattened until their effective size is `least`."""
        for power in 0.8 ** np.arange(100):
            weights = softmax(power * self.log_weights)
            if 1 / np.sum(weights**2) >= least:
                break
        return weights

    @staticmethod
    def joined(samples: Sequence["Weighted"]) -> "Weighted":
        """Of samples from one proposal."""
        parts = zip(*((s.points, s.log_weights, s.log_densities) for s in samples), strict=True)
        return Weighted(*map(np.concatenate, parts))

    @staticmethod
    def pooled(samples: Sequence["Weighted"]) -> "Weighted":
        """Of samples from different proposals, each of which counts by its effective size."""
        return Weighted.joined(
            [
                Weighted(
                    s.points,
                    s.log_weights - logsumexp(s.log_weights) + np.log(s.ess),
                    s.log_densities,
                )
                for s in samples
            ]
        )


@dataclass(frozen=True)
class Proposal:
    """Each component is Student's t, with the scale matrix root @ root.T.

    One point in sixteen is drawn wider and with heavier tails (Hesterberg's defensive mixture,
    1995). That bounds the weights, and finds a tail that the rest would miss.
    """

    shares: Floats  # (components,)
    centres: Floats  # (components, dimensions)
    roots: Floats  # (components, dimensions, dimensions), lower triangular
    standard: int = 0  # further coordinates, which are standard normal and never refitted

    @classmethod
    def around(cls, centre: Floats, root: Floats) -> "Proposal":
        upper = np.linalg.qr(root.T)[1]
        return cls(np.ones(1), centre[None], (upper.T * np.sign(np.diag(upper)))[None])

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Quasi-random points, which are worth several times as many, in a random order."""
        d, (shares, freedom, widening) = self.centres.shape[1], self._tails
        uniform = rng.permutation(sobol(d + 2, n, rng)).clip(1e-12, 1 - 1e-12)
        ends = np.cumsum(np.outer(self.shares, shares))
        component, tail = np.divmod(np.searchsorted(ends[:-1], uniform[:, 0]), len(shares))
        radius = widening[tail] * np.sqrt(freedom[tail] / chdtri(freedom[tail], uniform[:, 1]))
        points = ndtri(uniform[:, 2:]) * radius[:, None]
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            points[component == k] = centre + points[component == k] @ root.T
        return np.hstack([points, rng.normal(size=(n, self.standard))]) if self.standard else points

    def weigh(self, target: LogDensity, n: int, rng: np.random.Generator) -> Weighted:
        points = self.draw(n, rng)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(target(points), nan=-1e300, posinf=-1e300, neginf=-1e300)
        return Weighted(points, values - self.log_density(points), values)

    def log_density(self, points: Floats) -> Floats:
        learnt, rest = np.split(points, [self.centres.shape[1]], axis=1)
        normal = -np.sum(rest**2 + np.log(2 * np.pi), axis=1) / 2
        return logsumexp(self._by_component(learnt), axis=0) + normal

    def refitted(self, sample: Weighted, most: int, rng: np.random.Generator) -> "Proposal":
        """With up to `most` components, or as many as the sample's effective size supports."""
        d = self.centres.shape[1]
        least = min(POINTS_PER_DIMENSION * d, len(sample.points) / 4)
        weights = sample.tempered(least)
        kept = weights > 1e-4 / len(weights)
        points, weights = sample.points[kept, :d], weights[kept]
        widest = self.roots[np.argmax(self.shares)]
        whole = Proposal._fitted(points, weights[None], widest[None])
        count = int(np.clip(1 / np.sum(weights**2) / (POINTS_PER_DIMENSION * d), 1, most))
        if count == 1:
            return replace(whole, standard=self.standard)
        centres = points[rng.choice(len(points), count, replace=False, p=weights / weights.sum())]
        mixture = Proposal(np.full(count, 1 / count), centres, whole.roots.repeat(count, axis=0))
        for _ in range(12):
            shared = weights * softmax(mixture._by_component(points), axis=0)
            alive = shared.sum(axis=1) > 0.002
            mixture = Proposal._fitted(points, shared[alive], mixture.roots[alive])
        # Components hug the points that were seen, and the whole reaches between and beyond them.
        return Proposal(
            np.append(0.9 * mixture.shares, 0.1),
            np.vstack([mixture.centres, whole.centres]),
            np.vstack([mixture.roots, whole.roots]),
            self.standard,
        )

    @staticmethod
    def _fitted(points: Floats, weights: Floats, earlier: Floats) -> "Proposal":
        """A component for each row of weights. With few points, it keeps its earlier scale."""
        shares, centres, roots = weights.sum(axis=1), [], []
        for w, root in zip(weights / shares[:, None], earlier, strict=True):
            centres.append(w @ points)
            # In the earlier coordinates, where the covariance is well conditioned.
            offsets = solve_triangular(root, (points - centres[-1]).T, lower=True)
            doubt = 2 * len(root) * np.sum(w**2)
            covariance = (offsets * w) @ offsets.T + doubt * np.eye(len(root))
            roots.append(root @ np.linalg.cholesky(covariance / (1 + doubt)))
        return Proposal(shares / shares.sum(), np.array(centres), np.array(roots))

    @property
    def _tails(self) -> tuple[Floats, Floats, Floats]:
        """Shares, degrees of freedom and scales. In many dimensions, a t must be nearly normal."""
        freedom = 10.0 + 4 * self.centres.shape[1]
        return np.array([15, 1]) / 16, np.array([freedom, 4.0]), np.array([1.0, 1.5])

    def _by_component(self, points: Floats) -> Floats:
        """Each component's log density times its share: (components, points)."""
        d, (shares, freedom, widening) = self.centres.shape[1], self._tails
        constants = gammaln((freedom + d) / 2) - gammaln(freedom / 2) + np.log(shares)
        constants -= d / 2 * np.log(freedom * np.pi * widening**2)
        rows = []
        for share, centre, root in zip(self.shares, self.centres, self.roots, strict=True):
            offsets = solve_triangular(root, (points - centre).T, lower=True, check_finite=False)
            stretch = np.log1p(np.outer(1 / (freedom * widening**2), np.sum(offsets**2, axis=0)))
            usual, wide = constants[:, None] - (freedom[:, None] + d) / 2 * stretch
            rows.append(np.logaddexp(usual, wide) + np.log(share) - np.log(np.diag(root)).sum())
        return np.array(rows)
