"""From the diagnosis and the user's requests to the noise models that will be sampled."""

import pickle
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import spreads
from lagfit.models.problem import Problem
from lagfit.models.residuals import effects_at, linearised, relative_signals
from lagfit.noise.process import NoiseGuess
from lagfit.noise.spec import IID, NoiseSpec, parse_noise
from lagfit.runtime.progress import Progress
from lagfit.series.experiment import family
from lagfit.workflow.options import Options, Request

FULLY_SEARCHED = 5000  # values, beyond which a table that changes no choice costs too much


@dataclass(frozen=True)
class NoisePlan:
    """Each output's noise, as fitted to the residuals of the IID optimum."""

    guesses: tuple[NoiseGuess, ...]
    bic: float = 0.0

    @property
    def specs(self) -> tuple[NoiseSpec, ...]:
        return tuple(guess.process.spec for guess in self.guesses)


@dataclass(frozen=True)
class Plans:
    """The numbers are places in `each`."""

    each: Sequence[NoisePlan]  # IID first
    ranking: Sequence[int]  # those that were requested, from best to worst
    named: Sequence[int]  # those of them that `auto` did not choose
    automatic: bool = False  # whether the best is `auto`'s


def examine(curve: IidOptimum, options: Options, progress: Progress) -> list[ResidualDiagnosis]:
    """For each output."""
    problem, report = curve.problem, partial(progress, "comparing noise models")
    report(None)
    signal = problem.observed - curve.residuals
    spread, effects = spreads(problem)[: problem.n_fixed], effects_at(problem, curve.z)
    brief = options.method in ("quick", "laplace") or len(problem.dataset.experiments) > 1
    brief |= len(signal) > FULLY_SEARCHED
    search = options.search or ("lazy" if brief else "stepwise")
    fixed = curve.jacobian(curve.z)[:, : problem.n_fixed]
    by_output = linearised(problem, signal - problem.noise.jitter, fixed)
    pairs = enumerate(zip(by_output, relative_signals(problem, signal), strict=True))
    found = [
        # The size of a logarithm depends on the unit, so nothing can grow with it.
        ResidualDiagnosis.of(
            series,
            spread,
            relative,
            k not in problem.log_outputs,
            effects.of_output(k),
            _conditions(problem, k),
            problem.dataset.rounding(k),
        )
        for k, (series, relative) in pairs
    ]
    return (
        found
        if search == "lazy"
        else [each.listing_more(report, search == "full") for each in found]
    )


def plan_noise(findings: Sequence[ResidualDiagnosis], problem: Problem, options: Options) -> Plans:
    """The best request is `auto` if that is among them, and else the one with the least BIC.

    `auto` brings the simple model with it, which is never selected in its place.
    """
    outputs, plans = problem.outputs, dict[tuple[NoiseSpec, ...], NoisePlan]()
    ranks: dict[int, float] = {}
    named, shared = [], len(set(map(family, outputs))) < len(outputs)

    def add(request: Request) -> int:
        fitted = [
            found.fitted(spec) if spec else (found.automatic, 0.0)
            for spec, found in zip(request, findings, strict=True)
        ]
        plan = NoisePlan(tuple(guess for guess, _ in fitted), sum(bic for _, bic in fitted))
        plans.setdefault(plan.specs, plan)
        return list(plans).index(plan.specs)

    add((IID,) * len(findings))
    for request in options.requests(outputs, anchored=False):
        if all(request):
            named.append(index := add(request))
            ranks.setdefault(index, list(plans.values())[index].bic)
            continue
        add(_agreed(request, lambda found: found.selection.chosen.spec, findings, outputs))
        if shared:
            request = _agreed(
                request, lambda found: found.automatic.process.spec, findings, outputs
            )
        ranks[add(request)] = -np.inf
    ranking = sorted(ranks, key=ranks.__getitem__) or [0]
    named = [i for i in ranking if i in named]
    return Plans(list(plans.values()), ranking, named, -np.inf in ranks.values())


def _conditions(problem: Problem, output: int) -> list[Hashable]:
    """A label for each series. Repeats at the same times within one run are not replicates."""
    runs = [
        pickle.dumps([each.inputs, each.doses, each.resets, each.restarts, repr(each.settings)])
        for each in problem.dataset.experiments
    ]
    return [(runs[s.experiment], s.repeat) for s in problem.dataset.series if s.output == output]


def _agreed(
    request: Request,
    choose: Callable[[ResidualDiagnosis], NoiseSpec],
    findings: Sequence[ResidualDiagnosis],
    outputs: Sequence[str],
) -> Request:
    """`auto` filled in. Per-experiment noise takes the one model that suits all best."""
    chosen = {}
    for name in {family(output) for output, spec in zip(outputs, request, strict=True) if not spec}:
        kin = [f for f, output in zip(findings, outputs, strict=True) if family(output) == name]
        specs = list(dict.fromkeys(map(choose, kin)))
        if not all(part.grid.regular for found in kin for part in found.series):
            specs = [spec for spec in specs if not spec.per_step] or [parse_noise("car1")]
        if len(specs) > 1:
            specs.sort(key=lambda spec: sum(found.fitted(spec)[1] for found in kin))
        chosen[name] = specs[0]
    return tuple(spec or chosen[family(k)] for spec, k in zip(request, outputs, strict=True))
