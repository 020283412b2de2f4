"""The VIR of a constant mean, in the limit of a long series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lagfit.errors import InputError
from lagfit.noise.polynomials import autocovariance, stationary_pacf

if TYPE_CHECKING:  # `vir` must not wait for SciPy to load
    from lagfit.noise.process import Process

MAX_COEFFICIENTS = 50


def vir(ar: float | Sequence[float] = (), ma: float | Sequence[float] = ()) -> float:
    """The VIR of a constant mean under ARMA(p,q) noise: its long-run over its marginal variance.

    The signs are those of e(t) = ar e(t-1) + v(t) + ma v(t-1). For AR(1) this is
    (1 + rho) / (1 - rho), and for MA(1) it is 1 + 2 phi / (1 + phi^2).
    """
    rho, phi = np.atleast_1d(np.asarray(ar, float)), np.atleast_1d(np.asarray(ma, float))
    if max(len(rho), len(phi)) > MAX_COEFFICIENTS:
        raise InputError(f"too many coefficients; give at most {MAX_COEFFICIENTS} of each kind")
    stationary_pacf(rho)
    if not (np.abs(phi) < 1e100).all():
        raise InputError("an MA coefficient is not a finite number; give a value such as 0.5")
    long_run = ((1 + phi.sum()) / (1 - rho.sum())) ** 2
    # The solve promises only twelve digits, and 19 should not print as 19.000000000000004.
    return float(f"{long_run / autocovariance(rho, phi, 0)[0]:.12g}")


def process_vir(process: "Process") -> float | None:
    """`vir` for any fast noise, at its sampling interval. None if it is not stationary."""
    if not process.spec.stationary:
        return None
    return process.white + (1 - process.white) * vir(process.ar.tolist(), process.ma.tolist())
