"""Which engine runs."""

from typing import TYPE_CHECKING

from lagfit.errors import InputError

if TYPE_CHECKING:
    from lagfit.models.problem import Problem

ENGINES = ("auto", "cmdstan", "embedded")
COMPILE_SECONDS = 50.0  # nominal, for each program
GRADIENTS = 50_000  # of a usual fit by NUTS
SAVED = 0.25  # the most of a gradient's time that compiling saves


def choose_engine(requested: str, problem: "Problem | None" = None) -> tuple[str, str]:
    """The engine for a problem, and the reason. Without one, `auto` takes any usable CmdStan."""
    if requested == "embedded":
        return "embedded", "it was asked for"
    if requested == "auto" and problem and not _repays_compiling(problem):
        return "embedded", "CmdStan would spend longer compiling than it could save"
    from lagfit.inference.cmdstan import installation

    found = installation()
    if requested == "cmdstan" and not found.usable:
        raise InputError(f"{found.description}; install one, or use --engine embedded")
    return "cmdstan" if found.usable else "embedded", found.description


def _repays_compiling(problem: "Problem") -> bool:
    """A model file, or several experiments, would need a new program for nearly every fit."""
    from lagfit.inference.work import cost_of
    from lagfit.models.posterior import Posterior

    if problem.recipe.tables or len(problem.dataset.experiments) > 1:
        return False
    return SAVED * GRADIENTS * cost_of(Posterior.iid(problem), 0).gradient > COMPILE_SECONDS
