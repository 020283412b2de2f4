"""The posteriors that PINTS samples, written without Stan."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from lagfit.models.herg import Settings
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats

IidOptimum = Callable[[Floats], Floats]  # from the signal's parameters to its values


def ar1_posterior(posterior: Posterior, curve: IidOptimum) -> Callable[[Floats], float]:
    """The log density on Stan's unconstrained scale, for log-normal priors on the signal."""
    *of_signal, sigma_prior, rho_prior = posterior.priors
    centre, spread = np.array([prior.arguments for prior in of_signal]).T
    y, grid = posterior.problem.observed, posterior.problem.dataset.series[0].grid
    after = grid.run_start[1:]
    steps = 1 + grid.missing_before[after]

    def log_density(z: Floats) -> float:
        sigma, share = np.exp(z[-2]), 1 / (1 + np.exp(-z[-1]))
        rho = rho_prior.lower + (rho_prior.upper - rho_prior.lower) * share
        e = y - curve(np.exp(z[:-2]))
        v, kept = e[1:] - rho * e[:-1], rho**steps
        variance = (1 - kept**2) / (1 - rho**2)
        v[after - 1] = (e[after] - kept * e[after - 1]) / np.sqrt(variance)
        value = -0.5 * (v @ v + (1 - rho**2) * e[0] ** 2) / sigma**2 - len(y) * z[-2]
        value += 0.5 * (np.log(1 - rho**2) - np.log(variance).sum())
        value -= 0.5 * np.sum(((z[:-2] - centre) / spread) ** 2)
        first, second = sigma_prior.arguments
        value += (
            first * z[-2] - second * sigma
            if sigma_prior.family == "gamma"
            else z[-2] - 0.5 * (sigma / second) ** 2
        )
        a, b = rho_prior.arguments if rho_prior.family == "beta" else (1, 1)
        value += a * np.log(share) + b * np.log1p(-share)
        return value if np.isfinite(value) else -np.inf

    return log_density


def logistic_curve(problem: Problem) -> IidOptimum:
    return lambda p: p[1] / (1 + (p[1] / p[2] - 1) * np.exp(-p[0] * problem.times))


def _clamp(problem: Problem) -> dict[str, Any]:
    """One cell's protocol, hold and reversal potential, in seconds and volts."""
    settings = {**asdict(Settings()), **problem.dataset.experiments[0].settings}
    protocol, offset = settings["protocol"], settings["junction_potential"] / 1000
    voltages = {"v_from": protocol.first - offset, "v_to": protocol.last - offset}
    given = {"hold": settings["hold"], "e_k": settings["e_k"] / 1000}
    return {"boundary": protocol.boundary, **voltages, **given}


def herg_numpy(problem: Problem) -> IidOptimum:
    """Exact on steps. On ramps, an exponential step between samples, summed in closed form."""
    data, time = _clamp(problem), problem.times
    edges, segments = np.searchsorted(time, data["boundary"] - 1e-9), []
    for k, (first, last) in enumerate(zip(data["v_from"], data["v_to"], strict=True)):
        start, end = data["boundary"][k : k + 2]
        s = np.append(time[edges[k] : edges[k + 1]], end) - start
        width = np.diff(s, prepend=0)
        ramp = (last - first) / (end - start)
        voltage = first + ramp * (s - width / 2) if ramp else first
        segments.append((s, width, voltage, first + ramp * s[:-1] - data["e_k"]))

    def gate(rates: tuple[float, ...], x: float, s: Floats, width: Floats, v: Floats) -> Floats:
        opening = rates[0] * np.exp(rates[1] * v)
        speed = opening + rates[2] * np.exp(rates[3] * v)
        if np.ndim(v) == 0:
            return opening / speed + (x - opening / speed) * np.exp(-speed * s)
        growth = np.exp(np.cumsum(speed * width))
        return (x + np.cumsum(opening / speed * np.diff(growth, prepend=1))) / growth

    def curve(p: Floats) -> Floats:
        activation, recovery = (p[1], p[2], p[3], -p[4]), (p[7], -p[8], p[5], p[6])
        hold = np.array([data["hold"]]), np.zeros(1), data["v_from"][0]
        a, r, parts = gate(activation, 0, *hold), gate(recovery, 1, *hold), []
        for *segment, drive in segments:
            a, r = gate(activation, a[-1], *segment), gate(recovery, r[-1], *segment)
            parts.append(a[:-1] * r[:-1] * drive)
        return p[0] * np.concatenate(parts)

    return curve


_MMT = """
[[model]]
c.a = 0
c.r = 1
[c]
time = 0 bind time
pace = 0 bind pace
v = piecewise(
    time >= 0.3 and time < 0.7, -0.12 + 0.1 * (time - 0.3),
    time >= 14.41 and time < 14.51, -0.07 - 0.4 * (time - 14.41),
    pace)
dot(a) = p1 * exp(p2 * v) * (1 - a) - p3 * exp(-p4 * v) * a
dot(r) = p7 * exp(-p8 * v) * (1 - r) - p5 * exp(p6 * v) * r
current = a * r * (v - {e_k})
"""


def herg_myokit(problem: Problem) -> IidOptimum:
    """The staircase by CVODES, as in the paper. Myokit needs SUNDIALS and a C compiler."""
    import myokit

    data, protocol = _clamp(problem), myokit.Protocol()
    for level, start, end in zip(
        data["v_from"], data["boundary"], data["boundary"][1:], strict=False
    ):
        protocol.schedule(level, start, end - start)
    text = _MMT.format(e_k=data["e_k"]) + "".join(f"p{i} = 1\n" for i in range(1, 9))
    simulation = myokit.Simulation(myokit.parse_model(text.lstrip()), protocol)
    simulation.set_tolerance(1e-8, 1e-8)

    def curve(p: Floats) -> Floats:
        opening = p[[1, 7]] * np.exp(p[[2, 8]] * [1, -1] * data["v_from"][0])
        closing = p[[3, 5]] * np.exp(p[[4, 6]] * [-1, 1] * data["v_from"][0])
        simulation.reset()
        simulation.set_state(opening / (opening + closing))  # where the long hold ends
        for i in range(1, 9):
            simulation.set_constant(f"c.p{i}", p[i])
        try:
            log = simulation.run(data["boundary"][-1], ["c.current"], log_times=problem.times)
        except myokit.SimulationError:  # the hot chains propose wild values
            return np.full(len(problem.times), np.nan)
        return p[0] * np.asarray(log["c.current"])

    return curve
