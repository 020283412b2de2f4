"""The table that is wanted, from a file, a DataFrame or arrays."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats
from lagfit.reading.abf.sweeps import is_abf, read_abf
from lagfit.reading.layouts.cells import MAX_BYTES, MAX_ROWS, Cells, read_bytes, text_cells
from lagfit.reading.layouts.choice import chosen_table, names_asked, value_names, whereabouts
from lagfit.reading.layouts.gathering import gathered, on_their_times
from lagfit.reading.layouts.pairs import with_pairs_marked
from lagfit.reading.layouts.sampling import has_times, with_stated_times
from lagfit.reading.layouts.settings import lift_settings, settings_above
from lagfit.reading.layouts.tables import find_tables
from lagfit.reading.layouts.workbook import sheet_cells
from lagfit.reading.options import Reading
from lagfit.reading.roles import located
from lagfit.reading.table import IN_MEMORY, Column, Table
from lagfit.series.dataset import MIN_POINTS

# A path, a DataFrame, a dict of columns or of each output's file, (time, values), or an array.
Data: TypeAlias = (
    "str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | ArrayLike"
    " | Mapping[str, str | os.PathLike[str] | pd.DataFrame]"
)
USUAL = Reading()


def as_table(
    data: "Data | Table",
    reading: Reading = USUAL,
    outputs: Sequence[str] = (),
    needed: Sequence[str] = (),
    each_column: bool = False,
) -> Table:
    """From `Data`. Of a file's tables, it is the one with times and the columns asked for.

    With `each_column` it is to be read again for each of its columns, which keep their own times.
    """
    if isinstance(data, Table):
        table = replace(data, notes=list(data.notes))
    else:
        table = _read(data, reading, outputs, needed, each_column)
    names = [] if each_column else [*value_names(reading, outputs), *needed]
    return on_their_times(table, [c for name in names for c in located(table.columns, name)])


def _read(
    data: Data, reading: Reading, outputs: Sequence[str], needed: Sequence[str], each_column: bool
) -> Table:
    path, sheets = Path(data) if isinstance(data, str | os.PathLike) else None, []
    if path and is_abf(path):
        tables = [read_abf(path, reading, outputs)]
    elif reading.sweeps:
        raise InputError("--sweeps is for ABF files; leave it out, or use --exclude")
    elif path:
        sheets = _sheets(path)
        tables = _tables_in(path, sheets, bool(outputs))
        if not tables:
            raise InputError(
                f"{path} holds no numbers; give a table with a time and a value column"
            )
    else:
        tables = [with_pairs_marked(_from_memory(data)) if outputs else _from_memory(data)]
    table = chosen_table(tables, reading, outputs, needed, each_column)
    if table.fault:
        raise InputError(table.fault)
    if len(tables) > 1 or table.row_word == "column" or table.restart:
        table.notes.append(f"read the table {table.place}")
    for name in names_asked(reading, outputs, needed):
        if not located(table.columns, name) and (place := whereabouts(name, table, tables, sheets)):
            table.absent[name.casefold()] = f"{table.source}: {name!r} is {place}"
    text = [c.cells for c in table.columns if not isinstance(c.cells, np.ndarray)]
    table.synthetic |= any(len(cells) and cells[0].lower() == "synthetic" for cells in text)
    table.decimal = reading.decimal or table.decimal
    return table


def _tables_in(path: Path, sheets: list[Cells], of_readings: bool) -> list[Table]:
    """Tables of readings may have several columns of times, or times that settings give."""
    lifted = [lift_settings(cells) for cells in sheets]
    found = [find_tables(str(path), cells) for cells, _ in lifted]
    if of_readings:
        found = [list(map(with_pairs_marked, tables)) for tables in found]
        if not any(t.n_rows >= MIN_POINTS and has_times(t) for tables in found for t in tables):
            stated = [[*settings_above(cells), *beside] for cells, beside in lifted]
            found = [
                [with_stated_times(table, settings) for table in tables]
                for tables, settings in zip(found, stated, strict=True)
            ]
    return gathered([table for tables in found for table in tables])


def _sheets(path: Path) -> list[Cells]:
    content = read_bytes(path, MAX_BYTES)
    is_workbook = content.startswith(b"PK\x03\x04")
    return sheet_cells(path, content) if is_workbook else [text_cells(path, content)]


def _from_memory(data: Data) -> Table:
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
