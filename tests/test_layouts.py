"""Tables inside the files that instruments write, and the times in them."""

import csv
import datetime

import numpy as np
import openpyxl
import pytest

import exports
from exports import GFP, MINUTES, OD
from lagfit.errors import InputError
from lagfit.reading.columns import Reading, read_dataset

LAYOUTS = [
    exports.bmg_down_apart,
    *(exports.gen5, exports.tecan_across, exports.tecan_down, exports.magellan),
    *(exports.magellan_across, exports.bmg, exports.bmg_down, exports.gamry, exports.biologic),
    *(exports.block_per_well, exports.block_per_well_down, exports.wells_in_brackets),
    *(exports.times_below, exports.times_below_a_title),
    *(exports.softmax, exports.tecan_plates, exports.bmg_plates),
]


def saved(rows, folder, form="tabs"):
    path = folder / "export"
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(
                [None if isinstance(cell, str) and not cell else cell for cell in row]
            )
        book.save(path)
        return path
    rows = [list(map(str, row)) for row in rows]
    if form == "padded commas":
        rows = [row + [""] * (max(map(len, rows)) - len(row)) for row in rows]
    if form == "semicolons":
        rows = [
            [cell.replace(".", ",") if cell[:1].isdigit() else cell for cell in row] for row in rows
        ]
    if form == "double spaced":
        rows = [each for row in rows for each in (row, [])]
    with path.open("w", encoding="cp1252" if form == "tabs" else "utf-16", newline="") as stream:
        csv.writer(stream, delimiter={"tabs": "\t", "semicolons": ";"}.get(form, ",")).writerows(
            rows
        )
    return path


def read(path, **reading):
    return read_dataset(path, Reading(**{"value": ["A2"], "time_unit": "s", **reading}), ["value"])


def assert_reads(path, expected=OD[1], **reading):
    (series,) = read(path, **reading).series
    np.testing.assert_array_equal(np.c_[series.time, series.values], np.c_[60 * MINUTES, expected])


@pytest.mark.parametrize("form", ["tabs", "padded commas", "semicolons", "double spaced", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.__name__)
def test_each_layout_gives_the_same_series(layout, form, tmp_path):
    assert_reads(saved(layout(), tmp_path, form))


@pytest.mark.parametrize(
    ("layout", "first", "second"),
    [
        *((each, "600", "(GFP|485)") for each in (exports.gen5, exports.tecan_across, exports.bmg)),
        (exports.tecan_plates, "OD600", "GFP"),
        (exports.bmg_plates, "600", "485"),
        (exports.softmax, "columns 3 to 4", "columns 6 to 7"),
        (exports.stacked, "line 2 to line 19", "line 20 to line 37"),
        (exports.block_per_well, "'Mean'.*line 48", "'Mean'.*line 75"),
        (exports.block_per_well_down, "lines 3 to 20", "lines 66 to 83"),
    ],
)
def test_two_reads_are_listed_and_can_be_chosen(layout, first, second, tmp_path):
    path = saved(layout((OD, GFP)), tmp_path)
    with pytest.raises(InputError, match=f"2 tables.*1: .*{first}.*2: .*{second}.*--table"):
        read(path)
    assert_reads(path, table=1)
    assert_reads(path, GFP[1], table=2)
    with pytest.raises(InputError, match="2 tables"):
        read(path, table=3)


@pytest.mark.parametrize(
    "stamp", [exports.as_excel_holds_it, lambda m: datetime.timedelta(minutes=m)]
)
def test_a_spreadsheets_durations_go_beyond_a_day(stamp, tmp_path):
    assert_reads(saved(exports.gen5(stamp=stamp, indent=1), tmp_path, "xlsx"))


def test_tables_on_several_sheets(tmp_path):
    book = openpyxl.load_workbook(saved(exports.gen5(), tmp_path, "xlsx").open("rb"))
    sheet = book.create_sheet("second")
    for row in exports.tecan_across((GFP,)):
        sheet.append(row)
    book.save(tmp_path / "two.xlsx")
    with pytest.raises(InputError, match=r"2: .*'second'"):
        read(tmp_path / "two.xlsx")
    assert_reads(tmp_path / "two.xlsx", GFP[1], table=2)


def test_a_sample_is_found_by_its_own_name_too(tmp_path):
    assert_reads(saved(exports.bmg(), tmp_path), value=["Sample X2"])
    assert_reads(saved(exports.bmg_down(), tmp_path), value=["Sample X2"])


def test_remarks_after_the_times_across_are_left_out(tmp_path):
    rows = [["Well", *(f"{60 * i}s" for i in range(12)), "Remarks"]]
    rows += [
        [well, *(str(i / scale) for i in range(12)), "ok"] for well, scale in [("A1", 2), ("A2", 4)]
    ]
    (tmp_path / "plate.csv").write_text("\n".join(map(",".join, rows)))
    (series,) = read_dataset(tmp_path / "plate.csv", Reading(value=["A2"]), ["y"]).series
    np.testing.assert_array_equal(series.values, np.arange(12) / 4)


def test_numbers_in_a_preamble_are_not_the_table(tmp_path):
    lines = [
        "Start values:",
        *[f"  b{i} = 8 10 9.9 0.1" for i in range(25)],
        "",
        "Points: 18",
        "Data: time y",
    ]
    (tmp_path / "data.txt").write_text(
        "\n".join([*lines, *(f"{60 * m}   {v}" for m, v in zip(MINUTES, OD[1], strict=True))])
    )
    assert_reads(tmp_path / "data.txt", time="1", value=["2"])
    assert_reads(tmp_path / "data.txt", value=[])


@pytest.mark.parametrize(
    "layout",
    [exports.gen5, exports.tecan_across, exports.bmg, exports.softmax, exports.tecan_plates],
)
@pytest.mark.parametrize("place", [0, 9, 17])
def test_a_mistake_is_reported_wherever_it_is(layout, place, tmp_path):
    values = OD.astype(object)
    values[1, place] = "oops"
    with pytest.raises(InputError, match="'oops'"):
        read(saved(layout((values,)), tmp_path))


@pytest.mark.parametrize("place", [0, 1, 9, 16, 17])
def test_a_mistaken_time_never_cuts_a_table_short(place, tmp_path):
    rows = [
        ["time", "A2"],
        *(
            ["oops" if i == place else m, v]
            for i, (m, v) in enumerate(zip(MINUTES, OD[1], strict=True))
        ),
    ]
    with pytest.raises(InputError, match="'oops'"):
        read(saved(rows, tmp_path))


@pytest.mark.parametrize(
    "form",
    [
        "%m/%d/%y %I:%M:%S %p",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %H:%M:%S",
        "%d.%m.%y %H:%M",
        "%Y/%m/%d %H:%M:%S",
        "%d-%b-%y %H:%M:%S.%f",
        "%m/%d/%y, %I:%M%p",
    ],
)
@pytest.mark.parametrize("day", [26, 3])
def test_a_loggers_dates(form, day, tmp_path):
    start = datetime.datetime(2024, 10, day, 22)
    rows = [
        [(start + datetime.timedelta(minutes=m)).strftime(form), v]
        for m, v in zip(MINUTES.tolist(), OD[1], strict=True)
    ]
    assert_reads(saved([["Date Time", "A2"], *rows], tmp_path))


@pytest.mark.parametrize(
    "stamp",
    [
        lambda m: f"{m / 60:.12f} hours",
        lambda m: f"{m // 1440}.{exports.clock(m % 1440)}",
        lambda m: exports.clock(m) if m else "0:00",
        lambda m: f"{m // 1440}d {m % 1440}min",
    ],
)
def test_ways_of_writing_a_duration(stamp, tmp_path):
    rows = [[stamp(m), v] for m, v in zip(MINUTES.tolist(), OD[1], strict=True)]
    (series,) = read(saved([["Time", "A2"], *rows], tmp_path)).series
    np.testing.assert_allclose(series.time, 60 * MINUTES, atol=1e-6)


def test_rows_that_a_label_tells_apart_are_not_pooled_unasked(tmp_path):
    rows = [
        [well, m, v]
        for well, own in zip(exports.WELLS, OD, strict=True)
        for m, v in zip(MINUTES, own, strict=True)
    ]
    path = saved([["well", "time", "A2"], *rows], tmp_path)
    with pytest.raises(InputError, match="'well' tells those rows apart"):
        read(path)
    assert len(read(path, replicate="well").series) == 3


def test_pooled_columns_are_called_replicates(tmp_path):
    notes = read(saved(exports.gen5(), tmp_path), value=["A1", "A2"]).notes
    assert any("replicates" in note and "--each-column" in note for note in notes)
