"""Which group each well is in, from a list or from a table in the plate's own shape."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from lagfit.errors import InputError, suggest
from lagfit.reading.labels import alike, chosen_labels, is_label
from lagfit.reading.layouts.cells import WHITESPACE, decode, read_bytes, split
from lagfit.reading.layouts.workbook import sheet_cells
from lagfit.reading.wells import well_name, well_of

# A file, a table, or each well's group.
PlateMap: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, str | float]
Rows = list[list[str]]
MAX_BYTES = 10_000_000
_FORMS = (
    "list each well and its group, as in A1,control, or lay the groups out under the columns' "
    "numbers and beside the rows' letters"
)


class Wells(NamedTuple):
    groups: dict[str, str]  # by well, in the map's order
    column: str  # what the groups are of
    wanted: set[str]  # the wells that --where leaves
    columns: Sequence[str] = ()  # the names in --where that the map has


def read_plate_map(
    given: PlateMap, column: str | None, where: Mapping[str, Sequence[str]]
) -> Wells:
    """A list with several columns of labels needs a `column`, and `where` picks by any of them."""
    source = str(given) if isinstance(given, str | os.PathLike) else "the plate map"
    rows = [[" ".join(cell.split()) for cell in row] for row in _rows(given)]
    rows = [row for row in rows if any(row)]
    header, *body = _from_shape(rows, column or "group") or _from_list(rows, column or "group")
    body = [[*row, *[""] * (len(header) - len(row))] for row in body]
    # The column with most wells names them. Without any, the first names experiments.
    counts = [sum(well_of(row[i]) is not None for row in body) for i in range(len(header))]
    if not body or len(header) < 2:
        raise InputError(f"{source} is no map of a plate; {_FORMS}")
    key = counts.index(max(counts))
    others = [name for i, name in enumerate(header) if i != key and name]
    if column is None and len(others) != 1:
        raise InputError(f"{source} needs --group COLUMN; {suggest('', others)}")

    def cells(name: str) -> list[str]:
        if not (found := alike(others, name)):
            raise InputError(f"{source} has no column {name!r}; {suggest(name, others)}")
        return [row[header.index(found[0])] for row in body]

    wells = [well_name(*at) if (at := well_of(row[key])) else row[key] for row in body]
    names = [name.strip() for name in column.split(",")] if column and column not in others else []
    groups: dict[str, str] = {}
    for well, *labels in zip(wells, *map(cells, names or [column or others[0]]), strict=True):
        label = " ".join(filter(is_label, labels))
        if well and label and groups.setdefault(well, label) != label:
            raise InputError(
                f"{source} puts {well} in both {groups[well]!r} and {label!r}; keep one"
            )
    if not groups:
        raise InputError(f"{source} gives no well a group; {_FORMS}")
    wanted, picking = set(groups), [name for name in where if alike(others, name)]
    for name in picking:
        labels = chosen_labels([*dict.fromkeys(cells(name))], where[name], f"{source}: {name!r}")
        wanted &= {well for well, cell in zip(wells, cells(name), strict=True) if cell in labels}
    return Wells(groups, column or others[0], wanted, picking)


def _rows(given: PlateMap) -> Rows:
    if isinstance(given, Mapping):
        given = pd.DataFrame({"well": list(given), "group": list(given.values())})
    if isinstance(given, pd.DataFrame):
        frame = given if pd.api.types.is_integer_dtype(given.index) else given.reset_index()
        return [list(map(_text, row)) for row in [frame.columns, *frame.itertuples(index=False)]]
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"plate_map is {given!r}; give a file, a DataFrame, or each well's group")
    if (content := read_bytes(Path(given), MAX_BYTES)).startswith(b"PK\x03\x04"):
        return next((sheet.rows for sheet in sheet_cells(Path(given), content) if sheet.rows), [])
    lines = [line for line in decode(content)[0].splitlines() if not line.startswith("#")]
    marks = (mark for mark in "\t;," if 2 * sum(mark in x for x in lines) >= sum(map(bool, lines)))
    separator = next(marks, WHITESPACE)
    return [split(line, separator) for line in lines]


def _text(cell: object) -> str:
    return "" if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _from_shape(rows: Rows, column: str) -> Rows:
    """As a list, if a row of columns' numbers has rows beneath it that start with their letters."""
    for top, heading in enumerate(rows):
        numbers = {i: x for i, x in enumerate(heading) if well_of(f"A{x}")}
        if not numbers or len(numbers) < sum(map(bool, heading)) - 1 or any(map(well_of, heading)):
            continue
        edge, found = max(min(numbers) - 1, 0), [["well", column]]
        shift = min(numbers) == 0  # the heading has no cell above the letters
        for row in rows[top + 1 :]:
            if not re.fullmatch("[A-Pa-p]", "".join(row[edge : edge + 1])):
                break
            found += [[row[edge] + x, *row[i + shift : i + shift + 1]] for i, x in numbers.items()]
        if len(found) > 1 and not re.fullmatch("[A-Pa-p]", heading[edge]):
            return found
    return []


def _from_list(rows: Rows, column: str) -> Rows:
    """With a header, which a list of wells and their groups may lack."""
    bare = rows and any(map(well_of, rows[0])) and len(rows[0]) == 2
    return [["well", column][:: 1 if well_of(rows[0][0]) else -1], *rows] if bare else rows or [[]]
