"""A model's inputs that vary in time."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lagfit.errors import InputError, number
from lagfit.models.custom.expression import Node, parse
from lagfit.models.custom.keys import inline_table
from lagfit.numerics.arrays import Floats
from lagfit.series.protocol import Protocol
from lagfit.series.traces import jumps_in, trace_protocol

# Beyond so many changes, a column is a sampled trace, and the solver does not restart at each.
MOST_BENDS, MOST_JUMPS = 500, 5000
BETWEEN = ("hold", "backward", "linear")
LEAST_JUMP = 0.005  # of a trace's range


@dataclass(frozen=True, eq=False)
class Input:
    """Either a data column, held or joined by straight lines, or a table of steps and ramps."""

    column: str | None = None
    between: str = ""  # one of BETWEEN, unless the table's layout is left to decide
    rows: Floats | None = None  # start, first value, last value
    traced: bool = False  # whether the solver follows its bends within a segment
    delay: Node | None = None

    @property
    def linear(self) -> bool:
        return self.between == "linear"

    @property
    def stepwise(self) -> bool:
        """Whether it is constant between the solver's restarts."""
        ramps = self.rows is not None and (self.rows[:, 1] != self.rows[:, 2]).any()
        return not (self.linear or self.traced or ramps or self.delay)

    def is_trace(self, logged: tuple[Floats, Floats] | None) -> bool:
        if logged is None or self.delay:
            return False
        time, values = logged
        if self.linear:
            return int(np.count_nonzero(np.diff(np.diff(values) / np.diff(time)))) > MOST_BENDS
        return int(np.count_nonzero(np.diff(values))) > MOST_JUMPS

    def as_trace(self, logged: tuple[Floats, Floats], tolerance: float) -> Protocol:
        """Straight lines within that share of its range, between which only true steps jump."""
        time, values = logged
        span = float(np.ptp(values))
        if not self.linear:  # lines through the middle of each held value have the same area
            smooth = np.append(False, ~jumps_in(values, LEAST_JUMP * span))
            values = np.where(smooth, (values + np.roll(values, 1)) / 2, values)
        found = trace_protocol(
            time, values, tolerance * span, np.inf if self.linear else LEAST_JUMP * span
        )
        # It stays level before its first sample and after its last.
        ends, far = [logged[1][0], logged[1][-1]], 1e9 * np.ptp(time)
        last = np.append(found.last[:-1], values[-1])
        boundary = np.r_[
            time[0] - far,
            found.boundary[:-1],
            max(time[-1], np.nextafter(found.boundary[-2], np.inf)),
            time[-1] + far,
        ]
        return Protocol(
            boundary, np.r_[ends[0], found.first, ends[1]], np.r_[ends[0], last, ends[1]]
        )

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


def carried_back(logged: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The log that, when held, gives each value over the interval that ends at its time."""
    time, values = logged
    lead = time[0] - (time[-1] - time[0] or 1 + abs(time[0])) / len(time)
    return np.append(lead, np.nextafter(time[:-1], np.inf)), values


def read_input(given: object, key: str, known: Collection[str]) -> Input:
    entry = inline_table(given, key, "column", ["table", "between", "delay"])
    delay = parse(entry["delay"], f"{key}.delay", known) if "delay" in entry else None
    if ("column" in entry) == ("table" in entry):
        raise InputError(f'{key} needs either column = "NAME" or table = [[time, value], ...]')
    if "column" in entry:
        if entry.get("between", "hold") not in BETWEEN:
            raise InputError(
                f'{key}.between is {entry["between"]!r}; give "hold", "backward" or "linear"'
            )
        return Input(str(entry["column"]), entry.get("between", ""), delay=delay)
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
    return Input(rows=rows, delay=delay)
