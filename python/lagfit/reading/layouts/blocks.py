"""Make a block of rows into a table: where its data begins, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

from lagfit.reading.layouts.cells import WHITESPACE, Cells, split, spread_sample
from lagfit.reading.numbers import decimal_mark, is_datum, is_unmeasured
from lagfit.reading.table import Column, Table
from lagfit.reading.times import time_unit
from lagfit.reading.units import is_unit
from lagfit.reading.wells import well_of
from lagfit.series.dataset import MIN_POINTS

_SUMMARY = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)


class Block(NamedTuple):
    """The rows from `start` to `end` are plainly data. Those around them may be."""

    rows: list[list[str]]
    lines: Sequence[int]
    start: int
    end: int


def names_time(cell: str) -> bool:
    return 0 < len(cell) < 60 and not cell[0].isdigit() and Column(0, cell, []).names_time


def filled(row: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return (
        len(row)
        if row and row[-1]
        else max((i + 1 for i, cell in enumerate(row) if cell), default=0)
    )


def to_table(source: str, cells: Cells, block: Block, top: int, across: bool = False) -> Table:
    """`top` is the block's first row among `cells`. With `across`, its rows were columns there."""
    rows, lines, notes = block.rows, block.lines, []
    sample = [
        row for row in spread_sample(rows[block.start : block.end]) if any(map(is_datum, row))
    ]
    width = Counter(map(filled, sample)).most_common(1)[0][0]
    counts = Counter(i for row in sample for i, cell in enumerate(row) if is_datum(cell))
    numeric = [i for i, count in counts.items() if 2 * count > len(sample)] or list(counts)
    first = block.start if across else _first_data_row(block, numeric, width)
    header, aliases = _names(cells, block, first, width, numeric)
    end = len(rows)
    while end > first + 1 and width > 1 and _SUMMARY.fullmatch(rows[end - 1][0]):
        end -= 1
    if end < len(rows):
        notes.append(f"left out the footer, from line {lines[end]} on")
    place = _place(cells, top if across else top + first, lines[end - 1], across)
    rows, lines = rows[first:end], lines[first:end]
    if header and len(header) == width - 1 and cells.separator == WHITESPACE:
        header.insert(0, "")  # R writes no name above its row names
    width, fault = max(width, len(header)) if header else max(map(filled, sample)), ""
    for row, line in zip(rows, lines, strict=True):
        if len(row) != width:
            unplaced = cells.separator == WHITESPACE and len(row) < width and width > 2
            if not fault and (filled(row) > width or unplaced):
                fault = (
                    f"{source}, line {line}: {filled(row)} cells where the table has {width}; "
                    "check its separators, and write NA for a missing value"
                )
            row.extend([""] * (width - len(row)))
    header, aliases = (names + [""] * (width - len(names)) for names in (header, aliases))
    columns = [Column(i + 1, header[i], [row[i] for row in rows], aliases[i]) for i in range(width)]
    table = of_columns(source, cells, columns, lines, top + first)
    titles = _titles(cells, top if across else top + first)
    notes = [*table.notes, *notes]
    word = "column" if across else "line"
    return replace(table, notes=notes, place=place, fault=fault, row_word=word, titles=titles)


def of_columns(
    source: str, cells: Cells, columns: list[Column], lines: Sequence[int], first: int
) -> Table:
    """With what the file says of all its tables. `first` is the row at which this one begins."""
    rows = zip(*(column.cells for column in columns), strict=True)
    mark = decimal_mark(chain.from_iterable(rows), cells.separator)
    above = [" ".join(row) for row in cells.rows[: min(first, 50)]]
    above += list(cells.comments.values())[:50]
    synthetic = any(re.match(r"synthetic\b", line, re.IGNORECASE) for line in above)
    notes = cells.notes + [f"read the sheet {cells.sheet!r}"] * bool(cells.sheet)
    if len(lines) and all(
        b - a == 1 for a, b in pairwise(lines)
    ):  # which saves a long file's memory
        lines = range(lines[0], lines[-1] + 1)
    return Table(source, columns, lines, mark, synthetic, notes, row_word="line")


def _titles(cells: Cells, first: int) -> list[str]:
    """Short rows above the data and the corners of rows of cycle numbers, the nearest first."""
    titles = []
    for row in reversed(cells.rows[max(first - 4, 0) : first]):
        written = [cell for cell in row if cell]
        if [cell.removesuffix(".0") for cell in written[-2:]] == [
            str(len(written) - 2),
            str(len(written) - 1),
        ]:
            titles.append(written[0])
        elif len(written) == 1 or (len(written) == 2 and not any(map(names_time, written))):
            titles.append(" ".join(written))
        elif any(map(is_datum, written)):
            break
    return titles


def _place(cells: Cells, first: int, last: int, across: bool) -> str:
    """For a person to know it by: its lines, and a title that stands alone above it."""
    lone = [
        written[0]
        for row in cells.rows[max(first - 4, 0) : first]
        if len(written := [c for c in row if c]) == 1
    ]
    text = (
        f"across from line {cells.lines[first]}"
        if across
        else f"at lines {cells.lines[first]} to {last}"
    )
    text += f" of the sheet {cells.sheet!r}" * bool(cells.sheet)
    return text + (f" under {lone[-1][:40]!r}" if lone else "")


def _first_data_row(block: Block, numeric: list[int], width: int) -> int:
    """Skip titles and names, but never a row of data with a mistake in it."""

    # The first rows are wider than most where some columns end early.
    above, top = block.rows[: block.start][-1:], block.rows[block.start : block.end][:MIN_POINTS]
    widest = max([min(map(filled, top)), *(filled(r) for r in above if not any(map(is_datum, r)))])

    def is_data(row: list[str]) -> bool:
        held = [row[i] for i in numeric if i < len(row)]
        if any(map(is_datum, held)):
            worded = sum(bool(c) and not (is_datum(c) or is_unmeasured(c)) for c in held)
            alike = abs(filled(row) - width) <= width // 2
            wider = width < filled(row) <= widest and not worded
            return not any(map(names_time, row[:2])) and worded <= 1 and (alike or wider)
        return all(map(is_unmeasured, held or row))

    first = block.start
    # A setting, such as "Temperature, 37", may stand directly on data that has no names.
    while (
        first < min(block.start + 5, block.end - 1)
        and not is_data(block.rows[first])
        and filled(block.rows[first]) != width
    ):
        first += 1
    while first > 0 and is_data(block.rows[first - 1]):
        first -= 1
    return first


def _names(
    cells: Cells, block: Block, first: int, width: int, numeric: list[int]
) -> tuple[list[str], list[str]]:
    """Each column's name, and any second one. A row of wells names them better than any other."""
    above = [row[: filled(row)] for row in block.rows[:first]]
    header, aliases = _header(cells, above[-3:], block.lines[first], width, numeric)
    timed = next(
        (row for row in reversed(above[-4:]) if len(row) > 1 and any(map(names_time, row))), None
    )
    if timed is None or cells.separator == WHITESPACE:
        return header, aliases
    padded = [row + [""] * (width - len(row)) for row in above[-4:]]
    joined = [list(map("".join, zip(a, b, strict=False))) for a, b in pairwise(padded)]
    for row in [*reversed(padded), *joined]:
        if (
            2 * sum(bool(well_of(cell)) for cell in row) >= max(width - 3, 1)
            and row[: len(timed)] != timed
        ):
            base = header if any(map(names_time, header)) else timed
            pairs = list(zip(row, base + [""] * width, strict=False))
            return [a if well_of(a) else b for a, b in pairs], [
                b * bool(well_of(a)) for a, b in pairs
            ]
    return header, aliases


def _header(
    cells: Cells, above: list[list[str]], line: int, width: int, numeric: list[int]
) -> tuple[list[str], list[str]]:
    """The names above the data, joined to a row of units if there is one, and their aliases."""
    comments = [text for at, text in cells.comments.items() if at < line]
    if not above and comments:  # as numpy.savetxt writes it
        names = split(comments[-1], cells.separator or WHITESPACE)
        return names if len(names) == width and any(map(names_time, names)) else [], []
    for i in reversed(range(len(above) - 1)):  # remarks may follow the units, but not on the time
        if _has_units(above[i], above[i + 1], width, numeric) and (
            i + 2 == len(above) or not any(above[-1][:1])
        ):
            header, aliases = _with_units(above[i], above[i + 1])
            return header, _group_titles(above[i], above[:i]) or aliases
    if not above or sum(map(bool, above[-1])) < min(width, 2) - (above[-1][:1] == [""]):
        return [], []
    names = above[-1]
    if cells.separator == WHITESPACE and len(names) > width:
        # A label and then the names; or else a title, or names with spaces in them.
        return names[1:] if len(names) == width + 1 and names[0].endswith(":") else [], []
    return names, _group_titles(names, above[:-1])


def _has_units(names: list[str], below: list[str], width: int, numeric: list[int]) -> bool:
    if len(names) < width or not any(below):
        return False
    timed = any(map(names_time, names))
    if all(cell[:1] in "([" for cell in below) or (timed and any(map(time_unit, below))):
        return True
    if any(len(name) > 1 and (name[0].isdigit() or is_datum(name)) for name in names):
        return False  # a setting
    known = [is_unit(cell) for j, cell in enumerate(below) if cell and j in numeric]
    if len(names) == width and known and all(known):
        return True
    return timed and width > 2 and any(known) and not any(map(names_time, below))


def _with_units(names: list[str], below: list[str]) -> tuple[list[str], list[str]]:
    """Where only the lower row could name the time, as "Second" does, both rows are names."""
    units = [cell.strip("()[]") for cell in [*below, *[""] * len(names)][: len(names)]]
    if any(map(names_time, names)) or all(cell[:1] in "([" for cell in below):
        aliases = []
    else:
        aliases = [n if names_time(u) else u for n, u in zip(names, units, strict=True)]
        names = [
            "" if names_time(u) else f"channel {n}" if n.isdigit() else n
            for n, u in zip(names, units, strict=True)
        ]
    return [f"{n} ({u})" if n and u else n or u for n, u in zip(names, units, strict=True)], aliases


def _group_titles(names: list[str], above: list[list[str]]) -> list[str]:
    """Where the names come round again, the row above may have a title over each round."""
    starts = [j for j, name in enumerate(names) if name == names[0]]
    if len(starts) < 2 or not above:
        return []
    titles = []
    for first, end in pairwise([*starts, len(names)]):
        titles += ["", *[next(filter(None, above[-1][first:end]), "")] * (end - first - 1)]
    return titles
