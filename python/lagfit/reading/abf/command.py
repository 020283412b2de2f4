"""The command that an ABF file's analog output played, by the rules of Axon's library
(`ABF_GetWaveform`), and which output belongs to a channel.

Epochs are steps, ramps, and trains of pulses, triangles, cosines and biphasic pulses. A user list
that runs out repeats if it is set to, and otherwise keeps its last value. A stimulus is the copy
that Clampex keeps in the recording, or else the ABF or ATF file of that name beside it. Gap-free or
triggered acquisition has the holding level.
"""

import re
from collections.abc import Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats
from lagfit.reading.abf.header import (
    EPISODIC,
    EPOCH_TABLE,
    STIMULUS_FILE,
    Channel,
    Epoch,
    Header,
    Output,
)
from lagfit.reading.abf.parsing import BLOCK, read_header

HOLDING_FRACTION = 64  # of a sweep, which passes before its waveform begins
_STEP, _RAMP, _PULSES, _TRIANGLES, _COSINES, _BIPHASIC = 1, 2, 3, 4, 5, 7
# What a user list can vary. From the last come digital patterns, and then `_BY_EPOCH`.
_POST_TRAIN_PERIOD, _POST_TRAIN_LEVEL, _INACTIVE_HOLDING, _FIRST_OF_EPOCHS = 5, 6, 8, 11
_BY_EPOCH = ("level", "duration", "period", "width")
_HOLDING_CHANGES = (0, 1, 2, 3, 7, 8, 9, 10)  # the code of a change to each output's holding level


class UnknownCommand(Exception):
    def __init__(self, cause: str, cure: str = "give the command in a text file instead") -> None:
        super().__init__(cause)
        self.cause, self.cure = cause, cure


def plays(header: Header, output: Output) -> bool:
    """Whether it has a waveform, rather than only a holding level."""
    table_is_empty = output.source == EPOCH_TABLE and not any(e.shape for e in output.epochs)
    return header.mode == EPISODIC and output.source != 0 and not table_is_empty


def in_use(header: Header, output: Output) -> bool:
    """An output that nobody has set up holds 0, in volts or millivolts."""
    return plays(header, output) or output.holding != 0 or output.unit.endswith("A")


def output_driving(header: Header, channel: Channel) -> Output:
    """The file does not record the wiring, so output N is taken to drive input N.

    Where output N is idle, the one that is active will do if the channel monitors it, as their
    units show, or if it drives no other channel.
    """
    outputs, number = header.outputs, channel.number
    if not outputs:
        raise UnknownCommand("its header, of an early version, describes no waveform")
    active = [o for o in outputs if plays(header, o)] or [o for o in outputs if in_use(header, o)]
    same = next((o for o in outputs if o.number == number), None)
    if same and (same in active or not active):
        return same
    if same and (in_use(header, same) or number == 0):
        if header.channels.index(channel) == number:
            return same
    else:
        recorded = [c.number for c in header.channels]
        others = [o for o in active if o.unit == channel.unit]
        if len(others := others or [o for o in active if o.number not in recorded]) == 1:
            return others[0]
    choices = " or ".join(f"'command out {o.number}'" for o in outputs if in_use(header, o))
    raise UnknownCommand(
        f"it does not say which output drove input {number}",
        f"take the column {choices}, or give the command in a text file"
        if choices
        else "give the command in a text file instead",
    )


def command(header: Header, output: Output, sweeps: Sequence[int]) -> Floats:
    """For each sample of these sweeps, which count from 0."""
    if header.changes & set(_HOLDING_CHANGES[output.number : output.number + 1]):
        raise UnknownCommand("the holding level was changed during the recording")
    if not plays(header, output):
        lists = [o.user_list.parameter for o in header.outputs if o.user_list]
        if header.mode == EPISODIC and _INACTIVE_HOLDING in lists:
            raise UnknownCommand("a user list varies the holding level of an inactive output")
        values = np.full(sum(header.lengths[n] for n in sweeps), output.holding)
    elif len(set(header.lengths)) > 1:
        raise UnknownCommand("its sweeps differ in length")
    elif output.source == STIMULUS_FILE:
        played = _stored_copy(header, output) if output.stimulus.block else _replay(header, output)
        values = np.concatenate(
            [
                np.full(header.lengths[n], output.holding)
                if _rests(header, output, n)
                else played[min(n, len(played) - 1)]
                for n in sweeps
            ]
        )
    elif output.source == EPOCH_TABLE:
        values = np.concatenate([_from_epochs(header, output, n) for n in sweeps])
        if 0 < header.sweeps_per_run <= max(sweeps):  # as when files have been joined
            first = _from_epochs(header, output, 0)
            if (values.reshape(len(sweeps), -1) != first).any():
                raise UnknownCommand(
                    f"it has more sweeps than the {header.sweeps_per_run} of its protocol"
                )
    else:
        raise UnknownCommand(f"its waveform has a source of the unknown kind {output.source}")
    if not (np.abs(values) < 1e6).all():
        raise UnknownCommand("the levels in its header are damaged")
    return values


def _rests(header: Header, output: Output, sweep: int) -> bool:
    return header.alternates and output.number == 1 - sweep % 2


def _from_epochs(header: Header, output: Output, sweep: int) -> Floats:
    if header.alternates and output.keeps_last_level:
        raise UnknownCommand("its outputs alternate, and keep their last level between sweeps")
    length = header.lengths[sweep]
    level = _first_level(output, sweep)
    values, start = np.full(length, level), max(length // HOLDING_FRACTION, 1)
    for epoch in [] if _rests(header, output, sweep) else _epochs(output, sweep):
        if epoch.duration > 0:
            if start + epoch.duration > length:
                raise UnknownCommand(f"the epochs of sweep {sweep + 1} outlast it")
            values[start : start + epoch.duration] = _shape(epoch, level)
            start, level = start + epoch.duration, epoch.level
    values[start:] = level if output.keeps_last_level else output.holding
    return values


def _first_level(output: Output, sweep: int) -> float:
    if output.post_train:
        period, level = output.post_train
        varied = output.user_list.parameter if output.user_list else None
        period = _listed(output, sweep) if varied == _POST_TRAIN_PERIOD else period
        level = _listed(output, sweep) if varied == _POST_TRAIN_LEVEL else level
        return level if period > 0 else output.holding
    if output.keeps_last_level and sweep:
        return _epochs(output, sweep - 1)[-1].level
    return output.holding


def _epochs(output: Output, sweep: int) -> list[Epoch]:
    """With this sweep's levels and durations."""
    epochs = {
        e.number: e._replace(
            level=e.level + sweep * e.level_step, duration=e.duration + sweep * e.duration_step
        )
        for e in output.epochs
        if e.shape
    }
    if (given := output.user_list) and given.parameter >= _FIRST_OF_EPOCHS:
        kind, number = divmod(given.parameter - _FIRST_OF_EPOCHS, given.epoch_count)
        if kind > len(_BY_EPOCH) or number not in epochs:
            raise UnknownCommand(f"its user list varies the unknown parameter {given.parameter}")
        if kind:
            field, value = _BY_EPOCH[kind - 1], _listed(output, sweep)
            if field != "level" and not value.is_integer():
                raise UnknownCommand(f"its user list gives a {field} of {value:g} samples")
            change: dict[str, Any] = {field: value if field == "level" else int(value)}
            epochs[number] = epochs[number]._replace(**change)
    return list(epochs.values())


def _listed(output: Output, sweep: int) -> float:
    """A list that runs out starts again if it is set to repeat, and else keeps its last value."""
    assert output.user_list
    items = [item for item in output.user_list.text.split(",") if item.strip()]
    try:
        place = sweep % len(items) if output.user_list.repeats else min(sweep, len(items) - 1)
        return float(items[place])
    except (ValueError, IndexError, ZeroDivisionError):
        raise UnknownCommand(
            f"its user list {output.user_list.text[:40]!r} is not one of numbers"
        ) from None


def _shape(epoch: Epoch, before: float) -> Floats:
    """An epoch's samples, from the level before it. A train has only whole pulses."""
    count, period, width = np.arange(epoch.duration), epoch.period, epoch.width
    if epoch.shape == _STEP:
        return np.full(epoch.duration, epoch.level)
    if epoch.shape == _RAMP:
        return np.linspace(before, epoch.level, epoch.duration + 1)[1:]
    if epoch.shape not in (_PULSES, _TRIANGLES, _COSINES, _BIPHASIC) or period <= 0:
        raise UnknownCommand(f"epoch {epoch.number + 1} is of an unknown kind, or has no period")
    phase, needed = count % period, width
    if epoch.shape == _PULSES:
        height = 1.0 * (phase < width)
    elif epoch.shape == _BIPHASIC:
        height = np.where(phase < width // 2, 1.0, -1.0) * (phase < width)
    elif epoch.shape == _TRIANGLES:
        rise, fall = phase / max(width, 1), (period - phase) / max(period - width, 1)
        height, needed = np.where(phase < width, rise, fall), period
    else:
        height, needed = (1 - np.cos(2 * np.pi * phase / period)) / 2, period
    whole = count - phase + min(needed, period) <= epoch.duration
    return before + (epoch.level - before) * height * whole


def _stored_copy(header: Header, output: Output) -> Floats:
    """A row for each sweep of what Clampex played, with the scale and offset already applied.

    The copy has a value for each sample, or else for each sample of every channel.
    """
    block, copies, length = output.stimulus.block, output.stimulus.copies, header.lengths[0]
    starts = [*header.blocks, *(o.stimulus.block for o in header.outputs)]
    end = min([len(header.content), *(BLOCK * other for other in starts if other > block)])
    for width in (len(header.channels), 1):
        count = copies * length * width
        spare = end - BLOCK * block - 2 * count
        if min(block, count) > 0 <= spare and (width == len(header.channels) or spare <= BLOCK):
            counts = np.frombuffer(header.content, "<i2", count, BLOCK * block)[::width]
            return output.gain * counts.reshape(copies, length) + output.offset
    raise UnknownCommand("its copy of the stimulus file does not fit its sweeps")


def _replay(header: Header, output: Output) -> Floats:
    """The same from the stimulus file, which is looked for only beside the recording.

    Clampex plays it sample for sample, but holds for the first and last part of each sweep.
    """
    stimulus, length = output.stimulus, header.lengths[0]
    name = PureWindowsPath(stimulus.path).name
    if not (path := header.path.parent / name).is_file():
        raise UnknownCommand(
            f"it was played from {name!r}, which is not beside the recording", "put it there"
        )
    try:
        if path.suffix.lower() == ".atf":
            traces = _text_traces(path.read_text("cp1252", "replace"))
        else:
            other = read_header(path)
            position = [c.number for c in other.channels].index(stimulus.channel)
            every = range(len(other.lengths))
            traces = other.samples(position, every).reshape(len(every), other.lengths[0])
    except (InputError, OSError, ValueError, IndexError):
        raise UnknownCommand(f"the signal in its stimulus file {name!r} cannot be read") from None
    first = {0: 0, -1: 1}.get(stimulus.sweep, stimulus.sweep - 1)
    traces = traces[first : first + 1 if stimulus.sweep > 0 else None]
    edge = max(length // HOLDING_FRACTION, 1)
    if not len(traces) or traces.shape[1] < length - edge:
        raise UnknownCommand(f"its stimulus file {name!r} is shorter than what was played")
    played, inner = np.full((len(traces), length), output.holding), slice(edge, length - edge)
    played[:, inner] = stimulus.scale * traces[:, inner] + stimulus.offset
    return played


def _text_traces(text: str) -> Floats:
    """Of an Axon Text File with one signal: after its header come the time, then each sweep."""
    lines = text.splitlines()
    body = 3 + int(lines[1].split()[0])
    signals = next((line for line in lines[:body] if line.startswith('"Signals="')), "")
    if len(set(re.findall(r'"([^"]*)"', signals)[1:])) > 1:
        raise ValueError("several signals")
    return np.loadtxt([line.replace(",", " ") for line in lines[body:]], ndmin=2).T[1:]
