"""Check the tables of a model file for keys that do not belong."""

from collections.abc import Collection, Mapping
from typing import Any

from lagfit.errors import InputError, suggest

TomlTable = Mapping[str, Any]  # of a model file, before its values are checked


def as_mapping(value: object, key: str) -> TomlTable:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of names and values; see the model file reference")
    return value


def only_keys(table: TomlTable, allowed: Collection[str], where: str, kind: str = "key") -> None:
    for key in table:
        if key not in allowed:
            raise InputError(
                f"{where} has the unknown {kind} {key!r}; {suggest(str(key), allowed)}"
            )


def inline_table(value: object, key: str, main: str, others: list[str]) -> TomlTable:
    """An inline table, for which its main value alone may stand."""
    entry = value if isinstance(value, Mapping) else {main: value}
    only_keys(entry, [main, *others], key)
    return entry


def whole_number(value: object, key: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise InputError(f"{key} is {value!r}; give a whole number from 1")
    return value
