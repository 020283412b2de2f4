"""Wells and reads are kept apart, and each gets its own times, however a file lays them out."""

import numpy as np
import pandas as pd
import pytest

import exports
from exports import GFP, MINUTES, OD, WELLS
from lagfit.batch import plate
from lagfit.errors import InputError
from test_layouts import assert_reads, read, saved

SECONDS = 60 * MINUTES
STAGGERED = [exports.block_per_well, exports.block_per_well_down]
STAGGERED += [exports.times_below, exports.times_below_a_title]


def long_table(header, labels, reads=(OD,), by_time=False):
    """The wells are read in turn, so that no time repeats."""
    rows = [
        [label, t + 7 * (i - 1), v]
        for each in reads
        for i, (label, values) in enumerate(zip(labels, each, strict=True))
        for t, v in zip(SECONDS, values, strict=True)
    ]
    return [[header, "Time (s)", "A2"], *(sorted(rows, key=lambda r: r[1]) if by_time else rows)]


def test_stacked_reads_can_be_pooled_or_excluded(tmp_path):
    path = saved(exports.stacked((OD, GFP)), tmp_path)
    with pytest.raises(InputError, match=r"start again at line 20.*--replicate table"):
        read(path)
    first, second = read(path, replicate="table").series
    np.testing.assert_array_equal([first.values, second.values], [OD[1], GFP[1]])
    assert len(read(path, experiment="table").experiments) == 2
    assert_reads(path, excluded=[range(20, 38)])


@pytest.mark.parametrize("order", [np.r_[:3, 4:18, 3], np.r_[9:18, :9], np.r_[17:-1:-1]])
def test_rows_out_of_order_are_no_restart(order, tmp_path):
    names, *rows = exports.stacked()
    assert_reads(saved([names, *(rows[i] for i in order)], tmp_path))


def test_times_are_converted_from_the_headers_unit(tmp_path):
    dataset = read(saved(exports.block_per_well(), tmp_path), time_unit="h")
    np.testing.assert_allclose(dataset.series[0].time, MINUTES / 60)
    assert dataset.time_unit == "h"
    assert "times were converted from s to h" in dataset.notes


def test_a_restart_in_memory_is_noted():
    frame = pd.DataFrame({"time": np.r_[SECONDS, SECONDS + 1], "A2": OD[:2].ravel()})
    assert any("start again at row 19" in note for note in read(frame).notes)


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("Well", ["C 1", "C 2", "C 3"]),
        ("Where", WELLS),
        ("ID", [7, 8, 9]),
        ("Filter", [450, 600, 620]),
        ("Read", ["red", "green", "blue"]),
    ],
)
def test_series_that_are_read_in_turn_are_not_merged(header, labels, by_time, tmp_path):
    apart = OD + 5 * np.arange(3)[:, None]
    path = saved(long_table(header, labels, [apart], by_time), tmp_path)
    with pytest.raises(InputError, match=f"tells those rows apart; give --experiment {header},"):
        read(path)
    found = read(path, experiment=header).series
    np.testing.assert_array_equal([series.values for series in found], apart)


def test_two_reads_of_a_long_table(tmp_path):
    path = saved(long_table("Well", WELLS, (OD, GFP)), tmp_path)
    with pytest.raises(InputError, match="has 2 tables"):
        read(path, experiment="Well")
    found = read(path, experiment="Well", table=2).series
    np.testing.assert_array_equal([series.values for series in found], GFP)


@pytest.mark.parametrize(("header", "cycle"), [("quarter", [1, 2, 3]), ("drive", [0.5, 0, -0.5])])
def test_a_cycle_within_one_series_is_no_label(header, cycle, tmp_path):
    values = OD[1] + 9 * np.resize(cycle, 18)
    rows = [[header, "time", "A2"], *zip(cycle * 6, SECONDS, values, strict=True)]
    assert_reads(saved(rows, tmp_path), values)


def test_labels_that_may_be_remarks_are_noted(tmp_path):
    rows = [["day" if t < 50_000 else "night", t, v] for t, v in zip(SECONDS, OD[1], strict=True)]
    path = saved([["light", "time", "A2"], *rows], tmp_path)
    assert_reads(path)
    assert any("2 labels in 'light' were not used" in note for note in read(path).notes)


@pytest.mark.parametrize("layout", STAGGERED, ids=lambda layout: layout.__name__)
def test_each_well_keeps_its_own_times(layout, tmp_path, monkeypatch):
    path, jobs = saved(layout(lag=7), tmp_path), []
    monkeypatch.setattr(plate, "run_jobs", lambda given, **_: jobs.extend(given) or [])
    plate.fit_columns("constant", path, tmp_path / "out", {"engine": "embedded"})
    assert [job.label for job in jobs] == WELLS
    for found in [read(path, value=WELLS).series, [j.problem.dataset.series[0] for j in jobs]]:
        np.testing.assert_array_equal([s.time for s in found], [SECONDS + n for n in (-7, 0, 7)])
        np.testing.assert_array_equal([s.values for s in found], OD)


@pytest.mark.parametrize("layout", [exports.softmax, exports.tecan_plates])
def test_an_empty_row_of_a_plate_keeps_its_letter(layout, tmp_path):
    assert_reads(saved(layout(), tmp_path), OD[2], value=["D2"])


def test_plates_of_numbered_reads_that_take_turns(tmp_path):
    rows = [
        row
        for k, t in enumerate(SECONDS)
        for n, each in enumerate([OD, GFP], 1)
        for row in [[f"Read {n}"], ["Time [s]", t + n], *exports.lettered("", each[:, k])]
    ]
    with pytest.raises(InputError, match="--experiment read"):
        read(saved(rows, tmp_path))


def test_plates_of_results_do_not_hide_the_tables_between_them(tmp_path):
    assert_reads(saved(exports.gen5()[len(exports.SETTINGS) :] * 3, tmp_path), table=2)


def test_a_space_after_each_comma_and_within_each_well(tmp_path):
    rows = long_table("Well", ["C 1", "C 2", "C 3"])
    (tmp_path / "long.csv").write_text("\n".join(", ".join(map(str, row)) for row in rows))
    found = read(tmp_path / "long.csv", experiment="Well").series
    np.testing.assert_array_equal([series.values for series in found], OD)


def test_a_block_that_has_lost_a_row_or_its_time_is_refused(tmp_path):
    rows = exports.softmax()
    with pytest.raises(InputError, match="line 9: this time's block differs in shape"):
        read(saved(rows[:9] + rows[10:], tmp_path))
    rows = [row for row in exports.tecan_plates() if row != ["Time [s]", SECONDS[5]]]
    with pytest.raises(InputError, match="a value has no time"):
        read(saved(rows, tmp_path))


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        (
            [*exports.times_below()[:20], ["time", "y"], *zip(SECONDS, OD[0], strict=True)],
            "no times",
        ),
        (long_table("Well", ["C 1", "C 2", "C 3"]), "a label in 'Well'"),
        ([["Blank", "well C2"], [], *exports.stacked()], "on line 1, but not as a column"),
    ],
)
def test_a_name_outside_the_table_is_said_to_be_there(rows, place, tmp_path):
    with pytest.raises(InputError, match=place):
        read(saved(rows, tmp_path), value=["A2" if place == "no times" else "C2"])
