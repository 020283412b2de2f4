"""What differs between groups and between their experiments, and what a result says of that."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from lagfit.errors import InputError, listed, suggest
from lagfit.inference.accuracy import fit_accurately
from lagfit.models.bounded import with_values
from lagfit.models.custom.binding import signal_model
from lagfit.models.custom.definition import Model
from lagfit.models.groups import Groups, contrast_name
from lagfit.models.problem import Problem, SignalModel
from lagfit.reading.labels import alike
from lagfit.records.caution import Caution, Flag
from lagfit.records.schema import Contrast, GroupsEntry
from lagfit.runtime.progress import silent
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import family
from lagfit.workflow.options import Options, generator

Complete = Callable[[SignalModel, Dataset, Options], Problem]


def compared(model: SignalModel, dataset: Dataset, options: Options, complete: Complete) -> Problem:
    """The problem in which each group has its own values. `complete` binds a model to the data.

    With repeats, each group is a population with its own medians and spreads. So a comparison is
    that of Behrens and Fisher, which like Welch's does not ask the groups to vary alike.
    """
    members, reference = dataset.groups, _reference(dataset, options)
    options.check_parameters("--share", options.shared, model.parameters)
    priors = {k: v for k, v in options.priors.items() if k in model.parameters}
    start = {k: v for k, v in options.start.items() if k in model.parameters}
    plain = replace(
        options, priors=priors, start=start, derived={}, population=(), per_experiment=()
    )
    pooled = complete(model, dataset, plain)
    indirect = [
        k
        for k in model.parameters
        if k in pooled.noise.size_parameters or (k in pooled.reach and k not in pooled.owners)
    ]
    own = {*model.per_experiment, *options.separate} - {*options.varying}
    repeated = any(len(subjects) > 1 for subjects in members.values())
    kept = [*options.shared, *indirect, *(own if repeated else ())]
    if not (differing := [name for name in model.parameters if name not in kept]):
        raise InputError(
            "no parameter is left to differ between the groups; name fewer with --share and "
            "--per-experiment"
        )
    shared = [name for name in model.parameters if name not in [*differing, *own]]
    notes = [f"the groups share {listed(shared)}"] * bool(shared)
    options = replace(options, groups=Groups(reference, differing))
    if not repeated:
        population = [name for name in options.varying if name not in differing]
        separate = [*options.separate, *differing]
        problem = complete(
            model, dataset, replace(options, population=population, per_experiment=separate)
        )
    elif model.source and (ordered := _ordered(pooled, differing)):
        unbound = signal_model(_without_order(model.source))
        options = replace(options, start={**_best_values(pooled, model), **options.start})
        problem = complete(
            unbound, dataset, replace(options, population=[*options.varying, *differing])
        )
        problem = problem.starting_at(problem.starts.values, 1)
        notes.append(f"{listed(ordered)} start in order, but are not held so, as they vary")
    else:
        problem = complete(
            model, dataset, replace(options, population=[*options.varying, *differing])
        )
    cautions = [*problem.cautions, *_unreplicated(problem)]
    return replace(problem, notes=[*problem.notes, *notes], cautions=cautions)


def _reference(dataset: Dataset, options: Options) -> str:
    labels = list(dataset.groups)
    if len(labels) < 2:
        raise InputError(
            f"every experiment is in the group {labels[0]!r}; give data with two groups or more, "
            "or use --population for one"
        )
    if options.reference is None:
        return labels[0]
    if len(found := alike(labels, str(options.reference))) != 1:
        cure = suggest(str(options.reference), labels)
        raise InputError(f"--reference names no one group, with {options.reference!r}; {cure}")
    return found[0]


def _ordered(problem: Problem, differing: Collection[str]) -> list[str]:
    """The parameters that bound each other, if any of them is to vary."""
    names = [family(k) for name, each in problem.bounded.items() for k in (*each.others, name)]
    return list(dict.fromkeys(names)) if {*names} & {*differing} else []


def _without_order(model: Model) -> Model:
    entries: dict[str, Any] = dict(model.tables["parameters"])
    for name in model.bounded:
        ends = zip(("lower", "upper"), model.parameters[name].bounded_by, strict=True)
        dropped = [end for end, other in ends if other]
        entries[name] = {key: x for key, x in entries[name].items() if key not in dropped}
    return Model(model.name, **{**model.tables, "parameters": entries})  # type: ignore[arg-type]


def _best_values(problem: Problem, model: SignalModel) -> dict[str, float]:
    z = fit_accurately(problem, generator(1), silent).z
    sampled = {k: p.constrain(x) for (k, p), x in zip(problem.priors.items(), z, strict=True)}
    values = with_values(problem.bounded, sampled)
    return {name: float(x) for name, x in values.items() if name in model.parameters}


def _unreplicated(problem: Problem) -> list[Caution]:
    members = problem.dataset.groups
    if not (alone := [repr(group) for group, subjects in members.items() if len(subjects) == 1]):
        return []
    if len(alone) == len(members):
        doubt = "there is only one experiment in each group"
        text = (
            f"{doubt}, so the intervals leave out the differences between repeats, and cannot show "
            "that the groups differ by more than repeats would; measure several in each, and name "
            "them with --experiment"
        )
        return [Caution(Flag.UNREPLICATED, text, doubt)]
    doubt = f"there is only one experiment in {listed(alone)}"
    largest = max(members, key=lambda group: len(members[group]))
    text = (
        f"{doubt}, so the interval leaves out the differences between repeats there, and takes "
        f"them to be those in {largest!r}"
    )
    return [Caution(Flag.UNREPLICATED, text, doubt)]


def groups_entry(problem: Problem, derived: Collection[str]) -> GroupsEntry:
    """`derived` are the quantities that are reported."""
    assert problem.groups
    members, reference = problem.dataset.groups, problem.groups.reference
    contrasts = {
        name: Contrast(of=family(name), group=group, no_change=level)
        for name in derived
        if (level := problem.derived[name].no_change) is not None
        for group in members
        if name == contrast_name(family(name), group, reference, level)
    }
    return GroupsEntry(
        column=problem.dataset.group_column,
        reference=reference,
        members=members,
        parameters=list(problem.groups.parameters),
        contrasts=contrasts,
    )
