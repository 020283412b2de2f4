"""Read a plate-shaped block for each time, as a table with a column for each well.

A block is the plate's rows under a row of column numbers. Its time stands either in a column
beside its first row, as SoftMax Pro writes it, or in the lines above it.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import NamedTuple

from lagfit.reading.layouts.blocks import filled, names_time, of_columns
from lagfit.reading.layouts.cells import Cells
from lagfit.reading.numbers import DURATION, is_datum, is_unmeasured
from lagfit.reading.table import Column, Table
from lagfit.reading.wells import well_name
from lagfit.series.dataset import MIN_POINTS

LEAST_BLOCKS = 3
MOST_ABOVE = 6  # lines that may describe a block
_NUMBERS = {f"{n}{point}": n for n in range(1, 25) for point in ("", ".0")}
_LETTERS = "ABCDEFGHIJKLMNOP"
_WRITTEN = re.compile(rf"(?<![\w:.])(\d+:\d\d(:\d\d)?(\.\d+)?( ?[AP]M)?|{DURATION})(?![\w:])")
_LABELLED = re.compile(r"(.+?) ?[:=]? ([\d.,]+)")
_CYCLE, _COUNTER = (
    re.compile(rf"\b({words})( nr\.?| no\.?)?[:# ]*\d++(?!:\d)", re.IGNORECASE)
    for words in ("cycle", "read|reading|repeat")
)


class _Description(NamedTuple):
    """What the lines above a block say."""

    clock: str  # the header of its time
    time: str
    title: str
    label: str  # all of them, without the time, the temperature and the cycle


@dataclass
class _Plate:
    """The readings at one time."""

    row: int  # among the file's rows
    time: str
    wells: dict[tuple[int, int], str] = field(default_factory=dict)
    label: str = ""


@dataclass
class _Read:
    clock: str  # the header of its times
    title: str
    plates: list[_Plate]
    first: int
    end: int
    fault: str = ""


def plate_tables(source: str, cells: Cells) -> Iterator[tuple[int, int, Table]]:
    """The first row of each, the row after it, and the table."""
    tops = {
        i: columns
        for i, row in enumerate(cells.rows)
        if len(_NUMBERS.keys() & row[1:7]) > 1 and (columns := _column_numbers(row))
    }
    beside = list(_timed_beside(cells, tops))
    rest = {i: v for i, v in tops.items() if not any(r.first <= i < r.end for r in beside)}
    for read in [*beside, *_timed_above(cells, rest)]:
        if len(read.plates) >= LEAST_BLOCKS:
            yield read.first, read.end, _table(source, cells, read)


def _column_numbers(row: list[str]) -> list[dict[int, int]]:
    """For each plate side by side, the plate's column at each position in the row."""
    plates: list[dict[int, int]] = []
    for j, cell in enumerate(row[: filled(row)]):
        if cell in _NUMBERS:
            if not plates or _NUMBERS.get(row[j - 1]) != _NUMBERS[cell] - 1:
                plates.append({})
            plates[-1][j] = _NUMBERS[cell] - 1
        elif j and is_datum(cell):
            return []
    return plates if all(len(plate) > 1 and min(plate) > 0 for plate in plates) else []


def _cell(row: list[str], j: int) -> str:
    return row[j] if j < len(row) else ""


def _letter(row: list[str], columns: dict[int, int]) -> int | None:
    """The plate's row, if its letter stands just before the readings."""
    text = _cell(row, min(columns) - 1)
    return _LETTERS.index(text) if len(text) == 1 and text in _LETTERS else None


def _has_readings(row: list[str], columns: dict[int, int]) -> bool:
    return any((cell := _cell(row, j)) and (is_datum(cell) or is_unmeasured(cell)) for j in columns)


def _timed_beside(cells: Cells, tops: dict[int, list[dict[int, int]]]) -> Iterator[_Read]:
    rows = cells.rows
    for top, limit in pairwise([*tops, len(rows)]):
        plates = tops[top]
        at = next((j for j in range(min(plates[0])) if names_time(rows[top][j])), None)
        if at is None:
            continue
        every = dict(chain.from_iterable(plate.items() for plate in plates))
        blocks: list[list[int]] = []
        for i in range(top + 1, limit):
            if _cell(rows[i], at) and (is_datum(rows[i][at]) or _has_readings(rows[i], every)):
                blocks.append([i])
            elif blocks and _has_readings(rows[i], every):
                blocks[-1].append(i)
            elif _cell(rows[i], at) and not is_datum(_cell(rows[min(i + 1, limit - 1)], at)):
                break
        if 2 * sum(len(b) > 1 and is_datum(rows[b[0]][at]) for b in blocks) <= len(blocks):
            continue  # such as wells that are called 1, 2 and 3
        offsets, fault = _offsets(cells, blocks)
        for columns in plates:
            read = _Read(rows[top][at], "", [], top, blocks[-1][-1] + 1)
            for block, of_block in zip(blocks, offsets, strict=True):
                read.plates.append(plate := _Plate(block[0], rows[block[0]][at]))
                for i, offset in zip(block, of_block, strict=True):
                    if (letter := _letter(rows[i], plates[0])) is None:
                        read.fault = fault
                    plate.wells |= _wells(rows[i], offset if letter is None else letter, columns)
            read.title = f"columns {min(columns) + 1} to {max(columns) + 1}" * (len(plates) > 1)
            yield read


def _offsets(cells: Cells, blocks: list[list[int]]) -> tuple[list[list[int]], str]:
    """The plate's row for each row of each block, counted in lines because a row may be empty;
    and what is wrong, if the blocks differ in shape so that the count cannot be trusted."""
    lines = [[cells.lines[i] for i in block] for block in blocks]
    spacing = math.gcd(*(b - a for a, b in pairwise(chain.from_iterable(lines))))
    offsets = [[(line - of_block[0]) // spacing for line in of_block] for of_block in lines]
    usual = list(Counter(map(tuple, offsets)).most_common(1)[0][0])
    periods = {b[0] - a[0] for a, b in pairwise(lines)}
    odd = next((i for i, of_block in enumerate(offsets) if of_block != usual), None)
    if odd is not None and (len(periods) > 1 or max(map(max, offsets)) > usual[-1]):
        return offsets, f"line {lines[odd][0]}: this time's block differs in shape from the others"
    return offsets, f"line {lines[0][0]}: a block has over 16 rows" * (usual[-1] >= len(_LETTERS))


def _wells(row: list[str], letter: int, columns: dict[int, int]) -> dict[tuple[int, int], str]:
    return {(letter, column): _cell(row, j) for j, column in columns.items()}


def _timed_above(cells: Cells, tops: dict[int, list[dict[int, int]]]) -> list[_Read]:
    """Blocks belong together if they have the same title, or follow it and have none; but not
    if there is room for a table between them."""
    rows, reads = cells.rows, dict[tuple[int, str], _Read]()
    floor, section, last = 0, 0, _Description("", "", "", "")
    for top, (columns, *more) in tops.items():
        end, wells = top + 1, dict[tuple[int, int], str]()
        while end < len(rows) and (letter := _letter(rows[end], columns)) is not None:
            if (letter, min(columns.values())) in wells:
                break
            wells, end = wells | _wells(rows[end], letter, columns), end + 1
        if not wells:
            continue
        section += top - floor > MIN_POINTS
        first, floor = max(floor, top - MOST_ABOVE), end
        if more or not any(map(is_datum, wells.values())):
            continue
        described = _describe([*rows[first:top], rows[top][: min(columns)]])
        if not described.time and described.title not in (
            "",
            last.title,
        ):  # another read of the same cycle
            described = described._replace(clock=last.clock, time=last.time)
        last = described = described._replace(title=described.title or last.title)
        if described.time or (section, described.title) in reads:
            read = reads.setdefault(
                (section, described.title), _Read(described.clock, described.title, [], first, 0)
            )
            if described.time and described.clock != read.clock:
                read.fault = f"line {cells.lines[top]}: this block's time is not like the others"
            read.plates.append(_Plate(top, described.time, wells, described.label))
            read.end = end
    return [read for read in reads.values() if sum(bool(p.time) for p in read.plates) > 1]


def _describe(rows: list[list[str]]) -> _Description:
    """The time and the title are each from the nearest line that has one."""
    clock, time, title, label = "", "", "", []
    for row in rows:
        text = " ".join(cell for cell in row if cell)
        labelled = _LABELLED.fullmatch(text)
        if labelled and names_time(labelled[1]):
            clock, time, text = labelled[1], labelled[2], ""
        elif written := _WRITTEN.search(text):
            clock, time, text = "time", written[0].strip(), text.replace(written[0], "")
        text = _CYCLE.sub("", text).replace("()", "").strip(" :-<>")
        if re.search(r"\w", text) and not (names_time(text) or _is_temperature(text)):
            label.append(text)
            title = _COUNTER.sub("", text).strip(" :-") or title
    return _Description(clock, time, title, " ".join(label))


def _is_temperature(text: str) -> bool:
    return Column(0, text, []).names_temperature


def _table(source: str, cells: Cells, read: _Read) -> Table:
    plates = read.plates
    wells = sorted({well for plate in plates for well, cell in plate.wells.items() if cell})
    times = [plate.time for plate in plates]
    if Column(0, read.clock, []).unit.lower() == "hh:mm:ss":  # whose hours are left out at first
        times = [f"0:{time.zfill(5)}" if time.count(":") == 1 else time for time in times]
    columns = [Column(1, read.clock, times)] + [
        Column(number, well_name(*well), [plate.wells.get(well, "") for plate in plates])
        for number, well in enumerate(wells, 2)
    ]
    labels = [plate.label for plate in plates]
    if sum(count >= LEAST_BLOCKS for count in Counter(labels).values()) > 1:  # of other reads?
        columns.append(Column(len(columns) + 1, "read", labels))
    lines = [cells.lines[plate.row] for plate in plates]
    table = of_columns(source, cells, columns, lines, read.first)
    table.place = f"of a plate for each time, at lines {lines[0]} to {cells.lines[read.end - 1]}"
    table.place += f" of the sheet {cells.sheet!r}" * bool(cells.sheet)
    table.place += f" ({read.title[:40]})" * bool(read.title)
    table.notes.append("read a plate-shaped block for each time")
    if read.fault:
        table.fault = f"{source}, {read.fault}; give every block the same rows, and a time"
    return table
