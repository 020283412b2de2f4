"""What a problem gives to each experiment alone: parameters, random effects, and noise."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import TypeVar

from lagfit.errors import InputError
from lagfit.models.population import RandomEffect
from lagfit.models.priors import Prior
from lagfit.models.problem import MODELLED, Problem, Recipe
from lagfit.series.dataset import MIN_POINTS, Dataset
from lagfit.series.experiment import GivenSettings, labelled

T = TypeVar("T")


def with_parameters_per_experiment(problem: Problem, per_experiment: Collection[str]) -> Problem:
    """Each of those parameters becomes one for each experiment."""
    runs = {run.label: [e] for e, run in enumerate(problem.dataset.experiments)}
    owners = {labelled(name, label): e for name in per_experiment for label, (e,) in runs.items()}
    return replace(_with_copies(problem, per_experiment, runs), owners=owners)


def _with_copies(
    problem: Problem, names: Collection[str], reach: Mapping[str, list[int]]
) -> Problem:
    """Each of those parameters becomes one for each label, which reaches those experiments."""

    def copies(name: str) -> list[str]:
        return [labelled(name, label) for label in reach] if name in names else [name]

    def spread(by_name: Mapping[str, T]) -> dict[str, T]:
        return {copy: value for name, value in by_name.items() for copy in copies(name)}

    return replace(
        problem,
        priors=spread(problem.priors),
        starts=replace(
            problem.starts,
            values=spread(problem.starts.values),
            unscattered=[copy for name in problem.starts.unscattered for copy in copies(name)],
        ),
        units=spread(problem.units),
        reach={
            **problem.reach,
            **{labelled(name, label): runs for name in names for label, runs in reach.items()},
        },
    )


def bind_each(
    bind: Callable[[Dataset, GivenSettings, Mapping[str, Prior]], Problem],
    dataset: Dataset,
    settings: GivenSettings,
    priors: Mapping[str, Prior],
    per_experiment: Collection[str],
) -> Problem:
    """For a model that binds one experiment at a time, so that they can differ in any setting."""
    parts = [
        bind(dataset.only(e), {**settings, **experiment.settings}, priors)
        for e, experiment in enumerate(dataset.experiments)
    ]
    if len({part.signal.function for part in parts}) > 1:
        raise InputError("experiments must share solver; give it with --set")
    experiments = [
        replace(part.dataset.experiments[0], settings=part.recipe.settings) for part in parts
    ]
    series = [replace(s, experiment=e) for e, part in enumerate(parts) for s in part.dataset.series]
    sizes = {k: max(part.signal.sizes[k] for part in parts) for k in parts[0].signal.sizes}
    problem = replace(
        parts[0],
        signal=replace(parts[0].signal, values=[p.signal.values[0] for p in parts], sizes=sizes),
        dataset=replace(parts[0].dataset, series=series, experiments=experiments),
        recipe=Recipe(),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        solver_steps=sum(part.solver_steps for part in parts),
    )
    problem = with_parameters_per_experiment(problem, per_experiment)
    their_priors, their_starts = dict(problem.priors), dict(problem.starts.values)
    for name in per_experiment:
        for experiment, part in zip(experiments, parts, strict=True):
            key = labelled(name, experiment.label)
            their_priors[key] = part.priors[name]
            their_starts |= {key: part.starts.values[name]} if name in part.starts.values else {}
    return replace(problem, priors=their_priors).starting_at(their_starts)


def with_population(problem: Problem, varying: Mapping[str, RandomEffect]) -> Problem:
    """Each of those parameters gains a random effect in every subject, and a median for each group
    if it differs between groups."""
    occasions: dict[str, list[int]] = {}
    for e, subject in enumerate(problem.subjects):
        occasions.setdefault(subject, []).append(e)
    runs = problem.dataset.experiments
    grouped = [k for k in varying if problem.groups and k in problem.groups.parameters]
    groups = [runs[reached[0]].group for reached in occasions.values()]
    members = {g: [e for e, run in enumerate(runs) if run.group == g] for g in groups}
    problem = _with_copies(problem, grouped, members)
    population = {
        name: replace(each, labels=list(occasions), groups=groups * (name in grouped))
        for name, each in varying.items()
    }
    reach = {
        name: reached
        for each in population.values()
        for name, reached in zip(each.effects, occasions.values(), strict=True)
    }
    problem = replace(
        problem,
        population=population,
        owners={**problem.owners, **{name: reached[0] for name, reached in reach.items()}},
        reach={**problem.reach, **reach},
    )
    priors = problem.spread_priors.items()
    return problem.with_spreads({name: prior.constrain(prior.centre) for name, prior in priors})


def pooled(problem: Problem) -> Problem:
    """Without its random effects."""

    def fixed(by_name: Mapping[str, T]) -> dict[str, T]:
        return {name: value for name, value in by_name.items() if name not in problem.effects}

    parts = {key: fixed(getattr(problem, key)) for key in ("priors", "owners", "reach")}
    return replace(problem, population={}, **parts)  # type: ignore[arg-type]


def with_noise_per_experiment(problem: Problem) -> Problem:
    """A noise process belongs to an output, so each experiment gets a copy of each output."""
    dataset = problem.dataset
    pairs = sorted({(s.output, s.experiment) for s in dataset.series})
    series = [replace(s, output=pairs.index((s.output, s.experiment))) for s in dataset.series]
    dataset = replace(
        dataset,
        series=sorted(series, key=lambda s: s.output),
        labels=[dataset.labels[k] for k, _ in pairs],
        units=[dataset.units[k] for k, _ in pairs],
    )
    names = [labelled(problem.outputs[k], dataset.experiments[e].label) for k, e in pairs]
    measured = dataset.within_limits()
    for k, name in enumerate(names):
        if (count := len(measured.values_of(k))) < MIN_POINTS:
            raise InputError(
                f"{name} has too few points ({count}) for noise of its own; give each experiment "
                f"at least {MIN_POINTS}, or let them share the noise"
            )
    return replace(
        problem,
        dataset=dataset,
        outputs=names,
        columns=[k for k, _ in pairs],
        log_outputs=[i for i, (k, _) in enumerate(pairs) if k in problem.log_outputs],
    )


def with_censoring(problem: Problem) -> Problem:
    """Only the likelihood sees censored values. To everything else they are gaps."""
    if not problem.dataset.censored:
        return problem
    if MODELLED in problem.noise.given_sizes:
        raise InputError("an output with an sd of its own cannot be censored; remove that sd")
    return replace(problem, dataset=problem.dataset.within_limits(), complete=problem.dataset)
