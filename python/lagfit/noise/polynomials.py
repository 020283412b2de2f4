"""AR and MA polynomials, and the partial autocorrelations that keep them stable."""

from collections.abc import Sequence

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats


def pacf_to_ar(pacf: Floats) -> Floats:
    """Stationary AR coefficients by the Durbin-Levinson recursion, along the last axis."""
    ar = np.array(pacf, dtype=float)
    for k in range(1, ar.shape[-1]):
        ar[..., :k] = ar[..., :k] - ar[..., k : k + 1] * ar[..., k - 1 :: -1]
    return ar


def ar_to_pacf(ar: Sequence[float] | Floats) -> Floats | None:
    """The inverse of `pacf_to_ar`, or None if the coefficients are not stationary."""
    rest = [float(value) for value in ar]
    pacf = []
    while rest:
        last = rest.pop()
        if not abs(last) < 1:
            return None
        pacf.append(last)
        rest = [(a + last * b) / (1 - last**2) for a, b in zip(rest, rest[::-1], strict=True)]
    return np.array(pacf[::-1])


def stationary_pacf(ar: Sequence[float] | Floats) -> Floats:
    """Partial autocorrelations of AR coefficients that a user gave."""
    pacf = ar_to_pacf(ar)
    if pacf is None:
        cure = "keep it between -1 and 1" if len(ar) == 1 else "every root must exceed 1 in size"
        raise InputError(f"the AR coefficient {listed(ar)} is not stationary; {cure}")
    return pacf


def listed(values: Sequence[float] | Floats) -> str:
    return ", ".join(f"{value:g}" for value in values)


def integrate(ar: Floats, d: int) -> Floats:
    """Coefficients of the AR polynomial times (1 - L)^d."""
    polynomial = np.append(1.0, -ar)
    for _ in range(d):
        polynomial = np.convolve(polynomial, [1, -1])
    return -polynomial[1:]


def padded(coefficients: Floats, size: int) -> Floats:
    return np.concatenate([coefficients, np.zeros(size - len(coefficients))])


def companion(a: Floats) -> Floats:
    """The transition matrix with first column a and ones above the diagonal."""
    transition = np.eye(len(a), k=1)
    transition[:, 0] = a
    return transition


def state_covariance(ar: Floats, ma: Floats, size: int) -> Floats:
    """Stationary covariance of the innovations-form state, for unit innovations."""
    a = padded(ar, size)
    transition, gain = companion(a), a + padded(ma, size)
    both = (transition[:, None, :, None] * transition[None, :, None, :]).reshape(size**2, size**2)
    return np.linalg.solve(np.eye(size**2) - both, np.outer(gain, gain).ravel()).reshape(size, size)


def autocovariance(ar: Floats, ma: Floats, lags: int) -> Floats:
    """Autocovariance of a stationary ARMA process with unit innovations, at lags 0 to `lags`."""
    size = max(len(ar), len(ma), 1)
    a = padded(ar, size)
    transition, state = companion(a), state_covariance(ar, ma, size)
    with_next = transition @ state[:, 0] + a + padded(ma, size)
    covariance = np.empty(lags + 1)
    covariance[0] = 1 + state[0, 0]
    for lag in range(1, lags + 1):
        covariance[lag] = with_next[0]
        with_next = transition @ with_next
    return covariance
