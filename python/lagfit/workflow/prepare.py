"""Bind a model to data under the user's options."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from lagfit.errors import InputError, listed, number, suggest
from lagfit.models.assembly import assemble, derived_quantities
from lagfit.models.catalogue import ModelLike, find_model
from lagfit.models.custom.definition import Model
from lagfit.models.families import FAMILIES
from lagfit.models.posterior import Posterior
from lagfit.models.priors import parse_prior
from lagfit.models.problem import Problem, SignalModel
from lagfit.models.sbml.collection import is_petab, problem_file
from lagfit.models.sbml.petab import read_petab
from lagfit.models.sbml.translation import Translation
from lagfit.noise.spec import IID, MAX_ORDER, NoiseSpec, arima, parse_noise
from lagfit.published.recordings import recordings
from lagfit.reading.abf.sweeps import COMMAND, is_abf
from lagfit.reading.groups import read_grouped
from lagfit.reading.screening import excluded_rows
from lagfit.reading.sources import Data
from lagfit.records.caution import Caution, Flag
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import Needs, family
from lagfit.workflow.defaults import completed
from lagfit.workflow.grouping import compared
from lagfit.workflow.options import Options

NOISE = "noise"  # what --per-experiment calls all of the noise's parameters


def prepare(model: ModelLike, data: "Data | None", options: Options) -> Problem:
    """Everything that can be refused without sampling is refused here."""
    carried = None
    if is_petab(model):
        model, carried = _from_petab(problem_file(str(model)), data, options)
    elif data is None:
        raise InputError("there is no data to fit; give it after the model")
    signal_model = find_model(model, options.settings)
    options.requests(signal_model.outputs)
    if carried:
        dataset = carried
    elif signal_model.masks:
        dataset = replace(_load(signal_model, data, replace(options, every=1)), every=options.every)
    else:
        dataset = _load(signal_model, data, options)
    if dataset.groups:
        problem = compared(signal_model, dataset, options, _complete)
    else:
        problem = _complete(signal_model, dataset, options)
    if not carried:  # a PEtab problem's sizes of noise hold however few its values are
        problem.sampled.check()
    requests = options.requests(problem.outputs)
    posteriors = [Posterior.iid(problem)]
    for request in requests:
        posteriors.append(
            Posterior(problem, tuple(s or IID for s in request), options.likelihood == "exact")
        )
    for posterior in posteriors:
        posterior.check()
    specs = {spec for posterior in posteriors for spec in posterior.specs}
    if any(spec is None for request in requests for spec in request):
        specs |= {
            arima(1, 0, 1),
            arima(MAX_ORDER, 0, MAX_ORDER),
            parse_noise("car1+white+slow+growing"),
        }
    _check_noise_names(problem, options, specs)
    return problem


def _complete(model: SignalModel, dataset: Dataset, options: Options) -> Problem:
    if model.source and not model.source.is_complete:
        with threadpool_limits(1):
            return completed(model.source, dataset, options, bind)
    return bind(model, dataset, options)


def needs_of(model: SignalModel, options: Options) -> Needs:
    """A value that the user sets needs no column."""
    columns = {k: v for k, v in model.needs.settings.items() if k not in options.settings}
    own = [model.per_experiment, options.separate, model.population, options.varying]
    return replace(
        model.needs,
        settings=columns | {name: str(column) for name, column in options.settings_from.items()},
        experiments=any(own) or bool(_listed(model, options)),
    )


def _listed(model: SignalModel, options: Options) -> dict[str, list[float]]:
    """The constants that the model's file or the options list for each experiment."""
    replaced = [*options.settings, *options.settings_from]
    constants = model.source.constants.items() if model.source else ()
    return {
        k: v for k, v in constants if isinstance(v, list) and k not in replaced
    } | options.listed


def _with_listed(dataset: Dataset, lists: Mapping[str, Sequence[float]]) -> Dataset:
    labels, notes = [each.label for each in dataset.experiments], []
    for name, values in lists.items():
        if len(values) != len(labels):
            has = f"{len(labels)} experiments ({listed(labels)})"
            cure = f"list one for each, in that order, with --set {name}=VALUE,VALUE"
            if len(labels) == 1:
                has, cure = (
                    "one experiment",
                    f"give --set {name}=VALUE, or name theirs with --experiment",
                )
            raise InputError(f"{name} lists {len(values)} values, but the data has {has}; {cure}")
        each = (f"{value:g} in {label!r}" for value, label in zip(values, labels, strict=True))
        notes.append(f"{name} is {listed(each)}")
    experiments = [
        replace(each, settings={**each.settings, **{k: values[e] for k, values in lists.items()}})
        for e, each in enumerate(dataset.experiments)
    ]
    return replace(dataset, experiments=experiments, notes=[*dataset.notes, *notes])


def bind(model: SignalModel, dataset: Dataset, options: Options) -> Problem:
    for name in options.separate:
        if name not in [*model.parameters, NOISE]:
            cure = suggest(name, [*model.parameters, NOISE])
            raise InputError(f"--per-experiment names the unknown parameter {name!r}; {cure}")
    priors = {name: parse_prior(text, name) for name, text in options.priors.items()}
    varying = _varying(model, dataset, options)
    spreads = {k: priors.pop(f"{k}_spread", model.population.get(k)) for k in varying}
    per_experiment = [
        k
        for k in model.parameters
        if k in [*model.per_experiment, *options.separate] and k not in varying
    ]
    given = {name: priors.pop(name) for name in model.parameters if name in priors}
    separate_noise = NOISE in options.separate and NOISE not in model.parameters
    lists = _listed(model, options)
    dataset = _with_listed(dataset, lists)
    settings = {k: v for k, v in {**dataset.settings, **options.settings}.items() if k not in lists}
    # A table of new conditions gives a listed constant in a column of its name.
    columns = {name: name for name in lists} | dict(needs_of(model, options).settings)
    families = (
        [FAMILIES.get(options.family)] * len(model.outputs) if options.family else model.families
    )
    problem = assemble(
        model,
        dataset,
        settings,
        given,
        per_experiment,
        separate_noise,
        spreads,
        families,
        options.groups,
    )
    singly = {k: priors.pop(k) for k in problem.priors if k in priors and k != family(k)}
    problem = replace(
        problem,
        priors={
            name: singly[name].within(prior.lower, prior.upper, name) if name in singly else prior
            for name, prior in problem.priors.items()
        },
        derived=derived_quantities(model, problem, options.derived),
        recipe=replace(problem.recipe, settings_from=columns, derived=options.derived),
    )
    if spreads:
        problem = replace(problem, notes=[*problem.notes, _population_note(problem)])
    if (per_experiment or separate_noise or model.population) and len(dataset.experiments) == 1:
        note = "the data is one experiment; if it has several, name their column with --experiment"
        problem = replace(problem, notes=[*problem.notes, note])
    start = _starts(problem, options)
    # A user's prior for every noise model beats the model's prior for one of them.
    defaults = {k: v for k, v in problem.noise.priors.items() if k.rpartition(":")[2] not in priors}
    fixed = {name: number(value, name) for name, value in options.fix.items()}
    return problem.starting_at({**problem.starts.values, **start}).with_noise(
        defaults | priors, fixed
    )


def _varying(model: SignalModel, dataset: Dataset, options: Options) -> list[str]:
    """A population in the model file is left out where there is one subject."""
    options.check_parameters("--population", options.varying, model.parameters)
    if len(dataset.experiments) > 1:
        several = len({each.subject for each in dataset.experiments}) > 1
        named = {*(model.population if several else ()), *options.varying} - {*options.separate}
        return [name for name in model.parameters if name in named]
    if options.varying:
        raise InputError(
            "--population needs several experiments, and the data is one; name their column with "
            "--experiment, or their columns with --value"
        )
    return []


def _population_note(problem: Problem) -> str:
    """What each spread is of."""
    population = problem.population.items()
    linked = [k if each.scale == "linear" else f"{each.scale}({k})" for k, each in population]
    if problem.groups:
        return (
            "a group's value is the median of its population, and a spread is the sd of "
            f"{', '.join(linked)} between its experiments; the spreads are taken as independent"
        )
    if len(linked) == 1:
        (name,) = problem.population
        return (
            f"{name} is the population's median, and {name}_spread the sd of {linked[0]} "
            "between experiments"
        )
    return (
        f"{', '.join(problem.population)} are the population's medians; their spreads are the sds "
        f"of {', '.join(linked)} between experiments, and are taken as independent"
    )


def for_each_copy(problem: Problem, given: Mapping[str, float]) -> dict[str, float]:
    """A value for V stands for every V[LABEL] that is not given one."""
    names = [*problem.priors, *problem.bounded]
    return problem.as_sampled(
        {name: given[key] for name in names for key in (family(name), name) if key in given}
    )


def _starts(problem: Problem, options: Options) -> dict[str, float]:
    names = [*problem.priors, *problem.bounded]
    known = list(dict.fromkeys([*map(family, names), *names]))
    for name in options.start:
        if name not in known:
            raise InputError(
                f"--start names the unknown parameter {name!r}; {suggest(name, known)}"
            )
    given = {name: number(value, f"the start of {name}") for name, value in options.start.items()}
    start = for_each_copy(problem, given)
    for name, value in start.items():
        if not (prior := problem.priors[name]).lower <= value <= prior.upper:
            raise InputError(
                f"{name} is {value:g}; keep it between {prior.lower:g} and {prior.upper:g}, "
                "or widen its prior"
            )
    return start


def _from_petab(path: Path, data: "Data | None", options: Options) -> tuple[Model, Dataset]:
    if (
        data is not None
        or replace(options.reading, every=1, excluded=[], gaps=[]) != Options().reading
        or options.settings_from
        or options.grouping.is_asked
    ):
        raise InputError(
            f"{path} carries its own data; give no data file, and no option about reading one "
            "but --every and --exclude"
        )
    model, dataset = Translation(read_petab(path)).model_and_data()
    left_out = excluded_rows(None, dataset.n_rows, options.reading.excluded)
    rows, time = (
        np.concatenate(x) for x in zip(*((s.rows, s.time) for s in dataset.series), strict=True)
    )
    left_out[rows] |= options.reading.leaves_out(time)
    series = [
        s.subset(~left_out[s.rows], dataset.source).thinned(options.every, dataset.source)
        for s in dataset.series
        if not left_out[s.rows].all()
    ]
    if len({s.output for s in series}) < len(dataset.labels):
        raise InputError("--exclude leaves an observable no values; remove it from the problem")
    return model, replace(dataset, series=series).without_empty_experiments()


def _load(model: SignalModel, data: Data, options: Options) -> Dataset:
    named = recordings().get(data) if isinstance(data, str) and not os.path.isfile(data) else None
    if named is None:
        needs = needs_of(model, options)
        recorded = isinstance(data, str | os.PathLike) and is_abf(Path(data))
        if recorded and model.command and model.command not in options.settings:
            needs = replace(needs, inputs={model.command: COMMAND})
        return read_grouped(
            data, options.reading, model.outputs, needs, model.needs_time, options.grouping
        )
    if named.model != model.name and (len(model.outputs) > 1 or needs_of(model, options).columns):
        raise InputError(f"{named.name} is a single current; fit it with {named.model}")
    if options.grouping.is_asked:
        raise InputError(f"{named.name} is one series, with no groups or blanks; leave those out")
    dataset, usual = named.load(options.every), Options()
    (series,) = dataset.series
    left_out = excluded_rows(None, series.rows[-1] + 1, options.reading.excluded)
    kept = ~left_out[series.rows] & ~options.reading.leaves_out(series.time, dataset.time_unit)
    ignored = [
        Caution(
            Flag.UNUSED_OPTION, f"--{key.replace('_', '-')} was not used: {named.name} has its own"
        )
        for key in (
            "time",
            "value",
            "sd",
            "replicate",
            "time_unit",
            "time_origin",
            "decimal",
            "experiment",
            "settings_from",
            "lower_limit",
            "upper_limit",
            "table",
            "sweeps",
            "where",
        )
        if getattr(options, key) != getattr(usual, key)
    ]
    return replace(
        dataset,
        series=[series.subset(kept, named.name)],
        settings=dataset.settings if named.model == model.name else {},
        cautions=ignored,
    )


def _check_noise_names(problem: Problem, options: Options, specs: set[NoiseSpec]) -> None:
    labelled = Posterior.iid(problem).label
    fixed = [name for name in problem.priors if name not in problem.effects]
    of_signal = [*fixed, *map(family, [*fixed, *problem.bounded])]
    of_signal += [each.spread for each in problem.population.values()]
    coefficients = sorted({name for spec in specs for name in spec.coefficients})
    coefficients += [name for each in problem.noise.families if each for name in each.example]

    def spellings(names: list[str]) -> list[str]:
        labels = [labelled(name, k) for name in names for k in range(len(problem.outputs))]
        return list(dict.fromkeys([*labels, *map(family, labels), *names]))

    for flag, given, known in [
        (
            "--prior",
            options.priors,
            [*of_signal, *spellings(["sigma", *coefficients])],
        ),
        ("--fix", options.fix, spellings(coefficients)),
    ]:
        for key in given:
            noise, _, name = ("", "", key) if key in known else key.rpartition(":")
            if noise and parse_noise(noise).name != noise:
                raise InputError(f"{flag} names {noise!r}; write it as {parse_noise(noise).name!r}")
            if name not in known or (
                noise and name in problem.priors and name not in spellings(["sigma", *coefficients])
            ):
                kind = "noise coefficient" if flag == "--fix" else "parameter"
                raise InputError(
                    f"{flag} names {name!r}, which is no {kind} of this fit; {suggest(name, known)}"
                )
