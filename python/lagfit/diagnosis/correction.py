"""Honest errors for least-squares estimates that were made elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from lagfit.diagnosis.candidates import fit_candidates, search_space
from lagfit.diagnosis.outliers import STRETCH
from lagfit.diagnosis.periodogram import Periodogram
from lagfit.diagnosis.residuals import plain
from lagfit.diagnosis.size import Size, dithered, size_in_time, squared_innovations, understated
from lagfit.diagnosis.spectra import ABSORBED, Spectra, standard_errors
from lagfit.errors import InputError
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW, NoiseSpec
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import Errors
from lagfit.theory.linearised import Linearised, influence
from lagfit.theory.nonlinear import Sensitivities, parameter_variances, variances

SILENT = 0.01  # of the noise's largest size


@dataclass(frozen=True)
class Correction:
    given: Sequence[Linearised]
    series: Sequence[Linearised]  # those, over any size that changes in time
    sizes: Floats
    imposed: NoiseSpec | None

    @classmethod
    def of(cls, given: Sequence[Linearised], imposed: NoiseSpec | None) -> "Correction":
        given = [part._replace(jacobian=_without_noise(part)) for part in given]
        if imposed is None:
            floored, size = _with_size(given)
            if size.matters(given):
                return cls(given, size.standardised(floored), size.values, None)
        else:
            imposed.check_grid(all(part.grid.regular for part in given))
        return cls(given, given, np.ones(sum(len(part.values) for part in given)), imposed)

    @cached_property
    def spectra(self) -> Spectra | None:
        """None if fast noise alone was imposed."""
        alone = self.imposed and SLOW not in self.imposed
        return None if alone else Spectra.of(Periodogram(self.series), self.imposed)

    @cached_property
    def process(self) -> Process:
        """The imposed fast noise."""
        assert self.imposed
        (found,) = fit_candidates([self.imposed.fast], plain(self.series))
        if found.process is None:
            failure = f"{found.spec.name} could not be fitted ({found.failure})"
            raise InputError(f"{failure}; choose another noise model")
        return found.process

    def errors(self) -> list[Errors]:
        """For each parameter. The IID errors are the usual ones."""
        iid = np.sqrt(self._usual * parameter_variances(self._jacobian.T @ self._jacobian))
        if self.spectra:
            corrected, refitted = map(standard_errors, (self._sandwich, self._refitted))
        else:  # the noise gets the same allowance for fitted parameters as the usual variance
            process, usual = self.process, self._usual
            if process.spec.stationary:
                process = replace(process, sigma=process.sigma * np.sqrt(usual / process.variance))
            found = variances(
                [Sensitivities(s.jacobian, s.grid, process, usual) for s in self.given]
            )
            corrected, refitted = np.sqrt([found.sandwich, found.correlated])
        return [
            Errors(iid=a, corrected=b, refitted=c, vir=(c / a) ** 2, sandwich_vir=(b / a) ** 2)
            for a, b, c in zip(iid, corrected + 0 * iid, refitted + 0 * iid, strict=True)
        ]

    @property
    def median_vir(self) -> float:
        """Of the first parameter, over the spectra."""
        claimed = self._usual * np.sum(influence(self.given)[:, 0] ** 2)
        return float(np.median(self._sandwich[:, 0]) / claimed)

    @property
    def _sandwich(self) -> Floats:
        assert self.spectra
        absorbed = ABSORBED / understated(self.sizes, self.given)  # as IID errors ignore the size
        return self.spectra.variances(influence(self.given) * self.sizes[:, None], absorbed)

    @property
    def _refitted(self) -> Floats:
        """The variances of generalised least squares, under some of the spectra."""
        assert self.spectra
        grams = self.spectra.periodogram.grams(np.vstack([s.jacobian for s in self.series]))
        information = np.tensordot(1 / self.spectra.powers()[2::4], grams, 1)
        return np.array([*map(parameter_variances, information)])

    @property
    def _jacobian(self) -> Floats:
        return np.vstack([part.jacobian for part in self.given])

    @property
    def _usual(self) -> float:
        values = np.concatenate([part.values for part in self.given])
        return float(values @ values) / (len(values) - self._jacobian.shape[1])


def _without_noise(series: Linearised) -> Floats:
    """The Jacobian, less any part that is proportional to the residuals.

    It has one if the weights depend on the parameters, as in Pearson's residuals. A fit is then
    slightly biased, and that would pass for slow noise. The part shows as roughness.
    """
    jacobian, values = series.jacobian, series.values[:, None]
    if len(values) < STRETCH:
        return jacobian
    rough, noise = np.diff(jacobian, 2, axis=0), np.diff(values, 2, axis=0)
    shared, total = (uniform_filter1d(x * noise, STRETCH // 4, axis=0) for x in (rough, noise))
    slope = shared / np.maximum(total, 1e-300)
    before, after = np.median(np.abs([rough, rough - slope * noise]), axis=1)
    return jacobian - np.pad(slope, [(1, 1), (0, 0)], "edge") * values * (after < before / 2)


def _with_size(series: Sequence[Linearised]) -> tuple[Sequence[Linearised], Size]:
    """The series, dithered if any stretch is all but silent, and their size."""
    time = np.concatenate([part.grid.time for part in series])

    def size_of(used: Sequence[Linearised]) -> Size:
        first_order = [
            x for x in search_space(plain(used), True) if len(x.coefficients) == x.p <= 1
        ]
        process = min(fit_candidates(first_order, plain(used)), key=lambda c: c.bic).process
        assert process
        return size_in_time(squared_innovations(process, used), time)

    size = size_of(series)
    if size.values.min() > SILENT * size.values.max():
        return series, size
    values = np.concatenate([part.values for part in series])
    floor = SILENT * size.values.max() * np.sqrt(np.mean(values**2) / np.mean(size.values**2))
    series = dithered(series, floor)
    return series, size_of(series)
