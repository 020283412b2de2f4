"""Where each sample of the hERG model falls in its protocol, as stan/signals/herg.stan takes it."""

import numpy as np

from lagfit.models.codegen.signal import Datum, SignalCode, StanData
from lagfit.models.codegen.text import block, call
from lagfit.numerics.arrays import Floats
from lagfit.series.protocol import ROUNDING, Protocol

_PARAMETERS = ["g_kr", *(f"p{i}" for i in range(1, 9))]
_DRIVE = Datum("drive", "vector", "times", "V - e_k")
_FIRST_IN = Datum("first_in", "int", "edges", "each segment's first sample")
_FAST = [
    Datum("into_piece", "vector", "times", "each sample's time into its piece"),
    _DRIVE,
    _FIRST_IN,
    Datum("first_piece", "int", "edges"),
    Datum("even", "int", "segments", "1 for a step whose samples are evenly spaced"),
    Datum("piece", "int", "times"),
    Datum("v_from", "vector", "pieces", "a piece is the hold, a step, or a small part of a ramp"),
    Datum("v_to", "vector", "pieces"),
    Datum("duration", "vector", "pieces"),
]
_SOLVED = [
    Datum("solver_times", "real", "stops", "for each segment, its samples' times and its end"),
    _DRIVE,
    _FIRST_IN,
    Datum("hold", "real", "", "the time spent at the first voltage beforehand"),
    Datum("boundary", "vector", "edges"),
    Datum("v_from", "vector", "segments"),
    Datum("v_to", "vector", "segments"),
]


def herg_signal(
    times: Floats, protocol: Protocol, hold: float, e_k: float, resolution: float | None
) -> SignalCode:
    """In seconds and volts. Ramps are cut into pieces of `resolution`; with None, rk45 solves."""
    first_in = np.append(np.searchsorted(times, protocol.boundary[:-1] - ROUNDING), len(times))
    values = {"drive": protocol.at(times, ROUNDING)[0] - e_k, "first_in": first_in + 1}
    parts = np.split(times, first_in[1:-1])
    if resolution is None:
        name, data, more = "herg_ode", _SOLVED, _stops(parts, protocol, hold)
    else:
        name, data, more = "herg_fast", _FAST, _pieces(parts, protocol, hold, resolution)
    names = [datum.name for datum in data]
    declared = [*(f"real {name}" for name in _PARAMETERS), *(datum.argument for datum in data)]
    body = ["vector[4] a_rates = [p1, p2, p3, -p4]';", "vector[4] r_rates = [p7, -p8, p5, p6]';"]
    body += [f"return {call(name, ['g_kr', 'a_rates', 'r_rates', *names])};"]
    return SignalCode(
        "The hERG current g_kr a r (V - e_k) under voltage clamp, in seconds, volts and pA.",
        f"{name}_current",
        [*_PARAMETERS, *names],
        data,
        [values | more],
        "\n".join(block(call(f"vector {name}_current", declared), body)),
    )


def _stops(parts: list[Floats], protocol: Protocol, hold: float) -> StanData:
    edges = protocol.boundary
    stops = [
        np.append(np.maximum(times, begin + ROUNDING), end + 2 * ROUNDING)
        for times, begin, end in zip(parts, edges, edges[1:], strict=False)
    ]
    voltages = {"v_from": protocol.first, "v_to": protocol.last}
    return {"solver_times": np.concatenate(stops), "hold": hold, "boundary": edges, **voltages}


def _pieces(parts: list[Floats], protocol: Protocol, hold: float, resolution: float) -> StanData:
    edges, times, change = protocol.boundary, np.concatenate(parts), protocol.last - protocol.first
    counts = np.maximum(np.ceil(np.abs(change) / resolution - 1e-9), 1).astype(int)
    first, segment = np.cumsum([0, *counts]), np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(segment)) - first[segment] + np.array([[0], [1]])) / counts[segment]
    voltages = protocol.first[segment] + change[segment] * share
    start, end = edges[segment] + np.diff(edges)[segment] * share
    piece = np.maximum(np.searchsorted(start - ROUNDING, times, side="right") - 1, 0)
    return {
        "into_piece": times - start[piece],
        "first_piece": first + 2,
        "even": [
            int(step and _evenly_spaced(t)) for t, step in zip(parts, change == 0, strict=True)
        ],
        "piece": piece + 2,
        "v_from": np.append(protocol.first[0], voltages[0]),
        "v_to": np.append(protocol.first[0], voltages[1]),
        "duration": np.append(hold, end - start),
    }


def _evenly_spaced(t: Floats) -> bool:
    """To a millionth of their interval, or in a long series to the digits that a file keeps."""
    if len(t) < 3:
        return False
    return bool(
        np.ptp(t - np.linspace(t[0], t[-1], len(t))) < np.ptp(t) * max(1e-6 / len(t), 1e-10)
    )
