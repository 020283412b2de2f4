"""Values that are only known to lie beyond a limit, such as `<1.3` and `OVRFLW`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Ints
from lagfit.reading.numbers import side_of
from lagfit.reading.screening import NOT_DETECTED
from lagfit.reading.table import Column, Table
from lagfit.records.caution import Caution, Flag

_SIDES = {-1: ("below", "least", "--lower-limit"), 1: ("above", "greatest", "--upper-limit")}


def within_limits(
    table: Table, column: Column, left_out: Bools, limits: tuple[float | None, float | None]
) -> tuple[Column, Ints]:
    """The column with limits in place of such values, and for each row -1, 0 or 1 for its side.

    Without a limit, the most extreme value that was measured stands for it. The data are then
    just what an instrument with that limit would have written.
    """
    plain, side = _without_marks(column, left_out, limits[0] is not None)
    if not side.any() and limits == (None, None):
        return plain, side
    values = table.numbers(plain).copy()
    inside = values[np.isfinite(values) & (side == 0)]
    for sign, limit in zip(_SIDES, limits, strict=True):
        where, extreme, flag = _SIDES[sign]
        wordy = (side == sign) & np.isnan(values)
        if limit is not None:
            past = wordy | ((side == 0) & (sign * values >= sign * limit))
            values[past], side[past] = limit, sign
        elif wordy.any():
            word = column.cells[int(np.argmax(wordy))]
            if not len(inside):
                raise InputError(
                    f"{table.source}: {column.label} says {word} and has no measured value; "
                    "choose another column"
                )
            values[wordy] = sign * np.max(sign * inside)
            table.notes.append(
                f"read {word} in {column.label} as {where} {values[wordy][0]:g}, its {extreme} "
                f"value ({flag} changes that)"
            )
    return replace(column, cells=values), side


def gap_cautions(table: Table, column: Column, side: Ints) -> Iterator[Caution]:
    for sign, (where, _, _) in _SIDES.items():
        if count := int(np.sum(side == sign)):
            yield Caution(
                Flag.LIMITS_DROPPED,
                f"the values of {column.label} that are {where} a limit were left out ({count}, "
                f"from {table.where(int(np.argmax(side == sign)))}); those that remain near it are "
                f"the ones that the noise pushed inside, which biases the fit "
                f"{'upwards' if sign < 0 else 'downwards'}",
                "values beyond a limit were left out",
            )


def _without_marks(column: Column, left_out: Bools, detection: bool) -> tuple[Column, Ints]:
    side = np.zeros(len(left_out), np.int64)
    if isinstance(column.cells, np.ndarray):
        return replace(column, cells=np.where(left_out, np.nan, column.cells)), side
    cells = list(column.cells)
    for row in np.flatnonzero(left_out).tolist():
        cells[row] = ""
    for row, cell in enumerate(cells):
        if not cell[-1:].isdigit() or cell[0] not in "-0123456789":
            undetected = detection and cell.lower() in NOT_DETECTED
            side[row], cells[row] = (-1, "") if undetected else side_of(cell)
    return replace(column, cells=cells), side
