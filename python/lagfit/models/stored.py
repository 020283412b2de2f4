"""What a result keeps of its problem, as JSON, and the same problem made again from that.

The observed values are not in it, as the result has them already.
"""

from collections.abc import Mapping
from dataclasses import astuple, replace

import numpy as np

from lagfit.models.assembly import assemble
from lagfit.models.catalogue import find_model
from lagfit.models.custom.definition import Model
from lagfit.models.families import NORMAL, find_family
from lagfit.models.groups import Groups
from lagfit.models.problem import Problem, SignalModel, Solver
from lagfit.models.stored_checks import as_damage, check_form, check_names, check_needs, read_prior
from lagfit.models.stored_doses import restated
from lagfit.models.working import as_measured
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import StoredExperiment, StoredModel, StoredSeries, Summary
from lagfit.series.dataset import Dataset, Series
from lagfit.series.experiment import Experiment, GivenSettings, family
from lagfit.series.grid import Grid
from lagfit.series.protocol import Protocol


def describe(problem: Problem) -> StoredModel:
    return {
        "tables": dict(problem.recipe.tables),
        "settings": _plain_settings(problem.recipe.settings),
        "settings_from": dict(problem.recipe.settings_from),
        "derived": dict(problem.recipe.derived),
        "own": problem.own,
        "population": {k: list(astuple(each.prior)) for k, each in problem.population.items()},
        "families": [each.name if each else NORMAL for each in problem.noise.families],
        "own_noise": bool(problem.columns),
        "priors": {name: list(astuple(prior)) for name, prior in problem.priors.items()},
        "bounded": {family(k): list(astuple(b.prior)) for k, b in problem.bounded.items()},
        "noise_priors": {key: list(astuple(p)) for key, p in problem.noise.priors.items()},
        "fixed": dict(problem.noise.fixed),
        "solver": list(astuple(problem.solver)) if problem.solver else [],
        "experiments": [_plain_experiment(each) for each in problem.dataset.experiments],
        "series": [_plain_series(problem, each) for each in problem.sampled.series],
    }


def restore(
    summary: Summary, stored: StoredModel, observed: Mapping[str, Floats]
) -> tuple[SignalModel, Problem]:
    """It reads no file."""
    check_form(summary, stored, observed)
    with as_damage():
        return _restored(summary, stored, observed)


def _restored(
    summary: Summary, stored: StoredModel, observed: Mapping[str, Floats]
) -> tuple[SignalModel, Problem]:
    settings, source = _settings(stored["settings"]), None
    if stored["tables"]:
        source = Model(summary["model"], **stored["tables"])
        if (today := restated(source, stored)) is not stored:
            stored, source = today, Model(summary["model"], **today["tables"])
    model = find_model(source or summary["model"], settings)
    check_needs(model, stored)
    logged = [output.log_scale for output in source.outputs.values()] if source else [False]
    series, start = [], 0
    for entry in stored["series"]:
        of_series = {
            key: values[start : start + entry["measured"]] for key, values in observed.items()
        }
        series.append(_series(entry, of_series, logged[entry["output"]]))
        start += entry["measured"]
    dataset = Dataset(
        series,
        summary["data"],
        list(model.outputs),
        [""] * len(model.outputs),
        summary["time_unit"],
        experiments=[_experiment(each) for each in stored["experiments"]],
    )
    priors = {name: read_prior(name, row) for name, row in stored["priors"].items()}
    shared = {family(name): prior for name, prior in priors.items()}
    shared |= {name: read_prior(name, row) for name, row in stored.get("bounded", {}).items()}
    shared = {name: prior for name, prior in shared.items() if name in model.parameters}
    spreads = {name: read_prior(name, row) for name, row in stored.get("population", {}).items()}
    families = [find_family(name, "a family") for name in stored.get("families", ())]
    own = stored["own"], stored["own_noise"]
    compared = summary.get("groups")
    groups = Groups(compared["reference"], compared["parameters"]) if compared else None
    problem = assemble(model, dataset, settings, shared, *own, spreads, families, groups)
    check_names(problem, summary, stored)
    noise_priors = {key: read_prior(key, row) for key, row in stored["noise_priors"].items()}
    return model, replace(
        as_measured(problem).with_noise(noise_priors, stored["fixed"]),
        priors=priors,
        solver=Solver(*stored["solver"]) if stored["solver"] and problem.solver else problem.solver,
    )


def _plain_settings(settings: GivenSettings) -> dict[str, object]:
    return {k: vars(v) if isinstance(v, Protocol) else v for k, v in settings.items()}


def _settings(plain: GivenSettings) -> dict[str, object]:
    return {
        key: Protocol(**{k: np.array(x) for k, x in value.items()})
        if isinstance(value, dict)
        else value
        for key, value in plain.items()
    }


def _plain_experiment(experiment: Experiment) -> StoredExperiment:
    return {
        "label": experiment.label,
        "inputs": {name: np.array(pair).tolist() for name, pair in experiment.inputs.items()},
        "doses": {name: rows.T.tolist() for name, rows in experiment.doses.items()},
        "resets": {name: rows.T.tolist() for name, rows in experiment.resets.items()},
        "restarts": list(experiment.restarts),
        "settings": _plain_settings(experiment.settings),
        "covariates": list(experiment.covariates),
        "occasion_of": experiment.occasion_of,
        "first_row": experiment.first_row,
        "group": experiment.group,
    }


def _experiment(plain: StoredExperiment) -> Experiment:
    return Experiment(
        plain["label"],
        {name: (np.array(pair[0]), np.array(pair[1])) for name, pair in plain["inputs"].items()},
        {name: np.array(columns).T for name, columns in plain["doses"].items()},
        {name: np.array(columns).T for name, columns in plain["resets"].items()},
        plain["restarts"],
        _settings(plain["settings"]),
        plain.get("covariates", []),
        plain.get("occasion_of", ""),
        plain.get("first_row"),
        plain.get("group", ""),
    )


def _plain_series(problem: Problem, series: Series) -> StoredSeries:
    side = np.zeros(len(series.values)) if series.beyond is None else series.beyond
    rows = np.column_stack([series.time, series.values, series.size, side])[side != 0]
    return {
        "output": problem.column_of(series.output),
        "experiment": series.experiment,
        "replicate": series.replicate,
        "measured": len(series.values) - len(rows),
        "sized": series.sd is not None,
        "regular": series.grid.regular,
        "interval": series.grid.interval,
        "censored": rows.tolist(),
        "early": []
        if series.early is None
        else np.repeat(np.arange(len(side)), series.early).tolist(),
    }


def _series(plain: StoredSeries, observed: Mapping[str, Floats], logged: bool) -> Series:
    ones = np.ones(plain["measured"])
    rows = np.column_stack([observed["time"], observed["y"], observed.get("sd", ones), 0 * ones])
    rows = np.vstack([rows, *plain["censored"]])
    time, values, size, side = rows[np.argsort(rows[:, 0])].T
    count = np.arange(len(time))
    steps = np.maximum(np.rint(np.diff(time) / plain["interval"]), 1).astype(np.int64)
    step = np.r_[0, np.cumsum(steps)] if plain["regular"] else count
    if logged:
        values, size = np.exp(values), size * np.exp(values)
    return Series(
        Grid(time, step, plain["interval"], plain["regular"]),
        values,
        count,
        plain["output"],
        plain["replicate"],
        size if plain["sized"] else None,
        plain["experiment"],
        beyond=side.astype(np.int64) if side.any() else None,
        early=np.bincount(plain["early"], minlength=len(time)) if plain["early"] else None,
    )
