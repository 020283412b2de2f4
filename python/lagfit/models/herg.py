"""The hERG potassium current under voltage clamp, with the priors of Lambert et al."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from lagfit.errors import InputError
from lagfit.models.experiments import bind_each
from lagfit.models.herg_signal import herg_signal
from lagfit.models.priors import Prior
from lagfit.models.problem import (
    NoiseSetup,
    Problem,
    Recipe,
    SignalModel,
    merge_priors,
    observed_times,
    read_settings,
)
from lagfit.models.units import in_seconds_and
from lagfit.reading.times import SECONDS
from lagfit.reading.voltage import read_voltage_protocol, voltage_trace
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import GivenSettings
from lagfit.series.protocol import ROUNDING, Protocol

MANY_SEGMENTS = 1000  # as a curve has, which is dear to cut as finely as a few ramps
# Each parameter's log-normal prior, its unit, and a typical value at 25 C to simulate with.
_PARAMETERS = {
    "g_kr": (10.5, 1.0, "pS", 60000),
    "p1": (-2.5, 3.0, "1/s", 0.15),
    "p2": (4.5, 1.0, "1/V", 55),
    "p3": (-3.5, 1.5, "1/s", 0.02),
    "p4": (4.0, 0.5, "1/V", 50),
    "p5": (4.5, 0.5, "1/s", 150),
    "p6": (3.0, 1.5, "1/V", 20),
    "p7": (2.0, 0.5, "1/s", 9),
    "p8": (3.5, 0.5, "1/V", 28),
}


@dataclass(frozen=True)
class Settings:
    protocol: str = "staircase"
    e_k: float = -85.15  # mV
    junction_potential: float = 0.0  # mV, subtracted from every voltage
    mask: float = field(default=5.0, metadata={"above": -1e-9})  # ms left out after each step
    hold: float = field(default=100.0, metadata={"above": -1e-9})  # s at the first voltage
    current_unit: str | None = None
    solver: str = field(default="fast", metadata={"choices": ["fast", "rk45"]})
    ramp_resolution: float | None = field(default=None, metadata={"above": 0.001})  # mV


def bind(dataset: Dataset, settings: GivenSettings, priors: Mapping[str, Prior]) -> Problem:
    given = settings.get("protocol")
    named = {**settings, "protocol": "as stored"} if isinstance(given, Protocol) else settings
    chosen = read_settings(Settings, named)
    if 0 < abs(chosen.e_k) < 0.2:
        raise InputError(f"e_k is {chosen.e_k:g}, which looks like volts; give it in mV")
    logged, unit = dataset.experiments[0].inputs.get("protocol"), dataset.time_unit
    dataset = in_seconds_and("pA", dataset, chosen.current_unit)
    if logged is not None:
        chosen = replace(chosen, protocol="from the file's command")
        protocol = voltage_trace(logged[0] * SECONDS[unit or "s"], logged[1], "the command")
        dataset = replace(dataset, experiments=[replace(dataset.experiments[0], inputs={})])
    else:
        protocol = given if isinstance(given, Protocol) else read_voltage_protocol(chosen.protocol)
    times, (begin, end) = observed_times(dataset), protocol.boundary[[0, -1]]
    if times[0] < begin - ROUNDING or times[-1] > end + ROUNDING:
        raise InputError(
            f"the data runs from {times[0]:g} to {times[-1]:g} s but the protocol from {begin:g} "
            f"to {end:g} s; give the time's unit with --time-unit, or --set protocol=FILE"
        )
    masked = [
        s.thinned(
            dataset.every, "the masked series", protocol.after_jump(s.time, chosen.mask / 1000)
        )
        for s in dataset.series
    ]
    resolution = chosen.ramp_resolution or (0.5 if len(protocol.first) > MANY_SEGMENTS else 0.2)
    defaults = {name: Prior.of("lognormal", *row[:2]) for name, row in _PARAMETERS.items()}
    note = (
        f"protocol {chosen.protocol}, E_K {chosen.e_k:g} mV, "
        f"{chosen.mask:g} ms masked after each step"
    )
    dataset, offset = replace(dataset, series=masked, every=1), chosen.junction_potential / 1000
    applied = Protocol(protocol.boundary, protocol.first - offset, protocol.last - offset)
    hold, volts = max(chosen.hold, 1e-9), None if chosen.solver == "rk45" else resolution / 1000
    return Problem(
        "herg",
        herg_signal(dataset.times_of(0), applied, hold, chosen.e_k / 1000, volts),
        dataset,
        merge_priors(defaults, priors, positive=list(defaults)),
        units={name: row[2] for name, row in _PARAMETERS.items()},
        outputs=MODEL.outputs,
        noise=NoiseSetup(
            {"sigma": Prior.of("gamma", 2.5, 0.05), "ar1:rho": Prior.of("beta", 4, 2)}
        ),
        notes=[note],
        solver_steps=len(protocol.first),
        recipe=Recipe({**settings, "protocol": protocol, "mask": 0, "current_unit": "pA"}),
    )


MODEL = SignalModel(
    "herg",
    list(_PARAMETERS),
    partial(bind_each, bind),
    {name: row[3] for name, row in _PARAMETERS.items()},
    "0:15.399:15400",
    outputs=["current"],
    units=("s", "pA"),
    masks=True,
    command="protocol",
    for_simulation=lambda values: ({}, {"mask": 0}),
)
