"""Write the Stan function of a user's model, for one experiment."""

import re
from collections.abc import Collection, Sequence

from lagfit.models.codegen.signal import TIMES, USERS_FUNCTION, Datum, SignalCode, StanData
from lagfit.models.codegen.text import as_comment, block, call
from lagfit.models.custom.definition import Model
from lagfit.models.custom.event_loop import loop_functions
from lagfit.models.custom.exact import generator_function
from lagfit.models.custom.expression import Node
from lagfit.models.custom.layout import SOLVER, items_of
from lagfit.models.custom.outputs import Output
from lagfit.models.custom.rates import definitions, rate_functions
from lagfit.models.custom.response_code import INNER, responded, response_data
from lagfit.models.custom.solving import known_start, paths, solution
from lagfit.models.custom.stan_text import is_vector, stan_name, to_stan, vectorises


def signal_code(model: Model, values: Sequence[StanData], linked: Collection[str]) -> SignalCode:
    """`values` has each experiment's data. In some, the constants in `linked` are a parameter."""
    data = [Datum(stan_name(name), "real") for name in model.constants if name not in linked]
    for name in linked:
        about = f"Which parameter {name} stands for; or 0, for its number."
        data += [Datum(f"link_of_{name}", "int", "", about), Datum(f"number_of_{name}", "real")]
    data += items_of(model)
    parameters = [stan_name(name) for name in model.parameters]
    arguments = [TIMES.argument, *(f"real {name}" for name in parameters)]
    arguments += [datum.argument for datum in [*data, *SOLVER * model.needs_solver]]
    unbroken = all(len(each.get("segment_start", ())) == 1 for each in values)
    start = known_start(model, [*model.parameters, *linked]) if unbroken else None
    functions = rate_functions(model) if model.needs_solver else []
    functions += generator_function(model) if model.plan.generator else []
    functions += loop_functions(model) if model.plan.looped else []
    body = [*_links(parameters, linked), *_signal(model, start)]
    outputs = as_comment(", ".join(model.outputs))
    if model.responses:
        functions += ["/** The outputs before their responses, and then the terms of those. */"]
        functions += [*block(call("vector model_values", arguments), body), ""]
        inner = call("model_values", [INNER.name, *(each.split()[-1] for each in arguments[1:])])
        body = _returning(model, model.width, responded(model, inner), logs=True)
        data = [x._replace(rows=INNER.rows) if x.rows == TIMES.rows else x for x in data]
        data += response_data(model)
        arguments += [datum.argument for datum in response_data(model)]
    functions += [
        f"/** The outputs at the times t, one after another: {outputs}. */",
        *block(call("vector model_signal", arguments), body),
    ]
    if any("absolute_value(" in line for line in functions):
        functions[:0] = [*block("real absolute_value(real x)", ["return fmax(x, -x);"]), ""]
    return SignalCode(
        "From a model file, whose names appear here with a trailing underscore.",
        "model_signal",
        [argument.split()[-1] for argument in arguments],
        data,
        values,
        "\n".join(functions),
        width=model.width,
        suffix="_",
        users_code=model.stan_code,
        users_function=model.stan_function,
    )


def states_code(model: Model, values: Sequence[StanData], linked: Collection[str]) -> SignalCode:
    """The same, with an output more for each state."""
    model = model.changed()
    states = {f"state {name}": Output(Node("name", name), False) for name in model.states}
    model.outputs = model.outputs | states
    return signal_code(model, values, linked)


def _links(parameters: list[str], linked: Collection[str]) -> list[str]:
    """The solver then differentiates only for the parameters that reach an experiment."""
    listed = (
        f"array[{len(parameters) + 1}] real fitted = {{{call('', ['0.0', *parameters])[1:-1]}}};"
    )
    return [listed] * bool(linked) + [
        f"real {stan_name(k)} = link_of_{k} > 0 ? fitted[link_of_{k} + 1] : number_of_{k};"
        for k in linked
    ]


def _signal(model: Model, start: str | None) -> list[str]:
    """Long vectors are most of a gradient's work, so none is copied where that can be avoided."""
    columns = [f"column_{k}" for k in range(1, max(len(model.columns), model.width) + 1)]
    body = []
    if model.stan_code:
        given = call(USERS_FUNCTION, ["t", *map(stan_name, [*model.parameters, *model.constants])])
        if len(columns) == 1:
            body += [f"column_1 = {given};"]
        else:
            body += [f"matrix[n, {len(columns)}] given = {given};"]
            body += [f"{name} = given[:, {k}];" for k, name in enumerate(columns, 1)]
    else:
        if not model.needed(model.columns).isdisjoint(_delayed(model)):
            body += [f"matrix[n, {len(model.inputs)}] delayed = input_values;"]
        body += _delays(model) if model.delays else []
        body += [f"vector[n] path_{j};" for j in paths(model).values()]
        body += block("", solution(model, start)) if model.states else []
        body += _outputs(model)
    return _returning(model, len(columns), body, logs=not model.responses)


def _returning(model: Model, width: int, setting: list[str], logs: bool) -> list[str]:
    """A function's body, around the statements that set its columns."""
    columns = [f"column_{k}" for k in range(1, width + 1)]
    body = ["int n = rows(t);", *(f"vector[n] {name};" for name in columns), *setting]
    for name, output in zip(columns, model.outputs.values(), strict=False):
        if output.log_scale and logs:  # the floor keeps NaN out of the gradient at unobserved times
            body.append(f"{name} = log(fmax({name}, 1e-300));")
    if len(columns) == 1:
        return [*body, "return column_1;"]
    body += [f"matrix[n, {len(columns)}] signal;"]
    body += [f"signal[:, {k}] = {name};" for k, name in enumerate(columns, 1)]
    return [*body, "return to_vector(signal);"]


def _delayed(model: Model) -> list[str]:
    return [*model.delays, *(name for name, delay in model.plan.driving if delay)]


def _delays(model: Model) -> list[str]:
    """When each change arrives, and the values of the inputs that the outputs use."""
    used, places = model.needed(model.columns), {k: i for i, k in enumerate(model.inputs, 1)}
    moved = definitions(model, model.needed(model.delays.values()))
    moved += [
        f"arrives += ({to_stan(x)}) * change_of[:, {places[k]}];" for k, x in model.delays.items()
    ]
    lines = ["vector[rows(change_time)] arrives = change_time;"]
    lines += block("", moved)
    for i in (places[name] for name in model.delays if name in used):
        changed = f"changed_at(t, arrives, change_jump[:, {i}], change_bend[:, {i}])"
        lines.append(f"delayed[:, {i}] = input_values[:, {i}] + {changed};")
    return lines


def _outputs(model: Model) -> list[str]:
    """With whole vectors where Stan allows it, and else one time after another."""
    values = model.columns
    used = model.needed(values)
    sources = {stan_name(k): (f"path_{j}", f"path_{j}[i]") for k, j in paths(model).items()}
    for j, name in enumerate(model.inputs, 1):
        table = "delayed" if name in _delayed(model) else "input_values"
        sources |= (
            {stan_name(name): (f"{table}[:, {j}]", f"{table}[i, {j}]")} if name in used else {}
        )
    vectors = {"t", *model.states, *model.inputs}
    for name, node in model.expressions.items():
        if is_vector(node, vectors):
            vectors.add(name)
    if all(
        vectorises(node, vectors)
        for node in [*values, *(model.expressions[k] for k in used & model.expressions.keys())]
    ):
        lines = [f"vector[n] {name} = {whole};" for name, (whole, _) in sources.items()]
        lines += definitions(model, used, vectors)
        for k, node in enumerate(values, 1):
            text = to_stan(node, vectors)
            text = text if is_vector(node, vectors) else f"rep_vector({text}, n)"
            lines.append(f"column_{k} = {text};")
        return lines
    lines = [f"real {name} = {one};" for name, (_, one) in sources.items()]
    lines += definitions(model, used)
    lines += [f"column_{k}[i] = {to_stan(node)};" for k, node in enumerate(values, 1)]
    return block("for (i in 1:n)", [re.sub(r"\bt\b", "t[i]", line) for line in lines])
