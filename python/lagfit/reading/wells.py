"""The names of a plate's wells."""

import re

_WELL = re.compile(r"([A-Pa-p]) ?0?([1-9]|1\d|2[0-4])")
_WITHIN = re.compile(r"(?<![^\W_])[A-P]0?(?:[1-9]|1\d|2[0-4])(?![^\W_]|[.,]\d)")


def well_of(name: str) -> tuple[int, int] | None:
    """The row and the column, from 0, of a name such as B7 or B07."""
    match = _WELL.fullmatch(name.strip())
    return (ord(match[1].upper()) - ord("A"), int(match[2]) - 1) if match else None


def well_in(text: str) -> tuple[int, int] | None:
    """The one well that a text names, as "Enzyme 2 (A02)" does. One in brackets goes first."""
    if well := well_of(text):
        return well
    named = _WITHIN.findall(text)
    bracketed = [name for name in named if f"({name})" in text or f"[{name}]" in text]
    wells = set(map(well_of, bracketed or named))
    return wells.pop() if len(wells) == 1 else None


def well_name(row: int, column: int) -> str:
    return f"{chr(ord('A') + row)}{column + 1}"
