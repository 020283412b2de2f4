"""The best account of the residuals by fast noise alone.

It has the least BIC, with three exceptions that lean towards wider intervals. A tie goes to the
larger VIR. Below about 350 points BIC can miss a real correlation, so AIC may overrule IID. And a
model that only mimics what fitting takes out of residuals is passed over.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.diagnosis.candidates import Candidate, fit_candidates, search_space
from lagfit.diagnosis.spectra import MATTERS
from lagfit.diagnosis.whiteness import Residuals, Whiteness, whiteness
from lagfit.noise.process import Process
from lagfit.noise.spec import IID, NoiseSpec
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, Flag
from lagfit.records.schema import CandidateRow, Choice
from lagfit.theory.constant import process_vir

AGREE = 1.15  # the ratio of two intervals' widths within which the choice does not matter
TIED = 4.0  # a difference in BIC
SLOW_CYCLES = 20  # over the series: a fitted signal takes up little of any quicker noise
FEW_INDEPENDENT_SAMPLES = 10
ENOUGH_CORRELATION_TIMES = 50
ENOUGH_POINTS = 100  # with fewer, a correlation that matters can pass for independence


@dataclass(frozen=True)
class Selection:
    """The candidates in order of AIC, the one chosen and why, and the residuals' whiteness."""

    candidates: list[Candidate]
    chosen: Candidate
    reason: str
    before: Whiteness

    @property
    def process(self) -> Process:
        assert self.chosen.process is not None
        return self.chosen.process

    @property
    def runner_up(self) -> Candidate | None:
        others = [c for c in self.candidates if c.process and c is not self.chosen]
        return min(others, key=lambda c: c.bic, default=None)

    def listing(self, specs: Sequence[NoiseSpec], series: Sequence[Residuals]) -> "Selection":
        """The same choice, with more models in its table."""
        candidates = fit_candidates(specs, series, self.candidates)
        return replace(self, candidates=sorted(candidates, key=lambda c: c.aic))

    def to_json(self) -> Choice:
        return {
            "autocorrelated": self.chosen.spec != IID,
            "selected": self.chosen.spec.name,
            "reason": self.reason,
            "runner_up": self.runner_up.spec.name if self.runner_up else None,
            "residuals": self.before.to_json(),
            "candidates": [self._row(candidate) for candidate in self.candidates],
        }

    def _row(self, candidate: Candidate) -> CandidateRow:
        name, least = candidate.spec.name, self.candidates[0].aic
        if candidate.process is None:
            return CandidateRow(
                noise=name, aic=None, bic=None, aic_percent=None, failed=candidate.failure
            )
        return {
            "noise": name,
            "aic": candidate.aic,
            "bic": candidate.bic,
            "aic_percent": 100 * (candidate.aic - least) / abs(least),
            "parameters": candidate.process.values,
        }


def select_noise(series: Sequence[Residuals], stationary_only: bool = False) -> Selection:
    """The whole table, and the smallest model with the intervals of that with the least BIC."""
    simple = select_simple(series)
    candidates = fit_candidates(search_space(series, simple_only=False), series, simple.candidates)
    length = max(len(part.values) for part in series)
    stationary = [
        c for c in candidates if c.spec.stationary and c.process and not _left_by_fitting(c, length)
    ]
    best, chosen, reason = min(stationary, key=lambda c: c.bic), simple.chosen, simple.reason
    if not best.spec.simple:
        rivals = [chosen, *(c for c in stationary if c.bic < chosen.bic and not c.spec.simple)]
        alike = [c for c in rivals if agree(_vir(c) ** 0.5, _vir(best) ** 0.5)]
        chosen = min(alike, key=lambda c: (c.size, c.bic))
        if chosen is best:
            reason = "it has the least BIC, and no smaller model gives the same intervals"
        else:
            reason = f"it is the smallest model with the intervals of {best.spec.name}, the best"
    if not stationary_only:
        chosen, reason = _allow_wandering(chosen, reason, candidates)
    return Selection(sorted(candidates, key=lambda c: c.aic), chosen, reason, simple.before)


def select_simple(series: Sequence[Residuals]) -> Selection:
    """The choice among the stationary models with at most two coefficients."""
    candidates = fit_candidates(search_space(series, simple_only=True), series)
    length = max(len(part.values) for part in series)
    artefacts = [c for c in candidates if _left_by_fitting(c, length)]
    chosen, reason = _best_simple([c for c in candidates if c not in artefacts])
    if better := [c.spec.name for c in artefacts if c.bic < chosen.bic]:
        reason += f" ({better[0]} only mimics the slow noise that any fit takes out of residuals)"
    return Selection(sorted(candidates, key=lambda c: c.aic), chosen, reason, whiteness(series))


def agree(widths: Floats | float, others: Floats | float) -> bool:
    return bool(np.all((widths <= AGREE * others) & (others <= AGREE * widths)))


def too_short(
    observations: int, constant_mean_vir: float | None, of: str = "", slow: bool = False
) -> list[Caution]:
    """A warning if the series is too short for its fast noise to be pinned down.

    Intervals that allow for `slow` noise carry most of that doubt, and hold on far shorter series.
    """
    least_times, least_points = (20, 25) if slow else (ENOUGH_CORRELATION_TIMES, ENOUGH_POINTS)
    if constant_mean_vir is None:
        doubt = f"the noise{of} is not stationary"
        return [
            Caution(
                Flag.TOO_SHORT, f"{doubt}, so it cannot be told from an offset of the signal", doubt
            )
        ]
    spanned = observations / max(constant_mean_vir / 2, 1)  # a correlation time is VIR / 2 samples
    if spanned < least_times and constant_mean_vir > 2:
        times = (
            f"about {spanned:.0f} correlation times"
            if spanned >= 2
            else "under 2 correlation times"
        )
        size = f"{times}, where {least_times} are needed"
    elif observations < least_points:
        size = f"{observations} points, where {least_points} are needed"
    else:
        return []
    doubt = f"the series{of} is too short to pin its noise down"
    return [Caution(Flag.TOO_SHORT, f"{doubt} ({size}), so any interval may be too narrow", doubt)]


def _left_by_fitting(candidate: Candidate, length: int) -> bool:
    """Whether the model has almost no noise at the slowest frequencies, and only there.

    Residuals look so whatever the noise, because the fit has absorbed its slowest part. Believing
    it would make the intervals far too narrow.
    """
    process = candidate.process
    if process is None or not (process.spec.q and process.spec.stationary):
        return False
    slow = min(SLOW_CYCLES / length, 1 / 8)
    return _vir(candidate) < 1 / 4 and process.relative_power(slow) > 1 / 2


def _best_simple(candidates: list[Candidate]) -> tuple[Candidate, str]:
    """The least BIC; or, of models of that size that fit about as well, the most cautious."""
    least = min(candidates, key=lambda c: c.bic)
    if least.spec == IID:
        hinted = [c for c in candidates if c.size == 1 and c.aic < least.aic and _vir(c) > MATTERS]
        if hinted:
            return max(hinted, key=_vir), "it beats IID by AIC, which is enough on a short series"
    tied = [c for c in candidates if c.size == least.size and c.bic < least.bic + TIED]
    chosen = max(tied, key=_vir)
    if chosen is least:
        return chosen, "it has the least BIC of the simple models"
    return chosen, f"it fits about as well as {least.spec.name}, and gives the wider intervals"


def _vir(candidate: Candidate) -> float:
    return (process_vir(candidate.process) or 0.0) if candidate.process else 0.0


def _allow_wandering(
    chosen: Candidate, reason: str, everything: list[Candidate]
) -> tuple[Candidate, str]:
    assert chosen.process is not None
    independent = chosen.observations / (process_vir(chosen.process) or 1)
    wandering = [c for c in everything if not c.spec.stationary and c.bic < chosen.bic]
    if wandering and independent < FEW_INDEPENDENT_SAMPLES:
        best = min(wandering, key=lambda c: c.bic)
        return best, "the residuals wander without returning, and it has the least BIC"
    return chosen, reason
