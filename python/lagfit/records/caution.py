"""Warnings as values. docs/warnings.md says what each code means."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum, auto


class Flag(StrEnum):
    """From what most undermines a result to what least does."""

    OUT_OF_TIME = auto()
    DOSES_UNUSED = auto()
    FAR_FROM_START = auto()
    MODEL_MISFIT = auto()
    LEAVES_DATA = auto()
    BASELINE = auto()
    UNIDENTIFIED = auto()
    NOT_CONVERGED = auto()
    FIT_FAILED = auto()
    OUTLIERS = auto()
    SEVERAL_MODES = auto()
    PRIOR_CONFLICT = auto()
    SOLVER_ACCURACY = auto()
    OPTIMUM_UNSURE = auto()
    UNREPLICATED = auto()
    DIFFERENT_RATES = auto()
    CHANGING_VARIANCE = auto()
    CORRELATION_REMAINS = auto()
    NOT_DETECTED = auto()
    LIMITS_DROPPED = auto()
    TOO_SHORT = auto()
    OVERCONFIDENT = auto()
    NOT_DERIVED = auto()
    UNUSED_OPTION = auto()
    LAPLACE_REJECTED = auto()


@dataclass(frozen=True)
class Caution:
    """`doubt` is a clause for the verdict. It is empty if the selected intervals are unharmed."""

    flag: Flag
    text: str
    doubt: str = ""


def in_order(cautions: Iterable[Caution]) -> list[Caution]:
    """Without repeats, and those that matter most first."""
    return sorted(dict.fromkeys(cautions), key=lambda c: (not c.doubt, list(Flag).index(c.flag)))
