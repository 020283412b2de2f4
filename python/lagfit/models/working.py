"""A problem whose outputs have families. Its likelihood sees the data as they are, and the rest of
lagfit sees the working values of `models/families.py` in their place."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError
from lagfit.models.families import LEAST_MEAN, Family, Shape
from lagfit.models.problem import KNOWN, Problem
from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.series.dataset import FEWEST, Dataset, Series

MOST_COUNTS = 2**30  # that Stan can draw


def with_families(problem: Problem, families: Sequence[Family | None]) -> Problem:
    """One for each of the model's outputs. The working values are a first guess."""
    if not any(families):
        return problem
    sizes = problem.noise.given_sizes or [0] * len(families)
    noise = replace(
        problem.noise,
        families=families,
        given_sizes=[KNOWN if each else size for each, size in zip(families, sizes, strict=True)],
    )
    raw, notes = [], [*problem.notes]
    for series in problem.dataset.series:
        if family := families[problem.column_of(series.output)]:
            _check(problem, family, series)
            if family.counts and series.sd is not None:
                series = replace(series, sd=None)
                notes.append(f"{family.name} has a variance of its own, so no sd was used")
        raw.append(series)
    complete, notes = replace(problem.dataset, series=raw), list(dict.fromkeys(notes))
    return guessed(replace(problem, complete=complete, noise=noise, notes=notes))


def guessed(problem: Problem) -> Problem:
    """With the working values from which a search can begin."""
    series = list(problem.sampled.series)
    for i, each in enumerate(series):
        if family := problem.family_of(each.output):
            values, size = family.first_guess(each.values)
            series[i] = replace(each, values=values, sd=size)
    return replace(problem, dataset=replace(problem.sampled, series=series))


def as_measured(problem: Problem) -> Problem:
    """With no working values."""
    return replace(problem, dataset=problem.sampled) if problem.has_families else problem


def of_families(problem: Problem) -> Iterator[tuple[int, Family, Ints]]:
    """Each output that has one, and its places among the data as they are."""
    output = np.concatenate([[s.output] * len(s.values) for s in problem.sampled.series])
    for k in range(len(problem.outputs)):
        if family := problem.family_of(k):
            yield k, family, np.flatnonzero(output == k)


def as_given(problem: Problem) -> tuple[Floats, Floats]:
    """The values as they are, and the sizes that the user gave them."""
    series = problem.sampled.series
    return np.concatenate([s.values for s in series]), np.concatenate([s.size for s in series])


def working(problem: Problem, signal: Floats, shapes: Mapping[int, Shape]) -> tuple[Floats, Floats]:
    """Values and sizes, around a signal that has a value for each of the data as they are."""
    values, sizes = as_given(problem)
    for k, family, at in of_families(problem):
        found = family.working(values[at] / sizes[at], signal[at] / sizes[at], shapes[k])
        values[at], sizes[at] = found * sizes[at]
    return values, sizes


def working_at(problem: Problem, signal: Floats, shapes: Mapping[int, Shape]) -> Problem:
    """Zeros among which less than one count is expected become gaps. They say nothing of the
    noise, and would only dilute what the other values say."""
    raw, (given, _) = problem.sampled, as_given(problem)
    idle, ends = np.zeros(len(signal), bool), np.cumsum([len(s.values) for s in raw.series])[:-1]
    values, sizes = working(problem, signal, shapes)
    jitter = np.zeros(len(signal))
    for k, family, at in of_families(problem):
        if family.counts:
            judged = sizes[at] * family.residuals(given[at], signal[at], shapes[k])
            jitter[at] = judged - (values - signal)[at]
            order = at[np.argsort(signal[at])]
            idle[order] = (np.cumsum(np.maximum(signal[order], 0)) < 1) & (given[order] == 0)
    parts = (np.split(x, ends) for x in (values, sizes, signal, idle))
    series = []
    for each, y, size, mean, gaps in zip(raw.series, *parts, strict=True):
        if family_of_it := problem.family_of(each.output):
            _check_possible(raw, each, (mean <= LEAST_MEAN) & family_of_it.counts)
            gaps[np.argsort(mean)[-FEWEST:]] = False
            each = replace(each, values=y, sd=size).subset(~gaps, raw.source)
        series.append(each)
    noise = replace(problem.noise, jitter=jitter[~idle])
    return replace(problem, dataset=replace(raw, series=series), noise=noise)


def _check(problem: Problem, family: Family, series: Series) -> None:
    dataset, k = problem.dataset, series.output
    if dataset.censored:
        raise InputError(
            f"{family.name} cannot allow for values beyond a limit; make them gaps with "
            "--beyond-limit gap, or leave out the family"
        )
    if problem.given_size(k):
        raise InputError(
            f"{family.name} sets the size of the noise{problem.of_output(k)}, and so does its sd "
            "or known_sd; remove one"
        )
    if family.counts and k in problem.log_outputs:
        raise InputError(
            f'{family.name} is for counts, which have no log scale; remove scale = "log"'
        )
    values = series.values
    wrong = (values < 0) | (values != np.round(values)) | (values >= MOST_COUNTS)
    if family.counts and wrong.any():
        large = values[wrong][0] >= MOST_COUNTS
        raise InputError(
            f"{_place(dataset, series, wrong)} is {values[wrong][0]:.12g}, "
            + (
                f"too many for {family.name}; leave out the family"
                if large
                else f"which is no count; {family.name} needs whole numbers from 0, with nothing "
                "subtracted or scaled, so give the raw counts, or leave out the family"
            )
        )


def _check_possible(dataset: Dataset, series: Series, nothing: Bools) -> None:
    if (impossible := nothing & (series.values > 0)).any():
        raise InputError(
            f"{_place(dataset, series, impossible)} is {series.values[impossible][0]:g}, where "
            "the model's best curve allows no count at all; add a background to the model, or "
            "leave that value out with --exclude"
        )


def _place(dataset: Dataset, series: Series, marked: Bools) -> str:
    row = dataset.number_of(series.rows[np.argmax(marked)])
    return f"{dataset.source}, {dataset.row_word} {row}: {dataset.labels[series.output]!r}"
