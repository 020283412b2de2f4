"""PEtab's measurement table as experiments and their series."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.models.sbml.petab import Petab
from lagfit.series.dataset import Dataset, make_series, on_shared_grids
from lagfit.series.experiment import Experiment


class Run(NamedTuple):
    label: str
    condition: str
    before: str  # the condition in which it first comes to rest, if any
    steady: bool  # whether it is measured at time = inf
    rows: pd.DataFrame


def checked_rows(petab: Petab) -> pd.DataFrame:
    """The measurements, with numbers as numbers and with "" for what is left out."""
    rows = petab.measurements.copy()
    for column in ("preequilibrationConditionId", "observableParameters", "noiseParameters"):
        rows[column] = [
            "" if pd.isna(x) else str(x).strip() for x in rows.get(column, [""] * len(rows))
        ]
    for column in ("time", "measurement"):
        rows[column] = pd.to_numeric(rows[column], errors="coerce")
    if len(rows) < 2:
        raise InputError(f"{petab.path} has too few measurements ({len(rows)}); add more")
    if (bad := ~(rows["time"] >= 0) | ~np.isfinite(rows["measurement"])).any():
        raise InputError(
            f"row {bad.argmax() + 1} of the measurements needs a finite value, and a time of 0 or "
            "more; correct it or remove it"
        )
    for ids, known, kind in [
        (conditions_in(rows), petab.conditions, "condition"),
        (set(rows["observableId"]), petab.observables, "observable"),
    ]:
        if lacking := ids - set(known.index):
            raise InputError(
                f"the {kind} table lacks {min(map(str, lacking))!r}, which is measured; add it"
            )
    return rows


def conditions_in(rows: pd.DataFrame) -> set[str]:
    return {*rows["simulationConditionId"], *rows["preequilibrationConditionId"]} - {""}


def runs_of(rows: pd.DataFrame, known: Collection[str], distant: float | None) -> list[Run]:
    """A condition is several runs if one observable has several sets of parameters in it.

    The observables in `known` have numbers for their noise, which need no separate run.
    A steady state is measured at the time `distant`, or else at time 0 of a run that first rests.
    """
    steady = np.isinf(rows["time"])
    rows = rows.assign(
        steady=steady,
        time=rows["time"].where(~steady, distant or 0.0),
        overrides=rows["observableParameters"]
        + "|"
        + rows["noiseParameters"].where(~rows["observableId"].isin(known), ""),
    )
    keys = ["simulationConditionId", "preequilibrationConditionId", "steady"]
    rows["variant"] = rows.groupby([*keys, "observableId"])["overrides"].transform(
        lambda group: pd.factorize(group)[0]
    )
    runs = []
    for (condition, before, at_rest, variant), group in rows.groupby(
        [*keys, "variant"], sort=False
    ):
        label = f"{before} then " * bool(before) + condition + " at steady state" * bool(at_rest)
        label += f" ({variant + 1})" * bool(variant)
        before = condition if at_rest and distant is None else before
        runs.append(Run(label, condition, before, bool(at_rest), group))
    return runs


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
        for (key, count), group in ordered.groupby([ordered["observableId"], repeat]):
            time, values = (group[name].to_numpy(float) for name in ("time", "measurement"))
            sd = sizes[group.index].to_numpy()
            series.append(
                replace(
                    make_series(time, values, 1, key),
                    rows=group.index.to_numpy(),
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
