"""The power of one output's residuals in bands of frequency, and what the fit took out of each.

The cosine coefficients of stationary noise are nearly independent, with its spectrum as their
variances. The cosines run over the samples of each series in order, so they stay orthonormal
whatever the gaps or the times.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dct, idct

from lagfit.numerics.arrays import Floats, Ints
from lagfit.theory.linearised import Linearised
from lagfit.theory.mixed import Effects

BAND_GROWTH, LEAST_BANDS = 1.25, 12  # a spectrum changes little within a band
SAME_TIMES = 0.1  # the share by which replicates may differ in their ends and number of samples


@dataclass(frozen=True, eq=False)
class Periodogram:
    """`spread` is the parameters' prior standard deviations, if they have priors.

    `conditions` has a label for each series, which is the same for replicates. If it is given,
    what replicates have in common is taken out, as a fault of the model and not noise.
    """

    series: Sequence[Linearised]
    spread: Floats | None = None
    effects: Effects | None = None
    conditions: Sequence[Hashable] = ()

    @cached_property
    def longest(self) -> int:
        return max(len(part.values) for part in self.series)

    @cached_property
    def band(self) -> Ints:
        """Of each cosine."""
        starts = [0]
        while starts[-1] < self.longest:
            widest = starts[-1] + self.longest // LEAST_BANDS
            starts.append(max(starts[-1] + 1, min(int(BAND_GROWTH * starts[-1]), widest)))
        return np.unique(np.searchsorted(starts, self._order + 0.5), return_inverse=True)[1]

    @cached_property
    def cycles(self) -> Floats:
        """Each band's frequency, in cycles over the longest series."""
        return np.bincount(self.band, self._order / 2) / np.bincount(self.band)

    @cached_property
    def freedom(self) -> Floats:
        """How many of each band's cosines the fit left."""
        return np.maximum(self._left - self.sums(self._fitted[0] ** 2).sum(axis=1), 1e-9)

    @cached_property
    def power(self) -> Floats:
        """For each degree of freedom, so that white noise has its variance in every band."""
        power = self.sums(self._fitted[1] ** 2) / self.freedom
        return np.maximum(power, 1e-20 * power.max() + 1e-200)

    @cached_property
    def blur(self) -> Floats:
        """The expected `power` is a spectrum times this, as a fit moves noise between bands.

        The residuals are (I - Q Q') noise, so this sums the squares of that matrix.
        """
        grams = self._grams(self._fitted[0]).reshape(len(self.freedom), -1)
        moved = grams @ grams.T / self.freedom * (self.freedom > 1e-6)
        np.fill_diagonal(moved, 0)
        return moved + np.diag(np.maximum(1 - moved.sum(axis=0), 1e-9))

    @property
    def variance(self) -> float:
        return float(np.average(self.power, weights=self.freedom))

    def cosines(self, columns: Floats) -> Floats:
        """From a row for each sample, to a row for each cosine."""
        return np.concatenate([dct(x, axis=0, norm="ortho") for x in self._split(columns)])

    def sums(self, rows: Floats) -> Floats:
        """Over the cosines of each band."""
        return np.array([rows[places].sum(axis=0) for places in self._members])

    def grams(self, columns: Floats) -> Floats:
        """X' X over the cosines of each band, from a row for each sample."""
        return self._grams(self.cosines(columns))

    def over(self, gain: Floats) -> list[Linearised]:
        """The series, with the power in each band divided by its gain."""
        parts = self._split(self.cosines(self._values) / np.sqrt(gain[self.band]))
        pairs = zip(self.series, parts, strict=True)
        return [part._replace(values=idct(x, norm="ortho")) for part, x in pairs]

    def log_likelihood(self, spectrum: Floats) -> float:
        """Exact for independent cosines, with the parameters integrated out over their priors."""
        rows = self._design / np.sqrt(spectrum[self.band])[:, None]
        rows = np.vstack([rows, np.eye(rows.shape[1])[:-1]])
        diagonal = np.abs(np.diag(np.linalg.qr(rows, "r")))
        log_det = np.log(spectrum[self.band]).sum() + 2 * np.log(diagonal[:-1]).sum()
        return float(-(log_det + diagonal[-1] ** 2) / 2)

    @cached_property
    def _fitted(self) -> tuple[Floats, Floats]:
        """Q, and the residuals of a ridge regression in which Q Q' gives the fitted values."""
        basis, strength, _ = np.linalg.svd(self._design[:, :-1], full_matrices=False)
        values = self._design[:, -1]
        along, variance = values @ basis, np.mean(self._values**2)
        beyond = np.sum((values - basis @ along) ** 2)
        for _ in range(5):  # the noise's variance decides how much the priors count
            left = variance / (strength**2 + variance) if variance else 0 * strength
            count = max(self._left.sum() - np.sum(1 - left), 1)
            variance = (beyond + np.sum((left * along) ** 2)) / count
        return basis * np.sqrt(1 - left), values - basis @ ((1 - left) * along)

    @cached_property
    def _design(self) -> Floats:
        """The cosines of [J, residuals], for parameters that have standard normal priors."""
        jacobian, values = np.vstack([part.jacobian for part in self.series]), self._values
        flat = 1e6 * np.linalg.norm(values) / (np.linalg.norm(jacobian, axis=0) + 1e-100)
        columns = [jacobian * (flat if self.spread is None else self.spread)]
        if self.effects and self.effects.spreads.size:
            effects, (groups,) = self.effects, self.effects.groups
            slopes = jacobian[:, : len(effects.of_fixed)] @ effects.of_fixed
            member = np.repeat(groups, [len(part.values) for part in self.series])
            values = values + np.sum(slopes * effects.values[member], axis=1)
            slopes *= effects.spreads[member]
            columns += [slopes * (member == i)[:, None] for i in range(len(effects.values))]
        design = np.column_stack([*columns, values])
        if self.conditions:
            place, count = self._shared
            means = np.zeros((len(count), design.shape[1]))
            np.add.at(means, place, design)
            design -= (means / count[:, None])[place]
        return self.cosines(design)

    @cached_property
    def _left(self) -> Floats:
        """The number of each band's cosines, less those of the replicates' mean."""
        if not self.conditions:
            return np.bincount(self.band).astype(float)
        place, count = self._shared
        shares = [np.full(len(x), x.mean()) for x in self._split(1 - 1 / count[place])]
        return np.bincount(self.band, np.concatenate(shares)).astype(float)

    @cached_property
    def _shared(self) -> tuple[Ints, Floats]:
        """Each sample's place among the replicates' times, and how many samples are there.

        A series with no replicate joins others of that kind that have its times. One that is
        still alone keeps its residuals, as if it were one of endlessly many.
        """
        times = [part.grid.time for part in self.series]
        first = _first_alike(times, self.conditions)
        alone = np.bincount(first)[first] == 1
        first = _first_alike(times, np.where(alone, -1, first).tolist())
        offsets = np.cumsum([0, *map(len, times)])
        nearest = [
            offsets[i] + np.searchsorted((times[i][1:] + times[i][:-1]) / 2, time)
            for i, time in zip(first, times, strict=True)
        ]
        place = np.unique(np.concatenate(nearest), return_inverse=True)[1]
        count = np.bincount(place).astype(float)
        count[place[np.repeat(np.bincount(first)[first] == 1, np.diff(offsets))]] = np.inf
        return place, count

    @cached_property
    def _order(self) -> Floats:
        """Of each cosine, among those of the longest series."""
        lengths = [len(part.values) for part in self.series]
        return np.concatenate(
            [(np.arange(n, dtype=float) + 0.5) * self.longest / n - 0.5 for n in lengths]
        )

    @cached_property
    def _members(self) -> list[Ints]:
        return np.split(np.argsort(self.band, kind="stable"), np.bincount(self.band).cumsum()[:-1])

    @property
    def _values(self) -> Floats:
        return np.concatenate([part.values for part in self.series])

    def _grams(self, rows: Floats) -> Floats:
        return np.array([rows[places].T @ rows[places] for places in self._members])

    def _split(self, rows: Floats) -> list[Floats]:
        return np.split(rows, np.cumsum([len(part.values) for part in self.series])[:-1])


def _first_alike(times: Sequence[Floats], labels: Sequence[Hashable]) -> Ints:
    """For each series, the first with its label and about its times."""
    ends = np.array([[time[0], time[-1], len(time)] for time in times])
    slack = SAME_TIMES * np.array([[np.ptp(time), np.ptp(time), len(time)] for time in times])
    kind, first = np.array(list(map(hash, labels))), np.full(len(times), -1)
    for i in range(len(times)):
        alike = (kind == kind[i]) & (np.abs(ends - ends[i]) <= slack[i]).all(axis=1)
        first[alike & (first < 0) & (first[i] < 0)] = i
    return first
