"""The known signals of the calibration, and the real and synthetic noises that are put on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

import lagfit
from benchmarks import real_noise
from lagfit.noise.covariance import simulate_noise
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid

FIRST = 3000  # the seeds before this one are for tuning
Noise = Callable[[Floats, Floats, np.random.Generator], Floats]  # from the times and the signal


@dataclass(frozen=True, eq=False)
class Signal:
    model: Any
    truth: Mapping[str, float]
    duration: float
    size: float = 1.0  # of its noise
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def judged(self) -> list[str]:
        """A window of real noise has no known mean, so an offset has no true value."""
        return [name for name in self.truth if name != "b"]

    def at(self, time: Floats) -> Floats:
        values = {**self.truth, "sigma": 1e-12}
        return lagfit.simulate(self.model, values, times=time, **self.options).iloc[:, 1].to_numpy()


def decay(t: Floats, b: float, A: float, k: float) -> Floats:
    return b + A * np.exp(-k * t)


WIDE = {"b": "normal(0, 100)", "A": "lognormal(log(20), 2)", "k": "lognormal(log(3), 2)"}
DECAY = lagfit.Model(parameters=WIDE, outputs={"y": "b + A * exp(-k * t)"})
TWO_PHASES = lagfit.Model(
    parameters=WIDE | {"A2": WIDE["A"], "k2": "lognormal(log(40), 1)"},
    outputs={"y": "b + A * exp(-k * t) + A2 * exp(-k2 * t)"},
)
REACTION = lagfit.Model(
    parameters={"b": WIDE["b"], "k1": "lognormal(log(8), 1)", "k2": "lognormal(log(4), 1)"},
    states={
        "x": {"initial": "60", "rate": "-k1 * x"},
        "z": {"initial": "0", "rate": "k1 * x - k2 * z"},
    },
    outputs={"y": "b + z"},
)
HERG = {"g_kr": 60000, "p1": 0.2, "p2": 60, "p3": 0.03, "p4": 50}
HERG |= {"p5": 120, "p6": 20, "p7": 7, "p8": 30}
SIGNALS = {
    "logistic": Signal("logistic", {"r": 0.5, "kappa": 50.0, "x0": 1.0}, 20),
    "constant": Signal("constant", {"mu": 1.0}, 1),
    "decay": Signal(DECAY, {"b": 1.0, "A": 30.0, "k": 5.0}, 1),
    "two phases": Signal(
        TWO_PHASES, {"b": 1.0, "A": 30.0, "k": 4.0, "A2": 30.0, "k2": 40.0}, 1, 0.3
    ),
    "ODE": Signal(REACTION, {"b": 1.0, "k1": 12.0, "k2": 3.0}, 1),
    "hERG": Signal("herg", HERG, 15.39, 5, {"settings": {"ramp_resolution": 2}}),
}


def unit_ar1(rho: float, n: int, rng: np.random.Generator) -> Floats:
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 2000))[-n:]


def two_timescales(time: Floats, signal: Floats, rng: np.random.Generator) -> Floats:
    return unit_ar1(0.6, len(time), rng) + 0.25 * unit_ar1(0.985, len(time), rng)


def flicker(time: Floats, signal: Floats, rng: np.random.Generator) -> Floats:
    """The start of a far longer series, so that it has power beyond its own length."""
    waves = np.fft.rfft(rng.normal(size=16 * len(time)))[1:]
    whole = np.fft.irfft(np.append(0, waves / np.sqrt(1 + np.arange(len(waves)))))
    return whole[: len(time)] / whole.std()


def proportional(time: Floats, signal: Floats, rng: np.random.Generator) -> Floats:
    return unit_ar1(0.7, len(time), rng) * (0.1 + 0.06 * signal)


def counts(time: Floats, signal: Floats, rng: np.random.Generator) -> Floats:
    return rng.poisson(signal) - signal


def fast_noise(
    name: str, values: Mapping[str, float], time: Floats, signal: Floats, rng: np.random.Generator
) -> Floats:
    """One of lagfit's fast noise models. On irregular times rho is for the mean spacing."""
    spacing = np.ptp(time) / (len(time) - 1)
    process = Process.checked(parse_noise(name), {"sigma": 1, **values}, spacing)
    return simulate_noise(process, Grid.from_times(time), rng)


@dataclass(frozen=True, eq=False)
class Setting:
    """`noise` is a function, or the name of a set of real windows."""

    label: str
    points: int
    noise: Noise | str
    signal: str = "decay"
    true: str = ""  # the noise model, if lagfit has it
    missing: float = 0.0
    replicates: int = 25

    @property
    def name(self) -> str:
        return f"{self.label}, {self.points} points, {self.signal}"

    def indices(self, most: int | None, tuning: bool) -> range:
        """Of its windows, or its seeds."""
        if isinstance(self.noise, str):
            count = len(real_noise.windows(self.noise))
            return range(min(count, most or self.replicates))
        first = 0 if tuning else FIRST
        return range(first, first + (most or self.replicates))

    def series(self, index: int) -> tuple[Floats, Floats]:
        signal, rng = SIGNALS[self.signal], np.random.default_rng([index, *self.name.encode()])
        if self.true == "car1":
            time = np.sort(rng.uniform(0, signal.duration, self.points))
            clean = signal.at(time)
        else:
            time, clean = _on_even_times(signal, self.points)
        if isinstance(self.noise, str):
            noise = real_noise.windows(self.noise)[index, : self.points]
        else:
            noise = self.noise(time, clean, rng)
        return time, np.where(
            rng.random(len(time)) < self.missing, np.nan, clean + signal.size * noise
        )


@cache
def _on_even_times(signal: Signal, points: int) -> tuple[Floats, Floats]:
    time = np.linspace(0, signal.duration, points)
    return time, signal.at(time)


def _simple(
    label: str, points: int, noise: str, true: str = "", missing: float = 0, **values: float
) -> Setting:
    return Setting(
        label, points, partial(fast_noise, noise, values), "logistic", true or noise, missing, 20
    )


def _constant(label: str, points: int, noise: str, **values: float) -> Setting:
    return Setting(
        label, points, partial(fast_noise, noise, values), "constant", noise, replicates=50
    )


REAL = [
    Setting(name, 1000 if name == "counter" else 2000, name, replicates=1000)
    for name in real_noise.TUNING
]
UNSEEN = [
    Setting(name, 1000 if "hERG" in name else 2000, name, replicates=1000)
    for name in real_noise.JUDGING
]
FIVE_PARAMETERS = [
    Setting(name, 1000, name, "two phases", replicates=12)
    for name in (*real_noise.TUNING, *real_noise.JUDGING)
]
HARD = [
    Setting("two timescales", 2000, two_timescales),
    Setting("1/f", 2000, flicker),
    Setting("proportional", 2000, proportional),
    Setting("Poisson counts", 500, counts),
]
OTHER_SIGNALS = [
    Setting("membrane", 500, "membrane", "ODE", replicates=12),
    Setting("two timescales", 500, two_timescales, "ODE", replicates=12),
    Setting("counter", 1000, "counter", "hERG", replicates=12),
    Setting("two timescales", 1000, two_timescales, "hERG", replicates=12),
]
SIMPLE = [
    _simple("IID", 500, "iid"),
    _simple("AR(1) 0.5", 2000, "ar1", rho=0.5),
    _simple("AR(1) 0.9", 2000, "ar1", rho=0.9),
    _simple("AR(1) 0.975", 2000, "ar1", rho=0.975),
    _simple("MA(1) 0.6", 500, "ma1", phi=0.6),
    _simple("ARMA(1,1) 0.7, 0.4", 500, "arma11", rho=0.7, phi=0.4),
    _simple("AR(1) 0.9 plus as much white", 1000, "car1+white", "arma11", rho=0.9, white=0.5),
    _simple("AR(1) 0.8, 20% missing", 500, "ar1", missing=0.2, rho=0.8),
    _simple("AR(1) 0.8, irregular times", 500, "car1", rho=0.8),
    _simple("AR(1) 0.5", 200, "ar1", rho=0.5),
    _simple("IID", 100, "iid"),
    _simple("AR(1) 0.3", 100, "ar1", rho=0.3),
    _simple("AR(1) 0.5", 50, "ar1", rho=0.5),
    _simple("AR(1) 0.9", 200, "ar1", rho=0.9),
    _simple("AR(1) 0.9", 50, "ar1", rho=0.9),
]
MEANS = [
    _constant("IID", 100, "iid"),
    _constant("IID", 1000, "iid"),
    _constant("AR(1) 0.5", 1000, "ar1", rho=0.5),
    _constant("AR(1) 0.9", 2000, "ar1", rho=0.9),
]
GROUPS = {"real": REAL, "unseen": UNSEEN, "five": FIVE_PARAMETERS, "hard": HARD}
GROUPS |= {"signals": OTHER_SIGNALS, "simple": SIMPLE, "means": MEANS}
SETTINGS = {setting.name: setting for group in GROUPS.values() for setting in group}
