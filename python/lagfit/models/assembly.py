"""Bind any signal model to data, with what is the same for all of them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from lagfit.models.bounded import behind
from lagfit.models.custom.constants import constants_by_label
from lagfit.models.custom.derived import Formula, Quantity, quantities, read_derived
from lagfit.models.custom.expression import Node
from lagfit.models.experiments import with_censoring, with_own_noise
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, SignalModel
from lagfit.series.dataset import Dataset


def assemble(
    model: SignalModel,
    dataset: Dataset,
    settings: Mapping[str, Any],
    priors: Mapping[str, Prior],
    own: Collection[str],
    own_noise: bool = False,
) -> Problem:
    """`own` names the parameters that each experiment has for itself."""
    problem = model.bind(dataset, settings, priors, own)
    if own_noise and len(dataset.experiments) > 1:
        problem = with_own_noise(problem)
    problem = replace(problem, definition=model.source.tables if model.source else {})
    return with_censoring(problem)


def derived_quantities(
    model: SignalModel, problem: Problem, more: Mapping[str, Any]
) -> dict[str, Quantity]:
    """The parameters that others bound, those of the model's file, and `more` in the same form."""
    experiments, source = problem.dataset.experiments, model.source
    if source is None:
        formulas = read_derived(more, model.parameters, {}, dict.fromkeys(model.parameters, True))
        return quantities(formulas, problem.priors, {each.label: {} for each in experiments})
    constants = constants_by_label(source, problem.settled, experiments)
    formulas = {
        name: Formula([(name, Node("name", name))], [name], source.parameters[name].unit)
        for name in source.bounded
    }
    known = [*problem.priors, *problem.bounded]
    found = quantities(formulas | source.formulas(more), known, constants)
    return {
        name: replace(each, bounded=behind(problem.bounded, each.sources.values()))
        for name, each in found.items()
    }
