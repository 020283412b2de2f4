"""Signs that the signal's model is wrong. A noise model widens intervals, but cures no bias."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from lagfit.caution import Caution, Flag
from lagfit.diagnosis.findings import Findings
from lagfit.diagnosis.misfit import jump_excess, repeated_share
from lagfit.inference.curve import Curve
from lagfit.report.verdict import short
from lagfit.workflow.fitted import Comparison, Fit

ALONE, BESIDE_OTHERS = 0.01, 0.1  # the chance at which a difference of estimates is a sign
MISSED = 0.25  # of the data's variance, or of the residuals' if it repeats
SCATTER = 0.1  # of the residuals' variance, from one sample to the next
ONE_SIDED = 0.98  # of the residuals
_DOUBT = "the model does not fit the data"
_CURE = "look at the residuals, and add what the model lacks, such as a baseline or a second phase"


def misfit_cautions(
    findings: Sequence[Findings], selected: Comparison, others: Sequence[Comparison]
) -> Iterator[Caution]:
    """One warning with every sign; and one for any other fit whose noise took the signal."""
    fit = selected.fit
    signs = [*signs_in_residuals(fit.curve, findings), *_absorbed(fit), *_jumps(fit)]
    signs += _moved(selected, BESIDE_OTHERS if signs else ALONE)
    if signs:
        yield Caution(
            Flag.MODEL_MISFIT,
            f"the model is probably wrong: {'; '.join(signs)}. {_CURE.capitalize()}",
            _DOUBT,
        )
    if fit.problem.lacks_baseline and any(found.lacks_offset for found in findings):
        yield Caution(
            Flag.BASELINE,
            "the data call for a baseline under the curve, as raw optical densities do, and "
            "without one the rate is biased; fit one with --set baseline=yes",
            "the model lacks a baseline",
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
    dataset = curve.problem.dataset
    several = len(dataset.experiments) > 1 and not curve.problem.columns
    if (share := repeated_share(found.series)) > MISSED:
        run = "experiment" if several else "replicate"
        yield f"{share:.0%} of the variance of the residuals{of} repeats in every {run}"
    elif several and found.replicates_disagree:
        yield (
            f"the experiments{of} disagree by more than their noise explains, so give them more "
            "parameters of their own with --per-experiment"
        )
    elif found.replicates_disagree:
        yield (
            f"the replicates{of} disagree by more than their noise explains, so fit them apart, or "
            "give each a parameter of its own with --per-experiment"
        )
    elif found.baseline_steps:
        yield f"the residuals{of} step once from one level to another"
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
                f"{short(left.std() / least.std())} times those of the IID fit)"
            )
        elif fit.processes[k].spec.stationary and abs(left.mean()) > least.std():
            above = np.mean(left > 0)
            if max(above, 1 - above) >= ONE_SIDED:
                yield (
                    f"under {fit.name} the curve lies {abs(left.mean()):.2g} "
                    f"{'below' if above > 0.5 else 'above'} nearly all the data"
                    f"{problem.of_output(k)}, so the noise has taken an offset"
                )


def _jumps(fit: Fit) -> Iterator[str]:
    problem = fit.problem
    for k, (process, series) in enumerate(zip(fit.processes, fit.residuals, strict=True)):
        if excess := jump_excess(process, series, problem.by_output(fit.signal / fit.sizes)[k]):
            yield (
                f"the residuals{problem.of_output(k)} jump where the signal does, "
                f"{excess:.1f} times as far as the noise would"
            )


def _moved(selected: Comparison, chance: float) -> list[str]:
    """Hausman's test. If the model is right, both fits estimate the same values, and their
    difference varies less than the IID estimate really does."""
    fit, iid, theory = selected.fit, selected.iid, selected.theory
    priors = fit.problem.priors
    # Derived quantities follow the parameters, and add nothing to the test.
    loosest = np.zeros(len(theory.sandwich))
    loosest[: len(priors)] = [p.spread**2 for p in priors.values()]
    tested = np.fmax(theory.typical, theory.sandwich) < loosest
    tested &= np.isfinite(theory.sandwich)
    if not (fit.converged and iid.converged and tested.any()):
        return []
    names = np.array(list(priors))[tested[: len(priors)]]
    before, after = ({k: np.median(each.draws.named[k]) for k in names} for each in (iid, fit))
    error = np.sqrt(theory.sandwich[tested])
    moves = [priors[k].unconstrain(after[k]) - priors[k].unconstrain(before[k]) for k in names]
    moves /= error
    correlation = theory.sandwich_covariance[np.ix_(tested, tested)] / np.outer(error, error)
    # Medians stray from a thin ridge by its curvature and by sampling error alone.
    squares = moves @ np.linalg.solve(correlation + 0.01 * np.eye(len(names)), moves)
    if chdtrc(len(names), squares) > chance:
        return []
    most = names[np.argsort(-np.abs(moves))[:2]]
    listed = ", and ".join(f"{k} from {before[k]:.3g} to {after[k]:.3g}" for k in most)
    return [
        f"the estimates under IID and {fit.name} are further apart than that noise can explain "
        f"(it takes {listed})"
    ]
