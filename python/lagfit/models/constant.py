"""A constant mean."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from lagfit.models.codegen.signal import SignalCode
from lagfit.models.experiments import with_own_parameters
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, SignalModel, merge_priors, read_settings
from lagfit.series.dataset import Dataset


@dataclass(frozen=True)
class Settings:
    """There are none."""


def bind(
    dataset: Dataset, settings: Mapping[str, Any], priors: Mapping[str, Prior], own: Collection[str]
) -> Problem:
    read_settings(Settings, {**settings, **dataset.experiments[0].settings})
    values = dataset.values_of(0)
    mean = float(values.mean())
    defaults = {"mu": Prior.of("normal", mean, 10 * float(values.std()) or 1.0)}
    each: list[dict[str, Any]] = [{} for _ in dataset.experiments]
    problem = Problem(
        "constant",
        SignalCode("A constant mean.", "constant_signal", ["t", "mu"], values=each),
        dataset,
        merge_priors(defaults, priors, positive=()),
        start={"mu": mean},
        n_starts=1,
        units={"mu": dataset.units[0]},
    )
    return with_own_parameters(problem, own)


MODEL = SignalModel("constant", ["mu"], bind, {"mu": 10.0}, "0:999:1000", needs_time=False)
