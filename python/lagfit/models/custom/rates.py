"""Write the Stan function of a model's rates, and the solver's calls of it."""

from collections.abc import Collection, Sequence

from lagfit.models.codegen.signal import SOLVER_CALL
from lagfit.models.codegen.text import block, call
from lagfit.models.custom.definition import Model
from lagfit.models.custom.layout import BENDS
from lagfit.models.custom.stan_text import stan_name, to_stan

TOLERANCES = ["relative_tolerance", "absolute_tolerance"]


def definitions(model: Model, names: Collection[str], vectors: Collection[str] = ()) -> list[str]:
    return [
        f"{'vector[n]' if name in vectors else 'real'} {stan_name(name)} = "
        f"{to_stan(node, vectors)};"
        for name, node in model.expressions.items()
        if name in names
    ]


def rate_functions(model: Model) -> list[str]:
    used = model.needed([state.rate for state in model.states.values()])
    arguments = ["real t", "vector state", *rate_arguments(model)]
    body = [
        f"real {stan_name(name)} = state[{i}];"
        for i, name in enumerate(model.states, 1)
        if name in used
    ]
    for i, name in enumerate(model.inputs, 1):
        if name in used:
            value = f"input[{i}] + slope[{i}] * (t - since)"
            if name in _traces(model):
                at = 2 * BENDS * _traces(model).index(name)
                times, sizes = (f"bends[{k + 1}:{k + BENDS}]" for k in (at, at + BENDS))
                value += f" + dot_product(fdim(t, {times}), {sizes})"
            body.append(f"real {stan_name(name)} = {value};")
    body += [*definitions(model, used), f"vector[{len(model.states)}] rate;"]
    for i, (name, state) in enumerate(model.states.items(), 1):
        body.append(f"rate[{i}] = {to_stan(state.rate)}; // {name}")
    body += ["rate += inflow;"] * model.plan.infused
    lines = ["/** The rate of change of each state. */"]
    lines += [*block(call("vector model_rates", arguments), [*body, "return rate;"]), ""]
    if model.steady_state:
        passed = ["frozen", *(argument.split()[-1] for argument in arguments[1:])]
        head = call("vector resting_rates", [*arguments, "real frozen"])
        lines += ["/** The same, while time stands still. */"]
        lines += [*block(head, [f"return {call('model_rates', passed)};"]), ""]
    return lines


def solve(problem: Sequence[str], passed: Sequence[str]) -> list[str]:
    """Set `solved`. `problem` is the initial state, its time, and the times that are wanted."""
    arguments = ["model_rates", *problem, *TOLERANCES, "max_steps", *passed]
    return [f"solved = {call(SOLVER_CALL, arguments)};"]


def rate_arguments(model: Model) -> list[str]:
    """Those after the time and the state."""
    arguments = [*(f"real {name}" for name in rate_parameters(model)), *input_arguments(model)]
    return arguments + ["real middle"] * model.plan.held + ["vector inflow"] * model.plan.infused


def input_arguments(model: Model) -> list[str]:
    arguments = ["real since", "row_vector input", "row_vector slope"] * bool(model.inputs)
    return arguments + ["row_vector bends"] * bool(_traces(model))


def _traces(model: Model) -> list[str]:
    return [name for name, item in model.inputs.items() if item.traced]


def rate_parameters(model: Model) -> list[str]:
    """The parameters and constants that the rates use: the solver differentiates for each."""
    used = model.needed([state.rate for state in model.states.values()])
    return [stan_name(name) for name in [*model.parameters, *model.constants] if name in used]
