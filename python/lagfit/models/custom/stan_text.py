"""Write a parsed expression as Stan code, for single values or for whole vectors."""

from collections.abc import Collection

from lagfit.models.custom.expression import ARITY, Node

_ARITHMETIC = ("+", "-", "*", "/")


def stan_name(name: str) -> str:
    """A user's name in Stan. No reserved word and none of lagfit's names ends in an underscore."""
    return name if name == "t" else f"{name}_"


def is_vector(node: Node, vectors: Collection[str]) -> bool:
    return not node.names.isdisjoint(vectors)


def vectorises(node: Node, vectors: Collection[str]) -> bool:
    """Whether Stan can evaluate the expression with whole vectors in place of those names."""
    if node.kind == "choice" or _is_condition(node):
        return not is_vector(node, vectors)
    if (
        node.kind == "call"
        and node.text not in ("pow", "fmin", "fmax")
        and (ARITY[node.text] == 2 or node.text in ("step", "abs"))
    ):
        return not is_vector(node, vectors)
    return all(vectorises(operand, vectors) for operand in node.operands)


def to_stan(node: Node, vectors: Collection[str] = ()) -> str:
    """Every value is real, so that 1/2 is 0.5."""
    if _is_condition(node):
        return f"({_condition(node)} ? 1.0 : 0.0)"
    if node.kind == "number":
        return node.text
    if node.kind == "name":
        return stan_name(node.text)
    if node.kind == "choice":
        condition, chosen, otherwise = node.operands
        return f"({_condition(condition)} ? {to_stan(chosen)} : {to_stan(otherwise)})"
    if node.kind == "call":
        arguments = [to_stan(operand, vectors) for operand in node.operands]
        if node.text == "abs":  # fabs is gone from new Stan, and abs of a real is missing from old
            return f"absolute_value({arguments[0]})"
        if node.text == "exp1" and is_vector(node, vectors):
            return f"exp1_of_each({arguments[0]})"
        if node.text == "pow" and arguments[1] == "2.0":  # several times quicker
            return f"square({arguments[0]})"
        return f"{node.text}({', '.join(arguments)})"
    if node.kind == "prefix":
        return "-" + _operand(node.operands[0], vectors, bracket_products=True)
    product = node.operators[0] in "*/"
    text = _operand(node.operands[0], vectors, bracket_products=False, bracket_sums=product)
    so_far = is_vector(node.operands[0], vectors)
    for operator, operand in zip(node.operators, node.operands[1:], strict=True):
        vector = is_vector(operand, vectors)
        elementwise = vector and (operator == "/" or (operator == "*" and so_far))
        if elementwise and " " in text:  # in some versions of Stan, .* binds more tightly than *
            text = f"({text})"
        text += f" {'.' * elementwise}{operator} {_operand(operand, vectors, product)}"
        so_far |= vector
    return text


def _operand(
    node: Node, vectors: Collection[str], bracket_products: bool, bracket_sums: bool = True
) -> str:
    text = to_stan(node, vectors)
    if node.kind == "chain" and not _is_condition(node):
        needed = bracket_products if node.operators[0] in "*/" else bracket_sums
        return f"({text})" if needed else text
    return f"({text})" if node.kind == "prefix" and bracket_products else text


def _is_condition(node: Node) -> bool:
    if node.kind == "chain":
        return node.operators[0] not in _ARITHMETIC
    return node.kind == "prefix" and node.text == "!"


def _condition(node: Node) -> str:
    if not _is_condition(node):
        return f"({to_stan(node)}) != 0"
    if node.kind == "prefix":
        return f"!({_condition(node.operands[0])})"
    if node.operators[0] in ("&&", "||"):
        return f" {node.operators[0]} ".join(f"({_condition(part)})" for part in node.operands)
    left, right = (to_stan(operand) for operand in node.operands)
    return f"{left} {node.operators[0]} {right}"
