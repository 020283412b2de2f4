"""A model file's tables, and the edits that changes make to their text."""

import copy
import re
from collections.abc import Iterator, Mapping
from typing import Any

from lagfit.errors import InputError
from lagfit.models.custom.definition import Model
from lagfit.models.custom.expression import parse
from lagfit.models.custom.keys import TomlTable

_WORD = re.compile(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()", re.ASCII)  # that is no function
_MAIN_KEYS = {"parameters": "prior", "outputs": "value", "inputs": "column", "derived": "value"}
_STEADY_KEYS = [
    ("inputs", "delay"),
    ("derived", "value"),
    ("outputs", "sd"),
    ("outputs", "background"),
]


def replaced(text: object, words: Mapping[str, str]) -> str:
    """The expression, with those in place of their names."""
    return _WORD.sub(lambda found: words.get(found[0], found[0]), str(text))


def bracketed(text: object) -> str:
    return str(text) if re.fullmatch(r"[\w.]+", str(text)) else f"({text})"


def summand(text: object) -> str:
    """In brackets if it has an operator that binds more loosely than a sum."""
    return f"({text})" if re.search("[?<>=&|]", str(text)) else str(text)


def since(origin: float) -> str:
    """The time since then, as an expression."""
    return f"(t {'+' if origin < 0 else '-'} {abs(float(origin))!r})" if origin else "t"


class Draft:
    """Entries that a file may abbreviate are whole tables here."""

    def __init__(self, name: str, tables: TomlTable) -> None:
        self.name = name
        self.tables: dict[str, Any] = {k: copy.deepcopy(dict(v)) for k, v in tables.items()}
        for section, main in _MAIN_KEYS.items():
            for key, entry in self.tables.get(section, {}).items():
                self[section][key] = dict(entry) if isinstance(entry, Mapping) else {main: entry}

    def __getitem__(self, section: str) -> dict[str, Any]:
        return self.tables.setdefault(section, {})

    def model(self) -> Model:
        return Model(self.name, **self.tables)

    def unused(self, name: str) -> str:
        """That name, or one like it that neither the model nor its results have."""
        name = re.sub(r"\W+", "_", name, flags=re.ASCII)[:56].strip("_")
        while any(name in table for table in self.tables.values()):
            name += "2"
        return name

    def vary(self, name: str, text: str) -> None:
        """Put that expression in place of a name, in the rates and the outputs.

        Initial values, doses and derived quantities may not vary in time, so they keep the name.
        An expression that they share with the rates or the outputs is copied.
        """
        model = self.model()
        steady = model.needed([parse(x, name, self._names) for x in self._steady_texts()])
        words, expressions = {name: self.unused(f"{name}_now")}, self["expressions"]
        for key, node in model.expressions.items():
            if key in steady and node.names & words.keys():
                words[key] = self.unused(f"{key}_now")
                expressions[words[key]] = replaced(expressions[key], words)
            elif key not in steady:
                expressions[key] = replaced(expressions[key], words)
        for section, part in [("states", "rate"), ("outputs", "value")]:
            for entry in self[section].values():
                entry[part] = replaced(entry[part], words)
        expressions[words[name]] = text

    def has_response(self, output: str) -> bool:
        """Whether an instrument stands between its value and what is measured."""
        entry = self["outputs"][output]
        return "response" in entry or entry.get("gained", False) is not False

    def measured(self, output: str) -> str:
        """The value of an output with no response, which takes in any background."""
        entry = self["outputs"][output]
        if "background" in entry:
            entry["value"] = f"{summand(entry['value'])} + {summand(entry.pop('background'))}"
        return str(entry["value"])

    def scale_rates(self, factor: str) -> None:
        for state in self["states"].values():
            state["rate"] = f"{factor} * {bracketed(state['rate'])}"

    def at_start(self, text: str) -> str:
        """An expression's value at the model's start, in parameters and constants."""
        model = self.model()
        used = model.needed([parse(text, "an output", model.names)])
        if used & model.inputs.keys():
            raise InputError("an output that uses an input has no initial value")
        words = {"t": bracketed(repr(float(model.start_time)))}
        words |= {k: bracketed(state["initial"]) for k, state in self["states"].items()}
        for key, node in model.expressions.items():
            if key in used and node.names & words.keys():
                words[key] = self.unused(f"{key}_first")
                self["expressions"][words[key]] = replaced(self["expressions"][key], words)
        return replaced(text, words)

    @property
    def _names(self) -> set[str]:
        return {"t"}.union(*self.tables.values())

    def _steady_texts(self) -> Iterator[object]:
        others = ("rate", "dose", "reset", "cmt")
        for state in self["states"].values():
            yield from (text for part, text in state.items() if part not in others)
        for section, part in _STEADY_KEYS:
            yield from (entry[part] for entry in self[section].values() if part in entry)
        for entry in self["outputs"].values():
            if isinstance(response := entry.get("response"), Mapping):
                yield from (text for part, text in response.items() if part != "column")
