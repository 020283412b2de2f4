"""A posterior's mode and its curvature there, from Stan's density."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from lagfit.errors import InputError
from lagfit.inference.embedded import Density
from lagfit.inference.engine import Report
from lagfit.inference.optimum import DISTINCT, TIED, IidOptimum, distance, well_inside
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import log_gains
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import minimise
from lagfit.theory.constant import process_vir

COMPARABLE = 0.01  # a mode with at least this share of the best one's mass is reported
MOST_RIVALS = 3
MANY = 20  # dimensions, beyond which a Hessian costs too many gradients to take at every step
STEP_LEFT = 0.8  # of a climb, after each step: a guess for showing progress


@dataclass(frozen=True)
class Mode:
    """The normal approximation at a mode, on the unconstrained scale."""

    z: Floats
    root: Floats  # the covariance is root @ root.T
    log_density: float
    stalled: bool = False  # whether the search ended before it converged

    @property
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    @property
    def log_mass(self) -> float:
        return self.log_density + float(np.linalg.slogdet(self.root)[1])

    def draw(self, rng: np.random.Generator, n: int, widening: float = 1.0) -> Floats:
        return self.z + widening * rng.normal(size=(n, len(self.z))) @ self.root.T


def find_modes(
    density: Density, curve: IidOptimum, processes: Sequence[Process], report: Report = None
) -> list[Mode]:
    """The mode with most mass, then any others with comparable mass.

    The search starts from each good IID optimum, and from the noise fitted to the residuals.
    """
    posterior, n = density.posterior, len(curve.residuals)
    noise = posterior.noise_point(processes)
    # Correlated noise flattens the differences between optima by about the VIR.
    flattening = max(1.0, *(_flattening(process, n) for process in processes))
    good = [o for o in curve.optima if o.value < curve.optima[0].value + 15 * flattening]
    noise_scale = np.diag([prior.spread / np.sqrt(n) for prior in posterior.priors[len(curve.z) :]])
    found = []
    starts = good[: 1 + MOST_RIVALS]
    for i, optimum in enumerate(starts):
        fixed = root_of_inverse(optimum.curvature if i else curve.curvature)
        guess = block_diag(fixed, np.eye(len(curve.problem.effects)), noise_scale)
        shares = ((i + 1 - STEP_LEFT**k) / len(starts) for k in count())
        # Stan's density vanishes at a bound, where least squares may well end.
        start = well_inside(curve.problem, optimum.x)
        points = (posterior.centred(np.append(x, noise)) for x in (optimum.x, start))
        start = max(points, key=lambda z: density(z)[0])
        if curve.stand_ins and np.isfinite(height := density(start)[0]):
            found.append(Mode(start, guess, height))  # Stan's derivatives do not see a jump
        elif mode := _climb(density, start, guess, map(report or float, shares)):
            found.append(mode)
    if not found:
        raise InputError(
            f"the {posterior.name} posterior or its gradient is not finite at the best fit; "
            "check the priors, and the model for roots or powers of zero"
        )
    first = found[0]  # which keeps its place in a tie
    found.sort(key=lambda mode: -mode.log_mass - TIED * (mode is first))
    modes = found[:1]
    for mode in found[1:]:
        apart = all(distance(mode.z, m.z, np.linalg.inv(m.covariance)) > DISTINCT for m in modes)
        if apart and mode.log_mass > found[0].log_mass + np.log(COMPARABLE):
            modes.append(mode)
    return modes


def _flattening(process: Process, n: int) -> float:
    slow = dict(process.spec.split(process.coefficients)).get(SLOW)
    gain = 0 if slow is None else np.exp(log_gains(slow, np.ones(1))[0])
    return float((1 + gain) * (process_vir(process) or n))


def _climb(density: Density, start: Floats, root: Floats, steps: Iterator[object]) -> Mode | None:
    """Newton's method. Each Hessian comes from gradients differenced along the last one's axes.

    It advances `steps` at each.
    """
    problem = density.posterior.problem
    spread = np.array([prior.spread for prior in density.posterior.priors])
    spread[problem.n_fixed : len(problem.priors)] = np.inf  # random effects are in standard units

    def derivatives(z: Floats) -> tuple[Floats, Floats]:
        nonlocal root
        next(steps)
        gradient = density(z)[1]
        for _ in range(3):
            root, hessian = _hessian(density, z, root)
            if not np.isfinite(hessian).all():
                root = root / 10
                continue
            bending, axes = np.linalg.eigh(hessian + hessian.T)
            bending = np.maximum(np.abs(bending) / 2, 1e-6)
            root = root @ axes / np.sqrt(bending)
            # Where the density is flat, let no axis be much longer than the priors allow.
            root = root / np.maximum(np.linalg.norm(root / spread[:, None], axis=0) / 3, 1)
            if bending.max() < 1e3:  # else the step was too long to trust
                break
        inverse = np.linalg.inv(root)
        return -gradient, inverse.T @ inverse

    with np.errstate(all="ignore"):
        many = len(start) - len(problem.effects) > MANY
        start = _approached(density, start, root) if many else start
        best = minimise(lambda z: -density(z)[0], derivatives, start, 0.005, 4 if many else 60)
        if many and not best.converged:
            start = _approached(density, best.x, root)
            best = minimise(lambda z: -density(z)[0], derivatives, start, 0.05, 4)
    return Mode(best.x, root, -best.value, not best.converged) if np.isfinite(best.value) else None


def _hessian(density: Density, z: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Axes like those of `root`, and minus the Hessian along them.

    No experiment's random effects touch another's, so all the experiments are nudged at once.
    """

    def change(axis: Floats) -> Floats:
        return (density(z - 0.02 * axis)[1] - density(z + 0.02 * axis)[1]) / 0.04

    problem = density.posterior.problem
    if not problem.population:
        return root, np.array([change(axis) for axis in root.T]) @ root
    effects = np.arange(problem.n_fixed, len(problem.priors))
    rest, axes = np.setdiff1d(range(len(z)), effects), np.zeros_like(root)
    axes[:, rest] = root @ np.linalg.qr(root[rest].T)[0]
    axes[effects, effects] = 1 / np.linalg.norm(np.linalg.inv(root)[:, effects], axis=0)
    hessian, by_kind = np.zeros_like(root), effects.reshape(len(problem.population), -1)
    hessian[rest] = np.array([change(axis) for axis in axes.T[rest]]) @ axes
    hessian[np.ix_(effects, rest)] = hessian[np.ix_(rest, effects)].T
    for kind in by_kind:
        hessian[kind, by_kind] = (change(axes[:, kind].sum(axis=1)) @ axes)[by_kind]
    return axes, hessian


def _approached(density: Density, start: Floats, root: Floats) -> Floats:
    """By BFGS, which takes about one gradient a step, in coordinates that `root` makes round."""
    top = density(start)[0]

    def objective(u: Floats) -> tuple[float, Floats]:
        value, gradient = density(start + root @ u)
        return (top - value, -gradient @ root) if np.isfinite(value) else (1e10, np.zeros(len(u)))

    if not np.isfinite(top):
        return start
    limits = {"maxiter": 4 * len(start), "gtol": 0.02}
    found = minimize(objective, np.zeros(len(start)), jac=True, method="BFGS", options=limits)
    return start + root @ found.x


def root_of_inverse(curvature: Floats) -> Floats:
    scale = np.sqrt(np.diag(curvature))
    bending, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
    return axes / np.sqrt(np.maximum(bending, 1e-14)) / scale[:, None]
