"""A user's model, checked: from a TOML file or from the same tables in Python."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lagfit.errors import InputError, number
from lagfit.models.custom.derived import Formula, read_derived
from lagfit.models.custom.events import Events, read_events
from lagfit.models.custom.expression import NAME, Node, in_order, names_through, parse
from lagfit.models.custom.inputs import Input, read_input
from lagfit.models.custom.keys import as_mapping, inline_table, only_keys
from lagfit.models.custom.parameters import read_parameter
from lagfit.series.cells import decode, read_bytes

MAX_FILE_BYTES = 1_000_000
MAX_NAMES = 500
_NAMING_SECTIONS = ["parameters", "constants", "inputs", "expressions", "states"]
_SECTIONS = [*_NAMING_SECTIONS, "outputs", "derived", "time", "solver", "stan"]


@dataclass(frozen=True)
class State:
    initial: Node
    rate: Node
    dose: Events | None = None
    reset: Events | None = None
    dose_scale: Node | None = None


@dataclass(frozen=True)
class Output:
    value: Node | None  # None where a Stan function supplies it
    log_scale: bool


class Model:
    """A model of your own. The keyword arguments are the tables of a model file.

    >>> Model(
    ...     parameters={"k": {"prior": "lognormal(0, 1)"}},
    ...     states={"x": {"initial": "1", "rate": "-k * x"}},
    ...     outputs={"x": "x"},
    ... )  # doctest: +SKIP
    """

    def __init__(
        self, name: str = "model", folder: str | Path = ".", **tables: Mapping[str, Any]
    ) -> None:
        self.name = name
        only_keys(tables, _SECTIONS, "the model", "section")
        sections = {key: as_mapping(tables.get(key, {}), f"[{key}]") for key in _SECTIONS}
        known = _declared_names(sections)
        self.parameters = {k: read_parameter(k, v) for k, v in sections["parameters"].items()}
        self.constants = {k: _constant(k, v) for k, v in sections["constants"].items()}
        self.inputs: dict[str, Input] = {
            k: read_input(
                inline_table(v, f"inputs.{k}", "column", ["table", "between"]), f"inputs.{k}"
            )
            for k, v in sections["inputs"].items()
        }
        self.expressions = in_order(
            {k: parse(v, f"expressions.{k}", known) for k, v in sections["expressions"].items()}
        )
        self.states = {k: self._state(k, v, known) for k, v in sections["states"].items()}
        self.stan_code, self.stan_function = _stan_source(sections, Path(folder))
        self.outputs = {k: self._output(k, v, known) for k, v in sections["outputs"].items()}
        only_keys(sections["time"], ["start", "steady_state"], "[time]")
        self.steady_state = sections["time"].get("steady_state", False)
        if not isinstance(self.steady_state, bool) or (self.steady_state and not self.states):
            raise InputError("time.steady_state must be true or false, and true needs [states]")
        self.start_time = number(sections["time"].get("start", 0), "time.start")
        self.solver = dict(sections["solver"])
        stan = {"code": self.stan_code, "function": self.stan_function} if self.stan_code else {}
        self.tables = {key: table for key, table in (sections | {"stan": stan}).items() if table}
        self._known = known
        self.formulas({})
        if not self.parameters or not self.outputs:
            raise InputError(
                "the model needs [parameters] and [outputs]; see the model file reference"
            )

    @classmethod
    def from_file(cls, path: str | Path) -> "Model":
        path = Path(path)
        try:
            tables = tomllib.loads(decode(read_bytes(path, MAX_FILE_BYTES))[0])
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid TOML ({error}); correct it, and quote expressions"
            ) from None
        try:
            only_keys(tables, _SECTIONS, "the model", "section")
            return cls(path.stem, path.parent, **tables)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def needed(self, nodes: Collection[Node]) -> set[str]:
        """Every name that the nodes use, directly or through [expressions]."""
        return names_through(nodes, self.expressions)

    def formulas(self, more: Mapping[str, Any]) -> dict[str, Formula]:
        """Those of [derived], and more in the same form."""
        table = {**self.tables.get("derived", {}), **more}
        return read_derived(table, self._known, self.expressions, self._steady_names)

    @property
    def has_events(self) -> bool:
        return any(state.dose or state.reset for state in self.states.values())

    @property
    def _steady_names(self) -> dict[str, bool]:
        """Those that do not vary in time, and whether each is a parameter."""
        return {name: name in self.parameters for name in [*self.parameters, *self.constants]}

    def _state(self, name: str, given: Any, known: Collection[str]) -> State:
        key = f"states.{name}"
        entry = inline_table(given, key, "rate", ["initial", "dose", "dose_scale", "reset"])
        if not {"initial", "rate"} <= entry.keys():
            raise InputError(f'{key} needs both parts: {{ initial = "...", rate = "..." }}')
        if "dose_scale" in entry and "dose" not in entry:
            raise InputError(f'{key} has a dose_scale but no dose; add dose = "COLUMN"')

        def steady(part: str) -> Node:
            node = parse(entry.get(part, 1), f"{key}.{part}", known)
            if varying := sorted(self.needed([node]) - {*self._steady_names, *self.expressions}):
                raise InputError(
                    f"{key}.{part} uses {varying[0]!r}, which varies; "
                    "use only parameters and constants"
                )
            return node

        dose, reset = (read_events(entry.get(part), f"{key}.{part}") for part in ("dose", "reset"))
        rate = parse(entry["rate"], f"{key}.rate", known)
        return State(steady("initial"), rate, dose, reset, steady("dose_scale") if dose else None)

    def _output(self, name: str, given: Any, known: Collection[str]) -> Output:
        key = f"outputs.{name}"
        if not re.fullmatch(r"\w[\w .-]{0,59}", name):
            raise InputError(
                f"the output name {name!r} is not plain; use letters, digits and spaces, "
                "and --value for its column"
            )
        entry = inline_table(given, key, "value", ["scale"])
        if entry.get("scale", "linear") not in ("linear", "log"):
            raise InputError(f'{key}.scale is {entry["scale"]!r}; give "linear" or "log"')
        if self.stan_code and "value" in entry:
            raise InputError(
                f"{key} has an expression, but [stan] supplies the signal; write {name} = {{}}"
            )
        value = None if self.stan_code else parse(entry.get("value"), key, known)
        return Output(value, entry.get("scale") == "log")


def _declared_names(sections: Mapping[str, Mapping[str, Any]]) -> list[str]:
    owner = {"t": "time"}
    if sum(map(len, sections.values())) > MAX_NAMES:
        raise InputError(
            f"the model has over {MAX_NAMES} names; write it as a Stan function instead"
        )
    for section in _NAMING_SECTIONS:
        for name in sections[section]:
            if not NAME.fullmatch(str(name)):
                raise InputError(
                    f"{name!r} in [{section}] cannot be a name; use ASCII letters, digits and "
                    "underscores, starting with a letter and not ending with an underscore"
                )
            if name in owner:
                raise InputError(
                    f"{name!r} in [{section}] already stands for {owner[name]}; rename it"
                )
            owner[name] = f"one of the {section}"
    return list(owner)


def _constant(name: str, given: Any) -> float | str:
    """A number, or the column that holds one for each experiment."""
    if isinstance(given, Mapping):
        only_keys(given, ["column"], f"constants.{name}")
        return str(given.get("column", name))
    return number(given, f"constants.{name}")


def _stan_source(sections: Mapping[str, Mapping[str, Any]], folder: Path) -> tuple[str, str]:
    stan = sections["stan"]
    if not stan:
        return "", ""
    only_keys(stan, ["file", "code", "function"], "[stan]")
    if any(sections[key] for key in ("states", "expressions", "inputs", "solver", "time")):
        raise InputError(
            "[stan] supplies the signal; keep only [parameters], [constants] and [outputs] with it"
        )
    function = str(stan.get("function", ""))
    if not NAME.fullmatch(function) or ("file" in stan) == ("code" in stan):
        raise InputError(
            '[stan] needs function = "NAME" and either file = "FILE.stan" or code = "..."'
        )
    code = (
        str(stan["code"])
        if "code" in stan
        else decode(read_bytes(folder / str(stan["file"]), MAX_FILE_BYTES))[0]
    )
    if not re.search(rf"\b{function}\s*\(", code):
        raise InputError(f"the Stan code defines no function {function!r}; correct stan.function")
    return code, function
