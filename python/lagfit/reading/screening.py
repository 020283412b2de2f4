"""Screen a column's cells for what is not a measurement, and say what was taken as missing."""

from collections.abc import Iterator, Sequence

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats
from lagfit.reading.table import Column, Table
from lagfit.records.caution import Caution, Flag

_SENTINELS = (-999.0, -9999.0, -99999.0)
_OVERLOAD = 1e30  # instruments write 9.9e37, or the largest number that 32 bits hold
NOT_DETECTED = ("nd", "n.d.")


def measured(table: Table, column: Column, time: Floats) -> Floats:
    """The column's numbers, with NaN for the missing."""
    values = table.numbers(column)
    if (untimed := np.isfinite(values) & np.isnan(time)).any():
        where = table.where(int(np.argmax(untimed)))
        raise InputError(f"{table.source}, {where}: a value has no time; add it or remove the row")
    for coded, meaning, apart in [
        (np.abs(values) >= _OVERLOAD, "an overload", 1e6),
        (np.isin(values, _SENTINELS), "a missing value", 1),
    ]:
        rest = values[~coded & np.isfinite(values)]
        if coded.any() and len(rest):
            beyond = np.maximum(rest.min() - values[coded], values[coded] - rest.max())
            if beyond.min() > apart * np.ptp(rest):
                row = int(np.argmax(coded))
                raise InputError(
                    f"{table.source}, {table.where(row)}: {values[row]:g} looks like a code for "
                    f"{meaning}; write NA instead"
                )
    return values


def sizes_in(table: Table, column: Column, values: Floats) -> Floats:
    sizes = table.numbers(column)
    if (bad := np.isfinite(values) & ~((sizes > 1e-100) & (sizes < 1e100))).any():
        row = int(np.argmax(bad))
        raise InputError(
            f"{table.source}, {table.where(row)}: {column.label} is "
            f"{'missing' if np.isnan(sizes[row]) else f'{sizes[row]:g}'}; --sd needs a positive "
            "standard deviation for every value, so give one, or write NA for the value"
        )
    return sizes


def excluded_rows(lines: Sequence[int] | None, count: int, ranges: Sequence[range]) -> Bools:
    """Which rows are on those lines of a file, or else have those numbers, counted from 1."""
    left_out = np.zeros(count, bool)
    for each in ranges:
        numbers = np.arange(1, count + 1) if lines is None else np.asarray(lines)
        if not (named := (numbers >= each.start) & (numbers < each.stop)).any():
            raise InputError(
                f"--exclude names {each.start}, where there is no data; "
                f"give numbers from {numbers[0]} to {numbers[-1]}"
            )
        left_out |= named
    return left_out


def missing_notes(column: Column, missing: Bools) -> list[str]:
    count = int(missing.sum())
    cells = "1 cell" if count == 1 else f"{count:,} cells"
    return [f"read {cells} of {column.label} as missing"] if count else []


def not_detected(table: Table, column: Column) -> Iterator[Caution]:
    if isinstance(column.cells, np.ndarray):
        return
    if rows := [row for row, cell in enumerate(column.cells) if cell.lower() in NOT_DETECTED]:
        yield Caution(
            Flag.NOT_DETECTED,
            f"{column.label} says {column.cells[rows[0]]} in {len(rows)} of its cells, from "
            f"{table.where(rows[0])}, and they were left out; if that means 'not detected', the "
            "lowest values are missing, which biases the fit upwards, so give --lower-limit. If "
            "it means 'not done', write NA",
            "values below detection may have been left out",
        )
