"""Write the Stan code that solves a user's differential equations in one experiment."""

from collections.abc import Collection

from lagfit.models.codegen.text import block, call, renamed
from lagfit.models.custom.definition import Model
from lagfit.models.custom.driven import add_responses, reset, responses, restart
from lagfit.models.custom.event_loop import loop
from lagfit.models.custom.exact import through_legs, transitions
from lagfit.models.custom.expression import MAX_LENGTH
from lagfit.models.custom.rates import (
    TOLERANCES,
    definitions,
    input_arguments,
    rate_parameters,
    solve,
)
from lagfit.models.custom.stan_text import stan_name, to_stan


def known_start(model: Model, fitted: Collection[str]) -> str | None:
    """The initial state as Stan code of data alone, if it is that and the solver never restarts.

    A solver that is given a variable follows the sensitivity to each of its elements.
    """
    initial = [state.initial for state in model.states.values()]
    used = model.needed(initial)
    restarted = model.inputs or model.has_events or model.plan.looped
    if restarted or model.steady_state or not used.isdisjoint(fitted):
        return None
    texts: dict[str, str] = {}
    for name, node in model.expressions.items():
        if name in used:
            texts[stan_name(name)] = f"({renamed(to_stan(node), texts)})"
            if len(texts[stan_name(name)]) > MAX_LENGTH:
                return None
    return f"[{', '.join(renamed(to_stan(node), texts) for node in initial)}]'"


def paths(model: Model) -> dict[str, int]:
    """The states that the outputs use, each with its number j. Its course in Stan is `path_j`."""
    used = model.needed(model.columns)
    return {name: j for j, name in enumerate(model.states, 1) if name in used}


def solution(model: Model, start: str | None) -> list[str]:
    """Fill the paths at the times t. `start` is from `known_start`."""
    if not model.plan.driving:
        return _from_the_start(model, start)
    added = add_responses(model, list(paths(model).values()))
    return [*responses(model), *_from_the_start(model, start), *added]


def _from_the_start(model: Model, start: str | None) -> list[str]:
    size, states = len(model.states), list(model.states.values())
    initial = [state.initial for state in states]
    scales = [state.dose_scale for state in states if state.dose_scale and not model.plan.looped]
    lines = [
        *definitions(
            model, model.needed([*initial, *scales, *(s.rested for s in states if s.rested)])
        ),
        f"vector[{size}] state = [{', '.join(map(to_stan, initial))}]';",
    ]
    shown, jump = list(paths(model).values()), []
    if model.steady_state:
        lines += _settling(model)
    lines += ["state -= forced[:, 1];"] * bool(model.plan.driving)
    if model.plan.looped:
        filled = [f"path_{j} = path[:, {j}];" for j in shown]
        return [f"matrix[n, {size}] path;", *lines, *loop(model), *filled]
    if model.has_events:
        listed = ", ".join(to_stan(s.dose_scale) if s.dose_scale else "0.0" for s in states)
        lines += [f"vector[{size}] initial = state;", f"vector[{size}] dose_scale = [{listed}]';"]
        jump = [
            restart(model),
            reset(model),
            "state += dose_scale .* bolus[k]';",
            *block(
                "if (sample_at[k] > 0)", [f"path_{j}[sample_at[k]] = state[{j}];" for j in shown]
            ),
        ]
    segment = _numerically(model, start, shown)
    if model.plan.generator:
        lines += transitions(model)
        exactly, legs = through_legs(model, shown), "if (first_leg[k + 1] > first_leg[k])"
        either = [*block(legs, exactly)[:-1], *block("} else", segment)]
        segment = either if model.plan.numerical else exactly
    return [
        *lines,
        "// Samples at the very start.",
        *block("for (i in 1:(first_time[1] - 1))", [f"path_{j}[i] = state[{j}];" for j in shown]),
        *block("for (k in 1:rows(segment_start))", [*jump, *segment]),
    ]


def _numerically(model: Model, start: str | None, shown: list[int]) -> list[str]:
    problem = [start or "state", "segment_start[k]", "stops[first_stop[k]:(first_stop[k + 1] - 1)]"]
    of_inputs = ["segment_start[k]", "input_start[k]", "input_slope[k]", "bends[k]"]
    passed = [*rate_parameters(model), *of_inputs[: len(input_arguments(model))]]
    passed += ["(segment_start[k] + stops[first_stop[k + 1] - 1]) / 2"] * model.plan.held
    copy = [
        f"path_{j}[first_time[k]:(first_time[k + 1] - 1)] = to_vector(solved[1:n_samples, {j}]);"
        for j in shown
    ]
    return [
        "int n_stops = first_stop[k + 1] - first_stop[k];",
        "int n_samples = first_time[k + 1] - first_time[k];",
        f"array[n_stops] vector[{len(model.states)}] solved;",
        *solve(problem, passed),
        *block("if (n_samples > 0)", copy),
        "state = solved[n_stops];",
    ]


def _settling(model: Model) -> list[str]:
    """Under the values that hold beforehand, which `renamed` puts in place of the usual ones."""
    size, states = len(model.states), model.states.values()
    before = "input_before[1]" + " + change_before" * bool(model.plan.driving)
    if model.plan.delayed:
        arrived = ["earlier_than(arrives, segment_start[1])", "segment_start[1]", "arrives"]
        before += f" + {call('changed_by', [*arrived, 'change_jump', 'change_bend'])}"
    of_inputs = ["segment_start[1]", before, "input_before[1]", "bends[1]"]
    arguments = ["resting_rates", "state", "0.0", "rest_times", *TOLERANCES, "20000"]
    arguments += [*rate_parameters(model), *of_inputs[: len(input_arguments(model))]]
    arguments += ["segment_start[1]"] * model.plan.held
    arguments += [f"rep_vector(0, {size})"] * model.plan.infused
    initial = [state.initial for state in states]
    earlier = {stan_name(name): stan_name(other) for name, other in model.before.items()}
    earlier |= {stan_name(name): f"before_{name}" for name in model.expressions}
    lines = [
        f"array[2] vector[{size}] rested;",
        f"vector[{size}] moved;",
        "real unsettled;",
        *definitions(model, model.needed(initial) if model.before else ()),
        *[f"state = [{', '.join(map(to_stan, initial))}]';"] * bool(model.before),
        f"rested = {call('ode_bdf_tol', [*arguments, 'segment_start[1]'])};",
        "state = rested[2];",
        "moved = square(state - rested[1]) - 1e-6 * square(state);",
        "unsettled = sum(fdim(moved, square(1e3 * absolute_tolerance)));",
        'if (unsettled > 0) reject("the states reach no steady state");',
    ]
    lines = [renamed(line, earlier) for line in lines]
    settled = {stan_name(name): f"rested[2][{i}]" for i, name in enumerate(model.states, 1)}
    for i, state in enumerate(states, 1):
        if state.rested:
            lines.append(f"state[{i}] = {renamed(to_stan(state.rested), settled)};")
    always = model.steady_state is True
    return block("" if always else f"if ({stan_name(str(model.steady_state))} != 0)", lines)
