"""Noise models by name, as sums of terms."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from lagfit.errors import InputError
from lagfit.noise import CHOICES
from lagfit.noise.terms.arima import Arima, Level
from lagfit.noise.terms.base import FastTerm, Parameter, Term
from lagfit.noise.terms.continuous import OrnsteinUhlenbeck
from lagfit.noise.terms.drift import Drift
from lagfit.noise.terms.growing import Growing
from lagfit.noise.terms.slow import Slow
from lagfit.noise.terms.white import White
from lagfit.numerics.arrays import Floats

MAX_ORDER = 5
MAX_SIMPLE = 2  # coefficients
SLOW, GROWING = Slow(), Growing()
# What `+NAME` adds to any fast model, in the order in which Stan takes their coefficients.
ADDED: dict[str, Term] = {"slow": SLOW, "growing": GROWING}


@dataclass(frozen=True)
class NoiseSpec:
    """A family of noise processes, such as ARMA(2,1), without values for its coefficients.

    It is a named fast model, which is a first term and perhaps more, and the terms added to that.
    """

    fast_name: str
    first: FastTerm
    rest: tuple[Term, ...] = ()

    def __add__(self, term: Term) -> "NoiseSpec":
        added = [each for each in ADDED.values() if each == term or each in self.rest]
        return replace(self, rest=(*self.fast.rest, *added))

    def __contains__(self, term: Term) -> bool:
        return term in self.rest

    @property
    def name(self) -> str:
        return "+".join([self.fast_name, *(name for name, term in ADDED.items() if term in self)])

    @property
    def fast(self) -> "NoiseSpec":
        return replace(self, rest=tuple(t for t in self.rest if t not in ADDED.values()))

    @property
    def p(self) -> int:
        return self.first.p

    @property
    def d(self) -> int:
        return self.first.d

    @property
    def q(self) -> int:
        return self.first.q

    @property
    def continuous(self) -> bool:
        return self.first.continuous

    @property
    def stationary(self) -> bool:
        return self.d == 0

    @property
    def simple(self) -> bool:
        return self.stationary and len(self.coefficients) <= MAX_SIMPLE

    @cached_property
    def parameters(self) -> list[Parameter]:
        """All but sigma, in the Stan programs' order."""
        return [parameter for term in (self.first, *self.rest) for parameter in term.parameters]

    @property
    def coefficients(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def mild(self) -> list[float]:
        return [parameter.mild for parameter in self.parameters]

    def bounds(self, coefficient: str) -> tuple[float, float]:
        parameter = self.parameters[self.coefficients.index(coefficient)]
        return parameter.lower, parameter.upper

    def split(self, coefficients: Floats) -> Iterator[tuple[Term, Floats]]:
        """Each term with its coefficients, which are along the last axis."""
        start = 0
        for term in (self.first, *self.rest):
            end = start + len(term.parameters)
            yield term, coefficients[..., start:end]
            start = end

    @property
    def per_step(self) -> bool:
        """Whether its coefficients refer to the steps of a regular grid."""
        return not self.continuous and self.fast != IID

    def check_grid(self, regular: bool) -> None:
        if self.per_step and not regular:
            raise InputError(
                f"{self.name} needs evenly spaced times, and these are irregular; "
                "use --noise car1 or car1+white"
            )


def arima(p: int, d: int, q: int) -> NoiseSpec:
    """ARIMA(p,d,q) under its usual name, so that `arma(1,0)` is `ar1`."""
    short = {(0, 0): "iid", (1, 0): "ar1", (0, 1): "ma1", (1, 1): "arma11"}
    name = f"arima({p},{d},{q})" if d else short.get((p, q), f"arma({p},{q})")
    return NoiseSpec(name, Arima(p, d, q))


_NAMED = {
    spec.name: spec
    for spec in [
        *(arima(p, 0, q) for p in (0, 1) for q in (0, 1)),
        NoiseSpec("car1", OrnsteinUhlenbeck()),
        NoiseSpec("car1+white", OrnsteinUhlenbeck(), (White(),)),
        NoiseSpec("level", Level()),
        NoiseSpec("drift", Arima(d=1), (Drift(),)),
        NoiseSpec("trend", Arima(d=2)),
    ]
}
IID = _NAMED["iid"]


def parse_noise(text: str) -> NoiseSpec:
    words = re.sub(r"\s", "", str(text)).lower().split("+")
    spec = _parse_fast([word for word in words if word not in ADDED] or ["iid"], text)
    for word in filter(ADDED.__contains__, words):
        spec += ADDED[word]
    if SLOW in spec and not spec.stationary:
        raise InputError(
            f"{spec.fast_name} wanders already, so it takes no slow noise; "
            "add +slow to a stationary model, as in ar1+slow"
        )
    return spec


def _parse_fast(words: Sequence[str], text: str) -> NoiseSpec:
    name = "+".join(words)
    if name in _NAMED:
        return _NAMED[name]
    match = re.fullmatch(r"(ar|ma|arma|arima)\((\d{1,9}(?:,\d{1,9})*)\)", name)
    letters = {"ar": "p", "ma": "q", "arma": "pq", "arima": "pdq"}[match[1]] if match else ""
    if not match or match[2].count(",") + 1 != len(letters):
        raise InputError(f"unknown noise model {text!r}; choose from {CHOICES}")
    order = dict(zip(letters, map(int, match[2].split(",")), strict=True))
    p, d, q = (order.get(letter, 0) for letter in "pdq")
    if max(p, q) > MAX_ORDER or d > 2:
        raise InputError(f"{text!r} is too large; keep p and q within {MAX_ORDER} and d within 2")
    return arima(p, d, q)
