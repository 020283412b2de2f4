"""Inputs with a delay. Each is a constant and a list of changes, whose times Stan moves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagfit.errors import InputError
from lagfit.models.codegen.signal import StanData
from lagfit.models.custom.definition import Model
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.protocol import Protocol

MOST_CHANGES = 2000
RESTART = 100  # what the solver's restart costs, in samples


class Changes(NamedTuple):
    """Of one experiment's delayed inputs, before any delay."""

    time: Floats
    of: Ints  # the input, from 0
    jump: Floats
    bend: Floats  # the change of slope

    def to_stan(self, n_inputs: int) -> StanData:
        of = np.eye(n_inputs)[self.of]
        sizes = {"change_jump": of * self.jump[:, None], "change_bend": of * self.bend[:, None]}
        return {"change_time": self.time, "change_of": of, **sizes}

    def most_within(self, lengths: Floats) -> Ints:
        """How many can arrive in a stretch of each length, whatever the delays."""
        distinct, which = np.unique(lengths, return_inverse=True)
        most = np.zeros(len(distinct), np.int64)
        for i in np.unique(self.of):
            moments = np.sort(self.time[self.of == i])
            ends = moments + distinct[:, None] * (1 + 1e-9) + 1e-12 * np.abs(moments)
            most += (np.searchsorted(moments, ends, side="right") - np.arange(len(moments))).max(
                axis=1
            )
        return most[which]

    def cuts(self, times: Floats) -> Floats:
        """Restarts that save work, since each piece of a segment visits all of its samples."""

        def work(stride: int) -> float:
            lengths = np.diff(times[::stride], append=times[-1])
            return float(np.sum(1 + self.most_within(lengths)) * (stride + RESTART))

        stride = min((len(times) >> k for k in range(11) if len(times) >> k), key=work)
        return times[stride::stride]


def at_first_value(whole: Protocol) -> Protocol:
    return Protocol(whole.boundary[[0, -1]], whole.first[:1], whole.first[:1])


def without_changes(
    model: Model, protocols: Sequence[Protocol]
) -> tuple[list[Protocol], Changes | None]:
    """The inputs, with each delayed one held at its first value; and the changes of those."""
    held, parts = list(protocols), []
    for i, (name, item) in enumerate(model.inputs.items()):
        if item.delay:
            whole = protocols[i]
            jump, bend = whole.first[1:] - whole.last[:-1], np.diff(whole.slope)
            if len(jump) > MOST_CHANGES:
                raise InputError(
                    f"the input {name} changes {len(jump):,} times, and with a delay it may change "
                    f"{MOST_CHANGES:,} times; round it, or leave some of its cells empty"
                )
            rows = np.column_stack([whole.boundary[1:-1], np.full(len(jump), i), jump, bend])
            parts.append(rows if len(rows) else np.array([[whole.boundary[0], i, 0, 0]]))
            held[i] = at_first_value(whole)
    if not parts:
        return held, None
    time, of, jump, bend = np.vstack(parts).T
    return held, Changes(time, of.astype(np.int64), jump, bend)
