"""NONMEM's one column of values: which output each row belongs to, and whether it is censored."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools
from lagfit.reading.nonmem.items import Items, event_columns
from lagfit.reading.numbers import is_missing, side_of
from lagfit.reading.roles import Roles, matches
from lagfit.reading.table import Column, Table
from lagfit.series.experiment import Endpoint, Needs


def shared_values(table: Table, given: Sequence[str], outputs: Sequence[str]) -> Sequence[str]:
    """The --value arguments. Outputs that name no column share DV, or the one given."""
    if len(outputs) == 1 or not event_columns(table, []).keys() & {"dvid", "cmt"}:
        return given
    if len(given) == 1 and "=" not in given[0]:
        return [given[0]] * len(outputs)
    if given or not matches(table.columns, "dv"):
        return given
    return [name if matches(table.columns, name) else "dv" for name in outputs]


def endpoint_rows(
    table: Table, roles: Roles, outputs: Sequence[str], needs: Needs, observed: Bools
) -> list[Bools]:
    """For each output, the rows that can belong to it, by DVID or else by CMT."""
    everything = [np.ones(table.n_rows, bool)] * len(outputs)
    if not observed.any():
        return everything
    wanted = [needs.endpoints.get(name, Endpoint()) for name in outputs]
    items, shared = Items(table, roles.events), any(roles.values.count(g) > 1 for g in roles.values)
    marks = {key: np.array(_whole(c)) for key, c in roles.events.items() if key == "dvid"}
    if "cmt" in roles.events:
        marks["cmt"] = np.abs(items.compartments(needs.compartments)).astype(int).astype(str)
    asked = [key for key in marks if any(getattr(each, key) for each in wanted)]
    varied = [key for key in marks if len(set(marks[key][observed])) > 1]
    if not (keys := asked or varied or list(marks) * shared):
        return everything
    key, mark = keys[0], marks[keys[0]]
    kinds, header = list(dict.fromkeys(mark[observed].tolist())), roles.events[key].header
    filled = [observed & _filled(group) for group in roles.values]
    if not (asked or shared) and all(len(set(mark[rows])) <= 1 for rows in filled):
        return everything  # no two share a column
    chosen = [
        _mark_of(key, name, place, each, kinds, len(outputs))
        for place, (name, each) in enumerate(zip(outputs, wanted, strict=True), 1)
    ]
    for name, code in zip(outputs, chosen, strict=True):
        if not code or (shared and chosen.count(code) > 1):
            example = kinds[0] if kinds[0].isdigit() else f'"{kinds[0]}"'
            raise InputError(
                f"{table.source}: cannot tell which {header} ({', '.join(kinds[:8])}) is {name!r}; "
                f"give each output its own in the model file, as in {key} = {example}"
            )
    pairs = ", ".join(f"{code} as {name}" for code, name in zip(chosen, outputs, strict=True))
    unused = ", ".join(kind or "none" for kind in kinds if kind not in chosen)
    table.notes.append(f"took {header} {pairs}" + f"; left out {header} {unused}" * bool(unused))
    return [mark == code for code in chosen]


def _mark_of(key: str, name: str, place: int, output: Endpoint, kinds: list[str], n: int) -> str:
    """Unless it is given, a DVID is the output's name or place, and a CMT is its state's."""
    if given := getattr(output, key):
        return str(given)
    if key == "cmt":
        return str(output.shown) * (output.shown > 0 and str(output.shown) in kinds)
    named = [kind for kind in kinds if kind.casefold() == name.casefold()]
    counted = set(kinds) <= {str(k + 1) for k in range(n)}
    return named[0] if named else str(place) * counted


def _whole(column: Column) -> list[str]:
    """Its cells, with 1.0 as 1."""
    return [re.sub(r"^(\d+)[.,]0*$", r"\1", cell) for cell in column.as_text()]


def _filled(columns: Sequence[Column]) -> Bools:
    return np.any([[not is_missing(cell) for cell in c.as_text()] for c in columns], axis=0)


def with_limit_marks(
    table: Table, column: Column, events: Mapping[str, Column], rows: Bools
) -> Column:
    """With `<` or `>` before the values in `rows` that CENS or BLQ says are beyond a limit.

    CENS is 1 if the truth is below the value, and -1 if above. With BLQ 1 it is below LLOQ.
    """
    items = Items(table, events)
    censored, below = items["cens"] * rows, items["blq"] * rows
    items.refuse(~np.isin(censored, [-1, 0, 1]), "cens", "; give 0, 1 or -1")
    items.refuse(~np.isin(below, [0, 1]), "blq", "; give 0 or 1")
    if not (censored.any() or below.any()):
        return column
    if "limit" in events:
        bounded = (censored != 0) & _filled([events["limit"]])
        bounded &= np.array(
            [cell.lower().strip("+-") != "inf" for cell in events["limit"].as_text()]
        )
        cure = ", but lagfit censors on one side only; remove that column"
        items.refuse(bounded, "limit", cure)
    cells, limits = _cells(table, column), _cells(table, events.get("lloq"))
    items.refuse((censored != 0) & ~_filled([column]), "cens", " with no value; give the limit")
    for row in np.flatnonzero((censored != 0) | (below != 0)).tolist():
        if censored[row] and not side_of(cells[row])[0]:
            cells[row] = "<>"[int(censored[row] < 0)] + cells[row]
        elif not censored[row] and not side_of(cells[row])[0]:
            cells[row] = "BLQ" if is_missing(limits[row]) else f"<{limits[row]}"
    return replace(column, cells=cells)


def _cells(table: Table, column: Column | None) -> list[str]:
    if column is None:
        return [""] * table.n_rows
    return [cell if isinstance(cell, str) else repr(float(cell)) for cell in column.cells]
