"""The sample autocorrelation of residuals, and the Ljung-Box test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagfit.noise.process import Process
from lagfit.noise.whitening import whiten, without_drift
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import WhitenessTest
from lagfit.series.grid import Grid

LEVEL = 0.05
PLOTTED_LAGS = 50
TESTED_LAGS = 20


class Residuals(NamedTuple):
    """One series' residuals. Replicates are a list of these."""

    grid: Grid
    values: Floats


@dataclass(frozen=True)
class Whiteness:
    """`acf` is for lags 1, 2, ...; 95% of those of independent noise are within `band` of zero."""

    acf: Floats
    band: Floats
    statistic: float
    lags: int
    p_value: float

    @property
    def white(self) -> bool:
        return self.p_value >= LEVEL

    def to_json(self) -> WhitenessTest:
        return {
            "white": self.white,
            "ljung_box": {"statistic": self.statistic, "lags": self.lags, "p": self.p_value},
            "acf": np.round(self.acf, 6).tolist(),
            "band": np.round(self.band, 6).tolist(),
        }


def whiteness(series: Sequence[Residuals], fitted: int = 0) -> Whiteness:
    """Test for autocorrelation. NaN values are gaps, and no pair is formed across series.

    With gaps, each lag uses the pairs that exist. On irregular times the lag counts samples.
    `fitted` is the number of noise coefficients estimated, which the test loses as freedom.
    """
    lags = max(2, min(PLOTTED_LAGS, max(len(part.values) for part in series) // 4))
    products, pairs = np.zeros((2, lags + 1))
    for grid, values in series:
        seen = np.isfinite(values)
        step = (np.cumsum(np.minimum(grid.missing_before, lags) + 1) - 1)[seen]
        if not len(step):
            continue
        filled, present = np.zeros((2, step[-1] + 1 + lags))
        filled[step], present[step] = values[seen] - values[seen].mean(), 1
        products += np.correlate(filled, filled[:-lags], "valid")
        pairs += np.correlate(present, present[:-lags], "valid")
    n, pairs = pairs[0], np.maximum(pairs[1:], 1)
    plain = products[1:] / max(products[0], 1e-300)
    tested = int(min(lags, max(min(TESTED_LAGS, n // 5), fitted + 2)))
    statistic = float(n * (n + 2) * np.sum(plain[:tested] ** 2 / pairs[:tested]))
    p_value = float(chdtrc(max(tested - fitted, 1), statistic))
    # Make up for the pairs that gaps remove, but not for those lost at the end, as is usual.
    unbroken = np.maximum(n - len(series) * np.arange(1, lags + 1), pairs)
    acf = np.clip(plain * unbroken / pairs, -1, 1)
    return Whiteness(acf, 1.96 * np.sqrt(unbroken / pairs / max(n, 1)), statistic, tested, p_value)


def whiteness_under(process: Process, series: Sequence[Residuals]) -> Whiteness:
    """Test what is left of the residuals once the process has whitened them."""
    whitened = [
        Residuals(grid, whiten(process, grid, without_drift(process, grid, values)))
        for grid, values in series
    ]
    return whiteness(
        whitened, len(process.spec.fast.coefficients) - len(process.trends(series[0].grid))
    )
