"""The Stan data that lays out one experiment: its inputs, its events, and the solver's stops."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lagfit.arrays import Floats
from lagfit.errors import InputError
from lagfit.models.custom.bends import bends_within, restarts_of
from lagfit.models.custom.definition import Model
from lagfit.models.custom.events import infusion
from lagfit.models.custom.expression import Node
from lagfit.models.custom.inputs import Input
from lagfit.series.dataset import just_before
from lagfit.series.experiment import Experiment
from lagfit.series.protocol import Protocol

MAX_SEGMENTS = 5000
REST = 1e6  # times an experiment's length: how long the states have to reach a steady state
_NONE = np.zeros((0, 4))


def with_infusions(
    model: Model, experiments: Sequence[Experiment]
) -> tuple[Model, list[Experiment]]:
    """A dose with a rate becomes an input, which is added to its state's rate."""
    model, changed = copy.copy(model), list(experiments)
    doses = [_doses(model, experiment) for experiment in experiments]
    for j, (name, state) in enumerate(model.states.items()):
        if state.dose_scale and any(own[j][:, 2].any() for own in doses):
            key = f"infusion_into_{name}"
            while key in [
                *model.parameters,
                *model.constants,
                *model.inputs,
                *model.expressions,
                *model.states,
            ]:
                key += "1"
            flow = Node("chain", "", (state.dose_scale, Node("name", key)), ("*",))
            rate = Node("chain", "", (state.rate, flow), ("+",))
            model.states = {**model.states, name: replace(state, rate=rate)}
            model.inputs = {**model.inputs, key: Input(column=key)}
            changed = [
                replace(e, inputs={**e.inputs, key: infusion(own[j], model.start_time)})
                for e, own in zip(changed, doses, strict=True)
            ]
    return model, changed


def with_traces(model: Model, experiments: Sequence[Experiment]) -> Model:
    model = copy.copy(model)
    model.inputs = {
        name: replace(item, traced=any(item.is_trace(e.inputs.get(name)) for e in experiments))
        for name, item in model.inputs.items()
    }
    return model


def schedule(
    model: Model, experiment: Experiment, times: Floats, tolerance: float, switches: Sequence[float]
) -> dict[str, Any]:
    """`tolerance` is how closely the solver follows a sampled trace, as a share of its range."""
    begin = min(model.start_time, times[0])
    protocols = [
        item.protocol(experiment.inputs.get(name), begin, times[-1])
        for name, item in model.inputs.items()
    ]
    data: dict[str, Any] = {"input_values": _at(protocols, times, 0)} if protocols else {}
    if not model.states:
        return data
    doses = _doses(model, experiment)
    resets = [s.reset.among(experiment.resets) if s.reset else _NONE for s in model.states.values()]
    jumps = np.concatenate([experiment.restarts, *(rows[:, 0] for rows in [*doses, *resets])])
    for what, first in [
        ("data starts", times[0]),
        ("doses or resets start", jumps.min(initial=np.inf)),
    ]:
        if first < just_before(np.array(model.start_time)):
            raise InputError(
                f"the {what} at time {first:g}, before the model's {model.start_time:g}; "
                "set start in [time]"
            )
    traces, edges = [], []
    for i, (name, item) in enumerate(model.inputs.items()):
        if item.is_trace(logged := experiment.inputs.get(name)) and logged:
            protocols[i] = item.as_trace(logged, tolerance)
        traces += [protocols[i]] * item.traced
        edges.append(restarts_of(protocols[i]) if item.traced else protocols[i].boundary)
    bends = np.concatenate([switches, *edges])
    starts = _starts(model.start_time, bends, jumps, times[-1])
    data |= _stops(starts, times)
    if protocols:
        data |= {"input_start": _at(protocols, starts, 0), "input_slope": _at(protocols, starts, 1)}
    if traces:
        data["bends"] = np.hstack([bends_within(trace, starts, times[-1]) for trace in traces])
    if model.has_events:
        data |= _events(starts, times, doses, resets, experiment.restarts)
    if model.steady_state:
        data["rest_times"] = REST * (max(times[-1] - model.start_time, 0) or 1) * np.array([1, 2])
        if protocols:
            data["input_before"] = _at(protocols, just_before(starts[:1]), 0)
    return data


def _at(protocols: Sequence[Protocol], times: Floats, derivative: int) -> Floats:
    return np.column_stack([protocol.at(times)[derivative] for protocol in protocols])


def _doses(model: Model, experiment: Experiment) -> list[Floats]:
    """For each state. If several take the same column, CMT counts the states from 1."""
    states, doses = list(model.states.values()), []
    for j, state in enumerate(states, 1):
        rows = state.dose.among(experiment.doses) if state.dose else _NONE
        if state.dose and state.dose.column and rows[:, 3].any():
            column, named = state.dose.column, np.unique(rows[:, 3])
            takers = [i for i, s in enumerate(states, 1) if s.dose and s.dose.column == column]
            if len(takers) > 1 or len(named) > 1:
                if stray := set(named) - set(takers):
                    raise InputError(
                        f"a dose has CMT {min(stray):g}, but that state, counted from 1 in "
                        f'[states], does not take {column}; give it dose = "{column}"'
                    )
                rows = rows[rows[:, 3] == j]
        doses.append(rows)
    return doses


def _starts(begin: float, bends: Floats, jumps: Floats, end: float) -> Floats:
    """Of the segments. Times that differ only by rounding are one, as no solver can part them."""
    starts = np.unique([begin, *jumps[jumps <= end]])
    bends = np.unique(bends[(bends > begin) & (bends < end)])
    close = 1e-12 * max(abs(begin), abs(end))
    bends = bends[np.diff(bends, append=np.inf) > close]
    after = np.searchsorted(starts, bends)
    bends = bends[np.append(starts, np.inf)[after] - bends > close]
    starts = np.union1d(starts, bends)
    if len(starts) > MAX_SEGMENTS:
        raise InputError(
            f"the inputs and doses jump over {MAX_SEGMENTS} times in one experiment; "
            "thin them, or fit a part with --window"
        )
    return starts


def _stops(starts: Floats, times: Floats) -> dict[str, Any]:
    """A sample at a jump closes the segment before it."""
    first = np.append(np.searchsorted(times, starts, side="right"), len(times))
    # The last segment may begin at the last sample, and the solver must still have a way to go.
    least = 1e-9 * (max(abs(starts[-1]), abs(times[-1])) or 1)
    stops = []
    for k, end in enumerate(np.append(starts[1:], max(times[-1], starts[-1] + least))):
        inside = times[first[k] : first[k + 1]]
        own = inside if len(inside) and inside[-1] == end else np.append(inside, end)
        stops.append(np.maximum(own, starts[k] + 1e-14 * abs(starts[k])))
    return {
        "segment_start": starts,
        "first_time": first + 1,
        "first_stop": np.cumsum([1, *map(len, stops)]),
        "stops": np.concatenate(stops),
    }


def _events(
    starts: Floats,
    times: Floats,
    doses: Sequence[Floats],
    resets: Sequence[Floats],
    restarts: Sequence[float],
) -> dict[str, Any]:
    bolus, reset_to = np.zeros((2, len(starts), len(doses)))
    kept = np.ones_like(bolus)
    for j, (given, set_to) in enumerate(zip(doses, resets, strict=True)):
        given = given[(given[:, 2] == 0) & (given[:, 0] <= starts[-1])]
        np.add.at(bolus[:, j], np.searchsorted(starts, given[:, 0]), given[:, 1])
        set_to = set_to[set_to[:, 0] <= starts[-1]]
        at = np.searchsorted(starts, set_to[:, 0])
        kept[at, j], reset_to[at, j] = 0, set_to[:, 1]
    return {
        "restart": np.isin(starts, restarts).astype(int),
        "kept_share": kept,
        "reset_to": reset_to,
        "bolus": bolus,
        "sample_at": np.where(np.isin(starts, times), np.searchsorted(times, starts) + 1, 0),
    }
