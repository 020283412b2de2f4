"""Each experiment's constants, any of which may stand for a parameter, and what those reach."""

from collections.abc import Collection, Mapping, Sequence

from lagfit.errors import InputError, number, suggest
from lagfit.models.bounded import behind
from lagfit.models.codegen.signal import StanData
from lagfit.models.custom.definition import Model
from lagfit.models.custom.expression import Node
from lagfit.models.custom.stan_text import stan_name
from lagfit.series.experiment import Experiment, GivenSettings

Constants = Mapping[str, Mapping[str, float | str]]  # by experiment's label, and then by name


def constants_by_label(
    model: Model, settings: GivenSettings, experiments: Sequence[Experiment]
) -> Constants:
    for key in experiments[0].settings:
        if key not in model.constants:
            raise InputError(f"this model has no constant {key!r}; {suggest(key, model.constants)}")

    def value(name: str, given: GivenSettings) -> float | str:
        if isinstance(given.get(name), str) and given[name] in model.parameters:
            return str(given[name])
        return number(given.get(name, model.constants[name]), name)

    merged = {each.label: {**settings, **each.settings} for each in experiments}
    return {
        k: {name: value(name, of_experiment) for name in model.constants}
        for k, of_experiment in merged.items()
    }


def constants_data(
    model: Model,
    constants: Mapping[str, float | str],
    per_experiment: Collection[str],
    linked: Collection[str],
) -> StanData:
    """Of one experiment. `per_experiment` are the parameters that differ between experiments."""
    data: StanData = {}
    for name, value in constants.items():
        if value in per_experiment:
            raise InputError(
                f"{name} stands for {value}, so that cannot be fitted for each experiment; "
                "give each a parameter of its own by name"
            )
        if name not in linked:
            data[stan_name(name)] = value
        elif isinstance(value, str):
            link = list(model.parameters).index(value) + 1
            data |= {f"link_of_{name}": link, f"number_of_{name}": 0.0}
        else:
            data |= {f"link_of_{name}": 0, f"number_of_{name}": value}
    return data


def reach_of(model: Model, constants: Constants) -> dict[str, list[int]]:
    """For a parameter that only constants stand for, the experiments in which they do."""
    if model.stan_code:
        return {}
    used = _used(model, [*model.columns, *_of_states(model)])
    used |= {*model.bounded} | _bounds(model, model.bounded)
    return {
        name: [e for e, values in enumerate(constants.values()) if name in values.values()]
        for name in model.parameters
        if name not in used
    }


def columns_moved(model: Model, constants: Constants) -> dict[str, list[int]]:
    """For each parameter, the columns of the signal that may depend on it: the outputs, and then
    their sizes. What a state or a response uses counts for every column."""
    if model.stan_code:
        return {name: list(range(model.width)) for name in model.parameters}
    shared = _used(model, [*model.columns[model.width :], *_of_states(model)])

    def behind_column(node: Node) -> set[object]:
        names = shared | _used(model, [node])
        direct = {values.get(name, name) for values in constants.values() for name in names}
        return direct | _bounds(model, direct)

    used = [behind_column(node) for node in model.columns[: model.width]]
    return {name: [j for j, x in enumerate(used) if name in x] for name in model.parameters}


def _bounds(model: Model, names: Collection[object]) -> set[str]:
    """The parameters on which those depend through their bounds."""
    return {other for each in behind(model.bounded, names).values() for other in each.others}


def _of_states(model: Model) -> list[Node]:
    parts = [
        (s.initial, s.rate, s.dose_scale, s.rested, *s.terms.values())
        for s in model.states.values()
    ]
    return [node for part in parts for node in part if node]


def _used(model: Model, nodes: Sequence[Node]) -> set[str]:
    names = model.needed(nodes)
    names |= model.needed([node for name, node in model.delays.items() if name in names])
    return names | {other for name, other in model.before.items() if name in names}
