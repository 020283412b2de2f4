"""libSBML's trees of mathematics as a model file's expressions, which are then parsed like any."""

import math
import re
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from itertools import pairwise
from types import ModuleType
from typing import Any, TypeAlias

from lagfit.errors import InputError
from lagfit.models.custom.expression import UNARY

Names = Callable[[str], str]  # from an identifier to its expression
_ARITHMETIC = {"PLUS": ("+", "0"), "TIMES": ("*", "1"), "DIVIDE": ("/", ""), "MINUS": ("-", "")}
_LOGIC = {"LOGICAL_AND": ("&&", "1"), "LOGICAL_OR": ("||", "0")}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_CONSTANTS = {"PI": "pi()", "E": "e()", "TRUE": "1", "FALSE": "0"}
_RENAMED = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "ceiling": "ceil"}
# MathML's functions that a model file lacks, by their definitions.
_DEFINED = {
    "sec": "1 / cos({0})",
    "csc": "1 / sin({0})",
    "cot": "1 / tan({0})",
    "sech": "1 / cosh({0})",
    "csch": "1 / sinh({0})",
    "coth": "1 / tanh({0})",
    "arcsec": "acos(1 / {0})",
    "arccsc": "asin(1 / {0})",
    "arccot": "atan(1 / {0})",
    "arcsinh": "{0} < 0 ? -log(hypot({0}, 1) - {0}) : log(hypot({0}, 1) + {0})",
    "arccosh": "log({0} + sqrt(square({0}) - 1))",
    "arctanh": "(log1p({0}) - log1p(-{0})) / 2",
    "arcsech": "log((1 + sqrt(1 - square({0}))) / {0})",
    "arccsch": "log(1 / {0} + hypot(1 / {0}, 1))",
    "arccoth": "log(({0} + 1) / ({0} - 1)) / 2",
    "factorial": "tgamma(fmax({0}, 0) + 1)",  # a solver's trial step may reach a pole below 0
    "not": "!{0}",
    "implies": "!{0} || {1}",
    "power": "pow({0}, {1})",
    "rem": "fmod({0}, {1})",
    "quotient": "trunc({0} / {1})",
}

# libSBML is an optional import, and has no type hints.
MathTree: TypeAlias = Any  # its ASTNode
Element: TypeAlias = Any  # its SBase: a document, a model, a reaction and so on


def library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            "PEtab and SBML need the packages petab and python-libsbml; install lagfit with its "
            '`petab` extra, as in pip install ".[petab]"'
        ) from None


def unsupported(what: str) -> InputError:
    return InputError(f"lagfit does not support {what}; remove that from the model")


def formula_tree(text: object, model: Element, where: str) -> MathTree:
    """From a formula of PEtab's, in which log is natural and takes any base last."""
    sbml = library("libsbml")
    settings = sbml.L3ParserSettings()
    settings.setModel(model)
    settings.setParseLog(sbml.L3P_PARSE_LOG_AS_LN)
    settings.setComparisonCaseSensitivity(True)
    settings.setParseUnits(False)  # or "2 A" would be 2, in the unit A
    settings.setParseAvogadroCsymbol(False)
    written = re.sub(r"\blog\s*\(", "petab_log(", str(text).replace("**", "^"))
    if (tree := sbml.parseL3FormulaWithSettings(written, settings)) is None:
        raise InputError(f"{where} is {str(text)[:80]!r}, which is no formula; correct it")
    if _chains_powers(written):
        raise InputError(
            f"{where} has a power of a power, which tools read in different orders; add brackets"
        )
    return tree


def _chains_powers(text: str) -> bool:
    """Whether a^b^c stands within any one pair of brackets."""
    chain = re.compile(r"\^[-+\s]*([\w.]+[eE][-+])?[\w.\s]+\^")
    while not chain.search(text):
        text, count = re.subn(r"\([^()]*\)", "x", text)
        if not count:
            return False
    return True


def children(tree: MathTree) -> list[MathTree]:
    return [tree.getChild(i) for i in range(tree.getNumChildren())]


def identifiers(tree: MathTree) -> set[str]:
    itself = {tree.getName()} if tree.getType() == library("libsbml").AST_NAME else set()
    return itself.union(*map(identifiers, children(tree)))


def names_in(text: str) -> set[str]:
    """Those in a model file's expression, other than the functions'."""
    return set(re.findall(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()", text))


def literal(value: float) -> str:
    if not math.isfinite(value):
        raise unsupported(f"the number {value}")
    return f"({value!r})" if math.copysign(1, value) < 0 else repr(value)


def expression(tree: MathTree, names: Names, time: str = "t") -> str:
    """One that needs no brackets around it."""
    sbml, kind = library("libsbml"), tree.getType()

    def is_a(name: str) -> bool:
        return bool(kind == getattr(sbml, f"AST_{name}"))

    if tree.isNumber() or is_a("NAME_AVOGADRO"):
        return literal(tree.getValue())
    if is_a("NAME_TIME") or is_a("NAME"):
        return time if is_a("NAME_TIME") else names(tree.getName())
    for name, text in _CONSTANTS.items():
        if is_a(f"CONSTANT_{name}"):
            return text
    if is_a("FUNCTION_DELAY") or is_a("FUNCTION_RATE_OF"):
        raise unsupported("delays" if is_a("FUNCTION_DELAY") else "SBML's rateOf")
    operands = [expression(each, names, time) for each in _operands(tree)]
    if is_a("MINUS") and len(operands) == 1:
        return f"(-{operands[0]})"
    if is_a("LOGICAL_XOR"):
        return reduce(lambda a, b: f"(!{a} != !{b})", operands, "0")
    if len(operands) == 1 and any(map(is_a, _LOGIC)):
        return f"({operands[0]} != 0)"
    for name, (sign, empty) in (_ARITHMETIC | _LOGIC).items():
        if is_a(name):
            return f"({f' {sign} '.join(operands) or empty})"
    for name, sign in _RELATIONS.items():
        if is_a(f"RELATIONAL_{name}"):
            return f"({' && '.join(f'{a} {sign} {b}' for a, b in pairwise(operands)) or 1})"
    is_power = is_a("POWER") or is_a("FUNCTION_POWER")
    return _function("power" if is_power else str(tree.getName()), operands)


def _operands(tree: MathTree) -> list[MathTree]:
    """libSBML nests a long sum or product in pairs, which would be too deep to parse."""
    sbml, operands = library("libsbml"), children(tree)
    if tree.getType() in (sbml.AST_PLUS, sbml.AST_TIMES):
        while operands and operands[0].getType() == tree.getType():
            operands[:1] = children(operands[0])
    return operands


def _function(name: str, operands: list[str]) -> str:
    name, count = _RENAMED.get(name, "log_base" if name == "log" else name), len(operands)
    if name == "petab_log":
        name, operands = "log" if count == 1 else "log_base", operands[::-1]
    if name == "piecewise":
        pieces = [f"{operands[i + 1]} ? {operands[i]} : " for i in range(0, count - 1, 2)]
        return f"({''.join(pieces)}{operands[-1] if count % 2 else '0'})"
    if name == "log_base" and count in (1, 2):
        return f"(log({operands[-1]}) / log({operands[0] if count == 2 else 10}))"
    if name in ("root", "sqrt") and count in (1, 2):
        return f"pow({operands[-1]}, 1 / {operands[0] if count == 2 else 2})"
    if name in ("min", "max") and count:
        return reduce(lambda a, b: f"{name}({a}, {b})", operands)
    if name in _DEFINED and count == 1 + ("{1}" in _DEFINED[name]):
        return f"({_DEFINED[name].format(*operands)})"
    if name in UNARY and count == 1:
        return f"{name}({operands[0]})"
    raise unsupported(f"the function {name[:40]!r} with {count} arguments")
