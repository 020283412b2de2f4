"""Logistic growth, with priors that scale to the series."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lagfit.errors import InputError, number
from lagfit.models.codegen.signal import TIMES, Datum, SignalCode, StanData
from lagfit.models.codegen.text import block, call
from lagfit.models.experiments import with_parameters_per_experiment
from lagfit.models.priors import Prior
from lagfit.models.problem import (
    Problem,
    Recipe,
    SignalModel,
    Starts,
    merge_priors,
    observed_times,
    read_settings,
)
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import GivenSettings

PARAMETERS = ["r", "kappa", "x0"]
_YES, _NO = ("yes", "true", "on", "1", "fit"), ("no", "false", "off", "0", "none")


@dataclass(frozen=True)
class Settings:
    solver: str = field(default="closed", metadata={"choices": ["rk45", "closed"]})
    t0: float | None = None  # when x is x0
    baseline: str = "no"


def bind(
    dataset: Dataset,
    settings: GivenSettings,
    priors: Mapping[str, Prior],
    per_experiment: Collection[str],
) -> Problem:
    chosen = read_settings(Settings, settings)
    each_t0 = [number(e.settings["t0"], "t0") for e in dataset.experiments if "t0" in e.settings]
    if unshared := set(dataset.experiments[0].settings) - {"t0"}:
        raise InputError(f"experiments must share {min(unshared)}; give it with --set")
    times, values = observed_times(dataset), dataset.values_of(0)
    longest = max(dataset.series, key=lambda series: len(series.values)).values
    t0, notes = min(each_t0, default=chosen.t0), []
    if t0 is None:
        t0 = 0.0 if 0 <= times[0] <= np.ptp(times) / 2 else float(times[0])
        if t0:
            notes.append(f"x0 is the size at the first time, {t0:g} (--set t0=... changes that)")
    if t0 > times[0] and not (each_t0 and chosen.solver == "closed"):
        raise InputError(f"t0 is {t0:g}, after the first time; give {times[0]:g} or less")
    baseline = has_baseline(settings)
    floor = float(np.quantile(values, 0.02)) if baseline else 0.0
    top = float(np.quantile(values, 0.98)) - floor
    if top <= 0:
        raise InputError(
            "logistic growth needs positive values; check the column (--value) and its sign"
        )
    span, edge = times[-1] - t0 or 1.0, max(2, len(longest) // 20)
    early, late = (
        max(float(part.mean()) - floor, top / 100) for part in (longest[:edge], longest[-edge:])
    )
    defaults = {
        "r": Prior.of("lognormal", np.log(8 / span), 2),
        "kappa": Prior.of("lognormal", np.log(top), 1.5),
        "x0": Prior.of("lognormal", np.log(top / 30), 3),
    }
    if baseline:
        defaults["baseline"] = Prior.of("normal", floor, top)
    problem = Problem(
        "logistic",
        _signal(dataset, t0, chosen.solver == "rk45", baseline),
        dataset,
        merge_priors(defaults, priors, positive=PARAMETERS),
        starts=Starts({"r": 8 / span, "kappa": late, "x0": early}, count=4),
        units={
            "r": f"1/{dataset.time_unit}" if dataset.time_unit else "",
            **dict.fromkeys(list(defaults)[1:], dataset.units[0]),
        },
        defaults=[name for name in defaults if name not in priors],
        notes=notes,
        recipe=Recipe({**settings, "t0": t0}),
        lacks_baseline=not baseline,
    )
    return with_parameters_per_experiment(problem, per_experiment)


def has_baseline(settings: GivenSettings) -> bool:
    word = str(settings.get("baseline", "no")).lower()
    if word not in _YES + _NO:
        raise InputError(f"baseline is {word!r}; give yes to fit one, or no")
    return word in _YES


def _signal(dataset: Dataset, t0: float, solved: bool, baseline: bool) -> SignalCode:
    values: list[StanData] = []
    for e, experiment in enumerate(dataset.experiments):
        start = number(experiment.settings.get("t0", t0), "t0")
        elapsed = dataset.times_of(e) - start
        # Stan's solvers refuse an output at the initial time itself.
        values.append({"t0": start, "elapsed": np.maximum(elapsed, 1e-12 * (elapsed.max() or 1))})
    if solved:
        function, data = "logistic_solved", [Datum("elapsed", "real", "times", "since x was x0")]
    else:
        function, data = "logistic_curve", [Datum("t0", "real", "", "the time at which x is x0")]
    given = [TIMES] * (not solved) + data
    arguments = [*(datum.name for datum in given), *PARAMETERS]
    about = "Logistic growth: dx/dt = r x (1 - x / kappa), and y = x + noise."
    if not baseline:
        return SignalCode(about, function, arguments, data, values)
    declared = [
        *(each.argument for each in given),
        *(f"real {k}" for k in [*PARAMETERS, "baseline"]),
    ]
    body = [f"return baseline + {call(function, arguments)};"]
    text = "\n".join(block(call("vector above_baseline", declared), body))
    about = about.replace("y = ", "y = baseline + ")
    return SignalCode(about, "above_baseline", [*arguments, "baseline"], data, values, text)


MODEL = SignalModel("logistic", PARAMETERS, bind, {"r": 0.5, "kappa": 50, "x0": 1}, "0:20:2000")
WITH_BASELINE = replace(
    MODEL, parameters=[*PARAMETERS, "baseline"], example={**MODEL.example, "baseline": 5}
)
