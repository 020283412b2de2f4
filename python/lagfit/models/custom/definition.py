"""A user's model, checked: from a TOML file or from the same tables in Python."""

import copy
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path

from lagfit.errors import InputError, character, number
from lagfit.models.custom.derived import Formula, read_derived
from lagfit.models.custom.expression import NAME, Node, in_order, names_through, parse
from lagfit.models.custom.inputs import Input, read_input
from lagfit.models.custom.keys import TomlTable, as_mapping, only_keys
from lagfit.models.custom.ordering import bounded_parameters
from lagfit.models.custom.outputs import Output, Response, read_output
from lagfit.models.custom.parameters import read_parameter
from lagfit.models.custom.plan import Plan
from lagfit.models.custom.rules import by_rule, is_rule
from lagfit.models.custom.states import State, read_state
from lagfit.models.priors import Prior
from lagfit.models.sbml.model_file import sbml_tables
from lagfit.reading.layouts.cells import decode, read_bytes
from lagfit.series.experiment import Experiment, rows_key

MAX_FILE_BYTES = 1_000_000
MAX_NAMES = 3000
_NAMING_SECTIONS = ["parameters", "constants", "inputs", "expressions", "states"]
SECTIONS = [*_NAMING_SECTIONS, "outputs", "derived", "time", "solver", "stan", "sbml"]


class Model:
    """A model of your own. The keyword arguments are the tables of a model file.

    ```python
    Model(
        parameters={"k": {"prior": "lognormal(0, 1)"}},
        states={"x": {"initial": "1", "rate": "-k * x"}},
        outputs={"x": "x"},
    )
    ```
    """

    def __init__(self, name: str = "model", folder: str | Path = ".", **tables: TomlTable) -> None:
        self.name = name
        only_keys(tables, SECTIONS, "the model", "section")
        sections = {key: as_mapping(tables.get(key, {}), f"[{key}]") for key in SECTIONS}
        if sections["sbml"]:
            only_keys(sections["sbml"], ["file"], "[sbml]")
            sections = sbml_tables(Path(folder, str(sections["sbml"]["file"])), sections)
        known = _declared_names(sections)
        self.parameters = {k: read_parameter(k, v) for k, v in sections["parameters"].items()}
        self.bounded = bounded_parameters(
            self.parameters, self.priors({}), [*known, *sections["derived"]]
        )
        self.constants = {k: _constant(k, v) for k, v in sections["constants"].items()}
        self.ruled_constants = [
            k for k, v in sections["constants"].items() if isinstance(v, Mapping) and "rule" in v
        ]
        self.inputs: dict[str, Input] = {
            k: read_input(v, f"inputs.{k}", known) for k, v in sections["inputs"].items()
        }
        self.expressions = in_order(
            {k: parse(v, f"expressions.{k}", known) for k, v in sections["expressions"].items()}
        )
        self.states = {
            k: read_state(k, v, known, self.expressions, self._steady_names, self.inputs)
            for k, v in sections["states"].items()
        }
        self._check_delays()
        self.plan = Plan()
        self.stan_code, self.stan_function = _stan_source(sections, Path(folder))
        self.outputs: dict[str, Output] = {
            k: read_output(k, v, known, self.expressions, self._steady_names, bool(self.stan_code))
            for k, v in sections["outputs"].items()
        }
        self._read_time(sections["time"])
        for key in (key for key, response in self.responses.items() if response.lag):
            state = self.unused_name("lagged")
            self.outputs[key], self.states[state] = self.outputs[key].with_lag_as(state)
        self.solver = dict(sections["solver"])
        stan = {"code": self.stan_code, "function": self.stan_function} if self.stan_code else {}
        self.tables = {key: table for key, table in (sections | {"stan": stan}).items() if table}
        self.names = known
        self.formulas({})
        if not self.parameters or not self.outputs:
            raise InputError(
                "the model needs [parameters] and [outputs]; see the model file reference"
            )

    @classmethod
    def from_file(cls, path: str | Path) -> "Model":
        """Read a model file."""
        path = Path(path)
        text = decode(read_bytes(path, MAX_FILE_BYTES))[0]
        try:
            tables = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            cure = _toml_cure(text, str(error))
            raise InputError(f"{path} is not valid TOML ({error}); {cure}") from None
        try:
            only_keys(tables, SECTIONS, "the model", "section")
            return cls(path.stem, path.parent, **tables)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def priors(self, given: Mapping[str, Prior]) -> dict[str, Prior]:
        """Of each parameter, with those that are given in place of the file's."""
        return {
            name: given[name].within(*p.limits, name) if name in given else p.prior
            for name, p in self.parameters.items()
        }

    def needed(self, nodes: Collection[Node]) -> set[str]:
        """Every name that the nodes use, directly or through [expressions]."""
        return names_through(nodes, self.expressions)

    def unused_name(self, name: str) -> str:
        """That name or one like it, for something that lagfit adds."""
        while any(name in getattr(self, section) for section in _NAMING_SECTIONS):
            name += "1"
        return name

    def changed(
        self,
        states: Mapping[str, State] | None = None,
        inputs: Mapping[str, Input] | None = None,
        expressions: Mapping[str, Node] | None = None,
    ) -> "Model":
        """A copy with these added or replaced."""
        model = copy.copy(self)
        model.states = {**self.states, **(states or {})}
        model.inputs = {**self.inputs, **(inputs or {})}
        model.expressions = {**self.expressions, **(expressions or {})}
        return model

    def start_of(self, experiment: Experiment) -> float:
        """When its states have their initial values. Unless [time] says, that is at its first row
        if it has NONMEM's layout, or at any earlier event that the model itself lists. Otherwise
        it is 0, or earlier if the first interval of a gain begins before that."""
        if "start" in (time := self.tables.get("time", {})):
            return by_rule(time["start"], "time.start")
        if experiment.first_row is None:
            gains = (experiment.inputs[rows_key(k)] for k, x in self.responses.items() if x.gained)
            return float(min([0, *(rows[0] - spans[0] for rows, spans in gains)]))
        events = [each for s in self.states.values() for each in (s.dose, s.reset) if each]
        listed = [each.among({})[:, 0] for each in events if not each.column]
        return float(min([experiment.first_row, *(t for times in listed for t in times)]))

    def starting_with(self, experiments: Collection[Experiment]) -> "Model":
        """A copy whose `start_time` is that of the earliest."""
        model = copy.copy(self)
        model.start_time = min(map(self.start_of, experiments))
        return model

    def formulas(self, more: TomlTable) -> dict[str, Formula]:
        """Those of [derived], and more in the same form."""
        table = {**self.tables.get("derived", {}), **more}
        return read_derived(table, self.names, self.expressions, self._steady_names)

    @property
    def has_rules(self) -> bool:
        entries = [*self.tables["parameters"].values(), self.tables.get("time")]
        starts = [entry.get("start") for entry in entries if isinstance(entry, Mapping)]
        return bool(self.ruled_constants) or any(map(is_rule, starts))

    @property
    def is_complete(self) -> bool:
        """Whether it leaves neither a prior nor a rule to the data."""
        return not (self.has_rules or any(each.default for each in self.parameters.values()))

    @property
    def columns(self) -> list[Node]:
        """What the program works out: each output, then each one's size if any has one, and then
        the terms of their responses."""
        outputs = self.outputs.values()
        sizes = [output.sd or Node("number", "1.0") for output in outputs]
        values = [output.value for output in outputs if output.value]
        terms = [node for each in self.responses.values() for node in each.terms.values()]
        return values + sizes * any(output.sd for output in outputs) + terms

    @property
    def width(self) -> int:
        """How many columns the program's signal has."""
        return len(self.outputs) * (1 + any(output.sd for output in self.outputs.values()))

    @property
    def responses(self) -> dict[str, Response]:
        """Of the outputs that have one."""
        return {name: each.response for name, each in self.outputs.items() if each.response}

    @property
    def sampled_names(self) -> dict[str, str]:
        """For each parameter, that of what Stan samples: itself, or its quantile."""
        return {k: self.bounded[k].quantile if k in self.bounded else k for k in self.parameters}

    @property
    def delays(self) -> dict[str, Node]:
        """Of the inputs that have one."""
        return {name: item.delay for name, item in self.inputs.items() if item.delay}

    @property
    def needs_solver(self) -> bool:
        """Whether any of it is solved numerically."""
        return bool(self.states and (self.plan.numerical or self.steady_state))

    @property
    def has_events(self) -> bool:
        return self.plan.restarts or any(
            state.dose or state.reset for state in self.states.values()
        )

    @property
    def _steady_names(self) -> dict[str, bool]:
        """Those that do not vary in time, and whether each is a parameter."""
        return {name: name in self.parameters for name in [*self.parameters, *self.constants]}

    def _check_delays(self) -> None:
        for name, node in self.delays.items():
            if varying := sorted(self.needed([node]) - {*self._steady_names, *self.expressions}):
                raise InputError(
                    f"inputs.{name}.delay uses {varying[0]!r}, which varies; "
                    "use only parameters and constants"
                )
        for name, state in self.states.items():
            if late := sorted(self.needed(state.terms.values()) & self.delays.keys()):
                raise InputError(
                    f"the doses of {name} depend on {late[0]}, which has a delay; "
                    "give them an input without one"
                )

    def _read_time(self, table: TomlTable) -> None:
        only_keys(table, ["start", "steady_state", "before", "switch_width"], "[time]")
        self.start_time = by_rule(table.get("start", 0), "time.start")
        number(table.get("switch_width", 0), "time.switch_width")  # allowed, and of no effect
        self.steady_state: bool | str = table.get("steady_state", False)
        if self.steady_state not in [False, *([True, *self.constants] if self.states else [])]:
            raise InputError(
                "time.steady_state must be true, false or a constant's name, and needs [states]"
            )
        self.before = dict(as_mapping(table.get("before", {}), "time.before"))
        for name in [*self.before, *self.before.values()]:
            if not (isinstance(name, str) and name in self._steady_names and self.steady_state):
                raise InputError(
                    f"time.before has {name!r}; pair parameters or constants, and set steady_state"
                )


def _toml_cure(text: str, error: str) -> str:
    """Text that was pasted may have a space or a quotation mark that only looks like TOML's."""
    place = re.search(r"line (\d+), column (\d+)", error)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if found.isascii():
        return "correct it, and quote expressions"
    return f"it has {character(found)} there, so type that again in plain ASCII"


def _declared_names(sections: Mapping[str, TomlTable]) -> list[str]:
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


def _constant(name: str, given: object) -> float | str | list[float]:
    """A number, or a list or the column that holds one for each experiment."""
    if isinstance(given, list | tuple):
        return [number(value, f"a value of constants.{name}") for value in given]
    if isinstance(given, Mapping):
        only_keys(given, ["rule"] if "rule" in given else ["column"], f"constants.{name}")
        if "rule" in given:
            return by_rule(given["rule"], f"constants.{name}.rule")
        return str(given.get("column", name))
    return number(given, f"constants.{name}")


def _stan_source(sections: Mapping[str, TomlTable], folder: Path) -> tuple[str, str]:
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
