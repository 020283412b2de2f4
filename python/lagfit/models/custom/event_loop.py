"""Write the Stan code that solves from event to event, where their times depend on parameters.

Each segment is cut into pieces at those times. The solver starts and stops at variables, so the
gradient with respect to a lag, a duration or a switch is exact. Pieces that are not needed have no
length. Only their solver call is skipped, as stanli's gradient can crash on skipping a whole piece.
"""

from collections.abc import Collection, Sequence

from lagfit.models.codegen.text import block, call
from lagfit.models.custom.definition import Model
from lagfit.models.custom.driven import reset, restart
from lagfit.models.custom.exact import through_stops
from lagfit.models.custom.expression import Node
from lagfit.models.custom.layout import SHORTEST, SOLVER
from lagfit.models.custom.rates import (
    definitions,
    input_arguments,
    rate_arguments,
    rate_parameters,
    solve,
)
from lagfit.models.custom.stan_text import stan_name, to_stan
from lagfit.models.custom.trees import ONE, ZERO

MOST_SKIPPED = 128  # stops times states: stanli has little room for a call that may be skipped
_SEGMENT = "first_dose[k]:last_dose[k]"
_TRAIN = "first_steady[k]:last_steady[k]"


def loop_functions(model: Model) -> list[str]:
    lines = _switch_times(model) if model.plan.switches else []
    lines += _dose_course(model) if model.plan.dosed else []
    lines += _through_events(model)
    return lines + (_steady_state(model) if model.plan.steady_doses else [])


def loop(model: Model) -> list[str]:
    """Fill `path`, from `state` at the start."""
    size, plan = len(model.states), model.plan
    lines, segment = [], []
    if model.has_events:
        lines += [f"vector[{size}] initial = state;"]
        segment += [restart(model)]
    if plan.dosed:
        given = ["dose_list[d]", "dose_into[d]", *_steady(model, _dose_nodes(model))]
        given += ["dose_inputs[d]", "lag_inputs[d]"] * bool(model.inputs)
        lines += ["matrix[rows(dose_list), 4] course;"]
        lines += [f"for (d in 1:rows(dose_list)) course[d] = {call('dose_course', given)};"]
    if plan.steady_doses:
        frozen = ["dose_inputs[first_steady[k]]", "0 * input_slope[k]"]
        given = ["initial", "dose_list[first_steady[k], 1]", "segment_start[k:k]"]
        found = call("steady_state", [*given, *_passed(model, _TRAIN, frozen)])
        late = "course[last_steady[k], 2] - segment_start[k]"
        segment += block(
            "if (first_steady[k] > 0)",
            [
                f"vector[{size}] settled = {found};",
                f"if ({late} > 1e-9 * (segment_start[k] - course[last_steady[k], 1]))",
                '  reject("a dose at steady state is lagged or spread over too many intervals");',
                "if (steady_adds[k] == 1) state += settled; else state = settled;",
            ],
        )
    if model.has_events:
        segment += [reset(model)]
    segment_stops = "stops[first_stop[k]:(first_stop[k + 1] - 1)]"
    given = ["state", "segment_start[k]", f"to_vector({segment_stops})", "n_pieces[k]"]
    given += _passed(model, _SEGMENT, ["input_start[k]", "input_slope[k]"])
    segment = [
        "int n_stops = first_stop[k + 1] - first_stop[k];",
        f"matrix[n_stops, {size}] solved;",
        *segment,
        f"solved = {call('through_events', given)};",
        "if (n_stops > 1) path[first_time[k]:(first_time[k + 1] - 1)] = solved[1:(n_stops - 1)];",
        "state = solved[n_stops]';",
    ]
    return [
        *lines,
        "for (i in 1:(first_time[1] - 1)) path[i] = state'; // samples before the start",
        *block("for (k in 1:rows(segment_start))", segment),
    ]


def _steady(model: Model, nodes: Collection[Node]) -> list[str]:
    used = model.needed(nodes)
    return [stan_name(name) for name in [*model.parameters, *model.constants] if name in used]


def _dose_nodes(model: Model) -> list[Node]:
    return [
        n for s in model.states.values() if s.dose_scale for n in [s.dose_scale, *s.terms.values()]
    ]


def _values(model: Model, nodes: Collection[Node], inputs: str) -> list[str]:
    """Declare the inputs and the expressions that the nodes use."""
    used = model.needed(nodes)
    numbered = enumerate(model.inputs, 1)
    lines = [f"real {stan_name(name)} = {inputs}[{i}];" for i, name in numbered if name in used]
    return lines + definitions(model, used)


def _shared(model: Model) -> list[str]:
    """The arguments that `steady_state` hands on to `through_events`."""
    arguments = ["matrix course", "matrix into"] * model.plan.dosed
    arguments += ["vector arrives", "matrix jump", "matrix bend"] * model.plan.delayed
    arguments += ["data real rounding"] * bool(model.plan.generator)
    arguments += [f"real {name}" for name in rate_parameters(model)]
    return [*arguments, *input_arguments(model), *(datum.argument for datum in SOLVER)]


def _passed(model: Model, doses: str, inputs: Sequence[str]) -> list[str]:
    passed = [f"course[{doses}]", f"dose_into[{doses}]"] * model.plan.dosed
    passed += ["arrives", "change_jump", "change_bend"] * model.plan.delayed
    passed += ["rounding"] * bool(model.plan.generator)
    of_inputs = ["segment_start[k]", *inputs, "bends[k]"][: len(input_arguments(model))]
    return [*passed, *rate_parameters(model), *of_inputs, *(datum.name for datum in SOLVER)]


def _names(arguments: Sequence[str]) -> list[str]:
    return [argument.split()[-1] for argument in arguments]


def _switch_arguments(model: Model) -> list[str]:
    nodes = [node for polynomial in model.plan.switches for node in polynomial]
    arguments = ["real middle", *(f"real {name}" for name in _steady(model, nodes))]
    return arguments + ["row_vector input"] * bool(model.inputs)


def _switch_times(model: Model) -> list[str]:
    roots = [
        f"root_of({', '.join(map(to_stan, [*polynomial, ZERO][:3]))}, {side})"
        for polynomial in model.plan.switches
        for side in ["1.0", "-1.0"][: len(polynomial) - 1]
    ]
    body = _values(model, [node for each in model.plan.switches for node in each], "input")
    body += [f"vector[{len(roots)}] times;"]
    body += [f"times[{i}] = {root};" for i, root in enumerate(roots, 1)]
    head = call("vector switch_times", _switch_arguments(model))
    comment = "/** When the rates may switch, in the segment that has this middle. */"
    return [comment, *block(head, [*body, "return times;"]), ""]


def _dose_course(model: Model) -> list[str]:
    arguments = ["data row_vector dose", "data row_vector into"]
    arguments += [f"real {name}" for name in _steady(model, _dose_nodes(model))]
    arguments += ["data row_vector input", "data row_vector input_at_row"] * bool(model.inputs)
    body = ["real scale = 1;", "real fraction = 1;", "real lag = 0;"]
    body += ["real rate = dose[3];", "real duration = dose[4];"]
    for j, state in enumerate(model.states.values(), 1):
        if not state.dose_scale:
            continue
        terms = {"bioavailability": ONE, **state.terms}
        lag = terms.pop("lag", None)
        for_state = _values(model, [state.dose_scale, *terms.values()], "input")
        for_state += [f"scale = {to_stan(state.dose_scale)};"]
        for_state += [f"fraction = {to_stan(terms['bioavailability'])};"]
        for code, name in [(-1, "rate"), (-2, "duration")]:
            if node := terms.get(f"dose_{name}"):
                for_state += [f"if (dose[3] == {code}) {name} = {to_stan(node)};"]
        body += block(f"if (into[{j}] == 1)", for_state)
        if lag:
            lagged = [*_values(model, [lag], "input_at_row"), f"lag = {to_stan(lag)};"]
            body += block(f"if (into[{j}] == 1)", lagged)
    body += ["return course_of(dose, scale, fraction, lag, rate, duration);"]
    comment = "/** The course of a dose, under the terms of the state that takes it. */"
    return [comment, *block(call("row_vector dose_course", arguments), body), ""]


def _through_events(model: Model) -> list[str]:
    size, plan = len(model.states), model.plan
    body = [
        "int n = rows(stops);",
        f"matrix[n, {size}] path = rep_matrix(0, n, {size});",
        f"vector[{size}] state = start;",
        "real now = from;",
        f"real least = {SHORTEST} + 1e-14 * (fmax(from, -from) + fmax(stops[n], -stops[n]));",
    ]
    piece = ["real next = stops[n];", f"array[n] vector[{size}] solved;", "vector[n] reached;"]
    piece += ["array[n] real times;", *["real middle;"] * plan.held]
    coming, passed = [], _names(rate_arguments(model))
    if plan.switches:
        given = ["(from + stops[n]) / 2", *_names(_switch_arguments(model))[1:]]
        body += [f"vector[{sum(len(p) - 1 for p in plan.switches)}] switches = "]
        body[-1] += f"{call('switch_times', given)};"
        coming += ["switches"]
    if plan.delayed:
        row, turned = f"row_vector[{len(model.inputs)}]", "rep_matrix(arrived, cols(bend))"
        coming += ["arrives"]
        piece += [
            "vector[rows(arrives)] arrived = 1 - later_than(arrives, now);",
            f"{row} input_now = input + changed_by(arrived, since, arrives, jump, bend);",
            f"{row} slope_now = slope + columns_dot_product(bend, {turned});",
        ]
        passed = [f"{name}_now" if name in ("input", "slope") else name for name in passed]
    if plan.dosed:
        names = ["begins", "ends", "bolus", "flow"][: 3 + plan.infused]
        body += [f"vector[rows(course)] {k} = course[:, {i}];" for i, k in enumerate(names, 1)]
        body += ["bolus = bolus .* earlier_than(begins, stops[n]);"]
        coming += names[: 1 + plan.infused]
        piece += ["vector[rows(course)] begun = 1 - later_than(begins, now);"]
        piece += ["vector[rows(course)] due = bolus .* (begun - earlier_than(begins, now));"]
    if plan.infused:
        piece += ["vector[rows(course)] running = flow .* begun .* later_than(ends, now);"]
        piece += [
            f"vector[{size}] inflow = columns_dot_product(into, rep_matrix(running, {size}))';"
        ]
    if plan.dosed:
        piece += [f"state += columns_dot_product(into, rep_matrix(due, {size}))';"]
    piece += block(
        "if (piece < n_pieces)", [f"next = fmin(next, first_after({k}, now));" for k in coming]
    )
    piece += ["middle = (now + next) / 2;"] * plan.held
    solving, few = solve(["state", "now", "times"], passed), max(MOST_SKIPPED // size, 1)
    solving = [
        *block(f"if (n > {few})", solving),
        *block(f"if (n <= {few})", block("if (now < stops[n])", solving)),
    ]
    if plan.generator:
        solving = through_stops(
            model, *(name + "_now" * plan.delayed for name in ("input", "slope"))
        )
    piece += [
        "times = to_array_1d(fmax(fmin(stops, next), now + least));",
        "reached = 1 - earlier_than(stops, now);",
        "solved = rep_array(state, n);",
        *solving,
        *block(
            f"for (j in 1:{size})",
            ["path[:, j] = (1 - reached) .* path[:, j] + reached .* to_vector(solved[:, j]);"],
        ),
        "state = solved[n];",
        "now = next;",
    ]
    body += block("for (piece in 1:n_pieces)", piece)
    arguments = ["vector start", "real from", "vector stops", "int n_pieces", *_shared(model)]
    return [
        "/** The states at each stop. A dose at the last stop is left to the next segment. */",
        *block(call("matrix through_events", arguments), [*body, "return path;"]),
        "",
    ]


def _steady_state(model: Model) -> list[str]:
    size = len(model.states)
    pieces = str(2 + model.plan.infused)
    once = call("through_events", ["state", "now", "stops", pieces, *_names(_shared(model))])
    trial = [
        "real now = unsettled > 0 ? from : stops[1]; // once settled, there is nothing to solve",
        f"matrix[1, {size}] path = {once};",
        f"vector[{size}] onward = path[1]';",
        f"vector[{size}] sizes = square(onward) + square(absolute_tolerance / relative_tolerance);",
        "if (trial == 1) once = dot_self(onward) + 1e4 * square(absolute_tolerance);",
        "if (trial > 1) inverse = broyden_update(inverse, move, gain - (onward - state), sizes);",
        "gain = onward - state;",
        "move = rows_dot_product(inverse, rep_matrix(gain', rows(gain)));",
        "unsettled = excess(move, gain, sizes, relative_tolerance);",
        f"for (j in 1:{size}) if ((state[j] + move[j]) * onward[j] < 0) move[j] = gain[j];",
        "state += move;",
    ]
    body = [
        f"vector[{size}] state = start;",
        f"vector[{size}] move = rep_vector(0, {size});",
        f"vector[{size}] gain = move;",
        f"matrix[{size}, {size}] inverse = diag_matrix(rep_vector(1, {size}));",
        "real unsettled = 1;",
        "real once; // the squared size of the states after one interval",
        *block(f"for (trial in 1:{20 + 2 * size})", trial),
        "// States that grow without end also change by a small share of themselves.",
        "unsettled += fdim(dot_self(gain) + 1e-20 * dot_self(state), 0.01 * once);",
        'if (!(unsettled == 0)) reject("the states reach no steady state under doses with SS");',
        "return state;",
    ]
    arguments = ["vector start", "real from", "vector stops", *_shared(model)]
    return [
        "/** The states that one dosing interval leads back to, by Broyden's method. */",
        *block(call("vector steady_state", arguments), body),
        "",
    ]
