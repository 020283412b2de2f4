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
from scipy.interpolate import interp1d
from scipy.special import ndtr

from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import spreads
from lagfit.numerics.arrays import Floats

SCORES = np.linspace(-5, 5, 201)  # beyond which a prior's tail is carried on in a straight line
SETTLED = 0.005  # what a step may still gain, for each parameter: a fourteenth of an error
MOST_STEPS = 16
PILOTS = 32  # draws that show whether the signal is as good as linear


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
        self._start = np.array([interp1d(x, SCORES, fill_value="extrapolate")(z) for x, z in pairs])
        nudged = self._unconstrained(self._start + np.array([[0.01], [-0.01]]))
        self._stretch = (nudged[0] - nudged[1]) / 0.02
        self._whiten = np.linalg.inv(np.linalg.cholesky(noise))
        self._typical = np.median(np.linalg.eigvalsh(noise))
        slopes = self._whiten @ slopes * self._stretch / spreads(curve.problem)
        self._slopes = np.vstack([slopes, np.zeros(len(anchor))])

    def to(
        self, left: Floats | None, seen: Floats, centres: Floats, hurried: Callable[[], bool]
    ) -> tuple[Floats, Floats]:
        """An unconstrained point for each row, and the same for the linearised signal.

        At the anchor the priors' pull balances that of the residuals, of which Q' holds `left`.
        More noise weakens the residuals' pull. Both are eased, so that the draws' centre stays
        within an error of the anchor. With no `left`, neither pulls. Once it is `hurried`, the
        remaining rows keep their linearised points.
        """
        covariance = np.linalg.inv(self._slopes.T @ self._slopes + np.eye(len(self._start)))
        if left is not None:
            shift = covariance @ (self._whiten @ left @ self._slopes[:-1] - self._start)
            eased = 1 / max(np.abs(shift / np.sqrt(np.diag(covariance))).max(), 1)
            seen, centres = seen + eased * left, centres - eased * self._start
        targets = np.pad(seen @ self._whiten.T, [(0, 0), (0, 1)])
        steps, centres = (targets @ self._slopes + centres) @ covariance, self._start + centres
        found, tolerance = self._start + steps, SETTLED * len(self._start)
        with np.errstate(all="ignore"):
            pilots = (self._seen(self._start + x) - self._slopes @ x for x in steps[:PILOTS])
            if not (hurried() or np.mean([miss @ miss for miss in pilots]) < tolerance):
                for i in takewhile(lambda _: not hurried(), range(len(found))):
                    found[i] = self._refit(targets[i], centres[i])
        return self._unconstrained(found), self._anchor + steps * self._stretch

    def _refit(self, target: Floats, centre: Floats) -> Floats:
        """By Gauss-Newton steps within a trust region, with Broyden's update of the slopes."""
        w, slopes, miss, radius = self._start, self._slopes.copy(), -target, np.inf
        for attempt in range(MOST_STEPS):
            gradient = miss @ slopes + w - centre
            step = -np.linalg.solve(slopes.T @ slopes + np.eye(len(w)), gradient)
            if attempt and -gradient @ step < SETTLED * len(w):
                break
            step *= min(1, radius / (length := float(np.linalg.norm(step))))
            trial, length = self._seen(w + step) - target, min(length, radius)
            surprise, expected = trial - miss - slopes @ step, slopes @ step
            # A wild trial says more of where it landed than of the slopes here.
            if surprise @ surprise < 4 * (expected @ expected + miss @ miss + 1):
                scaled = step @ self._slopes.T @ self._slopes + step
                slopes += np.outer(surprise, scaled) / (scaled @ step)
            if trial @ trial + step @ (2 * (w - centre) + step) < miss @ miss:
                w, miss, radius = w + step, trial, 2 * length
            else:
                radius = length / 2
        return w

    def _seen(self, w: Floats) -> Floats:
        """The whitened change along Q, and then the size of the rest."""
        change = (self._signal(self._unconstrained(w)) - self._at_anchor) * self._weights
        along = change @ self._basis
        rest = np.sqrt(np.maximum(change @ change - along @ along, 0) / self._typical)
        return np.append(self._whiten @ along, rest)

    def _unconstrained(self, w: Floats) -> Floats:
        """Along the last axis."""
        place = (w - SCORES[0]) / (SCORES[1] - SCORES[0])
        below = np.clip(place, 0, len(SCORES) - 2).astype(int)
        low, high = (self._tables[range(w.shape[-1]), below + i] for i in (0, 1))
        return low + (place - below) * (high - low)
