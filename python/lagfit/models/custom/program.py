"""Write the Stan program of a user's model, in the same form as the built-in ones."""

import re
import textwrap
from collections.abc import Collection

from lagfit.models.custom.definition import Model
from lagfit.models.custom.event_loop import loop_functions
from lagfit.models.custom.layout import (
    SOLVER,
    TIMES,
    count_declarations,
    items_of,
    solver_arguments,
)
from lagfit.models.custom.ordering import transformed_parameters
from lagfit.models.custom.rates import definitions, rate_functions
from lagfit.models.custom.solving import known_start, solution
from lagfit.models.custom.stan_text import is_vector, prior_name, stan_name, to_stan, vectorises
from lagfit.models.problem import stan_program
from lagfit.models.skeleton import DECLARED, block, call, renamed, whole_program, without_comments

_USERS_CODE = "// (the user's functions)"
_USERS_FUNCTION = "(the user's signal)"


def write_program(
    model: Model,
    stacked: bool = False,
    own: Collection[str] = (),
    linked: Collection[str] = (),
    unbroken: bool = False,
) -> str:
    """If `stacked`, it takes any number of experiments, each with the parameters in `own`.

    In some of them, the constants in `linked` stand for a parameter. If `unbroken`, no experiment
    has more than one segment.
    """
    items, solver = items_of(model), SOLVER if model.states else {}
    arguments = [TIMES.argument, *(f"real {stan_name(name)}" for name in model.parameters)]
    arguments += [
        f"{'data ' * (name not in linked)}real {stan_name(name)}" for name in model.constants
    ]
    arguments += [item.argument for item in items]
    arguments += solver_arguments() if solver else []
    start = known_start(model, [*model.parameters, *linked]) if unbroken else None
    functions = [_USERS_CODE] if model.stan_code else []
    functions += [*stan_program("signals/bounds.stan").splitlines(), ""] if model.bounded else []
    functions += [*stan_program("signals/delays.stan").splitlines(), ""] if model.delays else []
    functions += rate_functions(model) if model.states else []
    functions += loop_functions(model) if model.plan.looped else []
    functions += [
        f"/** The outputs at the times t, one after another: {', '.join(model.outputs)}. */",
        *block(call("vector model_signal", arguments), _signal(model, start)),
    ]
    if any("absolute_value(" in line for line in functions):
        functions[:0] = [*block("real absolute_value(real x)", ["return fmax(x, -x);"]), ""]
    constant = "vector[n_experiments]" if stacked else "real"
    data = count_declarations(model, stacked)
    data += [f"{constant} {stan_name(name)};" for name in model.constants]
    if linked:
        data += [
            "// For each experiment, which parameter a constant stands for; or 0, for its number."
        ]
        data += [f"array[n_experiments] int link_of_{name};" for name in linked]
    data += [*(item.declared(stacked) for item in items), *solver.values()]
    data += [f"vector[6] {prior_name(name)};" for name in model.bounded]
    sampled = model.sampled_names
    passed = [argument.split()[-1] for argument in arguments]
    code = whole_program(
        "Written by lagfit from a model file, whose names appear here with a trailing underscore.",
        functions,
        data,
        [],
        {stan_name(name): prior_name(name) for name in sampled.values()},
        [stan_name(sampled[name]) for name in own],
        f"{_width(model)} * n_times" if _width(model) > 1 else "n_times",
        _each_alone(model, passed, own, linked)
        if stacked
        else [f"signal = {call('model_signal', passed)};"],
        transformed_parameters(model.bounded, own),
    )
    users = textwrap.indent(model.stan_code, "  ")
    names = {name: f"own_{name}" for name in _clashes(users, code)}
    code = code.replace(_USERS_FUNCTION, names.get(model.stan_function, model.stan_function))
    return code.replace(f"  {_USERS_CODE}", renamed(users, names))


def _each_alone(
    model: Model, passed: list[str], own: Collection[str], linked: Collection[str]
) -> list[str]:
    """The solver then differentiates only for the parameters that reach an experiment."""
    parts = {item.name: item.sliced for item in [TIMES, *items_of(model)]}
    parts |= {stan_name(name): f"{stan_name(name)}[e]" for name in [*own, *model.constants]}
    for name in linked:
        number = parts[stan_name(name)]
        parts[stan_name(name)] = f"link_of_{name}[e] > 0 ? shared[link_of_{name}[e] + 1] : {number}"
    count, signal = _width(model), call("model_signal", [parts.get(k, k) for k in passed])
    copy = [
        "int before = (j - 1) * n_times + first_of[e] - 1;",
        "signal[(before + 1):(before + n)] = own[((j - 1) * n + 1):(j * n)];",
    ]
    body = ["int n = first_of[e + 1] - first_of[e];", f"vector[{count} * n] own = {signal};"]
    loop = block("for (e in 1:n_experiments)", [*body, *block(f"for (j in 1:{count})", copy)])
    shared = ["0.0", *(stan_name(name) for name in model.parameters if name not in own)]
    listed = f"array[{len(shared)}] real shared = {{{call('', shared)[1:-1]}}};"
    return block("", [listed, *loop]) if linked else loop


def _width(model: Model) -> int:
    return max(len(model.columns), len(model.outputs))


def _clashes(users: str, ours: str) -> set[str]:
    """The names that both declare, and one of them as a function, which Stan does not allow."""
    theirs, own = (DECLARED.findall(without_comments(code)) for code in (users, ours))
    functions = {name for name, bracket in theirs + own if bracket}
    return functions & {name for name, _ in theirs} & {name for name, _ in own}


def _signal(model: Model, start: str | None) -> list[str]:
    body = ["int n = rows(t);", f"matrix[n, {_width(model)}] signal;"]
    if model.stan_code:
        arguments = ["t", *map(stan_name, [*model.parameters, *model.constants])]
        target = "signal" if len(model.outputs) > 1 else "signal[:, 1]"
        body.append(f"{target} = {call(_USERS_FUNCTION, arguments)};")
    else:
        body += _delays(model) if model.delays else []
        if model.states:
            body += [f"matrix[n, {len(model.states)}] path;", *block("", solution(model, start))]
        body += _outputs(model)
    for k, output in enumerate(model.outputs.values(), 1):
        if output.log_scale:  # the floor keeps NaN out of the gradient at unobserved times
            body.append(f"signal[:, {k}] = log(fmax(signal[:, {k}], 1e-300));")
    return [*body, "return to_vector(signal);"]


def _delays(model: Model) -> list[str]:
    """When each change arrives, and the values of the inputs that the outputs use."""
    used, places = model.needed(model.columns), {k: i for i, k in enumerate(model.inputs, 1)}
    moved = definitions(model, model.needed(model.delays.values()))
    moved += [
        f"arrives += ({to_stan(x)}) * change_of[:, {places[k]}];" for k, x in model.delays.items()
    ]
    lines = ["vector[rows(change_time)] arrives = change_time;"]
    lines += [f"matrix[n, {len(places)}] delayed = input_values;"] * bool(used & {*model.delays})
    lines += block("", moved)
    for i in (places[name] for name in model.delays if name in used):
        changed = f"changed_at(t, arrives, change_jump[:, {i}], change_bend[:, {i}])"
        lines.append(f"delayed[:, {i}] = input_values[:, {i}] + {changed};")
    return lines


def _outputs(model: Model) -> list[str]:
    """With whole vectors where Stan allows it, and else one time after another."""
    values = model.columns
    used = model.needed(values)
    columns = {name: ("path", i) for i, name in enumerate(model.states, 1)}
    columns |= {
        name: ("delayed" if name in model.delays else "input_values", i)
        for i, name in enumerate(model.inputs, 1)
    }
    columns = {stan_name(name): place for name, place in columns.items() if name in used}
    vectors = {"t", *model.states, *model.inputs}
    for name, node in model.expressions.items():
        if is_vector(node, vectors):
            vectors.add(name)
    if all(
        vectorises(node, vectors)
        for node in [*values, *(model.expressions[k] for k in used & model.expressions.keys())]
    ):
        lines = [f"vector[n] {name} = {source}[:, {i}];" for name, (source, i) in columns.items()]
        lines += definitions(model, used, vectors)
        for k, node in enumerate(values, 1):
            text = to_stan(node, vectors)
            text = text if is_vector(node, vectors) else f"rep_vector({text}, n)"
            lines.append(f"signal[:, {k}] = {text};")
        return lines
    lines = [f"real {name} = {source}[i, {i}];" for name, (source, i) in columns.items()]
    lines += definitions(model, used)
    lines += [f"signal[i, {k}] = {to_stan(node)};" for k, node in enumerate(values, 1)]
    return block("for (i in 1:n)", [re.sub(r"\bt\b", "t[i]", line) for line in lines])
