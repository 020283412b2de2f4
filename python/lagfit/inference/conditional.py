"""Coordinates in which a posterior is nearly normal, whatever its noise.

Given the noise's parameters, the linearised signal's are normal, with precision J' S^-1 J and the
generalised least-squares estimate as their mean. So a point holds the noise's parameters, and the
signal's in standard units of that normal. This takes out the funnel between them.

Whether there is slow noise is one more coordinate for each output, which has it above a threshold.
Where it has none, its slow coefficients follow a pseudo-prior (Carlin and Chib 1995).

A population's spreads count as noise. Its random effects come last, in standard units of their
normal given all the rest.

Each point costs the cube of the number of parameters. So where they are many, the axes are those
that make the precision diagonal at two settings of the noise, and only its diagonal is followed.
That is exact for one output under IID noise. Otherwise the weights make up for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.special import ndtri

from lagfit.inference.mode import Mode
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.slow import noise_at, other_columns, slow_columns, slow_values
from lagfit.inference.subjects import link_bend
from lagfit.models.distributions import NORMAL
from lagfit.models.posterior import Posterior
from lagfit.models.residuals import effects_at, linearised, noise_sizes
from lagfit.noise.process import NoiseGuess, Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import NO_SLOW
from lagfit.noise.whitening import whiten, without_drift
from lagfit.numerics.arrays import Floats
from lagfit.numerics.importance import Proposal
from lagfit.theory.linearised import TangentForms
from lagfit.theory.mixed import Marginal

MANY = 50  # parameters, from which a point's place would cost more than its density


def likeliest_noise(posterior: Posterior, guesses: Sequence[NoiseGuess]) -> list[Process]:
    return [each.likeliest(posterior.slow_is_optional(k)) for k, each in enumerate(guesses)]


class _Switch(NamedTuple):
    """Between some slow noise and none, in one output."""

    columns: list[int]  # of the slow coefficients
    share: float  # of the points that have some
    pseudo_prior: Proposal


class Conditional:
    """`mode` is that of `posterior` with its slow coefficients pinned at the likeliest guess."""

    def __init__(
        self, posterior: Posterior, mode: Mode, curve: IidOptimum, guesses: Sequence[NoiseGuess]
    ) -> None:
        problem, likeliest = posterior.problem, likeliest_noise(posterior, guesses)
        self.posterior, self._plain, self.p = (
            posterior,
            replace(posterior, centring={}),
            problem.n_fixed,
        )
        self.z, others = noise_at(posterior, likeliest), other_columns(posterior)
        self.z[others] = mode.z
        self._random = slice(self.p, len(problem.priors))
        self._learnt = np.delete(np.arange(len(self.z)), self._random)
        self.z[self._random] = posterior.constrain(self.z)[self._random]
        self._effects = effects_at(problem, self.z)
        self._axes = np.linalg.cholesky(mode.covariance[: self.p, : self.p])
        self._linearise(curve, others, errors := np.sqrt(np.diag(mode.covariance)))
        self._balance_scores()
        self.diagonal = self.p >= MANY and not problem.population
        if self.diagonal:
            other = noise_at(posterior, [each.process for each in guesses])
            other[self.p :] += np.linspace(0.1, 0.3, len(other) - self.p)  # each by its own amount
            roots = self._normal(np.array([other, self.z]))[1]
            self._axes = self._axes @ eigh(*(roots @ roots.swapaxes(1, 2)))[1]
            self._linearise(curve, others, errors)
            self._balance_scores()
            self._learnt = self._learnt[self.p :]  # so many could not be learnt from the points

        centre, root = self.z.copy(), np.zeros((len(self.z),) * 2)
        nudged = np.tile(self.z, (len(others), 1))
        nudged[:, others] += 1e-3 * mode.root.T
        moved = nudged - self.z
        if not self.diagonal:
            moved = self._standardised(nudged) - self._standardised(self.z[None])
        root[:, others] = 1e3 * moved.T
        centre[: self.p], self._switches = 0, []
        for k, columns in slow_columns(posterior).items():
            guess, block = guesses[k], np.ix_(columns, columns)
            root[block] = np.diag([posterior.priors[i].spread for i in columns])
            if guess.slow_covariance is not None and posterior.has_usual_slow_priors(k):
                root[block] = np.linalg.cholesky(guess.slow_covariance)
            centre[columns] = noise_at(posterior, [each.process for each in guesses])[columns]
            if posterior.slow_is_optional(k):
                least = 0.03 / len(guesses)
                share = min(max(guess.slow_probability, least), 1 - least)
                pseudo_prior = Proposal.around(centre[columns], root[block])
                self._switches.append(_Switch(columns, share, pseudo_prior))
        count = len(self._switches)
        learnt = Proposal.around(
            np.append(centre[self._learnt], np.zeros(count)),
            block_diag(root[self._learnt], np.eye(count)),
        )
        self.first_proposal = replace(learnt, standard=len(self.z) - len(self._learnt))

    def placed(self, points: Floats) -> tuple[Floats, Floats]:
        """Unconstrained points of the posterior, and what to add to its log density there."""
        batches = np.array_split(points, 1 + len(points) * self._added.size // 4_000_000)
        z, added = zip(*map(self._placed, batches), strict=True)
        return np.vstack(z), np.concatenate(added)

    def _placed(self, points: Floats) -> tuple[Floats, Floats]:
        z, added = np.zeros((len(points), len(self.z))), np.zeros(len(points))
        ends = len(self._learnt) + np.array([0, len(self._switches)])
        z[:, self._learnt], gates, normals = np.split(points, ends, axis=1)
        for gate, (columns, share, pseudo_prior) in zip(gates.T, self._switches, strict=True):
            present, priors = gate > ndtri(1 - share), [self.posterior.priors[i] for i in columns]
            absent = np.array([priors[0].unconstrain(NO_SLOW[0]), *(p.centre for p in priors[1:])])
            in_stan = sum(p.unconstrained_density(x) for p, x in zip(priors, absent, strict=True))
            added += NORMAL.log_density(gate) + np.where(
                present,
                np.log(self.posterior.slow_prior / share),
                np.log((1 - self.posterior.slow_prior) / (1 - share))
                + pseudo_prior.log_density(z[:, columns])
                - in_stan,
            )
            z[np.ix_(~present, columns)] = absent
        if self.diagonal:
            precision, score = self._diagonal_normal(z)
            step = score / precision + normals / np.sqrt(precision)
            z[:, : self.p] = self.z[: self.p] + step @ self._axes.T
            return z, added - np.log(precision).sum(axis=1) / 2
        mean, root, marginal = self._normal(z)
        step = mean + np.linalg.solve(root.swapaxes(1, 2), points[:, : self.p, None])[..., 0]
        z[:, : self.p] = self.z[: self.p] + step @ self._axes.T
        added -= np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        if not normals.size:
            return z, added
        normals = normals.reshape(len(z), *self._effects.values.shape)
        effects = self._effects.values + marginal.effects_given(step) + marginal.scatter(normals)
        z[:, self._random] = (effects - self._bend(z)).swapaxes(1, 2).reshape(len(z), -1)
        added -= np.log(np.diagonal(marginal.root, axis1=2, axis2=3)).sum(axis=(1, 2))
        for columns, centre, scale in self.posterior.effect_moments(self._plain.constrain(z)):
            z[:, columns] = (z[:, columns] - centre) / scale
            added -= np.log(scale).sum(axis=1)
        return z, added

    def _bend(self, z: Floats) -> Floats:
        return link_bend(self.posterior.problem, self._effects, self.z, z)

    def with_slow_draws(
        self, marginal: Posterior, values: Floats, rng: np.random.Generator
    ) -> Floats:
        """Constrained draws of `marginal`, each with one of its spectra drawn to go with it.

        Those only describe the noise, so the linearised signal serves to weigh them.
        """
        posterior, draws = self._plain, values.reshape(-1, values.shape[-1])
        whole = np.tile(posterior.constrain(self.z), (len(draws), 1))
        whole[:, other_columns(posterior)] = draws
        z, (count, kinds) = posterior.unconstrain(whole), self._effects.values.shape
        moved = np.ones((len(z), count, kinds + self.p + 1))
        moved[..., kinds:-1] = -np.linalg.solve(self._axes, (z - self.z)[:, : self.p].T).T[:, None]
        if kinds:
            effects = z[:, self._random].reshape(len(z), kinds, count).swapaxes(1, 2)
            moved[..., :kinds] = self._effects.values - effects - self._bend(z)
        for k, spectra in marginal.spectra.items():
            (sigma, coefficients), tangent = posterior.noise_values(whole)[k], self._tangents[k]
            of_output, waves = (
                moved[:, np.unique(self._effects.groups[k])].swapaxes(0, 1),
                tangent.waves,
            )
            both = tangent.basis(coefficients)[:, :, None] * of_output[:, :, None]
            seen = both.reshape(len(of_output), len(z), -1) @ waves.amplitudes.swapaxes(1, 2)
            power = (seen / sigma[:, None]) ** 2
            taken = np.tensordot(power, waves.shares(spectra[:, :-1]), ((0, 2), (1, 2)))
            log_weights = spectra[:, -1] + (taken - waves.log_det(spectra[:, :-1])) / 2
            totals = np.cumsum(np.exp(log_weights - log_weights.max(axis=1)[:, None]), axis=1)
            picked = spectra[np.sum(totals < totals[:, -1:] * rng.random((len(draws), 1)), axis=1)]
            for parameter, drawn in zip(SLOW.parameters, picked.T, strict=False):
                if (label := posterior.label(parameter.name, k)) in posterior.labels:
                    whole[:, posterior.labels.index(label)] = drawn
        return whole.reshape(*values.shape[:-1], -1)

    def _linearise(self, curve: IidOptimum, others: list[int], errors: Floats) -> None:
        posterior, problem = self._plain, curve.problem
        values, usual = posterior.constrain(self.z), list(problem.priors.values())
        # The curve has each parameter on its usual scale, which `choose_scales` may have changed.
        z = np.array([prior.unconstrain(x) for prior, x in zip(usual, values, strict=False)])
        changed = [a != b for a, b in zip(usual[: self.p], posterior.priors, strict=False)]
        to_usual = self._axes / np.where(changed, values[: self.p], 1)[:, None]
        signal, jacobian = curve.signal(z), np.nan_to_num(curve.jacobian(z))[:, : self.p]
        jacobian = jacobian @ np.hstack([self._effects.of_fixed, to_usual])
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
            (groups,) = self._effects.of_output(k).groups
            self._tangents.append(TangentForms(process, nearby, grids, white, groups))
        # A size that follows the signal tells of its parameters too, however slow the noise is.
        nudge = 1e-6 * signal.std() + 1e-300
        sizes = [noise_sizes(problem, processes, signal + each) for each in (nudge, 0)]
        of_size = jacobian * (np.log(sizes[0] / sizes[1]) / nudge)[:, None]
        self._added = np.zeros((len(self._effects.values), *[jacobian.shape[1] + 1] * 2))
        for group, rows in zip(chain(*self._effects.groups), problem.split(of_size), strict=True):
            self._added[group, :-1, :-1] += 2 * rows.T @ rows
        of_priors = to_usual / np.array([prior.spread for prior in usual[: self.p]])[:, None]
        self._prior_precision = of_priors.T @ of_priors

    def _balance_scores(self) -> None:
        """At a mode, what the forms leave out has the opposite score to theirs."""
        kinds, at_mode = self._effects.values.shape[1], self._marginal(self.z[None])
        scores = (at_mode.root @ at_mode.root.swapaxes(2, 3) @ at_mode.gain)[0, ..., -1]
        self._added[:, :kinds, -1] = -scores
        form = self._marginal(self.z[None]).form[0]
        self._prior_score = -form[:-1, -1]
        if self.posterior.n_censored:  # censored values are left out of the forms, and inform too
            lacking, axes = np.linalg.eigh(np.eye(self.p) - form[:-1, :-1] - self._prior_precision)
            self._prior_precision += (axes * np.maximum(lacking, 0)) @ axes.T

    def _marginal(self, z: Floats) -> Marginal:
        """The linearised likelihood, for the noise and the spreads of each row."""
        posterior, values = self._plain, self._plain.constrain(z)
        total = np.zeros((len(z), *self._added.shape))
        for k, (sigma, coefficients) in enumerate(posterior.noise_values(values)):
            slow = slow_values(posterior, values, k) if SLOW in posterior.specs[k] else None
            form = self._tangents[k].form(coefficients, slow)
            total[:, np.unique(self._effects.groups[k])] += form / sigma[:, None, None, None] ** 2
        total[~(np.abs(total) < 1e100).all(axis=(1, 2, 3))] = 0
        spreads = values[:, posterior.spread_columns].clip(1e-30, 1e30)
        spreads = spreads[:, posterior.problem.spread_index]
        return Marginal.of(total + self._added, self._effects.values, spreads)

    def _normal(self, z: Floats) -> tuple[Floats, Floats, Marginal]:
        """The fixed effects' mean step from the mode, the Cholesky factor of their precision, and
        the likelihood that those come from."""
        with np.errstate(all="ignore"):
            marginal = self._marginal(z)
        precision = marginal.form[:, :-1, :-1] + self._prior_precision
        precision += 1e-12 * np.abs(precision).sum(axis=(1, 2))[:, None, None] * np.eye(self.p)
        score = marginal.form[:, :-1, -1:] + self._prior_score[:, None]
        return np.linalg.solve(precision, score)[..., 0], np.linalg.cholesky(precision), marginal

    def _diagonal_normal(self, z: Floats) -> tuple[Floats, Floats]:
        """The diagonal of the precision, and the score, for the noise of each row."""
        posterior, values = self._plain, self._plain.constrain(z)
        total = np.zeros((len(z), 2, self.p))
        with np.errstate(all="ignore"):
            for k, (sigma, coefficients) in enumerate(posterior.noise_values(values)):
                slow = slow_values(posterior, values, k) if SLOW in posterior.specs[k] else None
                edges = self._tangents[k].edges(coefficients, slow)
                total += edges[..., :-1] / sigma[:, None, None] ** 2
        total[~(np.abs(total) < 1e100).all(axis=(1, 2))] = 0
        rest = np.diag(self._added[0, :-1, :-1] + self._prior_precision)
        return np.maximum(total[:, 0], 0) + rest, total[:, 1] + self._prior_score

    def _standardised(self, z: Floats) -> Floats:
        """The inverse of `placed` for the fixed effects, at the mode's slow coefficients."""
        mean, root, _ = self._normal(z)
        steps = np.linalg.solve(self._axes, (z[:, : self.p] - self.z[: self.p]).T).T
        return np.hstack([((steps - mean)[:, None] @ root)[:, 0], z[:, self.p :]])
