"""The data that a model file's signal takes besides its constants: how Stan declares it, and how
the experiments' parts are stacked and cut apart again."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lagfit.models.custom.definition import Model

# For each way of counting: one experiment's size, that of them all, and the e-th one's slice.
_COUNTS = {
    "time": ("n_times", "n_times", "first_of[e]:(first_of[e + 1] - 1)"),
    "segment": ("n_segments", "n_segments", "first_segment[e]:(first_segment[e + 1] - 1)"),
    "edge": (
        "n_segments + 1",
        "n_segments + n_experiments",
        "(first_segment[e] + e - 1):(first_segment[e + 1] + e - 1)",
    ),
    "stop": (
        "first_stop[n_segments + 1] - 1",
        "first_of_stops[n_experiments + 1] - 1",
        "first_of_stops[e]:(first_of_stops[e + 1] - 1)",
    ),
    "dose": ("n_doses", "n_doses", "first_of_doses[e]:(first_of_doses[e + 1] - 1)"),
    "change": ("n_changes", "n_changes", "first_of_changes[e]:(first_of_changes[e + 1] - 1)"),
    "one": ("1", "n_experiments", "e:e"),
    "pair": ("2", "2 * n_experiments", "(2 * e - 1):(2 * e)"),
}
BENDS = 48  # Stan copies a solver's arguments at every step, so they must be short
SHORTEST = 5e-16  # rk45 crashes if it is asked to go no further than the machine epsilon
SOLVER = {
    "use_bdf": "int<lower=0, upper=1> use_bdf; // 0: rk45",
    "relative_tolerance": "real<lower=0> relative_tolerance;",
    "absolute_tolerance": "real<lower=0> absolute_tolerance;",
    "max_steps": "int<lower=1> max_steps;",
}


def solver_arguments() -> list[str]:
    return [f"{'int' if text[0] == 'i' else 'data real'} {name}" for name, text in SOLVER.items()]


class Item(NamedTuple):
    name: str
    kind: str  # "vector", "int" or "real" for an array, or the number of a matrix's columns
    counted: str  # a key of _COUNTS
    comment: str = ""

    def declared(self, stacked: bool) -> str:
        size = _COUNTS[self.counted][stacked]
        kind = (
            f"matrix[{size}, {self.kind}]" if self.kind.isdigit() else f"array[{size}] {self.kind}"
        )
        kind = f"vector[{size}]" if self.kind == "vector" else kind
        return f"// {self.comment}\n" * bool(self.comment) + f"{kind} {self.name};"

    @property
    def argument(self) -> str:
        kinds = {"vector": "data vector", "int": "array[] int", "real": "data array[] real"}
        return f"{kinds.get(self.kind, 'data matrix')} {self.name}"

    @property
    def sliced(self) -> str:
        return f"{self.name}[{_COUNTS[self.counted][2]}{', :' * self.kind.isdigit()}]"


TIMES = Item("t", "vector", "time")


def items_of(model: Model) -> list[Item]:
    inputs, states = str(len(model.inputs)), str(len(model.states))
    items = []
    if model.inputs:
        items += [Item("input_values", inputs, "time", f"The inputs: {', '.join(model.inputs)}.")]
    if model.delays:
        items += [
            Item("change_time", "vector", "change", "When a delayed input changes, undelayed."),
            *(Item(f"change_{part}", inputs, "change") for part in ("of", "jump", "bend")),
        ]
    if model.states:
        restarts = (
            "The solver restarts at each segment_start and reports at that segment's stops: its\n"
            "// samples, from t[first_time[k]] on, and its end."
        )
        items += [
            Item("segment_start", "vector", "segment", restarts),
            Item("first_time", "int", "edge"),
            Item("first_stop", "int", "edge"),
            Item("stops", "real", "stop"),
        ]
    if model.states and model.inputs:
        items += [Item(f"input_{part}", inputs, "segment") for part in ("start", "slope")]
    if model.states and (traces := sum(item.traced for item in model.inputs.values())):
        bends = f"For each trace, up to {BENDS} times within a segment, and how its slope changes."
        items += [Item("bends", str(2 * BENDS * traces), "segment", bends)]
    if model.has_events:
        items += [
            Item(
                "restart", "int", "segment", "1 where the states go back to their initial values."
            ),
            Item("kept_share", states, "segment", "0 where a state is reset, and else 1."),
            Item("reset_to", states, "segment"),
        ]
    if model.plan.looped:
        items += _loop_items(model)
    elif model.has_events:
        items += [
            Item("bolus", states, "segment"),
            Item("sample_at", "int", "segment", "The sample at a segment's very start, or 0."),
        ]
    if model.steady_state:
        items += [Item("rest_times", "real", "pair", "By both of these the states have settled.")]
        items += [Item("input_before", inputs, "one")] if model.inputs else []
    return items


def _loop_items(model: Model) -> list[Item]:
    items = [Item("n_pieces", "int", "segment", "How many parts its events can cut it into.")]
    if model.plan.dosed:
        items += [
            Item("dose_list", "4", "dose", "Time, amount, rate and duration, as in NONMEM."),
            Item("dose_into", str(len(model.states)), "dose", "1 for the state that takes it."),
            Item("first_dose", "int", "segment", "The doses that can act in each segment."),
            Item("last_dose", "int", "segment"),
        ]
    if model.plan.dosed and model.inputs:
        items += [
            Item(
                "dose_inputs", str(len(model.inputs)), "dose", "When it is given, and in its row."
            ),
            Item("lag_inputs", str(len(model.inputs)), "dose"),
        ]
    if model.plan.steady_doses:
        items += [
            Item("first_steady", "int", "segment", "The train that led to a steady state, or 0."),
            Item("last_steady", "int", "segment"),
            Item("steady_adds", "int", "segment", "1 if that is added to the states."),
        ]
    return items


def count_declarations(model: Model, stacked: bool) -> list[str]:
    lines = ["int<lower=1> n_segments;"] if model.states else []
    lines += ["int<lower=1> n_doses;"] * model.plan.dosed
    lines += ["int<lower=1> n_changes;"] * bool(model.delays)
    if stacked:
        lines += [
            "// The experiments are stacked. Each begins at these, and its indices count from 1.",
            "int<lower=1> n_experiments;",
            "array[n_experiments + 1] int first_of; // in t",
        ]
        lines += ["array[n_experiments + 1] int first_of_changes;"] * bool(model.delays)
    if stacked and model.states:
        lines += [f"array[n_experiments + 1] int first_{k};" for k in ("segment", "of_stops")]
        lines += ["array[n_experiments + 1] int first_of_doses;"] * model.plan.dosed
    return lines


def stacked_data(
    parts: Sequence[Mapping[str, Any]], sizes: Sequence[int], stacked: bool
) -> dict[str, Any]:
    """From each experiment's schedule, and its number of times."""
    data: dict[str, Any] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    counts = {"first_of": sizes}
    if "stops" in data:
        data["n_segments"] = len(data["segment_start"])
        for name, key in [("first_segment", "segment_start"), ("first_of_stops", "stops")]:
            counts[name] = [len(part[key]) for part in parts]
    for name, key in [("doses", "dose_list"), ("changes", "change_time")]:
        if key in data:
            data[f"n_{name}"] = len(data[key])
            counts[f"first_of_{name}"] = [len(part[key]) for part in parts]
    if stacked:
        data |= {name: np.cumsum([1, *own]) for name, own in counts.items()}
        data["n_experiments"] = len(parts)
    return data
