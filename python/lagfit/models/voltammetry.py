"""Large-amplitude AC voltammetry. The default settings are the experiment of Lambert et al.

Diffusion is linear, so the surface concentration is a convolution of the flux, which is taken as
linear between time steps. Each block of 32 steps is one triangular solve, and `modes` decaying
terms carry all that came before. The double layer is in closed form. Resistance makes the problem
nonlinear: `sweeps` Newton steps solve that, and one is enough for a few ohms.

The time step is at most a hundredth of the sine's period and 0.25 mV of the ramp, over `refine`.
On fe-gc01, refine=6 and modes=30 move no estimate by over a fifth of its IID standard error.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from lagfit.errors import InputError
from lagfit.models.codegen.signal import Datum, SignalCode, StanData
from lagfit.models.experiments import bind_each
from lagfit.models.priors import Prior
from lagfit.models.problem import (
    Problem,
    Recipe,
    SignalModel,
    Starts,
    merge_priors,
    observed_times,
    read_settings,
)
from lagfit.models.units import in_seconds_and
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import GivenSettings

UNITS = {"k0": "cm/s", "e0": "V", "alpha": "", "c_dl": "F/cm^2", "r_u": "ohm", "frequency": "Hz"}
NODES_PER_PERIOD = 100
NODES_PER_VOLT = 4000  # of the ramp
MAX_NODES = 2_000_000
BLOCK = 32  # nodes, which Stan solves for together
FARADAY, GAS_CONSTANT = 96485.3328959, 8.314459848
_POSITIVE = {"above": 0}
_DATA = [
    Datum("node", "int", "times", "the last node that is not after each sample"),
    Datum("past_node", "vector", "times"),
    *(Datum(name, "vector", "nodes") for name in ("node_time", "since_turn", "ramp")),
    *(Datum(name, "real") for name in ("h", "slope", "amplitude", "phase", "area")),
    *(Datum(name, "real") for name in ("thermal", "speed", "charge")),
    Datum("sweeps", "int", "", "Newton steps: 1 serves a few ohms, 6 a few hundred"),
]
_DIFFUSION = [
    "matrix[n_modes, 2] modes = diffusion_modes(n_modes, most_nodes);",
    "matrix[n_modes, B + 1] faded = mode_powers(modes[:, 2], B + 1);",
    "matrix[B, B] within = diffusion_block(B);",
    "matrix[B, n_modes] recall = diag_pre_multiply(modes[:, 1], faded[:, 1:B])';",
    "vector[n_modes] fade = faded[:, B + 1];",
    "matrix[n_modes, B] store;",
    "for (i in 1:B) store[:, i] = faded[:, B + 1 - i];",
]


@dataclass(frozen=True)
class Settings:
    concentration: float = field(default=1e-6, metadata=_POSITIVE)  # mol/cm^3
    diffusion: float = field(default=7.2e-6, metadata=_POSITIVE)  # cm^2/s
    area: float = field(default=0.07, metadata=_POSITIVE)  # cm^2
    temperature: float = field(default=297.0, metadata=_POSITIVE)  # K
    e_start: float = 0.5  # V
    e_reverse: float = -0.1  # V
    scan_rate: float = field(default=0.08941, metadata=_POSITIVE)  # V/s
    amplitude: float = field(default=0.08, metadata={"above": -1e-9})  # V
    phase: float = 0.0  # radians
    refine: float = field(default=1.0, metadata=_POSITIVE)  # divides the time step
    modes: float = field(default=20, metadata={"above": 4})
    sweeps: float | None = field(default=None, metadata={"above": 0.99})
    current_unit: str | None = None


def bind(dataset: Dataset, settings: GivenSettings, priors: Mapping[str, Prior]) -> Problem:
    chosen = read_settings(Settings, settings)
    dataset = in_seconds_and("uA", dataset, chosen.current_unit)
    times = observed_times(dataset)
    duration = 2 * abs(chosen.e_reverse - chosen.e_start) / chosen.scan_rate
    if times[0] < 0 or times[-1] > 1.02 * duration:
        raise InputError(
            f"the data runs from {times[0]:g} to {times[-1]:g} s but the sweep from 0 to "
            f"{duration:g} s; give the time's unit with --time-unit, and --set e_start, "
            "e_reverse and scan_rate"
        )
    frequency, centre = _from_spectrum(dataset, chosen, priors.get("frequency"))
    band = (8, 10) if 8.1 < frequency < 9.9 else (0.9 * frequency, 1.1 * frequency)
    defaults = {
        "k0": Prior.of("uniform", 0, 0.4),
        "e0": Prior.of("uniform", *sorted([chosen.e_start, chosen.e_reverse])),
        "alpha": Prior.of("uniform", 0.2, 0.7),
        "c_dl": Prior.of("uniform", 1e-6, 1e-4),
        "r_u": Prior.of("uniform", 0, 1),
        "frequency": Prior.of("uniform", *band),
    }
    merged = merge_priors(defaults, priors, positive=["k0", "alpha", "c_dl", "r_u", "frequency"])
    resistance = merged["r_u"].constrain(merged["r_u"].centre + 3 * merged["r_u"].spread)
    sweeps = int(chosen.sweeps or _sweeps(chosen, resistance, frequency))
    return Problem(
        "voltammetry",
        _signal(chosen, _nodes(dataset, chosen, frequency) | {"sweeps": sweeps}),
        dataset,
        merged,
        starts=Starts(
            {"k0": 0.02, "e0": centre, "alpha": 0.5, "c_dl": 2e-5, "frequency": frequency},
            count=4,
            unscattered=["e0", "frequency"],
        ),
        units=UNITS,
        outputs=MODEL.outputs,
        recipe=Recipe({**settings, "current_unit": "uA"}),
    )


def _signal(chosen: Settings, grid: StanData) -> SignalCode:
    count = 4 * BLOCK * (int(grid["node"].max()) // (4 * BLOCK) + 1)
    time = grid["origin"] + grid["h"] * np.arange(1, count + 1)
    slope = chosen.scan_rate if chosen.e_reverse > chosen.e_start else -chosen.scan_rate
    since_turn = np.maximum(time - (chosen.e_reverse - chosen.e_start) / slope, 0)
    values = vars(chosen) | grid | {"node_time": time, "since_turn": since_turn, "slope": slope}
    values["ramp"] = chosen.e_start + slope * (time - 2 * since_turn)
    values["thermal"] = GAS_CONSTANT * chosen.temperature / FARADAY
    values["speed"] = np.sqrt(chosen.diffusion / grid["h"])
    values["charge"] = FARADAY * chosen.area * chosen.concentration
    return SignalCode(
        "Large-amplitude AC voltammetry of a one-electron reaction, in seconds and uA.",
        "voltammetry_signal",
        [*UNITS, *(datum.name for datum in _DATA), "within", "recall", "store", "fade"],
        _DATA,
        [values],
        sizes={"B": BLOCK, "n_modes": int(chosen.modes), "most_nodes": count},
        prepared=_DIFFUSION,
    )


def _from_spectrum(dataset: Dataset, chosen: Settings, prior: Prior | None) -> tuple[float, float]:
    """The strongest frequency above the ramp's, and the potential where the current peaks."""
    series = dataset.series[0]
    even = np.arange(series.time[0], series.time[-1], series.grid.interval)
    current = np.interp(even, series.time, series.values)
    size = 1 << int(np.log2(len(even)) + 5)
    power = np.abs(np.fft.rfft(current - current.mean(), size))
    frequencies = np.fft.rfftfreq(size, series.grid.interval)
    lower, upper = (prior.lower, prior.upper) if prior else (0, np.inf)
    lower = max(lower, min(10 / np.ptp(even), frequencies[-1] / 2))
    allowed = (lower < frequencies) & (frequencies < upper)
    if prior and not allowed.any():
        frequency = prior.constrain(prior.centre)
    else:
        frequency = float(frequencies[allowed][np.argmax(power[allowed])])
    travelled = chosen.scan_rate * even
    ramp = np.abs(travelled - abs(chosen.e_reverse - chosen.e_start))
    potential = chosen.e_reverse + np.sign(chosen.e_start - chosen.e_reverse) * ramp
    return frequency, float(np.average(potential, weights=(current / np.abs(current).max()) ** 4))


def _nodes(dataset: Dataset, chosen: Settings, frequency: float) -> StanData:
    """The solver's time grid. It passes through the samples if they are on one regular grid."""
    wanted = 1 / (NODES_PER_VOLT * chosen.scan_rate)
    if chosen.amplitude:
        wanted = min(wanted, 1 / (NODES_PER_PERIOD * frequency))
    grid = dataset.series[0].grid
    times: Floats = observed_times(dataset)
    h = wanted / chosen.refine
    if len(dataset.series) == 1 and grid.regular:
        interval, first = np.polyfit(grid.step, grid.time, 1)
        if np.abs(first + interval * grid.step - times).max() < 0.1 * interval:
            times = max(first, 0.0) + interval * grid.step  # undo the rounding of the time stamps
        ratio = interval / wanted
        h = interval / (np.ceil(ratio) if ratio > 0.5 else 1 / np.floor(1 / ratio)) / chosen.refine
    origin = min(times[0] - h * np.ceil(times[0] / h - 1e-9), 0.0)
    position = np.round((times - origin) / h, 6)
    if position[-1] > MAX_NODES:
        raise InputError(
            f"the solver would need over {MAX_NODES:,} steps; lower it with --set refine=0.5"
        )
    return {"h": h, "origin": origin, "node": position.astype(int) + 1, "past_node": position % 1}


def _sweeps(chosen: Settings, resistance: float, frequency: float) -> int:
    """Newton steps enough for the largest ohmic drop: that of a reversible reaction, in mV."""
    rate = 40 * (chosen.scan_rate + 2 * np.pi * frequency * chosen.amplitude)
    peak = 0.45 * FARADAY * chosen.area * chosen.concentration * np.sqrt(chosen.diffusion * rate)
    return int(1 + np.searchsorted([1, 10, 30, 60, 120, 250, 500], 1000 * peak * resistance))


def _around(values: Mapping[str, float]) -> tuple[dict[str, str], GivenSettings]:
    """Narrow priors at the values, from which the discretisation is then chosen."""
    widths = {name: 1e-3 * abs(values[name]) + 1e-12 for name in UNITS}
    priors = {k: f"uniform({values[k] - w}, {values[k] + w})" for k, w in widths.items()}
    return priors, {}


MODEL = SignalModel(
    "voltammetry",
    list(UNITS),
    partial(bind_each, bind),
    {"k0": 0.01, "e0": 0.214, "alpha": 0.53, "c_dl": 1.7e-5, "r_u": 0.3, "frequency": 9.015},
    "0:13.4:25000",
    outputs=["current"],
    units=("s", "uA"),
    for_simulation=_around,
)
