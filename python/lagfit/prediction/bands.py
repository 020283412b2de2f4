"""The median and the 95% band of the signal, or of a new observation, at any times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from lagfit.diagnosis.spectra import ABSORBED
from lagfit.errors import InputError
from lagfit.models.residuals import typical_value
from lagfit.noise import ANCHORED
from lagfit.numerics.arrays import Floats
from lagfit.prediction.forecast import Forecaster
from lagfit.prediction.restored import Curves, Restored, Sample
from lagfit.series.experiment import Experiment, GivenSettings

MOST_VALUES = 20_000_000  # draws times values, held at once
DRAWS = (200, 2000)  # the least and the most
FORECAST_DRAWS = 1000


class Band(NamedTuple):
    """On the scale that was fitted, which for some outputs is the logarithm."""

    output: int  # of the model
    experiment: str
    time: Floats
    median: Floats
    lower: Floats
    upper: Floats
    remembers: bool = False  # whether the noise was forecast from the last residuals


@dataclass(frozen=True)
class Request:
    experiments: Sequence[Experiment]
    times: Sequence[Floats]  # for each, increasing
    settings: GivenSettings
    observation: bool = False
    replicate: str | None = None  # whose noise a forecast continues
    level: float = 0.95
    draws: int = DRAWS[1]
    best_fit: bool = False  # whether an anchored fit's own curve stands for the median


def bands(restored: Restored, noises: Sequence[str], request: Request) -> dict[str, list[Band]]:
    """Under each noise model, a band for each output and experiment."""
    # A model is bound to two times or more, so a lone one gets an uneven pair of neighbours.
    times = [
        t if len(t) > 1 else t + 1e-10 * max(abs(t[0]), 1) * np.array([0, 0.1, 0.23, 0.4])
        for t in request.times
    ]
    curves = restored.curves_at(request.experiments, times, request.settings)
    size = len(curves.problem.observed) + request.observation * len(restored.problem.observed)
    most = min(request.draws, FORECAST_DRAWS if request.observation else DRAWS[1])
    count = min(max(MOST_VALUES // size, DRAWS[0]), most)
    found: dict[str, list[Band]] = {}
    for noise in noises:
        sample, found[noise] = restored.sample(noise, count), []
        draws = sample.with_new(request.experiments)
        parts = curves.problem.split(curves(draws).T)
        best = _best_fit(sample, curves, draws) if request.best_fit and noise == ANCHORED else []
        for i, (series, values) in enumerate(
            zip(curves.problem.dataset.series, parts, strict=True)
        ):
            experiment, time = (
                request.experiments[series.experiment],
                request.times[series.experiment],
            )
            values, remembers = values[: len(time)].T, False
            if request.observation:
                values, remembers = _observed(
                    sample, request, experiment, series.output, time, values
                )
            levels = [0.5, (1 - request.level) / 2, (1 + request.level) / 2]
            families, sound = restored.problem.noise.families, np.isfinite(values).all(axis=1)
            family = families[series.output] if families and request.observation else None
            method: Literal["nearest", "linear"] = (
                "nearest" if family and family.counts else "linear"
            )
            median, lower, upper = np.quantile(values[sound], levels, axis=0, method=method)
            if best:
                median = best[i][: len(time)]
                lower, upper = np.minimum(lower, median), np.maximum(upper, median)
            band = Band(series.output, experiment.label, time, median, lower, upper, remembers)
            found[noise].append(band)
    return found


def _best_fit(sample: Sample, curves: Curves, draws: Mapping[str, Floats]) -> list[Floats]:
    """Each series at the estimates. Under a wide band, the median of a few draws strays from it."""
    stated = sample.restored.summary["fits"][sample.noise]["parameters"]
    point = {
        name: np.array([stated[name]["median"] if name in stated else np.median(draws[name])])
        for name in curves.problem.priors
    }
    return list(curves.problem.split(curves(point)[0]))


def _observed(
    sample: Sample, request: Request, run: Experiment, column: int, time: Floats, signal: Floats
) -> tuple[Floats, bool]:
    """The signal with noise: fresh noise, or after the end of the data that of the same run."""
    problem = sample.restored.problem
    series = problem.dataset.series
    labels = [experiment.label for experiment in problem.dataset.experiments]
    alike = [i for i, s in enumerate(series) if problem.column_of(s.output) == column]
    measured = [i for i in alike if labels[series[i].experiment] == run.label]
    if problem.columns and not measured:
        raise InputError(
            f"each experiment has noise of its own, and none was fitted for {run.label!r}; "
            "predict the signal alone, or name an experiment that was fitted"
        )
    first = series[(measured or alike)[0]]
    output, processes = first.output, sample.processes(first.output)
    typical = typical_value(problem, output)
    size = np.array([p.size(row / typical) for p, row in zip(processes, signal, strict=True)])
    given = np.interp(time, first.time, first.size) if measured else np.median(first.size)
    family, shape = problem.family_of(output), sample.shape(output)
    size *= given * (family.size(signal / given, shape) if family else 1)
    mean, spread = np.zeros_like(signal), np.full(signal.shape, np.nan)
    ahead = np.zeros(len(time), bool)
    for i in _continued(sample, request, run, measured):
        ahead = time > series[i].time[-1]
        if ahead.any():
            forecaster = Forecaster(processes[0], series[i].grid, time[ahead])
            fitted = problem.split(sample.signals.T)[i].T
            left = (series[i].values - fitted) / series[i].size
            if family:
                y, curves = series[i].values / series[i].size, fitted / series[i].size
                left = family.score(y, curves, shape) * family.size(curves, shape)
            for k, (process, row) in enumerate(zip(processes, fitted, strict=True)):
                if np.isfinite(row[0]):
                    residuals = left[k] / process.size(row / typical)
                    mean[k, ahead], spread[k, ahead] = forecaster(process, residuals)
    if not ahead.all():
        if not processes[0].spec.stationary:
            raise InputError(
                f"{processes[0].spec.name} noise has no size of its own, so it can only be "
                "forecast; ask for times after the data, or use a stationary fit with --noise"
            )
        fresh = [p.sigma * np.sqrt(p.at(first.grid).variance) for p in processes]
        most = np.inf
        if sample.noise == ANCHORED and not family:  # whose errors have the same limit
            best = problem.by_output(sample.restored.arrays[ANCHORED].signal)[output]
            left = problem.dataset.values_of(output) - best
            left /= problem.by_output(problem.sd)[output] * processes[0].size(best / typical)
            most = ABSORBED * np.sqrt(np.mean(left**2))
        spread[:, ~ahead] = np.minimum(fresh, most)[:, None]
    # Evenly spread normal values, the same at every time, give exact limits where noise dominates.
    levels = (np.random.default_rng(0).permutation(len(signal)) + 3 / 8) / (len(signal) + 1 / 4)
    centre, spread = signal + size * mean, size * spread
    if family:
        values = family.quantile(levels[:, None], centre, spread, shape)
    else:
        values = centre + spread * ndtri(levels)[:, None]
    return values, bool(ahead.any()) and sample.noise != "iid"


def _continued(
    sample: Sample, request: Request, run: Experiment, measured: list[int]
) -> Iterator[int]:
    """The series that a new observation continues, if there is one and its past is unchanged."""
    restored = sample.restored
    dataset = restored.problem.dataset
    if request.replicate is not None:
        measured = [i for i in measured if dataset.series[i].replicate == request.replicate]
    elif len({dataset.series[i].replicate for i in measured}) > 1:
        return
    if not measured or request.settings:
        return
    series = dataset.series[measured[0]]
    if run is not dataset.experiments[series.experiment]:
        if len(series.values) < 2:
            return
        one = {name: values[:1] for name, values in sample.with_new([run]).items()}
        again = restored.curves_at([run], [series.model_time], {})(one)[0]
        now = again.reshape(-1, len(series.values))[restored.problem.column_of(series.output)]
        before = restored.problem.split(sample.signals[0])[measured[0]]
        if not np.abs(now - before).max() <= 1e-4 * np.abs(before).max():
            return
    yield measured[0]
