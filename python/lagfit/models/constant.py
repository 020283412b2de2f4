"""A constant mean."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from lagfit.models.codegen.signal import SignalCode, StanData
from lagfit.models.experiments import with_parameters_per_experiment
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, SignalModel, Starts, merge_priors, read_settings
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import GivenSettings


@dataclass(frozen=True)
class Settings:
    """There are none."""


def bind(
    dataset: Dataset,
    settings: GivenSettings,
    priors: Mapping[str, Prior],
    per_experiment: Collection[str],
) -> Problem:
    read_settings(Settings, {**settings, **dataset.experiments[0].settings})
    values = dataset.values_of(0)
    mean = float(values.mean())
    defaults = {"mu": Prior.of("normal", mean, 10 * float(values.std()) or 1.0)}
    each: list[StanData] = [{} for _ in dataset.experiments]
    problem = Problem(
        "constant",
        SignalCode("A constant mean.", "constant_signal", ["t", "mu"], values=each),
        dataset,
        merge_priors(defaults, priors, positive=()),
        starts=Starts({"mu": mean}, count=1),
        units={"mu": dataset.units[0]},
        defaults=["mu"] * ("mu" not in priors),
    )
    return with_parameters_per_experiment(problem, per_experiment)


MODEL = SignalModel("constant", ["mu"], bind, {"mu": 10.0}, "0:999:1000", needs_time=False)
