"""The conditions of one run, and which of them a model reads from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from lagfit.numerics.arrays import Floats

GivenSettings = Mapping[str, object]  # a model's settings and constants, as the user gave them

MODELLED_RATE, MODELLED_DURATION = -1, -2  # NONMEM's codes in RATE
DEFAULT_COMPARTMENT = -1  # NONMEM's CMT 0


class Dose(IntEnum):
    """The columns of a table of doses. But for the times, 0 means that none was given."""

    TIME = 0
    AMOUNT = 1
    RATE = 2
    COMPARTMENT = 3
    DURATION = 4
    STEADY = 5  # 1 or 2: it is the last of an endless train, one every INTERVAL
    INTERVAL = 6
    TURN = 7  # -1 or 1: the row gives nothing, but turns its compartment off or on
    RECORDED = 8  # the time of its row in the table, which an additional dose comes after


def dose_table(rows: Floats) -> Floats:
    """With every column of `Dose`, from rows that have only the first few."""
    table = np.zeros((len(rows), len(Dose)))
    table[:, Dose.RECORDED] = rows[:, Dose.TIME]
    table[:, : rows.shape[1]] = rows
    return table


@dataclass(frozen=True, eq=False)
class Experiment:
    """Its series are replicates: they share a signal, and their noise is independent."""

    label: str = ""
    inputs: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # times and values
    doses: Mapping[str, Floats] = field(default_factory=dict)  # by column; see `Dose`
    resets: Mapping[str, Floats] = field(default_factory=dict)  # by column, rows of time and value
    restarts: Sequence[float] = ()  # when every state goes back to its initial value
    settings: Mapping[str, object] = field(default_factory=dict)  # per-experiment constants
    covariates: Sequence[str] = ()  # the inputs that came from a table in NONMEM's layout
    occasion_of: str = ""  # the label of its subject's first occasion, if it is a later one
    first_row: float | None = None  # its time, in a table in NONMEM's layout

    @property
    def subject(self) -> str:
        """The label that it shares with the other occasions of one member of a population."""
        return self.occasion_of or self.label


class Endpoint(NamedTuple):
    """How an output's rows are marked, where several outputs share a column of values."""

    dvid: str = ""
    cmt: int = 0
    shown: int = 0  # the compartment of the only state that it uses


@dataclass(frozen=True)
class Needs:
    """The columns that a model reads besides its outputs."""

    inputs: Mapping[str, str] = field(default_factory=dict)  # each input's column
    doses: Sequence[str] = ()
    resets: Sequence[str] = ()
    settings: Mapping[str, str] = field(default_factory=dict)  # each constant's column
    experiments: bool = False  # whether something is fitted for each experiment
    compartments: Mapping[str, int] = field(default_factory=dict)  # each state's number in CMT
    endpoints: Mapping[str, Endpoint] = field(default_factory=dict)  # by output
    gains: Sequence[str] = ()  # outputs that count what was gained since their row before

    @property
    def columns(self) -> list[str]:
        every = [*self.inputs.values(), *self.doses, *self.resets, *self.settings.values()]
        return list(dict.fromkeys(every))


def response_key(output: str) -> str:
    """Among an experiment's inputs, that of an output's measured response."""
    return f"response of {output}"


def rows_key(output: str) -> str:
    """The same for its fitted times, each with the interval that ends there."""
    return f"rows of {output}"


def spans_before(time: Floats) -> Floats:
    """The interval that ends at each time. The first is taken to be like the second."""
    spans = np.diff(time) if len(time) > 1 else np.ones(1)
    return np.append(spans[0], spans)[: len(time)]


def labelled(name: str, label: str) -> str:
    """The name of a per-experiment parameter, such as V[3]."""
    return f"{name}[{label}]"


def family(name: str) -> str:
    """A parameter's name without any experiment's label."""
    return name.partition("[")[0]
