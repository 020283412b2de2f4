"""Measurements at `time = inf`, where the path to the steady state depends on the time.

Settling while time stands still would miss a later feed or event. So the model is solved as usual
up to a distant time T. Each state x has a second, its drift: the integral of (t / T)^4 dx, which is
nothing if x has long settled. The weight is smooth because a solver cannot restart at such a time.
"""

from collections.abc import Mapping

from lagfit.models.custom.keys import TomlTable
from lagfit.models.sbml.equations import Entry, Equations

DISTANT = 1e6  # times the latest measurement or event, and at least a thousand times this
SETTLED = 1e-3  # the most that a state may drift, as a share of its size


def event_times(states: Mapping[str, TomlTable]) -> list[float]:
    return [
        row[0] for s in states.values() for kind in ("dose", "reset") for row in s.get(kind, ())
    ]


def depends_on_time(equations: Equations, states: Mapping[str, TomlTable]) -> bool:
    rates = " ".join(state["rate"] + "," for state in states.values())
    return bool(event_times(states)) or "t" in equations.sources(rates)


def distant_time(latest: float, states: Mapping[str, TomlTable]) -> float:
    return DISTANT * max(1e3, latest, *event_times(states))


def require_settled(
    equations: Equations,
    states: dict[str, Entry],
    outputs: Mapping[str, Entry],
    distant: float,
) -> None:
    """Add the drifts, and divide the outputs by 0 where one is too large."""
    late, excess = f"square(square(t / {distant!r}))", "0"
    for name, state in list(states.items()):
        drift, total = equations.name(f"drift {name}"), equations.name(f"excess {name}")
        states[drift] = {"initial": "0", "rate": f"{late} * ({state['rate']})"}
        equations.expressions[total] = (
            f"{excess} + fdim(abs({drift}), {SETTLED!r} * (abs({name}) + {SETTLED!r}))"
        )
        excess = total
    for output in outputs.values():
        output["value"] = f"{output['value']} / ({excess} <= 0)"
