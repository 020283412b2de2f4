"""Times as NM-TRAN reads them: hh:mm on a clock, and a day in a separate column."""

import datetime
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats
from lagfit.reading.nonmem.items import CLOCK, DATES, Items
from lagfit.reading.numbers import is_missing
from lagfit.reading.table import Column, Table
from lagfit.reading.times import SECONDS

_ORDERS = dict(zip(DATES, ["mdy", "dmy", "ymd", "ydm"], strict=True))
_WORDS = {"d": "day", "m": "month", "y": "year"}
_LAST_CENTURY = 50  # NM-TRAN's LAST20: a year of two digits above this is in the 1900s


def record_times(
    table: Table, clock: Column, events: Mapping[str, Column], unit: str | None
) -> tuple[Floats, str]:
    """With their unit. Clock times and dates become hours from each subject's first row."""
    dates = [name for name in DATES if events.get(name, clock) is not clock]
    cells = clock.as_text() if events else []
    if not dates and not any(cell.count(":") == 1 and CLOCK.fullmatch(cell) for cell in cells):
        return table.times(clock, unit)
    items = Items(table, {**events, "time": clock})
    hours = items.with_clocks("time", empty=np.nan)
    ids = next((c for c in table.columns if c.name in ("id", "subject")), None)
    subjects = np.array(ids.as_text()) if ids else np.zeros(table.n_rows)
    if len(dates) > 1:
        raise InputError(f"{table.source} has {len(dates)} columns of dates; keep one")
    if dates:
        days = _days(items, dates[0], np.isfinite(hours))
        elapsed = hours.copy()
        elapsed += 24 * (days - pd.Series(days).groupby(subjects).transform("first").to_numpy())
        if clock.name == "time" and ":" not in "".join(cells) and (hours > 24).any():
            items.refuse(
                (hours > 24) & (elapsed != hours),
                "time",
                f", which is no time of day; if it is the time elapsed, remove {dates[0].upper()}",
            )
        hours = elapsed
    else:
        back = pd.Series(hours).groupby(subjects).diff().to_numpy() < 0
        cure = ", earlier than the row above; give the day in a column DATE"
        items.refuse(back & (items["evid"] < 3), "time", cure)
    hours = hours - pd.Series(hours).groupby(subjects).transform("first").to_numpy()
    unit = unit or "h"
    table.notes.append(f"times are counted from each subject's first row, in {unit}")
    return np.round(hours, 10) * (SECONDS["h"] / SECONDS[unit]), unit


def _days(items: Items, name: str, timed: Bools) -> Floats:
    cells = np.array(items.columns[name].as_text())
    days = np.full(len(cells), np.nan)
    forms = set()
    for cell in dict.fromkeys(cells[timed].tolist()):
        rows = timed & (cells == cell)
        try:
            days[rows], form = _day(cell, _ORDERS[name])
        except ValueError:
            order = "-".join(_WORDS[letter] for letter in _ORDERS[name])
            items.refuse(rows, name, f"; write it as {order}, or as the day's number")
        forms.add(form)
        items.refuse(rows & (len(forms) > 1), name, ", unlike the dates above; use one form")
    return days


def _day(cell: str, order: str) -> tuple[int, int]:
    """Its number, and how many parts it was written in. Without a year, it is no leap year."""
    if is_missing(cell):
        raise ValueError
    if re.fullmatch(r"-?\d+", cell):
        return int(cell), 1
    parts = re.split(r"[-/. ]", cell.removesuffix(" 00:00:00"))
    if len(parts[0]) == 4 and order[0] != "y":
        order = "ymd"
    order = order.replace("y", "") if len(parts) == 2 else order
    given = dict(zip(order, map(int, parts), strict=True))
    year = given.get("y", 2001)
    year += 0 if year > 99 else 1900 if year > _LAST_CENTURY else 2000
    return datetime.date(year, given["m"], given["d"]).toordinal(), len(parts)
