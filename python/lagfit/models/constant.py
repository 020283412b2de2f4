"""A constant mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, SignalModel, merge_priors, read_settings, stan_program
from lagfit.series.dataset import Dataset


@dataclass(frozen=True)
class Settings:
    """There are none."""


def bind(dataset: Dataset, settings: Mapping[str, Any], priors: Mapping[str, Prior]) -> Problem:
    read_settings(Settings, settings)
    values = dataset.values_of(0)
    mean = float(values.mean())
    defaults = {"mu": Prior.of("normal", mean, 10 * float(values.std()))}
    return Problem(
        "constant",
        stan_program("constant.stan"),
        dataset,
        merge_priors(defaults, priors, positive=()),
        start={"mu": mean},
        n_starts=1,
        units={"mu": dataset.units[0]},
    )


MODEL = SignalModel("constant", ["mu"], bind, {"mu": 10.0}, "0:999:1000", needs_time=False)
