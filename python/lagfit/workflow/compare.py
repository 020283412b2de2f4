"""Which of several signal models the same data favour, under IID and under the corrected noise."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from lagfit.errors import InputError
from lagfit.models.working import guessed
from lagfit.noise import ANCHORED
from lagfit.noise.spec import SLOW
from lagfit.numerics.arrays import Floats
from lagfit.prediction.evidence import evidence_of
from lagfit.records.schema import FitEntry
from lagfit.report.result import Result, load
from lagfit.report.verdict import short
from lagfit.runtime.progress import Progress, silent
from lagfit.series.experiment import family
from lagfit.workflow.fit import fit_problem
from lagfit.workflow.options import Options

# The least Bayes factor for each word, after Kass and Raftery (1995).
_STRENGTHS = [(150, "very strongly"), (20, "strongly"), (3, "moderately")]


def compare(*results: Result | str | os.PathLike[str], progress: Progress = silent) -> pd.DataFrame:
    """Compare fits of the same data by Bayes factors, found by bridge sampling.

    Args:
        *results: Two or more results, or their folders.
        progress: Called with the name of each stage, and the share of it that is done or None.

    Returns:
        A row for each result, with its `log_evidence` under its selected `noise`, the Monte Carlo
            `error` of that, and its `probability` if the models were equally likely beforehand.
            The columns that begin with `iid_` have the same under IID noise. `attrs["verdict"]`
            is a sentence.
    """
    if len(results) < 2:
        raise InputError("there is nothing to compare; give two or more results")
    opened = [each if isinstance(each, Result) else load(each) for each in results]
    names = _names(results, opened)
    _check_alike(names, opened)
    rows: list[dict[str, object]] = []
    with threadpool_limits(1):
        for name, result in zip(names, opened, strict=True):
            progress(f"weighing the evidence for {name}", len(rows) / len(names))
            result = _with_likelihood(result)
            fits, used = result.summary["fits"], dict.fromkeys([result.selected, "iid"])
            found = {noise: evidence_of(result.restored("compare"), noise) for noise in used}
            rows.append(
                {
                    "parameters": len(result.summary["parameters"]),
                    "noise": result.selected,
                    "log_evidence": found[result.selected].log,
                    "error": found[result.selected].error,
                    "iid_log_evidence": found["iid"].log,
                    "iid_error": found["iid"].error,
                    "converged": all(_is_posterior(fits[noise]) for noise in used),
                    "synthetic": result.summary["synthetic"],
                }
            )
    table = pd.DataFrame(rows, pd.Index(names, name="model"))
    table.insert(4, "probability", softmax(table["log_evidence"].to_numpy()))
    table.insert(7, "iid_probability", softmax(table["iid_log_evidence"].to_numpy()))
    table.attrs["verdict"] = _verdict(table)
    if any("families" in result.summary for result in opened):
        table.attrs["verdict"] += (
            " A family's evidence takes its values as independent, so a VIR well above 1 makes "
            "this too sure."
        )
    return table


def _is_posterior(fit: FitEntry) -> bool:
    """Refits around a best fit pass their checks too, but bridge sampling cannot use them."""
    return fit["converged"] and fit["method"] not in ("profile", "least_squares")


def _with_likelihood(result: Result) -> Result:
    """An anchored fit has no evidence, so its model is now sampled under the noise it found."""
    if result.selected != ANCHORED:
        return result
    problem, fit = result.restored("compare").problem, result.summary["fits"][ANCHORED]
    if "families" in result.summary and _is_posterior(result.summary["fits"]["iid"]):
        return Result({**result.summary, "selected": "iid"}, result.arrays, result.model)
    start = {name: fit["parameters"][name]["median"] for name in problem.of_signal}
    noise = ",".join(dict.fromkeys(f"{family(k)}={x['model']}" for k, x in fit["noise"].items()))
    if "families" in result.summary:
        problem, noise = guessed(problem), "iid"
    options = Options(noise=noise, engine="embedded", search="lazy", seed=result.summary["seed"])
    return fit_problem(problem.starting_at(start, count=1), options)


def _names(given: Sequence[object], opened: Sequence[Result]) -> list[str]:
    pairs = zip(given, opened, strict=True)
    names = [r.summary["model"] if isinstance(each, Result) else str(each) for each, r in pairs]
    return [name if names.count(name) == 1 else f"{name} {i}" for i, name in enumerate(names, 1)]


def _check_alike(names: Sequence[str], results: Sequence[Result]) -> None:
    """Evidence can only be compared if it is for just the same observations."""
    first, scored = _data(results[0]), _conditioning(results[0])
    for name, result in zip(names[1:], results[1:], strict=True):
        if not _same(first, _data(result)):
            raise InputError(
                f"{names[0]} and {name} were fitted to different data; fit both to the same "
                "values at the same times, with the same --every, --exclude and limits"
            )
        if _conditioning(result) != scored:
            raise InputError(
                f"{results[0].selected} and {result.selected} noise leave out different first "
                f"samples, so {names[0]} and {name} cannot be compared; fit both with the same "
                "--noise and --likelihood"
            )


def _data(result: Result) -> list[Floats]:
    """For each series, rows of time, value, and the side of its limit if it is censored.

    Times run from 0 to 1, since neither their origin nor their unit changes the evidence.
    """
    problem = result.restored("compare").problem
    times = np.concatenate([s.time for s in problem.sampled.series])
    return [
        np.column_stack(
            [
                (s.time - times.min()) / (np.ptp(times) or 1),
                np.exp(s.values) if s.output in problem.log_outputs else s.values,
                0 * s.time if s.beyond is None else s.beyond,
            ]
        )
        for s in problem.sampled.series
    ]


def _same(ours: Sequence[Floats], theirs: Sequence[Floats]) -> bool:
    """Series by series in any order, unless the two results divide them differently."""

    def in_order(series: Sequence[Floats]) -> Floats:
        if len(ours) == len(theirs):
            return np.vstack(sorted(series, key=lambda rows: rows.astype(np.float32).tolist()))
        return np.array(sorted(np.vstack(series), key=lambda row: row.astype(np.float32).tolist()))

    a, b = in_order(ours), in_order(theirs)
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=np.array([1e-6, 0, 0]))


def _conditioning(result: Result) -> set[int]:
    """The numbers of samples that the likelihood takes as given."""
    posterior = result.restored("compare").sample(result.selected, 1).posterior
    return {
        spec.d if posterior.exact or spec.continuous or SLOW in spec else spec.p + spec.d + spec.q
        for spec in posterior.specs
    }


def _verdict(table: pd.DataFrame) -> str:
    corrected, iid = (_favoured(table[key]) for key in ("log_evidence", "iid_log_evidence"))
    if (table["noise"] == "iid").all():
        sentence = f"Under IID noise, which alone was selected, the data {iid}."
    else:
        sentence = f"Under the corrected noise the data {corrected}. Under IID noise they {iid}."
    if failed := list(table.index[~table["converged"]]):
        return f"A fit of {failed[0]} did not converge, so this cannot be trusted. {sentence}"
    return sentence


def _favoured(log_evidence: pd.Series) -> str:
    ranked = log_evidence.sort_values(ascending=False)
    (best, second), gap = ranked.index[:2], ranked.iloc[0] - ranked.iloc[1]
    factor = short(float(np.exp(gap))) if gap < np.log(1e6) else f"1e{gap / np.log(10):.0f}"
    for least, word in _STRENGTHS:
        if gap >= np.log(least):
            return f"{word} favour {best} over {second} (Bayes factor {factor})"
    return f"can hardly tell {best} from {second} (Bayes factor {factor})"
