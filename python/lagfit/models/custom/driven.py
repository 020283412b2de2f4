"""Solve a linear model exactly under a measured input, at a cost linear in the samples.

Where dx/dt = A x + b + c u(t - delay), with A and c fixed, the solution is a sum of two. One is the
model's with u held at its first value, which takes the usual ways through doses and other inputs.
The other is the response to the changes of u, from `stan/signals/driven.stan`. A delay only moves
that in time. The first part starts from what the second leaves of the initial values.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagfit.models.codegen.signal import StanData
from lagfit.models.codegen.text import block, call
from lagfit.models.custom.definition import Model
from lagfit.models.custom.exact import (
    column_of,
    distinct_lengths,
    exponential_work,
    generator_at,
    size_of,
    slack,
)
from lagfit.models.custom.inputs import MOST_BENDS
from lagfit.models.custom.layout import SHORTEST, input_number
from lagfit.models.custom.rates import definitions
from lagfit.models.custom.stan_text import to_stan
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.protocol import Protocol

MOST_CELLS = 50  # of an even grid, for each knot or sample; beyond that a loop is quicker
# Microseconds of a gradient, roughly: for each change of an input that restarts the solution, with
# no delay and with one; to set a response up; and for each state at each knot, in blocks and not.
RESTART, DELAYED_RESTART, SETUP, IN_BLOCKS, IN_TURN = 5, 300, 200, 0.03, 1
_RESPONSE = "H ratios response knots line"


class Knots(NamedTuple):
    """Of one input in one experiment. The names are those of its Stan data."""

    knots: Floats
    line: Floats  # the input less its first value, and its slope
    gaps: Floats
    gap_of: Ints
    sample_knot: Ints  # from 1; or 0, if the samples have to be looked up

    def work(self, model: Model) -> float:
        each = IN_BLOCKS if len(self.gaps) == 1 else IN_TURN
        exponentials = len(self.gaps) + np.count_nonzero(self.sample_knot == 0)
        along = each * len(self.knots) * len(model.states)
        return float(SETUP + along + exponentials * exponential_work(model))


def knots_of(protocol: Protocol, times: Floats, delayed: bool) -> Knots:
    """An even grid that has every change and every sample, if there is one."""
    changes = protocol.boundary[1:-1]
    changes = changes if delayed else changes[changes <= times[-1]]
    moments = np.union1d(changes, times)
    grid = _grid(moments)
    aligned = grid is not None or not delayed
    if not aligned and len(changes):
        moments, grid = changes, _grid(changes)
    knots = np.append(moments[0] - (np.ptp(moments) or 1), moments) if grid is None else grid
    gaps = np.diff(knots, append=2 * knots[-1] - knots[-2])
    half = 0.0 if grid is None else gaps[0] / 2  # a change may miss its knot by a rounding error
    value, slope = protocol.at(knots, half)
    line = np.column_stack([value - protocol.first[0], slope])
    lengths, gap_of = distinct_lengths(gaps if grid is None else np.full(len(gaps), _gap(grid)))
    at = np.searchsorted(knots, times - half) + 1
    return Knots(knots, line, lengths, gap_of + 1, at * aligned)


def _grid(moments: Floats) -> Floats | None:
    """Evenly spaced times that include those, and begin one step before them."""
    steps = np.diff(moments)
    apart = steps[steps > 2e-11 * np.abs(moments).max()]
    if not len(apart) or np.ptp(moments) > MOST_CELLS * len(moments) * apart.min():
        return None
    count = np.append(0, np.cumsum(np.rint(steps / apart.min())))
    step = np.ptp(moments) / count[-1]
    if np.abs(moments - moments[0] - count * step).max() > slack(step, moments):
        return None
    return moments[0] + step * np.arange(-1, count[-1] + 1)


def _gap(grid: Floats) -> float:
    return float(np.ptp(grid) / (len(grid) - 1))


def saves_work(
    model: Model, name: str, protocols: Sequence[Protocol], knots: Sequence[Knots]
) -> bool:
    """Whether the input's response costs less than a restart at each of its changes, or there
    are too many of those to lay out."""
    restart = DELAYED_RESTART if model.inputs[name].delay else RESTART
    changes = [len(protocol.first) - 1 for protocol in protocols]
    cheaper = sum(each.work(model) for each in knots) < restart * sum(changes)
    return cheaper or max(changes) > MOST_BENDS


def with_driving(model: Model, names: Sequence[str]) -> Model:
    """The model that leaves the changes and the delays of those inputs to their responses."""
    driving = tuple((name, model.inputs[name].delay) for name in names)
    model = model.changed(inputs={k: replace(model.inputs[k], delay=None) for k in names})
    model.plan = replace(model.plan, driving=driving)
    return model


def driving_data(model: Model, knots: dict[str, Knots]) -> StanData:
    return {
        f"{key}_{input_number(model, name)}": value
        for name, each in knots.items()
        for key, value in each._asdict().items()
    }


def responses(model: Model) -> list[str]:
    """Declare each response, and `forced`: their sum at the start, and at each segment's if the
    states can be reset. `change_before` is how far the inputs have moved just before the start."""
    count, size, inputs = len(model.states), size_of(model), len(model.inputs)
    starts = "rows(segment_start)" if model.has_events else "1"
    lines = [
        f"row_vector[{inputs + 1}] any_level = append_col(input_values[1], 0);",
        f"real longest = t[n] - segment_start[1] + {SHORTEST};",
        "real tiny = 1e-13 * fmax(t[n], -t[1]); // so that a sample sees a change that it meets",
        f"matrix[{size}, {size}] fixed = {generator_at(model, 'any_level', 'longest')};",
        f"matrix[{count}, {starts}] forced = rep_matrix(0, {count}, {starts});",
        f"row_vector[{inputs}] change_before = rep_row_vector(0, {inputs});",
    ]
    body = definitions(model, model.needed([delay for _, delay in model.plan.driving if delay]))
    body += [f"vector[{starts} + 1] moments;", f"matrix[{count + 2}, {starts} + 1] found;"]
    for name, delay in model.plan.driving:
        i, j, own = input_number(model, name), column_of(model, name), f"{count + 1}:{count + 2}"
        lines += [
            f"matrix[{count + 2}, {count + 2}] H_{i} = rep_matrix(0, {count + 2}, {count + 2});",
            f"matrix[{count + 2}, {count + 2}] ratios_{i};",
            f"matrix[{count}, rows(knots_{i})] response_{i};",
            f"real delay_{i} = 0;",
        ]
        body += [
            f"H_{i}[1:{count}, 1:{count}] = fixed[1:{count}, 1:{count}];",
            f"H_{i}[1:{count}, {count + 1}] = fixed[1:{count}, {j}];",
            f"H_{i}[{own}, {own}] = fixed[{j}:{j + 1}, {j}:{j + 1}];",
            f"ratios_{i} = unit_ratios(H_{i}, longest);",
            f"response_{i} = {call('response_at_knots', _named(i, 'H ratios line gaps gap_of'))};",
            *([f"delay_{i} = {to_stan(delay)} - tiny;"] if delay else []),
            f"moments = append_row(segment_start[1] - 2 * tiny, head(segment_start, {starts}));",
            f"moments -= delay_{i};",
            f"found = {call('response_at', ['moments', *_named(i, _RESPONSE)])};",
            f"forced += found[1:{count}, 2:cols(found)];",
            *([f"change_before[{i}] = found[{count + 1}, 1];"] if delay else []),
        ]
    return [*lines, *block("", body)]


def _named(i: int, keys: str) -> list[str]:
    return [f"{key}_{i}" for key in keys.split()]


def restart(model: Model) -> str:
    """At the start of segment k. `state` is only what the responses leave of the states."""
    moved = " + forced[:, 1] - forced[:, k]" * bool(model.plan.driving)
    return f"if (restart[k] == 1) state = initial{moved};"


def reset(model: Model) -> str:
    less = " - (1 - kept_share[k]') .* forced[:, k]" * bool(model.plan.driving)
    return f"state = kept_share[k]' .* state + reset_to[k]'{less};"


def add_responses(model: Model, shown: Sequence[int]) -> list[str]:
    """To the paths of the states that are `shown`, and to the delayed inputs that outputs use."""
    lines = []
    for name, delay in model.plan.driving:
        i = input_number(model, name)
        if not delay:
            lines += [f"path_{j} += response_{i}[{j}, sample_knot_{i}]';" for j in shown]
            continue
        targets = {j: f"path_{j}" for j in shown}
        if name in model.needed(model.columns):
            targets[len(model.states) + 1] = f"delayed[:, {i}]"
        for j, target in targets.items():
            added = call(
                "delayed_response", [str(j), "t", *_named(i, f"delay sample_knot {_RESPONSE}")]
            )
            lines.append(f"{target} = {target} + {added};")
    return lines
