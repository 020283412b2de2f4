"""Axon Binary Files, versions 1 and 2, as a table with a row for each sample of each sweep."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats
from lagfit.reading.abf.command import UnknownCommand, command, in_use, output_driving
from lagfit.reading.abf.header import EPISODIC, Channel, Header, Output
from lagfit.reading.abf.parsing import read_header
from lagfit.reading.layouts.cells import MAX_ROWS
from lagfit.reading.options import Reading
from lagfit.reading.roles import matches, measured_columns
from lagfit.reading.table import Column, Table
from lagfit.reading.times import SECONDS

COMMAND = "command"
_GAIN_CHANGES = (100, 200)  # with an input's number, the codes of a change to its gain


def is_abf(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except OSError:  # the reader of text says why
        return False
    return start[:4] in (b"ABF ", b"ABF2") and b"\0" in start


def read_abf(path: Path, reading: Reading, outputs: Sequence[str] = ()) -> Table:
    """The channels come first, so that a column's number picks a channel. Then come the time,
    the sweep and the commands. `outputs` are the model's, which may name channels."""
    header, unit = read_header(path), reading.time_unit or "s"
    sweeps = _sweeps(header, reading)
    names = [
        _with_unit(channel.name.strip("?") or f"channel {i}", channel.unit)
        for i, channel in enumerate(header.channels, 1)
    ]
    channels = [Column(i + 1, name, header.samples(i, sweeps)) for i, name in enumerate(names)]
    rate = f"{header.rate:,.9g} Hz"
    rate += f" and then {header.second_clock[1]:,.9g} Hz" if header.second_clock else ""
    note = f"read {len(sweeps)} of the {len(header.lengths)} sweeps, sampled at {rate}"
    table = Table(str(path), list(channels), notes=[note])
    time = np.concatenate([header.times(n, SECONDS[unit]) for n in sweeps])
    _append(table, f"time ({unit})", time)
    _append(table, "sweep", np.repeat(np.add(sweeps, 1.0), [header.lengths[n] for n in sweeps]))
    _add_commands(table, header, sweeps, _asked(path, channels, reading, outputs))
    return table


def _sweeps(header: Header, reading: Reading) -> list[int]:
    """Counted from 0."""
    every = range(1, len(header.lengths) + 1)
    for asked in reading.sweeps:
        if not asked or asked[0] not in every or asked[-1] not in every:
            raise InputError(
                f"{header.path} has the sweeps 1 to {len(every)}; give --sweeps among those"
            )
    chosen = sorted({n - 1 for asked in reading.sweeps or [every] for n in asked})
    if sum(header.lengths[n] for n in chosen) > MAX_ROWS:
        raise InputError(
            f"{header.path} is over the limit of {MAX_ROWS:,} samples; choose some --sweeps"
        )
    return chosen


def _asked(
    path: Path, channels: list[Column], reading: Reading, outputs: Sequence[str]
) -> list[int]:
    """The positions of the channels that stand for the first output that is asked for."""
    pairs = [text.rpartition("=") for text in reading.value]
    names = [name for output, _, name in pairs if len(outputs) < 2 or output == pairs[0][0] != ""]
    found = []
    for name in names or [name for _, _, name in pairs[:1]]:
        named = matches(channels, name) or [c for c in channels if str(c.number) == name]
        if not named and not name.lower().startswith(COMMAND):
            listed = ", ".join(f"{c.number} is {c.label}" for c in channels)
            raise InputError(f"{path} has no channel {name!r}; give a name or a number: {listed}")
        found += named[:1]
    by_name = [c for output in outputs for c in matches(channels, output)]
    return [c.number - 1 for c in found or (by_name or measured_columns(channels) or channels)[:1]]


def _add_commands(table: Table, header: Header, sweeps: list[int], asked: list[int]) -> None:
    """`command` belongs to the channels asked for, `command 2` to the second channel, and
    `command out 1` is analog output 1. For one that cannot be known, the table keeps the reason."""

    @cache
    def played(output: Output) -> Floats:
        return command(header, output, sweeps)

    channels = header.channels
    wanted: dict[str, Sequence[Channel | Output]] = {COMMAND: [channels[i] for i in asked]}
    wanted |= {f"{COMMAND} {i}": [c] for i, c in enumerate(channels, 1) if len(channels) > 1}
    wanted |= {f"{COMMAND} out {o.number}": [o] for o in header.outputs if in_use(header, o)}
    for name, whose in wanted.items():
        try:
            first, *rest = (
                output_driving(header, each) if isinstance(each, Channel) else each
                for each in whose
            )
            waveform = played(first)
            if any(o.unit != first.unit or (played(o) != waveform).any() for o in rest):
                raise UnknownCommand(
                    "the channels that were asked for have different commands",
                    "fit them one at a time, or with --each-column",
                )
        except UnknownCommand as why:
            table.absent[name] = f"{table.source} has no {name}, because {why.cause}; {why.cure}"
            continue
        _append(table, _with_unit(name, first.unit), waveform)
        if name == COMMAND:
            table.notes += _remarks(header, first, asked)


def _remarks(header: Header, output: Output, asked: list[int]) -> Iterator[str]:
    """What bears on the recording, and is not in the command."""
    if len(header.channels) > 1 or output.number:
        yield f"the command is that of analog output {output.number} ({output.name})"
    if output.amplifier_holding:
        yield f"the command leaves out the amplifier's own holding of {output.amplifier_holding:g}"
    if header.mode == EPISODIC and output.post_train:
        yield "a conditioning train came before each sweep, and the command leaves it out"
    if header.mode == EPISODIC and output.leak_subtracted:
        yield "leak was subtracted by P/N, and the command leaves out those pulses"
    numbers = [header.channels[i].number for i in asked]
    if header.changes & {code + number for code in _GAIN_CHANGES for number in numbers}:
        yield "the gain was changed during the recording, but all samples are scaled alike"


def _append(table: Table, name: str, values: Floats) -> None:
    table.columns.append(Column(len(table.columns) + 1, name, values))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit.strip("?") else name
