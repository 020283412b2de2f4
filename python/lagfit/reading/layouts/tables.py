"""Find where the tables are among a file's rows, whichever way they run. No maker is named:
a table is rows of numbers of one shape, and a row that names the time begins a new one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from lagfit.reading.layouts.across import tables_across
from lagfit.reading.layouts.blocks import Block, filled, names_time, to_table
from lagfit.reading.layouts.cells import Cells
from lagfit.reading.layouts.plates import plate_tables
from lagfit.reading.numbers import is_datum, is_missing, is_unmeasured
from lagfit.reading.table import Table
from lagfit.series.dataset import MIN_POINTS

SETTLED = 20  # rows, after which a table's shape is known
MOST_ABOVE = 5  # rows of names and units


@dataclass
class _Streak:
    """Rows of one shape. `anchor` is the first column that holds numbers."""

    start: int
    end: int
    anchor: int
    width: int
    header: int | None = None  # the row that names its time


def find_tables(source: str, cells: Cells) -> list[Table]:
    """In the order in which the file has them."""
    found, done = [], 0
    for start, end, table in sorted(plate_tables(source, cells), key=lambda plate: plate[0]):
        found += [*_flat_tables(source, cells.between(done, start)), table]
        done = max(done, end)
    return [*found, *_flat_tables(source, cells.between(done, len(cells.rows)))]


def _flat_tables(source: str, cells: Cells) -> Iterator[Table]:
    done = 0
    for start, end, tables in tables_across(source, cells):
        yield from [*_tables_down(source, cells, done, start), *tables]
        done = end
    yield from _tables_down(source, cells, done, len(cells.rows))


def _tables_down(source: str, cells: Cells, start: int, end: int) -> Iterator[Table]:
    streaks = _joined(cells, _streaks(cells, start, end))
    # A row or two of numbers is a setting, or a row of names, unless there is nothing else.
    streaks = [s for s in streaks if s.end - s.start > 2 or s.header is not None] or streaks
    for i, streak in enumerate(streaks):
        limit = end if i + 1 == len(streaks) else _top(cells, streaks[i + 1], streak.end)
        top = _top(cells, streak, start)
        bottom = streak.end
        while bottom < limit and _trails(cells, bottom, streak):
            bottom += 1
        block = Block(
            cells.rows[top:bottom], cells.lines[top:bottom], streak.start - top, streak.end - top
        )
        table = to_table(source, cells, block, top)
        if end - bottom > 0 and i + 1 == len(streaks):
            table.notes.append(f"left out the footer, from line {cells.lines[bottom]} on")
        yield table
        start = bottom


def _numbers_in(row: list[str]) -> set[int]:
    return {i for i, cell in enumerate(row) if cell and is_datum(cell)}


def _is_words(row: list[str]) -> bool:
    return not any(map(is_datum, row))


def _streaks(cells: Cells, start: int, end: int) -> list[_Streak]:
    rows, lines = cells.rows, cells.lines
    streaks: list[_Streak] = []
    columns: set[int] = set()  # that hold numbers in the streak that is under way
    for i in range(start, end):
        row, last = rows[i], streaks[-1] if streaks and streaks[-1].end == i else None
        key = row[last.anchor] if last and last.anchor < len(row) else ""
        if (
            last
            and i - last.start > SETTLED
            and (key.replace(".", "", 1).isdigit() or is_datum(key))
        ):
            last.end += 1
            continue
        numeric = _numbers_in(row)
        # Such as "time, 1, 2, 3" over wells; but not a row of data that is labelled x or t.
        if not numeric or (
            i + 1 < end
            and any(names_time(row[j]) for j in _numbers_in(rows[i + 1]) if j < min(numeric))
        ):
            continue
        adjacent = last and lines[i] - lines[i - 1] <= max(
            lines[i - 1] - lines[max(i - 2, last.start)], 1
        )
        alike = (
            last
            and adjacent
            and filled(row) == last.width
            and 2 * len(numeric & columns) >= len(columns)
        )
        # Where columns have their own times, the first may end before the others.
        outlasts = (
            adjacent and len(numeric) > 1 and numeric < columns and not any(row[: min(numeric)])
        )
        if last and (alike or outlasts or is_datum(key)):
            last.end += 1
            if i - last.start <= SETTLED:
                columns |= numeric
                last.anchor, last.width = min(columns), max(last.width, filled(row))
        else:
            streaks.append(_Streak(i, i + 1, min(numeric), filled(row)))
            columns = numeric
    return streaks


def _joined(cells: Cells, streaks: list[_Streak]) -> list[_Streak]:
    """A table goes on through any row that is out of shape, so that a mistake there is reported."""
    joined: list[_Streak] = []
    for streak in streaks:
        floor = joined[-1].end if joined else 0
        streak.header = _time_row(cells.rows, streak, floor)
        # Short streaks between two parts of a table are rows with a missing or mistaken first cell.
        for back, earlier in enumerate(reversed(joined[-4:]), 1):
            if streak.header is None and _continues(cells, earlier, streak):
                joined[-back:] = [replace(earlier, end=streak.end)]
                break
            if earlier.end - earlier.start >= MIN_POINTS or earlier.header is not None:
                joined.append(streak)
                break
        else:
            joined.append(streak)
    return joined


def _time_row(rows: list[list[str]], streak: _Streak, floor: int) -> int | None:
    for i in reversed(range(max(streak.start - MOST_ABOVE, floor), streak.start)):
        named = [j for j, cell in enumerate(rows[i]) if names_time(cell)]
        if (
            named
            and 2 * filled(rows[i]) >= streak.width
            and (len(named) < sum(map(bool, rows[i])) or streak.width <= len(named))
        ):
            return i
    return None


def _continues(cells: Cells, earlier: _Streak, later: _Streak) -> bool:
    if later.anchor != earlier.anchor or abs(later.width - earlier.width) > earlier.width / 2:
        return False
    between = cells.rows[earlier.end : later.start]
    above = cells.rows[max(earlier.start - MOST_ABOVE, 0) : earlier.start]
    words = [row for row in between if filled(row) >= later.width and not all(map(is_missing, row))]
    if words and words[-1] in above and _is_words(words[-1]):
        return False  # the same names again
    headed = earlier.header is not None or any(
        filled(r) >= earlier.width and _is_words(r) for r in above[-1:]
    )
    # A few numbers with nothing over them, and then a row of names, were settings.
    return (
        headed or earlier.end - earlier.start >= MIN_POINTS or not words or not _is_words(words[-1])
    )


def _top(cells: Cells, streak: _Streak, floor: int) -> int:
    """The first row that may hold its names, or a first row of data with a mistake in it."""
    return max((streak.start if streak.header is None else streak.header) - MOST_ABOVE, floor)


def _trails(cells: Cells, index: int, streak: _Streak) -> bool:
    """Whether a row just under a table is a last row of data that is out of shape."""
    row, gap = cells.rows[index], cells.lines[index] - cells.lines[index - 1]
    usual = cells.lines[streak.end - 1] - cells.lines[max(streak.end - 2, streak.start)]
    holds = any(cell and (is_datum(cell) or is_unmeasured(cell)) for cell in row)
    return gap <= max(usual, 1) and (holds or streak.width == 1) and filled(row) <= streak.width
