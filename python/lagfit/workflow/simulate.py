"""Synthetic data from any model under any noise, and the model's sensitivities at given values."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.errors import InputError, number, suggest
from lagfit.inference.accuracy import cannot_evaluate, refined
from lagfit.inference.embedded import Signal
from lagfit.inference.work import use_bdf_if_stiff
from lagfit.models.catalogue import ModelLike, find_model
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem, SignalModel
from lagfit.noise.covariance import noise_levels, simulate_noise
from lagfit.noise.process import Process, clock_of
from lagfit.noise.spec import IID
from lagfit.numerics.arrays import Floats
from lagfit.reading.columns import read_design
from lagfit.reading.layouts.cells import MAX_BYTES, read_bytes
from lagfit.reading.nonmem.items import event_columns
from lagfit.reading.sources import Data, as_table
from lagfit.reading.table import Table
from lagfit.reading.times import Times, read_times
from lagfit.report.tables import csv_text
from lagfit.runtime.files import write_atomically
from lagfit.series.dataset import Dataset, stand_in
from lagfit.series.experiment import Experiment
from lagfit.series.experiment import family as plain_name
from lagfit.workflow.options import Options, generator, whole_number
from lagfit.workflow.prepare import bind, for_each_copy, needs_of

# Without these, slow noise is like a random walk, and a size owes nothing to rounding.
_OPTIONAL = ("slow_knee", "slow_slope", "size_step")
ACCURACY = 1e-6  # of an output's largest value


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
    experiment: str | None = None,
    family: str | None = None,
) -> pd.DataFrame:
    """Make synthetic data, in the form that `fit` reads.

    Args:
        model: As for `fit`.
        parameters: Values for the signal, for which the model has defaults, and for the noise,
            such as `sigma` (1 by default) and `rho`. "V[a]" gives experiment a a different V.
            "V_spread" draws each experiment's V from a population whose median is V.
        times: An array, or "FIRST:LAST:COUNT". By default, the model's example times.
        noise: A noise model, such as "ar1".
        seed: The same seed gives the same data.
        replicates: The number of series, each with independent noise.
        at: In place of `times`, a file or DataFrame with a `time` column and the model's inputs.
            If it has experiments, doses or constants, it comes back with the outputs filled in.
        sd: A factor for the noise at each time. It is written as a column for `fit` to take.
        settings: The model's settings or constants, by name.
        experiment: The column of `at` that labels the experiments.
        family: As for `fit`. `parameters` has its `dispersion`, or its `scale` and `nu`. Its
            values are correlated as `noise` is, and their size is its own times that of `noise`.

    Returns:
        A table with the times, a column for each output, and a `source` that says "synthetic".
    """
    options = Options.checked(
        {"noise": noise, "seed": seed, "settings": settings or {}, "experiment": experiment}
        | {"family": family}
    )
    found = find_model(model, options.settings)
    given = {name: number(value, name) for name, value in (parameters or {}).items()}
    of_signal = {
        name: given.pop(name) for name in list(given) if plain_name(name) in found.parameters
    }
    named = [k for k in found.parameters if f"{k}_spread" in given.keys() - {*found.parameters}]
    spreads = {name: given.pop(f"{name}_spread") for name in named}
    if at is not None and times is not None:
        raise InputError("both --times and --at were given; give one")
    if at is None:
        table, design = None, at_times(found, times, options)
    else:
        table, needs = as_table(at), needs_of(found, options)
        design = read_design(table, found.outputs, needs, options.reading)
        plain = set(needs.columns) <= {*needs.inputs.values()} and not event_columns(table, [])
        if plain and len(design.experiments) == 1:
            table, design = None, at_times(found, design.times_of(0), options, design.experiments)
    signal, z = signal_at(found, of_signal, design, replace(options, population=list(spreads)))
    problem = signal.problem
    z[problem.n_fixed :] = _random_effects(problem, spreads, generator(seed, "population"))
    posterior = Posterior(
        problem, tuple(spec or IID for spec in options.requests(found.outputs)[0])
    )
    shapes = [_shape(posterior, k, given) for k in range(len(found.outputs))]
    processes = _processes(posterior, given)
    count = table.n_rows if table else len(problem.times)
    sizes, clean = _sizes(sd, count, problem), signal(z)
    if not np.isfinite(clean).all():
        raise cannot_evaluate(signal, "in some experiment", ", or give a smaller spread")
    typical = [np.sqrt(np.mean(part**2)) or 1 for part in problem.by_output(clean)]
    rng, parts = generator(seed, "noise"), []
    time_header, unit = (f" ({text})" if text else "" for text in found.units)
    for replicate in range(whole_number(replicates, "replicates", 1)):
        columns: dict[str, Any] = _copied(table) if table else {f"time{time_header}": problem.times}
        for name in found.outputs:
            columns[name + unit] = np.full(count, np.nan)
        for series, part in zip(problem.dataset.series, problem.split(clean), strict=True):
            k, process = series.output, processes[series.output]
            rows = series.rows if table else slice(None)
            size = sizes[rows] * process.size(part / typical[k])
            if its := problem.family_of(k):
                levels, spread = noise_levels(process, series.grid, rng)
                size *= spread * its.size(part, shapes[k])
                values = its.quantile(levels, part, size, shapes[k])
            else:
                values = part + size * simulate_noise(process, series.grid, rng)
            logged = k in problem.log_outputs
            columns[found.outputs[k] + unit][rows] = np.exp(values) if logged else values
        if table is None:
            columns |= {c: _logged(problem, name) for name, c in found.needs.inputs.items()}
        columns |= {} if sd is None else {"sd": sizes}
        columns |= {"replicate": replicate + 1} if replicates > 1 else {}
        columns.pop("source", None)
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


def at_times(
    model: SignalModel,
    times: Times | None,
    options: Options,
    experiments: Sequence[Experiment] | None = None,
) -> Dataset:
    """Models take their scale and starting values from data, so they get a stand-in."""
    if experiments is None and (columns := needs_of(model, options).columns):
        raise InputError(
            f"the model reads the column {columns[0]!r}; "
            "give a file with it and the times with --at"
        )
    if times is None and model.example_times is None:
        raise InputError(
            "say when to observe the model, as in --times 0:10:200 for 200 times from 0 to 10"
        )
    time = read_times(model.example_times if times is None else times)
    return stand_in(model.outputs, [time], experiments or [Experiment("1")], "the simulation")


def signal_at(
    model: SignalModel, parameters: Mapping[str, float], design: Dataset, options: Options
) -> tuple[Signal, Floats]:
    """The model's signal in the design, and the unconstrained form of the parameters."""
    values = {name: number(value, name) for name, value in {**model.example, **parameters}.items()}
    priors, settings = model.for_simulation(values)
    per_experiment = [plain_name(name) for name in parameters if name != plain_name(name)]
    settings = {**settings, **options.settings}
    problem = bind(
        model,
        design,
        replace(options, priors=priors, settings=settings, per_experiment=per_experiment),
    )
    _refuse_unknown(
        parameters, [*model.parameters, *problem.owners, *problem.bounded], "this model"
    )
    values = dict.fromkeys(problem.effects, 0.0) | for_each_copy(problem, values)
    for name, prior in problem.priors.items():
        if not prior.lower <= values[name] <= prior.upper:
            raise InputError(
                f"{name} is {values[name]:g}; keep it between {prior.lower:g} and {prior.upper:g}"
            )
    z = np.array([prior.unconstrain(values[name]) for name, prior in problem.priors.items()])
    if solver := use_bdf_if_stiff(problem, z).solver:
        problem = replace(problem, solver=solver.tighter())
    return _accurate(problem, z), z


def _accurate(problem: Problem, z: Floats) -> Signal:
    while True:
        signal = Signal(problem)
        if not np.isfinite(values := signal(z)).all():
            raise cannot_evaluate(signal, "at these values")
        better = refined(problem, z, values, partial(_gap, problem))
        for caution in better.cautions[len(problem.cautions) :]:
            warnings.warn(f"{caution.doubt}, so these values may be off", stacklevel=4)
        if (better.solver, better.signal) == (problem.solver, problem.signal):
            return signal
        problem = better


def _gap(problem: Problem, values: Floats, others: Floats) -> float:
    """In the output where it is largest, over what is tolerated. A log is relative already."""
    parts = enumerate(zip(*map(problem.by_output, (values, others)), strict=True))
    gaps = [
        np.abs(a - b).max() / (k in problem.log_outputs or np.abs([a, b]).max() or 1)
        for k, (a, b) in parts
    ]
    return float(np.max(gaps)) / ACCURACY


def _random_effects(
    problem: Problem, spreads: Mapping[str, float], rng: np.random.Generator
) -> Floats:
    """A spread that is not given is the median of its prior."""
    if negative := [name for name, spread in spreads.items() if spread < 0]:
        raise InputError(f"{negative[0]}_spread is negative; give a standard deviation")
    sizes = [{**problem.spreads, **spreads}[each.name] for each in problem.effects.values()]
    return rng.normal(0, sizes)


def _copied(table: Table) -> dict[str, Any]:
    """Its columns, with numbers as numbers."""
    columns: dict[str, Any] = {}
    for column in table.columns:
        try:
            cells: Any = table.numbers(column)
        except InputError:
            cells = column.cells
        columns[column.header or f"column {column.number}"] = cells
    return columns


def _sizes(sd: ArrayLike | None, count: int, problem: Problem) -> Floats:
    try:
        sizes = np.broadcast_to(np.asarray(1.0 if sd is None else sd, float), count)
        if not (np.isfinite(sizes) & (sizes > 0)).all() or (sd is not None and problem.log_outputs):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "sd cannot be used; give a positive number for each time, and no output on a log scale"
        ) from None
    return sizes


def _logged(problem: Problem, name: str) -> Floats:
    """An input column as it was given, with NaN where it had no value."""
    time, values = problem.dataset.experiments[0].inputs[name]
    return pd.Series(values, time).reindex(problem.times).to_numpy()


def _shape(posterior: Posterior, output: int, given: Mapping[str, float]) -> dict[str, float]:
    family, shape = posterior.problem.family_of(output), {}
    for name, usual in family.example.items() if family else ():
        shape[name] = given.get(posterior.label(name, output), given.get(name, float(usual)))
        if not shape[name] > 0:
            raise InputError(f"{name} is {shape[name]:g}; give a positive number")
    if family and not posterior.specs[output].stationary:
        raise InputError(f"{family.name} needs stationary noise, such as --noise ar1")
    return shape


def _processes(posterior: Posterior, given: Mapping[str, float]) -> list[Process]:
    processes, known = [], list(posterior.problem.priors)
    for k, spec in enumerate(posterior.specs):
        grids = posterior.problem.dataset.grids_of(k)
        spec.check_grid(all(grid.regular for grid in grids))
        values = {"sigma": 1.0}
        values |= {p.name: p.mild for p in spec.parameters if p.name in _OPTIONAL}
        for name in ["sigma", *spec.coefficients]:
            known += [name, posterior.label(name, k)]
            for key in filter(
                given.__contains__, known[-2:]
            ):  # a name that includes the output wins
                values[name] = given[key]
        known += [x for name in posterior.shape_priors(k) for x in (name, posterior.label(name, k))]
        processes.append((spec, values, clock_of(grids).interval))
    _refuse_unknown(given, list(dict.fromkeys(known)), "this model and noise")
    return [Process.checked(*arguments) for arguments in processes]


def _refuse_unknown(given: Iterable[str], known: Sequence[str], owner: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{name!r} is no parameter of {owner}; {suggest(name, known)}")
