"""Make a user's model into the same kind of signal model as a built-in one."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lagfit.errors import InputError, listed
from lagfit.models.bounded import QUANTILE
from lagfit.models.custom.constants import (
    columns_moved,
    constants_by_label,
    constants_data,
    reach_of,
)
from lagfit.models.custom.definition import Model
from lagfit.models.custom.file_code import FileCode
from lagfit.models.custom.ordering import bounded_parameters, for_each_experiment
from lagfit.models.custom.outputs import Output
from lagfit.models.custom.program import signal_code, states_code
from lagfit.models.custom.responses import laid_out, with_rows
from lagfit.models.custom.solvable import solvable
from lagfit.models.custom.states import compartments
from lagfit.models.custom.switches import switching_parameters
from lagfit.models.experiments import with_parameters_per_experiment
from lagfit.models.priors import Prior
from lagfit.models.problem import (
    KNOWN,
    MODELLED,
    NoiseSetup,
    Problem,
    Recipe,
    SignalModel,
    Solver,
    Starts,
    observed_times,
    read_settings,
)
from lagfit.records.caution import Caution, Flag
from lagfit.series.dataset import Dataset, far_from_start
from lagfit.series.experiment import Endpoint, GivenSettings, Needs, response_key
from lagfit.series.features import EXAMPLE_TIMES


@dataclass(frozen=True)
class SolverSettings:
    method: str = field(default="rk45", metadata={"choices": ["rk45", "bdf"]})
    relative_tolerance: float = field(default=1e-6, metadata={"above": 0})
    absolute_tolerance: float | None = field(default=None, metadata={"above": 0})


def signal_model(model: Model) -> SignalModel:
    example = {
        name: p.prior.constrain(p.prior.centre) if p.start is None else p.start
        for name, p in model.parameters.items()
        if not (name in model.bounded or p.default) or p.start is not None
    }
    example |= {each.quantile: 0.5 for each in model.bounded.values()}
    states = model.states.values()
    needs = Needs(
        {name: item.column for name, item in model.inputs.items() if item.column}
        | {response_key(k): each.column for k, each in model.responses.items() if each.column},
        list(dict.fromkeys(s.dose.column for s in states if s.dose and s.dose.column)),
        list(dict.fromkeys(s.reset.column for s in states if s.reset and s.reset.column)),
        {name: column for name, column in model.constants.items() if isinstance(column, str)},
        compartments=compartments(model.states),
        endpoints={name: _endpoint(model, output) for name, output in model.outputs.items()},
        gains=[k for k, each in model.responses.items() if each.gained and not each.interval],
    )
    return SignalModel(
        model.name,
        list(model.parameters),
        partial(bind_model, model),
        example,
        EXAMPLE_TIMES if model.has_rules else None,
        outputs=list(model.outputs),
        needs=needs,
        per_experiment=[
            name for name, parameter in model.parameters.items() if parameter.per_experiment
        ],
        population={name: p.spread for name, p in model.parameters.items() if p.varies},
        families=[output.family for output in model.outputs.values()],
        source=model,
        for_simulation=partial(_allowing, model),
    )


def _allowing(model: Model, values: Mapping[str, float]) -> tuple[dict[str, str], GivenSettings]:
    defaults = [name for name, p in model.parameters.items() if p.default]
    if lacking := [name for name in defaults if name not in values]:
        flags = " ".join(f"--param {name}=VALUE" for name in lacking)
        raise InputError(f"the model has no value for {listed(lacking)}; give {flags}")
    return {k: f"normal({values[k]!r}, {abs(values[k]) or 1!r})" for k in defaults}, {}


def _endpoint(model: Model, output: Output) -> Endpoint:
    shown = list(model.needed([output.value] if output.value else []) & model.states.keys())
    number = compartments(model.states).get(shown[0], 0) if len(shown) == 1 else 0
    return Endpoint(output.dvid, output.cmt, number)


def bind_model(
    model: Model,
    dataset: Dataset,
    settings: GivenSettings,
    priors: Mapping[str, Prior],
    per_experiment: Collection[str],
) -> Problem:
    """Settings replace constants, or else keys of [solver]."""
    dataset = with_rows(model, dataset)
    model = model.starting_with(dataset.experiments)
    sampled, given = model.sampled_names, model.priors(priors)
    per_experiment = [
        name for name in sampled if name in per_experiment or sampled[name] in per_experiment
    ]
    bounded = bounded_parameters(model.parameters, given, ())
    others = {key: value for key, value in settings.items() if key not in model.constants}
    chosen = read_settings(SolverSettings, model.solver | others, model.constants)
    constants = constants_by_label(model, settings, dataset.experiments)
    linked = [k for k in model.constants if any(isinstance(c[k], str) for c in constants.values())]
    free = "method" not in model.solver | others
    laid = [laid_out(model, run, dataset.times_of(e)) for e, run in enumerate(dataset.experiments)]
    times = [inner for inner, _ in laid]
    solved, parts, about_inputs = solvable(
        model,
        dataset.experiments,
        times,
        list(constants.values()),
        [*model.parameters, *linked],
        10 * chosen.relative_tolerance,
        exactly=not {"method", "relative_tolerance"} & {*model.solver, *others},
    )
    values = [
        part | of_responses | constants_data(model, each, per_experiment, linked)
        for part, (_, of_responses), each in zip(parts, laid, constants.values(), strict=True)
    ]
    transformed = sum(len(x) for _, data in laid for key, x in data.items() if "order" in key)
    solver = None
    if solved.needs_solver:
        observed = {s.output for s in dataset.series}
        smallest = min(1.0, *(float(np.abs(dataset.values_of(k)).mean()) for k in observed))
        absolute = chosen.absolute_tolerance or 1e-3 * chosen.relative_tolerance * (smallest or 1.0)
        max_steps = int(np.clip(1e6 / min(map(len, times)), 2000, 50_000))
        solver = Solver(chosen.method, chosen.relative_tolerance, absolute, max_steps, free)
    logged = [k for k, output in enumerate(model.outputs.values()) if output.log_scale]
    notes, cautions = _about_the_start(model, dataset)
    stiff = partial(
        bind_model, model, dataset, {**settings, "method": "bdf"}, priors, per_experiment
    )
    moves = {sampled[name]: x for name, x in columns_moved(model, constants).items()}
    code = FileCode(
        **vars(signal_code(solved, values, linked)),
        switching=[sampled[name] for name in switching_parameters(model)],
        with_states=partial(states_code, solved, values, linked) if model.states else None,
        general=stiff if solved.plan.generator else None,
    )
    problem = Problem(
        model.name,
        code,
        _on_log_scale(dataset, logged),
        {sampled[name]: QUANTILE if name in bounded else prior for name, prior in given.items()},
        starts=Starts(count=16),
        units={name: p.unit for name, p in model.parameters.items() if name not in bounded},
        outputs=list(model.outputs),
        log_outputs=logged,
        solver=solver,
        states=len(model.states),
        solver_steps=int(4 * sum(part.get("exact_work", 0) for part in parts)) + 2 * transformed,
        notes=[*notes, *about_inputs],
        cautions=[*cautions, *_unused(model, others, priors)],
        recipe=Recipe(settings),
        noise=NoiseSetup(
            given_sizes=[MODELLED if o.sd else KNOWN * o.known_sd for o in model.outputs.values()],
            size_parameters=[k for k, x in moves.items() if x and min(x) >= len(model.outputs)],
        ),
        reach=reach_of(model, constants),
        moves=moves,
        bounded=bounded,
    )
    start = {name: p.start for name, p in model.parameters.items() if p.start is not None}
    problem = problem.starting_at(problem.as_sampled(start))
    problem = with_parameters_per_experiment(problem, [sampled[name] for name in per_experiment])
    return replace(problem, bounded=for_each_experiment(bounded, per_experiment, list(constants)))


def _about_the_start(model: Model, dataset: Dataset) -> tuple[list[str], list[Caution]]:
    values = [output.value for output in model.outputs.values() if output.value]
    if not (model.states or model.stan_code or "t" in model.needed(values)):
        return [], []  # it does not know the time
    if sum(bool(each.column) for each in model.responses.values()) == len(model.outputs):
        return [], []  # its time counts from the response
    times, given = observed_times(dataset), model.tables.get("time", {}).get("start")
    given = None if given is None else model.start_time
    if not model.states:  # its own expressions count the time, from 0 unless [time] says otherwise
        cure = ", or subtract the start from t in the model and give it as start in [time]"
        return [], far_from_start(times, float(given or 0), cure * (not model.stan_code))
    if given is None and model.start_time < 0 and dataset.experiments[0].first_row is None:
        start = f"the model starts at time {model.start_time:g}, one interval before the first gain"
        return [f"{start}; [time] can set another start"], []
    if given is None and any(map(model.start_of, dataset.experiments)):
        start = "each experiment's states start at its first row, as in NONMEM"
        return [f"{start}; [time] can set another start"], []
    cautions = far_from_start(times, model.start_time, ", or set start in [time]")
    if cautions or times[0] - model.start_time <= np.ptp(times):
        return [], cautions
    start = f"the model starts at time {model.start_time:g}"
    return [f"{start}, long before the data; [time] can set start"], []


def _unused(
    model: Model, settings: Mapping[str, object], priors: Mapping[str, Prior]
) -> Iterator[Caution]:
    for key in () if model.states else settings:
        yield Caution(
            Flag.UNUSED_OPTION, f"--set {key} was not used: the model has no states to solve"
        )
    for name, prior in priors.items():
        cut = prior.within(*model.parameters[name].limits, name)
        if any(
            np.isfinite(a) and a != b
            for a, b in [(prior.lower, cut.lower), (prior.upper, cut.upper)]
        ):
            text = f"--prior {name} was cut to the model's bounds, {cut}; change those in its file"
            yield Caution(Flag.UNUSED_OPTION, text)


def _on_log_scale(dataset: Dataset, outputs: list[int]) -> Dataset:
    for s in dataset.series:
        if s.output in outputs and (s.values <= 0).any():
            i = np.argmax(s.values <= 0)
            raise InputError(
                f"{dataset.labels[s.output]!r} is {s.values[i]:g} at time {s.time[i]:g}, "
                'which has no logarithm; remove scale = "log", and lagfit will look for noise '
                "that grows with the signal, as that of counts does; or write NA if it is missing"
            )
    return replace(
        dataset,
        series=[
            replace(s, values=np.log(s.values), sd=None if s.sd is None else s.sd / s.values)
            if s.output in outputs
            else s
            for s in dataset.series
        ],
        labels=[
            f"log {label}" if k in outputs else label for k, label in enumerate(dataset.labels)
        ],
    )
