"""The user's choices about reading data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lagfit.errors import InputError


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
    table: int | None = None  # from 1, among those of a file that have what is asked for
    window: tuple[float, float] | None = None  # the first and last time to fit
    sweeps: Sequence[range] = ()  # of an ABF file, from 1
    keep_unobserved: bool = False  # whether an experiment that has no values is kept


def read_ranges(given: str | int | Sequence[str | int], flag: str) -> list[range]:
    """From numbers, or from text such as "7,20-25"."""
    ranges = []
    for part in (part for item in np.ravel(given) for part in str(item).split(",")):
        if not (match := re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)):
            raise InputError(f"{flag} cannot read {part!r}; write numbers like 7,20-25")
        ranges.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    return ranges


def read_window(given: str | Sequence[float | None]) -> tuple[float, float]:
    """From a pair, or from "FIRST:LAST" in which either may be left out."""
    try:
        first, last = given.split(":") if isinstance(given, str) else given
        window = (
            float(-np.inf if first in ("", None) else first),
            float(np.inf if last in ("", None) else last),
        )
        if not window[0] < window[1]:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"--window is {given!r}; write FIRST:LAST, with the first earlier"
        ) from None
    return window
