"""The Stan data that lays out one experiment: its inputs, its events, and the solver's stops."""

from collections.abc import Sequence

import numpy as np

from lagfit.errors import InputError
from lagfit.models.codegen.signal import StanData
from lagfit.models.custom.bends import bends_within, restarts_of
from lagfit.models.custom.definition import Model
from lagfit.models.custom.delays import at_first_value, without_changes
from lagfit.models.custom.dose_list import input_times, listed_doses, loop_data, steady_times
from lagfit.models.custom.dosing import NO_DOSES, Doses, nominal_length
from lagfit.models.custom.layout import SHORTEST
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.dataset import just_before
from lagfit.series.experiment import Dose, Experiment
from lagfit.series.protocol import Protocol

MAX_SEGMENTS = 5000
# Of a segment in the event loop. Its stops are variables, so it costs the square of their number.
MOST_STOPS = 512
REST = 1e6  # times an experiment's length: how long the states have to reach a steady state
ROUNDING = 1e-12  # of the latest time: no solver can part times that are closer


class TooManyRestarts(InputError):
    pass


def schedule(
    model: Model,
    experiment: Experiment,
    doses: Doses,
    times: Floats,
    tolerance: float,
    switches: Floats,
) -> StanData:
    """`tolerance` is how closely the solver follows a sampled trace, as a share of its range."""
    model = model.starting_with([experiment])
    protocols = [protocol_of(model, name, experiment, times) for name in model.inputs]
    protocols, changes = without_changes(model, protocols)
    undelayed = list(protocols)
    for name, delay in model.plan.driving:
        i = list(model.inputs).index(name)
        protocols[i] = at_first_value(protocols[i])
        undelayed[i] = protocols[i] if delay else undelayed[i]
    data: StanData = {"input_values": _at(undelayed, times, 0)} if protocols else {}
    data |= changes.to_stan(len(protocols)) if changes else {}
    changes = changes if model.plan.delayed else None
    if not model.states:
        return data
    resets = [
        s.reset.among(experiment.resets) if s.reset else NO_DOSES for s in model.states.values()
    ]
    jumps = np.concatenate([experiment.restarts, *(rows[:, 0] for rows in resets)])
    given = np.concatenate([rows[:, Dose.TIME] for rows in doses.values()])
    # A prediction may ask for times before a subject's first row, which have the initial values.
    sampled = times[0] if experiment.first_row is None else max(times[0], experiment.first_row)
    _check_start(model.start_time, sampled, np.append(jumps, given).min(initial=np.inf))
    if model.plan.looped:
        listed = listed_doses(model, doses, max(times[-1] - model.start_time, 0) or 1)
        # Doses are no restarts here, but the first segment must hold the earliest.
        jumps = np.r_[jumps, steady_times(listed), given[given < model.start_time]]
        if model.plan.dosed and protocols:
            at_dose, at_row = (_at(undelayed, each, 0) for each in input_times(listed))
            data |= {"dose_inputs": at_dose, "lag_inputs": at_row}
    else:
        jumps = np.append(jumps, given)
    traces, edges = [], []
    for i, (name, item) in enumerate(model.inputs.items()):
        if item.traced and item.is_trace(logged := experiment.inputs.get(name)) and logged:
            protocols[i] = undelayed[i] = item.as_trace(logged, tolerance)
        traces += [protocols[i]] * item.traced
        edges.append(restarts_of(protocols[i]) if item.traced else protocols[i].boundary)
    if changes:
        edges.append(changes.cuts(times))
    if model.plan.looped:
        edges.append((times[:-1] + times[1:])[MOST_STOPS - 1 :: MOST_STOPS] / 2)
    bends = np.concatenate([switches, *edges])
    close = ROUNDING * max(abs(model.start_time), abs(times[-1]))
    starts = _starts(model.start_time, bends, jumps, times[-1], close)
    if model.plan.looped:
        data |= _loop_stops(starts, times)
        data |= loop_data(model, listed, starts, data["stops"][-1], experiment.restarts, changes)
    else:
        data |= _stops(starts, times)
    if protocols:
        data["input_start"], data["input_slope"] = (
            _at(protocols, starts, k, close) for k in (0, 1)
        )
    if traces:
        data["bends"] = np.hstack([bends_within(trace, starts, times[-1]) for trace in traces])
    if model.has_events:
        data |= _resets(starts, resets, experiment.restarts)
    if model.has_events and not model.plan.looped:
        data |= _boluses(starts, times, [doses[name] for name in model.states])
    if model.steady_state:
        data["rest_times"] = REST * (max(times[-1] - model.start_time, 0) or 1) * np.array([1, 2])
        if protocols:
            data["input_before"] = _at(undelayed, just_before(starts[:1]), 0)
    return data


def protocol_of(model: Model, name: str, experiment: Experiment, times: Floats) -> Protocol:
    begin = min(model.start_time, times[0])
    return model.inputs[name].protocol(experiment.inputs.get(name), begin, times[-1])


def _at(
    protocols: Sequence[Protocol], times: Floats, derivative: int, rounding: float = 0.0
) -> Floats:
    return np.column_stack([protocol.at(times, rounding)[derivative] for protocol in protocols])


def _check_start(start: float, sampled: float, dosed: float) -> None:
    for what, first in [("data starts", sampled), ("doses or resets start", dosed)]:
        if first < start - 1e-14 * abs(start) - 1e-90:  # more than `just_before` accounts for
            raise InputError(
                f"the {what} at time {first:g}, before the model's {start:g}; set start in [time]"
            )


def _starts(begin: float, bends: Floats, jumps: Floats, end: float, close: float) -> Floats:
    """Of the segments. A bend that is `close` to another restart is one with it."""
    starts = np.unique([begin, *jumps[jumps <= end]])
    bends = np.unique(bends[(bends > begin) & (bends < end)])
    bends = bends[np.diff(bends, append=np.inf) > close]
    after = np.searchsorted(starts, bends)
    bends = bends[
        np.minimum(np.append(starts, np.inf)[after] - bends, bends - starts[after - 1]) > close
    ]
    starts = np.union1d(starts, bends)
    if len(starts) > MAX_SEGMENTS:
        raise TooManyRestarts(
            f"the inputs, doses and switches jump over {MAX_SEGMENTS} times in one experiment; "
            "thin them, or fit a part with --window"
        )
    return starts


def _stops(starts: Floats, times: Floats) -> StanData:
    """A sample at a jump closes the segment before it."""
    first = np.append(np.searchsorted(times, starts, side="right"), len(times))
    # The last segment may begin at the last sample, and the solver must still have a way to go.
    least = 1e-9 * (max(abs(starts[-1]), abs(times[-1])) or 1)
    stops = []
    for k, end in enumerate(np.append(starts[1:], max(times[-1], starts[-1] + least))):
        inside = times[first[k] : first[k + 1]]
        to_end = inside if len(inside) and inside[-1] == end else np.append(inside, end)
        stops.append(np.maximum(to_end, starts[k] + 1e-14 * abs(starts[k]) + SHORTEST))
    return _segments(starts, first, stops)


def _loop_stops(starts: Floats, times: Floats) -> StanData:
    """A sample at a jump opens the segment after it, and each segment has one stop more."""
    first = np.append(np.searchsorted(times, starts), len(times))
    last = max(starts[-1], times[-1])
    ends = np.append(starts[1:], last + 1e-9 * (abs(last) or 1))
    stops = [np.append(times[first[k] : first[k + 1]], end) for k, end in enumerate(ends)]
    return _segments(starts, first, stops)


def _segments(starts: Floats, first: Ints, stops: Sequence[Floats]) -> StanData:
    return {
        "segment_start": starts,
        "first_time": first + 1,
        "first_stop": np.cumsum([1, *map(len, stops)]),
        "stops": np.concatenate(stops),
    }


def _resets(starts: Floats, resets: Sequence[Floats], restarts: Sequence[float]) -> StanData:
    reset_to = np.zeros((len(starts), len(resets)))
    kept = np.ones_like(reset_to)
    for j, rows in enumerate(resets):
        rows = rows[rows[:, 0] <= starts[-1]]
        at = np.searchsorted(starts, rows[:, 0])
        kept[at, j], reset_to[at, j] = 0, rows[:, 1]
    restart = np.isin(starts, restarts).astype(int)
    return {"restart": restart, "kept_share": kept, "reset_to": reset_to}


def _boluses(starts: Floats, times: Floats, doses: Sequence[Floats]) -> StanData:
    bolus = np.zeros((len(starts), len(doses)))
    for j, rows in enumerate(doses):
        rows = rows[(nominal_length(rows) == 0) & (rows[:, Dose.TIME] <= starts[-1])]
        np.add.at(bolus[:, j], np.searchsorted(starts, rows[:, Dose.TIME]), rows[:, Dose.AMOUNT])
    sample_at = np.where(np.isin(starts, times), np.searchsorted(times, starts) + 1, 0)
    return {"bolus": bolus, "sample_at": sample_at}
