"""Noise models by name."""

import re
from dataclasses import dataclass
from enum import IntEnum

from lagfit.errors import InputError

MAX_ORDER = 5
MAX_SIMPLE = 2  # coefficients
CHOICES = (
    "auto, iid, ar1, ma1, arma11, arma(p,q), arima(p,d,q), car1, car1+white, level, drift, trend"
)


class Kind(IntEnum):
    """The values of `noise_kind` in the Stan programs."""

    ARIMA = 1
    DRIFT = 2
    CAR1 = 3
    CAR1_WHITE = 4


@dataclass(frozen=True)
class NoiseSpec:
    """A family of noise processes, such as ARMA(2,1), without values for its coefficients."""

    name: str
    p: int = 0
    d: int = 0
    q: int = 0
    kind: Kind = Kind.ARIMA

    @property
    def stationary(self) -> bool:
        return self.d == 0

    @property
    def simple(self) -> bool:
        return self.stationary and len(self.coefficients) <= MAX_SIMPLE

    @property
    def continuous(self) -> bool:
        return self.kind in (Kind.CAR1, Kind.CAR1_WHITE)

    @property
    def coefficients(self) -> list[str]:
        """The names of the parameters other than sigma, in the Stan programs' order."""
        extra = {Kind.DRIFT: ["drift"], Kind.CAR1_WHITE: ["white"]}.get(self.kind, [])
        return _numbered("rho", self.p) + _numbered("phi", self.q) + extra

    def check_grid(self, regular: bool) -> None:
        if not regular and not self.continuous and self.name != "iid":
            raise InputError(
                f"{self.name} needs evenly spaced times, and these are irregular; "
                "use --noise car1 or car1+white"
            )

    def bounds(self, coefficient: str) -> tuple[float, float]:
        """A coefficient's range; for orders above 1, that of its partial autocorrelation."""
        if coefficient == "drift":
            return -float("inf"), float("inf")
        if self.continuous:
            return 0.0, 1.0
        return (-1.0, 0.0) if self.name == "level" else (-1.0, 1.0)

    @property
    def mild(self) -> list[float]:
        """Coefficients that are allowed and give little correlation."""
        ranges = map(self.bounds, self.coefficients)
        return [min(max(0.0, lower + 0.1), upper - 0.1) for lower, upper in ranges]


_NAMED = {
    spec.name: spec
    for spec in [
        NoiseSpec("iid"),
        NoiseSpec("ar1", p=1),
        NoiseSpec("ma1", q=1),
        NoiseSpec("arma11", p=1, q=1),
        NoiseSpec("car1", p=1, kind=Kind.CAR1),
        NoiseSpec("car1+white", p=1, kind=Kind.CAR1_WHITE),
        NoiseSpec("level", d=1, q=1),
        NoiseSpec("drift", d=1, kind=Kind.DRIFT),
        NoiseSpec("trend", d=2),
    ]
}
IID = _NAMED["iid"]


def arima(p: int, d: int, q: int) -> NoiseSpec:
    """ARIMA(p,d,q) under its usual name, so that `arma(1,0)` is `ar1`."""
    if d:
        return NoiseSpec(f"arima({p},{d},{q})", p, d, q)
    short = {(0, 0): "iid", (1, 0): "ar1", (0, 1): "ma1", (1, 1): "arma11"}
    return NoiseSpec(short.get((p, q), f"arma({p},{q})"), p, 0, q)


def parse_noise(text: str) -> NoiseSpec:
    name = re.sub(r"\s", "", str(text)).lower()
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


def _numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{i + 1}" for i in range(count)]
