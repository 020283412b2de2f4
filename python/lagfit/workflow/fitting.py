"""Fit the planned noise models, keeping what is finished if one fails or the time runs out."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.errors import InputError
from lagfit.inference.approximation import Approximation
from lagfit.inference.engine import SamplingError
from lagfit.inference.ladder import Sampling, climb
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.weighted import around_mode, around_optimum
from lagfit.inference.work import cost_of
from lagfit.models.posterior import Posterior
from lagfit.records.caution import Caution, Flag
from lagfit.runtime.deadline import check_time
from lagfit.runtime.progress import Progress
from lagfit.workflow.anchored import anchored_fit, how_it_strays
from lagfit.workflow.cautions.misfit import signs_of_misfit
from lagfit.workflow.fitted import Fit, averaged
from lagfit.workflow.noise_plan import NoisePlan, Plans
from lagfit.workflow.options import Options, generator

# Shares of the budget: for `auto`'s fit, which the anchored one can replace, and for any that is
# only there for comparison.
MODEST, LITTLE = 1 / 32, 1 / 64


@dataclass
class Fitting:
    """Keys are places in the list of plans, where IID is 0."""

    curve: IidOptimum
    options: Options
    progress: Progress
    plans: Plans | None = None
    signs: list[str] = field(default_factory=list)  # of misfit
    why_anchored: str = ""  # in place of `auto`'s fit
    fits: dict[int, Fit] = field(default_factory=dict)
    modes: dict[int, Approximation] = field(default_factory=dict)  # of those not yet sampled
    lost: dict[int, Caution] = field(default_factory=dict)

    def run(self, findings: Sequence[ResidualDiagnosis], plans: Plans) -> None:
        """All the modes first, as sampling may outlast the time limit. Then the selected fit."""
        self.plans, first = plans, plans.ranking[0]
        self.signs = signs_of_misfit(self.curve, findings)
        self._find_mode(0)
        if plans.automatic and self.signs:
            self.why_anchored = "the model does not fit"
        elif plans.automatic and first and self.curve.uninformative:
            self.why_anchored = "the best curve is flat beside the noise"
        elif plans.automatic and self._find_mode(first):
            self._check_curve(self.modes[first].posterior, self.modes[first].modes[0])
        named = dict.fromkeys([0, *plans.named])
        wanted = list(
            named if self.why_anchored else dict.fromkeys([first, *named, *range(len(plans.each))])
        )
        if self.why_anchored and first not in named:
            self.modes.pop(first, None)
        for i in [i for i in wanted if self._find_mode(i)]:
            with self._surviving(i):
                self.fits[i] = self._sampled(self.modes[i], self._share(i))
                del self.modes[i]  # its built programs take most of a long series' memory
                if plans.automatic and i == first and not self.why_anchored:
                    self._finish_automatic(first)

    def finished(self, findings: Sequence[ResidualDiagnosis]) -> tuple[list[Fit], list[Fit]]:
        """Every fit, IID first, and those that were asked for from best to worst.

        One that has a mode and no draws gets its normal approximation.
        """
        fits, plans, curve = dict(self.fits), self.plans, self.curve
        ranking = plans.ranking if plans else []
        if plans and plans.automatic and ranking[0] not in {*fits, 0}:
            self.why_anchored = self.why_anchored or "the fit under correlated noise is unfinished"
        for i in self.modes.keys() - fits.keys():
            if not (plans and self.why_anchored) or i in (0, *plans.named):
                fits[i] = Fit.of(self.modes[i], around_mode(self.modes[i]))
        if 0 not in fits:
            iid = Posterior.iid(curve.problem)
            fits[0] = Fit(iid, around_optimum(iid, curve, generator(self.options.seed)), curve)
        made = [fits[i] for i in sorted(fits)]
        requested = [
            fits[i] for i in (plans.named if plans and self.why_anchored else ranking) if i in fits
        ]
        if plans and (self.why_anchored or self.options.anchored):
            self.progress("working out the anchored fit", None)
            gradient = cost_of(fits[0].posterior, curve.rate_calls).gradient
            # This comes after the time limit, and a thousand independent draws a chain are plenty.
            count = min(sampling_for(self.options).draws_at(gradient), 1000)
            rng = generator(self.options.seed, "anchored")
            made.append(anchored_fit(curve, self._best_fit, findings, count, rng))
            requested.insert(int(plans.automatic and not self.why_anchored), made[-1])
        return made, requested or made[-1:]

    @property
    def _best_fit(self) -> np.ndarray:
        """The IID mode, which unlike least squares has the real priors and any censored values."""
        if not (iid := self.fits.get(0) or self.modes.get(0)):
            return self.curve.z
        return iid.posterior.unconstrain(iid.modes[0])[: len(self.curve.z)]

    def _share(self, i: int) -> float:
        """Of the budget. No amount of work makes a hopeless curve mean more."""
        assert self.plans
        if i == 0:
            return LITTLE / 16 if self.curve.uninformative else 1
        if i in self.plans.named or (i == self.plans.ranking[0] and self.options.method != "auto"):
            return 1
        # A population has more to converge, and its anchored fit follows each experiment's noise.
        more = 8 if self.curve.problem.population else 1
        return more * MODEST if i == self.plans.ranking[0] else LITTLE

    def _check_curve(self, posterior: Posterior, values: np.ndarray) -> None:
        self.why_anchored = how_it_strays(self.curve, self._best_fit, posterior, values)

    def _finish_automatic(self, index: int) -> None:
        """Average over the rival fast models, or hand over to the anchored fit."""
        assert self.plans
        fit, rivals = self.fits[index], []
        if index and not fit.converged:
            self.why_anchored = f"the {fit.name} fit did not converge"
            return
        for plan, odds in self.plans.rivals:
            with self._surviving(None):
                rivals.append((self._sampled(self._approximation(plan), LITTLE), odds))
        fit = averaged(
            fit,
            [pair for pair in rivals if pair[0].converged],
            generator(self.options.seed, "average"),
        )
        self.fits[index] = fit
        self._check_curve(fit.posterior, fit.centre)

    def _find_mode(self, i: int) -> bool:
        assert self.plans
        if i not in self.modes and i not in self.lost:
            with self._surviving(i):
                self.modes[i] = self._approximation(self.plans.each[i])
        return i in self.modes

    def _approximation(self, plan: NoisePlan) -> Approximation:
        return approximate(self.curve, plan, self.options, self.progress)

    def _sampled(self, approximation: Approximation, share: float) -> Fit:
        how = replace(sampling_for(self.options), share=share)
        # Once NUTS has proved too dear for one fit, the others do not prefer it either.
        if any(fit.draws.details["method"] == "metropolis" for fit in self.fits.values()):
            how = replace(how, cheap=0)
        return Fit.of(approximation, climb(approximation, how))

    @contextmanager
    def _surviving(self, i: int | None) -> Iterator[None]:
        check_time()
        try:
            yield
        except (InputError, SamplingError, np.linalg.LinAlgError) as error:
            if self.plans and i is not None:
                self.modes.pop(i, None)
                doubt = (
                    f"the {Posterior(self.curve.problem, self.plans.each[i].specs).name} fit failed"
                )
                selected = i == self.plans.ranking[0]
                if selected and self.plans.automatic and i:
                    self.why_anchored, selected = doubt, False
                self.lost[i] = Caution(
                    Flag.FIT_FAILED, f"{doubt}: {error}", doubt * (selected or not i)
                )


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
