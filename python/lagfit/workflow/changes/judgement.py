"""Whether the data support a change, and how much of the misfit it removes.

Each model's evidence is averaged over every noise spectrum that lagfit allows. So a change must
beat the first model with the slow noise that suits that best, and is itself charged for the noise
that it leaves. What the change adds to the curve has Zellner's g-prior, with the size of the
residuals that it is meant to explain.
"""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from lagfit.diagnosis.evidence import log_evidence
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import MIN_POINTS
from lagfit.theory.linearised import Linearised
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.variant import Refit


def by_series(base: Baseline, residuals: Floats, columns: Floats) -> list[list[Linearised]]:
    """For each output."""
    problem = base.problem
    parts = list(
        zip(problem.dataset.series, *map(problem.split, (residuals, columns)), strict=True)
    )
    return [
        [Linearised(s.grid, e, rows) for s, e, rows in parts if s.output == k]
        for k in range(len(problem.outputs))
    ]


class Judge:
    """Of the fits that add one change to this one."""

    def __init__(self, before: Refit) -> None:
        self.before, self.base = before, before.variant.base
        weights = before.weights * self.base.size / (self.base.noise_size * self.base.growth)
        parts = zip(*map(self.base.problem.by_output, (weights, before.residuals)), strict=True)
        self._weights = np.concatenate(
            [w / (np.sqrt(np.mean((w * e) ** 2)) or 1) for w, e in parts]
        )

    def log_bayes_factor(self, after: Refit) -> float:
        """Over the fit before. It allows for the shapes that the change was chosen from."""
        change, variant = after.variant.changes[-1], after.variant
        rows = after.jacobian * self._weights[:, None] * variant.spread
        new = np.array([name not in self.before.variant.priors for name in variant.priors])
        old, added = rows[:, ~new], rows[:, new]
        if change.own:  # the runs' values together are the old parameter
            old = np.column_stack([old, added.sum(axis=1)])
        basis, strength, _ = np.linalg.svd(old, full_matrices=False)
        added = added - basis @ ((strength**2 / (1 + strength**2))[:, None] * (basis.T @ added))
        directions, strength, _ = np.linalg.svd(added, full_matrices=False)
        directions = directions[:, (strength > 1) | (strength == strength[0])]
        count, residuals = directions.shape[1], after.residuals * self._weights
        spread = np.sqrt(len(residuals) / count)
        used = max(len(residuals) - float(residuals @ residuals), 0) / spread**2 / 2
        penalties = self._penalty(after, variant.priors.keys() & self.before.variant.priors.keys())
        evidence = self._log_evidence(residuals, old, directions * spread) - used - penalties
        return float(evidence - self._of_before - np.log(change.places(after.values)))

    @cached_property
    def _of_before(self) -> float:
        fit = self.before
        rows = fit.jacobian * self._weights[:, None] * fit.variant.spread
        return self._log_evidence(fit.residuals * self._weights, rows, rows[:, :0])

    def _penalty(self, after: Refit, names: Collection[str]) -> float:
        """How much further from their priors' centres those parameters have gone."""
        each = [
            sum(
                pull * (z - centre) ** 2 / 2
                for name, z, centre, pull in zip(v.priors, fit.z, v.centre, v.pull, strict=True)
                if name in names
            )
            for fit, v in [(after, after.variant), (self.before, self.before.variant)]
        ]
        return float(each[0] - each[1])

    def _log_evidence(self, residuals: Floats, old: Floats, added: Floats) -> float:
        """The columns are for coefficients with standard normal priors. The volume of the `old`
        ones is left out, or a change would gain by idling a parameter that has a wide prior."""
        total = 0.0
        for series in by_series(self.base, residuals, np.hstack([old, added])):
            rows, values = (np.concatenate([part[i] for part in series]) for i in (2, 1))
            used = np.flatnonzero(np.any(rows != 0, axis=0))
            own = rows[:, used[used < old.shape[1]]]
            if len(values) >= MIN_POINTS + len(used):
                series = [part._replace(jacobian=part.jacobian[:, used]) for part in series]
                total += log_evidence(series)
                total += _log_volume(own)
            else:  # too few to show a spectrum
                total += _as_independent(values, rows) + _log_volume(own)
        return total


def _as_independent(values: Floats, rows: Floats) -> float:
    """The log evidence at the likeliest sigma. That stays 1 if too little is left to tell."""
    strength = np.linalg.svd(rows, compute_uv=False) ** 2
    left, squares = len(values) - np.sum(strength / (1 + strength)), float(values @ values)
    sigma = np.sqrt(squares / left + 1e-30) if left > 2 else 1.0
    return float(-len(values) * np.log(sigma) - squares / sigma**2 / 2 - _log_volume(rows / sigma))


def _log_volume(rows: Floats) -> float:
    return float(np.log1p(np.linalg.svd(rows, compute_uv=False) ** 2).sum()) / 2


def squares_of(before: Refit, after: Refit) -> float:
    """The sum of the squared residuals `after`, weighted as they were `before`."""
    return float(np.sum((after.residuals * before.weights) ** 2))


def misfit_of(before: Refit, fits: Iterable[Refit]) -> float:
    """Its sum of squares, less the scatter between neighbours that even the best of those fits
    leaves. It is at least twice its own standard error, so that chance removes little of it."""
    total, scatter = squares_of(before, before), np.inf
    for fit in fits:
        parts = before.variant.base.problem.split(fit.residuals * before.weights)
        own = sum(len(e) * np.mean(np.diff(e) ** 2) / 2 if len(e) > 1 else e @ e for e in parts)
        scatter = min(scatter, float(own), squares_of(before, fit))
    return max(total - scatter, 2 * total / float(np.sqrt(len(before.curve) + 4)))
