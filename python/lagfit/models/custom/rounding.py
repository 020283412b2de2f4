"""The check of an exact solution, and the general solver that stands behind it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lagfit.models.codegen.signal import SignalCode
from lagfit.models.problem import Problem


@dataclass(frozen=True, eq=False)
class ExactCode(SignalCode):
    general: Callable[[], Problem] = field(kw_only=True)  # binds the same model to a stiff solver


def with_rounding(problem: Problem) -> Problem | None:
    """With its matrices as wrong as rounding can make them; None if it has no exact solution."""
    if not isinstance(code := problem.signal, ExactCode):
        return None
    values = [each | {"rounding": 2 * np.finfo(float).eps} for each in code.values]
    return replace(problem, signal=replace(code, values=values))


def with_general_solver(problem: Problem) -> Problem:
    """The recipe names that solver too, so that predictions use it."""
    assert isinstance(problem.signal, ExactCode)
    general = problem.signal.general()
    note = "the exact solution would lose too many digits, so the solver is bdf"
    return replace(
        problem,
        signal=general.signal,
        solver=general.solver,
        solver_steps=general.solver_steps,
        recipe=replace(problem.recipe, settings=general.recipe.settings),
        notes=list(dict.fromkeys([*problem.notes, *general.notes, note])),
    )
