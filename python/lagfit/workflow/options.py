"""The options that `fit` and its relatives share."""

import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TypedDict, TypeVar, get_type_hints

import numpy as np
import pandas as pd

from lagfit.errors import InputError, number, suggest
from lagfit.inference.choice import ENGINES, choose_engine
from lagfit.models.families import FAMILIES, NORMAL
from lagfit.models.groups import Groups
from lagfit.models.problem import Problem
from lagfit.noise import ANCHORED
from lagfit.noise.spec import NoiseSpec, parse_noise
from lagfit.reading.groups import Grouping
from lagfit.reading.options import Reading, read_exclusions, read_ranges, read_span
from lagfit.reading.plate_maps import PlateMap
from lagfit.reading.times import SECONDS
from lagfit.series.experiment import family

F = TypeVar("F", bound=Callable[..., object])
Columns = str | int | Sequence[str | int]
Labels = str | float | Sequence[str | float]
# A noise model for each output, where None is `auto`.
Request = tuple[NoiseSpec | None, ...]


class DiagnosisKeywords(TypedDict, total=False):
    noise: str | Sequence[str]
    every: int
    time: Columns | None
    value: Columns
    sd: Columns
    replicate: Columns | None
    time_unit: str | None
    time_origin: str | float | None
    decimal: str | None
    exclude: str | int | Sequence[str | int]
    experiment: Columns | None
    table: int | None
    window: str | tuple[float, float] | None
    sweeps: str | int | Sequence[str | int]
    where: Mapping[str, Labels]


class FitKeywords(DiagnosisKeywords, total=False):
    """The options of `fit` and their types, for typed code that passes them on."""

    likelihood: str
    method: str
    engine: str
    seed: int
    draws: int | None
    attempts: int | None
    threads: int | None
    search: str | None
    time_limit: float | None
    priors: Mapping[str, str]
    fix: Mapping[str, float]
    start: Mapping[str, float]
    settings: Mapping[str, object]
    settings_from: Mapping[str, str]
    per_experiment: str | Sequence[str]
    population: str | Sequence[str]
    group: Columns | None
    reference: str | float | None
    share: str | Sequence[str]
    plate_map: PlateMap | None
    blank: Labels
    derived: Mapping[str, str]
    lower_limit: float | None
    upper_limit: float | None
    beyond_limit: str
    family: str | None


_CHOICES: dict[str, Sequence[str]] = {
    "likelihood": ("exact", "conditional"),
    "method": ("auto", "quick", "profile", "nuts", "laplace"),
    "engine": ENGINES,
    "search": ("full", "lazy"),
    "time_unit": tuple(SECONDS),
    "decimal": (".", ","),
    "beyond_limit": ("censor", "gap"),
    "family": (NORMAL, *FAMILIES),
}
_MINIMA = {"seed": 0, "every": 1, "draws": 10, "attempts": 1, "threads": 1, "table": 1}
_MAXIMA = {
    "draws": 10_000_000,
    "attempts": 100,
    "threads": 1024,
    "workers": 1024,
    "replicates": 100_000,
}
_BY_NAME = {
    "priors": '{"r": "normal(1, 1)"}',
    "fix": '{"rho": 0.9}',
    "start": '{"r": 1}',
    "settings": '{"t0": 0}',
    "settings_from": '{"e_k": "reversal"}',
    "where": '{"Well": "A1"}',
    "derived": '{"doubling": "log(2) / r"}',
}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `lagfit.fit`. docs/reference.md describes each."""

    noise: str | Sequence[str] = "auto"
    likelihood: str = "exact"
    method: str = "auto"
    engine: str = "auto"
    seed: int = 1
    draws: int | None = None
    attempts: int | None = None
    threads: int | None = None
    search: str | None = None
    priors: Mapping[str, str] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    settings: Mapping[str, object] = field(default_factory=dict)
    every: int = 1
    time: Columns | None = None
    value: Columns = ()
    replicate: Columns | None = None
    time_unit: str | None = None
    decimal: str | None = None
    sd: Columns = ()
    time_origin: str | float | None = None
    exclude: str | int | Sequence[str | int] = ()
    time_limit: float | None = None
    experiment: Columns | None = None
    settings_from: Mapping[str, str] = field(default_factory=dict)
    per_experiment: str | Sequence[str] = ()
    derived: Mapping[str, str] = field(default_factory=dict)
    lower_limit: float | None = None
    upper_limit: float | None = None
    beyond_limit: str = "censor"
    table: int | None = None
    window: str | tuple[float, float] | None = None
    sweeps: str | int | Sequence[str | int] = ()
    population: str | Sequence[str] = ()
    where: Mapping[str, Labels] = field(default_factory=dict)
    family: str | None = None
    group: Columns | None = None
    reference: str | float | None = None
    share: str | Sequence[str] = ()
    plate_map: PlateMap | None = None
    blank: Labels = ()
    groups: Groups | None = None  # no keyword: it follows from those and from the data
    thrifty: bool = False  # no keyword: whether it is one of many fits, so every second counts

    @classmethod
    def checked(cls, given: Mapping[str, object], keywords: type = FitKeywords) -> "Options":
        """Every public function's options are checked here. None stands for the default."""
        known = get_type_hints(keywords)
        for name, value in given.items():
            if name not in known:
                raise InputError(f"unknown option {name!r}; {suggest(name, known)}")
            if value is not None:
                _check(name, value)
        chosen = cls(**{k: v for k, v in given.items() if v is not None})  # type: ignore[arg-type]
        if chosen.method in ("quick", "profile"):
            chosen._check_quick()
        if chosen.group is None and chosen.plate_map is None:
            for name in ("reference", "share"):
                if getattr(chosen, name) != getattr(cls, name):
                    raise InputError(f"--{name} needs groups; add --group COLUMN or --plate-map")
        # CmdStan has no other method, so to ask for it is to ask for NUTS.
        by_cmdstan = (chosen.engine, chosen.method) == ("cmdstan", "auto")
        return replace(chosen, method="nuts") if by_cmdstan else chosen

    def engine_for(self, problem: Problem) -> str:
        """Only NUTS runs in CmdStan."""
        unsampled = self.method in ("quick", "profile")
        return "embedded" if unsampled else choose_engine(self.engine, problem)[0]

    def _check_quick(self) -> None:
        for text in self._noises:
            if text.strip().lower() not in ("auto", "iid", ANCHORED):
                raise InputError(
                    f"--method {self.method} samples nothing, and --noise {text} must be "
                    "sampled; leave out --noise, or give --method laplace"
                )

    @property
    def reading(self) -> Reading:
        times, (lines, gaps) = _texts(self.time), read_exclusions(self.exclude)
        replicate, experiment = (
            ",".join(_texts(c)) or None for c in (self.replicate, self.experiment)
        )
        lower, upper = (
            None if x is None else float(x) for x in (self.lower_limit, self.upper_limit)
        )
        return Reading(
            times[0] if len(times) == 1 else None,
            _texts(self.value),
            replicate,
            self.time_unit,
            self.decimal,
            self.every,
            _texts(self.sd),
            self.time_origin,
            lines,
            experiment,
            (lower, upper),
            self.beyond_limit,
            self.table,
            None if self.window is None else read_span(self.window, "--window"),
            read_ranges(self.sweeps, "--sweeps"),
            where={name: _texts(labels) for name, labels in self.where.items()},
            gaps=gaps,
            times=times if len(times) > 1 else (),
        )

    @property
    def separate(self) -> list[str]:
        """What each experiment has for itself."""
        return _names(self.per_experiment)

    @property
    def varying(self) -> list[str]:
        """The parameters that vary between experiments around a population's value."""
        return _names(self.population)

    @property
    def grouping(self) -> Grouping:
        return Grouping(
            ",".join(_texts(self.group)) or None, self.plate_map, (*_texts(self.blank),)
        )

    @property
    def shared(self) -> list[str]:
        """The parameters that do not differ between groups."""
        return _names(self.share)

    def check_parameters(self, flag: str, named: Sequence[str], known: Collection[str]) -> None:
        """That those which the flag names exist, and are not each experiment's own."""
        for name in named:
            if name not in known:
                raise InputError(
                    f"{flag} names the unknown parameter {name!r}; {suggest(name, known)}"
                )
            if name in self.separate:
                raise InputError(f"both {flag} and --per-experiment name {name}; keep one")

    @property
    def listed(self) -> dict[str, list[float]]:
        """The settings that have a number for each experiment."""
        found = {}
        for name, given in self.settings.items():
            numbers = isinstance(given, str) and re.fullmatch(r"[-+.\d\seE]+,.*", given)
            parts = str(given).split(",") if numbers else given
            if isinstance(parts, list | tuple | range | np.ndarray | pd.Series):
                found[name] = [number(part, f"a value of {name}") for part in parts]
        return found

    @property
    def anchored(self) -> bool:
        """Whether that fit was asked for by name."""
        return any(text.strip().lower() == ANCHORED for text in self._noises)

    def requests(self, outputs: Sequence[str], anchored: bool = True) -> list[Request]:
        """With per-experiment noise, the experiments still share its model.

        The anchored fit finds its noise as `auto` does. It is left out unless `anchored`.
        """
        texts = [x for x in self._noises if x.strip().lower() != ANCHORED]
        return [_request(text, outputs) for text in texts + ["auto"] * (anchored and self.anchored)]

    @property
    def _noises(self) -> list[str]:
        return (
            [self.noise] if isinstance(self.noise, str) else list(map(str, self.noise or ["auto"]))
        )


def named_keywords(keywords: type) -> Callable[[F], F]:
    """Show `**options` to `help` and `inspect` as these keywords, with their types and defaults."""

    def name(function: F) -> F:
        signature, defaults = inspect.signature(function), Options()
        named = [
            inspect.Parameter(
                key, inspect.Parameter.KEYWORD_ONLY, default=getattr(defaults, key), annotation=kind
            )
            for key, kind in get_type_hints(keywords).items()
        ]
        explicit = list(signature.parameters.values())[:-1]
        function.__signature__ = signature.replace(parameters=explicit + named)  # type: ignore[attr-defined]
        return function

    return name


def generator(seed: int, purpose: str = "") -> np.random.Generator:
    """A stream for each purpose, so that one fit's draws do not depend on which others are made."""
    return np.random.default_rng([seed, *purpose.encode()])


def whole_number(value: object, name: str, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")
    if int(value) > (most := _MAXIMA.get(name, math.inf)):
        raise InputError(f"{name} is {int(value):,}; give at most {most:,}")
    return int(value)


def _texts(given: object) -> list[str]:
    items = given if isinstance(given, Collection) and not isinstance(given, str) else [given]
    return [str(item) for item in items if item is not None]


def _names(given: str | Sequence[str]) -> list[str]:
    return [word.strip() for item in np.ravel(given) for word in str(item).split(",")]


def _check(name: str, value: object) -> None:
    if name in _CHOICES and not (isinstance(value, str) and value in _CHOICES[name]):
        choices = ", ".join(map(repr, _CHOICES[name]))
        raise InputError(f"unknown {name.replace('_', ' ')} {value!r}; choose from {choices}")
    if name in _MINIMA:
        whole_number(value, name, _MINIMA[name])
    if name in _BY_NAME and not (
        isinstance(value, Mapping) and all(isinstance(k, str) for k in value)
    ):
        raise InputError(f"{name} is {value!r}; give a dict by name, such as {_BY_NAME[name]}")
    listed = isinstance(value, Collection) or (name != "noise" and isinstance(value, Integral))
    if (
        name in ("noise", "value", "sd", "exclude", "per_experiment", "population", "share")
        and not listed
    ):
        raise InputError(f"{name} is {value!r}; give text, or a list")
    if name == "where" and isinstance(value, Mapping) and not all(map(_texts, value.values())):
        raise InputError(f"where is {value!r}; give each column a label, or a list of them")
    if name == "time_limit" and number(value, name) <= 0:
        raise InputError(f"time_limit is {value!r}; give a positive number of seconds")
    if name in ("lower_limit", "upper_limit"):
        number(value, name)
    if name == "time_origin" and value != "first":
        number(value, "time_origin, if it is not 'first',")


def _request(text: str, outputs: Sequence[str]) -> Request:
    """Read "ar1", or "prey=ar1,predator=iid", in which an output left out is `auto`."""
    chosen = dict.fromkeys(map(family, outputs), "auto" if "=" in text else text)
    if "=" in text:
        for part in re.split(r",(?![^()]*\))", text):
            output, _, name = (word.strip() for word in part.partition("="))
            if output not in chosen:
                raise InputError(
                    f"--noise names the unknown output {output!r}; {suggest(output, chosen)}"
                )
            chosen[output] = name
    names = [chosen[family(output)] for output in outputs]
    return tuple(None if name.strip().lower() == "auto" else parse_noise(name) for name in names)
