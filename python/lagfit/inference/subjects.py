"""Draws of a population's values and effects, from the linear mixed model of `theory/mixed.py`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagfit.inference.mode import root_of_inverse
from lagfit.inference.squares import spreads
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem
from lagfit.models.residuals import effects_at
from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.theory.mixed import Effects, Marginal


def population_draws(
    problem: Problem,
    z: Floats,
    forms: Floats,
    which: Sequence[int],
    normals: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Steps from z and the spreads that go with them, each under the row `which` of the forms."""
    effects, p = effects_at(problem, z), problem.n_fixed
    of_priors = np.diag(spreads(problem)[:p] ** -2.0)
    between, ties = _spread_draws(problem, forms, effects.values, of_priors, rng)
    marginal = Marginal.of(forms, effects.values, between[:, problem.spread_index], ties)
    roots = np.array([root_of_inverse(form[:-1, :-1] + of_priors) for form in marginal.form])
    # Where the data say little, their pull only balances the prior's.
    pairs = zip(problem.priors.values(), z[:p, None] + [-1e-4, 1e-4], strict=False)
    pull = [np.diff(prior.unconstrained_density(x))[0] / 2e-4 for prior, x in pairs]
    scores = (marginal.form[:, None, :-1, -1] + np.nan_to_num(pull)) @ roots
    steps = np.array([roots[i] @ (x + scores[i, 0]) for i, x in zip(which, normals, strict=True)])
    each = Marginal(*(part[which] for part in marginal))
    moved = each.effects_given(steps)
    moved += each.scatter(rng.normal(size=moved.shape)) - link_bend(
        problem, effects, z, z[:p] + steps
    )
    return np.hstack([steps, moved.swapaxes(1, 2).reshape(len(steps), -1)]), between[which]


def link_bend(problem: Problem, effects: Effects, at: Floats, z: Floats) -> Floats:
    """How far the medians' links lie off their tangents `at` a point. Effects make up for it."""
    p, linked, places = problem.n_fixed, problem.linked_medians, problem.median_index
    rates = effects.of_fixed[places, np.arange(places.shape[1])]
    straight = (z[:, :p] - at[:p])[:, places] / np.where(rates == 0, np.inf, rates)
    return linked(z) - linked(at) - straight


def _spread_draws(
    problem: Problem, forms: Floats, effects: Floats, of_priors: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The spreads and each subject's ties, for each row of the forms.

    They come from one sweep of Gibbs sampling, in which the spreads that have the same subjects
    are drawn together. Only shared parameters join one group's to another's, so one sweep is exact
    without those, and all but exact with them.

    A group's effects may be correlated. Wells often differ in the way that a fit can least tell,
    such as a quicker growth from a smaller start. Independent effects cannot describe that, so they
    would take it for noise, and a comparison would claim too much.
    """
    priors, index = list(problem.spread_priors.values()), problem.spread_index
    values, count = np.tile(list(problem.spreads.values()), (len(forms), 1)), effects.shape[1]
    ties = np.tile(np.eye(count), (len(forms), len(effects), 1, 1))
    blocks: dict[tuple[bool, ...], list[int]] = {}
    for i in range(len(priors)):
        blocks.setdefault(tuple((index == i).any(axis=1)), []).append(i)
    for members, places in blocks.items():
        own = np.array(members)
        rest = np.pad(of_priors, (0, 1))[None]
        if not own.all():
            others = forms[:, ~own], effects[~own], values[:, index[~own]], ties[:, ~own]
            rest = rest + Marginal.of(*others).form
        # The fixed effects that do not reach these subjects are integrated out once.
        kept = np.append(np.einsum("eii->i", forms[0, own])[count:-1] > 0, True)
        columns = np.flatnonzero(np.append(np.ones(count, bool), kept))
        block = _Block(
            [priors[i] for i in places],
            np.flatnonzero(np.isin(index[own][0], places)),
            forms[:, own][:, :, columns[:, None], columns],
            effects[own],
            values[:, index[own]],
            ties[:, own],
            _complement(rest, kept),
        )
        spreads, ties[:, own] = block.placed(block.walk(problem.groups is not None, rng))
        values[:, places] = spreads[:, 0, block.kinds]
    return values, ties


class _Block(NamedTuple):
    """Some subjects, and the spreads that they alone have. `rest` is the form of everything else.

    A point has those spreads unconstrained, and then the atanh of any partial correlations.
    """

    priors: Sequence[Prior]
    kinds: Ints  # the places of those spreads among a subject's
    forms: Floats
    effects: Floats
    spreads: Floats  # (rows, subjects, K), as they stand
    ties: Floats
    rest: Floats

    def walk(self, correlated: bool, rng: np.random.Generator) -> Floats:
        """Random-walk Metropolis from the best spreads, with a chain for each row."""
        count, first = len(self.kinds), self.spreads[0, 0, self.kinds]
        start = [prior.start_near(x) for prior, x in zip(self.priors, first, strict=True)]
        z = np.tile(start + [0.0] * (correlated * count * (count - 1) // 2), (len(self.forms), 1))
        height, size = self.log_density(z), z.shape[1]
        # Steps suit in turn a spread that the experiments pin down, and one that its prior sets.
        for step in [1.2 / np.sqrt(size * len(self.effects)), 1.5 / count] * (10 + 5 * size):
            trial = z + step * rng.normal(size=z.shape)
            reached = self.log_density(trial)
            taken = reached - height > -rng.exponential(size=len(z))
            z[taken], height[taken] = trial[taken], reached[taken]
        return z

    def placed(self, z: Floats) -> tuple[Floats, Floats]:
        """The subjects' spreads and ties."""
        spreads, ties, count = self.spreads.copy(), self.ties.copy(), len(self.kinds)
        for k, prior, x in zip(self.kinds, self.priors, z.T, strict=False):
            spreads[..., k] = prior.constrain(x)[:, None]
        if z.shape[1] > count:
            partial = np.tile(np.eye(count), (len(z), 1, 1))
            partial[:, *np.tril_indices(count, -1)] = np.tanh(z[:, count:])
            left = np.cumprod(np.sqrt(1 - partial[..., :-1] ** 2), axis=-1)
            root = np.linalg.inv(partial * np.insert(left, 0, 1, axis=-1))
            ties[..., self.kinds[:, None], self.kinds] = (root.swapaxes(1, 2) @ root)[:, None]
        return spreads, ties

    def log_density(self, z: Floats) -> Floats:
        """The prior is even over the correlation matrices (Lewandowski, Kurowicka and Joe 2009,
        Journal of Multivariate Analysis 100, 1989)."""
        count, marginal = len(self.kinds), Marginal.of(self.forms, self.effects, *self.placed(z))
        whole = marginal._replace(form=marginal.form + self.rest)
        shapes = (count - np.tril_indices(count, -1)[1][: z.shape[1] - count]) / 2
        of_spreads = (p.unconstrained_density(x) for p, x in zip(self.priors, z.T, strict=False))
        log_prior = sum(of_spreads) - 2 * np.log(np.cosh(z[:, count:])) @ shapes
        return log_prior - whole.restricted_deviance(np.zeros(())) / 2


def _complement(forms: Floats, kept: Bools) -> Floats:
    """Schur's, which leaves the rows and columns that are kept."""
    cross = forms[:, ~kept][..., kept]
    solved = np.linalg.solve(forms[:, ~kept][..., ~kept], cross)
    return forms[:, kept][..., kept] - cross.swapaxes(1, 2) @ solved
