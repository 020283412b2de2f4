"""How long work says what it is doing."""

from collections.abc import Callable

# Called with what is being done and, if it is known, the share of that which is finished.
Progress = Callable[[str, float | None], None]
WARNING = "Warning: "  # begins a stage that is really a warning, given before the work starts


def silent(stage: str, fraction: float | None) -> None:
    """Report nothing."""
