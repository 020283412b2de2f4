"""A model file's Stan code, with the other forms of it that the checks of a fit need."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from lagfit.models.codegen.signal import SignalCode
from lagfit.models.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class FileCode(SignalCode):
    switching: Collection[str]  # the parameters that may make an output jump
    with_states: Callable[[], SignalCode] | None  # writes it with a last column for each state
    general: Callable[[], Problem] | None  # binds the model to a stiff solver, if it is exact


def with_rounding(problem: Problem) -> Problem | None:
    """With its matrices as wrong as rounding can make them; None if it has no exact solution."""
    if not (isinstance(code := problem.signal, FileCode) and code.general):
        return None
    values = [each | {"rounding": 2 * np.finfo(float).eps} for each in code.values]
    return replace(problem, signal=replace(code, values=values))


def with_general_solver(problem: Problem) -> Problem:
    """The recipe names that solver too, so that predictions use it."""
    assert isinstance(problem.signal, FileCode) and problem.signal.general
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


def with_states(problem: Problem) -> Problem:
    """Whose program gives every state too, if it is a model file's."""
    code = problem.signal
    known = isinstance(code, FileCode) and code.with_states
    return replace(problem, signal=known()) if known else problem
