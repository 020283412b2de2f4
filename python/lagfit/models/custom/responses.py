"""The times at which a model must be solved for its outputs' responses, and the data of those.

Every response ends as a weighted sum of two elements of a vector. That is the value at those inner
times, or its convolution on an even grid among them. That is by the fast Fourier transform. A
measured response uses the trapezium rule on its own samples, and a Gaussian takes the value as
straight between the times of the grid. A lag is one more state instead.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtr

from lagfit.errors import InputError
from lagfit.models.codegen.signal import StanData
from lagfit.models.custom.definition import Model
from lagfit.models.custom.outputs import TIMED, Response
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import Experiment, response_key, rows_key, spans_before
from lagfit.series.grid import Grid

STEPS = (1024, 16_384)  # the least over a record for a Gaussian, and the most for uneven times
# Of a response's peak. A part before the first fitted time that stays below this is dark counts.
DARK = 1e-3
ROOT = np.sqrt(2 * np.pi)
MOST_POINTS = 4_000_000  # of a transform
MOST_RADIX = 24  # a stage is one product of matrices, which is quick while they are narrow


class _Laid(NamedTuple):
    """One output in one experiment. `picks` are of `needed`, or else of the convolution."""

    needed: Floats  # times
    picks: Floats  # two rows
    weights: Floats  # the same
    data: Mapping[str, object] = {}


def with_rows(model: Model, dataset: Dataset) -> Dataset:
    """Each experiment keeps the times that were fitted, so that a prediction has the same response.
    For a gain, each has its interval; for the others, the ends have the usual interval."""
    experiments = []
    for e, run in enumerate(dataset.experiments):
        time, inputs = dataset.times_of(e), dict(run.inputs)
        for name, response in model.responses.items():
            kept = time if response.gained else np.unique(time[[0, -1]])
            spans = np.full(len(kept), response.interval or Grid.from_times(time).interval)
            spans = spans_before(kept) if response.gained and not response.interval else spans
            inputs.setdefault(rows_key(name), (kept, spans))
        experiments.append(replace(run, inputs=inputs))
    return replace(dataset, experiments=experiments) if model.responses else dataset


def laid_out(model: Model, run: Experiment, time: Floats) -> tuple[Floats, StanData]:
    """The inner times, and the data that `response_code` declares."""
    if not model.responses:
        return time, {}
    start = model.start_of(run)
    own = np.maximum(time, start) if len(model.responses) == len(model.outputs) else time
    each = {
        k: _laid(response, run, name, time, start)
        for k, name in enumerate(model.outputs, 1)
        if (response := model.responses.get(name))
    }
    every = np.unique(np.concatenate([own, *(laid.needed for laid in each.values())]))
    # Times that differ by rounding alone would be a step too short for a solver. The last of them
    # stands for all, so that none falls just before an event.
    inner = every[np.append(np.diff(every) > 1e-11 * np.ptp(every), True)]
    inner = np.unique(np.append(inner, own[np.diff(own, append=np.inf) < 1e-11 * np.ptp(every)]))
    inner = inner if len(inner) > 1 else np.append(inner, inner[0] + 1)
    data: StanData = {"inner_t": inner, "inner_of": np.searchsorted(inner, own) + 1}
    for k, laid in each.items():
        places, picks = np.searchsorted(inner, laid.needed), laid.picks.astype(np.int64)
        first, second = (picks if laid.data else places[picks]) + 1
        found = {"first": first, "second": second, "weights": laid.weights.T, **laid.data}
        found |= {"grid": places + 1} if laid.data else {}
        data |= {f"response_{name}_{k}": value for name, value in found.items()}
    return inner, data


def seen_through(
    response: Response, k: int, data: StanData, values: Floats, terms: Mapping[str, Floats]
) -> Floats:
    """As `response_code` has Stan do it, for a search that tries many curves at once. The values of
    output k, and its terms, have the inner times along their last axis."""
    of = {key.split("_")[1]: x for key, x in data.items() if key.endswith(f"_{k}")}
    if response.convolves:
        even, size = values[..., of["grid"] - 1], len(of["order"])
        shift, width = (np.atleast_1d(terms.get(x, 0.0))[..., :1] / of["step"] for x in TIMED)
        if response.column:
            whole, part = np.divmod(np.clip(shift, *np.array([-0.2, 0.2]) * len(of["grid"])), 1)
            angle, real, imaginary = of["waves"][: size // 2 + 1].T
            delay = np.exp(-1j * whole * angle) * (1 - part + part * np.exp(-1j * angle))
            even[..., 0] /= 2
            values = irfft(rfft(even, size) * ((real + 1j * imaginary) * delay), size)
        else:
            now = (of["lags"] - shift) / width
            risen = ndtr(now)
            ramp = width * (now * risen + np.exp(-np.minimum(now**2, 700) / 2) / ROOT)
            kernel = rfft(ramp - np.roll(ramp, 1, -1))  # the one lag that this spoils is never used
            values = even[..., :1] * risen + irfft(rfft(np.diff(even), size) * kernel, size)
    first, second = of["weights"].T
    seen = first * values[..., of["first"] - 1] + second * values[..., of["second"] - 1]
    background = np.atleast_1d(terms.get("background", 0.0))
    return seen + (
        background[..., data["inner_of"] - 1] if background.shape[-1] > 1 else background
    )


def _laid(response: Response, run: Experiment, name: str, time: Floats, start: float) -> _Laid:
    rows, spans = run.inputs[rows_key(name)]
    count, ones = np.arange(len(time)), np.ones(len(time))
    last = max(time[-1], rows[-1])
    if response.column:
        when, values = run.inputs[response_key(name)]
        before = when < rows[0] - start - 1e-9 * np.ptp(when)
        if np.abs(values[before]).max(initial=0) < DARK * values.max():
            when, values = when[~before], values[~before]
        return _measured(response.column, when, values, time, last, start)
    if response.width:
        return _gaussian(time, last, start, rows[-1], spans[-1])
    if not response.gained:
        return _Laid(np.maximum(time, start), np.array([count, count]), np.array([ones, 0 * ones]))
    span = np.append(spans, np.median(spans))[np.searchsorted(rows, time - 1e-9 * spans.min())]
    needed = np.maximum(np.append(time, time - span), start)
    return _Laid(needed, np.array([count, count + len(time)]), np.array([ones, -ones]))


def _measured(
    column: str, when: Floats, values: Floats, time: Floats, last: float, start: float
) -> _Laid:
    """The integral of response(u) * value(t - u), by the trapezium rule on its samples."""
    grid = Grid.from_times(when)
    if not (grid.regular and len(when) > 1 and grid.step[-1] < MOST_POINTS):
        raise InputError(f"the response {column!r} needs evenly spaced times; resample it")
    kernel, step = np.interp(np.arange(grid.step[-1] + 1), grid.step, values), grid.interval
    if not kernel.sum() > 0:
        raise InputError(f"the response {column!r} does not sum to a positive number; check it")
    at, reach = (time - start - when[0]) / step, (last - start - when[0]) / step
    seen = np.flatnonzero(kernel)
    count = int(1.25 * max(reach - seen[0], 16)) + 2  # the rest is room for the shift
    kernel = (kernel / kernel.sum())[seen[0] : seen[-1] + 1][:count]
    lead = min(max(seen[0] - int(at[0]), 0), count // 4) + 2  # earlier still, all is 0
    data = _transform(count + max(len(kernel) + lead, count // 4) + count // 4 + 2)
    size = len(data["order"])
    spectrum = np.fft.fft(kernel, size)
    data["waves"] = np.column_stack(
        [2 * np.pi * np.fft.fftfreq(size), spectrum.real, spectrum.imag]
    )
    needed = start + step * np.arange(count)
    return _Laid(needed, *_between(np.maximum(at - seen[0], 1 - lead), size), data | {"step": step})


def _gaussian(time: Floats, last: float, start: float, sample: float, interval: float) -> _Laid:
    """The grid divides the fitted samples' interval, so that even ones need no interpolation."""
    span = float(max(last - start, interval))
    step = interval / np.ceil(interval * STEPS[0] / max(sample - start, interval))
    step = max(step, span / max(STEPS[1], 4 * len(time)))
    at = (time - start) / step
    count, offset = int(1.25 * span / step) + 2, (sample - start) / step % 1
    lead = max(-int(at[0]), 0) + 2
    data = _transform(2 * count + lead)
    size = len(data["order"])
    data["lags"] = offset + np.r_[:count, count - size : 0]
    needed = start + step * np.arange(count)
    return _Laid(needed, *_between(at - offset, size), data | {"step": step})


def _between(at: Floats, size: int) -> tuple[Floats, Floats]:
    below = np.floor(at)
    return np.array([below, below + 1]) % size, np.array([below + 1 - at, at - below])


def _transform(least: int) -> StanData:
    """What `fourier` in stan/signals/response.stan takes, for at least so many points."""
    if least > MOST_POINTS:
        raise InputError(
            f"the response would need a grid of {least:,} points from the model's start to the "
            "last time; set start in [time] nearer to the data, or use --window"
        )
    stages = max(int(np.ceil(np.log(least) / np.log(MOST_RADIX))), 2)
    radix = next_fast_len(int(np.ceil(least ** (1 / stages))), real=True)
    index = np.arange(radix**stages)
    digit, row = index % radix, index // radix
    turns = [
        -2 * np.pi * digit * (row // radix**q) / radix ** (stages - q) for q in range(stages - 1)
    ]
    angles, order = np.concatenate(turns), index.reshape([radix] * stages).T.ravel() + 1
    return {
        "radix": radix,
        "turns": np.column_stack([np.cos(angles), np.sin(angles)]),
        "order": order,
    }
