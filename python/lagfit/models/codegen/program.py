"""Compose a program. Every model takes this way, on both engines and for `export`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from lagfit.models.codegen.blocks import Blocks
from lagfit.models.codegen.library import clashes, functions_for
from lagfit.models.codegen.likelihood import add_likelihood
from lagfit.models.codegen.observations import Observations
from lagfit.models.codegen.parameters import add_parameters, add_random_effects, add_transformed
from lagfit.models.codegen.signal import SOLVER_CALL, TIMES, USERS_FUNCTION, SignalCode, StanData
from lagfit.models.codegen.text import as_comment, block, call, renamed
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats, Ints

_BLOCKS = ["data", "transformed data", "parameters", "transformed parameters", "model"]


@dataclass(frozen=True, eq=False)
class Program:
    """Self-contained Stan code, with its data."""

    code: str
    data: StanData
    places: Mapping[str, int | list[int]]  # of each of Stan's parameters, in a `Posterior`'s point

    @property
    def order(self) -> Ints:
        """`point[order]` has the parameters in the order in which the program declares them."""
        return np.hstack(list(self.places.values()))

    def by_name(self, point: Floats) -> StanData:
        """A constrained point, in the form of CmdStan's starting values."""
        return {name: point[places].tolist() for name, places in self.places.items()}


def compose(posterior: Posterior, literal: bool = False, generate: Collection[str] = ()) -> Program:
    """The posterior's program. If `literal`, the numbers of its priors are in the code, where they
    are else data. It can `generate` log_lik and y_rep."""
    problem, blocks = posterior.problem, Blocks(literal)
    seen = Observations(blocks, problem)
    _add_times(blocks, problem, "n_times" if seen.several else "N")
    signal = _add_signal(blocks, problem, posterior)
    blocks.model += signal
    blocks.generated_quantities += signal * bool(generate)
    add_likelihood(seen, posterior, generate)
    add_random_effects(blocks, posterior)
    if generate:
        local = block("", blocks.generated_quantities)
        blocks.generated_quantities = [*(f"vector[N] {name};" for name in generate), *local]
    return _finished(blocks, problem, f"{problem.signal.about}\nThe noise is {posterior.name}.")


def signal_program(problem: Problem) -> Program:
    """One with the signal's parameters alone, which generates `signal`."""
    blocks = Blocks()
    _add_times(blocks, problem, "n_times")
    blocks.generated_quantities += _add_signal(blocks, problem, None)
    blocks.model.clear()
    return _finished(blocks, problem, problem.signal.about)


def given_signal(posterior: Posterior) -> Program:
    """The same density, with `signal` as a last parameter so that it can be passed in.

    Evaluating a model with an ODE solves for the sensitivities too, which a value does not need.
    """
    problem, blocks = posterior.problem, Blocks()
    seen = Observations(blocks, problem)
    _add_times(blocks, problem, "n_times")
    add_parameters(blocks, problem, posterior)
    add_likelihood(seen, posterior, ())
    add_random_effects(blocks, posterior)
    blocks.parameters.append(f"vector[{problem.signal.width} * n_times] signal;")
    return _finished(blocks, problem, "", SignalCode("", "", ()))


def _add_times(blocks: Blocks, problem: Problem, size: str) -> None:
    blocks.given(size, "int", len(problem.times))
    blocks.given("t", "vector", problem.times, size, "the times, increasing in each experiment")
    if _is_stacked(problem):
        blocks.given("n_experiments", "int", len(problem.dataset.experiments))


def _is_stacked(problem: Problem) -> bool:
    return len(problem.dataset.experiments) > 1 or bool(problem.owners)


def _add_signal(blocks: Blocks, problem: Problem, posterior: Posterior | None) -> list[str]:
    """Its data and parameters. Returns the statements that declare and set `signal`."""
    code, count = problem.signal, "n_times" if "n_times" in blocks.values else "N"
    arguments = _add_signal_data(blocks, problem, count)
    add_parameters(blocks, problem, posterior)
    arguments |= add_transformed(blocks, problem)
    one = call(code.function, [arguments.get(name, name) for name in code.arguments])
    declared = f"vector[{f'{code.width} * ' * (code.width > 1)}{count}] signal"
    if not _is_stacked(problem):
        return [f"{declared} = {one};"]
    if code.width == 1:
        body = [f"signal[first_of_times[e]:(first_of_times[e + 1] - 1)] = {one};"]
    else:
        copy = [
            f"int before = (j - 1) * {count} + first_of_times[e] - 1;",
            "signal[(before + 1):(before + n)] = of_experiment[((j - 1) * n + 1):(j * n)];",
        ]
        body = ["int n = first_of_times[e + 1] - first_of_times[e];"]
        body += [f"vector[{code.width} * n] of_experiment = {one};"]
        body += block(f"for (j in 1:{code.width})", copy)
    return [f"{declared};", *block("for (e in 1:n_experiments)", body)]


def _add_signal_data(blocks: Blocks, problem: Problem, count: str) -> dict[str, str]:
    """Returns the part of each datum that experiment e has, if there are several."""
    code, stacked, sizes = problem.signal, _is_stacked(problem), {"times": count}
    values = [
        {"t": t, **of_experiment}
        for t, of_experiment in zip(problem.times_of_each, code.values, strict=True)
    ]
    for datum in [TIMES, *code.data]:
        parts = [of_experiment[datum.name] for of_experiment in values]
        if datum.rows and stacked:
            starts = np.cumsum([1, *map(len, parts)])
            about = f"where each experiment's {datum.rows} begin"
            blocks.given(f"first_of_{datum.rows}", "int", starts, "n_experiments + 1", about)
        if datum.rows and datum.rows not in sizes:
            sizes[datum.rows] = blocks.given(f"n_{datum.rows}", "int", sum(map(len, parts)))
        size = sizes[datum.rows] if datum.rows else "n_experiments" * stacked
        value = np.concatenate(parts) if datum.rows else parts if stacked else parts[0]
        blocks.given(datum.name, datum.kind, value, size, datum.comment)
    settings = {
        **code.sizes,
        **(problem.solver.to_stan() if code.uses_solver and problem.solver else {}),
    }
    for name, value in settings.items():
        blocks.given(name, "int" if isinstance(value, int) else "real", value)
    blocks.transformed_data += code.prepared
    return {datum.name: datum.of_experiment() for datum in [TIMES, *code.data] if stacked}


def _finished(
    blocks: Blocks, problem: Problem, about: str, code: SignalCode | None = None
) -> Program:
    code, lines = code or problem.signal, []
    for name in [*_BLOCKS, "generated quantities"]:
        if body := getattr(blocks, name.replace(" ", "_")):
            lines += block(name, body)
    rest, ours = "\n".join(lines), code.definitions
    if problem.solver:
        ours = ours.replace(SOLVER_CALL, f"ode_{problem.solver.method}_tol")
    shared = functions_for(f"{ours}\n{rest}")
    shared = list(dict.fromkeys([*shared, *functions_for(code.users_code)]))
    names = {k: f"own_{k}" for k in clashes(code.users_code, "\n".join([*shared, ours, rest]))}
    ours = ours.replace(USERS_FUNCTION, names.get(code.users_function, code.users_function))
    functions = [text.strip("\n") for text in [*shared, renamed(code.users_code, names), ours]]
    header = [f"// {as_comment(line)}" for line in about.splitlines()]
    if any(functions):
        header += block("functions", ["\n\n".join(filter(None, functions))])
    return Program("\n".join([*header, rest, ""]), blocks.values, blocks.places)
