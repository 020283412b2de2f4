"""The families of priors. SciPy's are in `scipy.stats`, whose import outlasts a quick fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special as sp

Function = Callable[..., Any]


class Standard(NamedTuple):
    """Each function takes any shapes, and then a value or a probability."""

    log_density: Function
    below: Function
    quantile: Function
    ends: tuple[float, float] = (-np.inf, np.inf)

    def __reduce__(self) -> str:
        """Its name in this module, by which it is pickled."""
        return next(name for name, each in globals().items() if each is self)


UNIFORM = Standard(lambda u: 0 * u, lambda u: u, lambda p: p, (0, 1))
NORMAL = Standard(lambda u: -(u**2 + np.log(2 * np.pi)) / 2, sp.ndtr, sp.ndtri)
LAPLACE = Standard(
    lambda u: -np.abs(u) - np.log(2),
    lambda u: np.where(u < 0, np.exp(u) / 2, 1 - np.exp(-u) / 2),
    lambda p: np.where(p < 0.5, np.log(2 * p), -np.log(2 - 2 * p)),
)
CAUCHY = Standard(
    lambda u: -np.log(np.pi) - np.log1p(u**2),
    lambda u: np.arctan2(1, -u) / np.pi,
    lambda p: -1 / np.tan(np.pi * p),
)
STUDENT = Standard(
    lambda nu, u: -(nu + 1) / 2 * np.log1p(u**2 / nu) - sp.betaln(nu / 2, 0.5) - np.log(nu) / 2,
    sp.stdtr,
    sp.stdtrit,
)
GAMMA = Standard(
    lambda a, u: sp.xlogy(a - 1, u) - u - sp.gammaln(a), sp.gammainc, sp.gammaincinv, (0, np.inf)
)
INVERSE_GAMMA = Standard(
    lambda a, u: np.where(u > 0, -(a + 1) * np.log(u) - 1 / u - sp.gammaln(a), -np.inf),
    lambda a, u: sp.gammaincc(a, 1 / u),
    lambda a, p: 1 / sp.gammainccinv(a, p),
    (0, np.inf),
)
BETA = Standard(
    lambda a, b, u: sp.xlogy(a - 1, u) + sp.xlog1py(b - 1, -u) - sp.betaln(a, b),
    sp.betainc,
    sp.betaincinv,
    (0, 1),
)


@dataclass(frozen=True)
class Distribution:
    """That of location + scale * u, or of its exponential if `logged`, for a standard u."""

    standard: Standard
    location: float = 0.0
    scale: float = 1.0
    shapes: tuple[float, ...] = ()
    logged: bool = False

    def logpdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            u, (low, high) = self._standardised(x), self.standard.ends
            value = self.standard.log_density(*self.shapes, u) - np.log(self.scale)
            inside = (low - 1e-15 <= u) & (u <= high + 1e-15) & np.isfinite(u)
            return np.where(inside, value - np.log(x) if self.logged else value, -np.inf)

    def cdf(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            u = np.clip(self._standardised(x), *self.standard.ends)
            return self.standard.below(*self.shapes, u)

    def ppf(self, p: Any) -> Any:
        with np.errstate(all="ignore"):
            return self._placed(self.standard.quantile(*self.shapes, np.asarray(p, float)))

    def sf(self, x: Any) -> Any:
        """Accurate in the far tail too, for the families that another parameter may bound."""
        with np.errstate(all="ignore"):
            if np.isinf(self.standard.ends[0]):  # these are symmetric
                return self.standard.below(*self.shapes, -self._standardised(x))
            if self.standard is GAMMA:
                return sp.gammaincc(*self.shapes, np.maximum(self._standardised(x), 0))
            return 1 - self.cdf(x)

    def isf(self, p: Any) -> Any:
        with np.errstate(all="ignore"):
            if np.isinf(self.standard.ends[0]):
                return self._placed(-self.standard.quantile(*self.shapes, np.asarray(p, float)))
            if self.standard is GAMMA:
                return self._placed(sp.gammainccinv(*self.shapes, p))
            return self.ppf(1 - p)

    def _standardised(self, x: Any) -> Any:
        x = np.log(np.maximum(x, 0)) if self.logged else np.asarray(x, float)
        return (x - self.location) / self.scale

    def _placed(self, u: Any) -> Any:
        x = self.location + self.scale * u
        return np.exp(x) if self.logged else x
