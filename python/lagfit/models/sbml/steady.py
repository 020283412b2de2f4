"""Measurements at `time = inf`, where the path to the steady state depends on the time.

Settling while time stands still would miss a later feed or event. So the model is solved as usual
up to a distant time, and each state's change over the second half of that is a state of its own.
"""

from collections.abc import Mapping
from typing import Any

from lagfit.models.sbml.equations import Equations

DISTANT = 1e6  # times the latest measurement or event, and at least a thousand times this
SETTLED = 1e-3  # the most that a state may still change, as a share of its size


def event_times(states: Mapping[str, Mapping[str, Any]]) -> list[float]:
    return [
        row[0] for s in states.values() for kind in ("dose", "reset") for row in s.get(kind, ())
    ]


def depends_on_time(equations: Equations, states: Mapping[str, Mapping[str, Any]]) -> bool:
    rates = " ".join(state["rate"] + "," for state in states.values())
    return bool(event_times(states)) or "t" in equations.sources(rates)


def distant_time(latest: float, states: Mapping[str, Mapping[str, Any]]) -> float:
    return DISTANT * max(1e3, latest, *event_times(states))


def require_settled(
    equations: Equations,
    states: dict[str, dict[str, Any]],
    outputs: Mapping[str, dict[str, Any]],
    distant: float,
) -> None:
    """Add the states that follow the changes, and make the outputs NaN where one is too large."""
    late, excess = f"t > {distant / 2!r}", "0"
    for name, state in list(states.items()):
        drift, total = equations.name(f"drift {name}"), equations.name(f"excess {name}")
        states[drift] = {"initial": "0", "rate": f"{late} ? ({state['rate']}) : 0"}
        equations.expressions[total] = (
            f"{excess} + fdim(abs({drift}), {SETTLED!r} * (abs({name}) + {SETTLED!r}))"
        )
        excess = total
    for output in outputs.values():
        output["value"] = f"{excess} > 0 ? log(-{excess}) : {output['value']}"
