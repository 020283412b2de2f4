"""SBML's events at fixed times, as the doses and resets of a model file."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from lagfit.errors import InputError
from lagfit.models.sbml.maths import Element, MathTree, children, identifiers, library, unsupported

Changes = dict[str, dict[str, list[list[float]]]]  # by identifier, rows of "dose" and of "reset"
Fixed = Callable[
    [MathTree], float | None
]  # a formula's value, unless it varies or is given elsewhere
_NOT_FIXED = "not a fixed number of the SBML file alone"


class _Assignment(NamedTuple):
    kind: str  # "dose" or "reset"
    size: float
    from_trigger_time: bool


def event_targets(model: Element) -> list[str]:
    return [
        assignment.getVariable()
        for event in _acting(model)
        for assignment in event.getListOfEventAssignments()
    ]


def timed_changes(
    model: Element, fixed: Fixed, uses_a_state: Callable[[MathTree], bool], start: float
) -> Changes:
    coinciding: dict[tuple[str, float], list[_Assignment]] = defaultdict(list)
    for event in _acting(model):
        if event.isSetDelay() and event.getDelay().isSetMath():
            raise unsupported("events with a delay")
        if event.isSetPriority() and event.getPriority().isSetMath():
            raise unsupported("events with a priority")
        if uses_a_state(trigger := event.getTrigger().getMath()):
            raise unsupported(f"state-triggered events, such as `{_written(trigger)}`")
        time = _firing_time(trigger, fixed, start)
        for each in event.getListOfEventAssignments():
            kind, size = _change(each.getVariable(), each.getMath(), fixed)
            coinciding[each.getVariable(), time].append(
                _Assignment(kind, size, event.getUseValuesFromTriggerTime())
            )
    changes = Changes()
    for (key, time), assignments in coinciding.items():
        rows = changes.setdefault(key, {}).setdefault(assignments[0].kind, [])
        rows.append([time, _joint_size(key, time, assignments)])
    return changes


def _acting(model: Element) -> list[Element]:
    """An event does nothing if its trigger has no formula, or if it assigns nothing."""
    if not all(event.isSetTrigger() for event in model.getListOfEvents()):
        raise unsupported("events without a trigger")
    return [
        event
        for event in model.getListOfEvents()
        if event.getTrigger().isSetMath() and event.getNumEventAssignments()
    ]


def _firing_time(trigger: MathTree, fixed: Fixed, start: float) -> float:
    """The first time at which it is true, which for `time > 1` is the number next after 1."""
    sbml, sides = library("libsbml"), children(trigger)
    forms = {
        sbml.AST_RELATIONAL_GEQ: (0, False),
        sbml.AST_RELATIONAL_GT: (0, True),
        sbml.AST_RELATIONAL_LEQ: (1, False),
        sbml.AST_RELATIONAL_LT: (1, True),
    }
    clock, strict = forms.get(trigger.getType(), (None, False))
    if clock is None or len(sides) != 2 or sides[clock].getType() != sbml.AST_NAME_TIME:
        raise unsupported(
            "events whose trigger is neither `time >= NUMBER` nor `time > NUMBER`, "
            f"such as `{_written(trigger)}`"
        )
    if (time := fixed(sides[1 - clock])) is None:
        raise unsupported(f"events whose time is {_NOT_FIXED}, as in `{_written(trigger)}`")
    if time <= start:
        raise unsupported("events at the very start or before, where an initial value would serve")
    return math.nextafter(time, math.inf) if strict else time


def _change(key: str, tree: MathTree, fixed: Fixed) -> tuple[str, float]:
    sbml, operands = library("libsbml"), children(tree)
    kind, sign, amount = "reset", 1, tree
    if len(operands) == 2 and tree.getType() in (sbml.AST_PLUS, sbml.AST_MINUS):
        adds = tree.getType() == sbml.AST_PLUS
        first, other = operands[::-1] if adds and key in identifiers(operands[1]) else operands
        if first.getType() == sbml.AST_NAME and first.getName() == key:
            kind, sign, amount = "dose", 1 if adds else -1, other
    if (size := fixed(amount)) is None:
        raise unsupported(
            f"events whose size is {_NOT_FIXED}, as in `{key[:60]} = {_written(tree)}`"
        )
    return kind, sign * size


def _joint_size(key: str, time: float, assignments: list[_Assignment]) -> float:
    """SBML leaves the order of simultaneous events open, so it must make no difference.

    With useValuesFromTriggerTime, each works out its value before any acts, and the last one wins.
    """
    if all(each.kind == "dose" and not each.from_trigger_time for each in assignments):
        return sum(each.size for each in assignments)
    if len({each[:2] if each.kind == "reset" else each for each in assignments}) > 1:
        raise InputError(
            f"several events change {key[:60]!r} at time {time:g}, and the result depends on "
            "their order, which SBML leaves open; make them one event"
        )
    return assignments[0].size


def _written(tree: MathTree) -> str:
    return str(library("libsbml").formulaToL3String(tree))[:80]
