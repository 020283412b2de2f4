"""From what a user asks of `predict` to its table."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lagfit.errors import InputError, number, suggest
from lagfit.numerics.arrays import Floats
from lagfit.prediction.bands import Request, bands
from lagfit.prediction.restored import Restored
from lagfit.published.recordings import recordings
from lagfit.reading.columns import read_design
from lagfit.reading.options import Reading
from lagfit.reading.roles import matches, split_names
from lagfit.reading.sources import Data, as_table
from lagfit.reading.times import Times, read_times
from lagfit.series.dataset import Series
from lagfit.series.experiment import Experiment, GivenSettings, Needs

NEW = "new"  # an experiment of a population that was not measured


class Question(NamedTuple):
    """The arguments of `Result.predict`."""

    times: Times | None
    at: "Data | None"
    experiment: str | None
    settings: GivenSettings
    observation: bool
    replicate: str | None
    level: float


def answer(restored: Restored, noise: str, question: Question) -> pd.DataFrame:
    times, at, experiment, settings, observation, replicate, level = question
    problem, outputs = restored.problem, restored.model.outputs
    if not 0 < number(level, "level") < 1:
        raise InputError(f"level is {level}; give a share between 0 and 1, such as 0.95")
    replicates = [series.replicate for series in problem.dataset.series]
    if replicate is not None and replicate not in replicates:
        known = dict.fromkeys(filter(None, replicates))
        raise InputError(f"there is no replicate {replicate!r}; {suggest(replicate, known)}")
    recorded, pattern = None, ""
    if isinstance(at, str) and at in recordings() and not os.path.isfile(at):
        recorded, settings = _recorded(restored, at, settings)
        runs = [(run, recorded.time) for run in problem.dataset.experiments]
    else:
        runs = _fitted(restored) if at is None else runs_in_table(restored, at, settings)
    several = len(runs) > 1 or len(problem.dataset.experiments) > 1
    if experiment is not None:
        labels = [run.label for run, _ in runs]
        if experiment in labels:
            runs = [runs[labels.index(experiment)]]
        elif problem.population and experiment in (groups := problem.dataset.groups):
            members = [pair for pair in runs if pair[0].group == experiment]
            runs, pattern = [_typical(members or runs, experiment)], (members or runs)[0][0].label
        elif experiment == NEW and problem.population and groups:
            raise InputError(f"name the new experiment's group in its place; {suggest('', groups)}")
        elif experiment == NEW and problem.population:
            runs, pattern = [_typical(runs)], labels[0]
        elif experiment == NEW:
            raise InputError(
                "a new experiment needs a population to come from; fit again with --population NAME"
            )
        else:
            new = [*problem.dataset.groups] or [NEW]
            cure = suggest(experiment, labels + new * bool(problem.population))
            raise InputError(f"there is no experiment {experiment!r}; {cure}")
    check_labels(restored, [run for run, _ in runs])
    asked = None if times is None else read_times(times, least=1)
    if asked is None and any(len(default) == 0 for _, default in runs):
        raise InputError("the table has no row to observe; give the times with --times")
    each = [default if asked is None else asked for _, default in runs]
    request = Request([run for run, _ in runs], each, settings, observation, replicate, level)
    found = bands(restored, [noise], request)[noise]
    logged, parts = {problem.column_of(k) for k in problem.log_outputs}, []
    for band in found:
        limits = np.array([band.median, band.lower, band.upper])
        part = pd.DataFrame({"time": band.time})
        part[["median", "lower", "upper"]] = (np.exp(limits) if band.output in logged else limits).T
        parts.append(part.assign(experiment=band.experiment, output=outputs[band.output]))
    table = pd.concat(parts, ignore_index=True)
    table = table.drop(columns=["experiment"] * (not several) + ["output"] * (len(outputs) == 1))
    if recorded is not None and asked is None:
        table["observed"] = observed = np.tile(recorded.values, len(found))
        table.attrs["held"] = float(
            np.mean((table["lower"] <= observed) & (observed <= table["upper"]))
        )
    table.attrs["remembers"] = any(band.remembers for band in found)
    if pattern:
        table.attrs["like"] = pattern
    return table


def _typical(
    runs: Sequence[tuple[Experiment, Floats]], group: str = ""
) -> tuple[Experiment, Floats]:
    """With the first one's times, inputs and doses, and the median of each constant."""
    first, times = runs[0]
    settings = dict(first.settings)
    for name in settings:
        with suppress(TypeError, ValueError):
            settings[name] = float(np.median(np.array([x.settings[name] for x, _ in runs], float)))
    return replace(first, label=NEW, occasion_of="", settings=settings, group=group), times


def _fitted(restored: Restored) -> list[tuple[Experiment, Floats]]:
    dataset = restored.problem.sampled
    return [(run, dataset.times_of(e)) for e, run in enumerate(dataset.experiments)]


def _recorded(
    restored: Restored, name: str, settings: GivenSettings
) -> tuple[Series, dict[str, object]]:
    """A published recording, less what a fit would mask, and its settings."""
    if recordings()[name].model != restored.summary["model"] or restored.stored["tables"]:
        raise InputError(
            f"{name} is for the {recordings()[name].model} model; name a table instead"
        )
    dataset = recordings()[name].load()
    problem = restored.model.bind(dataset, {**dataset.settings, **settings}, {}, ())
    return problem.dataset.series[0], {**dataset.settings, **settings}


def runs_in_table(
    restored: Restored, at: Data, settings: GivenSettings
) -> list[tuple[Experiment, Floats]]:
    """Its columns replace those that were fitted. Without experiments, it holds for each."""
    table, fitted = as_table(at), restored.problem.dataset.experiments
    wanted, constants = restored.model.needs, restored.stored["settings_from"]

    for column in wanted.columns:
        if column.casefold() in table.absent:
            raise InputError(table.absent[column.casefold()])

    def given(column: str) -> bool:
        return bool(matches(table.columns, column))

    needs = Needs(
        {name: column for name, column in wanted.inputs.items() if given(column)},
        list(filter(given, wanted.doses)),
        list(filter(given, wanted.resets)),
        {k: column for k, column in constants.items() if given(column) and k not in settings},
    )
    name = restored.summary.get("experiment_column", "")
    named = name and all(map(given, split_names(table, name)))
    reading = Reading(experiment=name if named else None, keep_unobserved=True)
    design = read_design(table, ["value"], needs, reading)
    times = [design.times_of(e) for e in range(len(design.experiments))]
    if not design.experiment_column:
        return [(_changed(old, design.experiments[0], old.label), times[0]) for old in fitted]
    known = {old.label: old for old in fitted}
    if strangers := [new.label for new in design.experiments if new.label not in known]:
        lacking = [
            c
            for c in [*wanted.inputs.values(), *wanted.doses, *wanted.resets, *constants.values()]
            if not given(c)
        ]
        if lacking and len(fitted) > 1:
            raise InputError(
                f"the experiment {strangers[0]!r} is new, so it needs the column {lacking[0]!r}; "
                "add that to the table"
            )
    return [
        (_changed(known.get(new.label, fitted[0]), new, new.label), time)
        for new, time in zip(design.experiments, times, strict=True)
    ]


def _changed(old: Experiment, new: Experiment, label: str) -> Experiment:
    return replace(
        old,
        label=label,
        inputs={**old.inputs, **new.inputs},
        doses={**old.doses, **new.doses},
        resets={**old.resets, **new.resets},
        restarts=new.restarts if new.doses else old.restarts,
        settings={**old.settings, **new.settings},
        occasion_of=old.occasion_of if label == old.label else new.occasion_of,
        first_row=_first_row(old, new, label),
        group=old.group if label == old.label else "",
    )


def _first_row(old: Experiment, new: Experiment, label: str) -> float | None:
    """A table of mere times does not move a subject's start, and no event may come before it."""
    kept = old.doses.keys() - new.doses.keys() or old.resets.keys() - new.resets.keys()
    if not new.doses and (kept or label == old.label):
        return old.first_row
    if kept and new.first_row is not None:
        return min(old.first_row or 0.0, new.first_row)
    return new.first_row


def check_labels(restored: Restored, runs: Sequence[Experiment]) -> None:
    known = [run.label for run in restored.problem.dataset.experiments]
    for run in runs if restored.problem.groups else ():
        if not run.group:
            raise InputError(
                f"the experiment {run.label!r} is in no group; leave the experiments' column out "
                "of the table, and name a group with --experiment"
            )
    for label in [run.label for run in runs] if restored.stored["own"] else ():
        if label not in known:
            raise InputError(
                f"each experiment has its own {restored.stored['own'][0]}, and none was fitted for "
                f"{label!r}; {suggest(label, known)}"
            )
