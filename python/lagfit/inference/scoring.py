"""The best fit under families, by Fisher's scoring from the least-squares fit of a first guess."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.embedded import Signal
from lagfit.inference.optimum import DISTINCT, IidOptimum, distance
from lagfit.inference.squares import LeastSquares
from lagfit.models.families import LEAST_MEAN, Family, Shape
from lagfit.models.posterior import Posterior
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem
from lagfit.models.working import as_given, as_measured, of_families, working, working_at
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import Minimum, minimise
from lagfit.runtime.deadline import OutOfTime
from lagfit.runtime.progress import Progress

ROUNDS = 30  # of the curve and the families' own parameters, in turn
SETTLED = 1e-4  # what a round may still gain in the log likelihood
RIVALS = 3  # optima of the first guess that are followed


def under_families(curve: IidOptimum, rng: np.random.Generator, progress: Progress) -> IidOptimum:
    """Its problem has the working values at that fit, and so the same optimum by least squares."""
    problem, rivals = _scored(curve)
    found = fit_accurately(problem, rng, progress)
    for _ in range(2 * bool(problem.population)):  # whose spreads have moved
        found = fit_accurately(_scored(found)[0], rng, progress)
    best = found.optima[0]
    others = [
        replace(each, value=best.value + each.value)
        for each in rivals
        if distance(each.x, best.x, best.curvature) > DISTINCT
    ]
    return replace(found, optima=[best, *others], confirmed=curve.confirmed)


def _scored(curve: IidOptimum) -> tuple[Problem, list[Minimum]]:
    """The problem, starting at the best optimum; and the others, with how much worse they are."""
    problem = curve.problem
    target = _Likelihood(Signal(as_measured(problem)))
    with np.errstate(all="ignore"):
        found = sorted(map(target.best_from, curve.optima[:RIVALS]), key=lambda each: each.value)
        z = found[0].x
        target.fit_shapes(z)
        errors = {k: shape.errors() for k, shape in target.posteriors.items()}
    best = {k: prior.constrain(x) for (k, prior), x in zip(problem.priors.items(), z, strict=True)}
    shapes = {
        k: {name: (float(x), errors[k].get(name, 0.0)) for name, x in shape.items()}
        for k, shape in target.shapes.items()
    }
    problem = working_at(problem, target.signal(z), target.shapes).starting_at(best, count=1)
    rivals = [replace(each, value=each.value - found[0].value) for each in found[1:]]
    return replace(problem, noise=replace(problem.noise, shapes=shapes)), rivals


class _Likelihood(LeastSquares):
    """Outputs with no family keep their least squares."""

    def __init__(self, signal: Signal) -> None:
        super().__init__(signal)
        self.posteriors: dict[int, _ShapePosterior] = {}
        self._posterior = Posterior.iid(signal.problem)
        self._given, self._sizes = as_given(signal.problem)
        self._families = list(of_families(signal.problem))

    @property
    def shapes(self) -> dict[int, Shape]:
        return {k: found.shape for k, found in self.posteriors.items()}

    def best_from(self, start: Minimum) -> Minimum:
        z, value = start.x, np.inf
        with suppress(OutOfTime):
            for _ in range(ROUNDS):
                before, value = value, self.fit_shapes(z) + self.objective(z)
                if not value < before - SETTLED:
                    break
                z = minimise(self.objective, self.derivatives, z, SETTLED / 10, 50).x
        return replace(start, x=z, value=float(np.nan_to_num(value, nan=np.inf)))

    def fit_shapes(self, z: Floats) -> float:
        """Set them. It gives minus their log prior."""
        mean, total = self._mean(z) / self._sizes, 0.0
        for k, family, at in self._families:
            priors, y = self._posterior.shape_priors(k), (self._given / self._sizes)[at]
            found = self.posteriors[k] = _ShapePosterior(family, priors, y, mean[at])
            total -= found.log_prior(found.mode)
        return total

    def objective(self, z: Floats) -> float:
        mean, total = self._mean(z), 0.0
        self.observed, self.sd = self._given.copy(), self._sizes
        for k, family, at in self._families:
            y, expected = self._given[at] / self.sd[at], mean[at] / self.sd[at]
            total -= family.log_density(y, expected, self.posteriors[k].shape).sum()
            if family.counts:  # below its floor the likelihood is flat, and would show no way up
                total += y @ np.maximum(1 - expected / LEAST_MEAN, 0)
            self.observed[at] = mean[at]
        return total + super().objective(z)

    def derivatives(
        self, z: Floats, stand_ins: Mapping[int, Floats] | None = None
    ) -> tuple[Floats, Floats]:
        self.observed, self.sd = working(self.signal.problem, self._mean(z), self.shapes)
        return super().derivatives(z, stand_ins)

    def _mean(self, z: Floats) -> Floats:
        self.standardised(z)
        return self.latest[1][: len(self._given)]


class _ShapePosterior:
    """Of a family's own parameters, given the curve. Points are of the free ones, unconstrained."""

    def __init__(
        self, family: Family, priors: Mapping[str, Prior], y: Floats, mean: Floats
    ) -> None:
        self._log_density = partial(family.log_density, y, mean)
        self._fixed = {name: prior.lower for name, prior in priors.items() if prior.fixed}
        self._free = {name: prior for name, prior in priors.items() if not prior.fixed}
        usual = {**family.example, "scale": float(np.median(np.abs(y - mean))) / 0.74}
        self.mode = np.array([p.start_near(float(usual[name])) for name, p in self._free.items()])
        if self._free:
            bounds = [(u - 25, u + 25) for u in self.mode]
            self.mode = minimize(self._objective, self.mode, jac="3-point", bounds=bounds).x
        self.shape = self.shape_at(self.mode)

    def shape_at(self, x: Floats) -> Shape:
        pairs = zip(self._free.items(), x, strict=True)
        return self._fixed | {name: prior.constrain(u) for (name, prior), u in pairs}

    def log_prior(self, x: Floats) -> float:
        return float(sum(map(Prior.unconstrained_density, self._free.values(), x)))

    def errors(self) -> dict[str, float]:
        """From the curvature at the mode."""
        f, x, steps = self._objective, self.mode, 0.02 * np.eye(len(self.mode))
        hessian = [
            [f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in steps]
            for b in steps
        ]
        variances = np.diag(np.linalg.pinv(np.reshape(hessian, steps.shape)))
        return dict(zip(self._free, (0.04 * np.sqrt(np.abs(variances))).tolist(), strict=True))

    def _objective(self, x: Floats) -> float:
        value = -self._log_density(self.shape_at(x)).sum() - self.log_prior(x)
        return float(np.nan_to_num(value, nan=1e30, posinf=1e30))
