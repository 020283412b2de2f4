"""The options that `fit` and its relatives share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

import numpy as np

from lagfit.errors import InputError, suggest
from lagfit.noise.spec import NoiseSpec, parse_noise
from lagfit.series.columns import Reading

# A noise model for each output, where None is `auto`.
Request = tuple[NoiseSpec | None, ...]


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `lagfit.fit`. docs/reference.md describes each."""

    noise: str | Sequence[str] = "auto"
    likelihood: str = "exact"
    method: str = "nuts"
    engine: str = "auto"
    seed: int = 1
    draws: int | None = None
    attempts: int = 4
    threads: int | None = None
    search: str | None = None
    priors: Mapping[str, str] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    every: int = 1
    time: str | int | None = None
    value: str | int | Sequence[str] = ()
    replicate: str | int | None = None
    time_unit: str | None = None
    decimal: str | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Options":
        known = [item.name for item in fields(cls)]
        if unknown := sorted(given.keys() - known):
            raise InputError(f"unknown option {unknown[0]!r}; {suggest(unknown[0], known)}")
        options = cls(**given)
        choices = {
            "likelihood": ("exact", "conditional"),
            "method": ("nuts", "laplace"),
            "search": ("full", "lazy"),
        }
        for name, allowed in choices.items():
            if getattr(options, name) not in (*allowed, getattr(cls, name)):
                raise InputError(
                    f"{name} is {getattr(options, name)!r}; choose from {', '.join(allowed)}"
                )
        minima = {"seed": 0, "every": 1, "draws": 10, "attempts": 1, "threads": 1}
        for name, least in minima.items():
            if (value := getattr(options, name)) is not getattr(cls, name):
                whole_number(value, name, least)
        return options

    @property
    def reading(self) -> Reading:
        time, replicate = (None if c is None else str(c) for c in (self.time, self.replicate))
        values = [self.value] if isinstance(self.value, str | int) else self.value
        return Reading(
            time, list(map(str, values)), replicate, self.time_unit, self.decimal, self.every
        )

    def requests(self, outputs: Sequence[str]) -> list[Request]:
        texts = [self.noise] if isinstance(self.noise, str) else self.noise or ["auto"]
        return [_request(str(text), outputs) for text in texts]


def generator(seed: int, purpose: str = "") -> np.random.Generator:
    """A stream for each purpose, so that one fit's draws do not depend on which others are made."""
    return np.random.default_rng([seed, *purpose.encode()])


def whole_number(value: Any, name: str, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")
    return int(value)


def _request(text: str, outputs: Sequence[str]) -> Request:
    """Read "ar1", or "prey=ar1,predator=iid", in which an output left out is `auto`."""
    chosen = dict.fromkeys(outputs, "auto" if "=" in text else text)
    if "=" in text:
        for part in re.split(r",(?![^()]*\))", text):
            output, _, name = (word.strip() for word in part.partition("="))
            if output not in outputs:
                raise InputError(
                    f"--noise names the unknown output {output!r}; {suggest(output, outputs)}"
                )
            chosen[output] = name
    return tuple(
        None if name.strip().lower() == "auto" else parse_noise(name) for name in chosen.values()
    )
