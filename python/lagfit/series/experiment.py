"""The conditions of one run, and which of them a model reads from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from lagfit.arrays import Floats


@dataclass(frozen=True, eq=False)
class Experiment:
    """Its series are replicates: they share a signal, and their noise is independent."""

    label: str = ""
    inputs: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # times and values
    # By column, rows of time, amount, rate (0 for a bolus) and compartment (0 if not given).
    doses: Mapping[str, Floats] = field(default_factory=dict)
    resets: Mapping[str, Floats] = field(default_factory=dict)  # by column, rows of time and value
    restarts: Sequence[float] = ()  # when every state goes back to its initial value
    settings: Mapping[str, object] = field(default_factory=dict)  # its own constants


@dataclass(frozen=True)
class Needs:
    """The columns that a model reads besides its outputs."""

    inputs: Mapping[str, str] = field(default_factory=dict)  # each input's column
    doses: Sequence[str] = ()
    resets: Sequence[str] = ()
    settings: Mapping[str, str] = field(default_factory=dict)  # each constant's column
    experiments: bool = False  # whether something is fitted for each experiment

    @property
    def columns(self) -> list[str]:
        every = [*self.inputs.values(), *self.doses, *self.resets, *self.settings.values()]
        return list(dict.fromkeys(every))


def labelled(name: str, label: str) -> str:
    """What one experiment's own parameter is called."""
    return f"{name}[{label}]"


def family(name: str) -> str:
    """A parameter's name without any experiment's label."""
    return name.partition("[")[0]
