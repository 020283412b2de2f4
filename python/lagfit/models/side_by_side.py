"""Several experiments of a shipped program that lays out one, such as herg.stan.

The program gets a copy of its own data and layout for each experiment, under numbered names. The
experiments can then differ in every setting, and the shipped program stays as it is.
"""

import re
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from lagfit.files import shipped
from lagfit.models.experiments import with_own_parameters
from lagfit.models.priors import Prior
from lagfit.models.problem import Problem, expand_includes
from lagfit.models.skeleton import DECLARED, block, renamed, whole_program, without_comments
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import labelled

BindOne = Callable[[Dataset, Mapping[str, Any], Mapping[str, Prior]], Problem]


def side_by_side(
    bind: BindOne,
    dataset: Dataset,
    settings: Mapping[str, Any],
    priors: Mapping[str, Prior],
    own: Collection[str],
) -> Problem:
    parts = [
        bind(dataset.only(e), {**settings, **experiment.settings}, priors)
        for e, experiment in enumerate(dataset.experiments)
    ]
    experiments = [replace(part.dataset.experiments[0], settings=part.settled) for part in parts]
    series = [replace(s, experiment=e) for e, part in enumerate(parts) for s in part.dataset.series]
    whole = replace(parts[0].dataset, series=series, experiments=experiments)
    problem = replace(parts[0], dataset=whole, settled={})
    if len(parts) == 1 and not own:
        return problem
    data: dict[str, Any] = {"n_experiments": len(parts)}
    for number, part in enumerate(parts, 1):
        given = {"n_times": len(part.times), "t": part.times, **part.data}
        data |= {f"{key}_{number}": value for key, value in given.items()}
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    steps = sum(part.solver_steps for part in parts)
    program = _program(problem.name, list(problem.priors), own, len(parts))
    problem = with_own_parameters(
        replace(problem, program=program, data=data, notes=notes, solver_steps=steps), own
    )
    their_priors, their_starts = dict(problem.priors), dict(problem.start)
    for name in own:
        for experiment, part in zip(experiments, parts, strict=True):
            key = labelled(name, experiment.label)
            their_priors[key] = part.priors[name]
            their_starts |= {key: part.start[name]} if name in part.start else {}
    return replace(problem, priors=their_priors, start=their_starts)


def _program(name: str, parameters: Sequence[str], own: Collection[str], count: int) -> str:
    source = shipped("stan", f"{name}.stan").read_text(encoding="utf-8")
    source = re.sub(r"(?m)^(#include noise/.*|  vector\[6\] prior_.*)\n", "", source)
    blocks = dict(re.findall(r"(?ms)^([a-z ]+) \{\n(.*?)^\}", source))
    given, layout, signal = (
        re.sub(r"(?m)[ ]+$|^\s*\n", "", textwrap.dedent(without_comments(expand_includes(code))))
        for code in (
            blocks["data"],
            blocks["transformed data"],
            f"#include signals/{name}_call.stan\n",
        )
    )
    given = f"int<lower=1> n_times;\nvector[n_times] t;\n{given}"
    local = ["signal", *(found for found, _ in DECLARED.findall(given + layout))]
    data, prepared, statements, end = ["int<lower=1> n_experiments;"], [], [], "0"
    for e in range(1, count + 1):
        names = {key: f"{key}_{e}" for key in local} | {key: f"{key}[{e}]" for key in own}
        data.append(renamed(given, names))
        prepared += [renamed(layout, names), f"int end_{e} = {end} + n_times_{e};"]
        fill = [f"vector[n_times_{e}] signal_{e};", renamed(signal, names).rstrip()]
        statements += block("", [*fill, f"signal[({end} + 1):end_{e}] = signal_{e};"])
        end = f"end_{e}"
    return whole_program(
        f"Written by lagfit from {name}.stan, which describes the data. NAME_2 is experiment 2's.",
        blocks["functions"].splitlines(),
        data,
        prepared,
        {key: f"prior_{key}" for key in parameters},
        own,
        "n_times",
        statements,
    )
