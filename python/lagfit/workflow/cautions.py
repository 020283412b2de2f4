"""The warnings that go with a result."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lagfit.arrays import Floats
from lagfit.diagnosis.selection import Selection, too_short
from lagfit.inference.convergence import Draws
from lagfit.inference.mode import Mode
from lagfit.models.posterior import Posterior
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem
from lagfit.workflow.noise_plan import residual_series

PRIOR_TAIL = 0.002


def sampling_cautions(posterior: Posterior, draws: Draws, modes: Sequence[Mode]) -> Iterator[str]:
    if draws.problems:
        yield f"the {posterior.name} fit did not converge: {'; '.join(draws.problems)}"
    if "laplace_rejected" in draws.details:
        yield (
            f"{posterior.name} was sampled by NUTS, "
            f"because for its Laplace approximation {draws.details['laplace_rejected']}"
        )
    best = posterior.named(posterior.constrain(modes[0].z))
    for rival in modes[1:]:
        other = posterior.named(posterior.constrain(rival.z))
        differing = [
            f"{name} = {other[name]:.4g}"
            for name, values in draws.named.items()
            if abs(other[name] - best[name]) > 3 * values.std()
        ]
        if differing:
            yield (
                f"under {posterior.name} there is another mode of comparable mass, near "
                f"{', '.join(differing)}; the intervals describe only the one that was sampled"
            )


def parameter_cautions(posterior: Posterior, draws: Draws, data_variance: Floats) -> Iterator[str]:
    """`data_variance` is each unconstrained signal parameter's, from the likelihood alone."""
    priors = posterior.problem.priors
    unidentified = [
        name
        for (name, prior), variance in zip(priors.items(), data_variance, strict=True)
        if not variance < prior.spread**2 and not _pressed_bound(prior, draws.named[name])
    ]
    if unidentified:
        yield (
            f"the data cannot identify {', '.join(unidentified)}: the prior sets the interval, "
            "so the VIR says little"
        )
    for name, prior in priors.items():
        if bound := _pressed_bound(prior, draws.named[name]):
            yield f"{name} presses against its bound of {bound}, so its VIR says little"
        elif _in_conflict(prior, float(np.median(draws.named[name]))):
            yield f"{name} presses against its prior, {prior}, so its VIR says little"


def absorption_cautions(posterior: Posterior, signal: Floats, at_optimum: Floats) -> Iterator[str]:
    """`at_optimum` holds the IID optimum's residuals. A flexible noise model can mimic a signal."""
    problem = posterior.problem
    pairs = zip(
        _variances(problem, problem.observed - signal), _variances(problem, at_optimum), strict=True
    )
    for k, (left, least) in enumerate(pairs):
        if left > max(problem.dataset.values_of(k).var() / 2, 10 * least):
            yield (
                f"under {posterior.name} the noise has absorbed most of the signal (its residuals "
                f"are {(left / least) ** 0.5:.0f} times those of the IID fit), so its estimates "
                "and VIRs say little; prefer a simpler noise model"
            )


def noise_cautions(
    problem: Problem, selections: Sequence[Selection], fits: Mapping[str, Any], selected: str
) -> Iterator[str]:
    for k, (output, selection) in enumerate(zip(problem.outputs, selections, strict=True)):
        of = f" of {output}" if len(problem.outputs) > 1 else ""
        for name, fit in fits.items():
            test = fit["noise"][output]["whitened"]
            if (name != "iid" or name == selected) and test["ljung_box"]["p"] < 0.01:
                used, better = fit["noise"][output]["model"], selection.chosen.spec.name
                yield (
                    f"correlation remains in the residuals{of} after {name} (Ljung-Box p < 0.01), "
                    "so its intervals may still be too narrow"
                    + (f"; the diagnosis prefers {better}" if used != better else "")
                )
        ratio = fits[selected]["noise"][output]["constant_mean_vir"]
        if caution := too_short(len(problem.dataset.values_of(k)), ratio, of):
            yield caution
    for name, fit in fits.items():
        if name not in ("iid", selected) and selected != "iid" and fit["converged"]:
            best = fits[selected]["vir"]
            ratios = [best[k]["empirical"] / own["empirical"] for k, own in fit["vir"].items()]
            if (factor := max(ratios) ** 0.5) > 1.5:
                yield (
                    f"{name} is itself overconfident: {selected} fits the residuals better, "
                    f"and its intervals are up to {factor:.1f} times as wide"
                )


def _variances(problem: Problem, residuals: Floats) -> list[float]:
    """One for each output."""
    by_output = residual_series(problem, residuals)
    return [np.concatenate([part.values for part in series]).var() for series in by_output]


def _pressed_bound(prior: Prior, values: Floats) -> str:
    """The bound that the draws pile up at, if they are not simply spread over the whole prior."""
    low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
    if prior.family in ("lognormal", "inv_gamma") and prior.lower == 0 and np.isinf(prior.upper):
        return ""
    at_lower = low - prior.lower < 0.15 * (median - low)
    at_upper = prior.upper - high < 0.15 * (high - median)
    narrowed = np.ptp(np.quantile(prior.unconstrain(values), [0.16, 0.84])) < 1.8 * prior.spread
    moved = abs(prior.unconstrain(median) - prior.centre) > prior.spread / 2
    if at_lower == at_upper or not (narrowed or moved):
        return ""
    return f"{prior.lower if at_lower else prior.upper:g}"


def _in_conflict(prior: Prior, estimate: float) -> bool:
    """Whether the estimate is far out in the prior's tail, and not just near a flat one's end."""
    typical = prior.log_density(prior.constrain(prior.centre))
    return prior.tail(estimate) < PRIOR_TAIL and (
        prior.family == "lognormal" or prior.log_density(estimate) < typical - 3
    )
