"""Which of a file's tables is the one that is wanted."""

from collections.abc import Sequence

from lagfit.errors import InputError
from lagfit.reading.advice import picking
from lagfit.reading.layouts.cells import Cells
from lagfit.reading.layouts.pairs import names_pairs
from lagfit.reading.layouts.stacked import TABLE, split_at_restarts
from lagfit.reading.options import Reading
from lagfit.reading.picking import picked
from lagfit.reading.roles import located, matches, split_names
from lagfit.reading.table import Table
from lagfit.reading.wells import well_in, well_of
from lagfit.series.dataset import MIN_POINTS

MOST_LISTED = 8


def value_names(reading: Reading, outputs: Sequence[str]) -> list[str]:
    """The columns of values and of their sizes, or else the outputs' names."""
    pairs = [(text, *text.partition("=")) for text in [*(reading.value or outputs), *reading.sd]]
    return [column if column and output in outputs else text for text, output, _, column in pairs]


def names_asked(reading: Reading, outputs: Sequence[str], needed: Sequence[str]) -> list[str]:
    given = [*value_names(reading, outputs)[len(outputs) * (not reading.value) :], *needed]
    named = filter(None, [reading.time, reading.replicate, reading.experiment])
    return [*given, *named, *reading.times, *reading.where]


def chosen_table(
    tables: list[Table],
    reading: Reading,
    outputs: Sequence[str],
    needed: Sequence[str],
    each_column: bool,
) -> Table:
    """Each wish narrows the choice, unless no table meets it. What is wrong is said later."""

    def has(table: Table, name: str) -> bool:
        found = located(table.columns, name)
        if not found and len(parts := split_names(table, name)) > 1:
            return all(has(table, part) for part in parts)
        return names_pairs(table, name) or any(
            c.numeric or str(c.number) != name or c.header == name for c in found
        )

    named = [name for name in names_asked(reading, outputs, needed) if name != TABLE]
    whole_plate = each_column and any(t.gathered and t.n_wells > 1 for t in tables)
    wishes = [
        lambda t: t.n_rows >= MIN_POINTS,
        lambda t: (
            reading.time
            or reading.times
            or t.paired
            or any(c.names_time and c.numeric for c in t.columns)
        ),
        lambda t: all(has(t, name) for name in named),
        lambda t: all(matches(t.columns, name) for name in named if well_of(name)),
        lambda t: reading.value or all(matches(t.columns, name) for name in outputs),
        lambda t: sum(c.numeric for c in t.columns) > 1,
        lambda t: t.n_wells > 1 if whole_plate else not t.gathered,
    ]
    fitting, hopeless = tables, False
    for i, wish in enumerate(wishes):
        meeting = list(filter(wish, fitting))
        fitting, hopeless = meeting or fitting, hopeless or (not meeting and i in (0, 2))
    if hopeless:
        return picked(max(fitting, key=lambda table: table.n_rows), reading)
    fitting = _with_rows_asked(fitting, reading)
    if outputs:  # else it is a design or a matrix, which has no readings to pool
        values = value_names(reading, outputs)
        fitting = [part for table in fitting for part in split_at_restarts(table, reading, values)]
    if reading.table is None and len(fitting) == 1:
        return fitting[0]
    if reading.table is not None and reading.table <= len(fitting):
        return fitting[reading.table - 1]
    count = "1 table" if len(fitting) == 1 else f"{len(fitting)} tables"
    listed = "; ".join(f"{i}: {t.place}" for i, t in enumerate(fitting[:MOST_LISTED], 1))
    message = (
        f"{tables[0].source} has {count} with times and the columns asked for "
        f"({listed}{'; ...' * (len(fitting) > MOST_LISTED)})"
    )
    if restart := next((table.restart for table in fitting if table.restart), ""):
        raise InputError(
            f"{message}, as the times start again at {restart}; choose one with --table N, "
            f"or take all with --replicate {TABLE} or --experiment {TABLE}"
        )
    raise InputError(f"{message}; choose one with --table N")


def _with_rows_asked(tables: list[Table], reading: Reading) -> list[Table]:
    """Those that have the rows that --where asks for, with those rows alone."""
    having, errors = [], []
    for table in tables:
        try:
            having.append(table if table.fault else picked(table, reading))
        except InputError as error:
            errors.append(error)
    if not having:
        raise errors[0]
    return having


def whereabouts(name: str, chosen: Table, tables: list[Table], sheets: list[Cells]) -> str:
    """Where the file has a name that is no column of the chosen table, and what to do about it."""
    well, wanted = well_of(name), name.casefold()

    def is_it(cell: str) -> bool:
        return cell.casefold() == wanted or (well is not None and well_in(cell) == well)

    for table in tables:
        if not name.isdigit() and located(table.columns, name):
            if table.n_rows < MIN_POINTS:
                return f"in the table {table.place}, which has under {MIN_POINTS} rows; give more"
            if not any(c.names_time and c.numeric for c in table.columns):
                return f"in the table {table.place}, which has no times; name them with --time"
            return f"in the table {table.place}, which lacks the other columns; put them in one"
    for column in chosen.columns:
        if not column.numeric and any(map(is_it, set(column.as_text()))):
            return (
                f"a label in {column.label}, not a column; give the column of values with "
                f"--value, and pick its rows with {picking(chosen, column, name)}"
            )
    for cells in [] if name.isdigit() else sheets:
        for row, line in zip(cells.rows, cells.lines, strict=True):
            if any(cell[:1] > "9" and is_it(cell) for cell in row):
                return (
                    f"on line {line}{f' of the sheet {cells.sheet!r}' * bool(cells.sheet)}, but "
                    "not as a column of a table that was understood; save it as a column of "
                    "values beside a column of times"
                )
    return ""
