"""NONMEM's layout, in which a row is a dose, an observation or some other event.

The rules are those of its data items, with nlmixr's and Monolix's additions.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.errors import InputError, suggest
from lagfit.numerics.arrays import Bools, Floats
from lagfit.reading.numbers import is_datum, is_missing
from lagfit.reading.table import Column, Table
from lagfit.reading.times import SECONDS
from lagfit.series.experiment import DEFAULT_COMPARTMENT, MODELLED_DURATION, MODELLED_RATE, Needs

DATES = ("date", "dat1", "dat2", "dat3")
CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
MOST_ADDITIONAL = 5000
_SYNONYMS = {"tinf": "dur", "ytype": "dvid", "bql": "blq", "bloq": "blq", "loq": "lloq"}
# Each is harmless while it holds only zeros.
_UNSUPPORTED = {
    "cont": "put each event on one row",
    "ignore": "delete the rows that it marks",
    **dict.fromkeys(["mrg_", "raw_", "rpt_"], "delete the rows that it marks"),
    **{f"xvid{i}": "give each event a row of its own" for i in range(1, 6)},
}
_KNOWN = [
    *("amt", "rate", "dur", "evid", "mdv", "cmt", "adm", "ss", "ii", "addl"),
    *("dvid", "cens", "limit", "blq", "lloq", *DATES, *_UNSUPPORTED),
]
_COMMENT = re.compile(r"[Cc#@]\s*\d*")


@dataclass(frozen=True)
class Records:
    """For each row. The numbers are 0 where they do not apply; see `experiment.Dose`."""

    observed: Bools
    dosed: Bools  # whether an amount in it counts
    given: Bools  # whether it is a dose, even if the model takes none
    restarted: Bools
    rate: Floats
    compartment: Floats
    duration: Floats
    steady: Floats
    interval: Floats
    turn: Floats
    additional: Floats


def event_columns(table: Table, dosing: Sequence[Column]) -> dict[str, Column]:
    """The columns that say what each row is. There are none unless the table has this layout."""
    names = [_SYNONYMS.get(column.name, column.name) for column in table.columns]
    named = dict(zip(names, table.columns, strict=True))
    amounts = "amt" in named and ("dv" in named or "id" in named or named["amt"] in dosing)
    if not (amounts or "evid" in named or "mdv" in named):
        return {}
    for name in _KNOWN:
        alike = [c for c, each in zip(table.columns, names, strict=True) if each == name]
        if len({tuple(column.as_text()) for column in alike}) > 1:
            listed = " and ".join(column.label for column in alike)
            raise InputError(f"{table.source}: {listed} mean the same but differ; keep one")
    return {name: named[name] for name in _KNOWN if name in named}


def without_comments(table: Table) -> Table:
    """With every cell emptied in the rows that begin with C, as under IGNORE=C, or with # or @.

    The mark stands in a first column that is called C, or before a number in any first column.
    """
    first = table.columns[0]
    if isinstance(first.cells, np.ndarray) or not event_columns(table, []):
        return table
    if first.name == "c":
        marked = [cell[:1] in ("C", "c", "#", "@") for cell in first.cells]
    else:
        marked = [bool(_COMMENT.fullmatch(cell)) for cell in first.cells]
        others = [cell for cell, mark in zip(first.cells, marked, strict=True) if not mark]
        if not others or not all(is_datum(cell) or is_missing(cell) for cell in others):
            return table  # they are labels

    def emptied(column: Column) -> Column:
        if isinstance(column.cells, np.ndarray):
            return replace(column, cells=np.where(marked, np.nan, column.cells))
        pairs = zip(column.cells, marked, strict=True)
        return replace(column, cells=["" if mark else cell for cell, mark in pairs])

    if not any(marked):
        return table
    note = f"took {sum(marked)} of the rows as comments, from {table.where(marked.index(True))}"
    return replace(table, columns=list(map(emptied, table.columns)), notes=[*table.notes, note])


class Items:
    """The numbers in NONMEM's columns, with 0 for an empty cell or a column that is not there."""

    def __init__(self, table: Table, columns: Mapping[str, Column]) -> None:
        self.table, self.columns = table, columns

    def __getitem__(self, name: str) -> Floats:
        if name not in self.columns:
            return np.zeros(self.table.n_rows)
        return np.nan_to_num(self.table.numbers(self.columns[name]))

    def with_clocks(self, name: str, hour: float = 1.0, empty: float = 0.0) -> Floats:
        """The same, where a cell may also be hh:mm or hh:mm:ss. An hour counts as `hour`."""
        column = self.columns.get(name)
        if column is None:
            return self[name]
        matches = [CLOCK.fullmatch(cell) for cell in column.as_text()]
        if any(matches):
            pairs = zip(column.as_text(), matches, strict=True)
            column = Column(column.number, column.header, ["" if m else c for c, m in pairs])
        values = np.nan_to_num(self.table.numbers(column), nan=empty)
        for row, m in enumerate(matches):
            if m:
                values[row] = hour * (int(m[1]) + int(m[2]) / 60 + int(m[3] or 0) / 3600)
        return values

    def refuse(self, rows: Bools, name: str, problem: str) -> None:
        if rows.any():
            row, column = int(np.argmax(rows)), self.columns[name]
            cell = f"{column.header} is {column.as_text()[row] or 'empty'}"
            raise InputError(f"{self.table.source}, {self.table.where(row)}: {cell}{problem}")

    def compartments(self, states: Mapping[str, int]) -> Floats:
        """CMT, in which nlmixr also takes a state's name."""
        column = self.columns.get("cmt")
        if column is None or isinstance(column.cells, np.ndarray):
            return self["cmt"]
        known = {**states, "(default)": 0, "(obs)": 0}
        known |= {f"-{name}": -number for name, number in states.items()}
        cells = [str(known.get(cell, cell)) for cell in column.cells]
        for cell in dict.fromkeys(cells):
            if not (is_datum(cell) or is_missing(cell)):
                cure = suggest(cell, states) if states else "give its number"
                self.refuse(np.array(cells) == cell, "cmt", f", which is no state; {cure}")
        return np.nan_to_num(self.table.numbers(replace(column, cells=cells)))


def read_records(
    table: Table, columns: Mapping[str, Column], needs: Needs, levels: Collection[Column], unit: str
) -> Records:
    """Without EVID, a row with an amount is a dose, unless the model reads that among `levels`.

    `unit` is that of the times.
    """
    items = Items(table, {k: c for k, c in columns.items() if k != "dur" or c not in levels})
    for name, cure in _UNSUPPORTED.items():
        items.refuse(items[name] != 0, name, f", which lagfit does not support; {cure}")
    amount, steady, missing = items["amt"], items["ss"], items["mdv"]
    is_dose = columns.get("amt") not in levels
    event = items["evid"] if "evid" in columns else 1.0 * ((amount != 0) * is_dose | (steady != 0))
    named = np.where(event == 3, 0, items.compartments(needs.compartments))  # a reset ignores it
    event, compartment = _without_nlmixr_codes(items, event, named)
    given = np.isin(event, [1, 4])
    dosed = given if "evid" in columns else np.ones(table.n_rows, bool)
    items.refuse(~np.isin(missing, [0, 1, 100, 101]), "mdv", "; give 0 or 1")
    items.refuse(
        (amount != 0) & ~dosed & is_dose, "amt", " in a row that is no dose; set EVID to 1"
    )
    items.refuse(compartment % 1 != 0, "cmt", "; give a whole number")
    items.refuse(given & (compartment < 0), "cmt", " in a dose; turn it off in a row with EVID 2")
    routes = items["adm"]
    items.refuse(
        given & (routes != routes[np.argmax(given)]) & (compartment == 0),
        "adm",
        ", unlike the doses above; give each dose's compartment in CMT",
    )
    interval = items.with_clocks("ii", SECONDS["h"] / SECONDS.get(unit, SECONDS["h"]))
    _check_repeats(items, given, interval)
    rate, duration = _infusions(items, given, event)
    other = (event == 2) | ((event == 0) & (missing != 0) & ("evid" not in columns))
    turn = np.where(compartment < 0, -1.0, 1.0 * (other & (compartment > 0)))
    turn *= (compartment < 0).any()
    default = DEFAULT_COMPARTMENT * ("cmt" in columns)
    steady = np.where(steady == 3, 1, steady)  # which differs only in how NONMEM begins its search
    return Records(
        (event == 0) & (missing == 0) & ~_empty(table, columns),
        dosed,
        given,
        (event >= 3) | (steady == 1),
        rate,
        np.where(compartment == 0, default, np.abs(compartment)),
        duration,
        steady,
        interval,
        turn,
        items["addl"],
    )


def _empty(table: Table, columns: Mapping[str, Column]) -> Bools:
    """The rows that `without_comments` left."""
    empty = np.full(table.n_rows, bool(columns))
    for column in table.columns if columns else ():
        cells = column.cells
        empty &= np.isnan(cells) if isinstance(cells, np.ndarray) else np.array(cells) == ""
    return empty


def _without_nlmixr_codes(items: Items, event: Floats, named: Floats) -> tuple[Floats, Floats]:
    """The event and the compartment. nlmixr writes a bolus into compartment n as 100 n + 1."""
    coded = (event % 100 == 1) & (event > 100) & (event < 10_000)
    items.refuse(
        (event > 10_000) & (event % 100 == 1),
        "evid",
        ", an old code of nlmixr's for an infusion; give EVID 1 with AMT and RATE",
    )
    items.refuse(~(coded | np.isin(event, range(5))), "evid", "; give 0 to 4")
    clash = coded & (named != 0) & (named != event // 100)
    items.refuse(clash, "evid", ", which names another compartment than CMT; give EVID 1")
    return np.where(coded, 1, event), np.where(coded, event // 100, named)


def _check_repeats(items: Items, given: Bools, interval: Floats) -> None:
    amount, steady, more = (items[name] for name in ("amt", "ss", "addl"))
    items.refuse(~np.isin(steady, range(4)), "ss", "; give 0, 1 or 2")
    items.refuse(interval < 0, "ii", "; give the time between doses")
    whole = (more >= 0) & (more % 1 == 0) & (more <= MOST_ADDITIONAL)
    items.refuse(~whole, "addl", f"; give a whole number from 0 to {MOST_ADDITIONAL}")
    endless = (steady > 0) & (amount == 0) & ("amt" in items.columns)
    for name, values in [("ss", steady), ("addl", more)]:
        items.refuse((values > 0) & ~given, name, " in a row that is no dose; set EVID to 1")
        items.refuse((values > 0) & (interval == 0) & ~endless, name, " with no interval; give II")
    constant = (items["rate"] >= 0) | (items["rate"] == MODELLED_RATE)
    items.refuse(
        endless & ~(constant & (interval == 0) & (more == 0)),
        "ss",
        " with no amount; give AMT, or for a constant infusion or no dose at all, no II or ADDL",
    )


def _infusions(items: Items, given: Bools, event: Floats) -> tuple[Floats, Floats]:
    """Each dose's rate and duration, of which at most one is given."""
    amount, rate, duration = items["amt"], items["rate"], items["dur"]
    known = (rate >= 0) | np.isin(rate, [MODELLED_RATE, MODELLED_DURATION])
    items.refuse(~known, "rate", "; give a rate, or -1 or -2 for a modelled rate or duration")
    items.refuse(duration < 0, "dur", "; give how long the infusion lasts")
    if "amt" in items.columns:
        infused = (event > 0) & ((rate > 0) | (given & (rate != 0)))
        empty = (amount < 0) | ((amount == 0) & (items["ss"] == 0))
        items.refuse(infused & empty, "rate", " with no amount; give AMT too")
        items.refuse(given & (duration > 0) & (amount < 0), "dur", " with no amount; give AMT too")
        differs = np.abs(rate * duration - amount) > 0.01 * amount
        clash = given & (rate > 0) & (duration > 0) & (amount > 0) & differs
        items.refuse(clash, "dur", ", which is not AMT / RATE; give only one of the two")
    return rate, np.where(np.isin(rate, [0, MODELLED_DURATION]), duration, 0)
