"""Logistic growth, with priors that scale to the series."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lagfit.errors import InputError
from lagfit.models.priors import Prior
from lagfit.models.problem import (
    Problem,
    SignalModel,
    merge_priors,
    observed_times,
    read_settings,
    stan_program,
)
from lagfit.series.dataset import Dataset

PARAMETERS = ["r", "kappa", "x0"]


@dataclass(frozen=True)
class Settings:
    solver: str = field(default="closed", metadata={"choices": ["rk45", "closed"]})
    t0: float | None = None  # when x is x0


def bind(dataset: Dataset, settings: Mapping[str, Any], priors: Mapping[str, Prior]) -> Problem:
    chosen = read_settings(Settings, settings)
    times, values = observed_times(dataset), dataset.series[0].values
    t0, notes = chosen.t0, []
    if t0 is None:
        t0 = 0.0 if 0 <= times[0] <= np.ptp(times) / 2 else float(times[0])
        if t0:
            notes.append(f"x0 is the size at the first time, {t0:g} (--set t0=... changes that)")
    if t0 > times[0]:
        raise InputError(f"t0 is {t0:g}, after the first time; give {times[0]:g} or less")
    top = float(np.quantile(dataset.values_of(0), 0.98))
    if top <= 0:
        raise InputError(
            "logistic growth needs positive values; check the column (--value) and its sign"
        )
    span, edge = times[-1] - t0, max(2, len(values) // 20)
    early, late = (max(float(part.mean()), top / 100) for part in (values[:edge], values[-edge:]))
    defaults = {
        "r": Prior.of("lognormal", np.log(8 / span), 2),
        "kappa": Prior.of("lognormal", np.log(top), 1.5),
        "x0": Prior.of("lognormal", np.log(top / 30), 3),
    }
    return Problem(
        "logistic",
        stan_program("logistic.stan"),
        dataset,
        merge_priors(defaults, priors, positive=PARAMETERS),
        {"t0": t0, "use_solver": int(chosen.solver == "rk45")},
        start={"r": 8 / span, "kappa": late, "x0": early},
        n_starts=4,
        units={
            "r": f"1/{dataset.time_unit}" if dataset.time_unit else "",
            "kappa": dataset.units[0],
            "x0": dataset.units[0],
        },
        notes=notes,
    )


MODEL = SignalModel("logistic", PARAMETERS, bind, {"r": 0.5, "kappa": 50, "x0": 1}, "0:20:2000")
