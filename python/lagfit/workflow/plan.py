"""The next experiment: the errors that other times, inputs or numbers of repeats would give."""

import os
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.errors import InputError, listed, number, suggest
from lagfit.prediction.predict import check_labels, runs_in_table
from lagfit.reading.sources import Data
from lagfit.reading.times import Times, read_times
from lagfit.report.plan import MOST_REPEATS, PILOT, PLANNED, Plan
from lagfit.report.result import Result, load
from lagfit.series.experiment import family
from lagfit.workflow.designs import Design, twice_as_fast, twice_as_long
from lagfit.workflow.options import whole_number
from lagfit.workflow.pilot import Information, Pilot

Precision = str | Mapping[str, float | str]


def plan(
    result: Result | str | os.PathLike[str],
    times: Times | None = None,
    replicates: int | None = None,
    *,
    at: "Data | None" = None,
    settings: Mapping[str, object] | None = None,
    precision: Precision | None = None,
) -> Plan:
    """Each estimate's expected error in a new experiment, from a pilot's fit and its noise.

    With no design, it compares sampling twice as fast, for twice as long, and twice as many times.

    Args:
        result: The pilot's result, or the folder that holds it.
        times: An array, or "FIRST:LAST:COUNT". By default, those of `at` or of the pilot.
        replicates: The number of series of each experiment, or of members of a population or of
            each group. By default, as many as the pilot or `at` has.
        at: A file or DataFrame whose inputs, doses and constants replace those of the pilot.
        settings: Values that replace the model's, such as a constant.
        precision: The wanted standard error, as in `{"k": 0.01, "A": "2%"}`, or "5%" for every
            estimate. The table then has the number of repeats that it needs.

    Returns:
        The errors, with notes on where they rest on a guess.
    """
    result = result if isinstance(result, Result) else load(result)
    asked = None if times is None else read_times(times)
    count = None if replicates is None else whole_number(replicates, "replicates", 1)
    if count and count > MOST_REPEATS:
        raise InputError(f"replicates is {count}; give up to {MOST_REPEATS:,}")
    with threadpool_limits(1):
        pilot = Pilot(result.restored("a plan"))
        wanted = _wanted(precision, pilot.estimates)
        first = Design.of_pilot(pilot.problem)
        designs = {PILOT: (first, first.repeats)}
        if asked is None and count is None and at is None and not settings:
            designs["twice as fast"] = first.with_times(twice_as_fast), first.repeats
            designs["twice as long"] = first.with_times(twice_as_long), first.repeats
            designs["twice as many"] = first, 2 * first.repeats
        else:
            design = _asked(pilot, first, asked, at, settings or {})
            designs[PLANNED] = design, count or design.repeats
        known, tables, lost = dict[Design, Information](), {}, []
        for name, (design, repeats) in designs.items():
            try:
                known[design] = known.get(design) or pilot.information(design)
            except InputError as error:
                if name in (PILOT, PLANNED):
                    raise
                lost.append(f"The design {name!r} is left out, as {error}.")
            else:
                tables[name] = _table(pilot, known[design], repeats, wanted)
    shown = {name: designs[name][0] for name in tables}
    counts = {name: designs[name][1] for name in tables}
    return Plan(result.summary, tables, counts, [*_notes(pilot, shown, tables), *lost])


def _asked(
    pilot: Pilot,
    design: Design,
    times: np.ndarray | None,
    at: "Data | None",
    settings: Mapping[str, object],
) -> Design:
    if at is not None:
        runs = runs_in_table(pilot.restored, at, settings)
        check_labels(pilot.restored, [run for run, _ in runs])
        if times is None and not all(len(time) for _, time in runs):
            raise InputError("the table has no row to observe; give the times with --times")
        design = Design.of_runs(pilot.problem, runs)
    if times is not None:  # which leave no place for a pilot's second values at the same times
        design = replace(design, series=[s for s in design.series if not s.like.repeat])
        design = design.with_times(lambda _: times)
    return replace(design, settings=settings) if settings else design


def _wanted(precision: Precision | None, estimates: Mapping[str, float]) -> dict[str, float]:
    """Standard errors by name. A name without a label stands for every experiment's value."""
    if precision is not None and not isinstance(precision, Mapping):
        if not str(precision).strip().endswith("%"):
            raise InputError(
                f"the precision {precision} has no name; write NAME={precision}, or 5%"
            )
        precision = dict.fromkeys(estimates, precision)
    wanted: dict[str, float] = {}
    for key, given in (precision or {}).items():
        if not (names := [name for name in estimates if key in (name, family(name))]):
            raise InputError(f"the pilot has no estimate of {key!r}; {suggest(key, estimates)}")
        written = str(given).strip()
        size = number(written.removesuffix("%"), f"the precision of {key}")
        if size <= 0:
            raise InputError(f"the precision of {key} is {given}; give a number above 0")
        relative = written.endswith("%")
        wanted |= {k: size * abs(estimates[k]) / 100 if relative else size for k in names}
    return wanted


def _table(
    pilot: Pilot, information: Information, repeats: int, wanted: Mapping[str, float]
) -> pd.DataFrame:
    names = list(pilot.estimates)
    columns = {"estimate": list(pilot.estimates.values()), **information.errors(repeats)._asdict()}
    table = pd.DataFrame(columns, index=pd.Index(names, name="parameter"))
    errors = cache(information.errors)

    def needed(name: str, kind: str) -> float:
        def enough(count: int) -> bool:
            return bool(getattr(errors(count), kind)[names.index(name)] <= wanted[name])

        least = 1 + bool(pilot.problem.population)
        found = bisect_left(range(MOST_REPEATS + 1), True, least, key=enough)
        return found if found <= MOST_REPEATS else np.inf

    if wanted:
        table["wanted"] = pd.Series(wanted)
        for kind in ("sd", "sd_upper", "sd_iid"):
            table[kind.replace("sd", "repeats")] = pd.Series({k: needed(k, kind) for k in wanted})
    return table


def _notes(
    pilot: Pilot, designs: Mapping[str, Design], tables: Mapping[str, pd.DataFrame]
) -> Iterator[str]:
    """What undermines the plan, and where it must guess."""
    summary = pilot.summary

    def those(names: Collection[str]) -> str:
        return (
            "The planned design" if PLANNED in names else f"The design {listed(map(repr, names))}"
        )

    if not summary["converged"]:
        yield "The pilot's fit did not converge, so this plan cannot be trusted."
    if "model_misfit" in summary.get("flags", []):
        yield (
            "The model does not fit the pilot. These errors are for its closest curve, which "
            "other times or inputs would move, and no number of repeats cures that."
        )
    if faster := [name for name, design in designs.items() if design.is_faster]:
        yield (
            f"{those(faster)} needs a guess at noise that is faster than the pilot's sampling. "
            "Noise that looked white is taken to stay white. In the upper error, it does not."
        )
    if longer := [name for name, design in designs.items() if design.goes_beyond]:
        yield (
            f"{those(longer)} needs a guess at noise that is slower than the pilot's length: its "
            "spectrum is carried on. The model must also hold beyond the pilot's times."
        )
    more = tables.get("twice as long", tables[PILOT])["sd"]
    if worse := list(more.index[more > 1.1 * tables[PILOT]["sd"]]):
        yield (
            f"Running for longer makes {listed(worse)} less precise, because least squares "
            "gives the added samples more weight than their slow noise deserves."
        )
    of_priors = pd.Series(np.linalg.norm(pilot.slopes, axis=1), list(pilot.estimates))
    last = tables.get(PLANNED, tables[PILOT])
    if loose := list(last.index[last["sd"] > of_priors / 2]):
        yield f"The data would say little of {listed(loose)}, whose error comes from the prior."
    if pilot.problem.population:
        yield (
            "The spread between experiments is known only from the pilot's "
            f"{designs[PILOT].repeats}{' in a group' * bool(pilot.problem.groups)}. "
            "The upper error allows for that."
        )
        if len({*map(len, pilot.problem.dataset.groups.values())}) > 1:
            yield "The number of members is that of the largest group. The others keep their share."
    if summary.get("censored"):
        yield "The pilot's censored values are left out, and new times are taken as measurable."
