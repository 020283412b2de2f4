"""The user's choices about reading data."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Reading:
    """Columns go by name, or by number from 1."""

    time: str | None = None
    value: Sequence[str] = ()  # COLUMN or OUTPUT=COLUMN; several for one output are replicates
    replicate: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    every: int = 1
    sd: Sequence[str] = ()  # like `value`: the size of each value's noise
    origin: str | float | None = None  # the time that counts as zero, or "first"
    excluded: Sequence[range] = ()  # lines of a file, or rows from 1
    experiment: str | None = None
    limits: tuple[float | None, float | None] = (None, None)  # of what the instrument can measure
    beyond_limit: str = "censor"  # or "gap"
    keep_unobserved: bool = False  # whether an experiment that has no values is kept
