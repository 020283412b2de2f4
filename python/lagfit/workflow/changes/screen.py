"""How much of the residuals each change would take, were the model linear in its parameters.

That is the score test's statistic (Rao 1948): the residuals are regressed on what a change does to
the curve, less the part of that which the fitted parameters can do already.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagfit.errors import InputError
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats
from lagfit.runtime.deadline import check_time
from lagfit.workflow.changes.change import Change, Left, Values
from lagfit.workflow.changes.variant import Refit, Variant, acted_on

STARTS = 6  # for a change with a shape, each unlike the others
ALIKE = 0.3  # of their sizes: two effects that are closer lead to the same fit
COMPARED = 512  # samples of an effect, which show its shape
NEW = 1e-6  # of a column's square. If less is beyond the fit's reach, the model has it already.
PROBE = 1e-3  # of the data's size: how far a probe moves the curve


class Lead(NamedTuple):
    """`taken` is the fall in the weighted sum of squares. `starts` have every parameter's value."""

    change: Change
    taken: float
    starts: Sequence[Values]


class _Trial(NamedTuple):
    taken: float
    values: Values
    along: Floats  # its effect on the weighted curve, in the directions that the fit can move
    effect: Floats  # at some of the samples


class Screen:
    def __init__(self, fit: Refit) -> None:
        self.fit, self.base = fit, fit.variant.base
        rows = fit.jacobian * fit.weights[:, None] * fit.variant.spread
        basis, strength, turn = np.linalg.svd(rows, full_matrices=False)
        # A direction that the priors hold is only partly within the fit's reach.
        self._basis, self._kept = basis, 1 - 1 / np.sqrt(1 + strength**2)
        self._steps = fit.variant.spread[:, None] * turn.T * (strength / (1 + strength**2))
        self.residuals = self._beyond((fit.residuals * fit.weights)[:, None])[:, 0]

    def leads(self, changes: Sequence[Change]) -> list[Lead]:
        """Best first, and without any that cannot be made."""
        edits = [c for c in changes if not (c.on_curve or c.own)]
        found = [self._of_curve(c) for c in changes if c.on_curve]
        found += [self._of_difference(c) for c in changes if c.own]
        return sorted([*found, *self._of_edits(edits)], key=lambda lead: -lead.taken)

    def _of_curve(self, change: Change) -> Lead:
        how, fit, base = change.on_curve, self.fit, self.base
        assert how
        rows = base.column == how.output if how.output is not None else base.column >= 0
        unit = fit.weights * np.exp(-fit.curve * base.logged)
        left = Left(*(x[rows] for x in (base.time, self.residuals, unit, self._basis * self._kept)))
        # On a log scale, a size must be small for the change to be linear in it.
        small = 1e-6 / np.max(np.exp(-fit.curve * base.logged)) if base.logged[rows].any() else None
        sizes = {name: small or change.priors[name].spread for name in how.sizes}
        nothing, trials = dict.fromkeys(sizes, 0.0), []
        for shape in how.shapes(left):
            check_time()
            tried = [{**shape, **nothing, k: x} for k, x in sizes.items()] or [{**shape}]
            curves = np.hstack([acted_on(base, how, fit.curve[:, None], x) for x in tried])
            columns = (curves - fit.curve[:, None]) * fit.weights[:, None]
            taken, found = self._regressed(columns)
            if sizes:
                shape = {
                    **shape,
                    **{k: x * by for (k, x), by in zip(sizes.items(), found, strict=True)},
                }
            else:  # it cannot be turned round, and a shape is better if it needs no scaling
                taken *= min(found[0], 1 / found[0]) ** 0.05 if found[0] > 0 else 0
            effect = np.nan_to_num(columns @ found if sizes else columns[:, 0], posinf=0, neginf=0)
            thinned = effect[:: len(effect) // COMPARED + 1].copy()
            trials.append(_Trial(taken, shape, effect @ self._basis, thinned))
        most = max(trial.taken for trial in trials)
        chosen = list(_unlike([trial for trial in trials if trial.taken >= most / 4]))
        return Lead(change, chosen[0].taken, [self._start(t.values, t.along) for t in chosen])

    def _of_difference(self, change: Change) -> Lead:
        problem, fit = self.base.problem, self.fit
        name = problem.bounded[change.own].quantile if change.own in problem.bounded else change.own
        slopes = fit.jacobian[:, list(fit.variant.priors).index(name)] * fit.weights
        run, labels = problem.each_observation(self.base.run_of), self.base.runs[1]
        taken = self._regressed(slopes[:, None] * (run[:, None] == np.arange(1, len(labels))))[0]
        return Lead(change, taken, [fit.values])

    def _of_edits(self, changes: Sequence[Change]) -> list[Lead]:
        """One program has them all. If that cannot be made or solved, each half is tried."""
        if not changes:
            return []
        loose = [
            replace(c, priors=dict.fromkeys(c.priors, Prior.of("normal", 0, 1))) for c in changes
        ]
        with suppress(InputError):
            variant = Variant(self.base, [*self.fit.variant.changes, *loose], self.fit.variant.held)
            neutral = {name: c.neutral for c in changes for name in c.priors}
            at = Refit(variant, variant.point({**self.fit.values, **neutral}))
            if np.isfinite(at.curve).all():
                return [self._probed(change, at) for change in changes]
        half = len(changes) // 2
        return [*self._of_edits(changes[:half]), *self._of_edits(changes[half:])] if half else []

    def _probed(self, change: Change, at: Refit) -> Lead:
        """The parameter has no known unit, so its step is found by how far the curve moves."""
        ((name, prior),), weights = change.priors.items(), self.fit.weights
        problem, place = self.base.problem, np.array([k == name for k in at.variant.priors])
        pairs = zip(*map(problem.by_output, (problem.observed, weights)), strict=True)
        wanted = PROBE * np.sqrt(sum(np.sum(((y - y.mean()) * w) ** 2) for y, w in pairs))
        step = PROBE / (1 if change.neutral else float(np.ptp(self.base.time)))
        for _ in range(6):
            check_time()
            column = (at.variant(at.z + step * place) - at.curve) * weights
            moved = float(np.linalg.norm(column)) / wanted
            if 0.3 < moved < 3:
                break
            step /= float(np.clip(moved, 1e-4, 1e4)) if np.isfinite(moved) else 1e3
        else:  # it has no effect that can be measured
            return Lead(change, 0.0, [{**self.fit.values, name: change.neutral}])
        taken, (by,) = self._regressed(column[:, None])
        if not change.neutral:  # it may move the curve by several times the data's spread
            prior = Prior.of("normal", 0, float(f"{5 * step / moved / PROBE:.2g}"))
        start = self._start({name: change.neutral + by * step}, by * column @ self._basis)
        unmoved = {**self.fit.values, name: change.neutral}
        return Lead(replace(change, priors={name: prior}), taken, [start, unmoved])

    def _regressed(self, columns: Floats) -> tuple[float, Floats]:
        """What these weighted columns take from the sum of squares, and their coefficients."""
        sizes = np.linalg.norm(columns, axis=0) + 1e-300
        if not np.isfinite(sizes).all():
            return 0.0, np.zeros(len(sizes))
        beyond = self._beyond(columns / sizes)
        strength, turn = np.linalg.eigh(beyond.T @ beyond)
        along = self.residuals @ beyond @ turn
        found = np.where(strength > NEW, along / np.maximum(strength, NEW), 0)
        return float(along @ found), turn @ found / sizes

    def _beyond(self, columns: Floats) -> Floats:
        return columns - self._basis @ (self._kept[:, None] * (self._basis.T @ columns))

    def _start(self, values: Values, along: Floats) -> Values:
        """With the fitted parameters moved to make room, by no more than a prior's spread."""
        variant = self.fit.variant
        step = -self._steps @ along
        step /= max(1, np.abs(step / variant.spread).max())
        return {**variant.values(self.fit.z + step), **values}


def _unlike(trials: list[_Trial]) -> Iterator[_Trial]:
    """Best first. Of two that take the same, a later one is better if it adds far less."""
    for _ in range(STARTS):
        if trials:
            most = max(trial.taken for trial in trials)
            tied = [trial for trial in trials if trial.taken >= 0.999 * most]
            least = min(np.linalg.norm(trial.effect) for trial in tied)
            yield (best := next(x for x in tied if np.linalg.norm(x.effect) <= 2 * least))
            trials = [
                each
                for each in trials
                if np.std(each.effect - best.effect)
                > ALIKE * (each.effect.std() + best.effect.std())
            ]
