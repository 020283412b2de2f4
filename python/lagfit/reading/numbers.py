"""Read numbers as people write them: decimal commas, grouped digits and missing values."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from lagfit.numerics.arrays import Floats

_MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
    *("<na>", "#n/a", "#na", "#div/0!", "#value!", "#num!", "\\n", "-", "--", "---", "?", "."),
    *("nd", "n.d.", "?????", "\u2013", "\u2014"),
}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_TIDY |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # negative numbers
DURATION = r"-?(\d+([.,]\d+)? ?(ms|s|secs?|seconds?|min|mins|minutes?|h|hrs?|hours?|d|days?) ?)+"
_DATUM = re.compile(
    r"[-+]?(\d[\d.,]*|[.,]\d+|\d{1,3}([ ']\d{3})+([.,]\d+)?)([eEdD][-+]?\d+)?"  # a number
    r"|(\d+\.)?\d+:\d\d(:\d\d)?([.,]\d+)?( ?[aApP][mM])?"  # a clock time
    rf"|{DURATION}"
    r"|\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}"  # a date
    r"(,?[T ] *\d[\d:.,+-]*( ?[A-Za-z]{1,3})?)?"  # and its time of day
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+([{mark}]\d*)?")
    for mark, group in [(".", ","), (",", ".")]
}
_BEYOND = re.compile(
    r"([<>\u2264\u2265])=? ?([-+]?[\d.,]+(?:e[-+]?\d+)?|[lu]?l[oq][dq]?|mdl|dl|max|min)"
)
_ABOVE = {"ovrflw", "overflow", "over", "ovr", "ovfl", "sat", "#sat", "saturated", "alq", "aql"}
_BELOW = {"blq", "bql", "bloq", "blloq", "blod", "bld", "bdl", "under", "underflow", "undrflw"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class BadCell(ValueError):
    """The cell at `index` cannot be read; the message says why and what to do."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def side_of(cell: str) -> tuple[int, str]:
    """1 or -1 if a cell says that its value is above or below a limit; and that limit, if given."""
    if cell[:1].isdigit():
        return 0, cell
    text = cell.lower().translate(_TIDY)
    if match := _BEYOND.fullmatch(text):
        return (1 if match[1] in ">\u2265" else -1), match[2] if is_datum(match[2]) else ""
    return (1, "") if text in _ABOVE else (-1, "") if text in _BELOW else (0, cell)


def is_unmeasured(cell: str) -> bool:
    """Whether a cell stands in the place of a number."""
    return is_missing(cell) or side_of(cell)[0] != 0


def is_datum(cell: str) -> bool:
    """Whether a cell looks like a number, a time or a date."""
    return len(cell) < 400 and _DATUM.fullmatch(_tidy(cell)) is not None


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The decimal mark that the cells prove, or None if every mark could also group thousands."""
    undecided = set()
    for raw in cells:
        cell = _tidy(raw)
        if ("," in cell or "." in cell) and is_datum(cell):
            fits = [mark for mark in ".," if _PLAIN.fullmatch(_standard(cell, mark))]
            if len(fits) == 1:
                return fits[0]
            if fits:
                undecided.add("," if "," in cell else ".")
    usual = "," if separator == ";" else "."
    return usual if undecided <= {usual} else None


def parse_numbers(cells: Sequence[str], mark: str | None) -> Floats:
    """The cells' values, with NaN for the missing."""
    if mark == ".":
        try:
            values = np.array(cells, dtype=float)
            if not np.isinf(values).any() and "_" not in "".join(cells):
                return values
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        text = _standard(_tidy(cell), mark or ".")
        if not _PLAIN.fullmatch(text) or np.isinf(value := float(text)):
            if is_datum(cell) and mark and ("," if mark == "." else ".") in cell:
                raise BadCell(i, f"is not a number with the decimal mark {mark!r}; use one mark")
            raise BadCell(i, "is not a finite number; correct it, or write NA if it is missing")
        if mark is None and ("," in cell or "." in cell):
            raise BadCell(
                i, "could hold a decimal mark or group thousands; say which with --decimal"
            )
        values[i] = value
    return values


def _tidy(cell: str) -> str:
    cell = cell if cell.isascii() else cell.translate(_TIDY)
    negative = cell[-1:] in (")", "-") and _ACCOUNTING.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def _standard(cell: str, mark: str) -> str:
    """The cell as Python writes numbers, if it is one under this decimal mark."""
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other} ']", "", cell)
    return "" if other in cell else cell.replace(mark, ".").lower().replace("d", "e")
