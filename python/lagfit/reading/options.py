"""The user's choices about reading data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats

Span = tuple[float, float]  # the first time and the last


@dataclass(frozen=True)
class Reading:
    """Columns go by name, or by number from 1."""

    time: str | None = None
    value: Sequence[str] = ()  # COLUMN or OUTPUT=COLUMN; several for one output are replicates
    replicate: str | None = None  # commas part several columns, as in `experiment`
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
    window: Span | None = None
    sweeps: Sequence[range] = ()  # of an ABF file, from 1
    keep_unobserved: bool = False  # whether an experiment that has no values is kept
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)  # each column's labels to keep
    gaps: Sequence[Span] = ()  # the times that are excluded
    times: Sequence[str] = ()  # in place of `time`: one for each column of values, or each file

    def leaves_out(self, time: Floats, unit: str = "") -> Bools:
        """Which times are outside the window or in a gap. Each of those must hold some."""

        def within(span: Span, flag: str) -> Bools:
            first, last = span
            inside = (time >= first - 1e-12 * abs(first)) & (time <= last + 1e-12 * abs(last))
            if not inside.any():
                raise InputError(
                    f"{flag} holds no data; give times from {np.nanmin(time):g} to "
                    f"{np.nanmax(time):g}" + f", in {unit}" * bool(unit)
                )
            return inside

        left_out = ~within(self.window or (-np.inf, np.inf), "--window") & ~np.isnan(time)
        for first, last in self.gaps:
            left_out |= within((first, last), f"--exclude {first:g}:{last:g}")
        if (left_out | np.isnan(time)).all():
            raise InputError("--exclude leaves no data; give a shorter range of times")
        return left_out


def read_ranges(given: str | int | Sequence[str | int], flag: str) -> list[range]:
    """From numbers, or from text such as "7,20-25"."""
    ranges = []
    for part in _parts(given):
        if not (match := re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)):
            times = ", or times like 1.5:2" * (flag == "--exclude")
            raise InputError(f"{flag} cannot read {part!r}; write numbers like 7,20-25{times}")
        ranges.append(range(int(match[1]), int(match[2] or match[1]) + 1))
    return ranges


def read_exclusions(given: str | int | Sequence[str | int]) -> tuple[list[range], list[Span]]:
    """The lines, and the ranges of times, which have a colon."""
    parts = _parts(given)
    lines = read_ranges([part for part in parts if ":" not in part], "--exclude")
    return lines, [read_span(part, "--exclude") for part in parts if ":" in part]


def _parts(given: str | int | Sequence[str | int]) -> list[str]:
    return [part for item in np.ravel(given) for part in str(item).split(",")]


def read_span(given: str | Sequence[float | None], flag: str) -> Span:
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
        raise InputError(f"{flag} is {given!r}; write FIRST:LAST, with the first earlier") from None
    return window
