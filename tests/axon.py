"""Write small ABF files, field by field as Axon's headers lay them out."""

import struct

import numpy as np

LENGTH = 640  # samples in a sweep, of which the first 10 are at the holding level
STEP, RAMP, PULSES, TRIANGLES, COSINES, BIPHASIC = 1, 2, 3, 4, 5, 7


def _packed(size, fields):
    content = bytearray(size)
    for form, place, *values in fields:
        struct.pack_into("<" + form, content, place, *values)
    return bytes(content)


def _blocks(content):
    return content + bytes(-len(content) % 512)


def counts(n):
    return (np.arange(n) * 37 % 1000).astype("<i2")


def version_1(path, *fields, sweeps=2, version=1.83, data=None):
    """One channel, of 0.01 pA a count, and a step from -80 to 10 mV. `fields` overwrite those."""
    size = 6144 if version > 1.6 else 2048
    data = counts(sweeps * LENGTH) if data is None else data.astype("<i2")
    usual = [
        ("4sfhihi", 0, b"ABF ", version, 5, len(data), 0, sweeps),
        *(("i", 40, size // 512), ("hf", 120, 1, 100), ("i", 138, LENGTH)),
        *(("ffii", 244, 10, 10, 1000, 32768), ("8s", 602, b"pA"), ("8s", 1346, b"mV")),
        *(("f", place, 1) for place in (730, 922, 1050)),
        ("f", 1394, -80),
    ]
    if version > 1.6:
        usual += [("h", 2296, 1), ("h", 2300, 1), ("h", 2308, 1), ("f", 2348, 10), ("i", 2508, 100)]
    else:
        usual += [("h", 1438, 1), ("h", 1444, 1), ("f", 1464, 10), ("h", 1544, 100)]
    path.write_bytes(_packed(size, [*usual, *fields]) + _blocks(data.tobytes()))
    return path


def version_2(
    path,
    epochs=((0, 0, STEP, 10, 0, 100, 0, 0, 0),),
    *,
    inputs=((0, "pA"),),
    sweeps=3,
    protocol=(),
    outputs=(),
    user_list=None,
    changes=(),
    copy=None,
):
    """Epochs are (number, output, shape, level, its step, duration, its step, period, width).
    Output n holds -80 + 10 n mV if it has epochs. `outputs` are fields, each led by its output."""
    strings = ["Clampex", "mV", "C:\\waves\\wave.atf", user_list[2] if user_list else "none"]

    def index(text):
        strings.append(text)
        return len(strings)

    adc = [
        [("h", 0, n), *(("f", p, 1) for p in (28, 40, 48)), ("2i", 74, index(f"IN {n}"), index(u))]
        for n, u in inputs
    ]
    dac = []
    for n in range(8):
        driven = any(epoch[1] == n for epoch in epochs)
        usual = [("h", 0, n), ("3f", 8, 20, (-80 + 10 * n) * driven, 1), ("2h", 40, driven, 1)]
        usual += [("2i", 24, index(f"Cmd {n}"), 2), ("i", 118, 3)]
        dac.append(usual + [field[1:] for field in outputs if field[0] == n])
    count = sweeps * LENGTH * len(inputs)
    usual = [("hf", 0, 5, 100), ("i", 22, count // sweeps), ("i", 30, sweeps)]
    text = b"SSCH" + bytes(40) + "\0".join([*strings, ""]).encode("cp1252")
    sections = {
        76: [_packed(512, [*usual, ("ffii", 110, 10, 10, 1000, 32768), *protocol])],
        92: [_packed(128, fields) for fields in adc],
        124: [bytes(32)] * len(epochs),
        156: [_packed(48, [("3h2f4i", 0, *epoch)]) for epoch in epochs],
        172: [_packed(64, [("h2x2hi", 0, 0, *user_list[:2], 4)])] if user_list else [],
        220: [text],
        236: [value.tobytes() for value in counts(count)],
        284: [struct.pack("<iif", 50, code, -60) for code in changes],
        316: [struct.pack("<ii", 0, count // sweeps)] * sweeps,
    }
    body, header = b"", [("4s4B", 0, b"ABF2", 0, 0, 6, 2), ("I", 12, sweeps)]
    for place, entries in sections.items():
        if entries:
            header.append(("IIq", place, 1 + len(body) // 512, len(entries[0]), len(entries)))
            body += _blocks(b"".join(entries))
    header.append(("IIq", 108, 1 + len(body) // 512, 256, 8))
    if copy is not None:
        dac[0].append(("2i", 32, 5 + len(body) // 512, len(copy)))
    body += b"".join(_packed(256, fields) for fields in dac)
    body += b"" if copy is None else _blocks(copy.astype("<i2").tobytes())
    path.write_bytes(_packed(512, header) + body)
    return path
