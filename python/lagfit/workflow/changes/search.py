"""Screen every change, refit the best few, and try a second on top of the best."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lagfit.diagnosis.misfit import ALL_BUT_SCATTER, MOST_OF
from lagfit.errors import InputError
from lagfit.inference.optimum import evaluation_seconds
from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats
from lagfit.runtime.progress import Progress, silent
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.catalogue import changes_to, disturbances
from lagfit.workflow.changes.change import Change, Values
from lagfit.workflow.changes.judgement import Judge, misfit_of, squares_of
from lagfit.workflow.changes.screen import Lead, Screen
from lagfit.workflow.changes.variant import ITERATIONS, Refit, Variant

FALSE_SUPPORT = 0.05  # the chance that any change is supported, if the model is right
WORTHWHILE = 0.1  # of the misfit. A change that removes less does not mend the model.
MOST_REFITS, SECOND_REFITS, FEWEST_REFITS = 10, 6, 3  # in a round
ROUND_SECONDS = 5.0  # nominal
BRIEF_REFITS, BRIEF_SECONDS = 5, 1.0  # for a verdict
ROUGH = 1e-3  # of what a change takes: the gain at which a first descent stops


@dataclass(frozen=True, eq=False)
class Attempt:
    """One change, or two. `fit` is None if the last was only screened."""

    changes: tuple[Change, ...]
    values: Values
    taken: float  # from the first fit's weighted sum of squares
    fit: Refit | None = None
    log_bayes_factor: float = np.nan  # over the model as it was
    helps: bool = False  # beyond what noise would, and by enough to matter

    @property
    def name(self) -> str:
        return "_and_".join(change.name for change in self.changes)

    @property
    def words(self) -> str:
        return ", and ".join(change.worded(self.values) for change in self.changes)


class Search:
    """By Markov's inequality, the chance that one of n Bayes factors beats n / FALSE_SUPPORT is at
    most FALSE_SUPPORT. That is the `bar`, as a logarithm. Two changes must clear it twice."""

    def __init__(self, base: Baseline, progress: Progress = silent) -> None:
        self.base, self.progress, self.changes = base, progress, changes_to(base)
        self.first = Refit.of(base)
        self.bar = float(np.log(len(self.changes) / FALSE_SUPPORT))
        self.attempts: list[Attempt] = []
        self.disturbance: Attempt | None = None  # if it explains more than any change does

    def try_each(self, most: int = MOST_REFITS) -> None:
        """A change that would help must also beat a passing disturbance in its place."""
        self._add(self._round(self.first, self.changes, most, "trying changes"))
        if any(each.helps or self.removes(each) > MOST_OF for each in self.attempts):
            rivals = self._round(self.first, disturbances(self.base), most, "trying changes")
            rival = max((x for x in rivals if x.fit), key=self._merit, default=None)
            if (
                rival
                and self._merit(rival) > 0
                and not any(self._outdoes(x, rival) for x in self.attempts)
            ):
                attempts, self.attempts, self.disturbance = self.attempts, [], rival
                self._add(replace(each, helps=False) for each in attempts)

    def try_pairs(self) -> None:
        """On top of the change that the data favour, and of the one that removes most.

        Half a cure may leave so smooth a misfit that it earns little by itself.
        """
        singles = [each for each in self.attempts if each.fit]
        made = {attempt.name for attempt in self.attempts}
        for best in dict.fromkeys([*singles[:1], *sorted(singles, key=self.removes)[-1:]]):
            if best.fit and (best.helps or self.removes(best) > MOST_OF) and not self.disturbance:
                made.remove(best.name)
                others = [change for change in self.changes if change.name in made]
                pairs = self._round(best.fit, others, SECOND_REFITS, "trying a second change")
                self._add(
                    replace(each, log_bayes_factor=odds, helps=each.helps and odds > 2 * self.bar)
                    for each in pairs
                    for odds in [each.log_bayes_factor + best.log_bayes_factor]
                    if each.fit
                )

    def removes(self, attempt: Attempt) -> float:
        """Its share of the misfit."""
        return float(np.clip(attempt.taken / self._misfit, 0, 1))

    def beats(self, one: Attempt, other: Attempt) -> bool:
        """Whether the data decisively favour it, and it fits far more closely."""
        decisive = self._merit(one) > self._merit(other) + self.bar
        return one.helps and decisive and self._is_closer(one, other)

    def supports(self, attempt: Attempt) -> bool:
        """Whether it helps, and nothing that is as simple beats it."""
        rivals = (each for each in self.attempts if len(each.changes) <= len(attempt.changes))
        return attempt.helps and not any(self.beats(each, attempt) for each in rivals)

    def equals_best(self, attempt: Attempt) -> bool:
        """Whether it is supported, and removes about as much as the best does."""
        least = self.removes(self.attempts[0]) - WORTHWHILE
        return self.supports(attempt) and self.removes(attempt) >= least

    def _outdoes(self, one: Attempt, rival: Attempt) -> bool:
        return self._merit(one) > self._merit(rival) or (one.helps and self._is_closer(one, rival))

    def _is_closer(self, one: Attempt, other: Attempt) -> bool:
        """Whether it leaves under half as much misfit."""
        return 1 - self.removes(one) < (1 - self.removes(other)) / 2

    def _merit(self, attempt: Attempt) -> float:
        return attempt.log_bayes_factor - self.bar * len(attempt.changes)

    def _add(self, attempts: Iterable[Attempt]) -> None:
        """And keep the best first. Of those that do not help, that is the one that removes most."""
        self.attempts += attempts
        self._misfit = misfit_of(self.first, [self.first, *(a.fit for a in self.attempts if a.fit)])
        self.attempts = sorted(
            self.attempts,
            key=lambda a: (
                not self.supports(a),
                not a.helps,
                not a.fit,
                len(a.changes) * (not a.helps),
                -(self._merit(a) if a.helps else a.taken),
            ),
        )

    def _round(
        self, before: Refit, changes: Sequence[Change], most: int, stage: str
    ) -> Iterator[Attempt]:
        self.progress(stage, None)
        leads, judge = Screen(before).leads(changes), Judge(before)
        problem = before.variant.signal.problem
        affordable = ROUND_SECONDS / (ITERATIONS * _iteration_seconds(problem))
        count = int(np.clip(affordable, FEWEST_REFITS, most))
        # Correlated noise only weakens the case that independent noise would make.
        total, n = squares_of(before, before), len(before.curve)
        by_chance = min(2 * self.bar, -total * np.expm1(-2 * self.bar / n))
        least = max(by_chance, WORTHWHILE * misfit_of(before, [before]) / 4)
        for i, lead in enumerate(leads):
            self.progress(stage, min(i / count, 0.99))
            tried = (*before.variant.changes, lead.change)
            if i >= count or lead.taken < least:
                yield Attempt(tried, lead.starts[0], lead.taken)
            else:
                with suppress(InputError, np.linalg.LinAlgError):  # it is then reported as untried
                    if fit := _refitted(before, lead, affordable > MOST_REFITS):
                        yield self._judged(before, fit, judge.log_bayes_factor(fit))

    def _judged(self, before: Refit, fit: Refit, odds: float) -> Attempt:
        share = (squares_of(before, before) - squares_of(before, fit)) / misfit_of(before, [fit])
        helps = share > WORTHWHILE and odds > self.bar
        if self.base.misfits and before is self.first:  # the fit's own tests ruled out noise
            helps |= share > (MOST_OF if odds > 0 else ALL_BUT_SCATTER)
        taken = squares_of(self.first, self.first) - squares_of(self.first, fit)
        return Attempt(fit.variant.changes, fit.values, taken, fit, odds, helps)


def best_change(base: Baseline) -> str:
    """In words, after a short search. It is empty if that would be slow, or finds none."""
    if BRIEF_REFITS * ITERATIONS * _iteration_seconds(base.problem) <= BRIEF_SECONDS:
        # A hint is not worth the loss of a finished fit.
        with np.errstate(all="ignore"), suppress(InputError, np.linalg.LinAlgError):
            search = Search(base)
            search.try_each(BRIEF_REFITS)
            return next((each.words for each in search.attempts if each.helps), "")
    return ""


def _refitted(before: Refit, lead: Lead, thorough: bool) -> Refit | None:
    """Terms may swap, or cancel. Of fits that are as good, this is the one whose change does least.

    Each start is followed roughly, and only that one to the end.
    """
    change, fits = lead.change, []
    held = {**before.variant.held, **{name: lead.starts[0][name] for name in change.held}}
    variant = Variant(before.variant.base, [*before.variant.changes, change], held)
    for start in lead.starts[: None if thorough else 1]:
        points = [variant.point(x) for x in (start, {**start, **before.values})]
        values = np.nan_to_num([Refit(variant, z).objective for z in points], nan=np.inf)
        fit = variant.fit(points[int(np.argmin(values))], ROUGH * lead.taken, ITERATIONS // 3)
        fits += [fit] if np.isfinite(fit.objective) else []
        if change.needs_program and fit.objective < before.objective:
            break
    if not fits:
        return None
    best = min(fits, key=lambda fit: fit.objective)
    slack = max(WORTHWHILE * misfit_of(best, [best]), 1) / 2
    same = [fit for fit in fits if fit.objective <= best.objective + slack]
    # An added term is the lesser part of the curve's movement. Of forms that differ only by a
    # constant, it is the one that is nearer to nothing.
    added = {fit: _added(before, fit) for fit in same}
    least = min(np.ptp(term) for term in added.values())
    lesser = [fit for fit in same if np.ptp(added[fit]) <= 1.05 * least] or same
    return variant.fit(min(lesser, key=lambda fit: float(np.linalg.norm(added[fit]))).z)


def _added(before: Refit, fit: Refit) -> Floats:
    """The weighted curve, less that of the same values without the change."""
    without = before.variant(before.variant.point({**before.values, **fit.values}))
    return (fit.curve - without) * before.weights


def _iteration_seconds(problem: Problem) -> float:
    """Nominal, as a clock would give other answers on a busy machine."""
    solving = evaluation_seconds(problem) + 1e-7 * len(problem.observed)
    return (len(problem.priors) + 3) * solving
