"""Signs that the signal's model is wrong. A noise model widens intervals, but cures no bias."""

from collections.abc import Iterator, Sequence

import numpy as np

from lagfit.caution import Caution, Flag
from lagfit.diagnosis.findings import Findings
from lagfit.diagnosis.misfit import MOST_OF, repeated_share
from lagfit.inference.curve import Curve
from lagfit.workflow.fitted import Comparison, Fit

APART = 4.0  # standard errors
MISSED = 0.25  # of the data's variance
SCATTER = 0.1  # of the residuals' variance, from one sample to the next
ONE_SIDED = 0.98  # of the residuals
_DOUBT = "the model does not fit the data"
_CURE = "look at the residuals, and add what the model lacks, such as a baseline or a second phase"


def misfit_cautions(
    findings: Sequence[Findings], selected: Comparison, others: Sequence[Comparison]
) -> Iterator[Caution]:
    """One warning with every sign; and one for any other fit whose noise took the signal."""
    fit = selected.fit
    signs = [*signs_in_residuals(fit.curve, findings), *_absorbed(fit), *_moved(selected)]
    if signs:
        yield Caution(
            Flag.MODEL_MISFIT,
            f"the model is probably wrong: {'; '.join(signs)}. {_CURE.capitalize()}",
            _DOUBT,
        )
    for other in others:
        for sign in _absorbed(other.fit) if not signs else ():
            text = f"{sign}, so its estimates and VIRs say little; prefer a simpler noise model"
            yield Caution(Flag.OVERCONFIDENT, text)


def signs_in_residuals(curve: Curve, findings: Sequence[Findings]) -> list[str]:
    """Those that are known before anything is sampled."""
    return [sign for k, found in enumerate(findings) for sign in _in_residuals(curve, k, found)]


def _in_residuals(curve: Curve, output: int, found: Findings) -> Iterator[str]:
    of = curve.problem.of_output(output)
    if (share := repeated_share(found.series)) > MOST_OF:
        yield f"{share:.0%} of the variance of the residuals{of} repeats in every replicate"
    elif found.replicates_disagree:
        yield f"the replicates{of} disagree by more than their noise explains, so fit them apart"
    elif found.smooth_misfit:
        yield f"the residuals{of} follow a smooth curve, which no noise would"
    elif share := _missed_share(curve, output):
        yield f"the best fit misses {share:.0%} of the variance of the data{of}, and not by scatter"


def _missed_share(curve: Curve, output: int) -> float:
    """The share of the data's variance in the IID residuals, if it is large and they are smooth.

    A signal that does not move claims none of that variance, and so misses none.
    """
    problem = curve.problem
    data, left = (problem.by_output(x)[output] for x in (problem.observed, curve.residuals))
    share, scatter = left.var() / data.var(), np.mean(np.diff(left) ** 2) / 2
    moves = np.ptp(data - left) > 1e-9 * np.ptp(data)
    return float(share) if moves and share > MISSED and scatter < SCATTER * left.var() else 0.0


def _absorbed(fit: Fit) -> Iterator[str]:
    """A flexible noise model can mimic a signal, or an offset."""
    problem = fit.problem
    stacked = problem.observed - fit.signal, fit.curve.residuals, problem.observed
    for k, (left, least, data) in enumerate(zip(*map(problem.by_output, stacked), strict=True)):
        if left.var() > max(data.var() / 2, 10 * least.var()):
            yield (
                f"under {fit.name} the noise has absorbed most of the signal (its residuals are "
                f"{left.std() / least.std():.0f} times those of the IID fit)"
            )
        elif fit.processes[k].spec.stationary and abs(left.mean()) > least.std():
            above = np.mean(left > 0)
            if max(above, 1 - above) >= ONE_SIDED:
                yield (
                    f"under {fit.name} the curve lies {abs(left.mean()):.2g} "
                    f"{'below' if above > 0.5 else 'above'} nearly all the data"
                    f"{problem.of_output(k)}, so the noise has taken an offset"
                )


def _moved(selected: Comparison) -> Iterator[str]:
    """Hausman's test. If the model is right, both fits estimate the same values, and their
    difference has the IID estimate's real variance less that of the efficient one."""
    fit, iid = selected.fit, selected.iid
    if not (fit.converged and iid.converged):
        return
    theory, moves = selected.theory, []
    variance = np.maximum(theory.sandwich - theory.correlated, theory.correlated)
    for (name, prior), own in zip(fit.problem.priors.items(), variance, strict=True):
        before, after = (np.median(each.draws.named[name]) for each in (iid, fit))
        if own < prior.spread**2:
            distance = abs(prior.unconstrain(after) - prior.unconstrain(before)) / np.sqrt(own)
            moves.append((distance, name, before, after))
    import os

    if os.environ.get("DBG"):
        print(sorted(moves)[::-1])
    if moves and max(moves)[0] > APART:
        _, name, before, after = max(moves)
        yield (
            f"{name} is {before:.3g} under IID and {after:.3g} under {fit.name}, which is "
            "further apart than that noise can explain"
        )
