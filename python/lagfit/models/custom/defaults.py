"""A model with numbers in place of its rules, and with a prior for every parameter.

A default prior is centred on the best fit, so it moves no estimate. Its width is in the data's own
units, and about ten times the error that a single value would leave, were it as noisy as the whole
series is varied. So it has a hundredth of the weight of the unit-information prior (Kass and
Wasserman 1995, JASA 90, 928).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagfit.models.custom.definition import Model
from lagfit.models.custom.rules import by_rule, is_rule

TENFOLD = 2.3  # the sd of a log


def default_prior(value: float, width: float, signed: bool) -> str:
    """A `signed` parameter, such as a time constant, keeps the sign of its value."""
    if signed and value > 0:
        return f"lognormal(log({float(value)!r}), {TENFOLD})"
    return f"normal({float(value)!r}, {float(width)!r})" + " T[, 0]" * (signed and value < 0)


def with_rules_applied(model: Model, features: Mapping[str, float]) -> Model:
    """A start that its rule cannot give, or puts beyond a bound, is left to the search."""
    tables: dict[str, Any] = {key: dict(table) for key, table in model.tables.items()}
    for name, entry in tables["parameters"].items():
        if isinstance(entry, Mapping) and is_rule(entry.get("start")):
            start, prior = by_rule(entry["start"], name, features), model.parameters[name].prior
            entry = {key: value for key, value in entry.items() if key != "start"}
            usable = np.isfinite(start) and prior.lower <= start <= prior.upper
            tables["parameters"][name] = entry | ({"start": start} if usable else {})
    for name in model.ruled_constants:
        tables["constants"][name] = by_rule(tables["constants"][name]["rule"], name, features)
    if "start" in tables.get("time", {}):
        tables["time"]["start"] = by_rule(tables["time"]["start"], "time.start", features)
    return Model(model.name, **tables)


def with_parameters(model: Model, changes: Mapping[str, Mapping[str, object]]) -> Model:
    """With these keys added to its parameters' entries."""
    entries = {
        name: {
            **(entry if isinstance(entry, Mapping) else {"prior": entry}),
            **changes.get(name, {}),
        }
        for name, entry in model.tables["parameters"].items()
    }
    return Model(model.name, **{**model.tables, "parameters": entries})  # type: ignore[arg-type]


def unconstrained(model: Model) -> Model:
    """The same curves from any values at all, which every experiment shares."""
    tables = {**model.tables, "parameters": dict.fromkeys(model.parameters, "normal(0, 1)")}
    return Model(model.name, **tables)  # type: ignore[arg-type]
