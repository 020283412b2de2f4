"""Bind any signal model to data, with what is the same for all of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from lagfit.errors import InputError
from lagfit.models.bounded import behind
from lagfit.models.custom.constants import Constants, constants_by_label
from lagfit.models.custom.derived import Formula, Quantity, quantities, read_derived
from lagfit.models.custom.expression import Node
from lagfit.models.custom.keys import TomlTable
from lagfit.models.experiments import with_censoring, with_noise_per_experiment, with_population
from lagfit.models.families import Family
from lagfit.models.population import Individual, RandomEffect
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, SignalModel
from lagfit.models.working import with_families
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import GivenSettings, labelled


def assemble(
    model: SignalModel,
    dataset: Dataset,
    settings: GivenSettings,
    priors: Mapping[str, Prior],
    per_experiment: Collection[str],
    separate_noise: bool = False,
    population: Mapping[str, Prior | None] | None = None,
    families: Sequence[Family | None] = (),
) -> Problem:
    """`per_experiment` names the parameters that each experiment has for itself, and
    `population` those that vary around a median, each with any prior for its spread."""
    problem = model.bind(dataset, settings, priors, per_experiment)
    if population:
        effects = {k: _random_effect(model, problem, k, prior) for k, prior in population.items()}
        problem = with_population(problem, effects)
    if separate_noise and len(dataset.experiments) > 1:
        problem = with_noise_per_experiment(problem)
    recipe = replace(problem.recipe, tables=model.source.tables if model.source else {})
    return with_censoring(with_families(replace(problem, recipe=recipe), families))


def _random_effect(
    model: SignalModel, problem: Problem, name: str, spread: Prior | None
) -> RandomEffect:
    source, bounds = model.source, [k for each in problem.bounded.values() for k in each.others]
    if name not in problem.priors or name in bounds:
        raise InputError(
            f"{name} cannot vary in a population, as it bounds another parameter or is bounded by "
            "one; fit their ratio or difference instead"
        )
    if name in problem.reach or name in problem.noise.size_parameters:
        raise InputError(
            f"{name} cannot vary in a population, as the signal does not use it directly; "
            "use it in an expression of the model, and not through a constant or an sd"
        )
    taken = [*model.parameters, *(source.names if source else ())]
    if clashing := [k for end in ("spread", "effect", "each") if (k := f"{name}_{end}") in taken]:
        raise InputError(
            f"{name} varies in a population, which needs the name {clashing[0]}; rename that"
        )
    fraction = problem.priors[name].family == "beta"
    fraction |= source is not None and source.parameters[name].limits == (0, 1)
    return RandomEffect.of(name, problem.priors[name], spread, fraction)


def derived_quantities(
    model: SignalModel, problem: Problem, more: TomlTable
) -> dict[str, Quantity]:
    """The parameters that others bound, each subject's value of a population's, the quantities
    of the model's file, and `more` in the same form."""
    experiments, source = problem.dataset.experiments, model.source
    if source is None:
        formulas = read_derived(more, model.parameters, {}, dict.fromkeys(model.parameters, True))
        constants: Constants = {each.label: {} for each in experiments}
    else:
        formulas = {k: _itself(k, source.parameters[k].unit) for k in source.bounded}
        formulas |= source.formulas(more)
        constants = constants_by_label(source, problem.recipe.settings, experiments)
    for each in problem.population.values():
        if each.spread in formulas:
            raise InputError(f"{each.spread} is the spread of {each.name}; rename the quantity")
    known = [*problem.priors, *problem.bounded]
    individuals = {
        labelled(name, label): Individual(each, effect)
        for name, each in problem.population.items()
        for label, effect in zip(each.labels, each.effects, strict=True)
    }
    subjects = dict(zip(constants, problem.subjects, strict=True))
    with_own = {
        label: {**constants[label], **{k: labelled(k, subject) for k in problem.population}}
        for label, subject in subjects.items()
    }
    found: dict[str, Quantity] = {}
    for name in problem.population:
        itself = {name: _itself(name, problem.units.get(name, ""))}
        found |= _by_subject(name, quantities(itself, known, with_own), subjects)
    for name, formula in formulas.items():  # the population's value, and then each experiment's
        for values in (constants, with_own):
            found |= _by_subject(name, quantities({name: formula}, known, values), subjects)
    return {
        name: replace(
            each,
            bounded=behind(problem.bounded, each.sources.values()),
            individuals={k: individuals[k] for k in each.sources.values() if k in individuals},
        )
        for name, each in found.items()
    }


def _by_subject(
    name: str, found: Mapping[str, Quantity], subjects: Mapping[str, str]
) -> Mapping[str, Quantity]:
    """One for each subject and not for each experiment, if no subject's occasions differ."""
    merged: dict[str, Quantity] = {}
    for label, subject in subjects.items():
        each = found.get(labelled(name, label))
        if not each or merged.setdefault(labelled(name, subject), each).sources != each.sources:
            return found
    return merged


def _itself(name: str, unit: str) -> Formula:
    return Formula([(name, Node("name", name))], [name], unit)
