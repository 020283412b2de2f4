"""Quantities that follow from the parameters, such as a half-life, worked out for every draw."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lagfit.errors import InputError
from lagfit.models.bounded import Bounded, with_values
from lagfit.models.custom.expression import NAME, Node, in_order, names_through, parse
from lagfit.models.custom.keys import TomlTable, inline_table
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import labelled

# Stan's functions that NumPy has under no name, or another.
_FUNCTIONS: dict[str, Callable[..., Floats | float]] = {
    "inv": lambda x: 1 / x,
    "inv_sqrt": lambda x: x**-0.5,
    "inv_logit": special.expit,
    "logit": special.logit,
    "exp1": special.exp1,
    "erf": special.erf,
    "erfc": special.erfc,
    "Phi": special.ndtr,
    "tgamma": special.gamma,
    "lgamma": special.gammaln,
    "step": lambda x: 1.0 * (x >= 0),
    "fdim": lambda x, y: np.maximum(x - y, 0),
    "pow": np.power,
    "pi": lambda: np.pi,
    "e": lambda: np.e,
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
}
_OPERATORS: dict[str, Callable[[Floats, Floats], np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&&": np.logical_and,
    "||": np.logical_or,
}


@dataclass(frozen=True)
class Formula:
    """The last of `steps` is its value. `uses` are the parameters and constants in them."""

    steps: Sequence[tuple[str, Node]]
    uses: Sequence[str]
    unit: str


@dataclass(frozen=True)
class Quantity:
    """A formula, with a parameter's name in results or a number for each name that it uses."""

    formula: Formula
    sources: Mapping[str, str | float]
    bounded: Mapping[str, Bounded] = field(default_factory=dict)  # that follow from the draws
    # Likewise: subjects' values, and other quantities.
    parts: Mapping[str, Callable[[Mapping[str, Floats]], Floats]] = field(default_factory=dict)
    no_change: float | None = None  # if it compares two groups, its value where they are the same

    def __call__(self, draws: Mapping[str, Floats]) -> Floats:
        parts = {name: part(draws) for name, part in self.parts.items() if name not in draws}
        draws = with_values(self.bounded, {**draws, **parts})
        known = {k: draws[v] if isinstance(v, str) else v for k, v in self.sources.items()}
        with np.errstate(all="ignore"):
            for name, node in self.formula.steps:
                known[name] = value = evaluate(node, known)
        return value


def read_derived(
    table: TomlTable,
    known: Collection[str],
    expressions: Mapping[str, Node],
    steady: Mapping[str, bool],
) -> dict[str, Formula]:
    """`steady` has the names that do not vary in time, each with whether it was fitted."""
    nodes, units = {}, {}
    for name, given in table.items():
        key = f"derived.{name}"
        if not NAME.fullmatch(str(name)) or (name in known and name not in expressions):
            raise InputError(
                f"{name!r} cannot name a derived quantity; use ASCII letters, digits and "
                "underscores, and no name that the model already has"
            )
        entry = inline_table(given, key, "value", ["unit"])
        nodes[name] = parse(entry.get("value"), key, [*known, *table])
        units[name] = str(entry.get("unit", ""))
    # A name of both kinds stands for the expression, so that half_life = "half_life" reports it.
    every, formulas = in_order(nodes | dict(expressions), "derived"), {}
    for name, node in nodes.items():
        used = names_through([node], every)
        uses = sorted(used - every.keys())
        if varying := [each for each in uses if each not in steady]:
            raise InputError(
                f"derived.{name} uses {varying[0]!r}, which varies in time; use only parameters "
                "and constants, or make it an output and use `lagfit predict`"
            )
        if not any(steady[each] for each in uses):
            raise InputError(f"derived.{name} uses no parameter, so it has no interval; remove it")
        steps = [(key, each) for key, each in every.items() if key in used]
        formulas[name] = Formula([*steps, (name, node)], uses, units[name])
    return formulas


def quantities(
    formulas: Mapping[str, Formula],
    parameters: Collection[str],
    constants: Mapping[str, Mapping[str, float | str]],
) -> dict[str, Quantity]:
    """One for each formula, or one for each experiment where those differ.

    `parameters` are named as in results, and `constants` are by experiment's label.
    """
    found: dict[str, Quantity] = {}
    for name, formula in formulas.items():
        each: dict[str, dict[str, str | float]] = {
            label: {
                key: of_experiment.get(key, key if key in parameters else labelled(key, label))
                for key in formula.uses
            }
            for label, of_experiment in constants.items()
        }
        first, *others = each.values()
        apart = any(isinstance(v, str) and v != key for key, v in first.items())
        if apart or any(other != first for other in others):
            found |= {labelled(name, label): Quantity(formula, x) for label, x in each.items()}
        else:
            found[name] = Quantity(formula, first)
    return found


def evaluate(node: Node, known: Mapping[str, ArrayLike]) -> Floats:
    """In NumPy, as Stan would."""
    if node.kind in ("number", "name"):
        return np.asarray(float(node.text) if node.kind == "number" else known[node.text])
    operands = [evaluate(operand, known) for operand in node.operands]
    if node.kind == "call":
        return np.asarray((_FUNCTIONS.get(node.text) or getattr(np, node.text))(*operands))
    if node.kind == "choice":
        return np.where(operands[0] != 0, *operands[1:])
    if node.kind == "prefix":
        return -operands[0] if node.text == "-" else 1.0 * (operands[0] == 0)
    value = operands[0]
    for sign, operand in zip(node.operators, operands[1:], strict=True):
        value = np.asarray(_OPERATORS[sign](value, operand), float)
    return value
