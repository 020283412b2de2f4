"""A noise model with values for its coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagfit.arrays import Floats
from lagfit.errors import InputError
from lagfit.noise.polynomials import ar_to_pacf, autocovariance
from lagfit.noise.spec import Kind, NoiseSpec


@dataclass(frozen=True, eq=False)
class Process:
    """(1 - ar(L)) (1 - L)^d e(t) = (1 + ma(L)) v(t), with v(t) ~ normal(0, sigma).

    `coefficients` are in the order of `spec.coefficients`. A continuous-time process has
    correlation rho over the time `interval`.
    """

    spec: NoiseSpec
    coefficients: Floats
    sigma: float = 1.0
    interval: float = 1.0

    @classmethod
    def checked(
        cls, spec: NoiseSpec, values: Mapping[str, float], interval: float = 1.0
    ) -> "Process":
        """A process from a user's values, which must be complete and in range."""
        missing = [name for name in ["sigma", *spec.coefficients] if name not in values]
        if missing:
            raise InputError(f"{spec.name} noise needs a value for {', '.join(missing)}")
        if not 0 <= values["sigma"] < np.inf:
            raise InputError(f"sigma is {values['sigma']:g}; give a finite value of 0 or more")
        coefficients = np.array([values[name] for name in spec.coefficients], dtype=float)
        process = cls(spec, coefficients, values["sigma"], interval)
        to_sampled(spec, coefficients)
        return process

    @property
    def ar(self) -> Floats:
        return self.coefficients[: self.spec.p]

    @property
    def ma(self) -> Floats:
        return self.coefficients[self.spec.p : self.spec.p + self.spec.q]

    @property
    def drift(self) -> float:
        return float(self.coefficients[-1]) if self.spec.kind is Kind.DRIFT else 0.0

    @property
    def white(self) -> float:
        return float(self.coefficients[-1]) if self.spec.kind is Kind.CAR1_WHITE else 0.0

    @property
    def values(self) -> dict[str, float]:
        named = zip(self.spec.coefficients, self.coefficients.tolist(), strict=True)
        return {"sigma": float(self.sigma), **dict(named)}

    @property
    def variance(self) -> float:
        """The stationary variance, which is infinite if there is none."""
        if not self.spec.stationary:
            return np.inf
        return self.sigma**2 * float(autocovariance(self.ar, self.ma, 0)[0])

    def acf(self, lags: int) -> Floats:
        """The autocorrelation of a stationary process, at lags 0 to `lags`."""
        covariance = autocovariance(self.ar, self.ma, lags)
        covariance[1:] *= 1 - self.white
        return covariance / covariance[0]

    def relative_power(self, cycles: float) -> float:
        """A stationary ARMA process's spectrum at so many cycles a sample, over white noise's."""
        lag = np.exp(2j * np.pi * cycles)
        gain = np.polyval([*self.ma[::-1], 1], lag) / np.polyval([*-self.ar[::-1], 1], lag)
        return float(abs(self.sigma * gain) ** 2 / self.variance)


def stationary_pacf(ar: Sequence[float] | Floats) -> Floats:
    """Partial autocorrelations of AR coefficients that a user gave."""
    pacf = ar_to_pacf(ar)
    if pacf is None:
        cure = "keep it between -1 and 1" if len(ar) == 1 else "every root must exceed 1 in size"
        raise InputError(f"the AR coefficient {_listed(ar)} is not stationary; {cure}")
    return pacf


def to_sampled(spec: NoiseSpec, coefficients: Floats) -> Floats:
    """Coefficients on the scale that Stan samples: partial autocorrelations for AR and MA."""
    p, q = spec.p, spec.q
    ma_pacf = ar_to_pacf(-coefficients[p : p + q])
    if ma_pacf is None:
        cure = "keep it between -1 and 1" if q == 1 else "every root must exceed 1 in size"
        raise InputError(
            f"the MA coefficient {_listed(coefficients[p : p + q])} is not invertible; {cure}"
        )
    sampled = np.concatenate([stationary_pacf(coefficients[:p]), -ma_pacf, coefficients[p + q :]])
    for name, value in zip(spec.coefficients, sampled, strict=True):
        lower, upper = spec.bounds(name)
        if not lower < value < upper:
            raise InputError(
                f"{name} is {value:g}; "
                f"for {spec.name} noise keep it between {lower:g} and {upper:g}"
            )
    return sampled


def _listed(values: Sequence[float] | Floats) -> str:
    return ", ".join(f"{value:g}" for value in values)
