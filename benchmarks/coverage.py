"""How often the 95% intervals of a fit hold the truth, and how wide they are."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.settings import GROUPS, SETTINGS, SIGNALS, Setting
from lagfit.numerics.arrays import Floats

DEFAULTS = [*GROUPS["real"], *GROUPS["unseen"], *GROUPS["hard"]]
GAVE_UP = ("not_converged", "failed", "unfinished")
SETS = {
    "five": "real, on a signal of five parameters",
    "hard": "hard: 1/f, two timescales, proportional or counts",
    "signals": "real or hard, on an ODE and on hERG",
    "simple": "ARMA, on a logistic curve",
    "means": "ARMA, on a constant",
}


def replicate(name: str, index: int, method: str) -> dict[str, Any]:
    """Real and hard noise get the default options. Where the true model is known, it is fitted
    too, and so is the anchored fit."""
    setting = SETTINGS[name]
    signal, data = SIGNALS[setting.signal], setting.series(index)
    effort = {"engine": "embedded", "threads": 1} if setting in DEFAULTS else QUICK_FIT
    noise, began = ["auto", *[setting.true, "anchored"] * bool(setting.true)], time.process_time()
    summary = lagfit.fit(
        signal.model, data, noise=noise, method=method, seed=index, **effort, **signal.options
    ).summary
    selected = summary["fits"][summary["selected"]]
    row = {
        "setting": name,
        "index": index,
        "chosen": summary["selected"],
        "why": summary.get("anchored", ""),
        "method": selected["method"],
        "converged": selected["converged"] and summary["fits"]["iid"]["converged"],
        "flags": summary["flags"],
        "verdict": summary["verdict"],
        "seconds": time.process_time() - began,
    }
    roles = {"iid": "iid", "auto": summary["selected"], "true": setting.true or "iid"}
    roles["anchored"] = "anchored" if setting.true else summary["selected"]
    return row | {
        role: errors(summary["fits"][key], signal.truth, signal.judged)
        for role, key in roles.items()
    }


def errors(fit: Any, truth: Mapping[str, float], names: Iterable[str]) -> list[list[float]]:
    """Each parameter's lower limit, estimate and upper limit, less its truth."""
    found = fit["parameters"]
    return [[found[k][part] - truth[k] for part in ("lower", "median", "upper")] for k in names]


def covered(rows: pd.DataFrame, role: str) -> str:
    """The percentage of intervals that hold the truth. `rows[role]` holds their `errors`."""
    limits = np.concatenate(rows[role].tolist())
    return f"{100 * np.mean((limits[:, 0] <= 0) & (limits[:, 2] >= 0)):.1f}"


def width_over(rows: pd.DataFrame, role: str, other: str) -> str:
    ours, theirs = (np.ptp(np.concatenate(rows[key].tolist()), axis=1) for key in (role, other))
    return f"{np.median(ours / theirs):.2f}"


def score_over(rows: pd.DataFrame, role: str, other: str, by: str = "setting") -> str:
    """Of mean interval scores: the width, plus 40 times any miss (Gneiting and Raftery 2007).

    The ratio is taken for each parameter in each group of rows, and averaged. Less is better.
    """

    def scores(group: pd.DataFrame, key: str) -> Floats:
        lower, _, upper = np.array(group[key].tolist()).T
        return np.mean(upper - lower + 40 * (lower.clip(0) - upper.clip(None, 0)), axis=1)

    ratios = [scores(group, role) / scores(group, other) for _, group in rows.groupby(by)]
    return f"{np.concatenate(ratios).mean():.2f}"


def widths_agree(rows: pd.DataFrame) -> str:
    """How often the anchored and the sampled widths are within 25%, in a series' median ratio."""
    pairs = rows.loc[rows["chosen"] != "anchored", ["auto", "anchored"]].to_numpy()
    ratios = [np.median(np.ptp(a, axis=1) / np.ptp(b, axis=1)) for a, b in pairs]
    return f"{np.mean(np.abs(np.log(ratios)) < np.log(1.25)):.0%}" if ratios else "-"


def width_over_scatter(rows: pd.DataFrame, role: str) -> str:
    """It is 1 if the intervals are just as wide as the estimates' real errors call for."""
    ratios = []
    for _, of_setting in rows.groupby("setting"):
        limits = np.array(of_setting[role].tolist())
        needed = 2 * 1.96 * np.sqrt(np.mean(limits[..., 1] ** 2, axis=0))
        ratios.append((np.ptp(limits, axis=2) / needed).ravel())
    return f"{np.median(np.concatenate(ratios)):.2f}"


def flagged(rows: pd.DataFrame, flag: str) -> str:
    return f"{np.mean([flag in flags for flags in rows['flags']]):.0%}"


def by_setting(
    settings: Sequence[Setting], results: pd.DataFrame
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """The first cells of each line of a table, with its rows. The last line has them all."""
    lines = []
    for s in settings:
        label = s.label + f", on {s.signal}" * (len({each.signal for each in settings}) > 1)
        lines.append((label, f"{s.points:,}", results[results["setting"] == s.name]))
    lines.append(("all", "", pd.concat(rows for *_, rows in lines)))
    return [({"noise": a, "points": b, "series": len(rows)}, rows) for a, b, rows in lines]


def table(settings: Sequence[Setting], results: pd.DataFrame) -> pd.DataFrame:
    other, title = ("true", "true model") if settings[0].true else ("iid", "IID")
    return pd.DataFrame(
        {
            **cells,
            "IID": covered(rows, "iid"),
            title: covered(rows, other),
            "auto": covered(rows, "auto"),
            f"width / {title}": width_over(rows, "auto", other),
            f"score / {title}": score_over(rows, "auto", other),
            "width / scatter": width_over_scatter(rows, "auto"),
            "too narrow": f"{rows['verdict'].str.contains('too narrow').mean():.0%}",
            "anchored": f"{(rows['chosen'] == 'anchored').mean():.0%}",
            "gave up": f"{rows['why'].isin(GAVE_UP).mean():.0%}",
            **({"widths agree": widths_agree(rows)} if settings[0].true else {}),
            "not converged": (~rows["converged"]).sum(),
            "CPU s": f"{rows['seconds'].median():.1f} ({rows['seconds'].max():.0f})",
        }
        for cells, rows in by_setting(settings, results)
    )


def warnings_table(results: pd.DataFrame) -> pd.DataFrame:
    """Every model here is right, so a warning is of use only if coverage is worse with it."""
    lines = []
    for flag, count in results["flags"].map(set).explode().value_counts().items():
        raised = results["flags"].map(lambda flags, flag=flag: flag in flags)
        lines.append(
            {
                "warning": f"`{flag}`",
                "series": count,
                "rate": f"{raised.mean():.1%}",
                "coverage with it": covered(results[raised], "auto"),
                "without it": covered(results[~raised], "auto") if not raised.all() else "-",
            }
        )
    return pd.DataFrame(lines)


def parser_for(description: str | None) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, help="for each setting, in place of its own")
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="settings with this in their name"
    )
    parser.add_argument("--tuning", action="store_true", help="the seeds for tuning")
    return parser


def is_whole(arguments: Namespace) -> bool:
    """Whether this is the study as it was planned, whose tables go into the docs."""
    return not (arguments.replicates or arguments.only or arguments.tuning)


def tasks_of(settings: Sequence[Setting], arguments: Namespace) -> list[tuple[str, int]]:
    """In an order that takes every setting forward at the same pace."""
    tasks = []
    for setting in settings:
        indices = setting.indices(arguments.replicates, arguments.tuning)
        tasks += [(i / len(indices), setting.name, index) for i, index in enumerate(indices)]
    return [(name, index) for _, name, index in sorted(tasks)]


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--method", choices=["auto", "nuts", "laplace"], default="auto")
    arguments = parser.parse_args()
    chosen = [setting for setting in SETTINGS.values() if arguments.only in setting.name]
    tasks = [(*task, arguments.method) for task in tasks_of(chosen, arguments)]
    results = resumable(RESULTS / "calibration" / "coverage.jsonl", replicate, tasks)
    groups = {k: [setting for setting in x if setting in chosen] for k, x in GROUPS.items()}
    tables = {group: table(settings, results) for group, settings in groups.items() if settings}
    totals = [x.tail(1).astype(str).assign(noise=SETS[k]) for k, x in tables.items() if k in SETS]
    tables |= {"sets": pd.concat(totals).fillna("-")} if totals else {}
    for name, each in (tables | {"warnings": warnings_table(results)}).items():
        publish(f"calibration/{name}-{arguments.method}.md", each, is_whole(arguments))
