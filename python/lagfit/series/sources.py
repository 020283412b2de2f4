"""Every table in a file, a DataFrame or arrays; and which of them is the one that is wanted."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.arrays import Floats
from lagfit.errors import InputError
from lagfit.series.abf import is_abf, read_abf
from lagfit.series.cells import MAX_BYTES, MAX_ROWS, read_bytes, text_cells
from lagfit.series.dataset import MIN_POINTS
from lagfit.series.layout import find_tables
from lagfit.series.reading import Reading
from lagfit.series.roles import matches
from lagfit.series.table import IN_MEMORY, Column, Table
from lagfit.series.workbook import sheet_cells

# A path, a DataFrame, a dict of columns, (time, values), or an array.
Data: TypeAlias = (
    "str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | ArrayLike"
)
USUAL = Reading()
MOST_LISTED = 8


def as_table(
    data: Any, reading: Reading = USUAL, outputs: Sequence[str] = (), needed: Sequence[str] = ()
) -> Table:
    """From `Data`. Of a file's tables, it is the one with times and the columns asked for."""
    if isinstance(data, Table):
        return replace(data, notes=list(data.notes))
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    if path and is_abf(path):
        tables = [read_abf(path, reading, outputs)]
    elif reading.sweeps:
        raise InputError("--sweeps is for ABF files; leave it out, or use --exclude")
    else:
        tables = _in_file(path) if path else [_from_memory(data)]
    table = _chosen(tables, reading, outputs, needed)
    if table.fault:
        raise InputError(table.fault)
    if len(tables) > 1 or table.by_column:
        table.notes.append(f"read the table {table.place}")
    text = [c.cells for c in table.columns if not isinstance(c.cells, np.ndarray)]
    table.synthetic |= any(len(cells) and cells[0].lower() == "synthetic" for cells in text)
    table.decimal = reading.decimal or table.decimal
    return table


def _in_file(path: Path) -> list[Table]:
    content = read_bytes(path, MAX_BYTES)
    is_workbook = content.startswith(b"PK\x03\x04")
    sheets = sheet_cells(path, content) if is_workbook else [text_cells(path, content)]
    if tables := [table for cells in sheets for table in find_tables(str(path), cells)]:
        return tables
    raise InputError(f"{path} holds no numbers; give a table with a time and a value column")


def _chosen(
    tables: list[Table], reading: Reading, outputs: Sequence[str], needed: Sequence[str]
) -> Table:
    """Each wish narrows the choice, unless no table meets it. What is wrong is said later."""

    def has(table: Table, name: str) -> bool:
        by_number = any(str(c.number) == name and c.numeric for c in table.columns)
        return bool(matches(table.columns, name)) or by_number

    def column_in(text: str) -> str:
        output, _, column = text.partition("=")
        return column if column and output in outputs else text

    named = [*map(column_in, [*reading.value, *reading.sd]), *needed]
    named += filter(None, [reading.time, reading.replicate, reading.experiment])
    wishes = [
        lambda t: t.n_rows >= MIN_POINTS,
        lambda t: reading.time or any(c.names_time and c.numeric for c in t.columns),
        lambda t: all(has(t, name) for name in named),
        lambda t: reading.value or all(has(t, name) for name in outputs),
        lambda t: sum(c.numeric for c in t.columns) > 1,
    ]
    fitting, hopeless = tables, False
    for i, wish in enumerate(wishes):
        meeting = list(filter(wish, fitting))
        fitting, hopeless = meeting or fitting, hopeless or (not meeting and i in (0, 2))
    if hopeless:
        return max(fitting, key=lambda table: table.n_rows)
    if reading.table is None and len(fitting) == 1:
        return fitting[0]
    if reading.table is not None and reading.table <= len(fitting):
        return fitting[reading.table - 1]
    count = "1 table" if len(fitting) == 1 else f"{len(fitting)} tables"
    listed = "; ".join(f"{i}: {t.place}" for i, t in enumerate(fitting[:MOST_LISTED], 1))
    raise InputError(
        f"{tables[0].source} has {count} with times and the columns asked for "
        f"({listed}{'; ...' * (len(fitting) > MOST_LISTED)}); choose one with --table N"
    )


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
