"""A quantity that follows steps and ramps in time, such as a voltage protocol or a dose."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lagfit.arrays import Bools, Floats
from lagfit.errors import InputError
from lagfit.files import shipped
from lagfit.series.table import Column, as_table
from lagfit.series.times import SECONDS, time_unit

ROUNDING = 1e-9  # seconds; the same allowance as in stan/signals/protocol.stan
_VOLTS = {"v": 1.0, "mv": 1e-3}


@dataclass(frozen=True, eq=False)
class Protocol:
    """Segment k is a straight line from `first[k]` at `boundary[k]` to `last[k]` at the next."""

    boundary: Floats
    first: Floats
    last: Floats

    @property
    def slope(self) -> Floats:
        return (self.last - self.first) / np.diff(self.boundary)

    def at(self, time: Floats, rounding: float = 0.0) -> tuple[Floats, Floats]:
        """The value and slope at each time; at a boundary, those of the segment that begins."""
        k = np.searchsorted(self.boundary[1:-1], time + rounding, side="right")
        return self.first[k] + self.slope[k] * (time - self.boundary[k]), self.slope[k]

    def after_jump(self, time: Floats, duration: float) -> Bools:
        """Which times are at a jump or within `duration` after one."""
        jumps = np.r_[-np.inf, self.boundary[1:-1][np.abs(self.first[1:] - self.last[:-1]) > 1e-12]]
        latest = jumps[np.searchsorted(jumps, time + ROUNDING, side="right") - 1]
        return (time - latest <= duration + ROUNDING) & (duration > 0)


def read_voltage_protocol(name: str) -> Protocol:
    """A shipped protocol by name, or a file of the same form, in seconds and volts."""
    known = {path.stem: path for path in shipped("data", "protocols").glob("*.csv")}
    if name not in known and not Path(name).exists():
        raise InputError(
            f"there is no protocol {name!r}; give a file, or one of {', '.join(sorted(known))}"
        )
    table = as_table(known.get(name, name))
    columns = {column.name: column for column in table.columns}
    form = "give the columns 'start (ms)', 'end (ms)', 'from (mV)' and 'to (mV)', or s and V"

    def read(key: str) -> Floats:
        column = columns.get(key, Column(0, "", []))
        times = key in ("start", "end")
        scale = (
            SECONDS.get(time_unit(column.unit) or "") if times else _VOLTS.get(column.unit.lower())
        )
        if scale is None:
            raise InputError(f"the protocol {name} has no column {key!r} with a unit; {form}")
        return table.numbers(column) * scale

    start, end, first, last = map(read, ["start", "end", "from", "to"])
    last = np.where(np.isnan(last), first, last)
    joined = np.append(True, np.abs(start[1:] - end[:-1]) < ROUNDING)
    if not (good := joined & (end > start) & (np.abs(first) < 1) & (np.abs(last) < 1)).all():
        raise InputError(
            f"the protocol {name}, {table.where(int(np.argmin(good)))}: each row must start where "
            "the one before ends, end later, and have a voltage within 1 V"
        )
    return Protocol(np.append(start, end[-1]), first, last)
