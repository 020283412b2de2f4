"""Draws of a population's values and effects, from the linear mixed model of `theory/mixed.py`."""

from collections.abc import Sequence

import numpy as np

from lagfit.inference.mode import root_of_inverse
from lagfit.inference.squares import spreads
from lagfit.models.problem import Problem
from lagfit.models.residuals import effects_at
from lagfit.numerics.arrays import Floats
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
    marginal = Marginal.of(forms, effects.values, between)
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
    p, linked = problem.n_fixed, problem.linked_medians
    straight = (z[:, :p] - at[:p]) @ np.linalg.pinv(effects.of_fixed).T
    return (linked(z) - linked(at) - straight)[:, None]


def _spread_draws(
    problem: Problem, forms: Floats, effects: Floats, of_priors: Floats, rng: np.random.Generator
) -> Floats:
    """One for each row of the forms, by random-walk Metropolis."""
    priors = [each.prior for each in problem.population.values()]

    def target(z: Floats) -> tuple[Floats, Floats]:
        values = np.column_stack([p.constrain(x) for p, x in zip(priors, z.T, strict=True)])
        deviance = Marginal.of(forms, effects, values).restricted_deviance(of_priors)
        log_prior = sum(p.unconstrained_density(x) for p, x in zip(priors, z.T, strict=True))
        return log_prior - deviance / 2, values

    start = [p.start_near(x) for p, x in zip(priors, problem.spreads.values(), strict=True)]
    z = np.tile(start, (len(forms), 1))
    height = target(z)[0]
    # Steps suit in turn a spread that the experiments pin down, and one that its prior sets.
    for size in [1.2 / np.sqrt(effects.size), 1.5 / len(priors)] * (10 + 5 * len(priors)):
        trial = z + size * rng.normal(size=z.shape)
        reached = target(trial)[0]
        taken = reached - height > -rng.exponential(size=len(z))
        z[taken], height[taken] = trial[taken], reached[taken]
    return target(z)[1]
