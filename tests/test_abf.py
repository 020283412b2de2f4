"""An ABF file's samples, times and commands, against pyABF and against what was recorded."""

import os
import shutil
from pathlib import Path

import numpy as np
import pyabf
import pytest

import axon
import lagfit
from axon import BIPHASIC, COSINES, LENGTH, PULSES, RAMP, STEP, TRIANGLES
from benchmarks.real_noise import folder
from lagfit.batch import plate
from lagfit.reading.options import Reading
from lagfit.reading.roles import find
from lagfit.reading.sources import as_table
from lagfit.reading.voltage import read_voltage_protocol
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TWO_CELLS = [(0, 0, STEP, 10, 0, 100, 0, 0, 0), (0, 1, STEP, 20, 0, 100, 0, 0, 0)]
FROM_FILE = [(0, "h", 42, 2), (0, "2f", 46, 0.25, -70)]


@pytest.fixture
def published():
    place = Path(os.environ.get("LAGFIT_FORMATS", "nowhere"), "abf")
    if not place.is_dir():
        stop = pytest.fail if os.environ.get("LAGFIT_REQUIRE_RECORDINGS") else pytest.skip
        stop("pyABF's example files are not here: set LAGFIT_FORMATS")
    return place


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cell.abf"


def by_sweep(path, name="command", outputs=("y",), **reading):
    table = as_table(path, Reading(**reading), outputs)
    return find(table, name).cells.reshape(find(table, "sweep").distinct, -1)


@pytest.mark.real_noise
def test_every_sample_is_pyabfs(published):
    for path in [*published.glob("*.abf"), *folder().glob("*.abf")]:
        file, table = pyabf.ABF(path), as_table(path)
        for column, expected in zip(table.columns, file.data, strict=False):
            np.testing.assert_array_equal(column.cells, expected)
        np.testing.assert_allclose(find(table, "time").cells[: len(file.sweepX)], file.sweepX)


@pytest.mark.parametrize("channel", ["Potential", "I_Com"])
def test_a_user_list_gives_the_current_that_was_monitored(channel, published):
    path = published / "2020_03_02_0000.abf"
    command, monitored = by_sweep(path, value=[channel]), by_sweep(path, "I_Com")
    for part in (slice(0, 1312), slice(1312, 6312), slice(6312, None)):
        assert not np.ptp(command[:, part], axis=1).any()
        np.testing.assert_allclose(command[:, part.start], monitored[:, part].mean(1), atol=6)


def test_a_stimulus_needs_no_other_file_if_the_recording_kept_it(published, tmp_path):
    command = by_sweep(Path(shutil.copy(published / "171116sh_0015.abf", tmp_path)))
    expected = 0.25 * pyabf.ABF(published / "sine sweep magnitude 20.abf").sweepY - 70
    expected[:1562] = expected[-1562:] = -70
    np.testing.assert_allclose(command, [expected] * 3, atol=0.02)


@pytest.mark.real_noise
def test_version_1_agrees_with_its_twin_or_has_no_command(published):
    old, new = published / "pclamp11_4ch_abf1.abf", folder() / "pclamp11_4ch.abf"
    for name in ("command 1", "command 2"):
        np.testing.assert_array_equal(by_sweep(old, name), by_sweep(new, name))
    assert [by_sweep(new, value=[n]).max() for n in "1234"] == [10, 20, 30, 40]
    with pytest.raises(lagfit.InputError, match="which output drove input 2"):
        by_sweep(old, value=["IN 2"])
    with pytest.raises(lagfit.InputError, match="describes no waveform"):
        by_sweep(folder() / "130618-1-12.abf")


@pytest.mark.parametrize("version", [1.5, 1.83])
@pytest.mark.parametrize("interval", [0.3, 2.0, 1 / 30_000, 3e-5])
def test_version_1s_holding_level_rate_and_unit(version, interval, path):
    axon.version_1(path, ("f", 122, 1e6 * interval), ("8s", 602, b"\xb5A "), version=version)
    assert by_sweep(path)[1, [9, 10, 109, 110]].tolist() == [-80, 10, 10, -80]
    assert by_sweep(path, "time")[1, 100] == pytest.approx(100 * interval, rel=1e-12)
    channel = as_table(path).columns[0]
    assert channel.unit == "uA"
    np.testing.assert_allclose(channel.cells, axon.counts(2 * LENGTH) / 100, rtol=1e-6)


def test_a_split_clock_and_sweeps_of_different_lengths(path):
    time = by_sweep(axon.version_1(path, ("f", 126, 400), ("i", 194, 200)), "time")[0]
    np.testing.assert_allclose(time[[200, 300]], [0.02, 0.06])
    axon.version_1(path, ("h", 8, 1), ("2i", 92, 17, 2))
    path.write_bytes(path.read_bytes() + np.array([0, 280, 900, 1000], "<i4").tobytes())
    table = as_table(path, Reading(sweeps=[range(2, 3)]))
    np.testing.assert_allclose(table.columns[0].cells, axon.counts(1280)[280:] / 100, rtol=1e-6)
    assert set(find(table, "command").cells) == {-80}  # only episodic stimulation plays epochs


@pytest.mark.parametrize("keeps_last_level", [0, 1])
@pytest.mark.parametrize("shape", [STEP, RAMP, PULSES, TRIANGLES, COSINES, BIPHASIC])
def test_each_shape_of_epoch_is_pyabfs(shape, keeps_last_level, path):
    epochs = [(0, 0, STEP, -60, 5, 20, 7, 0, 0), (1, 0, shape, -20, 10, 400, 0, 200, 100)]
    axon.version_2(path, epochs, outputs=[(0, "h", 44, keeps_last_level)])
    file = pyabf.ABF(path)
    for sweep, command in enumerate(by_sweep(path)):
        file.setSweep(sweep)
        # pyABF draws a slope between its end samples, which is up to one sample's rise away.
        sloped = shape in (RAMP, TRIANGLES, COSINES)
        np.testing.assert_allclose(command, file.sweepC, atol=0.8 * sloped)


def test_a_train_ends_with_its_last_whole_pulse(path):
    (command, *_) = by_sweep(axon.version_2(path, [(0, 0, PULSES, 0, 0, 250, 0, 100, 30)]))
    assert (command == 0).sum() == 90
    (command, *_) = by_sweep(axon.version_2(path, [(0, 0, PULSES, 0, 0, 220, 0, 100, 30)]))
    assert (command == 0).sum() == 60


def test_user_lists_of_levels_and_durations(path):
    for repeats, last in [(0, 7.5), (1, -5)]:
        axon.version_2(path, user_list=(61, repeats, "-5, 7.5,"))
        assert by_sweep(path)[:, 50].tolist() == [-5, 7.5, last]
    axon.version_2(path, user_list=(111, 0, "30,50,20"))
    assert (by_sweep(path) == 10).sum(1).tolist() == [30, 50, 20]
    axon.version_1(path, ("h", 3360, 1), ("h", 3368, 21), ("9s", 3376, b"-5, 7.5  "))
    assert by_sweep(path)[:, 50].tolist() == [-5, 7.5]
    axon.version_1(path, ("h", 1966, 1), ("h5s", 1762, 31, b"30,50"), version=1.5)
    assert (by_sweep(path) == 10).sum(1).tolist() == [30, 50]


def test_outputs_that_alternate_and_a_conditioning_train(path):
    axon.version_2(path, TWO_CELLS, protocol=[("h", 182, 1)])
    levels = [by_sweep(path, f"command out {n}")[:, 50].tolist() for n in (0, 1)]
    assert levels == [[10, -80, 10], [-70, 20, -70]]
    axon.version_2(path, outputs=[(0, "h", 60, 1), (0, "2f", 82, 500, -120)])
    assert by_sweep(path)[0, [0, 50, -1]].tolist() == [-120, 10, -80]
    assert any("conditioning train" in note for note in as_table(path).notes)


@pytest.mark.parametrize("width", [1, 2])
def test_a_kept_stimulus_with_several_channels(width, path):
    played = np.outer([1, -2], np.arange(LENGTH))
    inputs = [(0, "pA"), (1, "mV")]
    axon.version_2(path, inputs=inputs, outputs=FROM_FILE, copy=np.repeat(played, width, axis=1))
    np.testing.assert_allclose(by_sweep(path), played[[0, 1, 1]] * 200 / 32768)


def test_a_stimulus_beside_the_recording(path):
    waves = np.outer([1, -2], np.arange(LENGTH))
    rows = "".join(f"{i}\t{a}\t{b}\n" for i, (a, b) in enumerate(waves.T))
    (path.parent / "wave.atf").write_text(f'ATF 1.0\n1 3\n"Signals="\t"A"\t"A"\nt a b\n{rows}')
    axon.version_1(path.parent / "wave.abf", data=waves.ravel())
    command = by_sweep(axon.version_2(path, outputs=FROM_FILE))
    np.testing.assert_allclose(command[:, 10:-10], waves[[0, 1, 1], 10:-10] / 4 - 70)
    assert set(command[:, :10].flat) == {-80}
    fields = [("h", 2300, 2), ("f", 2708, 50), ("i", 2724, 2), ("11s", 2736, b"D:\\wave.abf")]
    command = by_sweep(axon.version_1(path, *fields))
    np.testing.assert_allclose(command[:, 10:-10], waves[[1, 1], 10:-10] / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "epochs", "reading", "level"),
    [
        ([(1, "pA")], TWO_CELLS, {}, 20),
        ([(1, "pA"), (0, "pA")], TWO_CELLS, {"value": ["2"]}, 10),
        ([(0, "pA"), (1, "pA")], TWO_CELLS, {"outputs": ["IN 1"]}, 20),
        ([(3, "pA")], TWO_CELLS[:1], {}, 10),
        ([(0, "pA"), (1, "mV")], TWO_CELLS[:1], {"value": ["IN 1"]}, 10),
        ([(0, "pA")], TWO_CELLS[1:], {}, 0),
    ],
)
def test_each_channel_gets_its_own_outputs_command(inputs, epochs, reading, level, path):
    assert by_sweep(axon.version_2(path, epochs, inputs=inputs), **reading)[0, 50] == level


def test_channels_that_are_fitted_each_by_itself_keep_their_commands(path, monkeypatch):
    jobs = []
    monkeypatch.setattr(plate, "run_jobs", lambda given, **_: jobs.extend(given) or [])
    axon.version_2(path, TWO_CELLS, inputs=[(0, "pA"), (1, "pA")])
    plate.fit_columns("herg", path, path.parent / "out", {"engine": "embedded"})
    assert [job.problem.signal.stacked("v_from").max() for job in jobs] == pytest.approx(
        [0.01, 0.02]
    )
    with pytest.raises(lagfit.InputError, match="different commands"):
        prepare("herg", path, Options(value=["1", "2"]))


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({"outputs": FROM_FILE}, "'wave.atf', which is not beside"),
        ({"outputs": FROM_FILE, "copy": np.ones((1, 100))}, "does not fit its sweeps"),
        ({"changes": [0]}, "holding level was changed"),
        ({"user_list": (61, 0, "1,x")}, "not one of numbers"),
        ({"user_list": (65, 0, "1,2")}, "unknown parameter 65"),
        ({"epochs": [(0, 0, 6, 10, 0, 100, 0, 0, 0)]}, "unknown kind"),
        ({"epochs": [(0, 0, STEP, 10, 0, 100, 300, 0, 0)]}, "sweep 3 outlast"),
        ({"user_list": (61, 0, "1,2"), "protocol": [("i", 30, 2)]}, "more sweeps than"),
        ({"epochs": TWO_CELLS, "inputs": [(2, "pA")]}, "drove input 2.*'command out 1'"),
    ],
)
def test_a_command_that_cannot_be_known_is_refused_with_the_cause(contents, cause, path):
    axon.version_2(path, **contents)
    with pytest.raises(lagfit.InputError, match=cause):
        prepare("herg", path, Options())
    with pytest.raises(lagfit.InputError, match=cause):
        read_voltage_protocol(str(path))
    assert len(prepare("constant", path, Options()).dataset.series) == 3


def test_a_file_at_two_rates_is_refused(path):
    axon.version_2(path, protocol=[("?3xI", 6, True, 10), ("i", 22, 2 * LENGTH)])
    with pytest.raises(lagfit.InputError, match="fast and a slow rate"):
        as_table(path)
