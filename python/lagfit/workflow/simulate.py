"""Synthetic data from any model under any noise, and the model's sensitivities at given values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.arrays import Floats
from lagfit.errors import InputError, number, suggest
from lagfit.files import write_atomically
from lagfit.inference.accuracy import cannot_evaluate, unstiffened
from lagfit.inference.embedded import Signal
from lagfit.models.catalogue import ModelLike, find_model
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem, SignalModel
from lagfit.noise.covariance import simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import IID
from lagfit.report.tables import csv_text
from lagfit.series.cells import MAX_BYTES, MAX_ROWS, read_bytes
from lagfit.series.columns import read_design
from lagfit.series.dataset import Dataset, make_series
from lagfit.series.table import Data
from lagfit.workflow.options import Options, generator, whole_number
from lagfit.workflow.prepare import bind

Times = str | ArrayLike  # "FIRST:LAST:COUNT", or the times themselves
# Without these, slow noise is like a random walk, and a size owes nothing to rounding.
_OPTIONAL = ("slow_knee", "slow_slope", "size_step")


def simulate(
    model: ModelLike,
    parameters: Mapping[str, float] | None = None,
    *,
    times: Times | None = None,
    noise: str = "iid",
    seed: int = 1,
    replicates: int = 1,
    at: "Data | None" = None,
    sd: ArrayLike | None = None,
    settings: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """Synthetic data, in the form that `fit` reads. Its `source` column says "synthetic".

    `parameters` holds the signal's values, for which the model has defaults, and the noise's, such
    as `sigma` (1 by default) and `rho`. `times` is an array or "FIRST:LAST:COUNT". Or else `at`
    is a file or DataFrame with a `time` column and the model's input columns. `sd` multiplies
    the noise at each time, and is written as a column for `fit` to take.
    """
    options = Options.checked({"noise": noise, "seed": seed, "settings": settings or {}})
    found = find_model(model)
    given = {name: number(value, name) for name, value in (parameters or {}).items()}
    own = {name: given.pop(name) for name in found.parameters if name in given}
    signal, z = signal_at(found, own, *_design(found, times, at), options)
    problem = signal.problem
    posterior = Posterior(
        problem, tuple(spec or IID for spec in options.requests(found.outputs)[0])
    )
    processes = _processes(posterior, given)
    sizes = _sizes(sd, problem)
    rng, clean, parts = generator(seed, "noise"), problem.split(signal(z)), []
    time_header, unit = (f" ({text})" if text else "" for text in found.units)
    for replicate in range(whole_number(replicates, "replicates", 1)):
        columns: dict[str, Any] = {f"time{time_header}": problem.times}
        for k, (series, process) in enumerate(zip(problem.dataset.series, processes, strict=True)):
            size = sizes * process.size(clean[k] / (np.sqrt(np.mean(clean[k] ** 2)) or 1))
            values = clean[k] + size * simulate_noise(process, series.grid, rng)
            columns[found.outputs[k] + unit] = (
                np.exp(values) if k in problem.log_outputs else values
            )
        columns |= {
            column: _at_times(problem, name) for name, column in found.input_columns.items()
        }
        columns |= {} if sd is None else {"sd": sizes}
        columns |= {"replicate": replicate + 1} if replicates > 1 else {}
        parts.append(pd.DataFrame(columns | {"source": "synthetic"}))
    return pd.concat(parts, ignore_index=True)


def save_simulation(frame: pd.DataFrame, path: Path) -> None:
    """Write a CSV file, over an earlier simulation but never over anything else."""
    if path.exists():
        start = read_bytes(path, MAX_BYTES).split(b"\n", 2)[:2]
        if [line.rpartition(b",")[2] for line in start] != [b"source", b"synthetic"]:
            raise InputError(
                f"{path} exists and is not synthetic data from lagfit; choose another --out"
            )
    write_atomically(path, csv_text(frame))


def signal_at(
    model: SignalModel,
    parameters: Mapping[str, float],
    times: Times | None,
    inputs: Mapping[str, tuple[Floats, Floats]],
    options: Options,
) -> tuple[Signal, Floats]:
    """The model's signal at the given times, and the unconstrained form of the parameters."""
    if times is None and model.example_times is None:
        raise InputError(
            "say when to observe the model, as in --times 0:10:200 for 200 times from 0 to 10"
        )
    time = read_times(model.example_times if times is None else times)
    _refuse_unknown(parameters, model.parameters, "this model")
    values = {name: number(value, name) for name, value in {**model.example, **parameters}.items()}
    logged = {}
    for name, column in model.input_columns.items():
        if name not in inputs:
            raise InputError(
                f"the model reads the column {column!r}; "
                "give a file with it and the times with --at"
            )
        logged[name] = inputs[name]
    # Models take their scale and starting values from data, so they get a stand-in.
    stand_in = make_series(time, 1.0 + np.arange(len(time)) % 2, 1, "the simulation")
    count = len(model.outputs)
    series = [replace(stand_in, output=k) for k in range(count)]
    dataset = Dataset(series, "the simulation", list(model.outputs), [""] * count, inputs=logged)
    priors, settings = model.for_simulation(values)
    options = replace(options, priors=priors, settings=settings | dict(options.settings))
    problem = bind(model, dataset, options)
    for name, prior in problem.priors.items():
        if not prior.lower <= values[name] <= prior.upper:
            raise InputError(
                f"{name} is {values[name]:g}; keep it between {prior.lower:g} and {prior.upper:g}"
            )
    z = np.array([prior.unconstrain(values[name]) for name, prior in problem.priors.items()])
    if solver := unstiffened(problem, z).solver:
        problem = replace(problem, solver=solver.tighter())
    signal = Signal(problem)
    if not np.isfinite(signal(z)).all():
        raise cannot_evaluate(signal, "at these values")
    return signal, z


def _design(
    model: SignalModel, times: Times | None, at: "Data | None"
) -> tuple[Times | None, dict[str, tuple[Floats, Floats]]]:
    if at is None:
        return times, {}
    if times is not None:
        raise InputError("both --times and --at were given; give one")
    return read_design(at, model.input_columns)


def _sizes(sd: ArrayLike | None, problem: Problem) -> Floats:
    try:
        sizes = np.broadcast_to(np.asarray(1.0 if sd is None else sd, float), problem.times.shape)
        if not (np.isfinite(sizes) & (sizes > 0)).all() or (sd is not None and problem.log_outputs):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "sd cannot be used; give a positive number for each time, and no output on a log scale"
        ) from None
    return sizes


def _at_times(problem: Problem, name: str) -> Floats:
    """An input column as it was given, with NaN where it had no value."""
    time, values = problem.dataset.inputs[name]
    return pd.Series(values, time).reindex(problem.times).to_numpy()


def read_times(times: Times | None) -> Floats:
    """From an array or "FIRST:LAST:COUNT"."""
    try:
        if isinstance(times, str):
            first, last, count = times.split(":")
            if int(count) > MAX_ROWS:
                raise ValueError
            times = np.linspace(float(first), float(last), int(count))
        time = np.asarray(times, dtype=float)
        if (
            time.ndim != 1
            or len(time) < 2
            or not (np.isfinite(time).all() and (np.diff(time) > 0).all())
        ):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"the times cannot be used; give from 2 to {MAX_ROWS:,} increasing numbers, "
            "or FIRST:LAST:COUNT"
        ) from None
    return time


def _processes(posterior: Posterior, given: Mapping[str, float]) -> list[Process]:
    processes, known = [], list(posterior.problem.priors)
    for k, (spec, series) in enumerate(
        zip(posterior.specs, posterior.problem.dataset.series, strict=True)
    ):
        spec.check_grid(series.grid.regular)
        values = {"sigma": 1.0}
        values |= {p.name: p.mild for p in spec.parameters if p.name in _OPTIONAL}
        for name in ["sigma", *spec.coefficients]:
            known += [name, posterior.label(name, k)]
            for key in filter(given.__contains__, known[-2:]):  # the output's own name wins
                values[name] = given[key]
        processes.append((spec, values, series.grid.interval))
    _refuse_unknown(given, list(dict.fromkeys(known)), "this model and noise")
    return [Process.checked(*arguments) for arguments in processes]


def _refuse_unknown(given: Iterable[str], known: Sequence[str], owner: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{name!r} is no parameter of {owner}; {suggest(name, known)}")
