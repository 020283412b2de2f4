"""The evidence for a linearised model, over every spectrum that its noise may have.

Under steep noise, least squares leaves sharp features of the signal in the residuals, which raise
the spectrum's fast bands. So the spectrum is found again from the residuals of generalised least
squares, in turn, as in restricted maximum likelihood (Patterson and Thompson 1971).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lagfit.diagnosis.periodogram import Periodogram
from lagfit.diagnosis.spectra import Spectra
from lagfit.numerics.arrays import Floats
from lagfit.theory.linearised import Linearised

ROUNDS = 4
SETTLED = 1.0  # in log evidence


@dataclass(frozen=True, eq=False)
class _Generalised(Periodogram):
    """Of what the fit under this `spectrum` leaves. It moves little power between bands."""

    spectrum: Floats = field(default_factory=lambda: np.ones(0))

    @cached_property
    def blur(self) -> Floats:
        return np.eye(len(self.freedom))

    @cached_property
    def _fitted(self) -> tuple[Floats, Floats]:
        size = np.sqrt(self.spectrum[self.band])
        white = self._design / size[:, None]
        basis, strength, _ = np.linalg.svd(white[:, :-1], full_matrices=False)
        basis *= strength / np.sqrt(1 + strength**2)
        return basis, size * (white[:, -1] - basis @ (white[:, -1] @ basis))


def log_evidence(series: Sequence[Linearised]) -> float:
    """Up to a constant. The Jacobian's columns are for parameters with standard normal priors."""
    spread = np.ones(series[0].jacobian.shape[1])
    spectra = Spectra.of(Periodogram(series, spread))
    best = spectra.log_evidence
    for _ in range(ROUNDS):
        before, spectrum = spectra.periodogram, spectra.likeliest
        again = _Generalised(series, spread, spectrum=spectrum)
        # A band whose power changes by the factor f gains (f - 1 - log f) / 2 for each cosine.
        ratio = np.maximum(again.power / before.power, 1e-12)
        if again.freedom @ (ratio - 1 - np.log(ratio)) / 2 < SETTLED:
            break
        spectra = Spectra.of(again)
        gain, best = spectra.log_evidence - best, max(spectra.log_evidence, best)
        if gain < SETTLED:
            break
    return best
