"""Parameters that the data fix only in combination, and those combinations.

Along a ridge, the data say less than the priors. A parameter trades off if it moves along one,
though the data would fix it if the others were known. A fixed combination moves along none.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from lagfit.inference.optimum import IidOptimum, well_inside
from lagfit.inference.squares import LeastSquares, spreads, typical_changes
from lagfit.numerics.arrays import Floats

MOSTLY = 0.9  # of a parameter's variance, which comes from along the ridges if it trades off
MOST_NAMED = 8  # parameters, among which combinations are looked for


class TradeOff(NamedTuple):
    names: Sequence[str] = ()
    fixed: Sequence[str] = ()  # such as "a * b = 2"
    complete: bool = False  # whether those are all that the data fix

    def __str__(self) -> str:
        known = f", and the data fix {'only ' * self.complete}{' and '.join(self.fixed)}"
        return f"they trade off against each other{known * bool(self.fixed)}"


class _Combination(NamedTuple):
    terms: tuple[int, ...]
    signs: tuple[int, ...]  # or powers, in a product
    summed: bool

    def __call__(self, values: Floats) -> Floats:
        """`values` has a row for each parameter."""
        chosen, signs = values[list(self.terms)], np.array(self.signs)[:, None]
        return np.sum(chosen * signs, axis=0) if self.summed else np.prod(chosen**signs, axis=0)

    def text(self, names: Sequence[str]) -> str:
        operators = {1: " + ", -1: " - "} if self.summed else {1: " * ", -1: " / "}
        parts = sorted((-sign, names[k]) for k, sign in zip(self.terms, self.signs, strict=True))
        return "".join(operators[-sign] + name for sign, name in parts)[3:]


class _Ridges:
    """Those at z, in the linearised model. Directions are in units of the priors' spreads."""

    def __init__(self, curve: IidOptimum, z: Floats) -> None:
        weights, spread = LeastSquares(curve.signal).weights(curve.z), spreads(curve.problem)
        rows = np.nan_to_num(curve.jacobian(z)) * spread * weights[:, None]
        self.sensed = np.sum(rows**2, axis=0) > 1
        information, axes = np.linalg.eigh(rows.T @ rows)
        self.root, self.flat = axes / np.sqrt(1 + np.abs(information)), information < 1
        self.near = _constrained(curve, z + 1e-6 * spread * np.eye(len(z) + 1, len(z)))

    def gradient(self, combination: _Combination) -> Floats:
        values = combination(self.near)
        return (values[:-1] - values[-1]) / np.linalg.norm(values[:-1] - values[-1])

    def share(self, gradient: Floats) -> float:
        """Of the variance in that direction."""
        variances = (gradient @ self.root) ** 2
        return float(variances[self.flat].sum() / variances.sum())


def trade_off(curve: IidOptimum) -> TradeOff:
    problem, spread = curve.problem, spreads(curve.problem)
    if problem.population or curve.lost_in_noise:
        return TradeOff()
    here, names = _Ridges(curve, z := well_inside(problem, curve.z)), list(problem.priors)
    moving = [i for i, e in enumerate(np.eye(len(z))) if here.sensed[i] and here.share(e) > MOSTLY]
    traded = [names[i] for i in moving] * (len(moving) > 1)
    if not 0 < len(traded) <= MOST_NAMED:
        return TradeOff(traded)
    axes, lengths, _ = np.linalg.svd(here.root[moving][:, here.flat], full_matrices=False)
    axes = axes[:, lengths > 0.1]  # the other ridges leave these parameters alone
    # At one point k1 * k2 may pass for k1 + k2, so a second is further along the ridges.
    onward = z.copy()
    onward[moving] += (
        axes.sum(axis=1) * spread[moving] / max(2, *(spread / typical_changes(problem))[moving])
    )
    there, best = _Ridges(curve, onward), _constrained(curve, curve.z[None])
    fixed, spanned = [], np.zeros((0, len(z)))
    with np.errstate(all="ignore"):
        for each in _combinations(moving):
            more = np.vstack([spanned, here.gradient(each)])
            steady = all(at.share(at.gradient(each)) < 1 - MOSTLY for at in (here, there))
            if steady and np.linalg.matrix_rank(more, tol=1e-3) == len(more):
                fixed.append(f"{each.text(names)} = {each(best)[0]:.3g}")
                spanned = more
    count = len(moving) - axes.shape[1]
    return TradeOff(traded, fixed[:count], len(fixed) >= count)


def _combinations(among: Sequence[int]) -> Iterator[_Combination]:
    """Sums, differences, products and ratios of two parameters, and then of three."""
    for size in (2, 3):
        for terms in combinations(among, size):
            for signs, summed in product(product((1, -1), repeat=size - 1), (True, False)):
                yield _Combination(terms, (1, *signs), summed)


def _constrained(curve: IidOptimum, points: Floats) -> Floats:
    pairs = zip(curve.problem.priors.values(), points.T, strict=True)
    return np.array([prior.constrain(z) for prior, z in pairs])
