"""Honest errors for least-squares estimates that were made elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.diagnosis.averaging import Design, NoiseMixture
from lagfit.diagnosis.residuals import plain
from lagfit.diagnosis.search import plausible_noise, with_fast_model
from lagfit.diagnosis.selection import Selection, select_noise, select_simple
from lagfit.diagnosis.size import Size, size_in_time, squared_innovations
from lagfit.errors import InputError
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW, NoiseSpec
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import Errors
from lagfit.theory.constant import process_vir
from lagfit.theory.linearised import Linearised
from lagfit.theory.nonlinear import Sensitivities, mean_vir, parameter_variances, variances

SILENT = 0.01  # of the noise's largest size


@dataclass(frozen=True)
class Correction:
    given: Sequence[Linearised]
    series: Sequence[Linearised]  # those, over any size that changes in time
    size_range: float  # the largest size over the least
    selection: Selection
    allowance: (
        NoiseMixture | None
    )  # none for fast noise that was imposed, or that is not stationary

    @classmethod
    def of(
        cls, given: Sequence[Linearised], imposed: NoiseSpec | None, has_jacobian: bool
    ) -> "Correction":
        series, weighted, size_range = given, given, 1.0
        if imposed is None:
            floored, size = _with_size(given)
            if size.matters(given):
                series, weighted = size.standardised(floored), size.dividing(floored)
                size_range = float(size.values.max() / size.values.min())
        selection = select_noise(plain(series), stationary_only=has_jacobian)
        allowance = None
        if imposed is not None:
            selection = _imposing(imposed.fast, selection, series)
            if SLOW in imposed:
                allowance = with_fast_model(imposed.fast, Design(weighted), selection.candidates)
        elif selection.chosen.spec.stationary:
            allowance = plausible_noise(Design(weighted), selection.candidates)
        return cls(given, series, size_range, selection, allowance)

    @property
    def process(self) -> Process:
        return self.allowance.process if self.allowance else self.selection.process

    @property
    def constant_mean_vir(self) -> float | None:
        """Under the median slow spectrum, where slow noise is more probable than not."""
        if self.allowance is None:
            return process_vir(self.process)
        variance = float(np.concatenate([part.values for part in self.series]).var())
        return mean_vir(self.process, [part.grid for part in self.series], variance)

    def errors(self) -> list[Errors]:
        """For each parameter. The IID errors are the usual ones."""
        jacobian = np.vstack([part.jacobian for part in self.given])
        values = np.concatenate([part.values for part in self.given])
        usual = float(values @ values) / (len(values) - jacobian.shape[1])
        iid = np.sqrt(usual * parameter_variances(jacobian.T @ jacobian))
        if self.allowance:
            corrected, refitted = (
                self.allowance.errors_about(0.0) + 0 * iid,
                self.allowance.errors + 0 * iid,
            )
        else:
            corrected, refitted = self._by_sandwich(usual)
        return [
            Errors(iid=a, corrected=b, refitted=c, vir=(c / a) ** 2, sandwich_vir=(b / a) ** 2)
            for a, b, c in zip(iid, corrected, refitted, strict=True)
        ]

    def _by_sandwich(self, usual: float) -> tuple[Floats, Floats]:
        """The noise gets the same allowance for fitted parameters as the usual variance."""
        process = self.process
        if process.spec.stationary:
            process = replace(process, sigma=process.sigma * np.sqrt(usual / process.variance))
        found = variances([Sensitivities(s.jacobian, s.grid, process, usual) for s in self.given])
        return np.sqrt(found.sandwich), np.sqrt(found.correlated)


def _with_size(series: Sequence[Linearised]) -> tuple[Sequence[Linearised], Size]:
    """The series and their size, after faint white noise is added if any stretch is all but silent.

    Such a stretch is usually a run of zero counts. Its residuals are only the fitted curve, and
    magnified they would pass for very large slow noise.
    """
    time = np.concatenate([part.grid.time for part in series])

    def size_of(used: Sequence[Linearised]) -> Size:
        return size_in_time(squared_innovations(select_simple(plain(used)).process, used), time)

    size = size_of(series)
    if size.values.min() > SILENT * size.values.max():
        return series, size
    rng, values = np.random.default_rng(0), np.concatenate([part.values for part in series])
    floor = SILENT * size.values.max() * np.sqrt(np.mean(values**2) / np.mean(size.values**2))
    series = [s._replace(values=rng.normal(s.values, floor)) for s in series]
    return series, size_of(series)


def _imposing(spec: NoiseSpec, selection: Selection, series: Sequence[Linearised]) -> Selection:
    spec.check_grid(all(part.grid.regular for part in series))
    selection = selection.listing([spec], plain(series))
    imposed = next(c for c in selection.candidates if c.spec == spec)
    if imposed.process is None:
        raise InputError(
            f"{spec.name} could not be fitted ({imposed.failure}); choose another noise model"
        )
    return replace(selection, chosen=imposed, reason="it was asked for")
