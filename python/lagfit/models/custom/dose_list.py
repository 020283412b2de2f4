"""The doses of one experiment as a list for the event loop, and those that each segment needs."""

from collections.abc import Sequence

import numpy as np

from lagfit.errors import InputError
from lagfit.models.codegen.signal import StanData
from lagfit.models.custom.definition import Model
from lagfit.models.custom.delays import Changes
from lagfit.models.custom.dosing import Doses, moves, nominal_length
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import Dose

MOST_PIECES = 20_000
# How many intervals a lag and a modelled duration may add to a dose at steady state.
SPARE_INTERVALS = 3
# Columns after those of `Dose`: the state, from 1; 1 if it moves; and when it joins the list.
_STATE, _MOVES, _LISTED = range(len(Dose), len(Dose) + 3)


def listed_doses(model: Model, doses: Doses, span: float) -> Floats:
    """In the order in which they join the list, after a first row that gives nothing.

    A dose at steady state brings those before it that can still be due or running. They have
    its STEADY, and it has none. `span` is the experiment's length.
    """
    rows = [np.r_[model.start_time, np.zeros(_LISTED - 1), -np.inf]]
    for j, (name, state) in enumerate(model.states.items(), 1):
        for dose in doses[name]:
            row = np.r_[dose, j, moves(state, dose[None]), dose[Dose.TIME]]
            rows += _train(row, span) if row[Dose.STEADY] else []
            if row[Dose.AMOUNT]:
                row[Dose.STEADY] = 0
                rows.append(row)
    table = np.array(rows)
    return table[np.lexsort([table[:, Dose.STEADY] == 0, table[:, _LISTED]])]


def _train(dose: Floats, span: float) -> list[Floats]:
    """From the latest back. A constant infusion is a train of doses that join end to end."""
    dose, count = dose.copy(), 1
    if dose[Dose.AMOUNT] == 0:
        dose[Dose.INTERVAL] = dose[Dose.DURATION] = span
    else:
        length = nominal_length(dose[None])[0] * (1 + dose[_MOVES])
        count = max(1, int(np.ceil(length / dose[Dose.INTERVAL]) + SPARE_INTERVALS * dose[_MOVES]))
    if count > MOST_PIECES:
        raise InputError(f"an infusion at steady state lasts {count:,} intervals; correct its II")
    train = np.tile(dose, (count, 1))
    train[:, Dose.TIME] -= dose[Dose.INTERVAL] * np.arange(1, count + 1)
    return list(train)


def input_times(doses: Floats) -> tuple[Floats, Floats]:
    """For each dose, when it is given, and the time of its row, whose lag it has."""
    return np.maximum(doses[:, _LISTED], doses[:, Dose.TIME]), doses[:, Dose.RECORDED]


def steady_times(doses: Floats) -> Floats:
    return doses[doses[:, Dose.STEADY] > 0, _LISTED]


def loop_data(
    model: Model,
    doses: Floats,
    starts: Floats,
    end: float,
    restarts: Sequence[float],
    changes: Changes | None,
) -> StanData:
    """A segment needs the doses since the latest reset, less the first ones if they are over."""
    listed, ends, plan = doses[:, _LISTED], np.append(starts[1:], end), model.plan
    resets = np.append(-np.inf, np.sort(restarts))
    since = resets[np.searchsorted(resets, starts, side="right") - 1]
    over = np.where(doses[:, _MOVES], np.inf, doses[:, Dose.TIME] + nominal_length(doses))
    first = np.maximum(
        np.searchsorted(listed, since), np.searchsorted(np.maximum.accumulate(over), starts)
    )
    last = np.searchsorted(listed, ends)
    lasting = (doses[:, Dose.RATE] != 0) | (doses[:, Dose.DURATION] > 0)
    events = np.append(0, np.cumsum((doses[:, _STATE] > 0) * (1 + lasting)))
    empty = last <= first
    pieces = 1 + sum(len(p) - 1 for p in plan.switches) + (events[last] - events[first]) * ~empty
    pieces += changes.most_within(ends - starts) if changes else 0
    if pieces.sum() > MOST_PIECES:
        raise InputError(
            f"the doses, switches and delays of one experiment could restart the solver over "
            f"{MOST_PIECES:,} times; let the inputs change less often, or fit a part with --window"
        )
    data: StanData = {"n_pieces": pieces}
    if plan.dosed:
        data["dose_list"] = doses[:, [Dose.TIME, Dose.AMOUNT, Dose.RATE, Dose.DURATION]]
        data["dose_into"] = 1.0 * (doses[:, [_STATE]] == np.arange(1, len(model.states) + 1))
        data["first_dose"], data["last_dose"] = np.where(empty, 1, [first + 1, last])
    if plan.steady_doses:
        trains = [np.flatnonzero((doses[:, Dose.STEADY] > 0) & (listed == t)) + 1 for t in starts]
        data["first_steady"] = np.array([train[0] if len(train) else 0 for train in trains])
        data["last_steady"] = np.array([train[-1] if len(train) else 0 for train in trains])
        data["steady_adds"] = (doses[data["first_steady"] - 1, Dose.STEADY] == 2).astype(int)
    return data
