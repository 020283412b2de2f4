"""Make a user's model into the same kind of signal model as a built-in one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lagfit.caution import Caution, Flag
from lagfit.errors import InputError, number
from lagfit.models.custom.definition import Model
from lagfit.models.custom.inputs import segment_data
from lagfit.models.custom.program import prior_name, write_program
from lagfit.models.custom.stan_text import stan_name
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, SignalModel, Solver, observed_times, read_settings
from lagfit.series.dataset import Dataset, far_from_start


@dataclass(frozen=True)
class SolverSettings:
    method: str = field(default="rk45", metadata={"choices": ["rk45", "bdf"]})
    relative_tolerance: float = field(default=1e-6, metadata={"above": 0})
    absolute_tolerance: float | None = field(default=None, metadata={"above": 0})


def signal_model(model: Model) -> SignalModel:
    example = {
        name: p.prior.constrain(p.prior.centre) if p.start is None else p.start
        for name, p in model.parameters.items()
    }
    return SignalModel(
        model.name,
        list(model.parameters),
        partial(_bind, model),
        example,
        outputs=list(model.outputs),
        input_columns={name: item.column for name, item in model.inputs.items() if item.column},
    )


def _bind(
    model: Model, dataset: Dataset, settings: Mapping[str, Any], priors: Mapping[str, Prior]
) -> Problem:
    """Settings replace constants, or else keys of [solver]."""
    constants = {name: number(settings.get(name, x), name) for name, x in model.constants.items()}
    others = {key: value for key, value in settings.items() if key not in constants}
    chosen = read_settings(SolverSettings, model.solver | others)
    times = observed_times(dataset)
    data: dict[str, Any] = {stan_name(name): value for name, value in constants.items()}
    begin = min(model.start_time, times[0])
    protocols = [
        item.protocol(dataset.inputs.get(k), begin, times[-1]) for k, item in model.inputs.items()
    ]
    if protocols:
        data["input_values"] = np.column_stack([protocol.at(times)[0] for protocol in protocols])
    solver, notes = None, []
    cure = ", or set start in [time]" * bool(model.states)
    cautions = far_from_start(times, model.start_time if model.states else 0.0, cure)
    values = [output.value for output in model.outputs.values() if output.value]
    if not (model.states or model.stan_code or "t" in model.needed(values)):
        cautions = []  # it does not know the time
    if model.states:
        if times[0] < model.start_time:
            raise InputError(
                f"the data starts at time {times[0]:g}, before the model's {model.start_time:g}; "
                "set start in [time]"
            )
        if times[0] - model.start_time > np.ptp(times) and not cautions:
            notes.append(
                f"the model starts at time {begin:g}, long before the data; [time] can set start"
            )
        data |= segment_data(protocols, times, model.start_time)
        smallest = min(1.0, *(float(np.abs(s.values).mean()) for s in dataset.series))
        absolute = chosen.absolute_tolerance or 1e-3 * chosen.relative_tolerance * (smallest or 1.0)
        max_steps = int(np.clip(1e6 / len(times), 2000, 50_000))
        solver = Solver(chosen.method, chosen.relative_tolerance, absolute, max_steps)
    logged = [k for k, output in enumerate(model.outputs.values()) if output.log_scale]
    return Problem(
        model.name,
        write_program(model),
        _on_log_scale(dataset, logged),
        {
            name: priors[name].within(*p.limits, name) if name in priors else p.prior
            for name, p in model.parameters.items()
        },
        data,
        start={name: p.start for name, p in model.parameters.items() if p.start is not None},
        n_starts=16,
        units={name: p.unit for name, p in model.parameters.items()},
        outputs=list(model.outputs),
        log_outputs=logged,
        stan_names={name: (stan_name(name), prior_name(name)) for name in model.parameters},
        solver=solver,
        notes=notes,
        cautions=[*cautions, *_unused(model, others, priors)],
    )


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
