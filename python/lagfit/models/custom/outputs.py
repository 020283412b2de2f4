"""A model file's outputs: states -> value -> response -> + background -> family."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from lagfit.errors import InputError, number
from lagfit.models.custom.expression import Node, names_through, parse
from lagfit.models.custom.keys import TomlTable, as_mapping, inline_table, only_keys, whole_number
from lagfit.models.custom.states import State
from lagfit.models.custom.trees import ZERO, chain
from lagfit.models.families import NORMAL, Family, find_family

_KEYS = ["scale", "sd", "known_sd", "dvid", "cmt", "family", "response", "gained", "background"]
_KINDS = ["column", "width", "lag"]
TIMED = ("shift", "width")  # the terms of a response that are lengths of time


@dataclass(frozen=True)
class Response:
    """How an instrument sees a value. One of `column`, `width`, `lag` and `gained` is set."""

    column: str = ""
    width: Node | None = None
    lag: Node | None = None
    gained: bool = False
    interval: float = 0.0  # of a gain, unless it is the time since the row before
    shift: Node = ZERO
    background: Node = ZERO

    @property
    def convolves(self) -> bool:
        return bool(self.column or self.width)

    @property
    def terms(self) -> dict[str, Node]:
        """What the program must work out besides the value."""
        terms = {"background": self.background, "shift": self.shift, "width": self.width}
        return {name: node for name, node in terms.items() if node and node != ZERO}


@dataclass(frozen=True)
class Output:
    value: Node | None  # None where a Stan function supplies it
    log_scale: bool
    sd: Node | None = None  # on the scale that is fitted
    known_sd: bool = False  # whether IID noise has just the size that the data gives
    dvid: str = ""  # how its rows are marked, where outputs share a column of values
    cmt: int = 0
    family: Family | None = None
    response: Response | None = None

    def with_lag_as(self, name: str) -> tuple["Output", State]:
        """A first-order lag is a state of that name, with the rate (value - itself) / lag."""
        assert self.value and self.response and self.response.lag
        itself = Node("name", name)
        rate = chain("/", chain("-", self.value, itself), self.response.lag)
        return replace(self, value=itself), State(ZERO, rate)


def read_output(
    name: str,
    given: object,
    known: Collection[str],
    expressions: Mapping[str, Node],
    steady: Collection[str],
    in_stan: bool,
) -> Output:
    """`steady` are the names that do not vary in time. `in_stan`, a function gives the value."""
    key = f"outputs.{name}"
    if not re.fullmatch(r"\w[\w .-]{0,59}", name):
        raise InputError(
            f"the output name {name!r} is not plain; use letters, digits and spaces, "
            "and --value for its column"
        )
    entry = inline_table(given, key, "value", _KEYS)
    if entry.get("scale", "linear") not in ("linear", "log"):
        raise InputError(f'{key}.scale is {entry["scale"]!r}; give "linear" or "log"')
    if in_stan and "value" in entry:
        raise InputError(
            f"{key} has an expression, but [stan] supplies the signal; write {name} = {{}}"
        )
    if in_stan and (extra := [k for k in ("response", "gained", "background") if k in entry]):
        raise InputError(f"{key}.{extra[0]} cannot go with [stan]; work it out in the function")
    value = None if in_stan else parse(entry.get("value"), key, known)
    sd = parse(entry["sd"], f"{key}.sd", known) if "sd" in entry else None
    if sd and (in_stan or "known_sd" in entry):
        raise InputError(f"{key}.sd goes with neither [stan] nor known_sd; remove one")
    response = _response(entry, key, known)
    for part in TIMED:
        used = names_through([getattr(response, part, None) or ZERO], expressions)
        if varying := sorted(used - {*steady, *expressions}):
            raise InputError(
                f"{key}.response.{part} uses {varying[0]!r}, which varies; "
                "use only parameters and constants"
            )
    if value and "background" in entry:
        background = parse(entry["background"], f"{key}.background", known)
        value = value if response else chain("+", value, background)
        response = response and replace(response, background=background)
    return Output(
        value,
        entry.get("scale") == "log",
        sd,
        entry.get("known_sd") is True,
        str(entry.get("dvid", "")),
        whole_number(entry["cmt"], f"{key}.cmt") if "cmt" in entry else 0,
        find_family(entry.get("family", NORMAL), f"{key}.family"),
        response,
    )


def _response(entry: TomlTable, key: str, known: Collection[str]) -> Response | None:
    if (gained := entry.get("gained", False)) is not False:
        if "response" in entry:
            raise InputError(f"{key} has both gained and a response; add states for the response")
        if gained is not True and not number(gained, f"{key}.gained, unless it is true,") > 0:
            raise InputError(f"{key}.gained is {gained!r}; give true, or a positive interval")
        return Response(gained=True, interval=0.0 if gained is True else float(gained))
    if "response" not in entry:
        return None
    key, given = f"{key}.response", entry["response"]
    table = as_mapping({"column": given} if isinstance(given, str) else given, key)
    only_keys(table, [*_KINDS, "shift"], key)
    if sum(kind in table for kind in _KINDS) != 1:
        raise InputError(f'{key} needs just one of column = "NAME", lag = "..." and width = "..."')
    if "lag" in table and "shift" in table:
        raise InputError(f"{key}.shift cannot go with a lag; give the model's input a delay")
    nodes = {k: parse(text, f"{key}.{k}", known) for k, text in table.items() if k != "column"}
    return Response(
        str(table.get("column", "")),
        nodes.get("width"),
        nodes.get("lag"),
        shift=nodes.get("shift", ZERO),
    )
