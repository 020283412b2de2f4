"""The functions in `stan/`, of which a program gets those that it calls."""

import re
from functools import cache, lru_cache

from lagfit.models.codegen.text import without_comments
from lagfit.runtime.files import shipped

_TYPE = r"(?:array\[\] )?(?:void|int|real|vector|row_vector|matrix)"
_FUNCTION = re.compile(rf"(?ms)^(?:/\*\*(?:(?!\*/).)*\*/\n)?{_TYPE} (\w+)\([^;{{]*\{{\n.*?^\}}\n")
# A name that Stan code declares, and a bracket if it is a function's.
_DECLARED = re.compile(rf"(?:\b{_TYPE}(?:<[^;>]*>)?(?:\[[^;=]*?\])?\s+|\bfor \()(\w+)\s*(\(?)")


def functions_for(code: str) -> list[str]:
    """The definitions that the code needs, each after those that it calls."""
    found: dict[str, str] = {}

    def visit(text: str) -> None:
        for name in _called(text):
            if name not in found:
                visit(_library()[name])
                found[name] = _library()[name]

    visit(code)
    return list(found.values())


def clashes(users: str, ours: str) -> set[str]:
    """The names that both declare, and one of them as a function, which Stan does not allow."""
    theirs, lagfits = (_DECLARED.findall(without_comments(code)) for code in (users, ours))
    functions = {name for name, bracket in theirs + lagfits if bracket}
    return functions & {name for name, _ in theirs} & {name for name, _ in lagfits}


@cache
def _library() -> dict[str, str]:
    files = [
        path for part in ("noise", "signals") for path in shipped("stan", part).rglob("*.stan")
    ]
    texts = [path.read_text(encoding="utf-8") for path in sorted(files)]
    return {found[1]: found[0] for text in texts for found in _FUNCTION.finditer(text)}


@lru_cache(maxsize=256)
def _called(code: str) -> list[str]:
    """The library's functions that the code uses, and does not declare itself."""
    code = without_comments(code)
    declared = {name for name, _ in _DECLARED.findall(code)}
    return [
        name for name in re.findall(r"\w+", code) if name in _library() and name not in declared
    ]
