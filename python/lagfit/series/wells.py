"""The names of a plate's wells."""

import re

_WELL = re.compile(r"([A-Pa-p]) ?0?([1-9]|1\d|2[0-4])")


def well_of(name: str) -> tuple[int, int] | None:
    """The row and the column, from 0, of a name such as B7 or B07."""
    match = _WELL.fullmatch(name.strip())
    return (ord(match[1].upper()) - ord("A"), int(match[2]) - 1) if match else None
