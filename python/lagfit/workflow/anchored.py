"""The anchored fit: the best fit under independent noise, with errors for the noise that is left.

A fit under correlated noise discounts the slow part of the residuals, so a model that is slightly
wrong lets its curve leave the data. This fit keeps the closest curve. Its draws are refits to new
noise, from the spectra that the residuals allow. For a linear signal and weak priors, they have
the sandwich covariance (J'J)^-1 J'SJ (J'J)^-1, averaged over the noise's covariance S.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.diagnosis.spectra import N_SPECTRA, NORMAL_RADIUS, slow_nodes
from lagfit.inference.convergence import CHAINS, check_chains
from lagfit.inference.engine import Chains
from lagfit.inference.hessians import bends_at, with_curvature
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.profiles import why_no_profiles
from lagfit.inference.refits import Refits
from lagfit.inference.squares import iid_weights, spreads
from lagfit.inference.subjects import population_draws
from lagfit.inference.weighted import resampled, without_gradients
from lagfit.models.posterior import Posterior
from lagfit.models.residuals import effects_at
from lagfit.noise.process import INDEPENDENT, Process
from lagfit.noise.spec import SLOW
from lagfit.numerics.arrays import Bools, Floats
from lagfit.numerics.sobol import sobol
from lagfit.runtime.deadline import Deadline
from lagfit.workflow.fitted import Fit

# Of the refits. One that stalls stays near the best fit, and with this many a 95% interval is 93%.
MOST_STALLED = 1 / 4


class Drawn(NamedTuple):
    """In a row for each draw. Points are unconstrained."""

    z: Floats
    linear: Floats  # the same, for the linearised signal
    stalled: Bools  # whether its refit did
    spreads: Floats  # of any population


@dataclass(frozen=True, eq=False)
class Anchor:
    """The best fit, at the signal's unconstrained parameters `z`, and the noise around it."""

    curve: IidOptimum
    z: Floats
    findings: Sequence[ResidualDiagnosis]
    independent: bool = False  # whether the noise is taken as IID, whatever was found

    @cached_property
    def signal(self) -> Floats:
        return self.curve.signal(self.z)

    @cached_property
    def weights(self) -> Floats:
        """One over the standard deviation that the IID fit gives each observation."""
        problem = self.curve.problem
        return iid_weights(problem, problem.observed - self.signal, problem.sd)

    @cached_property
    def rows(self) -> Floats:
        """The weighted Jacobian, for steps in units of the priors' spreads."""
        jacobian = np.nan_to_num(self.curve.jacobian(self.z))
        return jacobian * self.weights[:, None] * spreads(self.curve.problem)

    @cached_property
    def errors(self) -> Floats:
        """Standard errors of the fixed parameters that give the linearised 95% intervals."""
        z = self.draws(2 * N_SPECTRA, np.random.default_rng(0), hurried=lambda: True).linear
        ends = np.quantile(z[:, : self.curve.problem.n_fixed], [0.025, 0.975], axis=0)
        return np.ptp(ends, axis=0) / 2 / NORMAL_RADIUS

    def settled(self, rng: np.random.Generator) -> "Anchor":
        """For a population, with its experiments pooled as their real noise warrants.

        The IID fit takes a shared misfit for noise, and so draws them too far together.
        """
        anchor = self
        for _ in range(3 * bool(self.curve.problem.population and not self.independent)):
            moved = replace(
                self, z=np.median(anchor.draws(N_SPECTRA, rng, hurried=lambda: True).z, axis=0)
            )
            anchor = moved if np.isfinite(moved.signal).all() else anchor
        return anchor

    def noise_along(self, basis: Floats, count: int) -> Floats:
        """The covariance of basis' (weighted noise), under each of `count` spectra."""
        problem, total = self.curve.problem, np.zeros((count, *[basis.shape[1]] * 2))
        scaled = basis * (self.weights * problem.sd)[:, None]
        parts = zip(self.findings, *map(problem.by_output, (basis, scaled)), strict=True)
        for k, (found, claimed, rows) in enumerate(parts):
            levels = (np.arange(count) + 0.5) / count
            levels = np.random.default_rng(k).permutation(levels) if k else levels
            if self.independent and not problem.given_size(k):  # which gives Student's t
                variances = len(claimed) / chdtri(self.freedom(k), levels)
                total += variances[:, None, None] * (claimed.T @ claimed)
            elif self.independent or found.spectra.periodogram.freedom.sum() < 2:
                total += claimed.T @ claimed  # the size is known, or nothing is left to show it
            else:
                grams = found.spectra.periodogram.grams(rows * found.sizes[:, None])
                total += np.tensordot(found.powers[(levels * N_SPECTRA).astype(int)], grams, 1)
        return total + 1e-12 * np.trace(total.mean(axis=0)) * np.eye(basis.shape[1])

    def freedom(self, output: int) -> float:
        """The degrees of freedom of its residuals, from which the noise's size is known."""
        if not self.independent:
            return max(self.findings[output].spectra.periodogram.freedom.sum(), 3)
        rows = self.curve.problem.by_output(self._basis)[output]
        return max(len(rows) - float(np.sum(rows**2)), 1)

    @cached_property
    def _basis(self) -> Floats:
        return _basis(self.rows)

    @property
    def processes(self) -> list[Process]:
        """Each output's likeliest noise."""
        if not self.independent:
            return [found.automatic.likeliest() for found in self.findings]
        problem = self.curve.problem
        left = problem.by_output((problem.observed - self.signal) / problem.sd)
        sigmas = [np.sqrt(e @ e / self.freedom(k)) for k, e in enumerate(left)]
        return [replace(INDEPENDENT, sigma=float(sigma)) for sigma in sigmas]

    def draws(self, n: int, rng: np.random.Generator, hurried: Callable[[], bool]) -> Drawn:
        problem, p = self.curve.problem, self.curve.problem.n_fixed
        count = int(np.clip(2e7 / p**2 / len(problem.dataset.experiments), 16, N_SPECTRA))
        residuals = (problem.observed - self.signal) * self.weights
        normals = ndtri(sobol(2 * p, n // 2, rng).clip(1e-10))
        normals = np.vstack([normals, -normals])
        which = np.resize(rng.permutation(count), n // 2).tolist() * 2
        if problem.population:
            steps, between = population_draws(
                problem, self.z, self._forms(residuals, count), which, normals[:, :p], rng
            )
            return Drawn(self.z + steps, self.z + steps, np.zeros(n, bool), between)
        noise = self.noise_along(basis := self._basis, count)
        usual = noise[np.argsort(np.trace(noise, axis1=1, axis2=2))[count // 2]]
        refits = Refits(self.curve, self.z, self.weights, basis, basis.T @ self.rows, usual)
        roots, size = np.linalg.cholesky(noise), basis.shape[1]
        seen = np.array([roots[i] @ row[:size] for i, row in zip(which, normals, strict=True)])
        jumps = bool(self.curve.stand_ins)  # where a search would stall
        # Censored values pull too, and are not among the residuals. At a jump nothing balances.
        left = None if problem.sampled.censored or jumps else residuals @ basis
        found = refits.to(left, seen, normals[:, p:], lambda: jumps or hurried())
        return Drawn(*found, np.zeros((n, 0)))

    def _forms(self, residuals: Floats, count: int) -> Floats:
        """For each spectrum and subject, those of `theory/mixed.py` that give its least-squares
        estimates their sandwich covariance."""
        problem, effects = self.curve.problem, effects_at(self.curve.problem, self.z)
        fixed = (self.rows / spreads(problem))[:, : problem.n_fixed]
        curved = problem.groups and not self.independent
        bends = bends_at(self.curve, self.z, fixed, self.weights) if curved else None
        lengths = [len(series.values) for series in problem.dataset.series]
        subject, forms = np.repeat(list(chain(*effects.groups)), lengths), []
        for i in range(len(effects.values)):
            basis = _basis(self.rows[:, : problem.n_fixed] * (subject == i)[:, None])
            slopes: Floats = basis.T @ fixed
            if bends is not None:
                slopes = with_curvature(slopes, bends, fixed, residuals * (subject == i))
            seen = np.column_stack([slopes @ effects.of_fixed, slopes, basis.T @ residuals])
            forms.append(seen.T @ np.linalg.solve(self.noise_along(basis, count), seen[None]))
        return np.stack(forms, axis=1)


def anchored_fit(anchor: Anchor, draws: int, rng: np.random.Generator, deadline: Deadline) -> Fit:
    """With so many `draws` a chain. Those after the deadline take the signal as linear."""
    n, order, anchor = CHAINS * draws, rng.permutation(CHAINS * draws), anchor.settled(rng)
    refits = anchor.draws(n, rng, lambda: deadline.passed)
    z, linear, between = refits.z[order], refits.linear[order], refits.spreads[order]
    processes = anchor.processes
    posterior = _with_fixed_coefficients(anchor.curve, processes)
    values, z = np.zeros((n + 1, len(posterior.priors))), np.vstack([anchor.z, z])
    for i, prior in enumerate(anchor.curve.problem.priors.values()):
        values[:, i] = prior.constrain(z[:, i])
    values[:, posterior.spread_columns] = np.vstack([np.median(between, axis=0), between])
    for k, (found, process) in enumerate(zip(anchor.findings, processes, strict=True)):
        freedom = anchor.freedom(k)
        drawn = {"sigma": process.sigma * np.sqrt(freedom / rng.chisquare(freedom, n))}
        if SLOW in process.spec:
            slow = slow_nodes()[resampled(found.as_sampled.slow_weights, n, rng)].T
            drawn |= {each.name: x for each, x in zip(SLOW.parameters, slow, strict=True)}
        drawn = {name: np.append(process.values[name], x) for name, x in drawn.items()}
        for name, (best, error) in anchor.curve.problem.noise.shapes.get(k, {}).items():
            if not (prior := posterior.shape_priors(k)[name]).fixed:
                steps = np.append(0, rng.normal(0, error, n))
                drawn[name] = prior.constrain(prior.unconstrain(best) + steps)
        for name, x in drawn.items():
            if (label := posterior.label(name, k)) in posterior.labels:
                values[:, posterior.labels.index(label)] = x
    chains = Chains(values[1:].reshape(CHAINS, draws, -1), without_gradients((CHAINS, draws)))
    # The draws are independent, so only the refits have anything to converge.
    problems = _stalled(anchor.curve, float(refits.stalled.mean()))
    checked = replace(check_chains(posterior, chains), problems=problems, separated=())
    checked.details["method"] = "least_squares" if anchor.independent else "sandwich"
    fit = Fit(posterior, checked, anchor.curve, anchor=values[0])
    return fit if anchor.independent else replace(fit, linear_draws=linear, anchored=True)


def _stalled(curve: IidOptimum, share: float) -> list[str]:
    if share <= MOST_STALLED:
        return []
    cure = "fit fewer parameters" + ", or use --method profile" * (not why_no_profiles(curve))
    return [f"{share:.0%} of its refits stalled, so its intervals may be too narrow; {cure}"]


def _basis(rows: Floats) -> Floats:
    """Orthonormal, and less the directions in which the data have a thousandth of the priors'
    information or less. Those may be no more than the Jacobian's rounding."""
    basis, strength, _ = np.linalg.svd(rows, full_matrices=False)
    return basis[:, (strength**2 > 1e-3) | (strength == strength[0])]


def _with_fixed_coefficients(curve: IidOptimum, processes: Sequence[Process]) -> Posterior:
    """Only sigma and the slow coefficients are drawn. The others stay at their estimates."""
    free = Posterior(curve.problem, tuple(process.spec for process in processes))
    fixed = {
        f"{process.spec.name}:{free.label(parameter.name, k)}": float(value)
        for k, process in enumerate(processes)
        for parameter, value in zip(process.spec.parameters, process.coefficients, strict=True)
        if parameter not in SLOW.parameters and not parameter.is_rounding
    }
    shapes = {
        free.label(name, k): prior
        for k in range(len(processes))
        for name, prior in Posterior.iid(curve.problem).shape_priors(k).items()
    }
    fixed |= {label: prior.lower for label, prior in shapes.items() if prior.fixed}
    return replace(free, problem=curve.problem.with_noise(priors=shapes, fixed=fixed))
