"""Read an ABF file's header. The offsets are those of Axon's ABFHEADR.H and ProtocolStructs.h.

pyABF is not used, because it cuts the sampling rate to whole hertz, drops the micro sign, and
reads past the end of a short header. The tests compare the samples with pyABF's.
"""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lagfit.errors import InputError
from lagfit.reading.abf.header import (
    EPISODIC,
    GAP_FREE,
    Channel,
    Epoch,
    Header,
    Output,
    Stimulus,
    UserList,
)

BLOCK = 512  # bytes
# In version 2, where the map has each section's first block, size of entry and count of entries.
_PROTOCOL, _ADC, _DAC, _EPOCHS, _USER_LISTS, _STRINGS = 76, 92, 108, 156, 172, 220
_DATA, _DELTAS, _SYNCH, _END_OF_MAP = 236, 284, 316, 364


class _Bytes:
    def __init__(self, content: NDArray[np.uint8]) -> None:
        self.content = content

    def fields(self, form: str, place: int) -> tuple[Any, ...]:
        return struct.unpack_from("<" + form, self.content.data, place)

    def one(self, form: str, place: int, index: int = 0) -> Any:
        """An item of the array that begins at `place`."""
        (value,) = self.fields(form, place + index * struct.calcsize(form))
        return _text(value) if isinstance(value, bytes) else value

    def second_fields(self, block: int, size: int, count: int) -> Sequence[int]:
        """Of a table of events: a sweep's length, or the code of a setting that was changed."""
        if not block or count <= 0:
            return []
        table = np.frombuffer(self.content, "<i4", count * size // 4, block * BLOCK)
        return list(table[1 :: size // 4].tolist())

    def entries(self, section: int) -> list[int]:
        block, size, count = self.fields("IIq", section)
        if count and (not size or block * BLOCK + size * count > len(self.content)):
            raise ValueError("it is cut short")
        return [block * BLOCK + i * size for i in range(count)]


def read_header(path: Path) -> Header:
    try:
        file = _Bytes(np.memmap(path, np.uint8, "r"))
        header = (_version_2 if file.one("4s", 0) == "ABF2" else _version_1)(path, file)
        size = sum(header.lengths) * len(header.channels) * (4 if header.is_float else 2)
        if header.data_start + size > len(file.content):
            raise ValueError("it is cut short")
        if min(header.lengths) < 1 or header.data_start < BLOCK or not 0 < header.rate < np.inf:
            raise ValueError("its header is damaged")
    except InputError:
        raise
    except (OSError, ValueError, ArithmeticError, LookupError, struct.error) as error:
        plain = type(error) is ValueError and str(error).startswith("it")
        cause = error if plain else "its header is damaged or cut short"
        raise InputError(
            f"{path} is not a readable ABF file ({cause}); save it again from pCLAMP, or as text"
        ) from error
    return header


def _version_1(path: Path, file: _Bytes) -> Header:
    """Before version 1.6 the header ends at byte 2048, and describes one output's waveform."""
    one, extended = file.one, file.one("f", 4) > 1.599
    mode, count, ignored, sweeps = file.fields("hihi", 8)
    n_channels, first, second = file.fields("hff", 120)
    per_sweep, is_float = one("i", 138), one("h", 100) == 1
    channels = []
    for number in (one("h", 410, i) for i in range(n_channels)):
        if extended:
            telegraph = one("f", 4576, number) if one("h", 4512, number) == 1 else 1.0
        else:
            telegraph = one("f", 268) if file.fields("2h", 262) == (1, number) else 1.0
        gains = [*(one("f", place, number) for place in (922, 1050, 730)), telegraph]
        gain = 1.0 if is_float else _gain(gains, one("f", 244), one("i", 252))
        offset = one("f", 986, number) - one("f", 1114, number)
        name, unit = one("10s", 442, number), one("8s", 602, number)
        channels.append(Channel(number, name, unit, gain, offset))
    described = [0, 1] if extended else [one("h", 1440)] * bool(one("h", 1438))
    outputs = [(_output_1 if extended else _early_output)(file, n) for n in described]
    second_clock = None
    if mode == EPISODIC and second > 0 and second != first:
        change = one("i", 194) if one("i", 194) > 0 else per_sweep // 2
        second_clock = change // n_channels, _rate(second * n_channels)
    synch = file.second_fields(one("i", 92), 8, one("i", 96))
    return Header(
        path,
        file.content,
        mode,
        _rate(first * n_channels),
        _lengths(mode, count, sweeps, synch, n_channels),
        one("i", 146),
        one("i", 40) * BLOCK + ignored * (4 if is_float else 2),
        is_float,
        channels,
        outputs,
        extended and bool(one("h", 5876)),
        frozenset(file.second_fields(one("i", 72), 12, one("i", 76))),
        [one("i", place) for place in (40, 44, 52, 72, 80, 92)],
        second_clock,
    )


def _output_1(file: _Bytes, n: int) -> Output:
    one = file.one
    places = [("h", 2308), ("f", 2348), ("f", 2428), *(("i", p) for p in (2508, 2588, 2136, 2216))]
    stimulus = [("i", 2048), ("i", 2056), ("f", 2708), ("f", 2716), ("i", 2724), ("h", 2732)]
    step = one("f", 248) * one("f", 1378, n) / (one("i", 256) or np.nan)
    user_list = UserList(one("h", 3368, n), one("256s", 3376, n), bool(one("h", 4400, n)), 10)
    return Output(
        n,
        one("10s", 1306, n),
        one("8s", 1346, n),
        one("f", 1394, n),
        step * (one("f", 2074, n) or 1),
        step * one("f", 2090, n),
        one("h", 2300, n) * bool(one("h", 2296, n)),
        bool(one("h", 2304, n)),
        [Epoch(i, *(one(*place, 10 * n + i) for place in places)) for i in range(10)],
        Stimulus(*(one(*place, n) for place in [*stimulus, ("256s", 2736)])),
        user_list if one("h", 3360, n) else None,
        (one("f", 3304, n), one("f", 3312, n)) if one("h", 3260, n) else None,
        bool(one("h", 4456, n)),
        one("f", 5298, n),
    )


def _early_output(file: _Bytes, n: int) -> Output:
    one = file.one
    places = [("h", 1444), ("f", 1464), ("f", 1504), ("h", 1544), ("h", 1564)]
    stimulus = [("i", 60), ("i", 64), ("f", 1620), ("f", 1624), ("h", 1630), ("h", 1632)]
    return Output(
        n,
        one("10s", 1306, n),
        one("8s", 1346, n),
        one("f", 1394, n),
        one("f", 248) * one("f", 1378, n) / (one("i", 256) or np.nan),
        0.0,
        one("h", 1438),
        bool(one("h", 1442)),
        [Epoch(i, *(one(*place, i) for place in places)) for i in range(10)],
        Stimulus(*(one(*place) for place in [*stimulus, ("84s", 1634)])),
        UserList(one("h", 1762), one("80s", 1764), False, 10) if one("h", 1966) else None,
        file.fields("2f", 1742) if one("h", 1718) and one("h", 1720) == n else None,
        bool(one("h", 1932)),
    )


def _version_2(path: Path, file: _Bytes) -> Header:
    one, protocol, is_float = file.one, file.entries(_PROTOCOL)[0], file.one("h", 30) == 1
    block, size, _ = file.fields("IIq", _STRINGS)
    (packed,) = file.fields(f"{size - 44}s", block * BLOCK + 44)
    strings = ["", *map(_text, packed.split(b"\0"))]
    channels = []
    for at in file.entries(_ADC):
        telegraph = one("f", at + 6) if one("h", at + 2) == 1 else 1.0
        gains = [*(one("f", at + place) for place in (40, 48, 28)), telegraph]
        gain = 1.0 if is_float else _gain(gains, one("f", protocol + 110), one("i", protocol + 118))
        name, unit = (strings[i] for i in file.fields("2i", at + 74))
        offset = one("f", at + 44) - one("f", at + 52)
        channels.append(Channel(one("h", at), name, unit, gain, offset))
    mode, interval, compressed, ratio = file.fields("hf?3xI", protocol)
    data, _, count = file.fields("IIq", _DATA)
    sweeps, synch = one("I", 12), file.second_fields(*file.fields("IIq", _SYNCH))
    if compressed and ratio > 1 and count != sweeps * one("i", protocol + 22):
        raise InputError(
            f"{path} was sampled at a fast and a slow rate, which lagfit cannot read; "
            "save it from Clampfit as text"
        )
    return Header(
        path,
        file.content,
        mode,
        _rate(interval),
        _lengths(mode, count, sweeps, synch, len(channels)),
        one("i", protocol + 30),
        data * BLOCK,
        is_float,
        channels,
        [_output_2(file, at, protocol, strings) for at in file.entries(_DAC)],
        bool(one("h", protocol + 182)),
        frozenset(file.second_fields(*file.fields("IIq", _DELTAS))),
        [one("I", section) for section in range(_PROTOCOL, _END_OF_MAP, 16)],
    )


def _output_2(file: _Bytes, at: int, protocol: int, strings: Sequence[str]) -> Output:
    one = file.one
    n, amplifier, scale, holding, factor, offset, name, unit = file.fields("h2x5f2i", at)
    enabled, source, keeps_last_level = file.fields("3h", at + 40)
    step = one("f", protocol + 114) * scale / (one("i", protocol + 122) or np.nan)
    user_list = None
    for entry in file.entries(_USER_LISTS):  # only those that are enabled are written
        number, parameter, repeats, text = file.fields("h2xhhi", entry)
        if number == n:  # pCLAMP went from 10 epochs to 50 when it went from 4 outputs to 8
            epoch_count = 50 if len(file.entries(_DAC)) > 4 or parameter > 60 else 10
            user_list = UserList(parameter, strings[text], bool(repeats), epoch_count)
    epochs = [e for e in file.entries(_EPOCHS) if one("h", e + 2) == n]
    return Output(
        n,
        strings[name],
        strings[unit],
        holding,
        step * (factor or 1),
        step * offset,
        source * bool(enabled),
        bool(keeps_last_level),
        sorted(Epoch._make(file.fields("h2xh2f4i", e)) for e in epochs),
        Stimulus._make([*file.fields("2i6x2fih", at + 32), strings[one("i", at + 118)]]),
        user_list,
        file.fields("2f", at + 82) if one("h", at + 60) else None,
        bool(one("h", at + 92)),
        amplifier,
    )


def _text(packed: bytes) -> str:
    """A micro sign, in UTF-8 or as Windows or DOS writes it, becomes u."""
    for micro in (b"\xc2\xb5", b"\xb5", b"\xe6"):
        packed = packed.replace(micro, b"u")
    return packed.partition(b"\0")[0].decode("cp1252", "replace").strip()


def _gain(amplifications: Sequence[float], volts: float, resolution: int) -> float:
    gain = 1.0
    for each in amplifications:
        gain /= each
    if not 0 < abs(gain * volts / resolution) < 1e20:
        raise ValueError("its gains are damaged")
    return gain * volts / resolution


def _rate(microseconds: float) -> float:
    """In hertz. It is a whole number if it is one but for the rounding to single precision."""
    rate = 1e6 / microseconds
    return float(round(rate)) if abs(rate - round(rate)) < 1.2e-7 * rate else rate


def _lengths(mode: int, count: int, sweeps: int, synch: Sequence[int], width: int) -> list[int]:
    """Sweeps that events trigger may differ in length, which the synch array then gives."""
    if mode == GAP_FREE or sweeps < 1:
        return [count // width]
    if synch and sum(synch) == count:
        return [length // width for length in synch]
    if sweeps > count:
        raise ValueError("its header is damaged")
    return [count // sweeps // width] * sweeps
