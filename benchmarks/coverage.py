"""How often the 95% intervals of a fit hold the truth, and how wide they are."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import QUICK_FIT, RESULTS, publish, resumable
from benchmarks.settings import GROUPS, SETTINGS, SIGNALS, Setting


def replicate(name: str, index: int, tuning: bool, method: str) -> dict[str, Any]:
    setting = SETTINGS[name]
    signal, data = SIGNALS[setting.signal], setting.series(index, tuning)
    noise, began = ["auto", setting.true or "iid"], time.process_time()
    summary = lagfit.fit(
        signal.model, data, noise=noise, method=method, seed=index, **QUICK_FIT, **signal.options
    ).summary
    (diagnosis,) = summary["diagnosis"].values()
    automatic = next((key for key in summary["fits"] if "slow" in key), summary["selected"])
    roles = {"iid": "iid", "simple": diagnosis["selected"], "auto": automatic, "true": noise[1]}
    row = {
        "setting": name,
        "index": index,
        "chosen": automatic,
        "converged": summary["fits"][automatic]["converged"],
        "flags": summary["flags"],
        "warnings": summary["warnings"],
        "seconds": time.process_time() - began,
    }
    for role, key in roles.items():
        found = summary["fits"].get(key, summary["fits"]["iid"])["parameters"]
        row[role] = [
            [found[k][part] - signal.truth[k] for part in ("lower", "median", "upper")]
            for k in signal.judged
        ]
    return row


def covered(rows: pd.DataFrame, role: str) -> str:
    """`rows[role]` holds each parameter's lower limit, estimate and upper limit, less its truth."""
    limits = np.concatenate(rows[role].tolist())
    return f"{100 * np.mean((limits[:, 0] <= 0) & (limits[:, 2] >= 0)):.1f}"


def width_over(rows: pd.DataFrame, role: str, other: str) -> str:
    ours, theirs = (np.ptp(np.concatenate(rows[key].tolist()), axis=1) for key in (role, other))
    return f"{np.median(ours / theirs):.2f}"


def width_over_scatter(rows: pd.DataFrame, role: str) -> str:
    """It is 1 if the intervals are just as wide as the estimates' real errors call for."""
    ratios = []
    for _, own in rows.groupby("setting"):
        limits = np.array(own[role].tolist())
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
    other, title = ("true", "true model") if settings[0].true else ("simple", "simple model")
    return pd.DataFrame(
        {
            **cells,
            "IID": covered(rows, "iid"),
            title: covered(rows, other),
            "auto": covered(rows, "auto"),
            f"width / {title}": width_over(rows, "auto", other),
            "width / scatter": width_over_scatter(rows, "auto"),
            "called misfit": flagged(rows, "model_misfit"),
            "not converged": (~rows["converged"]).sum(),
            "CPU s": f"{rows['seconds'].median():.0f} ({rows['seconds'].max():.0f})",
        }
        for cells, rows in by_setting(settings, results)
    )


def parser_for(description: str | None) -> ArgumentParser:
    parser = ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, help="for each setting, in place of its own")
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="settings with this in their name"
    )
    parser.add_argument("--tuning", action="store_true", help="the seeds and windows for tuning")
    return parser


def tasks_of(settings: Sequence[Setting], arguments: Namespace) -> list[tuple[str, int, bool]]:
    """In an order that takes every setting forward at the same pace."""
    tasks = []
    for setting in settings:
        indices = setting.indices(arguments.replicates, arguments.tuning)
        tasks += [(i / len(indices), setting.name, index) for i, index in enumerate(indices)]
    return [(name, index, arguments.tuning) for _, name, index in sorted(tasks)]


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--method", choices=["nuts", "laplace"], default="nuts")
    arguments = parser.parse_args()
    chosen = [setting for setting in SETTINGS.values() if arguments.only in setting.name]
    tasks = [(*task, arguments.method) for task in tasks_of(chosen, arguments)]
    results = resumable(RESULTS / "calibration" / "coverage.jsonl", replicate, tasks)
    for group, settings in GROUPS.items():
        if shown := [setting for setting in settings if setting in chosen]:
            publish(f"calibration/{group}-{arguments.method}.md", table(shown, results))
