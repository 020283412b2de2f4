"""Make one table of parts that each have their own times, by putting one under another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats
from lagfit.reading.numbers import is_missing
from lagfit.reading.table import Column, Table
from lagfit.reading.times import SECONDS
from lagfit.reading.units import is_unit

_OTHER_MARK = str.maketrans(",.", ".,")


class Part(NamedTuple):
    table: Table
    clock: Column
    columns: Mapping[str, Column]  # by their headers in the new table


def stacked(parts: Sequence[Part], source: str, unit: str | None) -> Table:
    """The time is the first column. The others are empty in the parts that lack them."""
    time, unit = _on_one_clock(parts, source, unit)
    columns = [Column(1, f"time ({unit})" if unit else "time", time)]
    for header in dict.fromkeys(header for part in parts for header in part.columns):
        given = [part.columns[header] for part in parts if header in part.columns]
        if len(units := {c.unit for c in given}) > 1 and all(map(is_unit, units)):
            raise InputError(
                f"{source}: {header!r} is in {' and in '.join(sorted(units))}; convert it to one"
            )
        cells = [cell for part in parts for cell in _cells(part, header)]
        held = np.concatenate([_held(part, header) for part in parts])
        held &= np.isfinite(time) | np.array([not is_missing(cell) for cell in cells])
        columns.append(Column(len(columns) + 1, header, cells, held=held))
    tables = [part.table for part in parts]
    return Table(
        source,
        columns,
        [number for table in tables for number in table.numbering],
        synthetic=any(table.synthetic for table in tables),
        notes=list(dict.fromkeys(note for table in tables for note in table.notes)),
        row_word=tables[0].row_word,
    )


def header_for(name: str, columns: Sequence[Column], taken: Sequence[str]) -> str:
    """For these columns as one, with their unit if they agree on it."""
    units = {column.unit for column in columns}
    unit = units.pop() if len(units) == 1 else ""
    while name.casefold() in ["time", *map(str.casefold, taken)]:
        name += "'"
    return f"{name} ({unit})" if unit else name


def _held(part: Part, header: str) -> Bools:
    column = part.columns.get(header)
    if column is None or column.held is None:
        return np.full(part.table.n_rows, column is not None)
    return column.held


def _cells(part: Part, header: str) -> Sequence[str]:
    """With decimal points, whatever its file has."""
    if (column := part.columns.get(header)) is None:
        return [""] * part.table.n_rows
    if isinstance(column.cells, np.ndarray):
        return [repr(value).removesuffix(".0") for value in column.cells.tolist()]
    if part.table.decimal is None and column.numeric:
        part.table.numbers(column)  # which asks for --decimal if that matters
    if part.table.decimal != "," or not column.numeric:
        return column.cells
    return [c.translate(_OTHER_MARK) if any(map(str.isdigit, c)) else c for c in column.cells]


def _on_one_clock(parts: Sequence[Part], source: str, unit: str | None) -> tuple[Floats, str]:
    """In the unit that is asked for, or else the first that is stated."""
    clocks = [part.table.clock(part.clock, unit) for part in parts]
    units = list(dict.fromkeys(clock.unit for clock in clocks if clock.unit))
    if len(units) > 1 and unit is None and all(each in SECONDS for each in units):
        return _on_one_clock(parts, source, units[0])
    if len(units) > 1 or len({clock.kind for clock in clocks}) > 1:
        listed = " and ".join(dict.fromkeys(part.clock.label for part in parts))
        raise InputError(
            f"{source}: the times in {listed} are of different kinds; write them alike"
        )
    origins = np.array([clock.origin for clock in clocks])
    if clocks[0].kind == "clock" and origins.any():  # some run through midnight
        starts = np.array([np.nanmin(clock.values) * SECONDS[units[0]] for clock in clocks])
        days = np.round((origins + starts - origins.max()) / SECONDS["d"])
        origins = origins - days * SECONDS["d"]
        origins -= np.min(origins + starts)
    else:
        origins -= origins.min()
    shifts = origins / SECONDS.get(units[0] if units else "s", 1)
    times = [clock.values + shift for clock, shift in zip(clocks, shifts, strict=True)]
    return np.concatenate(times), "".join(units)
