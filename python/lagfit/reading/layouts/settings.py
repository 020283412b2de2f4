"""What a file says of how it was sampled: an interval or a rate, and perhaps a start.

An oscilloscope writes these above its samples, beside the first few, or after the columns' names.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from lagfit.reading.layouts.cells import WHITESPACE, Cells
from lagfit.reading.numbers import is_datum

MOST_BESIDE = 40  # rows in which settings may stand beside the data
_KEYS = {
    "interval": r"(sampl(e|ing)|time) ?(interval|period|step|increment)|sampling time|interval"
    r"|([xt] ?)?increment|[xt] ?incr?|delta ?[xt]|dt|h ?resolution",
    "rate": r"sampl(e|ing) ?(rate|freq(uency)?)|fs",
    "start": r"start( time)?|[xt]0|x ?(org|origin|zero|start)|h ?offset",
    "scale": r"horizontal scale|time ?base|(time|sec)/div",
}
_SETTING = re.compile(
    "(?:" + "|".join(f"(?P<{kind}>{keys})" for kind, keys in _KEYS.items()) + ")"
    r"(?: ?[(\[](?P<unit>[^)\]]*)[)\]])?(?: *[:=\t][\s:=]*| +(?=[-+.\d])|$)(?P<values>.*)",
    re.IGNORECASE,
)
_NAMES = re.compile(r"(trace|channel) ?name|source", re.IGNORECASE)


class Setting(NamedTuple):
    line: int  # it holds for the tables after it; 0 if it shares its row with one
    kind: str  # a key of `_KEYS`
    text: str  # as it was written
    unit: str  # if that stands apart from the number
    values: list[str]  # there may be one for each channel


def lift_settings(cells: Cells) -> tuple[Cells, list[Setting]]:
    """The cells without the settings that share their rows with a table, and those settings."""
    head = [list(row) for row in cells.rows[:MOST_BESIDE]]
    later = cells.rows[MOST_BESIDE : 2 * MOST_BESIDE] or head[-1:]
    used = {j for row in later if any(map(is_datum, row)) for j, cell in enumerate(row) if cell}
    places = [_among_names, _over_values, _beside] if used else []
    if found := [setting for place in places for setting in place(head, used)]:
        kept = [i for i, row in enumerate(head) if any(row)]
        rows = [*(head[i] for i in kept), *cells.rows[MOST_BESIDE:]]
        lines = [*(cells.lines[i] for i in kept), *cells.lines[MOST_BESIDE:]]
        cells = replace(cells, rows=rows, lines=lines)
    return cells, [setting for setting in found if setting and setting.values]


def settings_above(cells: Cells) -> list[Setting]:
    """Those that have rows or comments to themselves, in order."""
    joint = " " if cells.separator == WHITESPACE else "\t"
    found = [
        _setting(line, joint.join(filter(None, row[:20])))
        for line, row in zip(cells.lines, cells.rows, strict=True)
        if (row[0] or next(filter(None, row), ""))[:1].isalpha()
    ]
    found += [
        _setting(line, re.sub(r"\||, |(?<!\d),|,(?!\d)", "\t", text).strip())
        for line, text in cells.comments.items()
    ]
    return sorted(setting for setting in found if setting and setting.values)


def _setting(line: int, text: str) -> Setting | None:
    if not (match := _SETTING.fullmatch(text[:400].replace("_", " ").replace(";", "\t"))):
        return None
    values, unit = list(filter(None, map(str.strip, match["values"].split("\t")))), match["unit"]
    if len(values) > 1 and values[1].isalpha():
        values, unit = values[:1], values[1]
    kind = next(kind for kind in _KEYS if match[kind])
    return Setting(line, kind, " ".join(text.split())[:60], unit or "", values)


def _gives_step(cell: str) -> bool:
    setting = _setting(0, cell)
    return setting is not None and setting.kind in ("interval", "rate")


def _holds_data(row: list[str], used: set[int]) -> bool:
    return any(is_datum(row[j]) for j in used if j < len(row))


def _over_values(head: list[list[str]], used: set[int]) -> Iterator[Setting | None]:
    """Named in a first column that the data leaves empty, with no row of names to end them."""
    named = [row for row in head if row[0]]
    words = (cell for row in head if not row[0] for cell in row if cell and not is_datum(cell))
    if min(used) == 1 and any(_gives_step(row[0]) for row in named) and not any(words):
        for row in named:
            yield _setting(0, "\t".join(filter(None, row)))
            row[:] = ["", *row[1:]] if _NAMES.fullmatch(row[0]) else [""]


def _beside(head: list[list[str]], used: set[int]) -> Iterator[Setting | None]:
    """In columns before the data that hold nothing further down. Those are emptied."""
    first = min(used)
    if any(any(map(_gives_step, row[:first])) and _holds_data(row, used) for row in head):
        for row in head:
            yield _setting(0, "\t".join(filter(None, row[:first])))
            row[:] = [cell if j in used else "" for j, cell in enumerate(row)]


def _among_names(head: list[list[str]], used: set[int]) -> Iterator[Setting | None]:
    """In a row of names, over empty columns. Each has its value in, after or under it."""
    for row, below in pairwise(head):
        spare = [j for j in range(len(row)) if j not in used]
        named = any(row[j] and not is_datum(row[j]) for j in used if j < len(row))
        if named and any(_gives_step(row[j]) for j in spare):
            sparse = _holds_data(below, used) and not any("=" in row[j] for j in spare)
            below += [""] * (len(row) - len(below))
            for j in spare:
                after = [row[j + 1]] if j + 1 in spare and is_datum(row[j + 1]) else []
                yield _setting(0, "\t".join([row[j], *(after or [below[j]])]).strip())
                if not sparse:  # as a column of doses is, which must stay
                    row[j] = below[j] = ""
