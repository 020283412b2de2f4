"""A model file's states, and how each takes its doses."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from lagfit.errors import InputError
from lagfit.models.custom.events import Events, read_events
from lagfit.models.custom.expression import Node, names_through, parse
from lagfit.models.custom.keys import inline_table, whole_number

# NONMEM's F, ALAG, R and D, which may differ from dose to dose.
DOSE_TERMS = ("bioavailability", "lag", "dose_rate", "dose_duration")


@dataclass(frozen=True)
class State:
    initial: Node
    rate: Node
    dose: Events | None = None
    reset: Events | None = None
    dose_scale: Node | None = None
    rested: Node | None = None  # its value once the states have settled, if not the settled one
    terms: Mapping[str, Node] = field(default_factory=dict)  # those of DOSE_TERMS that are given
    cmt: int = 0  # its number in the data, if that is not its place among the states


def read_state(
    name: str,
    given: object,
    known: Collection[str],
    expressions: Mapping[str, Node],
    steady: Collection[str],
    inputs: Collection[str],
) -> State:
    """`steady` are the names that do not vary in time."""
    key, of_doses = f"states.{name}", ["dose_scale", *DOSE_TERMS]
    entry = inline_table(
        given, key, "rate", ["initial", "dose", *of_doses, "cmt", "reset", "rested"]
    )
    if not {"initial", "rate"} <= entry.keys():
        raise InputError(f'{key} needs both parts: {{ initial = "...", rate = "..." }}')
    for part in of_doses:
        if part in entry and "dose" not in entry:
            raise InputError(f'{key} has a {part} but no dose; add dose = "COLUMN"')

    def checked(part: str, also: Collection[str] = ()) -> Node:
        node = parse(entry.get(part, 1), f"{key}.{part}", known)
        allowed = {*steady, *expressions, *also}
        if varying := sorted(names_through([node], expressions) - allowed):
            kinds = "inputs, " * (part in DOSE_TERMS) + "parameters and constants"
            raise InputError(f"{key}.{part} uses {varying[0]!r}, which varies; use only {kinds}")
        return node

    dose, reset = (read_events(entry.get(part), f"{key}.{part}") for part in ("dose", "reset"))
    itself = parse(entry.get("rested", 1), f"{key}.rested", known).names & {name}
    return State(
        checked("initial"),
        parse(entry["rate"], f"{key}.rate", known),
        dose,
        reset,
        checked("dose_scale") if dose else None,
        checked("rested", itself) if "rested" in entry else None,
        {part: checked(part, inputs) for part in DOSE_TERMS if part in entry},
        whole_number(entry["cmt"], f"{key}.cmt") if "cmt" in entry else 0,
    )


def compartments(states: Mapping[str, State]) -> dict[str, int]:
    """Each state's number in CMT. One whose place another state has claimed has none."""
    claimed = [state.cmt for state in states.values() if state.cmt]
    if len(set(claimed)) < len(claimed):
        raise InputError("two states have the same cmt; give each its own")
    return {
        name: state.cmt or place
        for place, (name, state) in enumerate(states.items(), 1)
        if state.cmt or place not in claimed
    }
