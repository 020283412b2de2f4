"""What the parameters' intervals are under one fast noise model, with slow noise allowed for.

No slow spectrum is chosen. The linearised signal's parameters and sigma are integrated out in
closed form (REML), and the slow term's coefficients by importance sampling from their priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln, logit, stdtr

from lagfit.arrays import Floats
from lagfit.diagnosis.estimate import leading
from lagfit.importance import Proposal, Weighted
from lagfit.models.posterior import default_prior
from lagfit.noise.process import Process, from_sampled, to_sampled
from lagfit.noise.spec import IID, SLOW
from lagfit.noise.whitening import batched, whiten_each
from lagfit.optimise import minimise
from lagfit.theory.linearised import Forms, Linearised

_PRIORS = [default_prior(parameter) for parameter in SLOW.parameters]
NORMAL_RADIUS = 1.959964  # of a 95% interval, in standard deviations


class Design:
    """The series with an orthonormal Jacobian, in which no product of it loses digits.

    `spread` is the parameters' prior standard deviations, if they have priors.
    """

    def __init__(self, series: Sequence[Linearised], spread: Floats | None = None) -> None:
        jacobian = np.vstack([part.jacobian for part in series])
        flat = 1 / np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
        scale = flat if spread is None else spread
        _, strength, axes = np.linalg.svd(np.linalg.qr(jacobian * scale, "r"), full_matrices=False)
        kept = strength > 1e-6 * strength[0]
        self.to_parameters = scale[:, None] * axes[kept].T / strength[kept]
        self.prior_precision = np.diag((spread is not None) / strength[kept] ** 2)
        # The priors' density at their centre; any constant serves for a flat one.
        self.log_prior = -np.log(strength[kept] * np.sqrt(2 * np.pi)).sum() * (spread is not None)
        self.series = [s._replace(jacobian=s.jacobian @ self.to_parameters) for s in series]


@dataclass(frozen=True)
class Allowance:
    """A mixture of Student's t distributions for the step from the estimates that were given."""

    process: Process  # with the slow term at its median
    log_evidence: float
    weights: Floats
    steps: Floats  # (spectra, parameters)
    scales: Floats
    freedom: float

    @property
    def size(self) -> int:
        return len(self.process.spec.fast.coefficients)

    @cached_property
    def errors(self) -> Floats:
        """The standard errors that give a refit its 95% intervals."""
        return self.errors_about(self.weights @ self.steps)

    def errors_about(self, centre: Floats | float) -> Floats:
        """Those whose 95% intervals around `centre` hold 95% of the mixture."""
        offset = self.steps - centre
        low = np.log(self.scales.min(axis=0) + 1e-300)
        high = np.log((np.abs(offset) + 15 * self.scales).max(axis=0) + 1e-300)
        for _ in range(18):
            middle = (low + high) / 2
            ends = (np.exp(middle) * np.array([1, -1])[:, None, None] - offset) / self.scales
            enough = self.weights @ np.subtract(*stdtr(self.freedom, ends)) > 0.95
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.exp(high) / NORMAL_RADIUS


def allow_for_slow(start: Process, design: Design) -> Allowance:
    """Fit the fast coefficients of `start`, which has a slow term, in turn with the average."""
    if not start.fast.coefficients.size:
        return _averaged(start, design)[0]
    process, series = start, design.series
    for _ in range(2):
        process, log_volume = _refitted(process, series)
        found, step = _averaged(process, design)
        process, series = found.process, [part.moved(step) for part in design.series]
    return replace(found, log_evidence=found.log_evidence + log_volume)


def _averaged(process: Process, design: Design) -> tuple[Allowance, Floats]:
    """At the process's own fast coefficients; and the mean step, in the design's coordinates."""
    forms, rng = Forms(process, design.series), np.random.default_rng(0)
    at_start = forms.under(process.coefficients[None, -len(_PRIORS) :])[0][0]
    usual, left_to_priors = _balance(at_start, forms.count, design)
    ridge = design.prior_precision * usual
    freedom = max(forms.count - len(ridge) + left_to_priors, 3)

    def solved(z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        form, log_det = forms.under(_constrained(z))
        precision = form[:, :-1, :-1] + ridge
        covariance = np.linalg.inv(precision)
        step = (covariance @ form[:, :-1, -1:])[..., 0]
        squares = form[:, -1, -1] - np.sum(step * form[:, :-1, -1], axis=1)
        deviance = log_det + np.linalg.slogdet(precision)[1] + freedom * np.log(squares)
        return -deviance / 2, step, covariance, squares / freedom

    def target(z: Floats) -> Floats:
        return solved(z)[0] + sum(p.unconstrained_density(z[:, i]) for i, p in enumerate(_PRIORS))

    broad = Proposal(np.array([p.centre for p in _PRIORS]), np.diag([p.spread for p in _PRIORS]))
    sample = broad.adapted(target, 256, 3, rng).weigh(target, 512, rng)
    used = sample.weights > 1e-6
    weights = sample.weights[used] / sample.weights[used].sum()
    _, step, covariance, variance = solved(sample.points[used])
    back = design.to_parameters
    scales = np.sqrt(np.sum((back @ covariance) * back, axis=-1) * variance[:, None])
    centred = replace(process, sigma=float(np.sqrt(weights @ variance)))
    centred = centred.plus(SLOW, _constrained(_medians(sample)))
    constant = design.log_prior + gammaln(freedom / 2) - freedom / 2 * np.log(np.pi)
    constant += left_to_priors / 2 * np.log(2 * np.pi * usual)
    found = Allowance(
        centred, sample.log_mass + constant, weights, step @ back.T, scales + 1e-300, freedom
    )
    return found, weights @ step


def _balance(form: Floats, count: int, design: Design) -> tuple[float, float]:
    """The sigma^2 that weighs the priors against the data, and how many parameters they set."""
    variance = form[-1, -1] / count
    for _ in range(4):
        ridge = design.prior_precision * variance
        covariance = np.linalg.pinv(form[:-1, :-1] + ridge, hermitian=True)
        left = form[-1, -1] - form[-1, :-1] @ covariance @ form[:-1, -1]
        variance = max(left, 1e-12 * form[-1, -1]) / count
    return float(variance), float(np.trace(covariance @ ridge))


def _constrained(z: Floats) -> Floats:
    return np.stack([prior.constrain(z[..., i]) for i, prior in enumerate(_PRIORS)], axis=-1)


def _medians(sample: Weighted) -> Floats:
    order = np.argsort(sample.points, axis=0)
    middle = np.argmax(np.cumsum(sample.weights[order], axis=0) >= 0.5, axis=0)
    return np.take_along_axis(sample.points, order, axis=0)[middle, range(len(middle))]


def _refitted(process: Process, series: Sequence[Linearised]) -> tuple[Process, float]:
    """The most probable fast coefficients under the slow term, and the log of the share of their
    uniform prior that the data leave (Laplace's approximation)."""
    spec, parts = process.spec.fast, leading([(grid, values) for grid, values, _ in series])
    lower, upper = np.array([spec.bounds(name) for name in spec.coefficients]).T
    n, slow = sum(len(values) for _, values in parts), process.coefficients[len(lower) :]

    alone = replace(process, spec=IID + SLOW, coefficients=slow)
    slow_alone = [alone.at(grid) for grid, _ in parts]

    def at(z: Floats) -> Process:
        fast = from_sampled(spec, lower + (upper - lower) * expit(z))
        return replace(process, coefficients=np.append(fast, slow))

    def misfit(z: Floats) -> Floats:
        """Whitened, and scaled so that their sum of squares carries the determinant too."""
        fast = replace(at(z).fast, sigma=1.0)
        try:
            pairs = zip(slow_alone, whiten_each(fast, parts), strict=True)
            white = [each.whiten(values[:, None])[:, 0] for each, values in pairs]
            log_det = sum(fast.at(grid).totals(values)[1] for grid, values in batched(spec, parts))
        except np.linalg.LinAlgError:
            return np.full(n, np.nan)
        return np.concatenate(white) * np.exp(log_det / (2 * n))

    latest: Floats = np.zeros(0)

    def objective(z: Floats) -> float:
        nonlocal latest
        if np.abs(z).max() > 14:
            return np.inf
        latest = misfit(z)
        return float(n / 2 * np.log(latest @ latest) + np.sum(np.logaddexp(z / 2, -z / 2)) * 2)

    def derivatives(z: Floats) -> tuple[Floats, Floats]:  # always at the latest point tried
        slopes = np.array([(misfit(z + nudge) - latest) / 1e-5 for nudge in 1e-5 * np.eye(len(z))])
        precision = n / (latest @ latest)
        return (
            precision * slopes @ latest + np.tanh(z / 2),
            precision * slopes @ slopes.T + np.diag(2 * expit(z) * expit(-z)),
        )

    share = (to_sampled(spec, process.fast.coefficients) - lower) / (upper - lower)
    with np.errstate(all="ignore"):
        best = minimise(objective, derivatives, logit(share).clip(-10, 10), 0.05, 15)
    density = -2 * np.sum(np.logaddexp(best.x / 2, -best.x / 2))
    return at(best.x), float(density - np.linalg.slogdet(best.curvature / (2 * np.pi))[1] / 2)
