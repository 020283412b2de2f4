"""A result in a few sentences, led by whatever most undermines it.

It calls IID intervals too narrow only for noise that the data show. What the prior adds, for slow
noise that they cannot rule out, it calls an allowance.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.noise.spec import GROWING, IID, SLOW
from lagfit.records.caution import Caution, Flag
from lagfit.records.schema import Misfit
from lagfit.report.verdict import short, span, widening
from lagfit.workflow.cautions.noise import MUCH_WIDER
from lagfit.workflow.fitted import Comparison, Fit

SHOWN = 0.95  # the posterior probability from which the data count as showing something
SLIGHT = 0.02  # of the data's range: a misfit that a plot of the curve hardly shows
# A misfit sets these off too, and the anchored fit's allowance for it is by far the larger.
_OF_MISFIT = {Flag.MODEL_MISFIT, Flag.CORRELATION_REMAINS, Flag.CHANGING_VARIANCE, Flag.TOO_SHORT}


def verdict(
    comparison: Comparison,
    findings: Sequence[ResidualDiagnosis],
    cautions: Sequence[Caution],
    misfit: Mapping[str, Misfit],
    laplace: bool,
) -> str:
    """`cautions` are in order of weight."""
    fit, flags = comparison.fit, {c.flag for c in cautions if c.doubt}
    wrong = Flag.MODEL_MISFIT in flags
    worst = max(misfit.values(), key=lambda x: np.nan_to_num(x["over_range"] or 0))
    # An anchored fit's intervals need no other fit, and allow for a misfit.
    void = not fit.converged or (not fit.anchored and (wrong or Flag.FIT_FAILED in flags))
    void |= fit.curve.lost_in_noise and Flag.UNIDENTIFIED in flags
    told = [c for c in cautions if c.doubt and (void or not (wrong and c.flag in _OF_MISFIT))]
    doubts = list({c.flag: c.doubt for c in told}.values())  # one of each kind
    lead = ", and ".join(doubts[:2]) + " (and more: see the warnings)" * (len(doubts) > 2)
    lead = lead[:1].upper() + lead[1:] if lead.startswith(("the", "corr")) else lead
    if void:
        cure = " Use --noise anchored for intervals of the closest curve."
        return f"{lead}, so these intervals and VIRs cannot be trusted." + cure * (
            wrong and not fit.anchored
        )
    if wrong:
        finding = _misfit_sentences(comparison, worst)
    elif not comparison.iid.converged:
        finding = "Without a sound IID fit, the VIRs cannot be trusted."
    else:
        finding = _noise_sentence(comparison, findings, sure=not doubts)
        finding += ", by the Laplace approximation" * laplace + "."
        finding += _closest_curve(worst) * fit.anchored
    if not doubts:
        return finding
    doubt = f"{lead}, so these intervals may not hold."
    # What an anchored fit's intervals are for matters more than a doubt about them.
    first = not fit.anchored or bool(flags & {Flag.OUT_OF_TIME, Flag.NOT_CONVERGED})
    return f"{doubt} {finding}" if first else f"{finding} {doubt}"


def _closest_curve(misfit: Misfit) -> str:
    missed = f", which misses {_missed(misfit)}. That may be slow noise, or a fault of the model"
    return (
        " These intervals are for the closest curve that this model has"
        f"{missed * bool(misfit['size'])}."
    )


def _missed(misfit: Misfit) -> str:
    share = 100 * (misfit["over_range"] or 0)
    return (
        f"the data by {short(share)}% of their range, or {short(misfit['over_scatter'])} times "
        "their scatter from one sample to the next"
    )


def _misfit_sentences(comparison: Comparison, misfit: Misfit) -> str:
    slight = (misfit["over_range"] or 0) < SLIGHT
    lead = "The model does not fit the data" + " exactly, but it is close" * slight
    return (
        f"{lead}: it misses {_missed(misfit).replace('the data', 'them')}. These intervals are for "
        "the closest curve that this model has"
        + ", and may not hold for the real system" * (not slight)
        + ". They allow for the misfit"
        + f", and are {span(comparison.widening.tolist())} times as wide as the IID ones"
        * comparison.iid.converged
        + "."
    )


def _shows_correlation(fit: Fit, output: int, found: ResidualDiagnosis) -> bool:
    spec = fit.posterior.specs[output]
    if SLOW not in spec:
        return found.selection.chosen.spec != IID
    # The unweighted optimum can leave a slow error in the quiet values, which the fit removes.
    remains = spec.fast != IID or fit.has_slow[output].mean() > 0.5
    return remains and found.mixture.white_probability < 1 - SHOWN


def _noise_sentence(
    comparison: Comparison, findings: Sequence[ResidualDiagnosis], sure: bool
) -> str:
    fit, specs = comparison.fit, comparison.fit.posterior.specs
    correlated = any(_shows_correlation(fit, k, found) for k, found in enumerate(findings))
    if fit is comparison.iid:
        if correlated:
            return (
                "The residuals are autocorrelated but only IID was fitted, "
                "so its intervals are probably wrong"
            )
        return (
            "The residuals call for no correlated noise model"
            + ", so the IID intervals stand" * sure
        )
    factors, ratios = comparison.widening.tolist(), comparison.empirical.tolist()
    as_wide = f"{span(factors)} times as wide"
    compared = (
        f"under {fit.called}, the intervals are {as_wide} as the IID ones (VIR {span(ratios)})"
    )
    if any(GROWING in spec for spec in specs):
        lead = (
            "The noise's variance grows with the signal" + ", and it is autocorrelated" * correlated
        )
        # Weighting narrows an interval, which does not make the unweighted one too wide.
        return f"{lead}: {compared}"
    if not correlated:
        stand = ", so the IID intervals stand" * (sure and max(factors) <= MUCH_WIDER)
        if any(SLOW in spec for spec in specs):
            return (
                f"The residuals look independent{stand}. An allowance for noise that the data "
                f"cannot rule out makes the intervals {as_wide}"
            )
        return f"The residuals look independent: {compared}"
    shown = comparison.without_slow(below=SHOWN)
    if shown is None:
        return (
            f"The noise is autocorrelated: under {fit.called}, the IID intervals are "
            f"{widening([f**2 for f in factors])} (VIR {span(ratios)})"
        )
    return (
        f"The noise is autocorrelated: the IID intervals are {widening(shown.tolist())} "
        f"(VIR {span(shown.tolist())}). With an allowance for slow noise that the data cannot rule "
        f"out, those under {fit.called} are {as_wide}"
    )
