"""Refits to perturbed data and priors, which follow a signal's curvature and bounds.

This is randomize-then-optimize (Bardsley et al. 2014, SIAM J. Sci. Comput. 36, A1895). Each
parameter is taken as its normal score w under its prior, and each draw minimises

    |M^(-1/2) (Q' change(w) - seen)|^2 + |w - centre|^2 + |the rest of change(w)|^2 / m.

Here `change` is that of the weighted signal from the anchor, and Q spans its Jacobian there. `seen`
is a draw of the noise along Q, whose usual covariance M has the median eigenvalue m. `centre` has a
variance of 1.
"""

from collections.abc import Callable
from itertools import takewhile

import numpy as np
from scipy.special import ndtr

from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import spreads
from lagfit.numerics.arrays import Bools, Floats

SCORES = np.linspace(-5, 5, 201)  # beyond which a prior's tail is carried on in a straight line
SETTLED = 0.005  # what a step may still gain, for each parameter: a fourteenth of an error
MOST_STEPS = 16
# A draw that is still crawling along a curved ridge has hardly moved across it. So for these last
# steps its priors are centred where it is, and the directions that the data fix get their errors.
LAST_STEPS = 6
PILOTS = 32  # draws that show whether the signal is as good as linear
BATCH = 32  # refits between looks at the clock
Change = Callable[[Floats], Floats]  # from rows of scores to what each does to the signal


class Refits:
    """`slopes` is Q' J, for steps in units of the priors' spreads, and `noise` is M."""

    def __init__(
        self,
        curve: IidOptimum,
        anchor: Floats,
        weights: Floats,
        basis: Floats,
        slopes: Floats,
        noise: Floats,
    ) -> None:
        self._signal, self._weights, self._basis = curve.signal, weights, basis
        self._anchor, self._at_anchor = anchor, curve.signal(anchor)
        self._tables = np.array([p.at_levels(ndtr(SCORES)) for p in curve.problem.priors.values()])
        pairs = zip(self._tables, anchor, strict=True)
        self._start = np.array([_score(table, z) for table, z in pairs])
        nudged = self._unconstrained(self._start + np.array([[0.01], [-0.01]]))
        self._stretch = (nudged[0] - nudged[1]) / 0.02
        self._whiten = np.linalg.inv(np.linalg.cholesky(noise))
        self._typical = np.median(np.linalg.eigvalsh(noise))
        slopes = self._whiten @ slopes * self._stretch / spreads(curve.problem)
        self._slopes = np.vstack([slopes, np.zeros(len(anchor))])

    def to(
        self, left: Floats | None, seen: Floats, centres: Floats, hurried: Callable[[], bool]
    ) -> tuple[Floats, Floats, Bools]:
        """An unconstrained point for each row, the same for the linearised signal, and whether its
        refit stalled.

        At the anchor the priors' pull balances that of the residuals, of which Q' holds `left`.
        More noise weakens the residuals' pull. Both are eased, so that the draws' centre stays
        within an error of the anchor. With no `left`, neither pulls. Once it is `hurried`, the
        remaining rows keep their linearised points.
        """
        root = np.linalg.inv(np.linalg.qr(np.vstack([self._slopes, np.eye(len(self._start))]), "r"))
        covariance = root @ root.T
        if left is not None:
            shift = covariance @ (self._whiten @ left @ self._slopes[:-1] - self._start)
            eased = 1 / max(np.abs(shift / np.sqrt(np.diag(covariance))).max(), 1)
            seen, centres = seen + eased * left, centres - eased * self._start
        targets = np.pad(seen @ self._whiten.T, [(0, 0), (0, 1)])
        steps, centres = (targets @ self._slopes + centres) @ covariance, self._start + centres
        found, stalled = self._start + steps, np.zeros(len(steps), bool)
        with np.errstate(all="ignore"):
            if not hurried() and (seen_at := self._stand_in(found)):
                size = BATCH if seen_at == self._seen else len(found)
                for i in takewhile(lambda _: not hurried(), range(0, len(found), size)):
                    rows = slice(i, i + size)
                    found[rows], stalled[rows] = self._refit(seen_at, targets[rows], centres[rows])
        return self._unconstrained(found), self._anchor + steps * self._stretch, stalled

    def _stand_in(self, points: Floats) -> Change | None:
        """For `_seen` among these points: nothing if it is as good as linear, a quadratic if that
        foretells the pilots that it was not fitted to, and else itself."""
        p = len(self._start)
        pilots, tolerance = self._seen(points[:PILOTS]), SETTLED * p

        def linear(w: Floats) -> Floats:
            return (w - self._start) @ self._slopes.T

        def misses(model: Change) -> float:
            return float(np.mean(np.sum((pilots - model(points[:PILOTS])) ** 2, axis=1)))

        if misses(linear) < tolerance:
            return None
        if len(fitted := points[PILOTS : PILOTS + 3 * p * (p + 1)]) > len(points) / 8:
            return self._seen
        _, spread, axes = np.linalg.svd(fitted - self._start, full_matrices=False)

        def products(w: Floats) -> Floats:
            x = (w - self._start) @ axes.T / spread
            return np.multiply(*x.T[np.array(np.triu_indices(p))]).T

        bent = np.nan_to_num(self._seen(fitted) - linear(fitted))
        bent[:, -1] = 0  # the size of the rest is no polynomial, so it has to be negligible
        bends = np.linalg.lstsq(products(fitted), bent, rcond=None)[0]

        def quadratic(w: Floats) -> Floats:
            return linear(w) + products(w) @ bends

        return quadratic if misses(quadratic) < tolerance else self._seen

    def _refit(self, seen_at: Change, targets: Floats, centres: Floats) -> tuple[Floats, Bools]:
        """Each row by Gauss-Newton steps within a trust region, with Broyden's update of slopes;
        and whether it was still unsettled after the last."""
        n, p = centres.shape
        found, going, w = np.empty((n, p)), np.arange(n), np.tile(self._start, (n, 1))
        slopes, miss, radius = np.tile(self._slopes, (n, 1, 1)), -targets, np.full(n, np.inf)
        for attempt in range(MOST_STEPS + LAST_STEPS):
            if attempt == MOST_STEPS:
                centres, radius = centres.copy(), np.full(len(w), np.inf)
                centres[going], slopes[:] = w, self._slopes
            pulled = w - centres[going]
            gradient = np.einsum("ij,ijk->ik", miss, slopes) + pulled
            curvature = slopes.transpose(0, 2, 1) @ slopes + np.eye(p)
            step = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
            more = (-_dot(gradient, step) >= SETTLED * p) | (not attempt)
            going, w, slopes, miss, radius, step, pulled = (
                x[more] for x in (going, w, slopes, miss, radius, step, pulled)
            )
            if not len(going):
                break
            length = np.linalg.norm(step, axis=1)
            step *= np.minimum(1, radius / length)[:, None]
            trial, length = seen_at(w + step) - targets[going], np.minimum(length, radius)
            expected = np.einsum("ijk,ik->ij", slopes, step)
            surprise, scaled = trial - miss - expected, step @ self._slopes.T @ self._slopes + step
            # A wild trial says more of where it landed than of the slopes here.
            tame = _dot(surprise, surprise) < 4 * (_dot(expected, expected) + _dot(miss, miss) + 1)
            update = np.einsum("ij,ik,i->ijk", surprise, scaled, 1 / _dot(scaled, step))
            slopes[tame] += update[tame]
            better = _dot(trial, trial) + _dot(step, 2 * pulled + step) < _dot(miss, miss)
            w[better], miss[better] = (w + step)[better], trial[better]
            found[going], radius = w, np.where(better, 2 * length, length / 2)
        return found, np.isin(np.arange(n), going)

    def _seen(self, w: Floats) -> Floats:
        """For each row, the whitened change along Q, and then the size of the rest."""
        along, whole = np.empty((len(w), self._basis.shape[1])), np.empty(len(w))
        for i, z in enumerate(self._unconstrained(w)):
            change = (self._signal(z) - self._at_anchor) * self._weights
            along[i], whole[i] = change @ self._basis, change @ change
        rest = np.sqrt(np.maximum(whole - _dot(along, along), 0) / self._typical)
        return np.column_stack([along @ self._whiten.T, rest])

    def _unconstrained(self, w: Floats) -> Floats:
        """Along the last axis."""
        place = (w - SCORES[0]) / (SCORES[1] - SCORES[0])
        below = np.clip(place, 0, len(SCORES) - 2).astype(int)
        low, high = (self._tables[range(w.shape[-1]), below + i] for i in (0, 1))
        return low + (place - below) * (high - low)


def _dot(a: Floats, b: Floats) -> Floats:
    """Of each pair of rows."""
    return np.einsum("ij,ij->i", a, b)


def _score(table: Floats, z: float) -> float:
    """The inverse of `Refits._unconstrained`, for one parameter."""
    sign = np.sign(table[-1] - table[0])
    below = int(np.clip(np.searchsorted(sign * table, sign * z) - 1, 0, len(SCORES) - 2))
    if table[below + 1] == table[below]:  # so near a bound that rounding has flattened the tail
        return float(SCORES[table == table[below]][-1 if below == 0 else 0])
    share = (z - table[below]) / (table[below + 1] - table[below])
    return float(SCORES[below] + share * (SCORES[1] - SCORES[0]))
