"""From the diagnosis and the user's requests to the noise models that will be sampled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lagfit.diagnosis.findings import Findings
from lagfit.inference.curve import Curve
from lagfit.models.residuals import linearised, relative_signals
from lagfit.noise.process import Process
from lagfit.noise.spec import IID, NoiseSpec
from lagfit.progress import Progress
from lagfit.workflow.options import Options, Request


@dataclass(frozen=True)
class NoisePlan:
    """A noise process for each output, as fitted to the residuals of the IID optimum."""

    processes: tuple[Process, ...]
    bic: float

    @property
    def specs(self) -> tuple[NoiseSpec, ...]:
        return tuple(process.spec for process in self.processes)


def examine(curve: Curve, options: Options, progress: Progress) -> list[Findings]:
    """For each output."""
    problem, report = curve.problem, partial(progress, "comparing noise models")
    report(None)
    signal = problem.observed - curve.residuals
    spread = np.array([prior.spread for prior in problem.priors.values()])
    full = (options.search or ("lazy" if options.method == "laplace" else "full")) == "full"
    by_output = linearised(problem, signal, curve.jacobian(curve.z))
    pairs = enumerate(zip(by_output, relative_signals(problem, signal), strict=True))
    found = [
        # The size of a logarithm depends on the unit, so nothing can grow with it.
        Findings.of(series, spread, relative, may_grow=k not in problem.log_outputs)
        for k, (series, relative) in pairs
    ]
    return [each.listing_all(report) for each in found] if full else found


def plan_noise(
    findings: Sequence[Findings], requests: Sequence[Request]
) -> tuple[list[NoisePlan], list[int]]:
    """The plans, IID first, and the indices of the requested ones from best to worst.

    The best is `auto` if that was requested, and else the one with the least BIC. `auto` brings
    the simple model with it, which is never selected in its place.
    """
    plans: dict[tuple[NoiseSpec, ...], NoisePlan] = {}
    ranks: dict[int, float] = {}

    def add(request: Request) -> tuple[int, NoisePlan]:
        pairs = zip(request, findings, strict=True)
        fitted = [
            found.fitted(spec) if spec else (found.automatic, -np.inf) for spec, found in pairs
        ]
        plan = NoisePlan(tuple(process for process, _ in fitted), sum(bic for _, bic in fitted))
        plans.setdefault(plan.specs, plan)
        return list(plans).index(plan.specs), plan

    add((IID,) * len(findings))
    for request in requests:
        if not all(request):
            pairs = zip(request, findings, strict=True)
            add(tuple(spec or found.selection.chosen.spec for spec, found in pairs))
        index, plan = add(request)
        ranks[index] = min(ranks.get(index, np.inf), plan.bic)
    return list(plans.values()), sorted(ranks, key=ranks.__getitem__)
