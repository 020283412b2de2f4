"""What the data and the switches ask of a model's solver, beyond what its file says."""

from dataclasses import dataclass

from lagfit.models.custom.expression import Node


@dataclass(frozen=True)
class Plan:
    restarts: bool = False  # whether the data sends the states back to their initial values
    held: bool = False  # whether the rates take their switches' sides at `middle`
    # If the model is linear and solved exactly, each entry of [A, b]: row, column and value.
    generator: tuple[tuple[int, int, Node], ...] = ()
    carried: tuple[str, ...] = ()  # inputs that have columns there too, for a value and a slope
    driving: tuple[tuple[str, Node | None], ...] = ()  # those with a response, and their delays
    numerical: bool = True  # whether any segment needs the general solver
    # The rest is for the event loop, which runs if Stan has to work out when things happen.
    looped: bool = False
    switches: tuple[tuple[Node, ...], ...] = ()  # polynomials in the time, whose roots are events
    delayed: bool = False  # whether the rates use an input that has a delay
    dosed: bool = False
    infused: bool = False
    steady_doses: bool = False
