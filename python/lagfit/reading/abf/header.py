"""What an ABF file's header says, whichever its version. The terms are those of Axon's ABF File
Support Pack, but for "sweep", which it calls an episode."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagfit.numerics.arrays import Floats

GAP_FREE, EPISODIC = 3, 5  # modes of acquisition; only the second plays a waveform
EPOCH_TABLE, STIMULUS_FILE = 1, 2  # sources of a waveform


class Channel(NamedTuple):
    """An analog input, whose values are `gain * count + offset`."""

    number: int  # on the digitiser, from 0
    name: str
    unit: str
    gain: float
    offset: float


class Epoch(NamedTuple):
    """A column of Clampex's waveform table. Durations are in samples, and steps are per sweep."""

    number: int
    shape: int
    level: float
    level_step: float
    duration: int
    duration_step: int
    period: int = 0
    width: int = 0


class UserList(NamedTuple):
    """A value for each sweep, in place of one parameter of the protocol."""

    parameter: int
    text: str
    repeats: bool
    epoch_count: int  # the most that this version allows, by which it numbers the parameters


class Stimulus(NamedTuple):
    """A waveform from another file, and where the recording keeps a copy of what was played."""

    block: int  # 0 if there is no copy
    copies: int  # of sweeps
    scale: float
    offset: float
    sweep: int  # of the other file, from 1; 0 for all in turn, and -1 for all but the first
    channel: int
    path: str


@dataclass(frozen=True, eq=False)
class Output:
    """An analog output, whose values are `gain * count + offset`."""

    number: int
    name: str
    unit: str
    holding: float
    gain: float
    offset: float
    source: int  # 0 if it only holds
    keeps_last_level: bool  # between sweeps
    epochs: Sequence[Epoch]
    stimulus: Stimulus
    user_list: UserList | None
    post_train: tuple[float, float] | None  # the period and level after a conditioning train
    leak_subtracted: bool
    amplifier_holding: float = 0.0


@dataclass(frozen=True)
class Header:
    path: Path
    content: NDArray[np.uint8]
    mode: int
    rate: float  # of each channel, in hertz
    lengths: Sequence[int]  # of the sweeps, in samples of one channel
    sweeps_per_run: int
    data_start: int
    is_float: bool
    channels: Sequence[Channel]
    outputs: Sequence[Output]  # those whose commands the header can describe
    alternates: bool  # whether outputs 0 and 1 take turns
    changes: frozenset[int]  # Axon's codes for the settings that were changed while recording
    blocks: Sequence[int]  # where the file's sections begin
    second_clock: tuple[int, float] | None = None  # the sample from which another rate holds

    def samples(self, position: int, sweeps: Sequence[int]) -> Floats:
        """Of one channel, in single precision as pCLAMP gives them. Sweeps count from 0."""
        ends, channel = np.cumsum(self.lengths), self.channels[position]
        stored = np.frombuffer(
            self.content,
            "<f4" if self.is_float else "<i2",
            ends[-1] * len(self.channels),
            self.data_start,
        )[position :: len(self.channels)]
        values = np.concatenate([stored[ends[n] - self.lengths[n] : ends[n]] for n in sweeps])
        if not self.is_float:
            values = values * np.float32(channel.gain) + np.float32(channel.offset)
        return values.astype(float)

    def times(self, sweep: int, unit: float) -> Floats:
        """From the start of the sweep, in a unit of so many seconds."""
        count = np.arange(self.lengths[sweep])
        change, second = self.second_clock or (len(count), self.rate)
        before = np.minimum(count, change)
        return before / (self.rate * unit) + (count - before) / (second * unit)
