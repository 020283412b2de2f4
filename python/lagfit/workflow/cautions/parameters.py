"""Whether the data or the priors set each parameter's interval."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lagfit.diagnosis.spectra import NORMAL_RADIUS
from lagfit.errors import listed
from lagfit.inference.convergence import Interval
from lagfit.models.bounded import with_values
from lagfit.models.priors import FLAT, Prior
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, Flag
from lagfit.series.experiment import family
from lagfit.workflow.cautions.trade_offs import TradeOff, trade_off
from lagfit.workflow.fitted import Comparison, Fit

PRIOR_TAIL = 0.002


def parameter_cautions(comparison: Comparison) -> Iterator[Caution]:
    fit, trading = comparison.fit, trade_off(comparison.fit.curve)
    judged = [name for name in fit.problem.of_signal if name not in trading.names]
    if any(each.open for each in fit.draws.intervals.values()):
        yield _open_ends(fit.draws.intervals, trading)
    elif fit.curve.lost_in_noise or not fit.draws.intervals:
        yield from _unidentified(comparison, judged, trading)
    yield from _conflicts(fit, judged)


def _unidentified(
    comparison: Comparison, judged: Sequence[str], trading: TradeOff
) -> Iterator[Caution]:
    priors, draws = comparison.fit.problem.priors, comparison.fit.draws.named
    variances = comparison.theory.typical[: len(priors)]
    if comparison.fit.curve.lost_in_noise:  # its sensitivities are those of a chance wiggle
        drawn = [[_variance(fit, k) for k in priors] for fit in (comparison.fit, comparison.iid)]
        variances = np.maximum(variances, 4 * np.max(drawn, axis=0))
    problem = comparison.fit.problem
    defaults = [k for k in judged if problem.recipe.tables and family(k) in problem.defaults]
    loose = [
        name
        for (name, prior), variance in zip(priors.items(), variances, strict=True)
        if name in judged
        and (not variance < prior.spread**2 or (name in defaults and _reaches(prior, draws[name])))
        and not _pressed_bound(prior, draws[name])
    ]
    if trading.names:
        doubt = f"the data cannot identify {listed(trading.names)}"
        text = f"{doubt}: {trading}. The priors set their intervals, so the VIRs say little"
        yield Caution(Flag.UNIDENTIFIED, text, doubt)
    if loose:
        doubt = f"the data cannot identify {listed(loose)}"
        if comparison.fit.curve.lost_in_noise:
            doubt = f"the best curve is flat beside the noise, so {doubt}"
        text = f"{doubt}: the prior sets the interval, so the VIR says little"
        if {*loose} & {*defaults}:
            text += "; that is a default prior, so give one with --prior, or fit a simpler model"
        yield Caution(Flag.UNIDENTIFIED, text, doubt)


def _variance(fit: Fit, name: str) -> float:
    """On the scale that is sampled: that of the draws, or of a normal with a profile's interval."""
    prior, interval = fit.problem.priors[name], fit.draws.intervals.get(name)
    if interval is None:
        return float(prior.unconstrain(fit.draws.named[name]).var())
    return float(np.ptp([prior.start_near(end) for end in interval[:2]]) / 2 / NORMAL_RADIUS) ** 2


def _conflicts(fit: Fit, judged: Sequence[str]) -> Iterator[Caution]:
    """A profile that meets a bound has an open end instead."""
    priors, draws = fit.problem.priors, fit.draws.named
    for name, prior in ((name, priors[name]) for name in judged):
        if not fit.draws.intervals and (bound := _pressed_bound(prior, draws[name])):
            doubt = f"{name} presses against its bound of {bound}"
            yield Caution(Flag.PRIOR_CONFLICT, f"{doubt}, so its VIR says little", doubt)
        elif _in_conflict(prior, float(np.median(draws[name]))):
            doubt = f"{name} presses against its prior"
            yield Caution(Flag.PRIOR_CONFLICT, f"{doubt}, {prior}, so its VIR says little", doubt)
    bounded = fit.problem.bounded
    values = with_values(bounded, {name: float(np.median(draws[name])) for name in priors})
    for name, each in bounded.items():
        if _in_conflict(each.prior, float(values[name])):
            doubt = f"{name} presses against its prior"
            text = (
                f"{doubt}, {each.prior}; widen that to cover {listed(each.others)}, which bounds it"
            )
            yield Caution(Flag.PRIOR_CONFLICT, text, doubt)


def _reaches(prior: Prior, values: Floats) -> bool:
    """Whether an interval ends so far from the best fit that a default prior, which is centred
    there, has drawn that end in by a tenth or more."""
    ends = np.quantile(values, [0.025, 0.975])
    centre, sd = prior.arguments
    return bool(
        np.abs((np.log(ends) if prior.family == "lognormal" else ends) - centre).max() > 0.85 * sd
    )


def _open_ends(intervals: Mapping[str, Interval], trading: TradeOff) -> Caution:
    kinds = {"lower": ["lower"], "upper": ["upper"], "lower or upper": ["lower", "upper"]}
    parts = [
        f"no {kind} limit to {names}"
        for kind, sides in kinds.items()
        if (names := listed(name for name, each in intervals.items() if each.open == sides))
    ]
    doubt = f"the data cannot identify {listed(k for k, x in intervals.items() if x.open)}"
    text = f"the data set {'; '.join(parts)}. Those ends are open, "
    text += "and only a bound or a prior holds them"
    text += f". As for {listed(trading.names)}, {trading}" * bool(trading.fixed)
    return Caution(Flag.UNIDENTIFIED, text, doubt)


def _pressed_bound(prior: Prior, values: Floats) -> str:
    """The bound that the draws pile up at, if they are not simply spread over the whole prior."""
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
    if prior.family in ("lognormal", "inv_gamma") and prior.lower == 0 and np.isinf(prior.upper):
        return ""
    ends = np.array([prior.lower, low, median, high, prior.upper])
    gaps = np.diff(np.log(ends) if prior.family == "loguniform" else ends)
    at_lower, at_upper = gaps[0] < 0.15 * gaps[1], gaps[3] < 0.15 * gaps[2]
    narrowed = np.ptp(np.quantile(prior.unconstrain(values), [0.16, 0.84])) < 1.8 * prior.spread
    moved = abs(prior.unconstrain(median) - prior.centre) > prior.spread / 2
    if at_lower == at_upper or not (narrowed or moved):
        return ""
    return f"{prior.lower if at_lower else prior.upper:g}"


def _in_conflict(prior: Prior, estimate: float) -> bool:
    """Whether the estimate is far out in the prior's tail, and not just near a flat one's end."""
    typical = prior.log_density(prior.constrain(prior.centre))
    return (
        prior.family not in FLAT
        and prior.tail(estimate) < PRIOR_TAIL
        and (prior.family == "lognormal" or prior.log_density(estimate) < typical - 3)
    )
