"""The rule by which `auto` chooses a noise model. docs/noise.md gives the reasons."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lagfit.diagnosis.candidates import Candidate, fit_candidates, search_space
from lagfit.diagnosis.whiteness import Residuals, Whiteness, whiteness, whiteness_under
from lagfit.noise.process import Process
from lagfit.noise.spec import IID
from lagfit.theory.constant import process_vir

TIED = 4.0  # a difference in BIC
DECISIVE = 10.0  # the same; among thirty larger models, one often wins by less by chance
MATTERS = 1.3  # a VIR at which 95% IID intervals hold the truth 91% of the time
NEARLY_ALL = 0.95  # of the best model's gain in log likelihood over IID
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

    def to_json(self) -> dict[str, Any]:
        return {
            "autocorrelated": self.chosen.spec != IID,
            "selected": self.chosen.spec.name,
            "reason": self.reason,
            "runner_up": self.runner_up.spec.name if self.runner_up else None,
            "residuals": self.before.to_json(),
            "candidates": [self._row(candidate) for candidate in self.candidates],
        }

    def _row(self, candidate: Candidate) -> dict[str, Any]:
        row: dict[str, Any] = {"noise": candidate.spec.name}
        if candidate.process is None:
            return (
                row | dict.fromkeys(["aic", "bic", "aic_percent"]) | {"failed": candidate.failure}
            )
        least = self.candidates[0].aic
        return row | {
            "aic": candidate.aic,
            "bic": candidate.bic,
            "aic_percent": 100 * (candidate.aic - least) / abs(least),
            "parameters": candidate.process.values,
        }


def select_noise(
    series: Sequence[Residuals], stationary_only: bool = False, search: str = "full"
) -> Selection:
    """Choose a noise model for replicate series of residuals.

    A "lazy" search fits larger models only if they could change the choice; a "simple" one never.
    """
    candidates = fit_candidates(search_space(series, simple_only=True), series)
    length = max(len(part.values) for part in series)
    chosen, reason = _best_simple([c for c in candidates if not _left_by_fitting(c, length)])
    assert chosen.process is not None
    settled = whiteness_under(chosen.process, series).white
    if search == "full" or (search == "lazy" and not settled):
        larger = search_space(series, simple_only=False)
        if search == "lazy":
            larger = [spec for spec in larger if spec.stationary]
        candidates = fit_candidates(larger, series, candidates)
    artefacts = [c for c in candidates if _left_by_fitting(c, length)]
    if settled:
        reason += ", and leaves no autocorrelation"
    elif search != "simple":
        chosen, reason = _enlarge(chosen, reason, [c for c in candidates if c not in artefacts])
    if better := [c.spec.name for c in artefacts if c.spec.simple and c.bic < chosen.bic]:
        reason += f" ({better[0]} only mimics the slow noise that any fit takes out of residuals)"
    if not stationary_only:
        chosen, reason = _allow_wandering(chosen, reason, candidates)
    return Selection(sorted(candidates, key=lambda c: c.aic), chosen, reason, whiteness(series))


def too_short(observations: int, constant_mean_vir: float | None, of: str = "") -> str:
    """A warning if the series is too short for its noise to be pinned down, and else ""."""
    if constant_mean_vir is None:
        return f"the noise{of} is not stationary, so it cannot be told from an offset of the signal"
    spanned = observations / max(constant_mean_vir / 2, 1)  # a correlation time is VIR / 2 samples
    if spanned < ENOUGH_CORRELATION_TIMES and constant_mean_vir > 2:
        size = f"about {spanned:.0f} correlation times, where {ENOUGH_CORRELATION_TIMES} are needed"
    elif observations < ENOUGH_POINTS:
        size = f"{observations} points, where {ENOUGH_POINTS} are needed"
    else:
        return ""
    return (
        f"the series{of} is too short to pin its noise down ({size}), "
        "so any interval may be too narrow"
    )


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


def _enlarge(simple: Candidate, reason: str, everything: list[Candidate]) -> tuple[Candidate, str]:
    stationary = [c for c in everything if c.spec.stationary and c.process]
    to_beat = min(c.bic for c in stationary if c.spec.simple) - DECISIVE
    stationary = [c for c in stationary if c.spec.simple or c.bic < to_beat]
    best = min(stationary, key=lambda c: c.bic)
    if best is simple or best.spec == IID:
        return simple, f"{reason}, and no larger model is clearly better"
    iid = next(c for c in stationary if c.spec == IID).log_likelihood
    enough = iid + NEARLY_ALL * (best.log_likelihood - iid)
    near = f"{NEARLY_ALL:.0%} of what {best.spec.name} gains over IID"
    if simple.log_likelihood >= enough:
        return simple, f"{reason}, and has at least {near}"
    good = [c for c in stationary if c.log_likelihood >= enough and c.bic < simple.bic]
    chosen = min(good, key=lambda c: (c.size, c.bic))
    if chosen is best:
        return chosen, "it has the least BIC, and no smaller model comes near it"
    return chosen, f"it is the smallest model with {near}"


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
