"""Doses, which add to a state at given times, and resets, which set it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lagfit.errors import InputError, number
from lagfit.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Events:
    """Either a data column, or rows that hold for every experiment."""

    column: str | None = None
    rows: Floats | None = None  # time, and amount or value

    def among(self, by_column: Mapping[str, Floats]) -> Floats:
        return by_column[str(self.column)] if self.rows is None else self.rows


def read_events(given: object, key: str) -> Events | None:
    if isinstance(given, Mapping) and given.keys() in ({"column"}, {"table"}):
        (given,) = given.values()
    if given is None or isinstance(given, str):
        return None if given is None else Events(given)
    rows = given if isinstance(given, list | tuple) else ()
    if not (rows and all(isinstance(row, list | tuple) and len(row) == 2 for row in rows)):
        raise InputError(f"{key} must be a column's name, or a table like [[0, 100], [12, 50]]")
    return Events(rows=np.array([[number(x, f"a cell of {key}") for x in row] for row in rows]))
