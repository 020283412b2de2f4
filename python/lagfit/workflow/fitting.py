"""Fit the planned noise models, keeping what is finished if one fails or the time runs out."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.errors import InputError
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.approximation import Approximation
from lagfit.inference.engine import SamplingError
from lagfit.inference.ladder import LEAST, Sampling, climb, is_rugged, least_work
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.profiles import why_no_profiles
from lagfit.inference.scoring import under_families
from lagfit.inference.valleys import bettered
from lagfit.inference.weighted import around_mode, around_optimum
from lagfit.inference.work import Cost, cost_of
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.models.weights import reweighted, sizes_at
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, Flag
from lagfit.runtime.deadline import Deadline, OutOfTime, check_time, current_deadline, time_limit
from lagfit.runtime.progress import Progress
from lagfit.workflow.anchored import Anchor, anchored_fit
from lagfit.workflow.anchoring import Anchoring, Trial, why_anchored
from lagfit.workflow.cautions.misfit import signs_of_misfit
from lagfit.workflow.fitted import Fit
from lagfit.workflow.noise_plan import NoisePlan, Plans, examine, plan_noise
from lagfit.workflow.options import Options, generator
from lagfit.workflow.profiled import Profiling

# Shares of the budget: for `auto`'s fit, which the anchored one can replace, and for any that is
# only there for comparison. A result's `converged` does not rest on the latter.
MODEST, LITTLE = 1 / 8, 1 / 64
BAND_DRAWS = 64  # a chain, beside profiles
RESTARTS = 3  # from a better fit
QUICK_DRAWS = 256  # a chain. They are quasi-random, so an interval's ends are good to about 3%.


@dataclass
class Fitting:
    """Keys are places in the list of plans, where IID is 0."""

    curve: IidOptimum
    options: Options
    progress: Progress
    plans: Plans | None = None
    findings: Sequence[ResidualDiagnosis] = ()
    signs: dict[str, list[str]] = field(default_factory=dict)  # of misfit, by output
    trial: Trial = field(default_factory=Trial)  # of `auto`'s fit
    fits: dict[int, Fit] = field(default_factory=dict)
    modes: dict[int, Approximation] = field(default_factory=dict)  # of those not yet sampled
    lost: dict[int, Caution] = field(default_factory=dict)
    refits: Fit | None = None  # the anchored fit, if it is made before the end
    profiling: Profiling | None = None  # if it took the place of sampling under IID noise
    why_profiled: str = ""  # unless it was asked for

    def run(self, findings: Sequence[ResidualDiagnosis], plans: Plans) -> None:
        """Whenever something finds a better fit than the curve's, all begins again from there."""
        self.findings, self.plans = findings, plans
        self.signs = signs_of_misfit(self.curve, findings)
        if self.options.method == "quick":
            self.trial = Trial(fault=Anchoring.QUICK)
            if self.curve.problem.sampled.censored:  # which least squares takes for gaps
                self._find_mode(0)
        elif self.options.method == "profile":
            if lacking := why_no_profiles(self.curve):
                raise InputError(f"--method profile cannot allow for {lacking}; leave it out")
            self._profile()
        elif not self._needs_no_chains:
            for left in reversed(range(RESTARTS + 1)):
                if not (better := self._sample(may_move=left > 0)):
                    break
                self._move_to(better)
            self._profile_if_refits_stall()

    def _profile_if_refits_stall(self) -> None:
        wanted = self.why_anchored or self.options.anchored
        if wanted and self._may_profile and not self.profiling:
            check_time()
            self.refits = self._anchored(current_deadline())
            if not self.refits.converged:
                self._profile("the anchored fit's refits stalled")

    def _sample(self, may_move: bool) -> IidOptimum | None:
        """All the modes first, as sampling may outlast the time limit. Then the selected fit.

        But if IID will probably need profiles, that is settled before any other work is spent.
        """
        assert self.plans
        rugged = self._may_profile and is_rugged(self.curve)
        at_best = Anchor(self.curve, self.curve.z, self.findings)
        if rugged and self.plans.automatic and why_anchored(at_best, bool(self.signs), Trial()):
            self._profile("the posterior is too far from normal for refits to show its extent")
        elif rugged and least_work(self._cost, len(self.curve.z)) > LEAST:
            self._profile("chains would take far longer, and would hardly converge")
        elif rugged and self._find_mode(0) and (better := self._fit(0, may_move, LEAST)):
            return better
        for i in [] if self.profiling else [i for i in self._wanted() if self._find_mode(i)]:
            if better := self._fit(i, may_move):
                return better
            if self.profiling:
                break
        for i in self.plans.named if self.profiling else ():
            if i and i not in self.fits and self._find_mode(i):
                self._fit(i, may_move=False)
        return None

    def _wanted(self) -> list[int]:
        """The fits that are still to be sampled, in order."""
        assert self.plans
        plans, first = self.plans, self.plans.ranking[0]
        if 0 not in self.fits:
            self._find_mode(0)
        if plans.automatic and not self.why_anchored and self._find_mode(first):
            self.trial = Trial(self._mode_of(self.modes[first]))
        wanted, others = [0, *plans.named], [i for i in range(len(plans.each)) if i != first]
        if not self.why_anchored:
            wanted = [first, *wanted, *others]
        elif first not in wanted:
            self.modes.pop(first, None)
        if self.why_anchored is Anchoring.SLOW_NOISE:  # the paper's fit is still worth comparing
            wanted += others
        return [i for i in dict.fromkeys(wanted) if i not in self.fits]

    def _fit(self, i: int, may_move: bool, most: float = math.inf) -> IidOptimum | None:
        """Sample one whose mode is known. It gives any better fit that its chains came upon."""
        assert self.plans
        with self._surviving(i):
            fit = self.fits[i] = self._sampled(self.modes[i], self._share(i), most)
            del self.modes[i]  # its built programs take most of a long series' memory
            selected = i and i == self.plans.ranking[0]
            if selected and self.trial.centre is not None and not self.why_anchored:
                fault = None if fit.converged else Anchoring.NOT_CONVERGED
                self.trial = Trial(fit.signal_point(fit.centre), fit.signal_draws, fault)
            may_move &= not self.curve.problem.has_families  # whose working values are fixed
            if may_move and (better := bettered(self.curve, _highest(fit))) is not self.curve:
                return better
            if not (i or fit.converged) and self._may_profile:
                self._profile(
                    f"the chains did not converge ({'; '.join(fit.draws.problems)})"
                    if "chains" in fit.draws.details
                    else "the posterior is too far from normal for chains to converge in time"
                )
        return None

    @property
    def _needs_no_chains(self) -> bool:
        """Groups that the model misses are anchored. Their IID posterior is then only there for
        comparison, and its many loose spreads make it far the dearest part."""
        problem, asked = self.curve.problem, self.plans and self.plans.named
        free = self.options.method == "auto" and not (asked or self.options.attempts)
        missed = problem.groups and problem.population and self.signs
        return bool(free and missed and not problem.sampled.censored)

    @property
    def _may_profile(self) -> bool:
        """A user who counts the attempts wants the sampler's. A hopeless curve has no best fit."""
        free = self.options.method == "auto" and not self.options.attempts
        return free and not why_no_profiles(self.curve) and not self.curve.uninformative

    def _profile(self, because: str = "") -> None:
        """In place of sampling under IID noise, and of `auto`'s unless that has been done."""
        assert self.plans
        check_time()
        self.profiling = profiling = Profiling(self.curve, self.progress)
        self.why_profiled, named = because, self.plans.named
        self.modes = {i: mode for i, mode in self.modes.items() if i and i in named}
        self.fits.pop(0, None)
        self._forget_anchor()
        if self.trial.draws is None or self.trial.fault:
            self.trial = Trial(fault=Anchoring.PROFILED)
        try:
            profiling.follow_independent()
            for _ in range(RESTARTS):
                self._move_to(profiling.curve)
                if self.why_anchored or self.options.anchored:
                    profiling.follow_corrected(self._anchor)
                if profiling.curve is self.curve:
                    break
        finally:
            self._move_to(profiling.curve)

    def _move_to(self, curve: IidOptimum) -> None:
        """The residuals are examined there, even once the time is up. No earlier fit is kept."""
        if curve is not self.curve:
            with time_limit(None):
                findings = examine(curve, replace(self.options, search="lazy"), self.progress)
                self.plans = plan_noise(findings, curve.problem, self.options)
            self.curve, self.findings, self.signs = (
                curve,
                findings,
                signs_of_misfit(curve, findings),
            )
            self.fits, self.modes, self.lost = {}, {}, {}
            self.trial = Trial(fault=Anchoring.PROFILED if self.profiling else None)
            self._forget_anchor()

    def _forget_anchor(self) -> None:
        self.refits = None
        vars(self).pop("_anchor", None)

    @property
    def why_anchored(self) -> Anchoring | None:
        """In place of `auto`'s fit."""
        automatic = self.plans and self.plans.automatic
        return why_anchored(self._anchor, bool(self.signs), self.trial) if automatic else None

    def finished(
        self, findings: Sequence[ResidualDiagnosis], deadline: Deadline
    ) -> tuple[list[Fit], list[Fit]]:
        """Every fit, IID first, and those that were asked for from best to worst.

        One that has a mode and no draws gets its normal approximation.
        """
        fits, plans, curve = dict(self.fits), self.plans, self.curve
        self.findings = self.findings or findings
        ranking = plans.ranking if plans else []
        if plans and (self.options.method == "quick" or self.profiling or self._needs_no_chains):
            fits[0] = self._refitted(replace(self._anchor, independent=True), deadline)
        if ranking and ranking[0] not in {*fits, 0} and not self.why_anchored:
            self.trial = Trial(fault=Anchoring.UNFINISHED)
        anchored = self.why_anchored
        for i in self.modes.keys() - fits.keys():
            if not (plans and anchored) or i in (0, *plans.named):
                fits[i] = Fit.of(self.modes[i], around_mode(self.modes[i]))
        if 0 not in fits:
            iid = Posterior.iid(curve.problem)
            fits[0] = Fit(iid, around_optimum(iid, curve, generator(self.options.seed)), curve)
        made = [fits[i] for i in sorted(fits)]
        requested = [fits[i] for i in (plans.named if plans and anchored else ranking) if i in fits]
        if plans and (anchored or self.options.anchored):
            made.append(self.refits or self._anchored(deadline))
            requested.insert(int(plans.automatic and not anchored), made[-1])
        return made, requested or made[-1:]

    def _anchored(self, deadline: Deadline) -> Fit:
        self.progress("working out the anchored fit", None)
        return self._refitted(self._anchor, deadline)

    def _refitted(self, anchor: Anchor, deadline: Deadline) -> Fit:
        # A thousand independent draws a chain are plenty.
        count = min(sampling_for(self.options).draws_at(self._cost.gradient), 1000)
        if self.options.method == "quick":
            count = self.options.draws or QUICK_DRAWS
        elif self.profiling:  # they only give the bands
            count = BAND_DRAWS
        rng = generator(self.options.seed, "anchored")
        try:
            fit = anchored_fit(anchor, count, rng, deadline)
        except KeyboardInterrupt:
            if deadline.interrupted:
                raise
            deadline.interrupted = True  # which hurries it
            fit = anchored_fit(anchor, count, rng, deadline)
        return self.profiling.applied_to(fit) if self.profiling else fit

    @property
    def _cost(self) -> Cost:
        return cost_of(Posterior.iid(self.curve.problem), self.curve.rate_calls)

    @cached_property
    def _anchor(self) -> Anchor:
        """At the IID mode, which unlike least squares has the real priors and censored values."""
        iid = self.fits.get(0) or self.modes.get(0)
        return Anchor(self.curve, self._mode_of(iid) if iid else self.curve.z, self.findings)

    def _mode_of(self, fit: Fit | Approximation) -> Floats:
        return fit.posterior.unconstrain(fit.modes[0])[: len(self.curve.z)]

    def _share(self, i: int) -> float:
        """Of the budget. No amount of work makes a hopeless curve mean more."""
        assert self.plans
        if i == 0:
            return LITTLE / 16 if self.curve.uninformative else 1
        if i in self.plans.named or (i == self.plans.ranking[0] and self.options.method != "auto"):
            return 1
        return MODEST if i == self.plans.ranking[0] else LITTLE

    def _find_mode(self, i: int) -> bool:
        assert self.plans
        if i not in self.modes and i not in self.lost:
            with self._surviving(i):
                self.modes[i] = approximate(
                    self.curve, self.plans.each[i], self.options, self.progress
                )
        return i in self.modes

    def _sampled(self, approximation: Approximation, share: float, most: float) -> Fit:
        how = replace(sampling_for(self.options), share=share, most=most)
        # NUTS is not preferred for a mere comparison, nor once it has proved too dear.
        dear = any(fit.draws.details["method"] == "metropolis" for fit in self.fits.values())
        if dear or self.options.thrifty or share <= LITTLE:
            how = replace(how, cheap=0)
        return Fit.of(approximation, climb(approximation, how))

    @contextmanager
    def _surviving(self, i: int) -> Iterator[None]:
        check_time()
        try:
            yield
        except (InputError, SamplingError, np.linalg.LinAlgError) as error:
            if self.plans:
                self.modes.pop(i, None)
                doubt = (
                    f"the {Posterior(self.curve.problem, self.plans.each[i].specs).name} fit failed"
                )
                selected = i == self.plans.ranking[0]
                if selected and self.plans.automatic and i:
                    self.trial, selected = Trial(fault=Anchoring.FAILED), False
                self.lost[i] = Caution(
                    Flag.FIT_FAILED, f"{doubt}: {error}", doubt * (selected or not i)
                )


def best_fit(problem: Problem, seed: int, progress: Progress) -> IidOptimum:
    """The IID optimum. Weights that came from the values come from the curve instead."""
    curve = fit_accurately(problem, generator(seed), progress)
    if problem.has_families:
        return under_families(curve, generator(seed), progress)
    for _ in range(4):
        sizes = sizes_at(problem, problem.observed - curve.residuals)
        if (sizes == problem.sd).all() or not (again := reweighted(curve.problem, sizes)):
            break
        best = {k: p.constrain(z) for (k, p), z in zip(again.priors.items(), curve.z, strict=True)}
        curve = fit_accurately(again.starting_at(best), generator(seed), progress)
    with suppress(OutOfTime):  # the search can stall in a thin valley
        curve = bettered(
            curve, [optimum.x for optimum in curve.optima[: 1 if curve.confirmed else 3]]
        )
    return curve


def _highest(fit: Fit) -> list[Floats]:
    """The signal's unconstrained parameters at the best draw of each half of the chains."""
    values, heights = fit.draws.chains.values, np.nan_to_num(fit.draws.chains.statistics["lp"])
    if len(values) < 2:
        return [fit.signal_point(mode) for mode in fit.modes[:1]]
    halves = zip(values.reshape(2, -1, values.shape[-1]), heights.reshape(2, -1), strict=True)
    return [fit.signal_point(points[height.argmax()]) for points, height in halves]


def approximate(
    curve: IidOptimum, plan: NoisePlan, options: Options, progress: Progress
) -> Approximation:
    posterior = Posterior(curve.problem, plan.specs, options.likelihood == "exact")
    posterior.check()
    rng, threads = generator(options.seed, posterior.name), sampling_for(options).threads
    return Approximation(posterior, curve, plan.guesses, rng, progress, threads)


def sampling_for(options: Options) -> Sampling:
    threads = options.threads or usable_cores()
    return Sampling(
        options.method, options.engine, options.draws, options.attempts, threads, options.time_limit
    )


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
