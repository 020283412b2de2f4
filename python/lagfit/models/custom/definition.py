"""A user's model, checked: from a TOML file or from the same tables in Python."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from lagfit.errors import InputError, number, suggest
from lagfit.models.custom.expression import Node, parse
from lagfit.models.custom.inputs import Input, read_input
from lagfit.models.priors import Prior, parse_prior
from lagfit.series.cells import decode, read_bytes

MAX_FILE_BYTES = 1_000_000
MAX_NAMES = 500
_NAMING_SECTIONS = ["parameters", "constants", "inputs", "expressions", "states"]
_SECTIONS = [*_NAMING_SECTIONS, "outputs", "time", "solver", "stan"]
_NAME = re.compile(r"[A-Za-z]([A-Za-z0-9_]{0,58}[A-Za-z0-9])?")


@dataclass(frozen=True)
class Parameter:
    prior: Prior
    start: float | None
    unit: str
    limits: tuple[float, float]  # to which a prior that replaces this one is kept


@dataclass(frozen=True)
class State:
    initial: Node
    rate: Node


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
        _only(tables, _SECTIONS, "the model", "section")
        sections = {key: _table(tables.get(key, {}), f"[{key}]") for key in _SECTIONS}
        known = _declared_names(sections)
        self.parameters = {k: _parameter(k, v) for k, v in sections["parameters"].items()}
        self.constants = {k: number(v, f"constants.{k}") for k, v in sections["constants"].items()}
        self.inputs: dict[str, Input] = {
            k: read_input(_entry(v, f"inputs.{k}", "column", ["table", "between"]), f"inputs.{k}")
            for k, v in sections["inputs"].items()
        }
        self.expressions = _in_order(
            {k: parse(v, f"expressions.{k}", known) for k, v in sections["expressions"].items()}
        )
        self.states = {k: self._state(k, v, known) for k, v in sections["states"].items()}
        self.stan_code, self.stan_function = _stan_source(sections, Path(folder))
        self.outputs = {k: self._output(k, v, known) for k, v in sections["outputs"].items()}
        _only(sections["time"], ["start"], "[time]")
        self.start_time = number(sections["time"].get("start", 0), "time.start")
        self.solver = dict(sections["solver"])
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
            _only(tables, _SECTIONS, "the model", "section")
            return cls(path.stem, path.parent, **tables)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def needed(self, nodes: Collection[Node]) -> set[str]:
        """Every name that the nodes use, directly or through [expressions]."""
        names: set[str] = set().union(*(node.names for node in nodes))
        for name, node in reversed(self.expressions.items()):
            if name in names:
                names |= node.names
        return names

    def _state(self, name: str, given: Any, known: Collection[str]) -> State:
        key = f"states.{name}"
        entry = _entry(given, key, "rate", ["initial"])
        if len(entry) < 2:
            raise InputError(f'{key} needs both parts: {{ initial = "...", rate = "..." }}')
        initial = parse(entry["initial"], f"{key}.initial", known)
        allowed = {*self.parameters, *self.constants, *self.expressions}
        if varying := sorted(self.needed([initial]) - allowed):
            raise InputError(
                f"{key}.initial uses {varying[0]!r}, which varies; "
                "use only parameters and constants"
            )
        return State(initial, parse(entry["rate"], f"{key}.rate", known))

    def _output(self, name: str, given: Any, known: Collection[str]) -> Output:
        key = f"outputs.{name}"
        if not re.fullmatch(r"\w[\w .-]{0,59}", name):
            raise InputError(
                f"the output name {name!r} is not plain; use letters, digits and spaces, "
                "and --value for its column"
            )
        entry = _entry(given, key, "value", ["scale"])
        if entry.get("scale", "linear") not in ("linear", "log"):
            raise InputError(f'{key}.scale is {entry["scale"]!r}; give "linear" or "log"')
        if self.stan_code and "value" in entry:
            raise InputError(
                f"{key} has an expression, but [stan] supplies the signal; write {name} = {{}}"
            )
        value = None if self.stan_code else parse(entry.get("value"), key, known)
        return Output(value, entry.get("scale") == "log")


def _table(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of names and values; see the model file reference")
    return value


def _only(
    table: Mapping[str, Any], allowed: Collection[str], where: str, kind: str = "key"
) -> None:
    for key in table:
        if key not in allowed:
            raise InputError(
                f"{where} has the unknown {kind} {key!r}; {suggest(str(key), allowed)}"
            )


def _entry(value: Any, key: str, main: str, others: list[str]) -> Mapping[str, Any]:
    """An inline table, for which its main value alone may stand."""
    entry = value if isinstance(value, Mapping) else {main: value}
    _only(entry, [main, *others], key)
    return entry


def _declared_names(sections: Mapping[str, Mapping[str, Any]]) -> list[str]:
    owner = {"t": "time"}
    if sum(map(len, sections.values())) > MAX_NAMES:
        raise InputError(
            f"the model has over {MAX_NAMES} names; write it as a Stan function instead"
        )
    for section in _NAMING_SECTIONS:
        for name in sections[section]:
            if not _NAME.fullmatch(str(name)):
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


def _parameter(name: str, given: Any) -> Parameter:
    key = f"parameters.{name}"
    entry = _entry(given, key, "prior", ["lower", "upper", "start", "unit"])
    lower = number(entry["lower"], f"{key}.lower") if "lower" in entry else -np.inf
    upper = number(entry["upper"], f"{key}.upper") if "upper" in entry else np.inf
    if "prior" not in entry and not np.isfinite(upper - lower):
        raise InputError(f'{key} needs a prior, such as prior = "lognormal(0, 1)", or both bounds')
    prior = parse_prior(entry.get("prior", f"uniform({lower!r}, {upper!r})"), key).within(
        lower, upper, key
    )
    start = number(entry["start"], f"{key}.start") if "start" in entry else None
    if start is not None and not prior.lower < start < prior.upper:
        raise InputError(
            f"{key}.start is {start:g}; keep it between {prior.lower:g} and {prior.upper:g}"
        )
    if prior.family != "uniform":
        lower, upper = prior.lower, prior.upper
    else:  # its ends are a belief, which another prior may widen; but not a sign or stated bounds
        lower, upper = (lower, upper) if "prior" in entry else (-np.inf, np.inf)
        lower = max(lower, 0.0) if prior.lower >= 0 else lower
    return Parameter(prior, start, str(entry.get("unit", "")), (lower, upper))


def _in_order(expressions: Mapping[str, Node]) -> dict[str, Node]:
    uses = {name: sorted(node.names & expressions.keys()) for name, node in expressions.items()}
    try:
        return {name: expressions[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        raise InputError(
            f"[expressions] go in a circle ({' -> '.join(error.args[1])}); break it"
        ) from None


def _stan_source(sections: Mapping[str, Mapping[str, Any]], folder: Path) -> tuple[str, str]:
    stan = sections["stan"]
    if not stan:
        return "", ""
    _only(stan, ["file", "code", "function"], "[stan]")
    if any(sections[key] for key in ("states", "expressions", "inputs", "solver", "time")):
        raise InputError(
            "[stan] supplies the signal; keep only [parameters], [constants] and [outputs] with it"
        )
    function = str(stan.get("function", ""))
    if not _NAME.fullmatch(function) or ("file" in stan) == ("code" in stan):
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
