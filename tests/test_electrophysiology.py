"""ABF files, and sampled traces as protocols and as inputs."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyabf
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lsim

import lagfit
from benchmarks.real_noise import folder
from lagfit.inference.embedded import Signal
from lagfit.published.recordings import recording
from lagfit.reading.voltage import read_voltage_protocol
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

FOLLOWER = lagfit.Model(
    parameters={"k": "lognormal(0, 1)"},
    inputs={"u": "command"},
    states={"x": {"initial": "0", "rate": "k * (u - x)"}},
    outputs={"x": "x"},
)
# Near those of the sine-wave cell.
CELL = {
    "g_kr": 98000,
    "p1": 12,
    "p2": 79,
    "p3": 0.23,
    "p4": 48,
    "p5": 315,
    "p6": 25,
    "p7": 64,
    "p8": 17,
}


@pytest.mark.real_noise
@pytest.mark.parametrize(
    ("name", "value", "channel"),
    [
        ("130618-1-12", (), 0),
        ("pclamp11_4ch", "IN 2", 2),
        ("pclamp11_4ch", 2, 1),
        ("2020_07_29_0062", "potential", 0),
    ],
)
def test_a_channel_and_sweeps_within_a_window(name, value, channel):
    path, sweeps = folder() / f"{name}.abf", [1] if name.startswith("2020") else [1, 3]
    options = Options(value=value, sweeps=sweeps, window="10:20", time_unit="ms")
    dataset, file = prepare("constant", path, options).dataset, pyabf.ABF(path)
    first, last = file.dataRate // 100, file.dataRate // 50
    for series, sweep in zip(dataset.series, sweeps, strict=True):
        file.setSweep(sweep - 1, channel)
        np.testing.assert_array_equal(series.values, file.sweepY[first : last + 1])
        np.testing.assert_allclose(series.time, 1000 * file.sweepX[first : last + 1])
    assert (dataset.units, dataset.time_unit) == ([file.sweepUnitsY], "ms")


@pytest.mark.real_noise
def test_the_command_is_an_input_and_a_protocol():
    path = folder() / "model_vc_step.abf"
    problem = prepare(FOLLOWER, path, Options(sweeps=2, window="5:30", time_unit="ms"))
    since = np.maximum(problem.times - 7.8, 0)  # when it steps from -70 to -80 mV
    expected = -70 * (1 - np.exp(-problem.times)) - 10 * (1 - np.exp(-since))
    np.testing.assert_allclose(Signal(problem)(np.zeros(1)), expected, rtol=1e-5)
    for settings in ({}, {"protocol": path}):
        problem = prepare("herg", path, Options(sweeps="1-2", settings=settings))
        protocol = problem.dataset.experiments[0].settings["protocol"]
        np.testing.assert_allclose(protocol.boundary, [0, 0.0078, 0.2078, 0.5])
        np.testing.assert_allclose([protocol.first, protocol.last], [[-0.07, -0.08, -0.07]] * 2)


@pytest.mark.real_noise
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cannot tell which column"),
        ({"value": 0}, "1 is 'IN 0"),
        ({"sweeps": 11}, "sweeps 1 to 10"),
        ({"value": 1, "window": "5:9"}, "holds no data"),
    ],
)
def test_what_an_abf_file_lacks_is_named(options, message):
    with pytest.raises(lagfit.InputError, match=message):
        prepare("constant", folder() / "pclamp11_4ch.abf", Options(**options))


@pytest.mark.real_noise
@pytest.mark.parametrize("size", [100, 5000, 200_000])
def test_an_abf_file_that_is_cut_short_is_refused(size, tmp_path):
    (tmp_path / "cut.abf").write_bytes((folder() / "model_vc_step.abf").read_bytes()[:size])
    with pytest.raises(lagfit.InputError, match="not a readable ABF"):
        prepare("constant", tmp_path / "cut.abf", Options())


@pytest.mark.parametrize(
    ("names", "scales"),
    [
        (["time", "voltage"], [1, 1000]),
        (["time", "voltage"], [1000, 1]),
        (["V (mV)", "t (ms)"], [1000, 1000]),
    ],
)
def test_a_sampled_staircase_gives_back_its_steps_and_ramps(names, scales, tmp_path):
    exact, time = read_voltage_protocol("staircase"), np.arange(154_000) / 10_000
    columns = np.c_[time, exact.at(time, 1e-9)[0]][::1, :: 1 if names[0] == "time" else -1] * scales
    pd.DataFrame(columns, columns=names).to_csv(tmp_path / "trace.csv", index=False)
    found = read_voltage_protocol(str(tmp_path / "trace.csv"))
    for part in ("boundary", "first", "last"):
        np.testing.assert_allclose(getattr(found, part), getattr(exact, part), atol=1e-9)


def test_an_action_potentials_upstroke_is_no_step(tmp_path):
    time = np.arange(5000) / 10
    voltage = -85 + 120 / (1 + np.exp(-(time - 50) / 0.3)) / (1 + np.exp((time - 300) / 20))
    pd.DataFrame({"time (ms)": time, "voltage (mV)": voltage}).to_csv(
        tmp_path / "ap.csv", index=False
    )
    found = read_voltage_protocol(str(tmp_path / "ap.csv"))
    assert not found.after_jump(time / 1000, 0.005).any()
    assert np.abs(1000 * found.at(time / 1000)[0] - voltage).max() < 0.005


@pytest.mark.recordings
def test_the_sine_wave_protocol_against_scipy():
    problem = prepare("herg", "kemp-sine", Options(every=10))
    time, voltage = np.loadtxt(recording("kemp-sine").fetch()[1], delimiter=",", skiprows=1).T
    voltage, p = (voltage - 4.5) / 1000, CELL

    def rates(v):
        opening = np.array([p["p1"] * np.exp(p["p2"] * v), p["p7"] * np.exp(-p["p8"] * v)])
        return opening, np.array([p["p3"] * np.exp(-p["p4"] * v), p["p5"] * np.exp(p["p6"] * v)])

    def change(t, x, times, volts):
        opening, closing = rates(np.interp(t, times, volts))
        return opening * (1 - x) - closing * x

    steps = np.r_[0, 1 + np.flatnonzero(np.abs(np.diff(voltage)) > 1e-3), len(time)]
    gates, state = [], rates(voltage[0])[0] / sum(rates(voltage[0]))
    for a, b in pairwise(steps):
        at = np.arange(a, b + 1) / 10_000
        path = solve_ivp(
            change,
            at[[0, -1]],
            state,
            "LSODA",
            at,
            args=(time[a:b].copy(), voltage[a:b].copy()),
            rtol=1e-8,
            atol=1e-10,
        ).y
        gates.append(path[:, :-1])
        state = path[:, -1]
    expected = p["g_kr"] * np.hstack(gates).prod(axis=0) * (voltage + 0.0916)
    ours = Signal(problem)(np.log(list(CELL.values())))
    error = ours - expected[np.rint(problem.times * 10_000).astype(int)]
    assert np.abs(error).max() < 1e-4 * np.abs(expected).max()
    after = problem.times[:, None] - time[steps[1:-1]]
    assert not ((after > -1e-9) & (after < 0.005)).any()


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_an_input_of_100_000_samples_against_scipy(between):
    time = np.arange(100_000) / 10_000
    command = np.where(time < 6, np.sin(9 * time) + np.cos(time**2), 0.0)
    command[80_000:80_010] = 20  # a pulse after a long rest
    model = lagfit.Model(
        **FOLLOWER.tables | {"inputs": {"u": {"column": "command", "between": between}}}
    )
    expected = lsim(([1], [1, 1]), command, time, interp=between == "linear")[1]
    data = pd.DataFrame(
        {
            "time": time,
            "command": command,
            "x": np.where(np.arange(100_000) % 100, np.nan, expected),
        }
    )
    problem = prepare(model, data, Options())
    assert len(problem.signal.stacked("segment_start")) < 200
    assert np.abs(Signal(problem)(np.zeros(1)) - problem.observed).max() < 2e-4
