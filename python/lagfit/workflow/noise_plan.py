"""From the diagnosis and the user's requests to the noise models that will be sampled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagfit.arrays import Floats
from lagfit.diagnosis.candidates import Candidate, fit_candidates
from lagfit.diagnosis.selection import Selection
from lagfit.diagnosis.whiteness import Residuals
from lagfit.inference.curve import Curve
from lagfit.models.problem import Problem
from lagfit.noise.process import Process
from lagfit.noise.spec import IID, NoiseSpec
from lagfit.workflow.options import Options


@dataclass(frozen=True)
class NoisePlan:
    """A noise process for each output, as fitted to the residuals of the IID optimum."""

    processes: tuple[Process, ...]
    bic: float

    @property
    def specs(self) -> tuple[NoiseSpec, ...]:
        return tuple(process.spec for process in self.processes)


def residual_series(problem: Problem, residuals: Floats) -> list[list[Residuals]]:
    """For each output, its replicates' residuals."""
    pairs = list(zip(problem.dataset.series, problem.split(residuals), strict=True))
    return [
        [Residuals(series.grid, values) for series, values in pairs if series.output == output]
        for output in range(len(problem.outputs))
    ]


def plan_noise(
    curve: Curve, selections: Sequence[Selection], options: Options
) -> tuple[list[NoisePlan], list[int]]:
    """The plans, IID first, and the indices of the requested ones from best to worst.

    The best is `auto` if that was requested, and else the one with the least BIC.
    """
    residuals = residual_series(curve.problem, curve.residuals)
    plans: dict[tuple[NoiseSpec, ...], NoisePlan] = {}
    ranks: dict[int, float] = {}
    requests = [(IID,) * len(selections), *options.requests(curve.problem.outputs)]
    for position, request in enumerate(requests):
        parts = zip(request, selections, residuals, strict=True)
        fitted = [
            _fitted(spec or selection.chosen.spec, selection, series)
            for spec, selection, series in parts
        ]
        plan = NoisePlan(tuple(process for process, _ in fitted), sum(c.bic for _, c in fitted))
        plans.setdefault(plan.specs, plan)
        if position:
            index = list(plans).index(plan.specs)
            ranks[index] = min(ranks.get(index, np.inf), plan.bic if any(request) else -np.inf)
    return list(plans.values()), sorted(ranks, key=ranks.__getitem__)


def _fitted(
    spec: NoiseSpec, selection: Selection, series: Sequence[Residuals]
) -> tuple[Process, Candidate]:
    """The candidate for `spec`, and a process to start from even if its optimiser failed."""
    candidate = next(
        c for c in fit_candidates([spec], series, selection.candidates) if c.spec == spec
    )
    scale = float(np.concatenate([part.values for part in series]).std())
    mild = Process(spec, np.array(spec.mild), scale, series[0].grid.interval)
    return candidate.process or mild, candidate
