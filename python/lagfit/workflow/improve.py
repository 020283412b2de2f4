"""From a model that misfits to better ones, and how far they move each estimate."""

import os
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.errors import listed
from lagfit.models.assembly import derived_quantities
from lagfit.models.sbml.collection import is_petab
from lagfit.noise import ANCHORED
from lagfit.prediction.restored import Restored
from lagfit.report.improvement import Improvement, Residuals
from lagfit.report.result import Result, load
from lagfit.report.tables import reported
from lagfit.runtime.files import require_writable
from lagfit.runtime.progress import Progress, silent
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.estimates import Quantities, estimates_of
from lagfit.workflow.changes.judgement import squares_of
from lagfit.workflow.changes.model_file import toml_text, written
from lagfit.workflow.changes.search import Attempt, Search
from lagfit.workflow.changes.variant import Refit
from lagfit.workflow.pilot import Pilot


def improve(
    result: Result | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Progress = silent,
) -> Improvement:
    """Try a fixed list of changes on a fit's model, and judge each against the noise that is left.

    Args:
        result: A fit's result, or the folder that holds it.
        out: A folder for the supported models' files, and a picture of the residuals. By default
            nothing is written.
        progress: Called with the name of each stage, and the share of it that is done or None.

    Returns:
        The changes, best first, and each estimate's range over those that the data support.
    """
    result = result if isinstance(result, Result) else load(result)
    restored = result.restored("`improve`")
    if out is not None:
        require_writable(Path(out))
    with threadpool_limits(1), np.errstate(all="ignore"):
        search = Search(_baseline(restored), progress)
        search.try_each()
        search.try_pairs()
        found = _summarised(search, restored)
    if out is not None:
        found.save(out)
    return found


def _baseline(restored: Restored) -> Baseline:
    summary, anchor = restored.summary, Pilot(restored).anchor
    noise = summary["fits"][summary["selected"]]["noise"].values()
    weighted = summary["selected"] != ANCHORED and any("growing" in x["model"] for x in noise)
    misfits = "model_misfit" in summary.get("flags", [])
    return Baseline(anchor.curve, anchor.findings, misfits, weighted)


def _summarised(search: Search, restored: Restored) -> Improvement:
    summary, quantities = restored.summary, _quantities(restored)
    supported = [each for each in search.attempts if search.supports(each)]
    fits = {each.name: each.fit for each in search.attempts if each.fit}
    shown = [each.name for each in supported] or list(fits)[:3]
    rows = [
        {
            "change": each.words,
            "removes": search.removes(each),
            "of_residuals": each.taken / squares_of(search.first, search.first),
            "supported": each in supported,
            "equal_best": search.equals_best(each),
            "beaten": each.helps and each not in supported,
            "refitted": each.fit is not None,
            "log_bayes_factor": each.log_bayes_factor,
        }
        for each in search.attempts
    ]
    files = {each.name: _file(each, restored) for each in supported}
    lost = [name for name in reported(summary) if name in summary.get("derived", {})]
    lost = [name for name in lost if name not in quantities and "[" not in name]
    return Improvement(
        summary,
        pd.DataFrame(rows, pd.Index([each.name for each in search.attempts], name="name")),
        list(quantities),
        {name: estimates_of(fits[name], quantities) for name in shown},
        {name: text for name, text in files.items() if text},
        {"": _residuals(search.first)} | {name: _residuals(fits[name]) for name in shown},
        list(_notes(search, restored, [k for k, text in files.items() if not text], lost)),
    )


def _quantities(restored: Restored) -> Quantities:
    """Those that the result reports, less a population's members and spreads."""
    problem = restored.problem
    formulas = derived_quantities(restored.model, problem, restored.stored.get("derived", {}))
    quantiles = [each.quantile for each in problem.bounded.values()]
    known = {name: itemgetter(name) for name in problem.priors if name not in quantiles}
    every: Quantities = {**known, **formulas}
    return {
        name: every[name]
        for name in reported(restored.summary)
        if name in every and not problem.is_of_a_member(name)
    }


def _file(attempt: Attempt, restored: Restored) -> str:
    """Empty if the model cannot be written."""
    assert attempt.fit
    draft = written(attempt.fit, restored.stored.get("derived", {}))
    if draft is None or is_petab(restored.summary["data"]):
        return ""
    built_in = ", but for --set" * (restored.model.source is None)
    return toml_text(
        draft,
        f"The model {restored.summary['model']}, as `lagfit improve` changed it: {attempt.words}. "
        f"Fit it with the same data and options as before{built_in}.",
    )


def _residuals(fit: Refit) -> list[Residuals]:
    base = fit.variant.base
    problem, dataset = base.problem, base.problem.dataset
    return [
        Residuals(
            problem.column_of(s.output), dataset.labels[s.output], base.run_of(s), s.time, e, over
        )
        for s, e in zip(dataset.series, problem.split(fit.residuals / base.size), strict=True)
        for over in [bool(np.any(base.size != 1))]
    ]


def _notes(
    search: Search, restored: Restored, unwritten: list[str], lost: list[str]
) -> Iterator[str]:
    summary, base = restored.summary, search.base
    what = "is built in" if restored.model.source is None else "is a Stan function"
    if not summary["converged"]:
        yield "The fit did not converge, so a change may only make up for that."
    if event := search.disturbance:
        when = event.values[list(event.changes[0].priors)[1]]
        yield (
            f"The residuals hold {event.words} from time {when:.6g}, which explains more than any "
            "change does. If it is an artefact, leave it out with --exclude and try again."
        )
    if base.draft() is None:
        yield (
            f"The model {what}, so it cannot be written as a model file, and no change to its "
            "rates or drift of a parameter was tried."
        )
    elif unwritten and is_petab(summary["data"]):
        yield "A PEtab problem cannot be written as a model file; make the change in its SBML."
    elif unwritten:
        yield f"No file is written for {listed(unwritten)}, which one cannot express here."
    made = {attempt.name for attempt in search.attempts}
    if failed := [change.name for change in search.changes if change.name not in made]:
        yield f"These could not be made or solved: {listed(failed)}."
    if base.problem.has_families:
        yield "Each refit keeps the first fit's weights. Fit a changed model for its own estimates."
    if summary.get("censored"):
        yield "The refits leave out the censored values. Fit a changed model to allow for them."
    formulas = {
        **restored.problem.recipe.tables.get("derived", {}),
        **restored.stored.get("derived", {}),
    }
    if formulas and any(each.helps for each in search.attempts):
        yield f"Each model keeps the formula of {listed(formulas)}, which ignores any added term."
    if lost:
        yield f"This result has no formula for {listed(lost)}; fit it again to include that."
