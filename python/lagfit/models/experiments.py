"""What a problem gives to each experiment alone: parameters, and noise."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar

from lagfit.errors import InputError
from lagfit.models.problem import MODELLED, Problem
from lagfit.series.dataset import MIN_POINTS
from lagfit.series.experiment import labelled

T = TypeVar("T")


def with_own_parameters(problem: Problem, own: Collection[str]) -> Problem:
    """Each of those parameters becomes one for each experiment."""
    labels = [experiment.label for experiment in problem.dataset.experiments]

    def copies(name: str) -> list[str]:
        return [labelled(name, label) for label in labels] if name in own else [name]

    def spread(by_name: Mapping[str, T]) -> dict[str, T]:
        return {copy: value for name, value in by_name.items() for copy in copies(name)}

    return replace(
        problem,
        priors=spread(problem.priors),
        start=spread(problem.start),
        units=spread(problem.units),
        unscattered=[copy for name in problem.unscattered for copy in copies(name)],
        reach={
            **problem.reach,
            **{copy: [e] for name in own for e, copy in enumerate(copies(name))},
        },
        owners={copy: e for name in own for e, copy in enumerate(copies(name))},
    )


def with_own_noise(problem: Problem) -> Problem:
    """Each output becomes one for each experiment, as outputs are what have a noise process."""
    dataset = problem.dataset
    pairs = sorted({(s.output, s.experiment) for s in dataset.series})
    series = [replace(s, output=pairs.index((s.output, s.experiment))) for s in dataset.series]
    dataset = replace(
        dataset,
        series=sorted(series, key=lambda s: s.output),
        labels=[dataset.labels[k] for k, _ in pairs],
        units=[dataset.units[k] for k, _ in pairs],
    )
    names = [labelled(problem.outputs[k], dataset.experiments[e].label) for k, e in pairs]
    measured = dataset.within_limits()
    for k, name in enumerate(names):
        if (count := len(measured.values_of(k))) < MIN_POINTS:
            raise InputError(
                f"{name} has too few points ({count}) for noise of its own; give each experiment "
                f"at least {MIN_POINTS}, or let them share the noise"
            )
    return replace(
        problem,
        dataset=dataset,
        outputs=names,
        columns=[k for k, _ in pairs],
        log_outputs=[i for i, (k, _) in enumerate(pairs) if k in problem.log_outputs],
    )


def with_censoring(problem: Problem) -> Problem:
    """Only the likelihood sees censored values. To everything else they are gaps."""
    if not problem.dataset.censored:
        return problem
    if MODELLED in problem.own_sizes:
        raise InputError("an output with an sd of its own cannot be censored; remove that sd")
    return replace(problem, dataset=problem.dataset.within_limits(), complete=problem.dataset)
