"""Find the IID optimum with a solver that has been shown to be good enough there."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lagfit.errors import InputError
from lagfit.inference.embedded import Signal
from lagfit.inference.mode import root_of_inverse
from lagfit.inference.optimum import IidOptimum, at_levels, find_optimum, first_start
from lagfit.inference.population import mixed_optimum
from lagfit.inference.squares import spreads
from lagfit.inference.work import quickest, use_bdf_if_stiff
from lagfit.models.custom.file_code import with_general_solver, with_rounding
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
NEGLIGIBLE = 1e-30  # times an absolute tolerance: less than a molecule, if the unit is a mole
Gap = Callable[[Floats, Floats], float]  # between two solutions, as a share of what is tolerated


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
        if current_deadline().passed:
            return curve
        problem, root = curve.problem, root_of_inverse(curve.optima[0].curvature)
        searched.append(problem.solver)
        better = quickest(problem, np.vstack([curve.z, _around(curve.z, root)]))
        solver, values, gap = better.solver, curve.signal(curve.z), partial(_shift, curve)
        if solver in searched or gap(values, Signal(better)(curve.z)) <= 1:
            better = refined(better, curve.z, values, gap)
            if (better.solver, better.signal) == (solver, problem.signal):  # the optimum stands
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


def refined(problem: Problem, z: Floats, values: Floats, gap: Gap) -> Problem:
    """The same problem if a more careful solution at z agrees with `values`; else that with a more
    careful solver, or with a caution if there is none.

    An exact solution is made again with its worst rounding error. A numerical one is made again
    with tighter tolerances, and then with next to no absolute one, which hides tiny states.
    """

    def solved(solver: Solver) -> Floats:
        return Signal(replace(problem, solver=solver))(z)

    if (rounded := with_rounding(problem)) and not gap(values, Signal(rounded)(z)) <= 1:
        with suppress(InputError):  # the general solver has limits of its own
            return with_general_solver(problem)
        return _doubted(problem)
    if (solver := problem.solver) is None:
        return problem
    tighter = solver.tighter()
    if not (moved := gap(values, solved(tighter))) <= 1:
        if not np.isfinite(moved) or tighter.relative_tolerance < TIGHTEST:
            return _doubted(problem)
        return _tightened(problem, tighter, "relative", tighter.relative_tolerance)
    least = max(NEGLIGIBLE * solver.absolute_tolerance, 1e-150)
    relative = solved(replace(tighter, absolute_tolerance=least, max_steps=solver.max_steps))
    if not 1 < gap(values, relative) < np.inf:
        return problem
    while tighter.absolute_tolerance > least and not gap(solved(tighter), relative) < 0.1:
        tighter = replace(tighter, absolute_tolerance=tighter.absolute_tolerance / 1000)
    solver = replace(solver, absolute_tolerance=tighter.absolute_tolerance)
    return _tightened(problem, solver, "absolute", solver.absolute_tolerance)


def _tightened(problem: Problem, solver: Solver, kind: str, tolerance: float) -> Problem:
    note = f"the solver's {kind} tolerance was tightened to"
    kept = [old for old in problem.notes if not old.startswith(note)]
    return replace(problem, solver=solver, notes=[*kept, f"{note} {tolerance:g}"])


def _doubted(problem: Problem) -> Problem:
    doubt = "the solver's accuracy could not be confirmed"
    caution = Caution(Flag.SOLVER_ACCURACY, f"{doubt}, so its error may bias the estimates", doubt)
    return replace(problem, cautions=[*problem.cautions, caution])


def _shift(curve: IidOptimum, values: Floats, others: Floats) -> float:
    """The most that one solution for the other would move an estimate, over what is tolerated."""
    problem = curve.problem
    scaled = (others - values) / problem.sd, curve.residuals / problem.sd
    squares = sum(
        np.sum(wrong**2) / (1 if problem.given_size(k) else np.mean(left**2))
        for k, (wrong, left) in enumerate(zip(*map(problem.by_output, scaled), strict=True))
    )
    return float(np.sqrt(squares)) / TOLERATED_SHIFT
