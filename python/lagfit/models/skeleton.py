"""The form of every Stan program that lagfit writes: a signal, with the shared noise blocks."""

import re
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence

from lagfit.models.problem import expand_includes

# A name that Stan code declares, and a bracket if it is a function's.
DECLARED = re.compile(
    r"(?:\b(?:void|int|real|vector|row_vector|matrix)(?:<[^;>]*>)?(?:\[[^;=]*?\])?\s+|\bfor \()"
    r"(\w+)\s*(\(?)"
)


def whole_program(
    title: str,
    functions: Sequence[str],
    data: Sequence[str],
    prepared: Sequence[str],
    priors: Mapping[str, str],
    own: Collection[str],
    size: str,
    statements: Sequence[str],
    transformed: Sequence[str] = (),
) -> str:
    """`priors` names each parameter's prior, and those in `own` are vectors over the experiments.

    `statements` set `signal`, a vector of that size.
    """
    given, declared, beliefs = [], [], []
    for name, prior in priors.items():
        if name in own:
            given.append(f"array[n_experiments] vector[6] {prior};")
            bounds = f"lower=to_vector({prior}[:, 1]), upper=to_vector({prior}[:, 2])"
            declared.append(f"vector<{bounds}>[n_experiments] {name};")
            beliefs.append(f"for (e in 1:n_experiments) {name}[e] ~ prior({prior}[e]);")
        else:
            given.append(f"vector[6] {prior};")
            declared.append(f"real<lower={prior}[1], upper={prior}[2]> {name};")
            beliefs.append(f"{name} ~ prior({prior});")

    def shared(name: str) -> str:
        return f"#include noise/blocks/{name}.stan"

    saved = [f"vector[save_signal ? {size} : 0] signal;", *block("if (save_signal)", statements)]
    lines = [
        f"// {title}",
        *block("functions", [shared("functions"), "", *functions]),
        *block("data", [shared("data"), "", *data, *given]),
        *block("transformed data", [shared("transformed_data"), *prepared]),
        *block("parameters", [*declared, shared("parameters")]),
        *(block("transformed parameters", transformed) if transformed else []),
        *block("model", [f"vector[{size}] signal;", *statements, *beliefs, shared("model")]),
        *block("generated quantities", saved),
    ]
    return expand_includes(re.sub(r"(?m)^ +#include", "#include", "\n".join(lines) + "\n"))


def block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(textwrap.indent(line, "  ") for line in body), "}"]


def call(function: str, arguments: Sequence[str]) -> str:
    joined = " ".join(f"{argument.replace(' ', '~')}," for argument in arguments)[:-1]
    if len(function) + len(joined) < 60:
        return f"{function}({joined.replace('~', ' ')})"
    wrapped = textwrap.fill(
        joined, 90, initial_indent="    ", subsequent_indent="    ", break_long_words=False
    )
    return f"{function}(\n{wrapped.replace('~', ' ')})"


def without_comments(code: str) -> str:
    return re.sub(r'(?s)//[^\n]*|/\*.*?\*/|"[^"]*"', lambda m: m[0] * m[0].startswith('"'), code)


def renamed(code: str, names: Mapping[str, str]) -> str:
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), code)
