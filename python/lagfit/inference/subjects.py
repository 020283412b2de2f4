"""Draws of a population's values and effects, from the linear mixed model of `theory/mixed.py`."""

from collections.abc import Sequence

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
    between = _spread_draws(problem, forms, effects.values, of_priors, rng)
    marginal = Marginal.of(forms, effects.values, between[:, problem.spread_index])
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
) -> Floats:
    """A row for each row of the forms, by one sweep of Gibbs sampling from their best values.

    Spreads that have the same subjects are drawn together. Only shared parameters tie one group's
    to another's, so one sweep is exact without those, and all but exact with them.
    """
    priors, index = list(problem.spread_priors.values()), problem.spread_index
    starts = [p.start_near(x) for p, x in zip(priors, problem.spreads.values(), strict=True)]
    z, kinds = np.tile(starts, (len(forms), 1)), effects.shape[1]
    blocks: dict[tuple[bool, ...], list[int]] = {}
    for i in range(len(priors)):
        blocks.setdefault(tuple((index == i).any(axis=1)), []).append(i)
    for members, block in blocks.items():
        own = np.array(members)
        # The fixed effects that do not reach these subjects are integrated out once.
        reached = np.einsum("eii->i", forms[0, own])[kinds:-1] > 0
        rest = np.pad(of_priors, (0, 1))[None]
        if not own.all():
            others = _constrained(priors, z)[:, index[~own]]
            rest = rest + Marginal.of(forms[:, ~own], effects[~own], others).form
        kept = np.append(reached, True)
        columns = np.flatnonzero(np.append(np.ones(kinds, bool), kept))
        part = forms[:, own][:, :, columns[:, None], columns], effects[own], index[own]
        z = _walked(z, block, priors, *part, _complement(rest, kept), rng)
    return _constrained(priors, z)


def _walked(
    z: Floats,
    block: list[int],
    priors: Sequence[Prior],
    forms: Floats,
    effects: Floats,
    index: Ints,
    rest: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Random-walk Metropolis in those columns of z. `rest` is the form of everything else."""
    values = _constrained(priors, z)

    def target(z: Floats) -> Floats:
        values[:, block] = _constrained([priors[i] for i in block], z[:, block])
        marginal = Marginal.of(forms, effects, values[:, index])
        deviance = marginal._replace(form=marginal.form + rest).restricted_deviance(np.zeros(()))
        return sum(priors[i].unconstrained_density(z[:, i]) for i in block) - deviance / 2

    z, height, count = z.copy(), target(z), len(block)
    # Steps suit in turn a spread that the experiments pin down, and one that its prior sets.
    for size in [1.2 / np.sqrt(count * len(effects)), 1.5 / count] * (10 + 5 * count):
        trial = z.copy()
        trial[:, block] += size * rng.normal(size=(len(z), count))
        reached = target(trial)
        taken = reached - height > -rng.exponential(size=len(z))
        z[taken], height[taken] = trial[taken], reached[taken]
    return z


def _constrained(priors: Sequence[Prior], z: Floats) -> Floats:
    return np.column_stack([prior.constrain(x) for prior, x in zip(priors, z.T, strict=True)])


def _complement(forms: Floats, kept: Bools) -> Floats:
    """Schur's, which leaves the rows and columns that are kept."""
    cross = forms[:, ~kept][..., kept]
    solved = np.linalg.solve(forms[:, ~kept][..., ~kept], cross)
    return forms[:, kept][..., kept] - cross.swapaxes(1, 2) @ solved
