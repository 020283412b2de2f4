"""A signal as Stan code: one function for one experiment, and the data that it takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lagfit.models.codegen.text import commented

SOLVER_CALL = "ode_METHOD_tol"  # stands for the solver that is chosen once the data is seen
StanData = dict[str, Any]  # by the names of a data block: numbers, and arrays of them
USERS_FUNCTION = "USERS_FUNCTION"  # stands for the user's function, which may have to be renamed


class Datum(NamedTuple):
    """What each experiment has. Several experiments' are stacked end to end."""

    name: str
    kind: str  # "int", "real", "vector", or the number of a matrix's columns
    rows: str = ""  # what they stand for, such as "segments"; nothing for a single number
    comment: str = ""

    def declared(self, size: str) -> str:
        """With so many rows, or with none if `size` is empty."""
        kind = f"array[{size}] {self.kind}" if size else self.kind
        kind = f"matrix[{size}, {self.kind}]" if self.kind.isdigit() else kind
        kind = f"vector[{size}]" if self.kind == "vector" else kind
        return commented(f"{kind} {self.name};", self.comment)

    @property
    def argument(self) -> str:
        """Its declaration among a function's arguments."""
        kind = "matrix" if self.kind.isdigit() else self.kind
        kind = f"array[] {kind}" if self.rows and kind in ("int", "real") else kind
        return f"{'data ' * (self.kind != 'int')}{kind} {self.name}"

    def of_experiment(self) -> str:
        """The part of the stack that belongs to experiment e."""
        rows = f"first_of_{self.rows}[e]:(first_of_{self.rows}[e + 1] - 1)" if self.rows else "e"
        return f"{self.name}[{rows}{', :' * self.kind.isdigit()}]"


TIMES = Datum("t", "vector", "times")


@dataclass(frozen=True, eq=False)
class SignalCode:
    """`function(*arguments)` gives `width` columns at one experiment's times t, end to end.

    An argument is `t`, a datum, a parameter, or what `prepared` declares.
    """

    about: str
    function: str
    arguments: Sequence[str]
    data: Sequence[Datum] = ()
    values: Sequence[StanData] = ({},)  # of the data, for each experiment
    definitions: str = ""  # of functions that are not in `stan/`
    sizes: Mapping[str, int] = field(default_factory=dict)  # the experiments share the largest
    prepared: Sequence[str] = ()  # transformed data, from those sizes
    width: int = 1
    suffix: str = ""  # that the parameters' names gain in Stan
    users_code: str = ""
    users_function: str = ""

    def stacked(self, name: str) -> np.ndarray:
        """One datum, of all the experiments."""
        return np.concatenate([np.atleast_1d(each[name]) for each in self.values])

    @property
    def uses_solver(self) -> bool:
        return "relative_tolerance" in self.arguments
