"""libSBML's trees of mathematics as a model file's expressions, which are then parsed like any."""

import math
import re
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from itertools import pairwise
from typing import Any

from lagfit.errors import InputError
from lagfit.models.custom.expression import UNARY

Names = Callable[[str], str]  # from an identifier to its expression
_ARITHMETIC = {"PLUS": ("+", "0"), "TIMES": ("*", "1"), "DIVIDE": ("/", ""), "MINUS": ("-", "")}
_LOGIC = {"LOGICAL_AND": ("&&", "1"), "LOGICAL_OR": ("||", "0")}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_CONSTANTS = {"PI": "pi()", "E": "e()", "TRUE": "1", "FALSE": "0"}
_RENAMED = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            "PEtab and SBML need the packages petab and python-libsbml; install lagfit with its "
            '`petab` extra, as in pip install ".[petab]"'
        ) from None


def unsupported(what: str) -> InputError:
    return InputError(f"lagfit does not support {what}; remove that from the model")


def formula_tree(text: object, model: Any, where: str) -> Any:
    """From a formula of PEtab's, in which log is natural and takes any base last."""
    sbml = library("libsbml")
    settings = sbml.L3ParserSettings()
    settings.setModel(model)
    settings.setParseLog(sbml.L3P_PARSE_LOG_AS_LN)
    settings.setComparisonCaseSensitivity(True)
    written = re.sub(r"\blog\s*\(", "petab_log(", str(text).replace("**", "^"))
    if (tree := sbml.parseL3FormulaWithSettings(written, settings)) is None:
        raise InputError(f"{where} is {str(text)[:80]!r}, which is no formula; correct it")
    return tree


def identifiers(tree: Any) -> set[str]:
    own = {tree.getName()} if tree.getType() == library("libsbml").AST_NAME else set()
    return own.union(*(identifiers(tree.getChild(i)) for i in range(tree.getNumChildren())))


def expression(tree: Any, names: Names, time: str = "t") -> str:
    sbml, kind = library("libsbml"), tree.getType()

    def is_a(name: str) -> bool:
        return bool(kind == getattr(sbml, f"AST_{name}"))

    if tree.isNumber() or is_a("NAME_AVOGADRO"):
        if not math.isfinite(value := tree.getValue()):
            raise unsupported(f"the number {value}")
        return f"({value!r})" if value < 0 else repr(value)
    if is_a("NAME_TIME") or is_a("NAME"):
        return time if is_a("NAME_TIME") else names(tree.getName())
    for name, text in _CONSTANTS.items():
        if is_a(f"CONSTANT_{name}"):
            return text
    if is_a("FUNCTION_DELAY"):
        raise unsupported("delays")
    operands = [expression(each, names, time) for each in _operands(tree)]
    if is_a("MINUS") and len(operands) == 1:
        return f"(-{operands[0]})"
    for name, (sign, empty) in (_ARITHMETIC | _LOGIC).items():
        if is_a(name):
            return f"({f' {sign} '.join(operands) or empty})"
    for name, sign in _RELATIONS.items():
        if is_a(f"RELATIONAL_{name}"):
            return f"({' && '.join(f'{a} {sign} {b}' for a, b in pairwise(operands))})"
    if is_a("LOGICAL_NOT"):
        return f"(!{operands[0]})"
    if is_a("POWER") or is_a("FUNCTION_POWER"):
        return f"pow({operands[0]}, {operands[1]})"
    return _function(str(tree.getName()), operands)


def _operands(tree: Any) -> list[Any]:
    """libSBML nests a long sum or product in pairs, which would be too deep to parse."""
    sbml, children = library("libsbml"), [tree.getChild(i) for i in range(tree.getNumChildren())]
    if tree.getType() in (sbml.AST_PLUS, sbml.AST_TIMES):
        while children and children[0].getType() == tree.getType():
            children[:1] = [children[0].getChild(i) for i in range(children[0].getNumChildren())]
    return children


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
    if name in _RECIPROCALS and count == 1:
        return f"(1 / {_RECIPROCALS[name]}({operands[0]}))"
    if name in UNARY and count == 1:
        return f"{name}({operands[0]})"
    raise unsupported(f"the function {name[:40]!r} with {count} arguments")
