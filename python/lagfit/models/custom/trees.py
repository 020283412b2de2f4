"""Build expressions, and rewrite them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from lagfit.models.custom.expression import Node

ZERO, ONE = Node("number", "0.0"), Node("number", "1.0")


def chain(sign: str, *operands: Node) -> Node:
    return Node("chain", "", operands, (sign,) * (len(operands) - 1))


def parts_of(node: Node) -> Iterator[Node]:
    """Every node within it, each after its operands."""
    for operand in node.operands:
        yield from parts_of(operand)
    yield node


def rebuilt(node: Node, change: Callable[[Node], Node]) -> Node:
    """With each operand changed."""
    return replace(node, operands=tuple(map(change, node.operands)))
