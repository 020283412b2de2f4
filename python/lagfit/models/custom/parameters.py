"""A model file's parameters."""

from dataclasses import dataclass

import numpy as np

from lagfit.errors import InputError, number
from lagfit.models.custom.expression import NAME
from lagfit.models.custom.keys import inline_table
from lagfit.models.custom.rules import by_rule, is_rule
from lagfit.models.priors import FLAT, Prior, parse_prior


@dataclass(frozen=True)
class Parameter:
    prior: Prior
    start: float | None
    unit: str
    limits: tuple[float, float]  # to which a prior that replaces this one is kept
    per_experiment: bool
    bounded_by: tuple[str, str] = ("", "")  # the parameters that are its lower and upper bounds
    varies: bool = False  # whether the experiments' values are those of a population
    spread: Prior | None = None  # the prior of their spread, if it is not the default
    default: bool = False  # whether `prior` only holds its bounds, until the data give it one


def read_parameter(name: str, given: object) -> Parameter:
    key = f"parameters.{name}"
    if isinstance(given, int | float) and not isinstance(given, bool):
        given = {"start": given}
    entry = inline_table(given, key, "prior", ["lower", "upper", "start", "unit", "per", "spread"])
    if entry.get("per", "experiment") != "experiment":
        raise InputError(f'{key}.per is {entry["per"]!r}; give "experiment", or leave it out')
    others = _other(entry.get("lower")), _other(entry.get("upper"))
    named = [end for end, other in zip(("lower", "upper"), others, strict=True) if other]
    entry = {part: value for part, value in entry.items() if part not in named}
    lower = number(entry["lower"], f"{key}.lower") if "lower" in entry else -np.inf
    upper = number(entry["upper"], f"{key}.upper") if "upper" in entry else np.inf
    if default := "prior" not in entry and not np.isfinite(upper - lower):
        near = float(np.clip(0, lower, upper))
        prior = Prior.of("normal", near, abs(near) or 1)
    else:
        prior = parse_prior(entry.get("prior", f"uniform({lower!r}, {upper!r})"), key)
    prior = prior.within(lower, upper, key)
    start = by_rule(entry["start"], f"{key}.start") if "start" in entry else None
    if is_rule(entry.get("start")) and not prior.lower <= (start or 0) <= prior.upper:
        start = None
    if start is not None and not prior.lower <= start <= prior.upper:
        raise InputError(
            f"{key}.start is {start:g}; keep it between {prior.lower:g} and {prior.upper:g}"
        )
    if prior.family not in FLAT:
        lower, upper = prior.lower, prior.upper
    else:  # its ends are a belief, which another prior may widen; but not a sign or stated bounds
        lower, upper = (lower, upper) if "prior" in entry else (-np.inf, np.inf)
        lower = max(lower, 0.0) if prior.lower >= 0 else lower
    unit = str(entry.get("unit", ""))
    varies = (given := entry.get("spread", False)) is not False
    spread = None if isinstance(given, bool) else parse_prior(given, f"{key}.spread")
    per_experiment = "per" in entry and not varies
    limits = lower, upper
    return Parameter(prior, start, unit, limits, per_experiment, others, varies, spread, default)


def _other(bound: object) -> str:
    """The parameter that a bound names, if it is no number."""
    return bound if isinstance(bound, str) and NAME.fullmatch(bound) else ""
