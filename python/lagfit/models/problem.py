"""The interface that every signal model offers, built-in or not."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from lagfit.arrays import Floats, Ints
from lagfit.caution import Caution
from lagfit.errors import InputError, number, suggest
from lagfit.files import shipped
from lagfit.models.priors import Prior
from lagfit.series.dataset import Dataset

T = TypeVar("T")


@dataclass(frozen=True)
class Solver:
    """The ODE solver of a model whose accuracy has to be checked."""

    method: str  # rk45 or bdf
    relative_tolerance: float
    absolute_tolerance: float
    max_steps: int  # between two outputs

    def tighter(self) -> "Solver":
        return Solver(
            self.method,
            self.relative_tolerance / 100,
            self.absolute_tolerance / 1000,
            3 * self.max_steps,
        )

    def to_stan(self) -> dict[str, Any]:
        return {
            "use_bdf": int(self.method == "bdf"),
            "relative_tolerance": self.relative_tolerance,
            "absolute_tolerance": self.absolute_tolerance,
            "max_steps": self.max_steps,
        }


@dataclass(frozen=True, eq=False)
class Problem:
    """A signal model bound to data: all that its Stan program needs, but for the noise model."""

    name: str
    program: str  # self-contained Stan code
    dataset: Dataset
    priors: Mapping[str, Prior]  # of the signal's parameters, in the program's order
    data: Mapping[str, Any] = field(default_factory=dict)  # the program's own
    start: Mapping[str, float] = field(default_factory=dict)  # else the prior's median
    n_starts: int = 8
    unscattered: Sequence[str] = ()  # parameters that every start takes from `start`
    units: Mapping[str, str] = field(default_factory=dict)
    outputs: Sequence[str] = ("value",)
    log_outputs: Sequence[int] = ()  # outputs whose data and signal are logarithms
    stan_names: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # own and prior's
    noise_priors: Mapping[str, Prior] = field(default_factory=dict)  # by NAME or NOISE:NAME
    fixed: Mapping[str, float] = field(default_factory=dict)  # noise coefficients
    solver: Solver | None = None
    notes: Sequence[str] = ()
    cautions: Sequence[Caution] = ()

    @cached_property
    def times(self) -> Floats:
        return observed_times(self.dataset)

    @cached_property
    def observed(self) -> Floats:
        return np.concatenate([series.values for series in self.dataset.series])

    @cached_property
    def sd(self) -> Floats:
        """The size that the user gave for each observation's noise, and else 1."""
        return np.concatenate([series.size for series in self.dataset.series])

    @cached_property
    def signal_index(self) -> Ints:
        """For each observation, its place in the program's signal."""
        return np.concatenate(
            [
                series.output * len(self.times) + np.searchsorted(self.times, series.time)
                for series in self.dataset.series
            ]
        )

    def split(self, stacked: Floats) -> list[Floats]:
        """Cut an array with a row for each observation into one for each series."""
        return np.split(stacked, np.cumsum([len(s.values) for s in self.dataset.series])[:-1])

    def by_output(self, stacked: Floats) -> list[Floats]:
        """The same, into one for each output."""
        sizes = [len(self.dataset.values_of(k)) for k in range(len(self.outputs))]
        return np.split(stacked, np.cumsum(sizes)[:-1])

    def of_output(self, output: int) -> str:
        """For messages: " of NAME", or nothing if there is only one."""
        return f" of {self.outputs[output]}" if len(self.outputs) > 1 else ""

    def names_in_stan(self, parameter: str) -> tuple[str, str]:
        return self.stan_names.get(parameter, (parameter, f"prior_{parameter}"))


def _as_they_are(values: Mapping[str, float]) -> tuple[dict[str, str], dict[str, Any]]:
    return {}, {}


@dataclass(frozen=True)
class SignalModel:
    """`bind` takes the data, the user's settings and the user's priors for `parameters`."""

    name: str
    parameters: Sequence[str]
    bind: Callable[[Dataset, Mapping[str, Any], Mapping[str, Prior]], Problem]
    example: Mapping[str, float]  # values to simulate with, unless others are given
    example_times: str | None = None  # FIRST:LAST:COUNT
    outputs: Sequence[str] = ("value",)
    input_columns: Mapping[str, str] = field(default_factory=dict)
    needs_time: bool = True
    masks: bool = False  # whether it drops samples, and so does the thinning itself afterwards
    units: tuple[str, str] = ("", "")  # of simulated times and values
    # From the values to simulate with, priors that allow them and default settings.
    for_simulation: Callable[[Mapping[str, float]], tuple[dict[str, str], dict[str, Any]]] = (
        _as_they_are
    )


def observed_times(dataset: Dataset) -> Floats:
    return np.unique(np.concatenate([series.time for series in dataset.series]))


def merge_priors(
    defaults: Mapping[str, Prior], given: Mapping[str, Prior], positive: Sequence[str]
) -> dict[str, Prior]:
    """The user's priors in place of the defaults, kept to the range that the model allows."""
    return {
        name: given[name].within(0 if name in positive else -np.inf, np.inf, name)
        if name in given
        else default
        for name, default in defaults.items()
    }


def read_settings(kind: type[T], given: Mapping[str, Any]) -> T:
    """Fill a dataclass of settings. A field's metadata may hold `choices` or an `above` limit."""
    known = {item.name: item for item in fields(kind)}  # type: ignore[arg-type]
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in known:
            raise InputError(f"this model has no setting {name!r}; {suggest(name, known)}")
        rules = known[name].metadata
        if known[name].type in (str, str | None):
            values[name] = str(value)
            if values[name] not in rules.get("choices", [values[name]]):
                raise InputError(f"{name} is {value!r}; choose from {', '.join(rules['choices'])}")
        else:
            values[name] = number(value, name)
            if values[name] <= rules.get("above", -np.inf):
                raise InputError(f"{name} is {value}; give a number above {rules['above']:g}")
    return kind(**values)


@cache
def stan_program(name: str) -> str:
    """A shipped Stan file with its includes written out."""
    return expand_includes(shipped("stan", name).read_text(encoding="utf-8"))


def expand_includes(code: str) -> str:
    """Write out each #include of a shipped file, indented as its block."""

    def indented(match: re.Match[str]) -> str:
        before = re.sub(r"(?s)//[^\n]*|/\*.*?\*/", "", code[: match.start()])
        margin = "  " * (before.count("{") - before.count("}"))
        return "".join(
            margin * bool(line) + line + "\n" for line in stan_program(match[1]).splitlines()
        )

    return re.sub(r"(?m)^#include (\S+)\n", indented, code)
