"""Two studies from R's `datasets`, with what its `nlme` finds under independent noise."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import real_folder


class Study(NamedTuple):
    file: str
    model: lagfit.Model
    columns: dict
    values: dict  # the estimate and its standard error, of the logarithm where the model has that
    spreads: dict


THEOPHYLLINE = Study(
    "theoph.csv",
    lagfit.Model(
        parameters={
            "ke": "lognormal(log(0.1), 2)",
            "ka": {"prior": "lognormal(0, 2)", "spread": True},
            "Cl": {"prior": "lognormal(log(0.05), 2)", "spread": True},
        },
        constants={"Dose": {"column": "Dose"}},
        outputs={"conc": "Dose * ke * ka / Cl / (ka - ke) * (exp(-ke * t) - exp(-ka * t))"},
    ),
    {"experiment": "Subject", "time": "Time"},
    {"ke": (-2.455, 0.052), "ka": (0.466, 0.198), "Cl": (-3.227, 0.060)},
    {"ka_spread": 0.644, "Cl_spread": 0.167},
)
LOBLOLLY = Study(
    "loblolly.csv",
    lagfit.Model(
        parameters={
            "Asym": {"prior": "normal(100, 50)", "spread": True},
            "R0": "normal(0, 20)",
            "lrc": "normal(-3, 2)",
        },
        outputs={"height": "Asym + (R0 - Asym) * exp(-exp(lrc) * t)"},
    ),
    {"experiment": "Seed", "time": "age"},
    {"Asym": (101.45, 2.46), "R0": (-8.63, 0.32), "lrc": (-3.234, 0.034)},
    {"Asym_spread": 3.65},
)


def design(count, times):
    return pd.DataFrame(
        [(e, t) for e in range(count) for t in times], columns=["experiment", "time"]
    )


def fit_real(study, **options):
    return lagfit.fit(study.model, real_folder() / study.file, **study.columns, **options)


def assert_like_nlme(result, study):
    found, reported = result.parameters("iid")["median"], result.table()["estimate"]
    assert result.converged
    for name, (estimate, error) in study.values.items():
        ours = np.log(reported[name]) if study is THEOPHYLLINE else reported[name]
        assert abs(ours - estimate) < error / 3, name
    for name, spread in study.spreads.items():  # nlme's are of maximum likelihood, and so smaller
        assert spread < found[name] < 1.2 * spread
