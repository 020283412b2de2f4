"""The times in oscilloscopes' exports, and columns that only look like times."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lagfit.errors import InputError
from lagfit.reading.columns import Reading, read_dataset
from typed import advice, best_fit, dataset, model, saved

STEP, START, COUNT = 2e-4, -4e-3, 120
TIME = START + STEP * np.arange(COUNT)
NOISE = np.random.default_rng(0).normal(size=(2, COUNT))
CH1 = np.round(0.04 * np.round(4 + 2 * NOISE[0]), 2)
CH2 = np.round(5 * np.exp(-TIME / 0.03) + 0.01 * NOISE[1], 3)
STAMPS = [f"{t:.6e}" for t in TIME]
DECAY = model(
    {"CH2": "A * exp(-t / tau)"}, {"A": "lognormal(1, 1)", "tau": "loguniform(1e-6, 1e3)"}
)


def under(head, *columns):
    return [*(line.split(",") for line in head.splitlines()), *zip(*columns, strict=True)]


def beside(settings, *columns):
    lines = [line.split(",") for line in settings.splitlines()]
    rows = enumerate(zip(*columns, strict=True))
    return [[*(lines[i] if i < len(lines) else ["", "", ""]), *row] for i, row in rows]


END, NUMBERS = [""] * COUNT, range(COUNT)
TEK = (
    "Record Length,1.2e2,\nSample Interval,2.0e-04,\nTrigger Point,20,\n,,\nSource,CH2,\nPt Fmt,Y,"
)
# Each has the time of its first sample.
EXPORTS = {
    "rigol": (
        under(
            "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-4e-3,2.0e-04", NUMBERS, CH1, CH2, END
        ),
        START,
    ),
    "rigol, one channel": (
        under("X,CH2,Start,Increment,\nSequence,Volt,-4.0e-03,2.0e-04", NUMBERS, CH2, END),
        START,
    ),
    "rigol, rearranged": (
        under(
            "Increment,Start,CH2,X,note\n2e-4,-4e-3,Volt,Sequence,fine",
            END,
            END,
            CH2,
            NUMBERS,
            ["fine"] * COUNT,
        ),
        START,
    ),
    "rigol, uncounted": (under("CH1,CH2,Start,Increment,\nVolt,Volt,-4e-3,2e-4", CH1, CH2), START),
    "rigol, in another language": (
        under("X,CH2,Start,Increment,\nFolge,Spannung,-4e-3,2e-4", NUMBERS, CH2, END),
        START,
    ),
    "rigol, alone": (under("CH2,Start,Increment,\nVolt,-4e-3,2e-4", CH2, END), START),
    "rigol, in its names": (under("CH1(V),CH2(V),t0 =-4e-3, tInc = 2e-4,", CH1, CH2, END), START),
    "rigol, timed": (under("X,CH1,CH2,\nSecond,Volt,Volt,", STAMPS, CH1, CH2, END), START),
    "siglent": (
        under(
            "Record Length,Analog:120\nSample Interval,CH1:2e-4\nSource,CH1,CH2\nSecond,Volt,Volt",
            *(STAMPS, CH1, CH2),
        ),
        START,
    ),
    "siglent, unnamed": (
        under("Sample Rate,1000000.0\nHorizontal Scale, 0.0010\nSecond,Volt", STAMPS, CH2),
        START,
    ),
    "tektronix, beside": (beside(TEK, STAMPS, CH2, END), START),
    "tektronix, above": (
        under("Model,MSO54\nSample Interval,0.0002\nLabel,,\nTIME,CH1,CH2", STAMPS, CH1, CH2),
        START,
    ),
    "keysight": (under("x-axis,2\nsecond,Volt", STAMPS, CH2), START),
    "keysight, values only": (
        under("Revision:,0\nStart:,0\nPoints:,120\nXInc:,2.0E-04\nXOrg:,-4.0E-03\nData:,", CH2),
        START,
    ),
    "lecroy": (
        under(
            "LECROYWR,500,Waveform\nSegments,1,SegmentSize,120\nSegment,TrigTime,TimeSinceSegment1"
            "\n#1,07-Mar-2007 07:39:21,0\nTime,Ampl",
            *(STAMPS, CH2),
        ),
        START,
    ),
    "picoscope": (under("Time,CH1,CH2\n(ms),(V),(V)\n", np.round(1e3 * TIME, 6), CH1, CH2), START),
    "owon": (
        under(
            "Channel\t\t:,CH1,CH2\nPeriod \t:,T=667.4us,?\nTime interval\t:,200.00uS,200.00uS\n\n"
            "index,CH1(mV),CH2(mV)",
            *(range(1, COUNT + 1), CH1, CH2),
        ),
        0,
    ),
    "instek": (
        under("Memory Length,120,\nSampling Period,2.0e-04,\nMode,Fast,\nWaveform Data,", CH2, END),
        0,
    ),
    "yokogawa": (
        under("TraceName,CH2\nHResolution,2.0E-04\nHOffset,-4.0E-03\nHUnit,s", END, CH2),
        START,
    ),
    "a rate in a comment": (under("#Sample rate: 5 kHz\nSample,CH2", NUMBERS, CH2), 0),
    "a logger": (
        under("TIMESTAMP,CH1,CH2\nTS,mV,mV\n,Smp,Avg", STAMPS, CH1, CH2),
        START,
    ),
}


def written(rows, folder, form):
    rows, path = [list(map(str, row)) for row in rows], folder / "export"
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell or None for cell in row])
        book.save(path)
        return path
    if form == "padded":
        rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
    if form == "semicolons":
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    with path.open("w", newline="") as stream:
        csv.writer(stream, delimiter=";" if form == "semicolons" else ",").writerows(rows)
    return path


@pytest.mark.parametrize("form", ["commas", "padded", "semicolons", "xlsx"])
@pytest.mark.parametrize("maker", EXPORTS)
def test_each_export_gives_the_same_series(maker, form, tmp_path):
    rows, start = EXPORTS[maker]
    (series,) = read_dataset(written(rows, tmp_path, form), Reading(time_unit="s"), ["CH2"]).series
    np.testing.assert_allclose(series.time, TIME - START + start, atol=1e-12)
    np.testing.assert_array_equal(series.values, CH2)


@pytest.mark.parametrize("maker", ["rigol, one channel", "rigol, uncounted", "siglent"])
def test_a_time_constant_is_in_seconds(maker, tmp_path):
    path = saved(tmp_path, EXPORTS[maker][0])
    assert best_fit(DECAY, f"{path}")["tau"] == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("typed", ["--time X", "--time 1 --value 3", "--window -4e-3:1"])
def test_stated_times_are_said_and_keep_their_columns_place(typed, tmp_path):
    found = dataset(DECAY, f"{saved(tmp_path, EXPORTS['rigol'][0])} {typed}")
    np.testing.assert_allclose(
        np.c_[found.series[0].time, found.series[0].values], np.c_[TIME, CH2]
    )
    assert (found.time_unit, found.units) == ("s", ["Volt"])
    assert any("a sample every 0.0002 s, from -0.004 s" in note for note in found.notes)


@pytest.mark.parametrize("name", ["'channel 2'", "3"])
def test_channels_that_have_only_numbers(name, tmp_path):
    path = saved(tmp_path, under("x-axis,1,2\nsecond,Volt,Volt", STAMPS, CH1, CH2))
    found = dataset(DECAY, f"{path} --time second --value {name}")
    np.testing.assert_array_equal(found.series[0].values, CH2)


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        ("X,CH2,Start,Increment\nSequence,Volt,0,0", "no one interval"),
        ("Time interval,2us,5us\nindex,CH2", "no one interval"),
        ("Sample rate,fast\nindex,CH2", "no one interval"),
        ("X,CH2\nSequence,Volt", "counts the samples"),
        ("Timebase,2ms\nindex,CH2", "counts the samples"),
    ],
)
def test_a_count_is_no_time_where_the_interval_is_unclear(head, cause, tmp_path):
    path = saved(tmp_path, under(head, NUMBERS, CH2))
    with pytest.raises(InputError, match=f"{cause}.*--time"):
        dataset(DECAY, f"{path}")
    assert dataset(DECAY, f"{path} --time 1").series[0].time[-1] == COUNT - 1


@pytest.mark.parametrize(
    ("head", "output"),
    [
        ("Time,CH1,S\ns,V,mM", "S"),
        ("Zeit,CH1,CH2\ns,V,V", "CH2"),
        ("Strain,WT,KO\nseconds,OD,RFU", "RFU"),
        ("Time base,fast,fast\nUnits,s,s\nZeit (s),CH1,CH2", "CH2"),
    ],
)
def test_names_and_units_are_not_confused(head, output, tmp_path):
    path = saved(tmp_path, under(head, STAMPS, CH1, CH2))
    (series,) = read_dataset(path, Reading(), [output]).series
    np.testing.assert_allclose([series.time, series.values], [TIME, CH2], atol=1e-12)


def test_an_empty_channel_is_not_replaced_by_another(tmp_path):
    with pytest.raises(InputError, match="'CH2' is empty"):
        dataset(DECAY, f"{saved(tmp_path, under('time,CH1,CH2', STAMPS, CH1, END))}")


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 0, 1]])
def test_a_column_that_is_filled_once_is_no_setting(order, tmp_path):
    rows = under("time,y,dose,interval", STAMPS, CH2, [7, *END[1:]], [12, *END[1:]])
    path = saved(tmp_path, [[row[j] for j in order] for row in rows])
    constants = {name: {"column": name} for name in ("dose", "interval")}
    found = dataset(model({"y": "dose * exp(-k * t / interval)"}, constants=constants), f"{path}")
    assert found.experiments[0].settings == {"dose": 7, "interval": 12}
    np.testing.assert_allclose(found.series[0].time, TIME, atol=1e-12)


def test_a_setting_does_not_replace_times_that_are_given(tmp_path):
    for head in ["Interval,5 min\nZeit,CH2", "Interval,5 min\nTime,CH2", "# dt = 0.01"]:
        path = saved(tmp_path, under(head, 5 * np.arange(COUNT), CH2))
        assert dataset(DECAY, f"{path}").series[0].time[1] == 5


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("probe", CH1),
        ("X", NOISE[0]),
        ("probe", NOISE[0]),
        ("probe", CH2),
        ("probe", np.sin(np.arange(COUNT) / 15)),
        ("probe", np.exp(-TIME / 0.01)),
        ("probe", np.arange(COUNT) > 30),
        ("probe (V)", 1 - np.exp(-TIME / 0.01)),
        ("CH1", np.arange(COUNT)),
    ],
)
def test_a_signal_is_not_taken_for_the_time(name, first, tmp_path):
    path = saved(tmp_path, under(f"{name},CH2", 1.0 * first, CH2))
    (cure,) = advice(DECAY, f"{path}", "no time column.*does not rise")
    assert dataset(DECAY, f"{path} {cure}").notes[0].startswith(f"took time from {name!r}")


@pytest.mark.parametrize(
    "time",
    [
        np.geomspace(1, 100, COUNT),
        np.repeat([0, 1, 3, 7, 20, 50], 20),
        np.tile([0, 1, 3, 7, 20, 50], 20),
        np.arange(COUNT)[::-1],
        np.random.default_rng(0).permutation(COUNT),
    ],
)
def test_what_behaves_like_a_time_is_still_taken(time):
    found = read_dataset(pd.DataFrame({"Zeit": time, "y": CH2}), Reading(), ["y"])
    np.testing.assert_array_equal(found.times_of(0), np.unique(time))


def test_an_x_may_come_in_any_order():
    x = np.random.default_rng(0).uniform(size=COUNT)
    found = read_dataset(pd.DataFrame({"y": x**2 + 0.01 * NOISE[0], "x": x}), Reading(), ["y"])
    np.testing.assert_array_equal(found.times_of(0), np.sort(x))
