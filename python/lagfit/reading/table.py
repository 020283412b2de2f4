"""A user's data as named columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats
from lagfit.reading.numbers import (
    BadCell,
    is_datum,
    is_missing,
    is_unmeasured,
    parse_numbers,
)
from lagfit.reading.times import SECONDS, Clock, is_written_time, parse_times, time_unit
from lagfit.reading.wells import well_in, well_of

T = TypeVar("T")
IN_MEMORY = "the data"  # the source of a table that is not from a file
_UNIX_DAY = 25569  # a spreadsheet's number for 1 January 1970
_TIME_NAME = re.compile(r"t|x|times?|time[ _].*|.*[ _]time|timestamp|date|datetime|elapsed|years?")
_TEMPERATURE = re.compile(
    r"^temp(\b|erat|_)|^t ?[^\w\s(\[/-]|[\u00b0\u00ba\u2103]|\btemperature\b", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Column:
    """`header` is as the user wrote it, and empty if there is none. `cells` is text or numbers."""

    number: int
    header: str
    cells: Sequence[str] | Floats
    alias: str = ""  # another name that the file gives it, such as a well's sample
    times: Sequence[str] = ()  # of its cells, if they differ from those in the table's first column
    clock: int = 0  # the number of its own column of times, if the table has several
    held: Bools | None = None  # the rows that are its own, if the rest are of other outputs

    @property
    def label(self) -> str:
        return repr(self.header[:60]) if self.header else f"column {self.number}"

    @cached_property
    def name(self) -> str:
        """The header in lower case, without its unit."""
        return self._parts()[0].casefold().lstrip("#")

    @property
    def unit(self) -> str:
        unit = self._parts()[1]
        return "" if unit.isupper() and well_of(unit) else unit

    @cached_property
    def names_time(self) -> bool:
        if not self.header and not isinstance(self.cells, np.ndarray):
            return len(self.cells) > 0 and is_written_time(self.cells[-1])
        return bool(
            _TIME_NAME.fullmatch(self.name) or (len(self.name) > 2 and time_unit(self.name))
        )

    @property
    def names_temperature(self) -> bool:
        return bool(_TEMPERATURE.search(self.header))

    @cached_property  # each well of a plate asks it of every column
    def numeric(self) -> bool:
        if isinstance(self.cells, np.ndarray):
            return bool(np.isfinite(self.cells).any())
        sample = self.cells[:: len(self.cells) // 500 + 1]
        known = [is_datum(c) or is_unmeasured(c) for c in sample if not is_missing(c)]
        return 2 * sum(known) > len(known)

    @cached_property
    def distinct(self) -> int:
        return len(set(self.cells))

    def as_text(self) -> list[str]:
        """Each cell on one line."""
        return [" ".join(c.split()) if isinstance(c, str) else f"{c:.15g}" for c in self.cells]

    def only(self, held: Bools) -> "Column":
        """With every other row empty."""
        if isinstance(self.cells, np.ndarray):
            return replace(self, cells=np.where(held, self.cells, np.nan), held=held)
        cells = [cell if own else "" for cell, own in zip(self.cells, held, strict=True)]
        return replace(self, cells=cells, held=held)

    def _parts(self) -> tuple[str, str]:
        header = " ".join(self.header.split())
        match = re.fullmatch(r"(.+?) ?[(\[](.*)[)\]]|(.+?) ?(?:/| in |, )\s?(.+)", header)
        if match:
            return match[1] or match[3], match[2] or match[4] or ""
        stem, _, last = header.rpartition("_")
        return (stem, last) if stem.lower() in ("t", "time") and time_unit(last) else (header, "")


@dataclass
class Table:
    source: str
    columns: list[Column]
    lines: Sequence[int] | None = None  # None if they count from 1
    decimal: str | None = "."
    synthetic: bool = False
    notes: list[str] = field(default_factory=list)
    place: str = ""  # where it is in its file, and what stands above it
    fault: str = ""  # why it cannot be used, to be said if it is the one that is wanted
    row_word: str = "row"  # what `lines` count: "line" in a file, or "column" if its rows go across
    absent: dict[str, str] = field(
        default_factory=dict
    )  # why it lacks a column, by lower-case name
    titles: Sequence[str] = ()  # the words that stand above it, the nearest first
    gathered: bool = False  # whether it was put together from other tables of its file
    restart: str = ""  # where the times start again, if it is a part that was cut off there
    untimed: str = ""  # why its times cannot be guessed

    @property
    def n_rows(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    @property
    def n_wells(self) -> int:
        return sum(well_in(column.header) is not None for column in self.columns)

    @property
    def paired(self) -> bool:
        return any(column.clock for column in self.columns)

    @property
    def numbering(self) -> Sequence[int]:
        """Each row's number, as the user counts it."""
        return range(1, self.n_rows + 1) if self.lines is None else self.lines

    def with_rows(self, rows: Sequence[int]) -> "Table":
        """Some of its rows, which keep their numbers."""

        def of(items: Sequence[T]) -> list[T]:
            return [items[row] for row in rows] if len(items) else []

        columns = [
            replace(
                c,
                cells=c.cells[list(rows)] if isinstance(c.cells, np.ndarray) else of(c.cells),
                times=of(c.times),
            )
            for c in self.columns
        ]
        return replace(self, columns=columns, lines=of(self.numbering), notes=list(self.notes))

    def key_of(self, column: Column) -> str:
        """What names this column and no other."""
        alone = [c.header for c in self.columns].count(column.header) == 1
        return column.header if alone and column.header else str(column.number)

    def where(self, row: int) -> str:
        return f"{self.row_word} {self.numbering[row]}"

    def numbers(self, column: Column) -> Floats:
        try:
            if not isinstance(column.cells, np.ndarray):
                return parse_numbers(column.cells, self.decimal)
            if np.isinf(column.cells).any():
                raise BadCell(int(np.argmax(np.isinf(column.cells))), "is not finite; use NaN")
            return column.cells
        except BadCell as bad:
            raise self._located(column, bad) from None

    def as_jacobian(self) -> tuple[Floats, list[str]]:
        """Every column as one matrix, with the parameters' names: the headers, or p0, p1, ..."""
        matrix = np.column_stack([self.numbers(column) for column in self.columns])
        return matrix, [column.header or f"p{column.number - 1}" for column in self.columns]

    def times(self, column: Column, unit: str | None) -> tuple[Floats, str]:
        """A column of times and their unit. They are converted to `unit` if they state another."""
        return self.clock(column, unit)[:2]

    def clock(self, column: Column, unit: str | None) -> Clock:
        stated = time_unit(column.unit) or time_unit(column.name)
        if not isinstance(column.cells, np.ndarray) and is_written_time(
            next((cell for cell in column.cells if not is_missing(cell)), "")
        ):
            try:
                clock, note = parse_times(column.cells, unit or stated)
            except BadCell as bad:
                raise self._located(column, bad) from None
            self.notes.append(note)
            return clock
        values = self.numbers(column)
        if column.name == "date" and 20_000 < np.nanmin(values) < np.nanmax(values) < 80_000:
            self.notes.append("dates are a spreadsheet's day numbers, counted from the first")
            unit = unit or "d"
            days = values - np.nanmin(values)
            origin = float(np.nanmin(values) - _UNIX_DAY) * SECONDS["d"]
            return Clock(days * SECONDS["d"] / SECONDS[unit], unit, "date", origin)
        if stated and unit in SECONDS and unit != stated:
            self.notes.append(f"times were converted from {stated} to {unit}")
            values = values * SECONDS[stated] / SECONDS[unit]
        return Clock(values, unit or stated or column.unit)

    def _located(self, column: Column, bad: BadCell) -> InputError:
        cell = str(column.cells[bad.index])[:40]
        return InputError(
            f"{self.source}, {self.where(bad.index)}: {cell!r} in {column.label} {bad}"
        )
