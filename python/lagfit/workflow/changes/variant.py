"""A model with some changes, and its least-squares fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagfit.inference.embedded import Signal
from lagfit.inference.squares import LeastSquares, iid_weights, pulls
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import minimise
from lagfit.series.experiment import family
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.change import Change, OnCurve, Values
from lagfit.workflow.changes.draft import Draft

ITERATIONS = 40
STEP = 1e-6  # of a prior's spread, for the differences of a formula


def acted_on(base: Baseline, how: OnCurve, curves: Floats, values: Values) -> Floats:
    """`curves` has a row for each observation, on the scale that is fitted."""
    problem, parts = base.problem, []
    for series, part in zip(problem.dataset.series, problem.split(curves), strict=True):
        if how.output not in (None, problem.column_of(series.output)):
            parts.append(part)
        elif series.output in problem.log_outputs:
            parts.append(np.log(how.function(series.time, np.exp(part), values)))
        else:
            parts.append(how.function(series.time, part, values))
    return np.concatenate(parts)


class Variant:
    """The changes that need a program come first, and the others act on its curve.

    A point is unconstrained. It has the program's parameters, and then those of the others.
    """

    def __init__(self, base: Baseline, changes: Sequence[Change], held: Values) -> None:
        self.base, self.changes, self.held = base, tuple(changes), held
        self.edits = [change for change in changes if change.needs_program]
        self.after = [c for c in changes if c.on_curve and not c.needs_program]
        self.own = [change.own for change in changes if change.own]
        self.signal: Signal = base.curve.signal
        if self.edits or self.own:
            self.signal = base.signal(self._edited(self.edits) if self.edits else None, self.own)
        self.added = {name: prior for c in self.after for name, prior in c.priors.items()}
        self.priors = {**self.signal.problem.priors, **self.added}
        self.centre = np.array([prior.centre for prior in self.priors.values()])
        self.spread = np.array([prior.spread for prior in self.priors.values()])
        self.pull = pulls(self.priors.values())
        self._step = LeastSquares(self.signal).step

    def draft(self) -> Draft | None:
        """The whole of it as a model file, if it can be written."""
        if self.base.draft() is None or not all(change.edit for change in self.after):
            return None
        return self._edited([*self.edits, *self.after])

    def values(self, z: Floats) -> dict[str, float]:
        pairs = zip(self.priors.items(), z, strict=True)
        return {name: prior.constrain(x) for (name, prior), x in pairs} | dict(self.held)

    def point(self, values: Values) -> Floats:
        """A value for k stands for each run's own."""
        return np.array(
            [
                p.start_inside(values.get(k, values.get(family(k), np.nan)))
                for k, p in self.priors.items()
            ]
        )

    def __call__(self, z: Floats) -> Floats:
        return self._finished(self.signal(z[: len(self._step)])[:, None], z)[:, 0]

    def jacobian(self, z: Floats) -> Floats:
        """By forward differences."""
        p = len(self._step)
        inner = self.signal(z[:p])
        slopes = self.signal.jacobian(z[:p], self._step, inner)
        if not self.after:
            return np.nan_to_num(slopes, posinf=0, neginf=0)
        nudged = self._finished(np.column_stack([inner, inner[:, None] + slopes * self._step]), z)
        steps = np.append(self._step, STEP * np.minimum(self.spread[p:], self._typical))
        others = [self._finished(inner[:, None], z + x) for x in np.diag(steps)[p:]]
        slopes = (np.hstack([nudged[:, 1:], *others]) - nudged[:, :1]) / steps
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def fit(self, start: Floats, tolerance: float = 0.01, iterations: int = ITERATIONS) -> "Refit":
        """It minimises what the first fit did: each output's sigma is at its best, unless given."""
        latest = Refit(self, start)

        def at(z: Floats) -> Refit:
            nonlocal latest
            latest = latest if z is latest.z else Refit(self, z)
            return latest

        def derivatives(z: Floats) -> tuple[Floats, Floats]:
            fit = at(z)
            rows = fit.jacobian * fit.weights[:, None]
            gradient = self.pull * (z - self.centre) - (fit.residuals * fit.weights) @ rows
            return gradient, np.diag(self.pull) + rows.T @ rows

        return at(minimise(lambda z: at(z).objective, derivatives, start, tolerance, iterations).x)

    @cached_property
    def _typical(self) -> Floats:
        return np.array([1 if np.isfinite(p.lower) else np.inf for p in self.added.values()])

    def _finished(self, curves: Floats, z: Floats) -> Floats:
        pairs = zip(self.added.items(), z[len(self._step) :], strict=True)
        values = {name: prior.constrain(x) for (name, prior), x in pairs} | dict(self.held)
        for change in self.after:
            assert change.on_curve
            curves = acted_on(self.base, change.on_curve, curves, values)
        return curves

    def _edited(self, changes: Sequence[Change]) -> Draft:
        draft = self.base.draft()
        assert draft
        for change in changes:
            change.apply(draft, self.held)
        return draft


@dataclass(frozen=True, eq=False)
class Refit:
    """A variant at one point."""

    variant: Variant
    z: Floats

    @classmethod
    def of(cls, base: Baseline) -> "Refit":
        """With no change. It is fitted too, or a change would be credited with finishing that."""
        return Variant(base, (), {}).fit(base.curve.z)

    @cached_property
    def values(self) -> Mapping[str, float]:
        return self.variant.values(self.z)

    @cached_property
    def curve(self) -> Floats:
        return self.variant(self.z)

    @cached_property
    def residuals(self) -> Floats:
        return self.variant.base.problem.observed - self.curve

    @cached_property
    def jacobian(self) -> Floats:
        return self.variant.jacobian(self.z)

    @cached_property
    def weights(self) -> Floats:
        return iid_weights(self.variant.base.problem, self.residuals, self.variant.base.size)

    @cached_property
    def penalty(self) -> float:
        """Minus the log of a normal in place of each prior."""
        return 0.5 * float(self.variant.pull @ (self.z - self.variant.centre) ** 2)

    @cached_property
    def objective(self) -> float:
        scaled = self.residuals * self.weights
        return 0.5 * float(scaled @ scaled) - float(np.log(self.weights).sum()) + self.penalty
