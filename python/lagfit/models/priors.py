"""Priors, written as in Stan."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit, logit

from lagfit.errors import InputError, number, suggest
from lagfit.models import distributions as d
from lagfit.models.distributions import Distribution
from lagfit.numerics.arrays import Floats, Real

_ALL, _POSITIVE = (-np.inf, np.inf), (0, np.inf)
# The arguments, the support and the distribution, in the order of the codes in stan/priors.stan.
_FAMILIES: dict[str, tuple[str, tuple[float, float], Callable[..., Distribution]]] = {
    "uniform": ("lower, upper", _ALL, lambda a, b: Distribution(d.UNIFORM, a, b - a)),
    "normal": ("mean, sd", _ALL, partial(Distribution, d.NORMAL)),
    "lognormal": ("mean, sd", _POSITIVE, partial(Distribution, d.NORMAL, logged=True)),
    "gamma": ("shape, rate", _POSITIVE, lambda a, b: Distribution(d.GAMMA, 0, 1 / b, (a,))),
    "beta": ("a, b", (0, 1), lambda a, b: Distribution(d.BETA, shapes=(a, b))),
    "exponential": ("rate", _POSITIVE, lambda a: Distribution(d.GAMMA, 0, 1 / a, (1,))),
    "cauchy": ("mean, scale", _ALL, partial(Distribution, d.CAUCHY)),
    "student_t": ("nu, mean, scale", _ALL, lambda a, b, c: Distribution(d.STUDENT, b, c, (a,))),
    "inv_gamma": (
        "shape, scale",
        _POSITIVE,
        lambda a, b: Distribution(d.INVERSE_GAMMA, 0, b, (a,)),
    ),
    "loguniform": (
        "lower, upper",
        _POSITIVE,
        lambda a, b: Distribution(d.UNIFORM, np.log(a), np.log(b) - np.log(a), logged=True),
    ),
    "double_exponential": ("mean, scale", _ALL, partial(Distribution, d.LAPLACE)),
}
FLAT = ("uniform", "loguniform")  # whose arguments are their bounds
_FORM = re.compile(r"(\w+)\(((?:log\([^(),]*\)|[^()])*)\)(?:T\[([^,\]]*),([^,\]]*)\])?")


@dataclass(frozen=True)
class Prior:
    """A distribution truncated to [lower, upper]. Equal bounds fix a noise coefficient."""

    family: str
    arguments: tuple[float, ...]
    lower: float
    upper: float

    @classmethod
    def of(cls, family: str, *arguments: float) -> "Prior":
        lower, upper = arguments if family in FLAT else _FAMILIES[family][1]
        return cls(family, tuple(map(float, arguments)), float(lower), float(upper))

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    @property
    def roles(self) -> list[str]:
        """The names of its arguments."""
        return _FAMILIES[self.family][0].split(", ")

    @cached_property
    def distribution(self) -> Distribution:
        """Without the truncation."""
        return _FAMILIES[self.family][2](*self.arguments)

    def __str__(self) -> str:
        return f"{self:}"

    def __format__(self, digits: str) -> str:
        """With few digits asked for, a lognormal shows its median."""
        arguments = [format(value, digits or ".6g") for value in self.arguments]
        if digits and self.family == "lognormal":
            arguments[0] = f"log({np.exp(self.arguments[0]):{digits}})"
        text = f"{self.family}({', '.join(arguments)})"
        if self == Prior.of(self.family, *self.arguments):
            return text
        limits = [f"{x:.6g}" if np.isfinite(x) else "" for x in (self.lower, self.upper)]
        return f"{text} T[{limits[0]}, {limits[1]}]"

    def within(self, lower: float, upper: float, name: str) -> "Prior":
        """Truncate further."""
        narrowed = replace(self, lower=max(self.lower, lower), upper=min(self.upper, upper))
        if not (narrowed.lower < narrowed.upper and 0 < narrowed.spread < np.inf):
            raise InputError(
                f"the prior {self} of {name} has no weight between {lower:g} and {upper:g}; "
                "change the prior or the bounds"
            )
        return narrowed

    def to_stan(self) -> list[float]:
        arguments = [*self.arguments, 0.0, 0.0][:3]
        return [self.lower, self.upper, list(_FAMILIES).index(self.family), *arguments]

    def constrain(self, z: Real) -> Real:
        """Stan's map from the real line to the parameter's range, for a number or an array."""
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            x = self.lower + (self.upper - self.lower) * expit(z)
        elif np.isfinite(self.lower):
            x = self.lower + np.exp(z)
        else:
            x = self.upper - np.exp(z) if np.isfinite(self.upper) else z
        return x if np.ndim(x) else float(x)  # type: ignore[return-value]

    def unconstrain(self, x: Real) -> Real:
        """The inverse of `constrain`, for a number or an array."""
        with np.errstate(all="ignore"):
            if np.isfinite(self.lower) and np.isfinite(self.upper):
                return np.clip(logit((x - self.lower) / (self.upper - self.lower)), -36, 36)
            if np.isfinite(self.lower):
                return np.maximum(np.log(x - self.lower), -700)
            return np.maximum(np.log(self.upper - x), -700) if np.isfinite(self.upper) else x

    def start_near(self, x: float) -> float:
        """The unconstrained value of x, or of the prior's centre if x is out of bounds."""
        return float(self.unconstrain(x)) if self.lower < x < self.upper else self.centre

    def start_inside(self, x: float) -> float:
        """The same, but a value on a bound moves in by a thousandth of the prior's weight."""
        if x not in (self.lower, self.upper):
            return self.start_near(x)
        return float(self.at_levels(np.array(0.001 if x == self.lower else 0.999)))

    @property
    def log_constant(self) -> float:
        """What a Stan program leaves out of the log density."""
        if self.family not in FLAT:
            return -self._log_kept
        ends = self.arguments if self.family == "uniform" else np.log(self.arguments)
        return float(-self._log_kept - np.log(ends[1] - ends[0]))

    @cached_property
    def _log_kept(self) -> float:
        """The log of the weight that truncation leaves."""
        return float(np.log(np.diff(self.distribution.cdf([self.lower, self.upper]))[0]))

    @property
    def centre(self) -> float:
        """The median, on the unconstrained scale."""
        return self._quantiles[1]

    @property
    def spread(self) -> float:
        """Half the width of the middle 68%, on the unconstrained scale."""
        return abs(self._quantiles[2] - self._quantiles[0]) / 2

    def level(self, x: Floats | float) -> Floats:
        """The prior's weight below x."""
        low, high = self.distribution.cdf([self.lower, self.upper])
        return (self.distribution.cdf(x) - low) / (high - low)

    def tail(self, x: float) -> float:
        """The prior's weight beyond x, on the nearer side."""
        return float(min(below := self.level(x), 1 - below))

    def log_density(self, x: float) -> float:
        """Up to a constant."""
        return float(self.distribution.logpdf(x))

    def unconstrained_density(self, z: Floats) -> Floats:
        """The log density of unconstrained values."""
        log_density = self.distribution.logpdf(self.constrain(z)) - self._log_kept
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return log_density + np.log(self.upper - self.lower) - 2 * np.logaddexp(z / 2, -z / 2)
        return log_density + z * np.isfinite([self.lower, self.upper]).any()

    @cached_property
    def _quantiles(self) -> list[float]:
        return self.at_levels(np.array([0.16, 0.5, 0.84])).tolist()

    def at_levels(self, levels: Floats) -> Floats:
        """The unconstrained values with those shares of the prior below them."""
        with np.errstate(all="ignore"):
            low, high = self.distribution.cdf([self.lower, self.upper])
            return self.unconstrain(self.distribution.ppf(low + (high - low) * levels))


def parse_prior(text: object, name: str) -> Prior:
    """Read a prior such as "normal(0.3, 0.2)" or, truncated, "normal(0.3, 0.2) T[0, ]"."""
    match = _FORM.fullmatch(re.sub(r"\s", "", text)) if isinstance(text, str) else None
    if not match:
        raise InputError(f"cannot read the prior {text!r} of {name}; write it like 'normal(0, 1)'")
    family, listed, lower, upper = match.groups()
    if family not in _FAMILIES:
        raise InputError(
            f"the prior of {name} has the unknown family {family!r}; {suggest(family, _FAMILIES)}"
        )
    roles = _FAMILIES[family][0].split(", ")
    if listed.count(",") + 1 != len(roles):
        raise InputError(f"the prior of {name} is {text!r}; write {family}({', '.join(roles)})")
    arguments = []
    for role, item in zip(roles, listed.split(","), strict=True):
        what = f"{role} in the prior of {name}"
        if item.startswith("log(") and number(item[4:-1], what) > 0:
            item = str(np.log(float(item[4:-1])))
        arguments.append(number(item, what))
        if arguments[-1] <= 0 and role != "mean" and family != "uniform":
            raise InputError(f"{what} is {item}; give a positive number")
    return Prior.of(family, *arguments).within(
        number(lower, f"the lower bound of {name}") if lower else -np.inf,
        number(upper, f"the upper bound of {name}") if upper else np.inf,
        name,
    )
