"""The signal's parameters in a program, and those that follow from them."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from lagfit.models.codegen.blocks import Blocks
from lagfit.models.codegen.text import call
from lagfit.models.population import RandomEffect
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.series.experiment import family

_FAR = 1e301  # what `cut_prior_quantile` takes for no bound


def add_parameters(blocks: Blocks, problem: Problem, posterior: Posterior | None) -> None:
    """Without a posterior, the random effects of a population are parameters like the others."""
    names, suffix = list(problem.priors), problem.signal.suffix
    later = problem.effects if posterior else ()
    for name, run in groupby((k for k in names if k not in later), family):
        copies = list(run)
        size = "n_experiments" * (copies != [name])
        priors, places = [problem.priors[k] for k in copies], list(map(names.index, copies))
        blocks.parameter(name + suffix, priors, places, size, problem.units.get(copies[0], ""))
    for each in problem.population.values() if posterior else ():
        assert posterior
        _add_random_effect(blocks, each, posterior)


def add_transformed(blocks: Blocks, problem: Problem) -> Mapping[str, str]:
    """Declare the parameters that follow from others. Returns each one's value in experiment e."""
    suffix, lines = problem.signal.suffix, blocks.transformed_parameters
    values = {
        family(name) + suffix: family(name) + suffix + "[e]" * (name != family(name))
        for name in [*problem.priors, *problem.bounded]
    }
    for name, each in {family(k): each for k, each in problem.bounded.items()}.items():
        variable = name + suffix
        given = [values[family(each.quantile) + suffix]]
        given += [blocks.given(f"prior_of_{name}", "vector", each.prior.to_stan(), "6")]
        for other, far in [(each.lower, -_FAR), (each.upper, _FAR)]:
            given += [values[family(other) + suffix] if other else repr(far)]
        cut = call("cut_prior_quantile", [*given, f"{each.side}.0"])
        if values[variable] == variable:
            lines += [f"real {variable} = {cut};"]
        else:
            lines += [f"vector[n_experiments] {variable};"]
            lines += [f"for (e in 1:n_experiments) {variable}[e] = {cut};"]
    for name, effect in problem.population.items():
        linked = f"{_link(effect, name + suffix)} + {name}_effect{suffix}"
        lines += [f"vector[n_experiments] {name}_each{suffix} = {_inverse_link(effect, linked)};"]
        values[name + suffix] = f"{name}_each{suffix}[e]"
    return values


def _add_random_effect(blocks: Blocks, each: RandomEffect, posterior: Posterior) -> None:
    suffix, size = posterior.problem.signal.suffix, "n_experiments"
    spread, effect = each.spread + suffix, f"{each.name}_effect{suffix}"
    about = f"between experiments, of {_link(each, each.name)}"
    blocks.parameter(spread, [each.prior], [posterior.labels.index(each.spread)], "", about)
    scaling = []
    if centring := posterior.centring.get(each.name):
        about = "these two only make sampling easier, and do not change the posterior"
        precision = blocks.given(f"{effect}_precision", "vector", centring.precision, size, about)
        score = blocks.given(f"{effect}_score", "vector", centring.score, size)
        total = f"({precision} + inv_square({spread}))"
        pull = f"({score} - {precision} * {_link(each, each.name + suffix)})"
        scaling = [f"offset={pull} ./ {total}", f"multiplier=inv_sqrt{total}"]
    blocks.declare(effect, scaling, list(map(posterior.labels.index, each.effects)), size)
    blocks.model.append(f"target += normal_lpdf({effect} | 0, {spread});")


def _link(each: RandomEffect, x: str) -> str:
    lower, upper = each.limits
    if np.isfinite([lower, upper]).all():
        return f"logit(({x} - ({lower!r})) / {upper - lower!r})"
    if np.isfinite(lower):
        return f"log({x} - ({lower!r}))" if lower else f"log({x})"
    return f"log({upper!r} - {x})" if np.isfinite(upper) else x


def _inverse_link(each: RandomEffect, u: str) -> str:
    lower, upper = each.limits
    if np.isfinite([lower, upper]).all():
        return f"{lower!r} + {upper - lower!r} * inv_logit({u})"
    if np.isfinite(lower):
        return f"{lower!r} + " * bool(lower) + f"exp({u})"
    return f"{upper!r} - exp({u})" if np.isfinite(upper) else u
