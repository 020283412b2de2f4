"""A result in at most three sentences, led by whatever most undermines it.

Its figures are the table's. It calls IID intervals too narrow only for noise that the data show.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.noise.spec import GROWING, IID
from lagfit.records.caution import Caution, Flag
from lagfit.records.schema import Misfit, Ratios
from lagfit.report.verdict import short, span, widening
from lagfit.workflow.cautions.families import extra_dispersion
from lagfit.workflow.cautions.noise import MUCH_WIDER
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.search import best_change
from lagfit.workflow.fitted import Fit

SLIGHT = 0.02  # of the data's range: a misfit that a plot of the curve hardly shows
# A misfit sets these off too.
_OF_MISFIT = {Flag.MODEL_MISFIT, Flag.CORRELATION_REMAINS, Flag.CHANGING_VARIANCE, Flag.TOO_SHORT}


def verdict(
    fit: Fit,
    iid: Fit,
    ratios: Mapping[str, Ratios],
    findings: Sequence[ResidualDiagnosis],
    cautions: Sequence[Caution],
    misfit: Mapping[str, Misfit],
    laplace: bool,
) -> str:
    """`cautions` are in order of weight. `misfit` has the outputs that show one."""
    flags = {c.flag for c in cautions if c.doubt}
    wrong = Flag.MODEL_MISFIT in flags
    # An anchored fit's intervals need no other fit, and are for the closest curve.
    void = not fit.converged or (not fit.anchored and (wrong or Flag.FIT_FAILED in flags))
    void |= fit.curve.lost_in_noise and Flag.UNIDENTIFIED in flags
    told = [c for c in cautions if c.doubt and (void or not (wrong and c.flag in _OF_MISFIT))]
    doubts = list({c.flag: c.doubt for c in told}.values())  # one of each kind
    lead = ", and ".join(doubts[:2]) + " (and more: see the warnings)" * (len(doubts) > 2)
    lead = lead[:1].upper() + lead[1:] if lead.startswith(("the", "corr")) else lead
    if void:
        cure = "Use --noise anchored for the closest curve, and" if not fit.anchored else "Run"
        cure = f" {cure} `lagfit improve` for a better model." * wrong
        return f"{lead}, so these intervals and VIRs cannot be trusted.{cure}"
    quantiles = {
        each.quantile for each in fit.problem.bounded.values()
    }  # which no table leads with
    measured = [each["empirical"] or np.nan for k, each in ratios.items() if k not in quantiles]
    virs = [x for x in measured if np.isfinite(x)] or [1]
    if wrong:
        hurried = Flag.OUT_OF_TIME in flags
        change = "" if hurried else best_change(Baseline(iid.curve, findings, misfits=True))
        finding = _misfit_sentences(misfit, virs * iid.converged, change)
    elif not iid.converged:
        finding = "Without a sound IID fit, the VIRs cannot be trusted."
    else:
        finding = _noise_sentence(fit, fit is iid, virs, findings, sure=not doubts)
        finding += ", by the Laplace approximation" * laplace
        finding += ", by profile likelihood" * (fit.draws.details["method"] == "profile") + "."
        if fit.anchored:
            wanders = any(found.slow_share > 0 for found in findings)
            finding += " The intervals are for this model's closest curve"
            finding += "; `lagfit improve` looks for a better model" * wanders + "."
    if not doubts:
        return finding
    doubt = f"{lead}, so these intervals may not hold."
    # What an anchored fit's intervals are for matters more than a doubt about them.
    first = not fit.anchored or bool(flags & {Flag.OUT_OF_TIME, Flag.NOT_CONVERGED})
    return f"{doubt} {finding}" if first else f"{finding} {doubt}"


def _misfit_sentences(misfit: Mapping[str, Misfit], virs: list[float], change: str) -> str:
    shares = {
        output: float(np.nan_to_num(each["over_range"] or 0)) for output, each in misfit.items()
    }
    worst = max(shares, key=shares.__getitem__)
    slight = shares[worst] < SLIGHT
    return (
        f"The model does not fit the data{' exactly' * slight}: it misses {worst} by "
        f"{short(100 * shares[worst])}% of its range. The intervals are for its closest curve"
        + (f" (VIR {span(virs)})" if virs else "")
        + ", may not hold for the real system," * (not slight)
        + " and do not cover the choice of model: run `lagfit improve`"
        + (f", which finds {change}" if change else "")
        + "."
    )


def _noise_sentence(
    fit: Fit, is_iid: bool, virs: list[float], findings: Sequence[ResidualDiagnosis], sure: bool
) -> str:
    too_narrow = any(found.shows_correlation for found in findings)
    # A fit under a growing size takes away the slow error that an unweighted one leaves.
    correlated = too_narrow or any(
        found.selection.chosen.spec != IID and spec.fast != IID
        for found, spec in zip(findings, fit.posterior.specs, strict=True)
    )
    if is_iid and too_narrow:
        return (
            "The residuals are autocorrelated but only IID was fitted, "
            "so its intervals are probably wrong"
        )
    if is_iid:
        stand = ", so the IID intervals stand" * sure
        return f"The residuals call for no correlated noise model{stand}"
    figures = f"(VIR {span(virs)})"
    as_wide = f"{span(np.sqrt(virs).tolist())} times as wide {figures}"
    if extra_dispersion(fit.curve):
        lead = "The counts scatter more than their family allows"
        lead += ", and are autocorrelated" * too_narrow
        return f"{lead}: the IID intervals are {widening(virs)} {figures}"
    if max(virs) < 1 and _less_than_given(fit):
        lead = "The residuals are smaller than the noise that was given"
        return f"{lead}: the IID intervals are {widening(virs)} {figures}"
    if any(GROWING in spec for spec in fit.posterior.specs):
        # Weighting narrows an interval, which does not make the unweighted one too wide.
        lead = (
            "The noise's variance grows with the signal" + ", and it is autocorrelated" * correlated
        )
        return f"{lead}: the corrected intervals are {as_wide}"
    if too_narrow or (correlated and max(virs) < 1):
        return f"The noise is autocorrelated: the IID intervals are {widening(virs)} {figures}"
    lead = "The residuals look independent"
    if correlated:
        lead = "The noise is autocorrelated, but not clearly in a way that matters here"
    elif any(found.spectra.slow_probability > 0.5 for found in findings):
        lead = "The residuals may hold slow noise"
    stand = ", so the IID intervals stand" * (sure and max(virs) <= MUCH_WIDER**2)
    return f"{lead}{stand}; intervals that allow for what the data cannot rule out are {as_wide}"


def _less_than_given(fit: Fit) -> bool:
    """Whether the IID fit was given a size for all its noise, and the residuals have under half of
    that variance."""
    problem = fit.problem
    given = all(map(problem.given_size, range(len(problem.outputs)))) and not problem.has_families
    return given and float(np.mean((fit.curve.residuals / problem.sd) ** 2)) < 1 / 2
