"""Read a time column written as clock times or dates."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.arrays import Floats
from lagfit.errors import InputError
from lagfit.series.cells import MAX_ROWS
from lagfit.series.numbers import BadCell, is_missing

Times = str | ArrayLike  # "FIRST:LAST:COUNT", or the times themselves
SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNITS = {
    "us": "\u00b5s \u03bcs microsecond",
    "ms": "msec millisecond",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
}
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([ap])m)?", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}($|[T ])")


def time_unit(text: str) -> str | None:
    """The key of `SECONDS` that a word stands for, if any."""
    word = text.strip().lower()
    for unit, others in _UNITS.items():
        if word == unit or word.removesuffix("s") in others.split() or word in others.split():
            return unit
    return None


def is_clock_or_date(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or (_DATE.match(cell) and not re.search(r"\.\d{3}\.", cell)))


def parse_times(cells: Sequence[str], unit: str | None) -> tuple[Floats, str, str]:
    """The times in `unit` or a default one, that unit, and how they were read."""
    first = next(cell for cell in cells if not is_missing(cell))
    if _CLOCK.fullmatch(first):
        seconds, how = _clock(cells)
        unit = unit or "s"
    else:
        seconds, how = _dates(cells)
        unit = unit or ("d" if not np.nanmax(seconds % SECONDS["d"]) else "s")
    return seconds / SECONDS[unit], unit, f"times are {how}, in {unit} (--time-unit changes that)"


def _clock(cells: Sequence[str]) -> tuple[Floats, str]:
    seconds = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if not (match := _CLOCK.fullmatch(cell)):
            raise BadCell(i, "is not a time like the others; write it as h:mm:ss")
        first, second, third, fraction, half = match.groups()
        if third is None and not (fraction or half):
            raise BadCell(i, "could be h:mm or mm:ss; write times as h:mm:ss or as numbers")
        parts = [0, first, second] if third is None and fraction else [first, second, third or 0]
        hours, minutes, whole = map(int, parts)
        if half:
            hours = hours % 12 + 12 * (half.lower() == "p")
        seconds[i] = 3600 * hours + 60 * minutes + whole + float("0." + (fraction or ".0")[1:])
    known = np.flatnonzero(np.isfinite(seconds))
    change = np.diff(seconds[known])
    midnight = change < 0
    # A log that runs through midnight falls only there, and by a day less its usual interval.
    usual = change[~midnight].max(initial=0)
    if (
        midnight.any()
        and seconds[known].max() < 86400
        and (change[midnight] + 86400 <= 2 * usual).all()
    ):
        if np.median(change) * 100 > 86400 and len(set(seconds[known])) < len(known):
            raise BadCell(known[np.argmax(midnight) + 1], "may be the next day; add the date")
        if np.mean(midnight) < 0.1:
            seconds[known[1:]] += 86400 * np.cumsum(midnight)
            return seconds - seconds[known[0]], "counted from the first row, through midnight"
    return seconds, "read as h:mm:ss"


def _dates(cells: Sequence[str]) -> tuple[Floats, str]:
    text = pd.Series([None if is_missing(cell) else cell for cell in cells], dtype=object)
    first = text.dropna().iloc[0]
    formats: list[str | None] = ["ISO8601"]
    if not re.match(r"\d{4}", first):
        orders = [True] if re.match(r"\d+\.", first) else [True, False]
        with warnings.catch_warnings(action="ignore"):
            formats = [pd.tseries.api.guess_datetime_format(first, dayfirst=o) for o in orders]
    readings = [
        pd.to_datetime(text, format=form or "ISO8601", errors="coerce", utc=True)
        for form in formats
    ]
    unread = [(reading.isna() & text.notna()).to_numpy() for reading in readings]
    whole = [reading for reading, bad in zip(readings, unread, strict=True) if not bad.any()]
    if not whole:
        index = int(np.argmax(min(unread, key=np.sum)))
        raise BadCell(index, "is not a date that can be read; write dates as 2024-01-31 13:00:00")
    elapsed = [(reading - reading.min()).dt.total_seconds().to_numpy() for reading in whole]
    if not np.array_equal(elapsed[0], elapsed[-1], equal_nan=True):
        index = int(np.argmax((whole[0] != whole[-1]) & text.notna()))
        raise BadCell(index, "could be day/month or month/day; write dates as 2024-01-31")
    return elapsed[0], f"counted from {text[whole[0].idxmin()]}"


def read_times(times: Times | None, least: int = 2) -> Floats:
    """From an array or "FIRST:LAST:COUNT"."""
    try:
        if isinstance(times, str):
            first, last, count = times.split(":")
            if int(count) > MAX_ROWS:
                raise ValueError
            times = np.linspace(float(first), float(last), int(count))
        time = np.atleast_1d(np.asarray(times, dtype=float))
        if (
            time.ndim != 1
            or len(time) < least
            or not (np.isfinite(time).all() and (np.diff(time) > 0).all())
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"the times cannot be used; give from {least} to {MAX_ROWS:,} increasing numbers, "
            "or FIRST:LAST:COUNT"
        ) from None
    return time
