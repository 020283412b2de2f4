"""The signal's parameters in a program, and those that follow from them."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from lagfit.models.codegen.blocks import Blocks
from lagfit.models.codegen.text import call
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.series.experiment import family

_FAR = 1e301  # what `cut_prior_quantile` takes for no bound
_LINKS = {  # and their inverses
    "linear": ("{}", "{}"),
    "log": ("log({})", "exp({})"),
    "logit": ("logit({})", "inv_logit({})"),
}


def add_parameters(blocks: Blocks, problem: Problem, posterior: Posterior | None) -> None:
    """With a posterior, a population's random effects are left to `add_random_effects`."""
    names, suffix = list(problem.priors), problem.signal.suffix
    later = problem.effects if posterior else ()
    for name, run in groupby((k for k in names if k not in later), family):
        copies = list(run)
        size = "n_experiments" * (copies != [name])
        size = _subject_count(blocks, problem) if copies[0] in problem.effects else size
        if size and copies[0] not in problem.owners:
            size = blocks.given("n_groups", "int", len(copies))
        priors, places = [problem.priors[k] for k in copies], list(map(names.index, copies))
        blocks.parameter(name + suffix, priors, places, size, problem.units.get(copies[0], ""))


def add_transformed(blocks: Blocks, problem: Problem) -> Mapping[str, str]:
    """Declare the parameters that follow from others. Returns each one's value in experiment e."""
    suffix, lines = problem.signal.suffix, blocks.transformed_parameters
    values = {
        family(name) + suffix: family(name) + suffix + "[e]" * (name != family(name))
        for name in [*problem.priors, *problem.bounded]
    }
    for name in problem.groups.parameters if problem.groups else ():
        if name not in [*problem.population, *map(family, [*problem.owners, *problem.bounded])]:
            # The search for the best fit begins without random effects.
            groups = list(problem.dataset.groups)
            places = np.array([groups.index(run.group) + 1 for run in problem.dataset.experiments])
            index = blocks.given("group_of", "int", places, "n_experiments")
            values[name + suffix] = f"{name}{suffix}[{index}[e]]"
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
        median = _of_subjects(blocks, problem, name, effect.median_of, "group_of")
        linked = f"{_LINKS[effect.scale][0].format(median)} + {name}_effect{suffix}"
        unlinked = _LINKS[effect.scale][1].format(linked)
        lines += [f"vector[{_subject_count(blocks, problem)}] {name}_each{suffix} = {unlinked};"]
        values[name + suffix] = f"{name}_each{suffix}[{_subject(blocks, problem)}]"
    return values


def _has_occasions(problem: Problem) -> bool:
    return len(set(problem.subjects)) < len(problem.subjects)


def _subject_count(blocks: Blocks, problem: Problem) -> str:
    if not _has_occasions(problem):
        return "n_experiments"
    return blocks.given("n_subjects", "int", len(set(problem.subjects)))


def _subject(blocks: Blocks, problem: Problem) -> str:
    """That of experiment e."""
    if not _has_occasions(problem):
        return "e"
    places, about = np.add(problem.subject_index, 1), "whose occasion each experiment is"
    return blocks.given("subject_of", "int", places, "n_experiments", about) + "[e]"


def _of_subjects(
    blocks: Blocks, problem: Problem, name: str, copies: Sequence[str], index: str
) -> str:
    """A median or a spread. If each group has a copy, this is a vector with each subject's."""
    variable, distinct = name + problem.signal.suffix, list(dict.fromkeys(copies))
    if distinct == [name]:
        return variable
    places = np.array([distinct.index(copy) + 1 for copy in copies])
    return f"{variable}[{blocks.given(index, 'int', places, _subject_count(blocks, problem))}]"


def add_random_effects(blocks: Blocks, posterior: Posterior) -> None:
    """After the noise's parameters, on which their centring depends."""
    suffix = posterior.problem.signal.suffix
    for name, each in posterior.problem.population.items():
        size = _subject_count(blocks, posterior.problem)
        effect, copies = f"{name}_effect{suffix}", list(dict.fromkeys(each.spread_of))
        link, scaling = _LINKS[each.scale][0].format, []
        about = f"between experiments, of {link(name)}"
        count = blocks.given("n_spreads", "int", len(copies)) if each.groups else ""
        places = list(map(posterior.labels.index, copies))
        blocks.parameter(each.spread + suffix, [each.prior] * len(copies), places, count, about)
        median = _of_subjects(blocks, posterior.problem, name, each.median_of, "group_of")
        spread = _of_subjects(blocks, posterior.problem, each.spread, each.spread_of, "spread_of")
        if centring := posterior.centring.get(name):
            about = "these two only make sampling easier, and do not change the posterior"
            precision = blocks.given(
                f"precision_of_{name}", "vector", centring.precision, size, about
            )
            score = blocks.given(f"score_of_{name}", "vector", centring.score, size)
            sigma = _noise_scale(blocks, posterior)
            dot = "." * bool(each.groups)
            total = f"({precision} + square({sigma} {dot}/ {spread}))"
            pull = f"({score} - {precision} {dot}* {link(median)})"
            scaling = [  # CmdStan 2.27 reads freed memory unless to_vector evaluates them
                f"offset=to_vector({pull} ./ {total})",
                f"\n       multiplier=to_vector({sigma} * inv_sqrt{total})",
            ]
        blocks.declare(effect, scaling, list(map(posterior.labels.index, each.effects)), size)
        blocks.model.append(f"target += normal_lpdf({effect} | 0, {spread});")


def _noise_scale(blocks: Blocks, posterior: Posterior) -> str:
    """As `Posterior.noise_scale`."""
    columns = posterior.sigma_columns
    names = {k: at for k, at in blocks.places.items() if np.ravel(at)[0] in columns}
    if len(columns) < 2:
        return next(iter(names), "1.0")
    logs = [f"sum(log({k}))" if isinstance(at, list) else f"log({k})" for k, at in names.items()]
    return f"exp(({' + '.join(logs)}) / {len(columns)})"
