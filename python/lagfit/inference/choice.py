"""Which engine runs."""

from lagfit.errors import InputError

ENGINES = ("auto", "cmdstan", "embedded")


def choose_engine(requested: str) -> tuple[str, str]:
    """The engine, and the reason for it."""
    if requested == "embedded":
        return "embedded", "it was asked for"
    from lagfit.inference.cmdstan import installation

    found = installation()
    if requested == "cmdstan" and not found.usable:
        raise InputError(f"{found.description}; install one, or use --engine embedded")
    return "cmdstan" if found.usable else "embedded", found.description
