"""Units as instruments write them under the names of their columns."""

import re

from lagfit.reading.times import time_unit

_SYMBOL = re.compile(r"[pnu\u00b5\u03bcmkM]?(V|A|W|s|Hz|Ohm|Pa|bar|N|K|m|M|g|L|mol|dB[mV]?)")
_WORD = re.compile(
    r"(milli|micro|nano)?(volt|amp|ampere|watt|ohm|second)s?|hertz|counts?|cps|%|a\.?u\.?|rf?u|od"
    r"|(\u00b0|deg ?)[cf]?|value|sequence",
    re.IGNORECASE,
)
_ELECTRICAL = re.compile(r"[pnu\u00b5\u03bcmk]?[VA]|(?i:volts?|amp(ere)?s?)")


def is_unit(text: str) -> bool:
    parts = [part.strip() for part in text.split("/")]
    return all(_SYMBOL.fullmatch(p) or _WORD.fullmatch(p) or time_unit(p) for p in parts)


def is_electrical(unit: str) -> bool:
    return bool(_ELECTRICAL.fullmatch(unit))
