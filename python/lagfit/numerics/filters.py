"""A rational filter. SciPy's is in `scipy.signal`, whose import outlasts a quick fit."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtbtrs

from lagfit.numerics.arrays import Floats


def filtered(b: Floats | Sequence[float], a: Floats | Sequence[float], x: Floats) -> Floats:
    """Solve a(L) y = b(L) x from rest, along the first axis. L is the lag, and a[0] is 1."""
    y = b[0] * x
    for lag in range(1, len(b)):
        y[lag:] += b[lag] * x[:-lag]
    if len(a) == 1 or not y.size:
        return y
    return dtbtrs(np.tile(a, (len(y), 1)).T, y, "L", "N", "U", overwrite_b=True)[0]
