"""Options to suggest, written so that they can be typed as they stand."""

import re
from collections.abc import Sequence

from lagfit.errors import InputError
from lagfit.reading.labels import is_label
from lagfit.reading.table import Column, Table


def argument(flag: str, text: str) -> str:
    if re.fullmatch(r"[\w=,.+/:][\w=,.+/:-]*", text):
        return f"{flag} {text}"
    return flag + "= "[not text.startswith("-")] + "'" + text.replace("'", "'\\''") + "'"


def picking(table: Table, column: Column, label: str) -> str:
    return argument("--where", f"{table.key_of(column)}={label}")


def several_series(
    table: Table, cause: str, columns: Sequence[Column], experiments: Sequence[Column]
) -> InputError:
    """`columns` tell the series apart, within the `experiments` that are named already."""

    def naming(flag: str, named: Sequence[Column]) -> str:
        return " ".join([argument(flag, ",".join(map(table.key_of, named))), *filled])

    cells = [column.as_text() for column in columns]
    filled = [
        picking(table, column, "*")
        for column in [*experiments, *columns]
        if not all(map(is_label, set(column.as_text())))
    ]
    rows = zip(*cells, strict=True)
    first = next((row for row in rows if all(map(is_label, row))), [its[0] for its in cells])
    one = " ".join(picking(table, c, label) for c, label in zip(columns, first, strict=True))
    tell = " and ".join(c.label for c in columns) + (" tells" if len(columns) == 1 else " tell")
    return InputError(
        f"{table.source}: {cause}, and {tell} those rows apart; give "
        f"{naming('--experiment', [*experiments, *columns])}, or {naming('--replicate', columns)} "
        f"if they are replicates, or pick one as in {one}"
    )
