"""The errors that lagfit raises on purpose."""

import difflib
import math
import unicodedata
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave cannot be used. The one-line message names the cause and the cure."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likely one, or else all of them."""
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    close = close or [other for other in names if other.lower() == name.lower()]
    if close:
        return f"did you mean {close[0]!r}?"
    return "choose from " + (", ".join(names[:30]) or "none") + (", ..." if len(names) > 30 else "")


def character(one: str) -> str:
    """For a message. Unless it is plain it gets its name, as it may look like another."""
    if one.isascii() and one.isprintable():
        return repr(one)
    return f"{one!r} ({unicodedata.name(one, 'a control character').lower()})"


def number(value: object, what: str) -> float:
    """A user's value as a finite number."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{what} is {value!r}; give a finite number")
    return result


def listed(names: Iterable[str], most: int = 12) -> str:
    """For a message, in which fifty would be too many."""
    every = list(names)
    return ", ".join(every[:most]) + f" and {len(every) - most} more" * (len(every) > most)
