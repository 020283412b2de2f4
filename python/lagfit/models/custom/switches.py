"""Conditions on the time within the rates, such as `t > 5`, at which a solver must take care."""

import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from lagfit.models.custom.definition import Model
from lagfit.models.custom.derived import Formula, Quantity
from lagfit.models.custom.expression import Node

_ORDERS = ("<", "<=", ">", ">=")


def switch_times(model: Model, constants: Mapping[str, float | str]) -> list[float]:
    """Of the conditions that are linear in time, and need only constants that are numbers."""
    known = {name: value for name, value in constants.items() if not isinstance(value, str)}
    times = []
    for node in _conditions(model):
        if (used := model.needed([node]) - model.expressions.keys()) <= {"t", *known}:
            gap = Node("chain", "", node.operands, ("-",))
            steps = [pair for pair in model.expressions.items() if pair[0] in model.needed([node])]
            sources: dict[str, float | str] = {name: known.get(name, "t") for name in used}
            at = Quantity(Formula([*steps, ("", gap)], [], ""), sources)({"t": np.arange(3.0)})
            slope = np.diff(np.broadcast_to(at, 3))
            if slope[0] and np.isclose(slope[0], slope[1]):
                times.append(float(-at[0] / slope[0]))
    return times


def with_soft_switches(model: Model, fitted: Collection[str]) -> Model:
    """A switch at a time that is fitted has no gradient, so it becomes a very steep sigmoid."""
    chosen = [node for node in _conditions(model) if not model.needed([node]).isdisjoint(fitted)]
    if not (chosen and model.switch_width):
        return model

    def chain(sign: str, *operands: Node) -> Node:
        return Node("chain", "", operands, (sign,) * (len(operands) - 1))

    def softened(node: Node) -> Node:
        if node in chosen:
            larger, smaller = node.operands[:: 1 if ">" in node.operators[0] else -1]
            gap = chain("/", chain("-", larger, smaller), Node("number", repr(model.switch_width)))
            return Node("call", "inv_logit", (gap,))
        new = replace(node, operands=tuple(map(softened, node.operands)))
        if new == node:
            return node
        if node.kind == "choice" and new.operands[0] != node.operands[0]:
            share, one, other = new.operands
            return chain("+", other, chain("*", share, chain("-", one, other)))
        if node.operators[:1] == ("&&",):
            return chain("*", *new.operands)
        if node.operators[:1] == ("||",) or node.text == "!":
            neither = [chain("-", Node("number", "1.0"), each) for each in new.operands]
            return (
                neither[0] if node.text else chain("-", Node("number", "1.0"), chain("*", *neither))
            )
        return new

    model = copy.copy(model)
    model.expressions = {name: softened(node) for name, node in model.expressions.items()}
    model.states = {
        k: replace(state, rate=softened(state.rate)) for k, state in model.states.items()
    }
    return model


def _conditions(model: Model) -> list[Node]:
    def within(node: Node) -> Iterator[Node]:
        if node.operators[:1] and node.operators[0] in _ORDERS:
            yield node
        for operand in node.operands:
            yield from within(operand)

    rates = [state.rate for state in model.states.values()]
    used = model.needed(rates)
    nodes = [*rates, *(node for name, node in model.expressions.items() if name in used)]
    found = dict.fromkeys(each for node in nodes for each in within(node))
    varying = {*model.states, *model.inputs}
    return [n for n in found if "t" in model.needed([n]) and model.needed([n]).isdisjoint(varying)]
