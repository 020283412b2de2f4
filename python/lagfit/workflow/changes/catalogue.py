"""The fixed list of changes: to each output, to time, to each parameter and to each state."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lagfit.models.custom.switches import switching_parameters
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import MIN_POINTS
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.change import Change, OnCurve, Values
from lagfit.workflow.changes.draft import Draft, since, summand
from lagfit.workflow.changes.of_outputs import FEWEST_SAMPLES, OfOutput, spaced, spacing

_ANY = Prior.of("normal", 0, 1)  # until the screen finds how far a parameter moves the curve
# Each term of a rate, and its words if its parameter is positive and if it is negative.
_OF_A_STATE = {
    "loss": ("- {0} * {1}", "a first-order loss of {}", "a first-order growth of {}"),
    "source": ("+ {0}", "a steady source of {}", "a steady drain of {}"),
}


def changes_to(base: Baseline) -> list[Change]:
    changes = [change for k in np.unique(base.column) for change in OfOutput(base, int(k))]
    draft, timed = base.draft(), len(np.unique(base.time)) >= 2 * FEWEST_SAMPLES
    if timed:
        changes += _of_time(base, draft)
    if draft and timed:
        changes += [*_drifts(base, draft), *_of_states(draft)]
    return [*changes, *_differences(base)]


def disturbances(base: Baseline) -> list[Change]:
    """Of each output that has one series. In replicates, they cannot pass for a shared change."""
    outputs = [base.problem.column_of(s.output) for s in base.problem.dataset.series]
    lone = [OfOutput(base, k) for k in outputs if outputs.count(k) == 1]
    return [each.event() for each in lone if len(each.times) >= MIN_POINTS and each.wide]


def _of_time(base: Baseline, draft: Draft | None) -> Iterator[Change]:
    name = draft.unused("delay") if draft else "added_delay"
    step, span, origin = spacing(base.time), float(np.ptp(base.time)), base.origin
    model = draft and draft.model()
    if model and not (model.states or model.inputs or "t" in model.needed(model.columns)):
        return
    yield Change(
        "delay",
        "delay",
        "a delay",
        {name: Prior.of("loguniform", step / 100, span / 2)},
        partial(_delay, name, origin) if draft else None,
        OnCurve(
            None,
            lambda time, curves, values: _delayed(time, curves, values[name]),
            lambda _: [{name: x} for x in spaced(step / 4, span / 2)],
            exact=False,
        ),
        places=lambda _: 3,
    )
    if draft and model and (model.states or "t" in model.needed(model.columns)):
        power = draft.unused("stretch_power")
        yield Change(
            "stretch",
            "stretch",
            "a stretch of time",
            {power: Prior.of("lognormal", 0, 0.7)},
            partial(_stretch, power, origin, _pivot(base)),
            neutral=1,
        )


def _delayed(time: Floats, curves: Floats, delay: float) -> Floats:
    return np.column_stack([np.interp(time - delay, time, curve) for curve in curves.T])


def _delay(name: str, origin: float, draft: Draft) -> None:
    """What drives the model acts later. If nothing does, the model itself starts later."""
    driving = [(entry, "delay") for entry in draft["inputs"].values()]
    driving += [(state, "lag") for state in draft["states"].values() if "dose" in state]
    for entry, key in driving:
        entry[key] = f"{summand(entry[key])} + {name}" if key in entry else name
    if not driving:
        model = draft.model()
        start = float(model.start_time) if model.states else origin
        if "t" in model.needed([*model.columns, *(s.rate for s in model.states.values())]):
            draft.vary("t", f"fmax(t - {name}, {start!r})")
        draft.scale_rates(f"({since(start)} > {name})")


def _stretch(power: str, origin: float, pivot: float, draft: Draft) -> None:
    """The model's clock reads pivot (t / pivot)^power, so its rates gain that one's slope."""
    if draft["states"]:
        speed = draft.unused("clock_speed")
        elapsed = f"fmax({since(origin)} / {pivot!r}, 0)"
        draft["expressions"][speed] = f"{power} * ({elapsed} + 1e-4)^({power} - 1)"
        draft.scale_rates(speed)
    else:
        clock = f"{pivot!r} * fmax({since(origin)} / {pivot!r}, 1e-12)^{power}"
        draft.vary("t", f"{origin!r} + {clock}" if origin else clock)


def _pivot(base: Baseline) -> float:
    """The time that a stretch leaves in place: when the curve has gone 1 - 1/e of its way.

    So exp(-t / tau) becomes about exp(-(t / tau)^power), and tau keeps its usual meaning.
    """
    problem = base.problem
    curves = problem.split(problem.observed - base.curve.residuals)
    series, curve = max(zip(problem.dataset.series, curves, strict=True), key=lambda x: len(x[1]))
    travelled = np.append(0, np.cumsum(np.abs(np.diff(curve))))
    reached = np.interp(-np.expm1(-1) * travelled[-1], travelled, series.time)
    return float(f"{max(reached - base.origin, spacing(base.time)):.3g}")


def _drifts(base: Baseline, draft: Draft) -> Iterator[Change]:
    """A parameter then has its named value at the start. One that is positive stays so."""
    model, runs = draft.model(), base.problem.dataset.experiments
    moving = [s.rate for s in model.states.values()] + model.columns[: len(model.outputs)]
    used = model.needed(moving) - {*switching_parameters(model)}
    stand_ins = [
        k for k in model.constants if any(isinstance(e.settings.get(k), str) for e in runs)
    ]
    for name in (name for name in [*model.parameters, *stand_ins] if name in used):
        rate = draft.unused(f"{name[:48]}_drift")
        change = f"{rate} * {since(base.origin)}"
        signed = name in stand_ins or base.priors[name].lower >= 0
        text = f"{name} * exp({change})" if signed else f"{name} + {change}"
        edit = partial(Draft.vary, name=name, text=text)
        yield Change(f"drift_of_{name}", "drift", f"a drift of {name} in time", {rate: _ANY}, edit)


def _of_states(draft: Draft) -> Iterator[Change]:
    for state in draft["states"]:
        for kind, (term, words, opposite) in _OF_A_STATE.items():
            name = draft.unused(f"{state[:48]}_{kind}")
            yield Change(
                f"{kind}_of_{state}",
                kind,
                words.format(state),
                {name: _ANY},
                partial(_add_to_rate, state, term.format(name, state)),
                reworded=partial(_if_negative, name, opposite.format(state)),
            )


def _if_negative(name: str, words: str, values: Values) -> str:
    return words if values[name] < 0 else ""


def _add_to_rate(state: str, term: str, draft: Draft) -> None:
    entry = draft["states"][state]
    entry["rate"] = f"{summand(entry['rate'])} {term}"


def _differences(base: Baseline) -> Iterator[Change]:
    problem, (word, labels) = base.problem, base.runs
    bounds = [name for each in problem.bounded.values() for name in each.others]
    taken = {*problem.population, *problem.reach, *bounds}
    for name in base.model.parameters if len(labels) > 1 else ():
        sampled = problem.bounded[name].quantile if name in problem.bounded else name
        if sampled in problem.of_signal and name not in taken:
            yield Change(
                f"own_{name}", "difference", f"a difference in {name} between {word}s", own=name
            )
