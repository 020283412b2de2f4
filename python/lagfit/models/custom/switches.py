"""Switches in the rates, such as `t > 5`, at which the solver restarts so that it misses no pulse.

A switch is a comparison, a rounding or a kink that depends on the time and on no state. Between
restarts it keeps the side that it has at their middle, so the solver sees only smooth rates.
The times of those that need only constants are found here. The others are roots of polynomials
in the time, whose coefficients Stan works out.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product, zip_longest

import numpy as np

from lagfit.errors import InputError
from lagfit.models.custom.crossings import crossings
from lagfit.models.custom.definition import Model
from lagfit.models.custom.derived import Formula, Quantity
from lagfit.models.custom.expression import Node
from lagfit.models.custom.trees import ONE, ZERO, chain, parts_of, rebuilt
from lagfit.numerics.arrays import Floats

MIDDLE = Node("number", "middle")  # Stan's variable, which is written out as a number would be
MOST_KINKS = 500  # A solver does not step over what bends as often as that.
MOST_BRANCHES = 64
Polynomial = tuple[Node, ...]  # the coefficients, from the constant's on
_ORDERS = ("<", "<=", ">", ">=")
_ROUNDINGS = ("floor", "ceil", "trunc")
_KINKS = ("abs", "fmin", "fmax", "fdim")


class _TooCurved(Exception):
    """An expression is no polynomial in the time of degree 2 or less, even piece by piece."""


class Switches:
    """`times` has each experiment's known switches, and `moving` the polynomials of the others."""

    def __init__(
        self,
        model: Model,
        fitted: Collection[str],
        constants: Sequence[Mapping[str, float | str]],
        ends: Sequence[float],
    ) -> None:
        self.model, self._fitted = model, set(fitted)
        self._timed = {"t"}
        for name, node in model.expressions.items():
            self._timed |= {name} if node.names & self._timed else set()
        self._smooth = {*model.states, *(k for k, v in model.inputs.items() if not v.stepwise)}
        self.times: list[Floats] = [np.zeros(0) for _ in ends]
        self.moving: list[Polynomial] = []
        self._held: set[Node] = set()
        self.jumps = False  # whether any makes the rates discontinuous
        found = self._in_rates()
        for node in (node for node in found if not self._is_known(node)):
            self._add_moving(node)
        for node in filter(self._is_known, found):
            self._add_known(node, constants, ends)

    def held(self) -> Model:
        """The model whose rates take each switch's side at the middle. Its outputs do not."""
        model, names = self.model, dict[str, str]()
        if not self._held:
            return model

        def hold(node: Node) -> Node:
            if node.kind == "name":
                return Node("name", names.get(node.text, node.text))
            if node not in self._held or node.text == "fmod":
                return rebuilt(node, hold)
            if node.text not in _KINKS:
                return self._at_middle(node)
            side = chain(">", self._at_middle(_gap(node)), ZERO)
            return Node("choice", operands=(side, *_sides(rebuilt(node, hold))))

        used = model.needed([state.rate for state in model.states.values()])
        for name, node in self.model.expressions.items():
            if name in used & self._timed and (new := hold(node)) != node:
                names[name] = model.unused_name(f"{name}_in_rates")
                model = model.changed(expressions={names[name]: new})
        model = model.changed(
            states={k: replace(state, rate=hold(state.rate)) for k, state in model.states.items()}
        )
        model.plan = replace(model.plan, held=True)
        return model

    def _in_rates(self) -> list[Node]:
        """Each after those within it."""
        model, rates = self.model, [state.rate for state in self.model.states.values()]
        used = model.needed(rates)
        nodes = [*(node for name, node in model.expressions.items() if name in used), *rates]
        return [
            node
            for node in dict.fromkeys(part for node in nodes for part in parts_of(node))
            if _is_switch(node)
            and node.names & self._timed
            and model.needed([node]).isdisjoint(self._smooth)
        ]

    def _is_known(self, node: Node) -> bool:
        return self.model.needed([node]).isdisjoint([*self._fitted, *self.model.inputs])

    def _add_known(
        self, node: Node, constants: Sequence[Mapping[str, float | str]], ends: Sequence[float]
    ) -> None:
        model, used = self.model, self.model.needed([node])
        steps = [pair for pair in model.expressions.items() if pair[0] in used]
        rounded = node.text in (*_ROUNDINGS, "fmod")
        side = Node("call", "trunc", (_gap(node),)) if node.text == "fmod" else node
        side = chain(">", _gap(node), ZERO) if node.text in _KINKS else side
        known, found = dict[object, Floats](), []
        for of_experiment, end, inner in zip(constants, ends, self.times, strict=True):
            sources = {"t": "t"} | {
                name: value for name, value in of_experiment.items() if name in used
            }
            if (key := (*sources.values(), end, inner.tobytes())) not in known:
                at, gap = (
                    Quantity(Formula([*steps, ("", each)], [], ""), sources)
                    for each in (side, _gap(node))
                )
                known[key] = crossings(at, None if rounded else gap, model.start_time, end, inner)
            found.append(known[key])
        optional = node.text in (*_KINKS, "fmod")
        if not optional or self.moving or max(map(len, found)) <= MOST_KINKS:
            self.times = [np.union1d(a, b) for a, b in zip(self.times, found, strict=True)]
            self._held.add(node)
            self.jumps |= not optional

    def _add_moving(self, node: Node) -> None:
        try:
            if node.text in (*_ROUNDINGS, "fmod"):
                raise _TooCurved
            branches = self._branches(_gap(node))
        except _TooCurved:
            fitted = sorted(self.model.needed([node]) & self._fitted)
            if node.text in _KINKS or not fitted:
                return
            raise InputError(
                f"a rate switches at times that depend on {fitted[0]}, in a way that the solver "
                "cannot foresee, so it could miss a pulse; compare expressions that are linear or "
                f"quadratic in t, as in t > {fitted[0]}, or make the pulses doses with a lag"
            ) from None
        self.moving = list(dict.fromkeys([*self.moving, *(p for p in branches if len(p) > 1)]))
        self._held.add(node)
        self.jumps |= node.text not in _KINKS

    def _at_middle(self, node: Node) -> Node:
        if node.kind == "name" and node.text in self._timed:
            return (
                MIDDLE if node.text == "t" else self._at_middle(self.model.expressions[node.text])
            )
        return rebuilt(node, self._at_middle)

    def _branches(self, node: Node) -> list[Polynomial]:
        """At any time, the node is one of these. Known switches have their sides at the middle."""
        if not node.names & self._timed:
            return [(node,)]
        if node.kind == "name":
            return [(ZERO, ONE)] if node.text == "t" else self._branches(self._meaning(node))
        logical = node.text in ("!", "step") or not {*node.operators} <= {*"+-*/"}
        if self._is_known(node) and _is_switch(node) and node.text not in (*_KINKS, "fmod"):
            return [(self._at_middle(node),)]
        if logical and all(len(p) == 1 for o in node.operands for p in self._flat(node, o)):
            return [(ZERO,), (ONE,)]
        if node.kind == "choice" or node.text in _KINKS:
            sides = node.operands[1:] if node.kind == "choice" else _sides(node)
            return [each for side in sides for each in self._branches(side)]
        if (
            node.text == "fmod"
            and self._is_known(node)
            and not node.operands[1].names & self._timed
        ):
            whole = self._at_middle(chain("-", node.operands[0], node))
            return self._branches(chain("-", node.operands[0], whole))
        combinations = list(product(*map(self._branches, node.operands)))
        if len(combinations) > MOST_BRANCHES:
            raise _TooCurved
        return [_applied(node, operands) for operands in combinations]

    def _flat(self, node: Node, operand: Node) -> list[Polynomial]:
        """A switch takes two values whatever its operands, as each flip is a restart."""
        return [] if _is_switch(node) else self._branches(operand)

    def _meaning(self, name: Node) -> Node:
        return self.model.expressions[name.text]


def switching_parameters(model: Model) -> list[str]:
    """Those in a switch of an output, a lag or a delay. A Stan function may hide a switch."""
    used = model.needed(model.columns)
    nodes = [*model.columns, *(node for name, node in model.expressions.items() if name in used)]
    moving = [part for node in nodes for part in parts_of(node) if _is_switch(part)]
    moving += [state.terms["lag"] for state in model.states.values() if "lag" in state.terms]
    reached = model.needed([*moving, *model.delays.values()])
    return [name for name in model.parameters if name in reached or model.stan_code]


def _is_switch(node: Node) -> bool:
    if node.kind == "call":
        return node.text in ("step", "fmod", *_ROUNDINGS, *_KINKS)
    return node.kind == "chain" and node.operators[0] in _ORDERS


def _gap(node: Node) -> Node:
    """What passes through zero at a switch, or through a whole number at a rounding."""
    if len(node.operands) == 1:
        return node.operands[0]
    return chain("/" if node.text == "fmod" else "-", *node.operands)


def _sides(kink: Node) -> tuple[Node, Node]:
    """Its value where the gap is positive, and elsewhere."""
    first, last = kink.operands[0], kink.operands[-1]
    return {
        "abs": (first, Node("prefix", "-", (first,))),
        "fmax": (first, last),
        "fmin": (last, first),
        "fdim": (chain("-", first, last), ZERO),
    }[kink.text]


def _applied(node: Node, operands: Sequence[Polynomial]) -> Polynomial:
    if all(len(each) == 1 for each in operands):
        return (replace(node, operands=tuple(each[0] for each in operands)),)
    if node.kind == "prefix" and node.text == "-":
        return _combined((ZERO,), "-", operands[0])
    if node.text == "square" or (node.text == "pow" and node.operands[1] == Node("number", "2.0")):
        return _combined(operands[0], "*", operands[0])
    if node.kind != "chain":
        raise _TooCurved
    total = operands[0]
    for sign, operand in zip(node.operators, operands[1:], strict=True):
        total = _combined(total, sign, operand)
    return total


def _combined(left: Polynomial, sign: str, right: Polynomial) -> Polynomial:
    if sign in "+-":
        pairs = zip_longest(left, right, fillvalue=ZERO)
        return tuple(a if b == ZERO else chain(sign, a, b) for a, b in pairs)
    if sign == "/" and len(right) == 1:
        return tuple(chain("/", each, right[0]) for each in left)
    if sign != "*" or len(left) + len(right) > 4:
        raise _TooCurved
    total: Polynomial = (ZERO,)
    for power, factor in enumerate(left):
        total = _combined(total, "+", (*[ZERO] * power, *(chain("*", factor, b) for b in right)))
    return total
