"""Send each dose to its state, and turn those whose times are known into inputs and resets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.models.custom.definition import Model
from lagfit.models.custom.events import Events
from lagfit.models.custom.expression import Node
from lagfit.models.custom.inputs import Input
from lagfit.models.custom.states import State, compartments
from lagfit.models.custom.trees import ONE, chain
from lagfit.numerics.arrays import Bools, Floats
from lagfit.series.experiment import (
    DEFAULT_COMPARTMENT,
    MODELLED_DURATION,
    MODELLED_RATE,
    Dose,
    Experiment,
    dose_table,
)

NO_DOSES: Floats = np.zeros((0, len(Dose)))
Doses = dict[str, Floats]  # of one experiment, by state
_MODELLED = {"dose_rate": MODELLED_RATE, "dose_duration": MODELLED_DURATION}


def doses_by_state(model: Model, experiments: Sequence[Experiment]) -> list[Doses]:
    """With the rows that turn each state off and on."""
    found = [dict.fromkeys(model.states, NO_DOSES) for _ in experiments]
    takers: dict[str, list[str]] = {}
    for name, state in model.states.items():
        if state.dose and state.dose.column:
            takers.setdefault(state.dose.column, []).append(name)
        elif state.dose:
            rows = dose_table(state.dose.among({}))
            rows[:, Dose.RATE] = next((v for k, v in _MODELLED.items() if k in state.terms), 0)
            for by_state in found:
                by_state[name] = rows
    for column, names in takers.items():
        tables = [dose_table(each.doses[column]) for each in experiments]
        targets = _targets(model, column, names, np.vstack(tables))
        for by_state, rows in zip(found, tables, strict=True):
            for (number, turning), states in targets.items():
                chosen = (rows[:, Dose.COMPARTMENT] == number) & (_turns(rows) == turning)
                for name in states:
                    by_state[name] = np.vstack([by_state[name], rows[chosen]])
    for name, state in model.states.items():
        for by_state in found:
            by_state[name] = by_state[name][np.argsort(by_state[name][:, Dose.TIME], kind="stable")]
        _check_infusions(name, state, np.vstack([by_state[name] for by_state in found]))
    return found


def infused(rows: Floats) -> Floats:
    return rows[(rows[:, Dose.RATE] != 0) | (rows[:, Dose.DURATION] > 0)]


def nominal_length(rows: Floats) -> Floats:
    """How long each dose lasts by the data alone."""
    amount, rate = rows[:, Dose.AMOUNT], rows[:, Dose.RATE]
    return np.divide(amount, rate, out=rows[:, Dose.DURATION].copy(), where=rate > 0)


def moves(state: State, rows: Floats) -> bool:
    """Whether the model has a say in when those doses start or end."""
    scaled = state.terms.get("bioavailability", ONE) != ONE and (rows[:, Dose.RATE] > 0).any()
    return bool("lag" in state.terms or scaled or (rows[:, Dose.RATE] < 0).any())


def with_turns(
    model: Model, experiments: Sequence[Experiment], doses: Sequence[Doses]
) -> tuple[Model, list[Experiment], list[Doses]]:
    """A state that is turned off is emptied, and stays so until a row or a dose turns it on."""
    changed, given = list(experiments), [{k: v[~_turns(v)] for k, v in d.items()} for d in doses]
    for name, state in model.states.items():
        if not any((by_state[name][:, Dose.TURN] < 0).any() for by_state in doses):
            continue
        key = model.unused_name(f"{name}_is_on")
        for e, (run, by_state) in enumerate(zip(changed, doses, strict=True)):
            off = by_state[name][by_state[name][:, Dose.TURN] < 0, Dose.TIME]
            _check_idle(name, state, given[e][name], off)
            on = [*run.restarts, *by_state[name][by_state[name][:, Dose.TURN] >= 0, Dose.TIME]]
            levels = {-np.inf: 1.0, **dict.fromkeys(off, 0.0), **dict.fromkeys(on, 1.0)}
            time, level = np.array(sorted(levels.items())).T
            time[0] = _before(model)
            resets = [state.reset.among(run.resets)[:, :2]] if state.reset else []
            changed[e] = replace(
                run,
                inputs={**run.inputs, key: (time, level)},
                resets={**run.resets, key: np.vstack([*resets, np.c_[off, 0 * off]])},
            )
        gated = replace(state, rate=chain("*", Node("name", key), state.rate), reset=Events(key))
        model = model.changed(states={name: gated}, inputs={key: Input(column=key)})
    return model, changed, given


def with_infusions(
    model: Model, experiments: Sequence[Experiment], doses: Sequence[Doses]
) -> tuple[Model, list[Experiment]]:
    """Where no dose moves: each state's infusions become an input, which is added to its rate."""
    changed = list(experiments)
    for name, given in model.states.items():
        if not given.dose_scale:
            continue
        share = given.terms.get("bioavailability")
        scale = chain("*", given.dose_scale, share) if share else given.dose_scale
        state, inputs = replace(given, dose_scale=scale, terms={}), {}
        if any(len(infused(by_state[name])) for by_state in doses):
            key = model.unused_name(f"infusion_into_{name}")
            state = replace(
                state, rate=chain("+", state.rate, chain("*", scale, Node("name", key)))
            )
            inputs[key] = Input(column=key)
            for e, (run, by_state) in enumerate(zip(changed, doses, strict=True)):
                flow = _flow(infused(by_state[name]), run.restarts, _before(model))
                changed[e] = replace(run, inputs={**run.inputs, key: flow})
        model = model.changed(states={name: state}, inputs=inputs)
    return model, changed


def _flow(rows: Floats, restarts: Sequence[float], before: float) -> tuple[Floats, Floats]:
    """The total rate, at each time when it changes. A reset ends the infusions that are running."""
    start, length = rows[:, Dose.TIME], nominal_length(rows)
    resets = np.append(np.sort(restarts), np.inf)
    end = np.minimum(start + length, resets[np.searchsorted(resets, start, side="right")])
    times = np.unique([before, *start, *end])
    running = (start <= times[:, None]) & (times[:, None] < end)
    return times, running @ (rows[:, Dose.AMOUNT] / length)


def _before(model: Model) -> float:
    return model.start_time - 1 - abs(model.start_time)


def _turns(rows: Floats) -> Bools:
    return rows[:, Dose.TURN] != 0


def _targets(
    model: Model, column: str, takers: list[str], rows: Floats
) -> dict[tuple[float, float], list[str]]:
    """The states of each CMT, for doses and for turns. Without CMT, every taker gets each dose."""
    states = {number: name for name, number in compartments(model.states).items()}
    kinds = np.unique(np.c_[rows[:, Dose.COMPARTMENT], _turns(rows)], axis=0).tolist()
    # A single number that no state has cannot be mistaken.
    alone = len(takers) == len(kinds) == 1 and not model.states[takers[0]].cmt
    targets = {}
    for number, turning in kinds:
        name = states.get(int(number))
        if number in (0, DEFAULT_COMPARTMENT) or (alone and name is None):
            targets[number, turning] = takers[:1] if number else takers
        elif name and (turning or name in takers):
            targets[number, turning] = [name]
        elif name:
            raise InputError(
                f"a dose has CMT {number:g}, but that state, {name}, does not take {column}; give "
                f'it dose = "{column}", or give the state that is meant cmt = {number:g}'
            )
        else:
            raise InputError(
                f"a row has CMT {number:g}, which is no state, counted from 1 in [states]; "
                f"give the state that is meant cmt = {number:g}"
            )
    return targets


def _check_infusions(name: str, state: State, rows: Floats) -> None:
    open_ended = rows[rows[:, Dose.DURATION] == 0, Dose.RATE]
    for key, code in _MODELLED.items():
        if key not in state.terms and (open_ended == code).any():
            raise InputError(
                f"a dose has RATE {code}, for a modelled {key.removeprefix('dose_')}; "
                f'give states.{name} {key} = "..."'
            )
    scale = state.dose_scale or ONE
    per_volume = scale.operators == ("/",) and [n.kind for n in scale.operands] == [
        "number",
        "name",
    ]
    plain = scale == ONE or per_volume or "bioavailability" in state.terms
    if not plain and (rows[rows[:, Dose.AMOUNT] > 0, Dose.RATE] > 0).any():
        raise InputError(
            f"states.{name}.dose_scale would scale an infusion's RATE, where NONMEM's F scales "
            'its duration; give the fraction absorbed as bioavailability = "F", or "1", and keep '
            "only a change of unit in dose_scale"
        )


def _check_idle(name: str, state: State, rows: Floats, off: Floats) -> None:
    for time in off:
        earlier = rows[rows[:, Dose.RECORDED] < time]
        busy = (earlier[:, Dose.TIME] + nominal_length(earlier) > time).any()
        if busy or (len(rows) and moves(state, rows)) or infused(earlier)[:, Dose.STEADY].any():
            raise InputError(
                f"CMT turns {name} off at time {time:g}, when a dose into it may still be due or "
                "running; end its doses before that, or empty it with reset"
            )
