"""The residuals' spectrum beside a noise model's, and the band that the parameters depend on.

Both come from the cosine transform of the whitened series. That is nearly flat, so little leaks
between frequencies, whatever the gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from lagfit.noise.process import Process
from lagfit.noise.whitening import whiten, without_drift
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import SpectrumRows
from lagfit.theory.linearised import Linearised, variance_shares

LEAST_IN_BIN = 6  # cosines
BIN_GROWTH = 1.3
BAND = (0.05, 0.95)  # of each parameter's variance
SURE = 3.0  # standard errors


@dataclass(frozen=True)
class Spectrum:
    """One-sided densities in bins, over cycles for each unit of time."""

    frequency: Floats
    model: Floats
    excess: Floats  # the residuals' power over the model's
    band: tuple[float, float]
    widening: float  # the most that the excess widens any interval, or 1 if that could be chance

    def to_json(self) -> SpectrumRows:
        def listed(values: Floats) -> list[float]:
            return [float(f"{value:.4g}") for value in values]

        return {
            "frequency": listed(self.frequency),
            "observed": listed(self.model * self.excess),
            "model": listed(self.model),
            "band": listed(np.array(self.band)),
        }


def spectrum_under(process: Process, series: Sequence[Linearised]) -> Spectrum:
    parts, frequencies, powers = [], [], []
    for grid, values, jacobian in series:
        columns = np.column_stack([jacobian, without_drift(process, grid, values)])
        parts.append(dct(np.nan_to_num(whiten(process, grid, columns)), axis=0, norm="ortho"))
        cycles = np.maximum(np.arange(len(grid)), 0.5) / (2 * len(grid))
        frequencies.append(cycles / grid.interval)
        powers.append(2 * grid.interval * process.sigma**2 * process.at(grid).power(cycles))
    order = np.argsort(np.concatenate(frequencies), kind="stable")
    frequency, power = np.concatenate(frequencies)[order], np.concatenate(powers)[order]
    cosines = np.vstack(parts)[order]
    share = variance_shares(cosines[:, :-1])
    starts = _bin_starts(len(order))
    count = np.diff(starts, append=len(order))
    excess, weight = (
        np.add.reduceat(cosines[:, -1] ** 2, starts) / count,
        np.add.reduceat(share, starts),
    )
    ratio, error = excess @ weight, np.sqrt(2 / count @ weight**2)
    real = ratio[np.cbrt(ratio) > 1 + SURE * error / 3]  # a cube root makes a chi-square normal
    reached = np.cumsum(share, axis=0)
    low, high = (np.argmax(reached >= level, axis=0) for level in BAND)
    return Spectrum(
        np.exp(np.add.reduceat(np.log(frequency), starts) / count),
        np.exp(np.add.reduceat(np.log(power + 1e-300), starts) / count),
        excess,
        (float(frequency[low.min()]), float(frequency[min(high.max() + 1, len(order) - 1)])),
        float(np.sqrt(real.max(initial=1.0))),
    )


def _bin_starts(n: int) -> list[int]:
    starts = [0]
    while (
        start := max(starts[-1] + LEAST_IN_BIN, int(BIN_GROWTH * starts[-1]))
    ) <= n - LEAST_IN_BIN:
        starts.append(start)
    return starts
