"""The posterior of a linearised signal, averaged over noise models and slow spectra.

The signal's parameters and sigma are integrated out in closed form, as in restricted maximum
likelihood (REML), and the slow coefficients by importance sampling. For each spectrum, the step
from the given estimates to the true values is then Student's t.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp, softmax, stdtr

from lagfit.diagnosis.whittle import refit_fast
from lagfit.models.posterior import default_prior
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW, NoiseSpec
from lagfit.noise.terms.slow import NO_SLOW, PRIOR_PROBABILITY, is_present
from lagfit.numerics.arrays import Floats
from lagfit.numerics.importance import Proposal
from lagfit.theory.linearised import Linearised, QuadraticForms
from lagfit.theory.mixed import Effects, Marginal

_PRIORS = [default_prior(parameter) for parameter in SLOW.parameters]
_FROM_PRIORS = Proposal.around(
    np.array([p.centre for p in _PRIORS]), np.diag([p.spread for p in _PRIORS])
)
NORMAL_RADIUS = 1.959964  # of a 95% interval, in standard deviations


class Design:
    """The series with an orthonormal Jacobian, in which no product of it loses digits.

    `spread` is the parameters' prior standard deviations, if they have priors. The columns of any
    random `effects` of this output stand before those of the Jacobian.
    """

    def __init__(
        self,
        series: Sequence[Linearised],
        spread: Floats | None = None,
        effects: Effects | None = None,
    ) -> None:
        jacobian = np.vstack([part.jacobian for part in series])
        flat = 1 / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
        scale = flat if spread is None else spread
        _, strength, axes = np.linalg.svd(np.linalg.qr(jacobian * scale, "r"), full_matrices=False)
        kept = strength > 1e-6 * strength[0]
        self.to_parameters = scale[:, None] * axes[kept].T / strength[kept]
        self.prior_precision = np.diag((spread is not None) / strength[kept] ** 2)
        # The priors' density at their centre; any constant serves for a flat one.
        self.log_prior = -np.log(strength[kept] * np.sqrt(2 * np.pi)).sum() * (spread is not None)
        self.effects = effects or Effects.none(0, [len(series)])
        added = jacobian.shape[1] - len(self.effects.of_fixed)  # columns that no effect moves
        to_all = np.hstack(
            [np.pad(self.effects.of_fixed, [(0, added), (0, 0)]), self.to_parameters]
        )
        self.series = [s._replace(jacobian=s.jacobian @ to_all) for s in series]

    def marginal(self, forms: Floats, variance: float) -> Marginal:
        """Of forms with sigma = 1, where sigma^2 is really about `variance`."""
        return Marginal.of(forms, self.effects.values, self.effects.spreads / np.sqrt(variance))


@dataclass(frozen=True, eq=False)
class Component:
    """One fast model, either with slow noise or without. Arrays have a row for each spectrum."""

    process: Process  # with the slow coefficients at their medians
    log_evidence: float  # times the prior probability that there is slow noise, or none
    weights: Floats
    slow: Floats  # (spectra, 3)
    sigmas: Floats
    steps: Floats  # (spectra, parameters)
    scales: Floats  # the same
    freedom: float
    residuals: list[Linearised]  # after the mean step

    @property
    def has_slow(self) -> bool:
        return bool(is_present(self.slow[0]))

    @property
    def slow_covariance(self) -> Floats:
        """On the unconstrained scale."""
        z = np.column_stack([p.unconstrain(x) for p, x in zip(_PRIORS, self.slow.T, strict=True)])
        return np.cov(z, rowvar=False, aweights=self.weights, ddof=0) + 1e-4 * np.eye(len(_PRIORS))


@dataclass(frozen=True, eq=False)
class NoiseMixture:
    """Components, each weighted by its evidence (Bayesian model averaging)."""

    components: Sequence[Component]

    @cached_property
    def shares(self) -> Floats:
        return softmax([each.log_evidence for each in self.components])

    @cached_property
    def by_fast_model(self) -> dict[NoiseSpec, "NoiseMixture"]:
        """From the most probable to the least."""
        groups: dict[NoiseSpec, list[Component]] = {}
        for each in self.components:
            groups.setdefault(each.process.spec.fast, []).append(each)
        mixtures = [(spec, NoiseMixture(group)) for spec, group in groups.items()]
        return dict(sorted(mixtures, key=lambda pair: -pair[1].log_evidence))

    @property
    def best(self) -> "NoiseMixture":
        return next(iter(self.by_fast_model.values()))

    @property
    def log_evidence(self) -> float:
        return float(logsumexp([each.log_evidence for each in self.components]))

    @property
    def process(self) -> Process:
        """The most probable fast model, with slow noise if that is more probable than not."""
        return self.best.components[int(np.argmax(self.best.shares))].process

    @property
    def slow_probability(self) -> float:
        return float(self.shares @ [each.has_slow for each in self.components])

    @property
    def white_probability(self) -> float:
        """That the noise is independent."""
        white = [not (c.has_slow or c.process.fast.coefficients.size) for c in self.components]
        return float(self.shares @ white)

    @cached_property
    def errors(self) -> Floats:
        """The standard errors that give a refit its 95% intervals."""
        return self.errors_about(self.shares @ [c.weights @ c.steps for c in self.components])

    def errors_about(self, centre: Floats | float) -> Floats:
        """Those whose 95% intervals around `centre` hold 95% of the mixture."""
        pairs = [(c, w) for c, w in zip(self.components, self.shares, strict=True) if w > 1e-4]
        weights = np.concatenate([share * c.weights for c, share in pairs])
        offset = np.vstack([c.steps for c, _ in pairs]) - centre
        scales = np.vstack([c.scales for c, _ in pairs])
        freedom = np.concatenate([np.full(len(c.weights), c.freedom) for c, _ in pairs])[:, None]
        low = np.log(scales.min(axis=0))
        high = np.log((np.abs(offset) + 15 * scales).max(axis=0))
        for _ in range(12):
            middle = (low + high) / 2
            ends = (np.exp(middle) * np.array([1, -1])[:, None, None] - offset) / scales
            enough = weights @ np.subtract(*stdtr(freedom, ends)) > 0.95 * weights.sum()
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.exp((low + high) / 2) / NORMAL_RADIUS


def component_near(
    process: Process, design: Design, residuals: Sequence[Linearised] | None = None
) -> Component:
    """One round from `process`: refit its fast coefficients, then average over slow spectra."""
    log_volume = 0.0
    if process.fast.coefficients.size:
        process, log_volume = refit_fast(process, [s[:2] for s in residuals or design.series])
    found = _averaged(process, design)
    return replace(found, log_evidence=found.log_evidence + log_volume)


def _averaged(process: Process, design: Design) -> Component:
    """Over slow spectra, with the process's fast coefficients held fixed."""
    (groups,), given = design.effects.groups, process.coefficients[None, -len(_PRIORS) :]
    forms = QuadraticForms(process, design.series, groups)
    usual, left_to_priors = _balance(forms.under(given)[0], forms.count, design)
    ridge = design.prior_precision * usual
    freedom = max(forms.count - len(ridge) + left_to_priors, 3)

    def solved(slow: Floats) -> tuple[Floats, Floats, Floats, Floats, Marginal]:
        by_group, log_det = forms.under(slow)
        marginal = design.marginal(by_group, usual)
        form, log_det = marginal.form, log_det + marginal.log_det
        precision = form[:, :-1, :-1] + ridge
        covariance = np.linalg.inv(precision)
        step = (covariance @ form[:, :-1, -1:])[..., 0]
        squares = form[:, -1, -1] - np.sum(step * form[:, :-1, -1], axis=1)
        deviance = log_det + np.linalg.slogdet(precision)[1] + freedom * np.log(squares)
        return -deviance / 2, step, covariance, squares / freedom, marginal

    def target(z: Floats) -> Floats:
        log_prior = sum(p.unconstrained_density(z[:, i]) for i, p in enumerate(_PRIORS))
        return solved(_constrained(z))[0] + log_prior

    if is_present(given[0]):
        rng, proposal = np.random.default_rng(0), _FROM_PRIORS
        for _ in range(6):
            if (sample := proposal.weigh(target, 256, rng)).efficiency > 1 / 3:
                break
            proposal = proposal.refitted(sample, 1, rng)
        used = sample.weights > 1e-6
        slow, weights = _constrained(sample.points[used]), softmax(sample.log_weights[used])
        log_mass = sample.log_mass + np.log(PRIOR_PROBABILITY)
    else:
        slow, weights = NO_SLOW[None], np.ones(1)
        log_mass = solved(slow)[0][0] + np.log1p(-PRIOR_PROBABILITY)
    _, step, covariance, variance, marginal = solved(slow)
    effects, fixed = np.tensordot(weights, marginal.effects_given(step), 1), weights @ step
    back = design.to_parameters
    scales = np.sqrt(np.sum((back @ covariance) * back, axis=-1) * variance[:, None])
    centred = replace(process, sigma=float(np.sqrt(weights @ variance)))
    constant = design.log_prior + gammaln(freedom / 2) - freedom / 2 * np.log(np.pi)
    constant += left_to_priors / 2 * np.log(2 * np.pi * usual)
    return Component(
        centred.plus(SLOW, _medians(slow, weights)),
        float(log_mass + constant),
        weights,
        slow,
        np.sqrt(variance),
        step @ back.T,
        scales + 1e-300,
        freedom,
        [s.moved(np.append(effects[g], fixed)) for s, g in zip(design.series, groups, strict=True)],
    )


def _balance(forms: Floats, count: int, design: Design) -> tuple[float, float]:
    """The sigma^2 that weighs the priors against the data, and how many parameters they set."""
    variance = forms[0, :, -1, -1].sum() / count
    for _ in range(4):
        ridge, form = design.prior_precision * variance, design.marginal(forms, variance).form[0]
        covariance = np.linalg.pinv(form[:-1, :-1] + ridge, hermitian=True)
        left = form[-1, -1] - form[-1, :-1] @ covariance @ form[:-1, -1]
        variance = max(left, 1e-12 * form[-1, -1]) / count
    return float(variance), float(np.trace(covariance @ ridge))


def _constrained(z: Floats) -> Floats:
    return np.stack([prior.constrain(z[..., i]) for i, prior in enumerate(_PRIORS)], axis=-1)


def _medians(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values, axis=0)
    middle = np.argmax(np.cumsum(weights[order], axis=0) >= 0.5, axis=0)
    return np.take_along_axis(values, order, axis=0)[middle, range(len(middle))]
