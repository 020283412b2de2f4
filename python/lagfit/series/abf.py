"""Axon Binary Files, versions 1 and 2, as a table with a row for each sample of each sweep."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lagfit.arrays import Floats
from lagfit.errors import InputError
from lagfit.series.cells import MAX_ROWS
from lagfit.series.reading import Reading
from lagfit.series.roles import matches
from lagfit.series.table import Column, Table
from lagfit.series.times import SECONDS

COMMAND = "command"


def is_abf(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except OSError:  # the reader of text says why
        return False
    return start[:4] in (b"ABF ", b"ABF2") and b"\0" in start


def read_abf(path: Path, reading: Reading) -> Table:
    """The channels come first, so that each has its own number. `command` is the output that
    belongs to the first channel asked for, and `command 2` that of the second channel."""
    import pyabf

    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            file = pyabf.ABF(str(path), loadData=False)
            if file.dataPointCount * file.dataPointByteSize > path.stat().st_size:
                raise ValueError("it is cut short")
            return _table(path, file, _sweeps(path, file, reading), reading)
    except InputError:
        raise
    except Exception as error:  # pyabf lets any error of its parsing through
        cause = " ".join(str(error).split())[:100]
        raise InputError(
            f"{path} is not a readable ABF file ({cause}); save it again from pCLAMP, or as text"
        ) from error


def _sweeps(path: Path, file: Any, reading: Reading) -> list[int]:
    every = range(1, file.sweepCount + 1)
    for asked in reading.sweeps:
        if not asked or asked[0] not in every or asked[-1] not in every:
            raise InputError(f"{path} has the sweeps 1 to {len(every)}; give --sweeps among those")
    chosen = sorted({n for asked in reading.sweeps or [every] for n in asked})
    if len(chosen) * file.sweepPointCount > MAX_ROWS:
        raise InputError(f"{path} is over the limit of {MAX_ROWS:,} samples; choose some --sweeps")
    return chosen


def _table(path: Path, file: Any, sweeps: list[int], reading: Reading) -> Table:
    unit, channels, commands = reading.time_unit or "s", [], {}
    for channel in range(file.channelCount):
        values, given = [], []
        for sweep in sweeps:
            file.setSweep(sweep - 1, channel)
            values.append(file.sweepY.astype(float))
            given.append(_command(file))
        name = _clean(file.adcNames[channel]) or f"channel {channel + 1}"
        channels.append((_header(name, file.adcUnits[channel]), np.concatenate(values)))
        if np.isfinite(waveform := np.concatenate(given)).all():
            commands[channel] = file.sweepUnitsC, waveform
    own = [Column(i, header, cells) for i, (header, cells) in enumerate(channels, 1)]
    asked = next(iter(reading.value), "1").rpartition("=")[2]
    first = next(iter(matches(own, asked) or [c for c in own if str(c.number) == asked]), None)
    if first is None and not asked.lower().startswith(COMMAND):
        listed = ", ".join(f"{c.number} is {c.label}" for c in own)
        raise InputError(f"{path} has no channel {asked!r}; give a name or a number: {listed}")
    lengths = [len(each) for each in values]
    time = np.concatenate([np.arange(n) for n in lengths]) / (file.dataRate * SECONDS[unit])
    more = [(f"time ({unit})", time), ("sweep", np.repeat(np.array(sweeps, float), lengths))]
    for channel, (units, waveform) in commands.items():
        main = first is not None and channel == first.number - 1
        more += [(_header(COMMAND, units), waveform)] * main
        more += [(_header(f"{COMMAND} {channel + 1}", units), waveform)] * (len(own) > 1)
    columns = [*own, *(Column(i, *pair) for i, pair in enumerate(more, len(own) + 1))]
    note = f"read {len(sweeps)} of the {file.sweepCount} sweeps, sampled at {file.dataRate:,} Hz"
    return Table(str(path), columns, notes=[note])


def _command(file: Any) -> Floats:
    """NaN if the file does not hold it, as when it was played from another file."""
    try:
        waveform = np.asarray(file.sweepC, float)
    except Exception:  # old files have tables of epochs that mean nothing
        waveform = np.zeros(0)
    return waveform if len(waveform) == len(file.sweepY) else np.full(len(file.sweepY), np.nan)


def _clean(text: str | None) -> str:
    return (text or "").strip("\0 ?")


def _header(name: str, unit: str | None) -> str:
    return f"{name} ({_clean(unit)})" if _clean(unit) else name
