"""Find the IID optimum with an ODE solver that has been shown to be good enough there."""

from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.inference.embedded import Signal
from lagfit.inference.mode import root_of_inverse
from lagfit.inference.optimum import IidOptimum, at_levels, find_optimum, first_start
from lagfit.inference.population import mixed_optimum
from lagfit.inference.squares import spreads
from lagfit.inference.work import quickest, use_bdf_if_stiff
from lagfit.models.experiments import pooled
from lagfit.models.problem import Problem, Solver
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, Flag
from lagfit.runtime.deadline import current_deadline
from lagfit.runtime.progress import Progress

TOLERATED_SHIFT = 0.05  # the most that solver error may move an estimate, in IID standard errors
WIDE = 4.0  # a prior's spread on the log scale, which spans over three powers of ten
PROBES = 12
ROAMING = 1.5  # standard errors: the scatter of the points that stand for the chains
TIGHTEST = 1e-12


def fit_accurately(problem: Problem, rng: np.random.Generator, progress: Progress) -> IidOptimum:
    """The result's `problem` has the solver that was settled on, and notes that say so."""
    problem = use_bdf_if_stiff(problem, first_start(problem))
    if (spreads(problem) > WIDE).any():  # the search will go all over the priors
        levels = np.random.default_rng(0).uniform(0.01, 0.99, (len(problem.priors), PROBES))
        problem = use_bdf_if_stiff(problem, *at_levels(problem, levels).T)
    searched: list[Solver | None] = []
    while True:
        signal = Signal(pooled(problem))
        curve = find_optimum(signal, rng, progress)
        if curve is None:
            raise cannot_evaluate(signal, "at any starting point")
        if problem.population:
            progress("finding each experiment's own values", None)
            signal = Signal(problem)
            curve = mixed_optimum(signal, curve)
        if problem.solver is None or current_deadline().passed:
            return curve
        problem, root = curve.problem, root_of_inverse(curve.optima[0].curvature)
        searched.append(problem.solver)
        better = quickest(problem, np.vstack([curve.z, _around(curve.z, root)]))
        solver = better.solver
        assert solver
        if solver in searched or _shift(solver, curve) <= TOLERATED_SHIFT:
            better = _tightened(better, solver, curve)
            if better.solver == solver:  # the optimum stands
                signal = signal if solver == searched[-1] else Signal(better)
                signal.problem = better
                return replace(curve, signal=signal)
        best = {
            name: p.constrain(z)
            for (name, p), z in zip(problem.priors.items(), curve.z, strict=True)
        }
        problem = better.starting_at(best, max(1, problem.starts.count // 4))


def cannot_evaluate(
    signal: Signal, where: str, cure: str = ", or give better starting values"
) -> InputError:
    if signal.failure:
        cause = f"the solver fails {where} ({signal.failure})"
    else:
        cause = f"the model returns NaN or infinity {where}"
        if signal.problem.log_outputs:
            cause += ", or a value on the log scale that is not positive"
    return InputError(
        f"{cause}; check for a log or root of a negative number, a division by zero or a state "
        f"that blows up{cure}"
        + "".join(f"; note that {caution.text}" for caution in signal.problem.cautions)
    )


def _around(z: Floats, root: Floats) -> Floats:
    return z + ROAMING * np.random.default_rng(0).normal(size=(PROBES, len(z))) @ root.T


def _tightened(problem: Problem, solver: Solver, curve: IidOptimum) -> Problem:
    """The problem with a tighter solver if that would move the estimates."""
    tighter = solver.tighter()
    if (shift := _shift(tighter, curve)) <= TOLERATED_SHIFT:
        return problem
    if not np.isfinite(shift) or tighter.relative_tolerance < TIGHTEST:
        doubt = "the solver's accuracy could not be confirmed"
        text = f"{doubt}, so its error may bias the estimates"
        return replace(
            problem, cautions=[*problem.cautions, Caution(Flag.SOLVER_ACCURACY, text, doubt)]
        )
    note = f"the solver's relative tolerance was tightened to {tighter.relative_tolerance:g}"
    kept = [old for old in problem.notes if "was tightened" not in old]
    return replace(problem, solver=tighter, notes=[*kept, note])


def _shift(solver: Solver, curve: IidOptimum) -> float:
    """The most that another solver would move an estimate, in standard errors."""
    problem = curve.problem
    error = Signal(replace(problem, solver=solver))(curve.z) - curve.signal(curve.z)
    parts = zip(
        *map(problem.by_output, (error / problem.sd, curve.residuals / problem.sd)), strict=True
    )
    squares = sum(
        np.sum(wrong**2) / (1 if problem.given_size(k) else np.mean(left**2))
        for k, (wrong, left) in enumerate(parts)
    )
    return float(np.sqrt(squares))
