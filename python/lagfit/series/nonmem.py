"""NONMEM's layout, in which a row is a dose, an observation or some other event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagfit.arrays import Bools, Floats
from lagfit.errors import InputError
from lagfit.series.table import Column, Table

_KNOWN = ("amt", "rate", "evid", "mdv", "cmt", "dvid", "c")
_EACH_DOSE = "write each dose on a row of its own"
_LIMIT = "write such values as <LIMIT"
_UNSUPPORTED = {
    "ss": "write out the doses that lead to the steady state",
    "addl": _EACH_DOSE,
    "ii": _EACH_DOSE,
    "dur": "give each infusion's RATE",
    "tinf": "give each infusion's RATE",
    "cens": _LIMIT,
    "blq": _LIMIT,
    "bql": _LIMIT,
    "date": "give TIME as a number that keeps rising from day to day",
}


@dataclass(frozen=True)
class Records:
    """For each row."""

    observed: Bools
    dosed: Bools  # whether an amount in it counts
    restarted: Bools
    rate: Floats
    compartment: Floats


def event_columns(table: Table, dosing: Sequence[Column]) -> dict[str, Column]:
    """The columns that say what each row is. There are none unless the table has this layout."""
    named = {column.name: column for column in table.columns}
    amounts = "amt" in named and ("dv" in named or "id" in named or named["amt"] in dosing)
    if not (amounts or "evid" in named or "mdv" in named):
        return {}
    if refused := [name for name in _UNSUPPORTED if name in named]:
        cures = "; ".join(dict.fromkeys(_UNSUPPORTED[name] for name in refused))
        raise InputError(
            f"{table.source}: lagfit does not support NONMEM's "
            f"{' and '.join(named[name].header for name in refused)}; {cures}, and remove "
            f"{'that column' if len(refused) == 1 else 'those columns'}"
        )
    found = {name: named[name] for name in _KNOWN if name in named}
    if "c" in found and (found["c"].number > 1 or found["c"].numeric):  # no column of comments
        del found["c"]
    return found


def read_records(table: Table, columns: Mapping[str, Column], amount_is_dose: bool) -> Records:
    """Without EVID, a row with an amount is a dose, unless the model reads that as a level."""

    def numbers(name: str) -> Floats:
        given = table.numbers(columns[name]) if name in columns else np.zeros(table.n_rows)
        return np.nan_to_num(given)

    def refuse(rows: Bools, name: str, problem: str) -> None:
        if (rows & live).any():
            row = int(np.argmax(rows & live))
            cell = f"{columns[name].header} is {numbers(name)[row]:g}"
            raise InputError(f"{table.source}, {table.where(row)}: {cell}{problem}")

    live = np.ones(table.n_rows, bool)
    if "c" in columns:
        live = np.array([cell[:1].upper() != "C" for cell in columns["c"].as_text()])
    event, amount, rate, missing = map(numbers, ["evid", "amt", "rate", "mdv"])
    if "evid" not in columns:
        event = 1.0 * (amount != 0) * amount_is_dose
    dosed = np.isin(event, [1, 4]) if "evid" in columns else np.ones(table.n_rows, bool)
    refuse(~np.isin(event, range(5)), "evid", "; give 0 to 4")
    refuse(~np.isin(missing, [0, 1]), "mdv", "; give 0 or 1")
    refuse(rate < 0, "rate", ", but a modelled rate is not supported; give the rate itself")
    refuse(
        (amount != 0) & ~dosed & amount_is_dose, "amt", " in a row that is no dose; set EVID to 1"
    )
    refuse((rate > 0) & (amount <= 0) & (event > 0), "rate", " with no amount; give AMT too")
    observed = live & (event == 0) & (missing == 0)
    for name in ("cmt", "dvid"):
        kinds = numbers(name)
        refuse(
            observed & (kinds != kinds[np.argmax(observed)]),
            name,
            ", unlike the observations above; give each quantity that is observed its own column",
        )
    return Records(observed, live & dosed, live & (event >= 3), rate, numbers("cmt"))
