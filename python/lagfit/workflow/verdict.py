"""A result in a sentence or two, led by whatever most undermines it."""

from collections.abc import Sequence

from lagfit.caution import Caution, Flag
from lagfit.diagnosis.findings import Findings
from lagfit.noise.spec import GROWING, IID, SLOW
from lagfit.report.verdict import span, widening
from lagfit.workflow.cautions.noise import MUCH_WIDER
from lagfit.workflow.fitted import Comparison

# With these, no interval means what it says, so the verdict gives no VIR.
_FATAL = {
    Flag.OUT_OF_TIME,
    Flag.MODEL_MISFIT,
    Flag.NOT_CONVERGED,
    Flag.FIT_FAILED,
}


def verdict(
    comparison: Comparison, findings: Sequence[Findings], cautions: Sequence[Caution], laplace: bool
) -> str:
    """`cautions` are in order of weight."""
    doubts = list({c.flag: c.doubt for c in cautions if c.doubt}.values())  # one of each kind
    lead = ", and ".join(doubts[:2]) + " (and more: see the warnings)" * (len(doubts) > 2)
    lead = lead[:1].upper() + lead[1:] if lead.startswith(("the", "corr")) else lead
    if any(c.doubt and c.flag in _FATAL for c in cautions):
        return f"{lead}, so these intervals and VIRs cannot be trusted."
    sentence = _noise_sentence(comparison, findings, sure=not doubts)
    sentence += ", by the Laplace approximation" * laplace
    if others := [c for c in cautions if c.flag is Flag.NOT_CONVERGED]:
        sentence += f"; {others[0].text.partition(':')[0]}"
    return f"{lead}, so these intervals may not hold. " * bool(doubts) + f"{sentence}."


def _noise_sentence(comparison: Comparison, findings: Sequence[Findings], sure: bool) -> str:
    fit, specs = comparison.fit, comparison.fit.posterior.specs
    correlated = any(found.selection.chosen.spec != IID for found in findings)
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
    size = f"the IID intervals are {widening([f**2 for f in factors])} (VIR {span(ratios)})"
    if any(GROWING in spec for spec in specs):
        lead = (
            "The noise's variance grows with the signal" + ", and it is autocorrelated" * correlated
        )
        # Weighting narrows an interval, which does not make the unweighted one too wide.
        size = (
            f"the intervals are {span(factors)} times as wide as the IID ones (VIR {span(ratios)})"
        )
    elif correlated:
        lead = "The noise is autocorrelated"
    elif not any(SLOW in spec for spec in specs):
        lead = "The residuals look independent"
    elif max(factors) > MUCH_WIDER:
        lead = "Neighbouring residuals look independent, but there may be slow noise"
    else:
        return (
            "The residuals look independent"
            + ", so the IID intervals stand" * sure
            + f"; allowing for slow noise that the data cannot rule out makes them {span(factors)} "
            "times as wide"
        )
    return f"{lead}: under {fit.name}, {size}"
