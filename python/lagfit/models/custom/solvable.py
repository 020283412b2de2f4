"""Make a model and its experiments into what the solver takes: smooth rates between restarts."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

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
from lagfit.models.custom.exact import exact_schedule, work_in_loop
from lagfit.models.custom.inputs import carried_back
from lagfit.models.custom.linear import with_coefficients
from lagfit.models.custom.plan import Plan
from lagfit.models.custom.schedule import schedule
from lagfit.models.custom.switches import Switches
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import Dose, Experiment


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
    model.plan = _plan(model, runs, doses, switches)
    if not model.plan.looped:
        model, runs = with_infusions(model, runs, doses)
        model = _with_traces(model, runs)
    notes += [
        f"the input {name} is a sampled trace, which the solver follows by straight lines"
        for name, item in model.inputs.items()
        if item.traced and model.states
    ]
    parts = [
        schedule(model, run, given, time, tolerance, known)
        for run, given, time, known in zip(runs, doses, times, switches.times, strict=True)
    ]
    linear = with_coefficients(model) if exactly and model.states else None
    if linear and model.plan.looped:
        by_exponential, general = np.transpose([work_in_loop(linear, part) for part in parts])
        if by_exponential.sum() < general.sum():
            return (
                linear,
                [p | {"exact_work": x} for p, x in zip(parts, by_exponential, strict=True)],
                notes,
            )
    elif linear:
        exact = [part | exact_schedule(linear, part) for part in parts]
        legs = np.concatenate([np.diff(part["first_leg"]) for part in exact])
        if legs.any():
            linear.plan = replace(linear.plan, numerical=not legs.all())
            return linear, exact, notes
    return model, parts, notes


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
        }
    )
