"""The data that a model file's signal takes in each experiment, besides its constants."""

from lagfit.models.codegen.signal import Datum
from lagfit.models.custom.definition import Model

BENDS = 48  # Stan copies a solver's arguments at every step, so they must be short
SHORTEST = 5e-16  # rk45 crashes if it is asked to go no further than the machine epsilon
SOLVER = [
    Datum("relative_tolerance", "real"),
    Datum("absolute_tolerance", "real"),
    Datum("max_steps", "int"),
]


def input_number(model: Model, name: str) -> int:
    """Its column in the data, from 1."""
    return list(model.inputs).index(name) + 1


def items_of(model: Model) -> list[Datum]:
    inputs, states = str(len(model.inputs)), str(len(model.states))
    items = []
    if model.inputs:
        items += [Datum("input_values", inputs, "times", f"The inputs: {', '.join(model.inputs)}.")]
    if model.delays:
        items += [
            Datum("change_time", "vector", "changes", "When a delayed input changes, undelayed."),
            *(Datum(f"change_{part}", inputs, "changes") for part in ("of", "jump", "bend")),
        ]
    if model.states:
        restarts = "The solver restarts at these. A segment's samples begin at t[first_time]."
        items += [Datum("segment_start", "vector", "segments", restarts)]
        items += [Datum("first_time", "int", "edges")]
    if model.needs_solver:
        about = "Where it reports in each segment: at the samples, and at the end."
        items += [Datum("stops", "real", "stops", about), Datum("first_stop", "int", "edges")]
    if (model.needs_solver and model.inputs) or model.plan.carried:
        items += [Datum(f"input_{part}", inputs, "segments") for part in ("start", "slope")]
    if model.plan.generator:
        items += [Datum("rounding", "real", "", "0, unless the exact solution is being checked.")]
    for name, _ in model.plan.driving:
        items += _driving_items(name, input_number(model, name))
    if model.plan.generator and not model.plan.looped:
        items += _exact_items(model)
    if model.needs_solver and (traces := sum(item.traced for item in model.inputs.values())):
        bends = f"For each trace, up to {BENDS} times within a segment, and how its slope changes."
        items += [Datum("bends", str(2 * BENDS * traces), "segments", bends)]
    if model.has_events:
        items += [
            Datum(
                "restart", "int", "segments", "1 where the states go back to their initial values."
            ),
            Datum("kept_share", states, "segments", "0 where a state is reset, and else 1."),
            Datum("reset_to", states, "segments"),
        ]
    if model.plan.looped:
        items += _loop_items(model)
    elif model.has_events:
        items += [
            Datum("bolus", states, "segments"),
            Datum("sample_at", "int", "segments", "The sample at a segment's very start, or 0."),
        ]
    if model.steady_state:
        items += [
            Datum("rest_times", "real", "rest_checks", "By both of these the states have settled.")
        ]
        items += [Datum("input_before", inputs, "rests")] if model.inputs else []
    return items


def _exact_items(model: Model) -> list[Datum]:
    return [
        Datum("level", str(len(model.inputs) + 1), "levels", "Constant inputs, and a time."),
        Datum("span_level", "int", "spans", "A span is a length of time at a level."),
        Datum("span_length", "vector", "spans"),
        Datum("first_leg", "int", "edges", "A segment that is solved exactly has legs."),
        Datum("leg_first", "int", "legs", "A leg is a run of evenly spaced samples, or has none."),
        Datum("leg_samples", "int", "legs"),
        Datum("leg_step", "int", "legs", "The span from one sample to the next."),
        Datum("leg_whole", "int", "legs"),
    ]


def _driving_items(name: str, i: int) -> list[Datum]:
    return [
        Datum(f"knots_{i}", "vector", f"lines_{i}", f"From each, {name} follows a straight line."),
        Datum(f"line_{i}", "2", f"lines_{i}", "What it has changed by, and its slope."),
        Datum(f"gaps_{i}", "vector", f"lengths_{i}", "The different times from knot to knot."),
        Datum(f"gap_of_{i}", "int", f"lines_{i}"),
        Datum(f"sample_knot_{i}", "int", "times", "The knot that each sample falls on, or 0."),
    ]


def _loop_items(model: Model) -> list[Datum]:
    items = [Datum("n_pieces", "int", "segments", "How many parts its events can cut it into.")]
    if model.plan.dosed:
        items += [
            Datum("dose_list", "4", "doses", "Time, amount, rate and duration, as in NONMEM."),
            Datum("dose_into", str(len(model.states)), "doses", "1 for the state that takes it."),
            Datum("first_dose", "int", "segments", "The doses that can act in each segment."),
            Datum("last_dose", "int", "segments"),
        ]
    if model.plan.dosed and model.inputs:
        items += [
            Datum(
                "dose_inputs", str(len(model.inputs)), "doses", "When it is given, and in its row."
            ),
            Datum("lag_inputs", str(len(model.inputs)), "doses"),
        ]
    if model.plan.steady_doses:
        items += [
            Datum("first_steady", "int", "segments", "The train that led to a steady state, or 0."),
            Datum("last_steady", "int", "segments"),
            Datum("steady_adds", "int", "segments", "1 if that is added to the states."),
        ]
    return items
