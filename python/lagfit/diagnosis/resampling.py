"""The noise that a pilot's spectra imply at other times.

Each spectrum is split into a white floor, which is its least power, and the rest. The floor is new
at every sample. The rest belongs to the pilot's own clock: it has one value for each of the pilot's
sampling intervals, which all new samples in that interval share. So for weights x on the new
samples, and their sums X over those intervals, x' noise has the variance

    floor x'x + sum over the bands of (power - floor) |cosines of X in that band|^2.

At the pilot's own times that is the anchored fit's. Two things are guesses. The floor may be
correlated between samples that are closer than the pilot's, at worst fully. And below the pilot's
lowest frequency, the spectrum is carried on with the slope that it has there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagfit.diagnosis.periodogram import Periodogram
from lagfit.errors import InputError
from lagfit.noise.terms.slow import LOWEST
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.grid import Grid
from lagfit.theory.linearised import Linearised

STEEPEST = -2.0  # slope of a spectrum beyond what was seen: that of a random walk
FURTHEST = 100  # times the pilot's length, beyond which its noise is no guide at all


class Resampled(NamedTuple):
    """A new series: its times, and the grid of the pilot's series whose noise it has."""

    time: Floats
    pilot: Grid

    def places(self) -> Ints:
        """For each sample, the nearest of the pilot's. Those go on beyond its ends, and into any
        gap of a regular grid that the new samples fill."""
        time, known = self.time, self.pilot.time
        steps, paces = np.ones(len(known) - 1), np.full(2, self.pilot.interval)
        if self.pilot.regular:
            steps = np.clip(np.diff(np.searchsorted(time, known)), 1, np.diff(self.pilot.step))
        elif len(known) > 1:
            paces = np.diff(known)[[0, -1]]
        beyond = (
            np.minimum(time - known[0], 0) / paces[0] + np.maximum(time - known[-1], 0) / paces[1]
        )
        if np.abs(beyond).max() > FURTHEST * max(len(known), FURTHEST):
            raise InputError(
                f"the times go far beyond the pilot's, {known[0]:g} to {known[-1]:g}; "
                "give them in its unit, or record a longer pilot"
            )
        # Halfway between two, a sample goes with the earlier whatever the rounding.
        return np.floor(np.interp(time, known, np.r_[0, steps.cumsum()]) + beyond + 0.499).astype(
            int
        )


def covariances(
    pilot: Periodogram, powers: Floats, series: Sequence[Resampled], columns: Sequence[Floats]
) -> Floats:
    """Of columns' noise, summed over the series, for each row of `powers` in the pilot's bands.

    The first axis has it with the floor as white noise, and then with the floor at its worst.
    """
    sums = []
    for each, x in zip(series, columns, strict=True):
        places = each.places()
        first, end = min(places[0], 0), max(places[-1] + 1, len(each.pilot))
        sums.append(np.zeros((end - first, x.shape[1])))
        np.add.at(sums[-1], places - first, x)
    bands = Periodogram(
        [Linearised(s.pilot, x[:, 0], x) for s, x in zip(series, sums, strict=True)]
    )
    cycles = np.maximum(bands.cycles, LOWEST) * pilot.longest / bands.longest
    power = _at(cycles, np.maximum(pilot.cycles, LOWEST), powers)
    grams, floor = bands.grams(np.vstack(sums)), powers.min(axis=1)[:, None]
    white = floor[..., None] * sum(x.T @ x for x in columns)
    return np.array([white + np.tensordot(power - floor, grams, 1), np.tensordot(power, grams, 1)])


def _at(cycles: Floats, known: Floats, powers: Floats) -> Floats:
    """Along straight lines on logarithmic axes."""
    x, at, heights = np.log(cycles), np.log(known), np.log(powers)
    within = np.array([np.interp(x, at, row) for row in heights])
    after = min(np.searchsorted(at, at[0], "right"), len(at) - 1)
    slopes = (heights[:, after] - heights[:, 0]) / (at[after] - at[0] or 1)
    return np.exp(within + np.outer(slopes.clip(STEEPEST, 0), np.minimum(x - at[0], 0)))
