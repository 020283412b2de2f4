"""Make a model and its experiments into what the solver takes: smooth rates between restarts."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lagfit.errors import InputError
from lagfit.models.codegen.signal import StanData
from lagfit.models.custom.definition import Model
from lagfit.models.custom.dosing import (
    NO_DOSES,
    Doses,
    doses_by_state,
    infused,
    moves,
    with_infusions,
    with_turns,
)
from lagfit.models.custom.driven import Knots, driving_data, knots_of, saves_work, with_driving
from lagfit.models.custom.exact import exact_schedule, work_in_loop
from lagfit.models.custom.inputs import carried_back
from lagfit.models.custom.linear import downstream_first, with_coefficients
from lagfit.models.custom.plan import Plan
from lagfit.models.custom.schedule import TooManyRestarts, protocol_of, schedule
from lagfit.models.custom.switches import Switches
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import Dose, Experiment

FEW_STEPS = 40  # of a held input; so many levels cost less than carrying it
Solvable = tuple[Model, list[StanData]]


def solvable(
    model: Model,
    experiments: Sequence[Experiment],
    times: Sequence[Floats],
    constants: Sequence[Mapping[str, float | str]],
    fitted: Collection[str],
    tolerance: float,
    exactly: bool,
) -> tuple[Model, list[StanData], list[str]]:
    """The model to write, each experiment's schedule, and notes of how the data was taken.

    `tolerance` is how closely the solver follows a sampled trace, as a share of its range. A linear
    model is solved `exactly` where it can be.
    """
    notes = list(_covariate_notes(model, experiments))
    runs = [_with_covariates(model, each) for each in experiments]
    model, runs, doses = with_turns(model, runs, doses_by_state(model, runs))
    notes += _unused_terms(model, doses)
    switches = Switches(
        _with_traces(model, runs), fitted, constants, [sampled[-1] for sampled in times]
    )
    model = switches.held()
    laid_out = partial(_laid_out, runs, times, doses, switches, tolerance)
    linear = _linear(model, runs) if exactly and model.states else None
    with suppress(TooManyRestarts):  # the general solver can follow a trace without them
        exact = linear and _exactly(linear, runs, times, doses, laid_out)
        if exact:
            return *exact, notes + _trace_notes(exact[0])
    model, parts = laid_out(model)
    return model, parts, notes + _trace_notes(model)


def _laid_out(
    runs: Sequence[Experiment],
    times: Sequence[Floats],
    doses: Sequence[Doses],
    switches: Switches,
    tolerance: float,
    model: Model,
) -> Solvable:
    model = model.changed()
    model.plan = _plan(model, runs, doses, switches)
    if not model.plan.looped:
        model, runs = with_infusions(model, runs, doses)
        model = _with_traces(model, runs)
    parts = [
        schedule(model, run, given, time, tolerance, known)
        for run, given, time, known in zip(runs, doses, times, switches.times, strict=True)
    ]
    return model, parts


def _linear(model: Model, runs: Sequence[Experiment]) -> Model | None:
    """If it is linear, the model that carries each input that it can, of those that ramp or change
    often. Those are followed exactly, and so are no traces."""
    model = downstream_first(model)
    linear, used = with_coefficients(model), model.needed([s.rate for s in model.states.values()])
    for name, item in model.inputs.items():
        busy = any(
            np.count_nonzero(np.diff(e.inputs[name][1])) > FEW_STEPS
            for e in runs
            if name in e.inputs
        )
        if linear and name in used and (busy or not item.stepwise):
            linear = with_coefficients(model, [*linear.plan.carried, name]) or linear
    if linear is None:
        return None
    model.plan = replace(model.plan, carried=linear.plan.carried)
    return model.changed(
        inputs={k: replace(model.inputs[k], traced=False) for k in model.plan.carried}
    )


def _exactly(
    model: Model,
    runs: Sequence[Experiment],
    times: Sequence[Floats],
    doses: Sequence[Doses],
    laid_out: Callable[[Model], Solvable],
) -> Solvable | None:
    """None if the general solver would do it all, or be quicker."""
    knots: dict[str, list[Knots]] = {}
    for name in model.plan.carried if _superposes(model, doses) else ():
        protocols = [protocol_of(model, name, *pair) for pair in zip(runs, times, strict=True)]
        delayed = bool(model.inputs[name].delay)
        found = [knots_of(*pair, delayed) for pair in zip(protocols, times, strict=True)]
        knots |= {name: found} if saves_work(model, name, protocols, found) else {}
    model, parts = laid_out(with_driving(model, list(knots)))
    linear = with_coefficients(model, model.plan.carried)
    assert linear
    if linear.plan.looped:
        by_exponential, general = np.transpose([work_in_loop(linear, part) for part in parts])
        parts = [p | {"exact_work": x} for p, x in zip(parts, by_exponential, strict=True)]
        useful = by_exponential.sum() < general.sum()
    else:
        parts = [part | exact_schedule(linear, part) for part in parts]
        legs = np.concatenate([np.diff(part["first_leg"]) for part in parts])
        linear.plan, useful = replace(linear.plan, numerical=not legs.all()), legs.any()
    for e, part in enumerate(parts):
        part |= {"rounding": 0.0} | driving_data(linear, {k: v[e] for k, v in knots.items()})
        part["exact_work"] += sum(each[e].work(linear) for each in knots.values())
    return (linear, parts) if useful or knots else None


def _superposes(model: Model, doses: Sequence[Doses]) -> bool:
    """Whether the response to a carried input is the same at all times, and the rest exact."""
    linear = with_coefficients(model, model.plan.carried)
    assert linear
    constant = len(model.states) + 1
    in_b = linear.needed([node for _, j, node in linear.plan.generator if j == constant])
    in_a = linear.needed([node for _, j, node in linear.plan.generator if j != constant])
    return not (
        model.plan.held
        or in_a & model.inputs.keys()
        or any(not item.stepwise for name, item in model.inputs.items() if name in in_b)
        or any(rows[:, Dose.STEADY].any() for each in doses for rows in each.values())
    )


def _trace_notes(model: Model) -> list[str]:
    return [
        f"the input {name} is a sampled trace, which the solver follows by straight lines"
        for name, item in model.inputs.items()
        if item.traced and model.states
    ]


def _plan(
    model: Model, runs: Sequence[Experiment], doses: Sequence[Doses], switches: Switches
) -> Plan:
    plan = replace(model.plan, restarts=bool(model.states) and any(e.restarts for e in runs))
    by_state = {name: np.vstack([each[name] for each in doses]) for name in model.states}
    every = np.vstack([NO_DOSES, *by_state.values()])
    steady = bool(every[:, Dose.STEADY].any())
    if steady and (switches.jumps or switches.moving):
        raise InputError(
            "a dose has SS, but the rates switch with the time, so they have no steady state; "
            "write out the earlier doses with ADDL, or make the switch an input"
        )
    delayed = not model.needed([s.rate for s in model.states.values()]).isdisjoint(model.delays)
    if steady and delayed:
        raise InputError(
            "a dose has SS, but the rates use an input with a delay; write out the earlier doses "
            "with ADDL"
        )
    for each in doses if steady else ():
        at = np.concatenate([rows[rows[:, Dose.STEADY] > 0, Dose.TIME] for rows in each.values()])
        if len(set(at.tolist())) < len(at):
            raise InputError("several states take one dose with SS; give each its own row and CMT")
    varying = any(
        moves(state, by_state[name]) or model.needed(state.terms.values()) & model.inputs.keys()
        for name, state in model.states.items()
    )
    if not (switches.moving or steady or varying or delayed):
        return plan
    return replace(
        plan,
        looped=True,
        switches=tuple(switches.moving),
        delayed=delayed,
        dosed=any(state.dose for state in model.states.values()),
        infused=len(infused(every)) > 0,
        steady_doses=steady,
    )


def _is_backward(model: Model, name: str, experiment: Experiment) -> bool:
    between = model.inputs[name].between
    return between == "backward" or (not between and name in experiment.covariates)


def _with_covariates(model: Model, experiment: Experiment) -> Experiment:
    inputs = {
        name: carried_back(logged)
        if name in model.inputs and _is_backward(model, name, experiment)
        else logged
        for name, logged in experiment.inputs.items()
    }
    return replace(experiment, inputs=inputs)


def _covariate_notes(model: Model, experiments: Sequence[Experiment]) -> Iterator[str]:
    for name, item in model.inputs.items():
        varying = [e for e in experiments if name in e.covariates and np.ptp(e.inputs[name][1])]
        if varying and _is_backward(model, name, varying[0]):
            yield (
                f"each value of {name} is carried backward to the row before, as in NONMEM; "
                'between = "hold" carries it forward'
            )
        elif varying and not item.linear:
            yield (
                f"each value of {name} is carried forward to the next row; "
                'between = "backward" carries it backward, as NONMEM does'
            )


def _unused_terms(model: Model, doses: Sequence[Doses]) -> Iterator[str]:
    for name, state in model.states.items():
        for key, code in [("dose_rate", -1), ("dose_duration", -2)]:
            if key in state.terms and not any(code in each[name][:, Dose.RATE] for each in doses):
                yield f"states.{name}.{key} was not used: no dose into it has RATE {code}"


def _with_traces(model: Model, experiments: Sequence[Experiment]) -> Model:
    return model.changed(
        inputs={
            name: replace(item, traced=any(item.is_trace(e.inputs.get(name)) for e in experiments))
            for name, item in model.inputs.items()
            if name not in model.plan.carried
        }
    )
