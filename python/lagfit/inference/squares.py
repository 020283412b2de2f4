"""What the search for the IID optimum minimises, with Fisher's information as its curvature."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from lagfit.inference.embedded import Signal
from lagfit.models.priors import FLAT, Prior
from lagfit.models.problem import KNOWN, MODELLED, Problem
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import Minimum

FAINT = 1e-3  # of a normal's pull, which keeps a parameter with a flat prior finite and no more


class LeastSquares:
    """Minus the log posterior, with a normal in place of each prior.

    Each output's sigma is at its best, unless `sigmas` gives one for each observation.
    """

    def __init__(self, signal: Signal, sigmas: Floats | None = None) -> None:
        problem, self.signal = signal.problem, signal
        self.observed, self.sd = problem.observed, problem.sd
        self.centre = np.array([prior.centre for prior in problem.priors.values()])
        self.spread = spreads(problem)
        self.pull = pulls(problem.priors.values())
        sizes = [len(problem.dataset.values_of(k)) for k in range(len(problem.outputs))]
        self.outputs = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.sigmas = 1.0 if sigmas is None else sigmas
        self.sizing = [
            problem.given_size(k) or KNOWN * (sigmas is not None) for k in range(len(sizes))
        ]
        self.modelled = MODELLED in self.sizing
        # A forward difference is best at about the root of the function's error.
        step = max(problem.solver.relative_tolerance**0.5 / 3 if problem.solver else 0, 1e-5)
        self.step = step * np.minimum(self.spread, typical_changes(problem))
        self.latest: tuple[Floats, Floats] = self.centre, np.zeros(0)
        self.reached: Minimum | None = None  # by the search that is under way

    def objective(self, z: Floats) -> float:
        residuals, sd = self.standardised(z)
        total = float(self.pull @ (z - self.centre) ** 2)
        for part, sizing in zip(self.outputs, self.sizing, strict=True):
            e = residuals[part]
            total += (
                e @ e + 2 * np.log(sd[part]).sum()
                if sizing
                else len(e) * np.log(e @ e / len(e) + 1e-300)
            )
        return 0.5 * float(total)

    def derivatives(
        self, z: Floats, stand_ins: Mapping[int, Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """`stand_ins` take the place of some parameters' sensitivities."""
        (residuals, sd), n = self.standardised(z), len(self.observed)
        jacobian = self.signal.jacobian(z, self.step, self.latest[1], self.modelled)
        for i, column in (stand_ins or {}).items():
            jacobian[:, i] = np.pad(column, (0, len(jacobian) - n))
        gradient, curvature = self.pull * (z - self.centre), np.diag(self.pull)
        for part, sizing in zip(self.outputs, self.sizing, strict=True):
            e, rows = residuals[part], jacobian[:n][part] / sd[part, None]
            precision = 1.0 if sizing else len(e) / (e @ e + 1e-300)
            gradient = gradient - precision * (e @ rows)
            curvature = curvature + precision * (rows.T @ rows)
            if sizing == MODELLED:
                of_size = jacobian[n:][part]
                gradient, curvature = (
                    gradient + (1 - e**2) @ of_size,
                    curvature + 2 * of_size.T @ of_size,
                )
        if np.isfinite(curvature).all():
            self.reached = Minimum(z, self.objective(z), curvature, False)
        return gradient, curvature

    def weights(self, z: Floats) -> Floats:
        """One over the size of each observation's noise, if z is the best fit."""
        residuals, sd = self.standardised(z)
        return iid_weights(self.signal.problem, residuals * sd, sd)

    def misfit(self, optimum: Minimum) -> float:
        """Its value without the priors."""
        return optimum.value - 0.5 * float(self.pull @ (optimum.x - self.centre) ** 2)

    def with_priors(self, optimum: Minimum) -> Minimum:
        """No direction is flatter than the priors are wide."""
        return replace(
            optimum, curvature=optimum.curvature + np.diag(self.spread**-2.0 - self.pull)
        )

    def standardised(self, z: Floats) -> tuple[Floats, Floats]:
        """The residuals over their sizes, and those sizes."""
        if z is not self.latest[0]:
            self.latest = z, self.signal.with_log_sizes(z) if self.modelled else self.signal(z)
        fitted, n = self.latest[1], len(self.observed)
        sd = self.sigmas * (np.exp(fitted[n:]) if self.modelled else self.sd)
        return (self.observed - fitted[:n]) / sd, sd


def iid_weights(problem: Problem, residuals: Floats, size: Floats) -> Floats:
    """One over each residual's standard deviation under independent noise. That is its `size`,
    times the root mean square that is left in its output unless the size is known."""
    left = enumerate(problem.by_output(residuals / size))
    sigmas = [
        np.full(len(e), 1 if problem.given_size(k) else np.sqrt(e @ e / len(e)) or 1)
        for k, e in left
    ]
    return 1 / (size * np.concatenate(sigmas))


def pulls(priors: Iterable[Prior]) -> Floats:
    """The precision of the normal that stands for each."""
    return np.array([(FAINT if p.family in FLAT else 1.0) / p.spread**2 for p in priors])


def spreads(problem: Problem) -> Floats:
    return np.array([prior.spread for prior in problem.priors.values()])


def typical_changes(problem: Problem) -> Floats:
    """A sizeable change in each parameter: 1 on a log or logit scale, and else no limit."""
    bounded = [np.isfinite([p.lower, p.upper]).any() for p in problem.priors.values()]
    return np.where(bounded, 1.0, np.inf)
