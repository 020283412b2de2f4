"""What a model's expressions say of its parameters, before any is fitted.

Their sizes follow from dominant balance: the terms of a sum are alike, the argument of a function
such as exp is about 1, a rate changes its state in a time T, and an output is the size of its data.
Those are linear equations in the logs of the sizes, so each size is a constant times a power of T.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lagfit.models.custom.definition import Model
from lagfit.models.custom.derived import evaluate
from lagfit.models.custom.expression import Node
from lagfit.numerics.arrays import Floats

_POWERS = {"sqrt": 0.5, "cbrt": 1 / 3, "square": 2, "inv": -1, "inv_sqrt": -0.5, "abs": 1}
_ALIKE = ("fmin", "fmax", "fdim", "fmod", "hypot", "atan2", "step")
_OF_POSITIVE = ("log", "log2", "log10", "sqrt", "inv", "inv_sqrt", "exp1")


@dataclass
class Scales:
    """The log of a parameter's size is its `offset`, plus its `power` times log T."""

    offset: dict[str, float] = field(default_factory=dict)
    power: dict[str, float] = field(default_factory=dict)
    places: set[str] = field(default_factory=set)  # added to the time, or compared with it
    waves: set[str] = field(default_factory=set)  # within a sine or a cosine
    signed: set[str] = field(default_factory=set)  # that cannot pass 0, as a divisor cannot

    def size(self, name: str, time: float | Floats) -> float | Floats:
        return np.exp(self.offset[name] + self.power[name] * np.log(time))


def scales_of(model: Model, known: Mapping[str, float], outputs: Sequence[float]) -> Scales:
    """`known` has the sizes of constants, inputs and doses, and `outputs` those of the data."""
    balance = _Balance(model, known)
    for output, size in zip(model.outputs.values(), outputs, strict=True):
        for node, share in [(output.value, 1), (output.sd, 0.1)]:
            if node:
                logged = output.log_scale and node is output.sd
                balance.alike([balance.of(node), balance.number(share * (logged or size))])
        balance.scales.signed |= (
            output.sd.names - model.needed(_values(model)) if output.sd else set()
        )
        for term, node in output.response.terms.items() if output.response else ():
            like = balance.number(size / 10) if term == "background" else balance.time
            balance.alike([like, balance.of(node)])
            balance.scales.signed |= node.names if term == "width" else set()
    for name, state in model.states.items():
        itself = balance.of(Node("name", name))
        assert itself is not None
        balance.alike([itself, balance.of(state.initial)])
        balance.alike([itself - balance.time, balance.of(state.rate)])
        if state.dose_scale and (scale := balance.of(state.dose_scale)) is not None:
            dose = balance.number(known.get(name, 0))
            balance.alike([itself, None if dose is None else dose + scale])
        for part, power in [("lag", 1), ("dose_duration", 1), ("bioavailability", 0)]:
            if part in state.terms:
                balance.alike([power * balance.time, balance.of(state.terms[part])])
    for delay in model.delays.values():
        balance.alike([balance.time, balance.of(delay)])
    rows = np.array([0 * balance.time, *balance.equations])
    solved = np.linalg.lstsq(rows[:, :-2], -rows[:, -2:], rcond=None)[0]
    for name, (power, offset) in zip(model.parameters, solved, strict=False):
        balance.scales.offset[name], balance.scales.power[name] = offset, round(power, 6)
    return balance.scales


def linear_parameters(model: Model, among: Collection[str]) -> list[str]:
    """As many of those as can be solved for directly, since the outputs are affine in them all."""
    if model.stan_code or any(output.log_scale for output in model.outputs.values()):
        return []
    parts: list[tuple[Node | None, ...]] = [
        (s.initial, s.rate, s.dose_scale, s.rested, *s.terms.values())
        for s in model.states.values()
    ]
    parts += [(each.shift, each.width) for each in model.responses.values()]
    hidden = model.needed([*(n for part in parts for n in part if n), *model.delays.values()])
    chosen: list[str] = []
    for name in among:
        degrees = dict.fromkeys([*chosen, name], 1.0)
        for key, node in model.expressions.items():
            degrees[key] = _degree(node, degrees)
        used = name in model.needed(_values(model)) - hidden
        if used and all(_degree(node, degrees) <= 1 for node in _values(model)):
            chosen.append(name)
    return chosen


def _values(model: Model) -> list[Node]:
    values = [output.value for output in model.outputs.values() if output.value]
    return values + [response.background for response in model.responses.values()]


def _degree(node: Node, degrees: Mapping[str, float]) -> float:
    """As a polynomial in the names that have one. Infinite if it is no polynomial."""
    parts = [_degree(operand, degrees) for operand in node.operands]
    if not any(parts):
        return degrees.get(node.text, 0) if node.kind == "name" else 0
    if (node.kind, node.text) == ("prefix", "-") or {*node.operators} & {"+", "-"}:
        return max(parts)
    if node.kind == "choice" and not parts[0]:
        return max(parts)
    if {*node.operators} & {"*", "/"}:
        signs = zip(node.operators, parts[1:], strict=True)
        return np.inf if any(part for sign, part in signs if sign == "/") else sum(parts)
    return np.inf


class _Balance:
    """A size is a row of coefficients: of the unknown logs, of log T, and of 1. Zero has none."""

    def __init__(self, model: Model, known: Mapping[str, float]) -> None:
        self.model, self.scales, self.equations = model, Scales(), list[Floats]()
        unknown = [*model.parameters, *model.states]
        *units, self.time, self._one = np.eye(len(unknown) + 2)
        self._sizes = {name: self.number(size) for name, size in known.items()}
        self._sizes |= dict(zip([*unknown, "t"], [*units, self.time], strict=True))
        for name, node in model.expressions.items():
            self._sizes[name] = self.of(node)

    def number(self, value: float) -> Floats | None:
        return np.log(abs(value)) * self._one if 0 < abs(value) < np.inf else None

    def alike(self, sizes: Sequence[Floats | None]) -> Floats | None:
        """The size of their sum: that of one which is known, and changes with T, if any is."""
        given = [size for size in sizes if size is not None]
        given.sort(key=lambda size: (size[:-2].any(), not size[-2]))
        self.equations += [size - given[0] for size in given[1:]]
        return given[0] if given else None

    def of(self, node: Node) -> Floats | None:
        if not node.names:
            with np.errstate(all="ignore"):
                return self.number(float(evaluate(node, {})))
        if node.kind == "name":
            return self._sizes.get(node.text)
        sizes, nothing = [self.of(operand) for operand in node.operands], 0 * self._one
        if node.kind == "prefix":
            return sizes[0] if node.text == "-" else nothing
        if node.kind == "choice":
            return self.alike(sizes[1:])
        if {*node.operators} & {"*", "/"}:
            signs = [1, *(1 if sign == "*" else -1 for sign in node.operators)]
            for operand, sign in zip(node.operands, signs, strict=True):
                self.scales.signed |= self._factors(operand) if sign < 0 else set()
            known = [
                (sign, size) for sign, size in zip(signs, sizes, strict=True) if size is not None
            ]
            if len(known) < len(sizes):
                return None
            return sum((sign * size for sign, size in known), nothing)
        if node.kind == "chain" or node.text in _ALIKE:
            if any(operand == Node("name", "t") for operand in node.operands):
                self.scales.places |= {each.text for each in node.operands if each.kind == "name"}
            total = self.alike(sizes)
            summed = {*node.operators} & {"+", "-"} or node.text in _ALIKE[:-2]
            return total if summed else nothing
        return self._of_call(node, sizes)

    def _of_call(self, node: Node, sizes: Sequence[Floats | None]) -> Floats | None:
        first, power, nothing = node.operands[0], _POWERS.get(node.text), 0 * self._one
        if node.text == "pow" and node.operands[1].names:
            self.alike([nothing, sizes[1]])
            power, positive = float(bool(first.names)), True
        elif node.text == "pow":
            power = float(evaluate(node.operands[1], {}))
            positive = power < 0 or power % 1 > 0
        else:
            positive = node.text in _OF_POSITIVE
        self.scales.signed |= self._factors(first) if positive else set()
        if node.text in ("sin", "cos"):
            self.scales.waves |= self.model.needed([first])
        if power is None:
            return self.alike([nothing, sizes[0]])
        return None if sizes[0] is None else power * sizes[0]

    def _factors(self, node: Node) -> set[str]:
        """The names at whose zero it is zero or infinite."""
        if node.kind == "name":
            inner = self.model.expressions.get(node.text)
            return self._factors(inner) if inner else {node.text}
        if {*node.operators} & {"*", "/"}:
            return set().union(*map(self._factors, node.operands))
        inward = node.kind in ("prefix", "call") and node.text in ("-", "pow", *_POWERS)
        return self._factors(node.operands[0]) if inward else set()
