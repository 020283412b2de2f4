"""A stored model whose doses have four columns was fitted under other rules than NONMEM's.

This restates it under today's, so that it still predicts the curve that was fitted.
"""

import copy
from collections.abc import Sequence

import numpy as np

from lagfit.models.custom.definition import Model
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import StoredModel
from lagfit.series.experiment import Dose


def restated(model: Model, stored: StoredModel) -> StoredModel:
    """`dose_scale` scaled an infusion's rate, a state that alone took a column got every dose
    whatever its CMT, and an infusion ran on through a reset."""
    tables = [columns for each in stored["experiments"] for columns in each["doses"].values()]
    if all(len(columns) == len(Dose) for columns in tables):
        return stored
    stored = copy.deepcopy(stored)
    takers = {name: s.dose.column for name, s in model.states.items() if s.dose}
    for name in takers:
        stored["tables"]["states"][name].setdefault("bioavailability", "1")
    for experiment in stored["experiments"]:
        for column, columns in experiment["doses"].items():
            rows = _cut_at(np.array(columns).T, experiment["restarts"])
            rows[:, Dose.COMPARTMENT] *= list(takers.values()).count(column) > 1
            experiment["doses"][column] = rows.T.tolist()
    return stored


def _cut_at(doses: Floats, resets: Sequence[float]) -> Floats:
    """An infusion that a reset would end starts again there, with what is left of it."""
    for reset in sorted(resets):
        given = doses[:, Dose.RATE] * (reset - doses[:, Dose.TIME])
        running = (given > 0) & (given < doses[:, Dose.AMOUNT])
        rest = doses[running]
        rest[:, Dose.TIME], rest[:, Dose.AMOUNT] = reset, rest[:, Dose.AMOUNT] - given[running]
        doses[running, Dose.AMOUNT] = given[running]
        doses = np.vstack([doses, rest])
    return doses
