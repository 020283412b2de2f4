"""What a misfit adds to the curvature of each subject's sum of squares.

Noise e moves a best fit by H^-1 J'e, where H = J'J - sum of r f'' over the residuals r (White
1981, JASA 76, 419). For a right model the sum is nearly 0. A misfit keeps it, and then J'J
misjudges both the noise in a subject's estimates and how far they lie from its population's.
"""

from typing import NamedTuple

import numpy as np

from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import spreads
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.experiment import family

MOST = 2.0  # the factor by which H may differ from J'J. Beyond it, no quadratic is a guide.


class Bends(NamedTuple):
    """A parameter's copies reach different observations, so they are all nudged at once."""

    changes: Floats  # (kinds, observations, parameters): of the Jacobian, for each kind's nudge
    kind: Ints  # of each parameter
    steps: Floats


def bends_at(curve: IidOptimum, z: Floats, rows: Floats, weights: Floats) -> Bends:
    """`rows` is the weighted Jacobian of the fixed parameters at z."""
    p = rows.shape[1]
    kind = np.unique([*map(family, curve.problem.priors)][:p], return_inverse=True)[1]
    steps = 1 / np.maximum(np.linalg.norm(rows, axis=0), 100 / spreads(curve.problem)[:p])
    nudges = (np.pad(steps * (kind == k), (0, len(z) - p)) for k in range(kind.max() + 1))
    changes = [curve.jacobian(z + nudge)[:, :p] * weights[:, None] - rows for nudge in nudges]
    return Bends(np.nan_to_num(changes, posinf=0, neginf=0), kind, steps)


def with_curvature(slopes: Floats, bends: Bends, rows: Floats, residuals: Floats) -> Floats:
    """The B for which slopes' B is H, where slopes' slopes is one subject's J'J.

    The weighted `residuals` are 0 for every other subject.
    """
    own = np.flatnonzero(residuals)
    reached = (rows[own] != 0) * residuals[own, None] / bends.steps
    added = -np.einsum("bna,nb->ab", bends.changes[:, own][bends.kind], reached)
    inverse = np.linalg.pinv(slopes)
    factors, axes = np.linalg.eigh(inverse.T @ (added + added.T) @ inverse / 2)
    return (axes * np.clip(1 + factors, 1 / MOST, MOST)) @ axes.T @ slopes
