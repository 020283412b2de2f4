"""A user's data as named columns, from a file, a DataFrame or arrays."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.arrays import Floats
from lagfit.errors import InputError
from lagfit.series.cells import MAX_ROWS, WHITESPACE, Cells, read_cells, split
from lagfit.series.numbers import (
    BadCell,
    decimal_mark,
    is_datum,
    is_missing,
    is_unmeasured,
    parse_numbers,
)
from lagfit.series.times import SECONDS, is_clock_or_date, parse_times, time_unit

# A path, a DataFrame, a dict of columns, (time, values), or an array.
Data: TypeAlias = (
    "str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | ArrayLike"
)
IN_MEMORY = "the data"  # the source of a table that is not from a file
_TIME_NAME = re.compile(r"t|x|times?|time[ _].*|.*[ _]time|timestamp|date|datetime|elapsed|years?")


@dataclass(frozen=True, eq=False)
class Column:
    """`header` is as the user wrote it, and empty if there is none. `cells` is text or numbers."""

    number: int
    header: str
    cells: Sequence[str] | Floats

    @property
    def label(self) -> str:
        return repr(self.header[:60]) if self.header else f"column {self.number}"

    @property
    def name(self) -> str:
        """The header in lower case, without its unit."""
        return self._parts()[0].casefold()

    @property
    def unit(self) -> str:
        return self._parts()[1]

    @property
    def names_time(self) -> bool:
        return bool(
            _TIME_NAME.fullmatch(self.name) or (len(self.name) > 2 and time_unit(self.name))
        )

    @property
    def numeric(self) -> bool:
        if isinstance(self.cells, np.ndarray):
            return bool(np.isfinite(self.cells).any())
        sample = self.cells[:: len(self.cells) // 500 + 1]
        known = [is_datum(c) or is_unmeasured(c) for c in sample if not is_missing(c)]
        return 2 * sum(known) > len(known)

    @property
    def distinct(self) -> int:
        return len(set(self.cells))

    def as_text(self) -> list[str]:
        """Each cell on one line."""
        return [" ".join(c.split()) if isinstance(c, str) else f"{c:.15g}" for c in self.cells]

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
    lines: Sequence[int] | None = None  # None for data that is not from a file
    decimal: str | None = "."
    synthetic: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def n_rows(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def where(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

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
        """A column of times and their unit. `unit` is for times that are not plain numbers."""
        stated = time_unit(column.unit) or time_unit(column.name)
        if not isinstance(column.cells, np.ndarray) and is_clock_or_date(
            next((cell for cell in column.cells if not is_missing(cell)), "")
        ):
            try:
                values, unit, note = parse_times(column.cells, unit or stated)
            except BadCell as bad:
                raise self._located(column, bad) from None
            self.notes.append(note)
            return values, unit
        values = self.numbers(column)
        if column.name == "date" and 20_000 < np.nanmin(values) < np.nanmax(values) < 80_000:
            self.notes.append("dates are a spreadsheet's day numbers, counted from the first")
            unit = unit or "d"
            return (values - np.nanmin(values)) * SECONDS["d"] / SECONDS[unit], unit
        return values, unit or stated or column.unit

    def _located(self, column: Column, bad: BadCell) -> InputError:
        cell = str(column.cells[bad.index])[:40]
        return InputError(
            f"{self.source}, {self.where(bad.index)}: {cell!r} in {column.label} {bad}"
        )


def as_table(data: Any, decimal: str | None = None) -> Table:
    """From a path, a DataFrame, a dict of columns, a (time, values) pair, or an array."""
    if isinstance(data, str | os.PathLike):
        table = _from_cells(str(data), read_cells(Path(data)))
    else:
        table = _from_memory(data)
    text = [c.cells for c in table.columns if not isinstance(c.cells, np.ndarray)]
    table.synthetic |= any(len(cells) and cells[0].lower() == "synthetic" for cells in text)
    if decimal:
        table.decimal = decimal
    return table


def _from_memory(data: Any) -> Table:
    try:
        if isinstance(data, pd.Series):
            counted = data.index.name is None and pd.api.types.is_integer_dtype(data.index)
            frame = pd.DataFrame({"time": data.index, "value": data.to_numpy()})
            frame = frame[["value"]] if counted and data.index.has_duplicates else frame
        elif isinstance(data, pd.DataFrame):
            named = data.index.name is not None or isinstance(data.index, pd.DatetimeIndex)
            frame = data.rename_axis(data.index.name or "time").reset_index() if named else data
        elif isinstance(data, Mapping):
            frame = pd.DataFrame(dict(data))
        elif isinstance(data, tuple | list) and len(data) == 2 and np.ndim(data[0]) == 1:
            frame = pd.DataFrame({"time": list(data[0]), "value": list(data[1])})
        else:
            frame = pd.DataFrame(data if isinstance(data, np.ndarray) else np.asarray(data))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the data cannot be read as columns ({error}); give a path, a DataFrame, "
            "or (time, values) of equal length"
        ) from None
    if len(frame) > MAX_ROWS or frame.shape[1] > 10_000:
        raise InputError(
            f"the data is over the limit of {MAX_ROWS:,} rows or 10,000 columns; thin it"
        )
    columns = []
    for i, (header, values) in enumerate(frame.items(), 1):
        if pd.api.types.is_timedelta64_dtype(values):
            values = values.dt.total_seconds()
        if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values):
            cells: Sequence[str] | Floats = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = [str(value).strip() for value in values]
        columns.append(Column(i, header if isinstance(header, str) else "", cells))
    return Table(IN_MEMORY, columns)


def _from_cells(source: str, cells: Cells) -> Table:
    rows, lines = cells.rows, cells.lines
    sample = [row for row in rows[:300] + rows[300:][-100:] if any(map(is_datum, row))]
    if not sample:
        raise InputError(f"{source} holds no numbers; give a table with a time and a value column")
    width = Counter(_filled(row) for row in sample).most_common(1)[0][0]
    counts = Counter(i for row in sample for i, cell in enumerate(row) if is_datum(cell))
    numeric = [i for i, count in counts.items() if 2 * count > len(sample)] or list(counts)
    first = _first_data_row(rows, numeric, width)
    header = _header(cells, first, width)
    end = len(rows)
    while end > first + 1 and _is_footer(rows[end - 1]):
        end -= 1
    if 0 < len(rows) - end <= 5 and width > 1:
        cells.notes.append(f"left out the footer, from line {lines[end]} on")
    else:
        end = len(rows)
    above = [" ".join(row) for row in rows[:first]] + list(cells.comments.values())[:50]
    rows, lines = rows[first:end], lines[first:end]
    if header and len(header) == width - 1 and cells.separator == WHITESPACE:
        header.insert(0, "")  # R writes no name above its row names
    width = max(width, len(header)) if header else max(map(_filled, sample))
    for row, line in zip(rows, lines, strict=True):
        if len(row) != width:
            unplaced = cells.separator == WHITESPACE and len(row) < width and width > 2
            if _filled(row) > width or unplaced:
                raise InputError(
                    f"{source}, line {line}: {_filled(row)} cells where the table has {width}; "
                    "check its separators, and write NA for a missing value"
                )
            row.extend([""] * (width - len(row)))
    header += [""] * (width - len(header))
    columns = [Column(i + 1, header[i], [row[i] for row in rows]) for i in range(width)]
    mark = decimal_mark(chain.from_iterable(rows), cells.separator)
    synthetic = any(re.match(r"synthetic\b", line, re.IGNORECASE) for line in above)
    return Table(source, columns, lines, mark, synthetic, cells.notes)


def _is_footer(row: list[str]) -> bool:
    summary = re.fullmatch(r"(totals?|sum|mean|average):?", row[0], re.IGNORECASE)
    return bool(summary) or not any(is_datum(cell) or (cell and is_missing(cell)) for cell in row)


def _filled(row: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _first_data_row(rows: list[list[str]], numeric: list[int], width: int) -> int:
    """Skip titles and headers, but never a row of data with a mistake in it."""

    def held(row: list[str]) -> list[str]:
        return [row[i] for i in numeric if i < len(row)]

    def clean(row: list[str]) -> bool:
        return any(map(is_datum, held(row))) and all(
            is_datum(c) or is_unmeasured(c) for c in held(row)
        )

    def heading(row: list[str]) -> bool:
        if any(map(is_datum, held(row))):
            return Column(0, row[0], []).names_time  # such as "time, 1, 2, 3" over wells
        return not all(map(is_missing, held(row) or row))

    streak = next((i for i in range(len(rows)) if all(map(clean, rows[i : i + 3]))), len(rows) - 1)
    headings = [i for i in range(streak) if heading(rows[i])]
    # A text row just below a row of data is a mistake in the data, if a full header came before.
    for earlier, later in zip(headings[::-1][1:], headings[::-1], strict=False):
        if _filled(rows[earlier]) >= width and any(map(clean, rows[earlier:later])):
            headings.remove(later)
    if headings and width == 1 and any(map(clean, rows[: headings[-1]])):
        headings.pop()
    return headings[-1] + 1 if headings else 0


def _header(cells: Cells, first: int, width: int) -> list[str]:
    """The names above the data, joined to a row of units if there is one."""
    above = [row[: _filled(row)] for row in cells.rows[max(first - 2, 0) : first]]
    comments = [text for line, text in cells.comments.items() if line < cells.lines[first]]
    if not above and comments:  # as numpy.savetxt writes it
        names = split(comments[-1], cells.separator or WHITESPACE)
        named = len(names) == width and any(Column(0, name, []).names_time for name in names)
        return names if named else []
    if len(above) == 2 and len(above[0]) >= width:
        units = [cell.strip("()[]") for cell in above[1]]
        bracketed = all(cell[:1] in "([" for cell in above[1])
        timed = any(Column(0, name, []).names_time for name in above[0])
        if bracketed or (timed and any(map(time_unit, units))):
            units += [""] * len(above[0])
            return [f"{n} ({u})" if u else n for n, u in zip(above[0], units, strict=False)]
    if not above or sum(map(bool, above[-1])) < min(width, 2) - (above[-1][:1] == [""]):
        return []
    if cells.separator == WHITESPACE and len(above[-1]) > width:
        return []  # a title, or names with spaces in them
    return above[-1]
