"""Parse the expressions of a model file. Only what this grammar accepts reaches a Stan program."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

from lagfit.errors import InputError, character, suggest

NAME = re.compile(r"[A-Za-z]([A-Za-z0-9_]{0,58}[A-Za-z0-9])?")
MAX_DEPTH = 40
MAX_LENGTH = 5000

UNARY = [
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "square", "inv", "inv_sqrt"),
    *("inv_logit", "logit", "abs", "sin", "cos", "tan", "asin", "acos", "atan", "sinh"),
    *("cosh", "tanh", "erf", "erfc", "Phi", "tgamma", "lgamma", "step", "floor", "ceil", "trunc"),
    *("asinh", "acosh", "atanh", "exp2", "exp1"),
]
ARITY = (
    dict.fromkeys(UNARY, 1)
    | dict.fromkeys(["pow", "fmin", "fmax", "fdim", "fmod", "hypot", "atan2"], 2)
    | {"pi": 0, "e": 0}
)
# As NumPy, SciPy and others spell them.
SPELLINGS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{"min": "fmin", "minimum": "fmin", "max": "fmax", "maximum": "fmax", "power": "pow"},
    **{"fabs": "abs", "absolute": "abs", "ln": "log", "expit": "inv_logit", "ndtr": "Phi"},
    **{"gamma": "tgamma", "gammaln": "lgamma", "reciprocal": "inv", "E1": "exp1", "expint": "exp1"},
}
# Theirs that Stan writes with others: each with the names of its arguments.
_WRITTEN_OUT = {
    "where": ("abc", "a ? b : c"),
    "clip": ("xab", "fmin(fmax(x, a), b)"),
    "heaviside": ("xa", "(x > 0) + a * (x == 0)"),
    "sign": ("x", "(x > 0) - (x < 0)"),
    "mod": ("xa", "x - a * floor(x / a)"),
}
MODULE = r"\b(?:(?:np|numpy|math|scipy|special|sp)\.)+"
# From the loosest binding to the tightest, as in Stan.
LEVELS = [("||",), ("&&",), ("==", "!="), ("<", "<=", ">", ">="), ("+", "-"), ("*", "/")]
_TOKEN = re.compile(
    r"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    rf"|((?:{MODULE})?[A-Za-z]\w*)|(\|\||&&|\*\*|[=!<>]=|[-+*/^()<>!?:,]))",
    re.ASCII,
)
# What a word processor or a paper has in place of each.
_TYPESET = {
    "-": "\u2212\u2010\u2011\u2013\u2014",
    "*": "\u00d7\u00b7\u2217\u22c5",
    "/": "\u00f7\u2044\u2215",
    "<=": "\u2264",
    ">=": "\u2265",
    "!=": "\u2260",
    "( )": "[]{}",
    "^2": "\u00b2",
    "^3": "\u00b3",
}


@dataclass(frozen=True)
class Node:
    """A number, name, call, prefix, choice, or a chain of operands joined by `operators`."""

    kind: str
    text: str = ""
    operands: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()

    @property
    def names(self) -> set[str]:
        itself = {self.text} if self.kind == "name" else set()
        return itself.union(*(operand.names for operand in self.operands))


def parse(source: object, key: str, known: Collection[str]) -> Node:
    """Parse the expression at `key`, whose names must be among `known`."""
    if isinstance(source, bool) or not isinstance(source, str | int | float):
        raise InputError(f'{key} must be an expression in quotes, such as "2 * x"')
    if len(text := str(source)) > MAX_LENGTH:
        raise InputError(
            f"{key} is over {MAX_LENGTH} characters; name parts of it in [expressions]"
        )
    return _Parser(text, key, known).whole()


def in_order(expressions: Mapping[str, Node], section: str = "expressions") -> dict[str, Node]:
    """Each after those that it uses."""
    uses = {name: sorted(node.names & expressions.keys()) for name, node in expressions.items()}
    try:
        return {name: expressions[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        raise InputError(
            f"[{section}] go in a circle ({' -> '.join(error.args[1])}); break it"
        ) from None


def substituted(node: Node, nodes: Mapping[str, Node]) -> Node:
    """With those in place of their names."""
    if node.kind == "name":
        return nodes.get(node.text, node)
    return replace(node, operands=tuple(substituted(each, nodes) for each in node.operands))


def names_through(nodes: Collection[Node], ordered: Mapping[str, Node]) -> set[str]:
    """Every name that the nodes use, directly or through the named expressions."""
    names: set[str] = set().union(*(node.names for node in nodes))
    for name, node in reversed(list(ordered.items())):
        if name in names:
            names |= node.names
    return names


class _Parser:
    def __init__(self, text: str, key: str, known: Collection[str]) -> None:
        self.key, self.known, self.depth = key, known, 0
        self.tokens: list[tuple[str, str]] = []
        position, text = 0, " ".join(text.split())  # a no-break space is a space
        while position < len(text):
            if not (match := _TOKEN.match(text, position)):
                found = text[position:].lstrip()[0]
                cure = "use ASCII letters in names" if found.isalpha() else "remove it"
                cure = next((f"write {k}" for k, alike in _TYPESET.items() if found in alike), cure)
                raise InputError(
                    f"{key}: {character(found)} cannot be part of an expression; {cure}"
                )
            group = match.lastindex or 0
            self.tokens.append(
                (["number", "name", "symbol"][group - 1], match[group].replace("**", "^"))
            )
            position = match.end()
        self.tokens = [("end", ""), *reversed(self.tokens)]

    def whole(self) -> Node:
        node = self._choice()
        if self.tokens[-1][0] != "end":
            raise self._unexpected("an operator such as *")
        return node

    def _take(self, *symbols: str) -> str:
        return self.tokens.pop()[1] if self.tokens[-1][1] in symbols else ""

    def _expect(self, symbol: str) -> None:
        if not self._take(symbol):
            raise self._unexpected(repr(symbol))

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self.tokens[-1][1]) if self.tokens[-1][1] else "the end"
        return InputError(
            f"{self.key}: found {found} where {wanted} should be; correct the expression"
        )

    def _nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(
                f"{self.key} nests over {MAX_DEPTH} deep; name parts of it in [expressions]"
            )
        node = rule()
        self.depth -= 1
        return node

    def _choice(self) -> Node:
        condition = self._chain(0)
        if not self._take("?"):
            return condition
        chosen = self._nested(self._choice)
        self._expect(":")
        return Node("choice", operands=(condition, chosen, self._nested(self._choice)))

    def _chain(self, level: int) -> Node:
        if level == len(LEVELS):
            return self._signed()
        operands, operators = [self._chain(level + 1)], []
        while operator := self._take(*LEVELS[level]):
            operators.append(operator)
            operands.append(self._chain(level + 1))
        if len(operators) > 1 and operators[0] in LEVELS[2] + LEVELS[3]:
            raise InputError(f"{self.key}: comparisons cannot be chained; write a < b && b < c")
        return Node("chain", "", tuple(operands), tuple(operators)) if operators else operands[0]

    def _signed(self) -> Node:
        if sign := self._take("-", "+", "!"):
            operand = self._nested(self._signed)
            return operand if sign == "+" else Node("prefix", sign, (operand,))
        base = self._atom()
        return Node("call", "pow", (base, self._nested(self._signed))) if self._take("^") else base

    def _atom(self) -> Node:
        if self._take("("):
            inner = self._nested(self._choice)
            self._expect(")")
            return inner
        kind, text = self.tokens[-1]
        if kind not in ("number", "name"):
            raise self._unexpected("a number or a name")
        self.tokens.pop()
        if kind == "number":
            if math.isinf(float(text)):
                raise InputError(
                    f"{self.key}: {text[:20]} is too large a number; rescale the model"
                )
            return Node("number", repr(float(text)))
        bare = re.sub(MODULE, "", text)
        if self._take("("):
            return self._call(bare)
        if text in self.known:
            return Node("name", text)
        if bare == "pi" or (bare == "e" and (bare != text or self.tokens[-1][1] == "^")):
            return Node("call", bare)
        cure = "write e()" if text == "e" else suggest(text, self.known)
        raise InputError(f"{self.key}: unknown symbol {text!r}; {cure}")

    def _call(self, function: str) -> Node:
        if function not in self.known or function in ("min", "max", "fabs"):
            function = SPELLINGS.get(function, function)
        letters, written_out = _WRITTEN_OUT.get(function, ("", ""))
        if function not in ARITY and not written_out:
            cure = f"to multiply, write {function} * (...)"
            if function in ("expi", "Ei"):
                cure = "of a negative x, it is -exp1(-x)"
            elif function not in self.known:
                close = suggest(function, [*ARITY, *SPELLINGS, *_WRITTEN_OUT])
                cure = close if close.endswith("?") else f"{cure}, or {close}"
            if function in self.known and self.tokens[-1][1] == "t":
                cure = f'for a delayed input, give it delay = "..." and write {function}; {cure}'
            raise InputError(f"{self.key}: unknown function {function!r}; {cure}")
        arguments: list[Node] = []
        while not self._take(")"):
            if arguments and not self._take(","):
                raise self._unexpected("')'")
            arguments.append(self._nested(self._choice))
        if len(arguments) != (count := ARITY.get(function, len(letters))):
            raise InputError(f"{self.key}: {function} takes {count} arguments; correct the call")
        if written_out:
            by_letter = dict(zip(letters, arguments, strict=True))
            return substituted(parse(written_out, self.key, letters), by_letter)
        return Node("call", function, tuple(arguments))
