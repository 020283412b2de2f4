"""Write the Stan program of a user's model, in the same form as the built-in ones."""

import re
import textwrap
from collections.abc import Collection, Iterable

from lagfit.models.custom.definition import Model
from lagfit.models.custom.stan_text import is_vector, stan_name, to_stan, vectorises
from lagfit.models.problem import expand_includes

_USERS_CODE = "// (the user's functions)"
_USERS_FUNCTION = "(the user's signal)"
_DECLARED = re.compile(
    r"(?:\b(?:void|int|real|vector|row_vector|matrix)(?:<[^;>]*>)?(?:\[[^;=]*?\])?\s+|\bfor \()"
    r"(\w+)\s*(\(?)"
)
_SOLVER_DATA = """\
// The solver restarts at each segment_start and reports at that segment's stops: its samples,
// from t[first_time[k]] on, and its end.
int<lower=1> n_segments;
vector[n_segments] segment_start;
array[n_segments + 1] int first_time;
array[n_segments + 1] int first_stop;
array[first_stop[n_segments + 1] - 1] real stops;
int<lower=0, upper=1> use_bdf; // 0: rk45
real<lower=0> relative_tolerance;
real<lower=0> absolute_tolerance;
int<lower=1> max_steps;"""
_SOLVER_ARGUMENTS = [
    "data vector segment_start",
    "array[] int first_time",
    "array[] int first_stop",
    "data array[] real stops",
    "int use_bdf",
    "data real relative_tolerance",
    "data real absolute_tolerance",
    "int max_steps",
]


def prior_name(parameter: str) -> str:
    return f"prior_of_{parameter}"


def write_program(model: Model) -> str:
    own = [f"real {stan_name(name)}" for name in model.parameters]
    own += [f"data real {stan_name(name)}" for name in model.constants]
    extra = ["data matrix input_values"] if model.inputs else []
    if model.states:
        extra += _SOLVER_ARGUMENTS
    if model.states and model.inputs:
        extra += ["data matrix input_start", "data matrix input_slope"]
    arguments = ["data vector t", *own, *extra]
    call = _call("model_signal", [argument.split()[-1] for argument in arguments])
    functions = [_USERS_CODE] if model.stan_code else []
    if model.states:
        functions += ["/** The rate of change of each state. */", *_rates(model), ""]
    functions += [
        f"/** The outputs at the times t, one after another: {', '.join(model.outputs)}. */",
        *_block(_call("vector model_signal", arguments), _signal(model)),
    ]
    if any("absolute_value(" in line for line in functions):
        functions[:0] = [*_block("real absolute_value(real x)", ["return fmax(x, -x);"]), ""]
    size = f"{len(model.outputs)} * n_times" if len(model.outputs) > 1 else "n_times"
    priors = {stan_name(name): prior_name(name) for name in model.parameters}
    declared = [f"real<lower={p}[1], upper={p}[2]> {name};" for name, p in priors.items()]
    lines = [
        "// Written by lagfit from a model file, "
        "whose names appear here with a trailing underscore.",
        *_block("functions", ["#include noise/blocks/functions.stan", "", *functions]),
        *_block("data", ["#include noise/blocks/data.stan", "", *_data(model)]),
        *_block("transformed data", ["#include noise/blocks/transformed_data.stan"]),
        *_block("parameters", [*declared, "#include noise/blocks/parameters.stan"]),
        *_block(
            "model",
            [
                f"vector[{size}] signal = {call};",
                *(f"{name} ~ prior({prior});" for name, prior in priors.items()),
                "#include noise/blocks/model.stan",
            ],
        ),
        *_block(
            "generated quantities",
            [f"vector[save_signal ? {size} : 0] signal;", f"if (save_signal) signal = {call};"],
        ),
    ]
    code = expand_includes(re.sub(r"(?m)^ +#include", "#include", "\n".join(lines) + "\n"))
    users = textwrap.indent(model.stan_code, "  ")
    renamed = {name: f"own_{name}" for name in _clashes(users, code)}
    users = re.sub(r"\w+", lambda word: renamed.get(word[0], word[0]), users)
    code = code.replace(_USERS_FUNCTION, renamed.get(model.stan_function, model.stan_function))
    return code.replace(f"  {_USERS_CODE}", users)


def _clashes(users: str, ours: str) -> set[str]:
    """The names that both declare, and one of them as a function, which Stan does not allow."""
    theirs, own = (
        _DECLARED.findall(re.sub(r'(?s)//[^\n]*|/\*.*?\*/|"[^"]*"', "", code))
        for code in (users, ours)
    )
    functions = {name for name, bracket in theirs + own if bracket}
    return functions & {name for name, _ in theirs} & {name for name, _ in own}


def _block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{", *(textwrap.indent(line, "  ") for line in body), "}"]


def _call(function: str, arguments: list[str]) -> str:
    joined = " ".join(f"{argument.replace(' ', '~')}," for argument in arguments)[:-1]
    if len(function) + len(joined) < 60:
        return f"{function}({joined.replace('~', ' ')})"
    wrapped = textwrap.fill(
        joined, 90, initial_indent="    ", subsequent_indent="    ", break_long_words=False
    )
    return f"{function}(\n{wrapped.replace('~', ' ')})"


def _data(model: Model) -> list[str]:
    lines = [f"real {stan_name(name)};" for name in model.constants]
    lines += [f"vector[6] {prior_name(name)};" for name in model.parameters]
    if model.states:
        lines.append(_SOLVER_DATA)
    if count := len(model.inputs):
        lines += [
            f"// The inputs: {', '.join(model.inputs)}.",
            f"matrix[n_times, {count}] input_values;",
        ]
        if model.states:
            lines += [f"matrix[n_segments, {count}] input_{part};" for part in ("start", "slope")]
    return lines


def _definitions(model: Model, names: Collection[str], vectors: Collection[str] = ()) -> list[str]:
    return [
        f"{'vector[n]' if name in vectors else 'real'} {stan_name(name)} = "
        f"{to_stan(node, vectors)};"
        for name, node in model.expressions.items()
        if name in names
    ]


def _rate_arguments(model: Model) -> list[str]:
    """The parameters and constants that the rates use: the solver differentiates for each."""
    used = model.needed([state.rate for state in model.states.values()])
    return [stan_name(name) for name in [*model.parameters, *model.constants] if name in used]


def _rates(model: Model) -> list[str]:
    used = model.needed([state.rate for state in model.states.values()])
    arguments = ["real t", "vector state", *(f"real {name}" for name in _rate_arguments(model))]
    if model.inputs:
        arguments += ["real since", "row_vector input", "row_vector slope"]
    body = [
        f"real {stan_name(name)} = state[{i}];"
        for i, name in enumerate(model.states, 1)
        if name in used
    ]
    for i, name in enumerate(model.inputs, 1):
        if name in used:
            body.append(f"real {stan_name(name)} = input[{i}] + slope[{i}] * (t - since);")
    body += [*_definitions(model, used), f"vector[{len(model.states)}] rate;"]
    for i, (name, state) in enumerate(model.states.items(), 1):
        body.append(f"rate[{i}] = {to_stan(state.rate)}; // {name}")
    return _block(_call("vector model_rates", arguments), [*body, "return rate;"])


def _solve(model: Model) -> list[str]:
    """Fill `path`, whose columns are the states at the times t."""
    size = len(model.states)
    initial = [state.initial for state in model.states.values()]
    arguments = [
        "model_rates",
        "state",
        "segment_start[k]",
        "stops[first_stop[k]:(first_stop[k + 1] - 1)]",
    ]
    arguments += ["relative_tolerance", "absolute_tolerance", "max_steps", *_rate_arguments(model)]
    if model.inputs:
        arguments += ["segment_start[k]", "input_start[k]", "input_slope[k]"]
    copy = "path[first_time[k]:(first_time[k + 1] - 1), j] = to_vector(solved[1:n_samples, j]);"
    segment = [
        "int n_stops = first_stop[k + 1] - first_stop[k];",
        "int n_samples = first_time[k + 1] - first_time[k];",
        f"array[n_stops] vector[{size}] solved;",
        *_block("if (use_bdf == 1)", [f"solved = {_call('ode_bdf_tol', arguments)};"])[:-1],
        *_block("} else", [f"solved = {_call('ode_rk45_tol', arguments)};"]),
        *_block("if (n_samples > 0)", _block(f"for (j in 1:{size})", [copy])),
        "state = solved[n_stops];",
    ]
    return [
        *_definitions(model, model.needed(initial)),
        f"vector[{size}] state = [{', '.join(map(to_stan, initial))}]';",
        "if (first_time[1] == 2) path[1] = state'; // a sample at the very start",
        *_block("for (k in 1:rows(segment_start))", segment),
    ]


def _signal(model: Model) -> list[str]:
    body = ["int n = rows(t);", f"matrix[n, {len(model.outputs)}] signal;"]
    if model.stan_code:
        arguments = ["t", *map(stan_name, [*model.parameters, *model.constants])]
        target = "signal" if len(model.outputs) > 1 else "signal[:, 1]"
        body.append(f"{target} = {_call(_USERS_FUNCTION, arguments)};")
    else:
        if model.states:
            body += [f"matrix[n, {len(model.states)}] path;", "{", *_block("", _solve(model))[1:]]
        body += _outputs(model)
    for k, output in enumerate(model.outputs.values(), 1):
        if output.log_scale:  # the floor keeps NaN out of the gradient at unobserved times
            body.append(f"signal[:, {k}] = log(fmax(signal[:, {k}], 1e-300));")
    return [*body, "return to_vector(signal);"]


def _outputs(model: Model) -> list[str]:
    """With whole vectors where Stan allows it, and else one time after another."""
    values = [output.value for output in model.outputs.values() if output.value]
    used = model.needed(values)
    columns = {name: ("path", i) for i, name in enumerate(model.states, 1)}
    columns |= {name: ("input_values", i) for i, name in enumerate(model.inputs, 1)}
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
        lines += _definitions(model, used, vectors)
        for k, node in enumerate(values, 1):
            text = to_stan(node, vectors)
            text = text if is_vector(node, vectors) else f"rep_vector({text}, n)"
            lines.append(f"signal[:, {k}] = {text};")
        return lines
    lines = [f"real {name} = {source}[i, {i}];" for name, (source, i) in columns.items()]
    lines += _definitions(model, used)
    lines += [f"signal[i, {k}] = {to_stan(node)};" for k, node in enumerate(values, 1)]
    return _block("for (i in 1:n)", [re.sub(r"\bt\b", "t[i]", line) for line in lines])
