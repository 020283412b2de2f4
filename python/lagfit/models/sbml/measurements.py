"""PEtab's measurement table as experiments and their series."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.models.sbml.maths import unsupported
from lagfit.models.sbml.petab import Petab
from lagfit.series.dataset import Dataset, make_series, on_shared_grids
from lagfit.series.experiment import Experiment


class Run(NamedTuple):
    label: str
    condition: str
    before: str  # the condition in which it first comes to rest, if any
    rows: pd.DataFrame


def runs_of(rows: pd.DataFrame, known: Collection[str]) -> list[Run]:
    """A condition is several runs if one observable has several sets of parameters in it.

    The observables in `known` have numbers for their noise, which need no run of their own.
    """
    rows = rows.assign(
        **{key: pd.to_numeric(rows[key], errors="coerce") for key in ("time", "measurement")}
    )
    if (bad := ~(rows["time"] >= 0) | ~np.isfinite(rows["measurement"])).any():
        raise InputError(
            f"row {bad.argmax() + 1} of the measurements needs a finite value, and a time of 0 or "
            "more; correct it or remove it"
        )
    condition, before = rows["simulationConditionId"], rows["preequilibrationConditionId"]
    steady = np.isinf(rows["time"])
    if (steady & (before != "") & (before != condition)).any():
        raise unsupported("a steady state that is measured after pre-equilibration")
    rows = rows.assign(
        condition=condition,
        before=before.where(~steady, condition),
        time=rows["time"].where(~steady, 0.0),
        overrides=rows["observableParameters"]
        + "|"
        + rows["noiseParameters"].where(~rows["observableId"].isin(known), ""),
    )
    rows["variant"] = rows.groupby(["condition", "before", "observableId"])["overrides"].transform(
        lambda own: pd.factorize(own)[0]
    )
    return [
        Run(
            f"{before} then " * bool(before) + condition + f" ({variant + 1})" * bool(variant),
            condition,
            before,
            own,
        )
        for (condition, before, variant), own in rows.groupby(
            ["condition", "before", "variant"], sort=False
        )
    ]


def dataset_of(
    petab: Petab,
    runs: Sequence[Run],
    experiments: Sequence[Experiment],
    observables: Sequence[str],
    sizes: pd.Series,
) -> Dataset:
    """Values at the same time belong to different replicates, in the table's order."""
    series = []
    for e, run in enumerate(runs):
        ordered = run.rows.sort_values("time", kind="stable")
        repeat = ordered.groupby(["observableId", "time"]).cumcount()
        for (key, count), own in ordered.groupby([ordered["observableId"], repeat]):
            time, values = (own[name].to_numpy(float) for name in ("time", "measurement"))
            sd = sizes[own.index].to_numpy()
            series.append(
                replace(
                    make_series(time, values, 1, key),
                    rows=own.index.to_numpy(),
                    output=observables.index(key),
                    experiment=e,
                    repeat=count,
                    sd=None if np.isnan(sd).any() else sd,
                )
            )
    return Dataset(
        on_shared_grids(sorted(series, key=lambda s: s.output)),
        str(petab.path),
        list(observables),
        [""] * len(observables),
        n_rows=len(petab.measurements),
        experiments=experiments,
    )
