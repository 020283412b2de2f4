"""How often the errors of `lagfit.diagnose` hold the truth, for estimates from `curve_fit`."""

from dataclasses import replace
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import lagfit
from benchmarks.common import RESULTS, publish, resumable
from benchmarks.coverage import (
    by_setting,
    covered,
    is_whole,
    parser_for,
    score_over,
    tasks_of,
    width_over,
    width_over_scatter,
)
from benchmarks.settings import HARD, REAL, SIGNALS, SIMPLE, UNSEEN, decay

CHOSEN = [*REAL, *UNSEEN, *HARD, *(replace(SIMPLE[i], signal="decay") for i in (0, 2, 9))]
SETTINGS = {setting.name: replace(setting, replicates=60) for setting in CHOSEN}


def replicate(name: str, index: int) -> dict[str, Any]:
    time, values = SETTINGS[name].series(index)
    truth = np.array(list(SIGNALS["decay"].truth.values()))
    estimates = curve_fit(decay, time, values, truth)[0]
    began = process_time()
    errors = lagfit.diagnose(decay, time, values, estimates).table()
    return {"setting": name, "seconds": process_time() - began} | {
        role: (np.outer(errors[role], [-1.96, 0, 1.96]) + (estimates - truth)[:, None])[1:].tolist()
        for role in ("iid", "corrected")
    }


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    chosen = [setting for setting in SETTINGS.values() if arguments.only in setting.name]
    log = RESULTS / "calibration" / "elsewhere.jsonl"
    lines = [
        {
            **cells,
            "IID": covered(rows, "iid"),
            "corrected": covered(rows, "corrected"),
            "width / IID": width_over(rows, "corrected", "iid"),
            "score / IID": score_over(rows, "corrected", "iid"),
            "CPU s": f"{rows['seconds'].median():.3f}",
            "width / scatter": width_over_scatter(rows, "corrected"),
        }
        for cells, rows in by_setting(
            chosen, resumable(log, replicate, tasks_of(chosen, arguments))
        )
    ]
    publish("calibration/elsewhere.md", pd.DataFrame(lines), is_whole(arguments))
