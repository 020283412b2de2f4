"""Which engine runs."""

from typing import TYPE_CHECKING

from lagfit.errors import InputError

if TYPE_CHECKING:
    from lagfit.models.problem import Problem

ENGINES = ("auto", "cmdstan", "embedded")


def choose_engine(requested: str, problem: "Problem | None" = None) -> tuple[str, str]:
    """The engine for a problem, or for one series of a built-in model, and the reason for it."""
    if requested == "embedded":
        return "embedded", "it was asked for"
    if (
        requested == "auto"
        and problem
        and (problem.recipe.tables or len(problem.dataset.experiments) > 1)
    ):
        return "embedded", "CmdStan would have to compile each new model"
    from lagfit.inference.cmdstan import installation

    found = installation()
    if requested == "cmdstan" and not found.usable:
        raise InputError(f"{found.description}; install one, or use --engine embedded")
    return "cmdstan" if found.usable else "embedded", found.description
