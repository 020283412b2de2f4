"""What evaluations cost, by counting, and the ODE solver that costs least.

Costs are in nominal seconds: about those of one core, but worked out from sizes and counts. A
clock would give other decisions, and so other draws, for the same seed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagfit.inference.embedded import Signal, count_rate_calls
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem, Solver, observed_times
from lagfit.noise.spec import GROWING, SLOW
from lagfit.numerics.arrays import Floats

BDF_OVER_RK45 = 6  # in a gradient, for each call of the rates: 3 to 12 in published models
_STIFF = "the model is stiff, so the solver is bdf"


class Cost(NamedTuple):
    value: float
    gradient: float


def cost_of(posterior: Posterior, rate_calls: float) -> Cost:
    """Of the log density. `rate_calls` is how often the ODE solver evaluates the rates."""
    problem = posterior.problem
    reaching = len(problem.priors) - len(problem.reach) * (1 - 1 / len(problem.dataset.experiments))
    terms = 1 if problem.solver else max(reaching / 10, 1)  # a formula is longer for each parameter
    value = 1e-8 * terms * len(problem.times) * len(problem.outputs) + 1e-7 * problem.solver_steps
    for series in problem.sampled.series:
        spec = posterior.specs[series.output]
        filters = (
            1 + 4 * spec.q + 2 * max(spec.p - 1, 0) + 3 * (SLOW in spec) + 4 * (GROWING in spec)
        )
        filters += 40 * ("white" in spec.coefficients)
        value += 4e-9 * filters * (len(series.values) + 15 * len(series.grid.run_start) + 200)
    stiff = problem.solver is not None and problem.solver.method == "bdf"
    # A solver follows each state's sensitivity to each parameter of its experiment.
    sensitivities = 4e-8 * rate_calls * problem.states * (1 + reaching) * BDF_OVER_RK45**stiff
    return Cost(2e-5 + value + 3e-7 * rate_calls * 3**stiff, 2.5 * value + sensitivities)


def use_bdf_if_stiff(problem: Problem, *points: Floats) -> Problem:
    """The problem with bdf in place of rk45, if at any point rk45 stalls and bdf does not."""
    solver = problem.solver
    if solver is None or solver.method == "bdf":
        return problem
    quick = Signal(replace(problem, solver=_hurried(problem, solver)))
    hard = [z for z in points if not np.isfinite(quick(z)).all()]
    if not hard:
        return problem
    stiff = Signal(_with_method(problem, solver, "bdf"))
    return stiff.problem if any(np.isfinite(stiff(z)).all() for z in hard[:3]) else problem


def quickest(problem: Problem, points: Floats) -> Problem:
    """With the method whose gradients take less work at these points.

    A method that the user chose gives way only if it stalls.
    """
    solver = problem.solver
    if solver is None or not solver.free:
        return use_bdf_if_stiff(problem, *points)
    plain, stiff = (_with_method(problem, solver, method) for method in ("rk45", "bdf"))
    if use_bdf_if_stiff(plain, *points) is not plain:
        return stiff
    odds = count_rate_calls(plain, points) / max(count_rate_calls(stiff, points), 1)
    return stiff if odds > BDF_OVER_RK45 else plain


def _with_method(problem: Problem, solver: Solver, method: str) -> Problem:
    if method == solver.method:
        return problem
    notes = [note for note in problem.notes if note != _STIFF] + [_STIFF] * (method == "bdf")
    return replace(problem, solver=replace(solver, method=method), notes=notes)


def _hurried(problem: Problem, solver: Solver) -> Solver:
    """One that gives up after some 5,000 steps over the whole series."""
    spacing = np.diff(observed_times(problem.dataset))
    one = len(problem.dataset.experiments) == 1 < len(spacing)
    share = spacing.max() / spacing.sum() if one else 1
    return replace(solver, max_steps=int(100 + 5000 * share))
