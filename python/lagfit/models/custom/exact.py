"""Solve a linear model exactly, in each segment where its coefficients are constant.

A *level* is a set of values of the inputs, and so has one generator G = [A, b; 0, 0]. A *span* is
a length of time h at a level, whose transition is matrix_exp(h G). A *leg* is a run of evenly
spaced samples, or what is left of a segment after its last sample. Each span is worked out once,
however many legs take it. An input that only adds to the rates is *carried*: it and its slope are
two more states, so its ramps are exact too. Other ramps are left to the general solver, and so are
samples at so many different intervals that it is quicker.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lagfit.models.codegen.signal import StanData
from lagfit.models.codegen.text import block, call
from lagfit.models.custom.definition import Model
from lagfit.models.custom.layout import BENDS, SHORTEST, input_number
from lagfit.models.custom.rates import definitions, rate_parameters
from lagfit.models.custom.stan_text import stan_name, to_stan
from lagfit.numerics.arrays import Bools, Floats, Ints


class _Leg(NamedTuple):
    samples: int  # 0 for the way to a segment's end
    step: float  # the time from one to the next


def exact_schedule(model: Model, schedule: StanData) -> StanData:
    """The Stan data of one experiment's levels, spans and legs, from that of its segments."""
    starts, first_time = schedule["segment_start"], schedule["first_time"]
    stops = np.split(schedule["stops"], schedule["first_stop"][1:-1] - 1)
    levels, level_of = np.unique(_levels(model, schedule, stops), axis=0, return_inverse=True)
    constant, level_of = _constant(model, schedule), level_of.ravel()
    legs = {
        k: _legs(starts[k], stops[k], int(first_time[k + 1] - first_time[k]))
        for k in np.flatnonzero(constant).tolist()
    }
    for level in range(len(levels)):
        at_level = [k for k in np.flatnonzero(level_of == level).tolist() if k in legs]
        if _work(model, [leg for k in at_level for leg in legs[k]]) > _solver_work(
            model, at_level, stops
        ):
            legs = {k: each for k, each in legs.items() if k not in at_level}
    spans: dict[tuple[int, str], tuple[int, float]] = {}

    def span(k: int, length: float) -> int:
        return spans.setdefault((level_of[k] + 1, _rounded(length)), (len(spans) + 1, length))[0]

    rows = []
    for k, each in legs.items():
        firsts = first_time[k] + np.cumsum([0, *(leg.samples for leg in each)])
        for first, (samples, step) in zip(firsts, each, strict=False):
            rows.append([first, samples, span(k, step), span(k, step * max(samples, 1))])
    # Stan takes no empty slice, so an experiment with no legs has one that it never uses.
    table = np.array(rows or [[1, 0, span(0, 0.0), 1]], dtype=np.int64)
    return {
        "level": levels,
        "span_level": [level for level, _ in spans],
        "span_length": [length for _, length in spans.values()],
        "first_leg": np.cumsum([1, *(len(legs.get(k, ())) for k in range(len(starts)))]),
        **dict(zip(["leg_first", "leg_samples", "leg_step", "leg_whole"], table.T, strict=True)),
        "exact_work": _work(model, [leg for each in legs.values() for leg in each]),
    }


def work_in_loop(model: Model, schedule: StanData) -> tuple[float, float]:
    """In the event loop, that of one experiment if it is solved exactly, and by the solver.

    The loop's times are variables, so it takes a matrix exponential for each stop of each piece.
    """
    stops = np.split(schedule["stops"], schedule["first_stop"][1:-1] - 1)
    pieces = np.repeat(np.arange(len(stops)), schedule["n_pieces"]).tolist()
    exact = sum(len(stops[k]) for k in pieces) * exponential_work(model)
    bends = schedule["change_bend"] * _in_generator(model) if model.delays else 0
    steps = _constant(model, schedule).all() and not np.any(bends)
    return exact if steps else np.inf, _solver_work(model, pieces, stops)


def through_stops(model: Model, inputs: str, slopes: str) -> list[str]:
    """In the event loop, fill `solved` at the `times`, from `state` at the time `now`."""
    size, count = size_of(model), len(model.states)
    middle = "middle" if model.plan.held else "0.0"
    level = f"append_col({inputs}, {middle})" if model.inputs else f"[{middle}]"
    step = [
        f"matrix[{size}, {size}] transition = transition_over(times[i] - before, G, ratios);",
        "x = transition * x;",
        "before = times[i];",
        f"solved[i] = head(x, {count});",
    ]
    body = [
        f"row_vector[{len(model.inputs) + 1}] level = {level};",
        "real longest = stops[n] - from + least;",
        f"matrix[{size}, {size}] G = {generator_at(model, 'level', 'longest')};",
        f"matrix[{size}, {size}] ratios;",
        _extended(model, inputs, slopes),
        "real before = now;",
        *[f"G[1:{count}, {count + 1}] = G[1:{count}, {count + 1}] + inflow;"] * model.plan.infused,
        "ratios = unit_ratios(G, longest);",
    ]
    return block("", [*body, *block("for (i in 1:n)", step)])


def generator_function(model: Model) -> list[str]:
    size, entries = size_of(model), model.plan.generator
    used = model.needed([node for *_, node in entries])
    inputs = enumerate(model.inputs, 1)
    body = [f"real {stan_name(name)} = level[{i}];" for i, name in inputs if name in used]
    body += [f"real middle = level[{len(model.inputs) + 1}];"] * model.plan.held
    body += [
        *definitions(model, used),
        f"matrix[{size}, {size}] G = rep_matrix(0, {size}, {size});",
    ]
    body += [f"G[{i}, {j}] = {to_stan(node)};" for i, j, node in entries]
    arguments = [*(f"real {name}" for name in rate_parameters(model)), "row_vector level"]
    names = [*model.states, "1", *(f"{name}, its slope" for name in model.plan.carried)]
    about = f"/** At this level of the inputs, the rates are G [{', '.join(names)}]'. */"
    return [about, *block(call("matrix model_generator", arguments), [*body, "return G;"]), ""]


def generator_at(model: Model, level: str, longest: str) -> str:
    generator = call("model_generator", [*rate_parameters(model), level])
    return f"with_rounding({generator}, {longest}, rounding)"


def transitions(model: Model) -> list[str]:
    matrix = f"matrix[{size_of(model)}, {size_of(model)}]"
    at_level = [
        f"generator[v] = {generator_at(model, 'level[v]', 'longest_span')};",
        "ratios[v] = unit_ratios(generator[v], longest_span);",
    ]
    over_span = ["span_length[i]", "generator[span_level[i]]", "ratios[span_level[i]]"]
    return [
        f"real longest_span = max(span_length) + {SHORTEST};",
        f"array[rows(level)] {matrix} ratios;",
        f"array[rows(level)] {matrix} generator;",
        f"array[rows(span_length)] {matrix} transition;",
        *block("for (v in 1:rows(level))", at_level),
        *block(
            "for (i in 1:rows(span_length))",
            [f"transition[i] = {call('transition_over', over_span)};"],
        ),
    ]


def through_legs(model: Model, shown: Sequence[int]) -> list[str]:
    """Take `state` through segment k, and fill the paths of the states that are `shown`."""
    size, count = size_of(model), len(model.states)
    along = [f"path_{j}[first:last] = linear_path(each, x, {j}, leg_samples[g]);" for j in shown]
    leg = [
        "int first = leg_first[g];",
        "int last = first + leg_samples[g] - 1;",
        *block(
            "if (leg_samples[g] > 1)",
            [f"matrix[{size}, {size}] each = transition[leg_step[g]];", *along],
        ),
        "x = transition[leg_whole[g]] * x;",
        *block("if (leg_samples[g] == 1)", [f"path_{j}[first] = x[{j}];" for j in shown]),
    ]
    return [
        _extended(model, "input_start[k]", "input_slope[k]"),
        *block("for (g in first_leg[k]:(first_leg[k + 1] - 1))", leg),
        f"state = head(x, {count});",
    ]


def size_of(model: Model) -> int:
    """Stan's shortcut for a matrix of two rows overflows, and loses digits near a double root."""
    return max(len(model.states) + 1 + 2 * len(model.plan.carried), 3)


def column_of(model: Model, carried: str) -> int:
    """That of the input's value in G. Its slope has the next."""
    return len(model.states) + 2 + 2 * model.plan.carried.index(carried)


def _extended(model: Model, inputs: str, slopes: str) -> str:
    """Declare x, which G multiplies."""
    numbers = [input_number(model, name) for name in model.plan.carried]
    more = [f"{row}[{i}]" for i in numbers for row in (inputs, slopes)]
    ones = ["1.0"] * (size_of(model) - len(model.states) - len(more))
    return f"vector[{size_of(model)}] x = append_row(state, [{', '.join([*ones, *more])}]');"


def _levels(model: Model, schedule: StanData, stops: Sequence[Floats]) -> Floats:
    """For each segment, the inputs that G depends on, and then where its switches are taken."""
    middles = (schedule["segment_start"] + [each[-1] for each in stops]) / 2 * model.plan.held
    inputs = [schedule["input_start"] * _in_generator(model)] if model.inputs else []
    return np.column_stack([*inputs, middles])


def _in_generator(model: Model) -> Bools:
    used = model.needed([node for *_, node in model.plan.generator])
    return np.array([name in used for name in model.inputs])


def _constant(model: Model, schedule: StanData) -> Bools:
    if not model.inputs:
        return np.ones(len(schedule["segment_start"]), bool)
    changing, traced = schedule["input_slope"] != 0, [x.traced for x in model.inputs.values()]
    if any(traced):
        bends = schedule["bends"].reshape(len(changing), -1, 2, BENDS)
        changing[:, traced] |= bends[:, :, 1].any(axis=-1)
    return ~changing[:, _in_generator(model)].any(axis=1)


def slack(steps: Floats, times: Floats) -> Floats:
    """Samples are evenly spaced if they are to a ten-millionth of their interval, or to the digits
    that a file keeps."""
    return np.minimum(1e-7 * steps + 2e-11 * np.abs(times).max(), 1e-4 * steps)


def _legs(start: float, stops: Floats, samples: int) -> list[_Leg]:
    times, legs = np.append(start, stops[:samples]), []
    steps = np.diff(times)
    allowed = slack(steps, times)
    edges = [0, *np.flatnonzero(np.abs(np.diff(steps)) > allowed[1:]) + 1, samples]
    for a, b in pairwise(edges if samples else ()):
        if (
            b - a > 1
            and np.ptp(times[a : b + 1] - np.linspace(times[a], times[b], b - a + 1)) < allowed[a]
        ):
            legs.append(_Leg(int(b - a), (times[b] - times[a]) / (b - a)))
        else:
            legs += [_Leg(1, step) for step in steps[a:b].tolist()]
    return legs + [_Leg(0, stops[-1] - times[-1])] * (len(stops) > samples)


def distinct_lengths(lengths: Floats) -> tuple[Floats, Ints]:
    """Those that differ by more than rounding, and which of them each is."""
    rounded = [_rounded(length) for length in lengths.tolist()]
    _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
    return lengths[first], which


def _rounded(length: float) -> str:
    return f"{length:.10e}"


def _work(model: Model, legs: Sequence[_Leg]) -> float:
    """Microseconds of a gradient, roughly."""
    lengths = {_rounded(leg.step * count) for leg in legs for count in (1, max(leg.samples, 1))}
    along = sum(1 if leg.samples < 2 else 2 * leg.samples.bit_length() for leg in legs)
    return len(lengths) * exponential_work(model) + along


def exponential_work(model: Model) -> float:
    return 3 + 0.04 * size_of(model) ** 3


def _solver_work(model: Model, segments: Sequence[int], stops: Sequence[Floats]) -> float:
    """The same for the general solver, which takes some 20 steps even where little happens."""
    followed = len(model.states) * (1 + len(model.states) + len(rate_parameters(model)))
    return sum((120 + len(stops[k]) / 4) * (1 + 0.04 * followed) for k in segments)
