"""Numbers that a model file leaves to the data, such as start = "duration / 3"."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from lagfit.errors import InputError, number
from lagfit.models.custom.derived import evaluate
from lagfit.models.custom.expression import parse
from lagfit.series.features import EXAMPLE


def is_rule(given: object) -> bool:
    with suppress(InputError):
        number(given, "")
        return False
    return isinstance(given, str)


def by_rule(given: object, key: str, features: Mapping[str, float] = EXAMPLE) -> float:
    """A number, or a rule's value for a series with these features. It may not be finite."""
    if not is_rule(given):
        return number(given, key)
    with np.errstate(all="ignore"):
        return float(evaluate(parse(given, key, features), features))
