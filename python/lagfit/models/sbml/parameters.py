"""A row of PEtab's parameter table, as a model file's parameter."""

import numpy as np
import pandas as pd

from lagfit.errors import InputError, number
from lagfit.models.sbml.equations import Entry
from lagfit.models.sbml.maths import unsupported
from lagfit.models.sbml.petab import log_factor

# The family of the parameter itself, if its scale is linear and if it is logarithmic.
_FAMILIES = {
    "uniform": ("uniform", "uniform"),
    "normal": ("normal", "normal"),
    "laplace": ("double_exponential", "double_exponential"),
    "logNormal": ("lognormal", "lognormal"),
    "logLaplace": ("loglaplace", "loglaplace"),
    "parameterScaleUniform": ("uniform", "loguniform"),
    "parameterScaleNormal": ("normal", "lognormal"),
    "parameterScaleLaplace": ("double_exponential", "loglaplace"),
}


def is_estimated(key: str, row: pd.Series) -> bool:
    if (flag := number(row["estimate"], f"estimate of {key}")) not in (0, 1):
        raise InputError(f"estimate of {key} is {flag:g}; give 0 or 1")
    return bool(flag)


def nominal_value(key: str, row: pd.Series) -> float:
    return number(row.get("nominalValue"), f"the nominal value of {key}")


def parameter_entry(key: str, row: pd.Series) -> Entry:
    """With no prior it is flat on its parameterScale. The bounds are on the linear scale."""
    lower, upper = (_bound(row.get(k), f"the {k} of {key}") for k in ("lowerBound", "upperBound"))
    family, a, b = _prior(key, row, lower, upper)
    entry: Entry = {"prior": f"{family}({a!r}, {b!r})"}
    entry |= {name: x for name, x in [("lower", lower), ("upper", upper)] if np.isfinite(x)}
    if "uniform" in family:
        lower, upper = max(lower, a), min(upper, b)
    if not pd.isna(row.get("nominalValue")):
        entry["start"] = min(max(nominal_value(key, row), lower), upper)
    return entry


def _bound(given: object, what: str) -> float:
    infinite = str(given).strip().lower().lstrip("+-") in ("inf", "infinity")
    return float(str(given)) if infinite else number(given, what)


def _prior(key: str, row: pd.Series, lower: float, upper: float) -> tuple[str, float, float]:
    factor = log_factor(row.get("parameterScale"), f"the scale of {key}")
    kind, given = row.get("objectivePriorType"), row.get("objectivePriorParameters")
    kind = "parameterScaleUniform" if pd.isna(kind) else str(kind)
    if kind not in _FAMILIES:
        raise unsupported(f"the {kind[:30]} prior of {key}")
    family = _FAMILIES[kind][bool(factor)]
    if pd.isna(given) and "uniform" in family:
        if not np.isfinite(upper - lower) or (family == "loguniform" and lower <= 0):
            raise InputError(
                f"{key} has a flat prior, and a bound that is infinite on its scale; give it "
                "other bounds, or an objectivePriorType"
            )
        return family, lower, upper
    if pd.isna(given) or str(given).count(";") != 1:
        raise InputError(f"the {kind} prior of {key} needs two parameters; give them as in 0;1")
    a, b = (number(x, f"the prior of {key}") for x in str(given).split(";"))
    if kind.startswith("parameterScale") and factor:
        a, b = a * factor, b * factor
    return (
        (family, float(np.exp(a)), float(np.exp(b))) if family == "loguniform" else (family, a, b)
    )
