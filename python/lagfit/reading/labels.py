"""Which of a column's labels a user means."""

import re
import unicodedata
from collections.abc import Sequence

from lagfit.errors import InputError, suggest
from lagfit.reading.numbers import is_missing
from lagfit.reading.wells import well_of

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def alike(labels: Sequence[str], wanted: str) -> list[str]:
    """Itself, or else the same word, number or well, or else what fits with any text for a *."""
    wanted = " ".join(wanted.split())
    if wanted in labels:
        return [wanted]
    pattern = re.compile(".*".join(map(re.escape, re.split(r"\*+", wanted))), re.IGNORECASE)
    return [label for label in labels if _meaning(label) == _meaning(wanted)] or [
        label for label in labels if pattern.fullmatch(label) and is_label(label)
    ]


def chosen_labels(labels: Sequence[str], wanted: Sequence[str], what: str) -> list[str]:
    """In the order asked. Commas part a list, unless the whole is a label. `what` holds them."""
    chosen = []
    for text in wanted:
        for part in [text] if _is_whole(labels, text) else text.split(","):
            if not (found := alike(labels, part)):
                cure = suggest(part, filter(is_label, labels))
                raise InputError(f"{what} has no {part.strip()!r}; {cure}")
            chosen += found
    return list(dict.fromkeys(chosen))


def twin_notes(labels: Sequence[str], used: Sequence[str], what: str) -> list[str]:
    """Of labels that may be one, typed in two ways. `what` holds them."""
    spellings: dict[object, list[str]] = {}
    for label in labels:
        spellings.setdefault(_meaning(label.rstrip(".")), []).append(label)
    return [
        f"{' and '.join(map(repr, twins))} in {what} were taken as different labels"
        for twins in spellings.values()
        if len(twins) > 1 and is_label(twins[0]) and {*twins} & {*used}
    ]


def is_label(cell: str) -> bool:
    """A treatment may well be called none."""
    return not is_missing(cell) or cell.lower() == "none"


def _is_whole(labels: Sequence[str], text: str) -> bool:
    """1,2 is two labels, and not 1.2, unless it is written so."""
    return text in labels or (not _NUMBER.fullmatch(text) and bool(alike(labels, text)))


def _meaning(label: str) -> object:
    if _NUMBER.fullmatch(label):
        return float(label.replace(",", "."))
    return well_of(label) or unicodedata.normalize("NFKC", label).casefold()
