"""Read a time column written as clock times, dates or durations."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats
from lagfit.reading.layouts.cells import MAX_ROWS
from lagfit.reading.numbers import DURATION, BadCell, is_missing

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
_DURATION = re.compile(DURATION)
_CLOCK = re.compile(
    r"(?:(\d+)\.(?=\d+:\d+:))?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([ap])m)?", re.IGNORECASE
)
_DATE = re.compile(r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}($|[T ,])")


class Clock(NamedTuple):
    """A column's times."""

    values: Floats
    unit: str
    kind: str = ""  # "clock" or "date", if they were written so
    origin: float = 0.0  # the seconds from midnight, or from an epoch, at which they are 0


def time_unit(text: str) -> str | None:
    """The key of `SECONDS` that a word stands for, if any."""
    word = text.strip().lower()
    for unit, others in _UNITS.items():
        if word == unit or word.removesuffix("s") in others.split() or word in others.split():
            return unit
    return None


def is_written_time(cell: str) -> bool:
    """Whether it is a time in some other form than a plain number."""
    dated = _DATE.match(cell) and not re.search(r"\.\d{3}\.", cell)
    return bool(dated or _CLOCK.fullmatch(cell) or _DURATION.fullmatch(cell))


def parse_times(cells: Sequence[str], unit: str | None) -> tuple[Clock, str]:
    """The times in `unit` or a default one, and how they were read."""
    first, kind, origin = next(cell for cell in cells if not is_missing(cell)), "", 0.0
    if _CLOCK.fullmatch(first):
        (seconds, origin, how), kind = _clock(cells), "clock"
        unit = unit or "s"
    elif _DURATION.fullmatch(first):
        seconds, how = _durations(cells), "read with their units"
        written = {time_unit(word) for cell in cells for word in re.findall(r"[a-z]+", cell)}
        unit = unit or next(name for name in reversed(SECONDS) if name in written)
    else:
        (seconds, origin, how), kind = _dates(cells), "date"
        unit = unit or ("d" if not np.nanmax(seconds % SECONDS["d"]) else "s")
    clock = Clock(seconds / SECONDS[unit], unit, kind, origin)
    return clock, f"times are {how}, in {unit} (--time-unit changes that)"


def _clock(cells: Sequence[str]) -> tuple[Floats, float, str]:
    seconds = np.full(len(cells), np.nan)
    # Beside h:mm:ss, a time in two parts is one that has not yet reached an hour.
    whole_form = [cell.count(":") == 2 for cell in cells if not is_missing(cell)]
    growing = not whole_form[0] and whole_form[-1] and whole_form == sorted(whole_form)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if not (match := _CLOCK.fullmatch(cell)):
            raise BadCell(i, "is not a time like the others; write it as h:mm:ss")
        days, first, second, third, fraction, half = match.groups()
        short = third is None and not half and bool(fraction or growing)
        if third is None and not (short or half):
            raise BadCell(i, "could be h:mm or mm:ss; write times as h:mm:ss or as numbers")
        parts = [0, first, second] if short else [first, second, third or 0]
        hours, minutes, whole = map(int, parts)
        hours += 24 * int(days or 0)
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
            origin = seconds[known[0]]
            return seconds - origin, origin, "counted from the first row, through midnight"
    return seconds, 0.0, "read as h:mm:ss"


def _durations(cells: Sequence[str]) -> Floats:
    for i, cell in enumerate(cells):
        if not (is_missing(cell) or _DURATION.fullmatch(cell)):
            raise BadCell(i, "is not a time like the others; write it with its unit, as in 600s")

    def spelt(cell: str) -> str:
        """pandas knows few of the ways to write a unit."""
        text = re.sub(r"[a-z]+", lambda word: time_unit(word[0]) or "", cell)
        return text.replace(",", ".").replace("d", "D")

    text = [None if is_missing(cell) else spelt(cell) for cell in cells]
    return pd.to_timedelta(text).total_seconds().to_numpy()


def _date_formats(first: str) -> list[str]:
    """Every order of day, month and year that a date could have, with its time of day."""
    if re.match(r"\d{4}-.*", first) and not re.search(r"(?i)[ap]m$|[a-z]{3}-", first):
        return ["ISO8601"]
    match = re.fullmatch(r"(\d+)([-/. ])(\w+)\2(\d+)(,?[T ]\s*)?(.*)", first)
    if not match:
        return ["ISO8601"]
    lead, mark, middle, last, between, clock = match.groups()
    month = "%m" if middle.isdigit() else "%b" if len(middle) == 3 else "%B"
    year = "%Y" if len(last) == 4 else "%y"
    orders = [("%d", month, year)] + [("%m", "%d", year)] * (middle.isdigit() and mark != ".")
    if len(lead) == 4:
        orders = [("%Y", month, "%d")]
    elif len(last) == 2 and len(lead) == 2 and middle.isdigit() and mark != ".":
        orders.append(("%y", month, "%d"))
    half = re.search(r"(?i) ?[ap]m$", clock)
    time = ":".join(["%I" if half else "%H", "%M", "%S"][: clock.count(":") + 1]) if clock else ""
    time += "".join(f"{mark}%f" for mark in ".," if mark in clock)
    time += (
        half[0][:-2] + "%p"
        if half
        else " " * (" " in clock) + "%z" * bool(re.search("[-+Z]", clock))
    )
    return [mark.join(order) + (between or "") + time for order in orders]


def _dates(cells: Sequence[str]) -> tuple[Floats, float, str]:
    text = pd.Series([None if is_missing(cell) else cell for cell in cells], dtype=object)
    formats = _date_formats(text.dropna().iloc[0])
    # Midnight is often written as the date alone, and a whole second without its fraction.
    fullest = _date_formats(max(text.dropna(), key=len))
    readings = [pd.to_datetime(text, format=form, errors="coerce", utc=True) for form in formats]
    if len(fullest) == len(formats):
        for i, form in enumerate(fullest):
            for other in dict.fromkeys(
                [form, re.sub(r"[.,]%f", "", form), re.split(r",?[T ]\s*%[HI]", form)[0]]
            ):
                if readings[i].isna().sum() > text.isna().sum():
                    more = pd.to_datetime(text, format=other, errors="coerce", utc=True)
                    readings[i] = readings[i].dt.as_unit("us").fillna(more.dt.as_unit("us"))
    unread = [(reading.isna() & text.notna()).to_numpy() for reading in readings]
    whole = [reading for reading, bad in zip(readings, unread, strict=True) if not bad.any()]
    if not whole:
        index = int(np.argmax(min(unread, key=np.sum)))
        raise BadCell(index, "is not a date that can be read; write dates as 2024-01-31 13:00:00")
    elapsed = [(reading - reading.min()).dt.total_seconds().to_numpy() for reading in whole]
    # Of readings that are all valid, a wrong one leaps by a month or a year at some midnight.
    leaps = [np.nanmax(np.diff(np.sort(each)), initial=0) for each in elapsed]
    best = int(np.argmin(leaps))
    timed = bool(np.nanmax(elapsed[best] % SECONDS["d"]))
    for i, other in enumerate(elapsed):
        absurd = leaps[i] > (20 if timed else 300) * max(leaps[best], SECONDS["d"])
        if not (absurd or np.array_equal(elapsed[best], other, equal_nan=True)):
            index = int(np.argmax((whole[best] != whole[i]) & text.notna()))
            raise BadCell(index, "could be day/month or month/day; write dates as 2024-01-31")
    first = whole[best].idxmin()
    return elapsed[best], whole[best][first].timestamp(), f"counted from {text[first]}"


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
