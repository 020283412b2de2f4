"""Coordinates in which a posterior is nearly normal, whatever its noise.

Given the noise's parameters, the linearised signal's are normal, with precision J' S^-1 J and the
generalised least-squares estimate as their mean. So a point holds the noise's parameters, and the
signal's in standard units of that normal. This takes out the funnel between them.

Whether there is slow noise is one more coordinate for each output, which has it above a threshold.
Where it has none, its slow coefficients follow a pseudo-prior (Carlin and Chib 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, ndtri
from scipy.stats import norm

from lagfit.arrays import Floats
from lagfit.importance import Proposal
from lagfit.inference.curve import Curve
from lagfit.inference.mode import Mode
from lagfit.inference.slow import noise_at, other_columns, slow_columns, slow_values
from lagfit.models.posterior import Posterior
from lagfit.models.residuals import linearised, noise_sizes
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import NO_SLOW, PRIOR_PROBABILITY, log_gains
from lagfit.noise.whitening import whiten, without_drift
from lagfit.theory.linearised import TangentForms


@dataclass(frozen=True)
class NoiseGuess:
    """What the residuals say of one output's noise, before any fit under it."""

    process: Process  # with slow noise, if the model has that
    without_slow: Process | None = None
    slow_probability: float = 1.0
    slow_covariance: Floats | None = None  # unconstrained, given that there is slow noise

    def likeliest(self, optional: bool) -> Process:
        none = self.without_slow if optional and self.slow_probability < 0.5 else None
        return none or self.process


def likeliest_noise(posterior: Posterior, guesses: Sequence[NoiseGuess]) -> list[Process]:
    return [each.likeliest(posterior.slow_is_optional(k)) for k, each in enumerate(guesses)]


class _Switch(NamedTuple):
    """Between some slow noise and none, in one output."""

    columns: list[int]  # of the slow coefficients
    share: float  # of the points that have some
    some: Floats  # how far the other coefficients then lie from the mode
    none: Floats
    pseudo_prior: Proposal


class Conditional:
    """`mode` is that of `posterior` with its slow coefficients pinned at the likeliest guess."""

    def __init__(
        self, posterior: Posterior, mode: Mode, curve: Curve, guesses: Sequence[NoiseGuess]
    ) -> None:
        self.posterior, self.p, likeliest = (
            posterior,
            len(curve.z),
            likeliest_noise(posterior, guesses),
        )
        self.z, others = noise_at(posterior, likeliest), other_columns(posterior)
        guessed, self.z[others] = self.z.copy(), mode.z
        self._axes = np.linalg.cholesky(mode.covariance[: self.p, : self.p])
        self._linearise(curve, others, np.sqrt(np.diag(mode.covariance)))
        precision, score = (each[0] for each in self._information(self.z[None]))
        self._prior_score = -score  # which balances the likelihood's, at a mode
        if posterior.n_censored:  # censored values are left out of the forms, and inform too
            lacking, axes = np.linalg.eigh(np.eye(self.p) - precision)
            self._prior_precision += (axes * np.maximum(lacking, 0)) @ axes.T

        centre, root = self.z.copy(), np.zeros((len(self.z),) * 2)
        nudged = np.tile(self.z, (len(others), 1))
        nudged[:, others] += 1e-3 * mode.root.T
        root[:, others] = 1e3 * (self._standardised(nudged) - self._standardised(self.z[None])).T
        centre[: self.p], self._switches = 0, []
        for k, columns in slow_columns(posterior).items():
            guess, block = guesses[k], np.ix_(columns, columns)
            root[block] = np.diag([posterior.priors[i].spread for i in columns])
            if guess.slow_covariance is not None and posterior.has_usual_slow_priors(k):
                root[block] = np.linalg.cholesky(guess.slow_covariance)
            some, none = (
                noise_at(posterior, [*likeliest[:k], each, *likeliest[k + 1 :]]) - guessed
                for each in (guess.process, guess.without_slow or guess.process)
            )
            centre[columns] += some[columns]
            some[columns] = none[columns] = 0
            if posterior.slow_is_optional(k):
                least = 0.03 / len(guesses)
                share = min(max(guess.slow_probability, least), 1 - least)
                pseudo_prior = Proposal.around(centre[columns], root[block])
                self._switches.append(_Switch(columns, share, some, none, pseudo_prior))
        count = len(self._switches)
        self.first_proposal = Proposal.around(
            np.append(centre, np.zeros(count)), block_diag(root, np.eye(count))
        )

    def placed(self, points: Floats) -> tuple[Floats, Floats]:
        """Unconstrained points of the posterior, and what to add to its log density there."""
        z, added = points[:, : len(self.z)].copy(), np.zeros(len(points))
        for gate, (columns, share, some, none, pseudo_prior) in zip(
            points[:, len(self.z) :].T, self._switches, strict=True
        ):
            present, priors = gate > ndtri(1 - share), [self.posterior.priors[i] for i in columns]
            absent = np.array([priors[0].unconstrain(NO_SLOW[0]), *(p.centre for p in priors[1:])])
            in_stan = sum(p.unconstrained_density(x) for p, x in zip(priors, absent, strict=True))
            added += norm.logpdf(gate) + np.where(
                present,
                np.log(PRIOR_PROBABILITY / share),
                np.log((1 - PRIOR_PROBABILITY) / (1 - share))
                + pseudo_prior.log_density(z[:, columns])
                - in_stan,
            )
            z += np.where(present[:, None], some, none)
            z[np.ix_(~present, columns)] = absent
        mean, root = self._normal(z)
        step = mean + np.linalg.solve(root.swapaxes(1, 2), points[:, : self.p, None])[..., 0]
        z[:, : self.p] = self.z[: self.p] + step @ self._axes.T
        return z, added - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)

    def with_slow_draws(
        self, summed: Posterior, values: Floats, rng: np.random.Generator
    ) -> Floats:
        """Constrained draws of `summed`, each with one of its spectra drawn to go with it.

        Those only describe the noise, so the linearised signal serves to weigh them.
        """
        posterior, draws = self.posterior, values.reshape(-1, values.shape[-1])
        whole = np.tile(posterior.constrain(self.z), (len(draws), 1))
        whole[:, other_columns(posterior)] = draws
        steps = posterior.unconstrain(whole)[:, : self.p] - self.z[: self.p]
        moved = np.column_stack([-np.linalg.solve(self._axes, steps.T).T, np.ones(len(draws))])
        for k, spectra in summed.spectra.items():
            (sigma, coefficients), tangent = posterior.noise_values(whole)[k], self._tangents[k]
            both = tangent.basis(coefficients)[:, :, None] * moved[:, None]
            power = (both.reshape(len(draws), -1) @ tangent.amplitudes.T / sigma[:, None]) ** 2
            log_gain = log_gains(spectra[:, :-1], tangent.cycles)
            log_weights = (
                spectra[:, -1]
                + (power @ expit(log_gain).T - np.logaddexp(0, log_gain).sum(axis=1)) / 2
            )
            totals = np.cumsum(np.exp(log_weights - log_weights.max(axis=1)[:, None]), axis=1)
            picked = spectra[np.sum(totals < totals[:, -1:] * rng.random((len(draws), 1)), axis=1)]
            for parameter, drawn in zip(SLOW.parameters, picked.T, strict=False):
                if (label := posterior.label(parameter.name, k)) in posterior.labels:
                    whole[:, posterior.labels.index(label)] = drawn
        return whole.reshape(*values.shape[:-1], -1)

    def _linearise(self, curve: Curve, others: list[int], errors: Floats) -> None:
        posterior, problem = self.posterior, curve.problem
        values, usual = posterior.constrain(self.z), list(problem.priors.values())
        # The curve has each parameter on its usual scale, which `choose_scales` may have changed.
        z = np.array([prior.unconstrain(x) for prior, x in zip(usual, values, strict=False)])
        changed = [a != b for a, b in zip(usual, posterior.priors, strict=False)]
        to_usual = self._axes / np.where(changed, values[: self.p], 1)[:, None]
        signal, jacobian = curve.signal(z), np.nan_to_num(curve.jacobian(z)) @ to_usual
        processes = posterior.processes(values)

        def whitened(noise: Sequence[Process], k: int) -> list[Floats]:
            fast = replace(noise[k].fast, sigma=1.0)
            series = linearised(problem, signal, jacobian, noise_sizes(problem, noise, signal))[k]
            exact = posterior.exact or SLOW in noise[k].spec
            return [
                np.nan_to_num(
                    whiten(fast, grid, np.column_stack([rows, without_drift(fast, grid, e)]), exact)
                )
                for grid, e, rows in series
            ]

        self._tangents = []
        for k, process in enumerate(processes):
            labels = [posterior.label(name, k) for name in process.spec.coefficients]
            steps = [
                (i, min(x, 1) / 4)
                for i, x in zip(others, errors, strict=True)
                if posterior.labels[i] in labels
            ]
            if steps and process.spec.p and posterior.labels[steps[0][0]] == labels[0]:
                steps.append((steps[0][0], -2 * steps[0][1]))  # for the bend towards a unit root
            points = (self.z + step * (np.arange(len(self.z)) == i) for i, step in steps)
            near = [posterior.processes(posterior.constrain(point)) for point in points]
            white = [whitened(x, k) for x in (processes, *near)]
            nearby, grids = [x[k].coefficients for x in near], problem.dataset.grids_of(k)
            self._tangents.append(TangentForms(process, nearby, grids, white))
        # A size that follows the signal tells of its parameters too, however slow the noise is.
        nudge = 1e-6 * signal.std() + 1e-300
        sizes = [noise_sizes(problem, processes, signal + each) for each in (nudge, 0)]
        of_size = jacobian * (np.log(sizes[0] / sizes[1]) / nudge)[:, None]
        of_priors = to_usual / np.array([prior.spread for prior in usual])[:, None]
        self._prior_precision = of_priors.T @ of_priors + 2 * of_size.T @ of_size
        self._prior_score = np.zeros(self.p)

    def _information(self, z: Floats) -> tuple[Floats, Floats]:
        """The signal's precision and score, for the noise of each row."""
        values, total = self.posterior.constrain(z), np.zeros((len(z), self.p + 1, self.p + 1))
        for k, (sigma, coefficients) in enumerate(self.posterior.noise_values(values)):
            slow = SLOW in self.posterior.specs[k]
            form = self._tangents[k].form(
                coefficients, slow_values(self.posterior, values, k) if slow else None
            )
            total += form / sigma[:, None, None] ** 2
        total[~(np.abs(total) < 1e100).all(axis=(1, 2))] = 0
        return total[:, :-1, :-1] + self._prior_precision, total[:, :-1, -1] + self._prior_score

    def _normal(self, z: Floats) -> tuple[Floats, Floats]:
        """The mean step from the mode, and the Cholesky factor of the precision."""
        with np.errstate(all="ignore"):
            precision, score = self._information(z)
        precision += 1e-12 * np.abs(precision).sum(axis=(1, 2))[:, None, None] * np.eye(self.p)
        return np.linalg.solve(precision, score[..., None])[..., 0], np.linalg.cholesky(precision)

    def _standardised(self, z: Floats) -> Floats:
        """The inverse of `placed`, at the mode's slow coefficients."""
        mean, root = self._normal(z)
        steps = np.linalg.solve(self._axes, (z[:, : self.p] - self.z[: self.p]).T).T
        return np.hstack([((steps - mean)[:, None] @ root)[:, 0], z[:, self.p :]])
