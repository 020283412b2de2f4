"""Find whether a model's rates are linear in its states, dx/dt = A x + b, and what A and b are."""

from collections.abc import Sequence
from dataclasses import replace

from lagfit.models.custom.definition import Model
from lagfit.models.custom.expression import Node
from lagfit.models.custom.trees import ONE, ZERO, chain

Form = dict[str, Node]  # each state's coefficient, and under "" the term that has no state


class _NotLinear(Exception):
    pass


def with_coefficients(model: Model, carried: Sequence[str] = ()) -> Model | None:
    """The model with its `plan.generator`; or None, if it is not linear or its rates use t.

    The `carried` inputs count as states, each with its slope as another, after the constant 1.
    """
    used = model.needed([state.rate for state in model.states.values()])
    if "t" in used:
        return None
    forms: dict[str, Form] = {name: {name: ONE} for name in [*model.states, *carried]}
    try:
        for name, node in list(model.expressions.items()):
            if name in used and not node.names.isdisjoint(forms):
                form = _form(node, forms)
                for state, coefficient in form.items():  # named, or each use would write it out
                    if coefficient.operands:
                        key = model.unused_name(f"{name}_per_{state}" if state else f"{name}_at_0")
                        model = model.changed(expressions={key: coefficient})
                        form[state] = Node("name", key)
                forms[name] = form
        rows = [_form(state.rate, forms) for state in model.states.values()]
    except _NotLinear:
        return None
    columns = {name: j for j, name in enumerate([*model.states, ""], 1)}
    columns |= {name: len(columns) + 2 * i + 1 for i, name in enumerate(carried)}
    entries = [(i, columns[k], node) for i, row in enumerate(rows, 1) for k, node in row.items()]
    entries += [(columns[name], columns[name] + 1, ONE) for name in carried]
    model = model.changed()
    generator = tuple(entries) or ((1, 1, ZERO),)
    model.plan = replace(model.plan, generator=generator, carried=tuple(carried))
    return model


def downstream_first(model: Model) -> Model:
    """With each state before those that feed it, unless it feeds them too.

    A is then block upper triangular. The pivots in a matrix exponential stay within the blocks, so
    no rounding error of a large state reaches a small one that it does not feed.
    """
    feeders = {k: model.needed([s.rate]) & {*model.states} | {k} for k, s in model.states.items()}
    for between, further in feeders.items():
        for each in feeders.values():
            each |= further if between in each else set()
    model = model.changed()
    model.states = {k: model.states[k] for k in sorted(feeders, key=lambda k: -len(feeders[k]))}
    return model


def _form(node: Node, forms: dict[str, Form]) -> Form:
    varying = [i for i, part in enumerate(node.operands) if not part.names.isdisjoint(forms)]
    if node.kind == "name" and node.text in forms:
        return dict(forms[node.text])
    if not varying:
        return {"": node}
    operators = ("", *node.operators)
    if node.kind == "prefix" and node.text == "-":
        return {k: _negated(each) for k, each in _form(node.operands[0], forms).items()}
    if node.kind == "choice" and 0 not in varying:
        condition, (a, b) = node.operands[0], (_form(part, forms) for part in node.operands[1:])
        return {
            k: replace(node, operands=(condition, a.get(k, ZERO), b.get(k, ZERO))) for k in a | b
        }
    if node.kind == "chain" and operators[1] in "+-":
        terms: dict[str, list[Node]] = {}
        for sign, part in zip(operators, node.operands, strict=True):
            for key, each in _form(part, forms).items():
                terms.setdefault(key, []).append(_negated(each) if sign == "-" else each)
        return {k: chain("+", *each) if len(each) > 1 else each[0] for k, each in terms.items()}
    if node.kind == "chain" and operators[1] in "*/" and len(varying) == 1:
        (i,) = varying
        if operators[i] != "/":
            before, after = node.operands[:i], node.operands[i + 1 :]
            form = _form(node.operands[i], forms)
            return {k: replace(node, operands=(*before, each, *after)) for k, each in form.items()}
    raise _NotLinear


def _negated(node: Node) -> Node:
    return (
        node.operands[0]
        if (node.kind, node.text) == ("prefix", "-")
        else Node("prefix", "-", (node,))
    )
