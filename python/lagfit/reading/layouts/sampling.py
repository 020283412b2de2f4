"""Give times to a table of samples that has none, from its file's settings."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfit.reading.clocks import as_times, could_be_time
from lagfit.reading.layouts.settings import Setting
from lagfit.reading.table import Column, Table
from lagfit.reading.times import SECONDS, time_unit

_QUANTITY = re.compile(
    r"(?:ch\d: ?)?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(\D*)", re.IGNORECASE
)
_PER_SECOND = re.compile(r"([kKMG]?)(?i:hz|sps|s(?:a|amples)?/s(?:ec)?)?")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_BRIEF = {"ns": 1e-9, "ps": 1e-12}
_COUNTER = re.compile(
    r"[ni]|n[or]\.?|index|seq(uence)?"
    r"|(sample|point|frame|scan|reading)s?([ _]?(n[or]\.?|#|number|index))?"
)


def has_times(table: Table) -> bool:
    """Whether a column is called the time, and is no count of the samples."""
    clocks = [c for c in table.columns if c.names_time and c.numeric]
    return table.paired or bool(clocks and clocks != [_counter(replace(table, columns=clocks))])


def with_stated_times(table: Table, settings: Sequence[Setting]) -> Table:
    """They take the place of a column that counts the samples, or else follow the last column."""
    first = table.lines[0] if table.lines and table.row_word == "line" else -1
    stated = {setting.kind: setting for setting in settings if setting.line < first}
    numeric = [column for column in table.columns if column.numeric]
    # Settings that share their rows with a table are surely its own.
    counter = _counter(table, any(setting.line == 0 for setting in stated.values()))
    if not counter and (not stated or (len(numeric) > 1 and could_be_time(table, numeric[0]))):
        return table
    if not (step := stated.get("interval") or stated.get("rate")):
        if counter and ("scale" in stated or counter.unit.lower() == "sequence"):
            doubt = f"{counter.label} counts the samples, and the file does not give their interval"
            return replace(table, untimed=f"{table.source}: {doubt}")
        return table
    steps = {_seconds(value, step) for value in step.values if re.search(r"\d", value)}
    if len(steps) != 1 or not (interval := steps.pop()) or not 0 < interval < np.inf:
        doubt = f"{step.text!r} gives no one interval between the samples"
        return replace(table, untimed=f"{table.source}: {doubt}")
    start = _seconds(stated["start"].values[0], stated["start"]) if "start" in stated else None
    count = np.arange(float(table.n_rows))
    if counter:
        if start is None and counter.name in ("", "x") and _number(step.values[0])[0] == 1:
            return table  # they are the times already, in that setting's unit
        count = table.numbers(counter)
        count = count - (np.nanmin(count) == 1 and start is None)
    number = counter.number if counter else len(table.columns) + 1
    time = np.round((start or 0) + interval * count, 9 - int(np.log10(interval)))
    clock = Column(number, "time (s)", time, counter.name if counter else "")
    note = (
        f"times are from the file's setting {step.text!r}: a sample every {interval:g} s, "
        f"from {np.nanmin(time):g} s"
    )
    columns = [*table.columns[: number - 1], clock, *table.columns[number:]]
    return replace(table, columns=columns, notes=[*table.notes, note])


def _counter(table: Table, any_name: bool = False) -> Column | None:
    """The column that counts the samples. Without a name, it must be the first of numbers."""
    for place, column in enumerate(c for c in table.columns if c.numeric):
        named = any(_COUNTER.fullmatch(word) for word in (column.name, column.unit.lower()))
        if not (named or column.name == "x" or (place == 0 and (any_name or not column.name))):
            continue
        if (count := as_times(table, column)) is not None:
            steps = np.diff(count := count[np.isfinite(count)])
            step = np.median(steps) if len(steps) else 0
            if not (count % 1).any() and (step == 1 or (named and step > 1 and place == 0)):
                return column
    return None


def _number(text: str) -> tuple[float | None, str]:
    """With the unit that follows it. 1,000 could be either of two numbers."""
    match = _QUANTITY.fullmatch(text.replace("\u2212", "-"))
    if not match or re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        return None, ""
    return float(match[1].replace(",", ".")), match[2].strip()


def _seconds(text: str, setting: Setting) -> float | None:
    """A time, or the interval of a rate. Without a unit, it is in seconds."""
    number, unit = _number(text)
    unit = unit or setting.unit
    if number is None:
        return None
    if setting.kind == "rate":
        match = _PER_SECOND.fullmatch(unit)
        return 1 / (number * _PREFIXES[match[1]]) if match and number else None
    size = SECONDS.get(time_unit(unit or "s") or "") or _BRIEF.get(unit.lower())
    return number * size if size else None
