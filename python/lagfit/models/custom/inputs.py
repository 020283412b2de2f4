"""A model's inputs that vary in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfit.arrays import Floats
from lagfit.errors import InputError, number
from lagfit.series.protocol import Protocol


@dataclass(frozen=True, eq=False)
class Input:
    """Either a data column, held or joined by straight lines, or a table of steps and ramps."""

    column: str | None = None
    linear: bool = False
    rows: Floats | None = None  # start, first value, last value

    def protocol(self, logged: tuple[Floats, Floats] | None, begin: float, end: float) -> Protocol:
        """The input from before `begin` to after `end`."""
        if self.rows is not None:
            (start, first, last), before = self.rows.T, 0.0
        else:
            assert logged is not None
            start, first = logged
            last, before = np.append(first[1:], first[-1]) if self.linear else first, first[0]
        margin = end - begin or 1.0
        boundary = np.r_[min(begin, start[0]) - margin, start, max(end, start[-1]) + margin]
        whole = Protocol(boundary, np.append(before, first), np.append(before, last))
        changes = np.append(
            True, (whole.first[1:] != whole.last[:-1]) | (np.diff(whole.slope) != 0)
        )
        ends = np.append(changes[1:], True)
        return Protocol(boundary[np.append(changes, True)], whole.first[changes], whole.last[ends])


def read_input(entry: Mapping[str, Any], key: str) -> Input:
    if ("column" in entry) == ("table" in entry):
        raise InputError(f'{key} needs either column = "NAME" or table = [[time, value], ...]')
    if "column" in entry:
        if entry.get("between", "hold") not in ("hold", "linear"):
            raise InputError(f'{key}.between is {entry["between"]!r}; give "hold" or "linear"')
        return Input(str(entry["column"]), entry.get("between") == "linear")
    table = entry["table"]
    listed = isinstance(table, list | tuple) and len(table) > 0
    if (
        "between" in entry
        or not listed
        or not all(isinstance(r, list | tuple) and len(r) in (2, 3) for r in table)
    ):
        raise InputError(
            f"{key} must hold only a table of [time, value] steps and [time, from, to] ramps"
        )
    rows = np.array(
        [[number(x, f"a cell of {key}") for x in (row[0], row[1], row[-1])] for row in table]
    )
    if (np.diff(rows[:, 0]) <= 0).any():
        raise InputError(f"the times of {key} do not increase; put its rows in order")
    if rows[-1, 1] != rows[-1, 2]:
        raise InputError(f"{key} ends with a ramp; add a row that says when it ends")
    return Input(rows=rows)
