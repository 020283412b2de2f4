"""Read a voltage protocol: steps and ramps, a sampled trace, or an ABF file's command."""

from pathlib import Path

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats
from lagfit.reading.abf.sweeps import COMMAND
from lagfit.reading.sources import as_table
from lagfit.reading.table import Column, Table
from lagfit.reading.times import SECONDS, time_unit
from lagfit.runtime.files import shipped
from lagfit.series.protocol import ROUNDING, Protocol
from lagfit.series.traces import trace_protocol

_VOLTS = {"v": 1.0, "mv": 1e-3}
TOLERANCE = 4e-6  # volts, between a trace and its segments
LEAST_STEP = 1e-3  # volts
SLOWEST_SAMPLING = 0.005  # seconds. No voltage clamp is that slow, so such times are milliseconds.
MOST_SEGMENTS = 200_000


def read_voltage_protocol(name: str) -> Protocol:
    """A shipped protocol by name, or a file, in seconds and volts."""
    known = {path.stem: path for path in shipped("data", "protocols").glob("*.csv")}
    if name not in known and not Path(name).exists():
        raise InputError(
            f"there is no protocol {name!r}; give a file, or one of {', '.join(sorted(known))}"
        )
    table = as_table(known.get(name, name))
    columns = {column.name: column for column in table.columns}
    if "start" not in columns:
        return _from_trace(table)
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


def voltage_trace(time: Floats, voltage: Floats, what: str, unit: str = "") -> Protocol:
    """From increasing times in seconds. Without a unit, voltages beyond 1 are in mV."""
    scale = _VOLTS.get(unit.lower()) if unit else 1e-3 if np.abs(voltage).max() > 1 else 1.0
    if scale is None or np.abs(voltage).max() * scale >= 1:
        raise InputError(f"{what} is no voltage within 1 V; give it in mV or V, and say which")
    if len(time) < 2 or (np.diff(time) <= 0).any():
        raise InputError(f"the times of {what} do not increase; give one voltage at each time")
    volts = voltage * scale
    # A trace is no more exact than its rounding, or than its noise if it was measured.
    levels = np.diff(np.unique(volts))
    rounding = levels.min() if len(levels) > 20 else 0.0
    noise = np.median(np.abs(np.diff(volts, 4))) / 5.6 if len(volts) > 20 else 0.0
    tolerance = max(TOLERANCE, 1.01 * rounding * (rounding < LEAST_STEP), 6 * noise)
    protocol = trace_protocol(time, volts, tolerance, max(LEAST_STEP, 2 * tolerance))
    if len(protocol.first) > MOST_SEGMENTS:
        raise InputError(f"{what} bends over {MOST_SEGMENTS:,} times; give a part of it")
    return protocol


def _from_trace(table: Table) -> Protocol:
    what = f"the protocol {table.source}"
    if COMMAND in table.absent:
        raise InputError(table.absent[COMMAND])
    numeric = [column for column in table.columns if column.numeric]
    clock = next((column for column in numeric if column.names_time), numeric[0])
    others = [column for column in numeric if column is not clock]
    named = [c for name in (COMMAND, "voltage", "v") for c in others if c.name == name]
    if not named and (len(others) != 1 or others[0].unit.lower() not in ("", *_VOLTS)):
        raise InputError(
            f"{what} has no column of voltages; give a sampled trace as 'time (s)' and 'voltage "
            "(mV)', or steps and ramps as 'start (ms)', 'end (ms)', 'from (mV)' and 'to (mV)'"
        )
    column, (time, unit) = (named or others)[0], table.times(clock, None)
    voltage = table.numbers(column)
    if (bad := np.isnan(time + voltage)).any():
        raise InputError(f"{what}, {table.where(int(np.argmax(bad)))}: a cell is empty; fill it in")
    if column.name == COMMAND:  # of an ABF file, whose sweeps follow one another
        count = int(np.sum(time == 0))
        if len(time) % count or np.ptp(voltage.reshape(count, -1), axis=0).any():
            raise InputError(
                f"the sweeps of {what} have different commands; fit that file itself, with no "
                "protocol set, and each sweep gets its own"
            )
        time, voltage = time[: len(time) // count], voltage[: len(time) // count]
    if not unit and len(time) >= 100:
        unit = "ms" if np.median(np.diff(time)) >= SLOWEST_SAMPLING else "s"
    if unit not in SECONDS:
        raise InputError(f"{what} does not give its unit of time; name the column 'time (ms)'")
    return voltage_trace(time * SECONDS[unit], voltage, what, column.unit)
