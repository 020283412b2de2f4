"""The linear mixed model, with its random effects integrated out one experiment at a time.

Experiment e has the residuals r = Z db + J step + noise, where db is the change in its K random
effects b, and b + db ~ normal(0, spreads). Its *form* is [Z, J, r]' S^-1 [Z, J, r], for the noise's
covariance S. Each experiment is eliminated by a Schur complement, so the work is linear in their
number (Bates and DebRoy 2004, Journal of Multivariate Analysis 91, 1). A model with no random
effects has K = 0, and one form for all its experiments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagfit.numerics.arrays import Floats


class Effects(NamedTuple):
    """The random effects at the point where a signal is linearised."""

    values: Floats  # (experiments, K)
    spreads: Floats  # (experiments, K)
    of_fixed: Floats  # (fixed effects, K), such that Z = J @ of_fixed
    groups: Sequence[Sequence[int]]  # for each output, the row of `values` of each of its series

    @classmethod
    def none(cls, count: int, series: Sequence[int]) -> "Effects":
        """For `count` parameters, and outputs with these numbers of series."""
        empty = np.zeros((1, 0))
        return cls(empty, empty, np.zeros((count, 0)), [[0] * n for n in series])

    def of_output(self, output: int) -> "Effects":
        """With only the experiments that have it."""
        present, groups = np.unique(self.groups[output], return_inverse=True)
        return Effects(
            self.values[present], self.spreads[present], self.of_fixed, [groups.tolist()]
        )


class Marginal(NamedTuple):
    """Each array has a first axis with a row for each noise process that is considered."""

    form: Floats  # [J, r]' (S + Z spreads^2 Z')^-1 [J, r], summed over the experiments
    log_det: Floats  # what the effects add to the log determinant of S
    gain: Floats  # (rows, experiments, K, fixed effects + 1)
    root: Floats  # (rows, experiments, K, K): Cholesky factors of the effects' precisions

    @classmethod
    def of(cls, forms: Floats, effects: Floats, spreads: Floats) -> "Marginal":
        """`forms` is (rows, experiments, m, m), `effects` (experiments, K), and `spreads`
        broadcasts to (rows, experiments, K)."""
        k = effects.shape[1]
        if not k:
            empty = forms[..., :0, :]
            return cls(forms.sum(axis=1), np.zeros(len(forms)), empty, empty[..., :0])
        prior = np.array(spreads, ndmin=3) ** -2.0
        precision = forms[..., :k, :k] * (1 + 1e-9 * np.eye(k)) + prior[..., None] * np.eye(k)
        cross = forms[..., :k, k:].copy()
        cross[..., -1] -= prior * effects
        gain, root = np.linalg.solve(precision, cross), np.linalg.cholesky(precision)
        stacked = [x.reshape(len(forms), -1, x.shape[-1]) for x in (cross, gain)]
        form = forms[..., k:, k:].sum(axis=1) - stacked[0].swapaxes(1, 2) @ stacked[1]
        form[:, -1, -1] += np.sum(prior * effects**2, axis=(1, 2))
        log_det = np.log(np.diagonal(root, axis1=2, axis2=3) ** 2 / prior).sum(axis=(1, 2))
        return cls(form, log_det, gain, root)

    def effects_given(self, steps: Floats) -> Floats:
        """The mean of db, given the fixed effects' `steps`: (rows, experiments, K)."""
        moved = np.column_stack([-steps, np.ones(len(steps))])
        return (self.gain @ moved[:, None, :, None])[..., 0]

    def scatter(self, normals: Floats) -> Floats:
        """Draws of db about that mean, from standard normal values of the same shape."""
        return np.linalg.solve(self.root.swapaxes(2, 3), normals[..., None])[..., 0]

    def restricted_deviance(self, prior_precision: Floats) -> Floats:
        """Minus twice the log likelihood with the fixed effects integrated out, less log |S|."""
        precision, score = self.form[:, :-1, :-1] + prior_precision, self.form[:, :-1, -1:]
        explained = np.sum(score * np.linalg.solve(precision, score), axis=(1, 2))
        return self.log_det + np.linalg.slogdet(precision)[1] + self.form[:, -1, -1] - explained
