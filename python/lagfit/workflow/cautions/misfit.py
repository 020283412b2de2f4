"""Signs that the signal's model is wrong. A noise model widens intervals, but cures no bias."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from lagfit.diagnosis.misfit import (
    differing_parameters,
    each_is_smooth,
    jump_excess,
    repeated_share,
)
from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.errors import listed
from lagfit.inference.optimum import IidOptimum
from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, Flag
from lagfit.records.schema import Misfit
from lagfit.report.verdict import short
from lagfit.workflow.fitted import Fit

LEAVES_DATA = 1.4  # times the best fit's residuals: the curve then misses by as much as they are
_CURE = "Look at the residuals, and run `lagfit improve` for what the model may lack"


def misfit_cautions(
    findings: Sequence[ResidualDiagnosis],
    signs: Mapping[str, Sequence[str]],
    iid: Fit,
    requested: Sequence[Fit],
    selected: Fit,
) -> Iterator[Caution]:
    """One warning with every sign; and one for each fit whose noise took part of the signal."""
    if shown := "; ".join(chain(*signs.values())):
        yield Caution(
            Flag.MODEL_MISFIT,
            f"the model is probably wrong: {shown}. {_CURE}",
            "the model does not fit the data",
        )
    if iid.problem.lacks_baseline and any(found.lacks_offset for found in findings):
        yield Caution(
            Flag.BASELINE,
            "the data call for a baseline under the curve, as raw optical densities do, and "
            "without one the rate is biased; fit one with --set baseline=yes",
            "the model lacks a baseline",
        )
    for fit in requested:
        if (ratio := residual_ratio(iid.curve, fit.signal, iid.signal)) > LEAVES_DATA:
            yield Caution(
                Flag.LEAVES_DATA if fit is selected else Flag.OVERCONFIDENT,
                f"under {fit.name} the noise has absorbed part of the signal (its residuals are "
                f"{short(ratio)} times those of the IID fit), so its estimates hold only if the "
                "model is exact; --noise anchored follows the data",
                f"the curve under {fit.name} leaves the data" * (fit is selected),
            )


def residual_ratio(curve: IidOptimum, signal: Floats, best: Floats) -> float:
    """Of root mean squares, in the output where it is largest."""
    problem = curve.problem
    left, least = (problem.by_output((problem.observed - x) / problem.sd) for x in (signal, best))
    # One or two values can be met all but exactly, so that any change is a large ratio.
    ratios = [a @ a / (b @ b + 1e-300) for a, b in zip(left, least, strict=True) if len(a) > 4]
    return float(np.sqrt(max(ratios, default=1.0)))


def misfit_size(iid: Fit, output: int) -> Misfit:
    """What is left of the residuals once their scatter between neighbours is taken off; or what
    replicates have in common, if that is more."""
    problem = iid.problem
    pairs = zip(problem.dataset.series, problem.split(problem.observed - iid.signal), strict=True)
    parts = [values for series, values in pairs if series.output == output]
    steps = np.concatenate([np.diff(values) for values in parts])
    total = float(np.mean(np.concatenate(parts) ** 2))
    scatter = float(np.mean(steps**2) / 2) if len(steps) else total
    if share := repeated_share(iid.residuals[output]):
        scatter = min(scatter, (1 - share) * total)
    size, spread = np.sqrt(max(total - scatter, 0)), np.ptp(problem.dataset.values_of(output))
    return Misfit(
        size=float(size),
        over_range=float(size / (spread or np.nan)),
        over_scatter=float(size / (np.sqrt(scatter) or np.nan)),
    )


def signs_of_misfit(
    curve: IidOptimum, findings: Sequence[ResidualDiagnosis]
) -> dict[str, list[str]]:
    """By output, for those that show any. They are known before anything is sampled."""
    each = {curve.problem.outputs[k]: list(_signs(curve, k, x)) for k, x in enumerate(findings)}
    return {output: signs for output, signs in each.items() if signs}


def _signs(curve: IidOptimum, output: int, found: ResidualDiagnosis) -> Iterator[str]:
    problem, of = curve.problem, curve.problem.of_output(output)
    several = len(problem.dataset.experiments) > 1 and not problem.columns
    run = "experiment" if several else "replicate"
    if share := repeated_share(found.series):
        yield f"{share:.0%} of the variance of the residuals{of} repeats in every {run}"
    elif found.replicates_disagree:
        where = _differing(problem, found)
        yield f"the {run}s{of} disagree by more than their noise explains{where}"
    elif found.baseline_steps:
        yield f"the residuals{of} step once from one level to another"
    elif found.smooth_misfit:
        yield f"the residuals{of} follow a smooth curve, which no noise would"
    elif len(set(found.conditions)) > 1 and each_is_smooth(
        found.standardised, found.relative_signal
    ):
        yield f"the residuals{of} follow a smooth curve in each {run}, which no noise would"
    elif share := _missed_share(curve, output):
        yield f"the best fit misses {share:.0%} of the variance of the data{of}, and not by scatter"
    signal = problem.by_output((problem.observed - curve.residuals) / problem.sd)[output]
    if excess := jump_excess(found.selection.process, found.standardised, signal / found.sizes):
        yield (
            f"the residuals{of} jump where the signal does, "
            f"{excess:.1f} times as far as the noise would"
        )


def _differing(problem: Problem, found: ResidualDiagnosis) -> str:
    """In which parameters, and the options that would let them."""
    names, taken = list(problem.priors), {*problem.owners, *problem.population, *problem.reach}
    shared = [i for i, name in enumerate(names) if name in problem.of_signal and name not in taken]
    chosen = [names[i] for i in differing_parameters(found.series, shared)]
    if not chosen:
        return ""
    return (
        f", mostly in {listed(chosen)}, so add --population {','.join(chosen)} for an interval "
        "that includes those differences, or --per-experiment for each one's own value"
    )


def _missed_share(curve: IidOptimum, output: int) -> float:
    """The share of the data's variance in the IID residuals, if it is large and they are smooth.

    A signal that does not move claims none of that variance, and so misses none.
    """
    problem = curve.problem
    data, left = (problem.by_output(x)[output] for x in (problem.observed, curve.residuals))
    share, scatter = np.mean(left**2) / data.var(), np.mean(np.diff(left) ** 2) / 2
    moves = np.ptp(data - left) > 1e-9 * np.ptp(data)
    return min(float(share), 1) if moves and share > 0.25 and scatter < 0.1 * left.var() else 0.0
