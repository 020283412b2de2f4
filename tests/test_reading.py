"""Each way of saving the same data gives the same series, or a message that names the cause."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lagfit.errors import InputError
from lagfit.reading.columns import Reading, read_dataset
from lagfit.reading.layouts import cells

TIME = 30.0 * np.arange(14)
VALUES = np.round(1000 * np.random.default_rng(0).normal(size=14), 2)
START = datetime.datetime(2024, 1, 31, 23, 58)


def text(head="time,value\n", row="{t:g},{v}\n", order=range(14)):
    def fields(t, v):
        moment = START + datetime.timedelta(seconds=t)
        return {
            "t": t,
            "v": v,
            "comma": str(v).replace(".", ","),
            "clock": datetime.timedelta(seconds=t),
            "moment": moment,
        }

    return head + "".join(row.format(i=i, **fields(TIME[i], VALUES[i])) for i in order)


def read(content, tmp_path, outputs=("value",), needs_time=True, **reading):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_dataset(path, Reading(**reading), outputs, needs_time=needs_time)


SAME = {
    "clean": text(),
    "no header": text(""),
    "tabs": text("time\tvalue\n", "{t}\t{v}\n"),
    "aligned spaces": text("  time (s)   value [mV]\n", "{t:8} {v:12}\n"),
    "spaces after commas": text("time, value\n", "{t}, {v}\n"),
    "pipes": text("time|value\n", "{t}|{v}\n"),
    "semicolons and decimal commas": text("Zeit;Wert\n", "{t:g};{comma}\n"),
    "tabs and decimal commas": text("t\ty\n", "{t:g}\t{comma}\n"),
    "spaces and decimal commas": text("", "{t:g} {comma}\n"),
    "quoted decimal commas": text('"time","value"\n', '"{t:g}","{comma}"\n'),
    "grouped thousands": text(row='{t:g},"{v:,}"\n'),
    "declared separator": text("sep=;\ntime;value\n", "{t};{v}\n"),
    "utf-8 mark": text().encode("utf-8-sig"),
    "utf-16": text("time\tvalue\n", "{t}\t{v}\r\n").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "windows-1252": text("time,Stromst\u00e4rke (\u00b5A)\n").encode("cp1252"),
    "shift-jis": text("\u6642\u9593,\u5024\n").encode("shift_jis"),
    "old mac lines": text().replace("\n", "\r"),
    "titles": text("Growth, run 2\nTemperature,37\n\ntime,value\n"),
    "title and no header": text("Run 2 of the day\n"),
    "comments": "# made on a Monday\n" + text().replace("\n90,", "\n# the lamp flickered\n90,"),
    "commented header": text("# value time\n", "{v} {t}\n"),
    "units row": text("value,time\nmV,s\n", "{v},{t}\n"),
    "upper case and swapped": text("VALUE,TIME (S)\n", "{v},{t}\n"),
    "empty rows": text(row="{t},{v}\n,\n\n"),
    "trailing separators": text("time,value,\n", "{t},{v},\n"),
    "footer": text() + "End of data\n",
    "index column": text(",time,value\n", "{i},{t},{v}\n"),
    "row names as R writes them": text('"time" "value"\n', '"{i}" {t} {v}\n'),
    "a column of notes": text("note,time,value\n", "fine,{t},{v}\n"),
    "a line break in a cell": text('"time\n(s)",value,note\n', '{t},{v},"one\ntwo"\n'),
    "padded with nul": text() + "\0" * 99,
    "a row of totals": text() + "Total,12.5\n",
    "negatives in brackets": re.sub(r"-(.*)", r"(\1)", text()),
    "full-width digits": text().replace("1", "\uff11").replace("-", "\uff0d"),
    "unsorted": text(order=np.random.default_rng(1).permutation(14)),
    "unicode minus": text().replace("-", "\u2212"),
    "fortran exponents": text(row="{t},{v:.8E}\n").replace("E", "D"),
    "h:mm:ss": text(row="{clock},{v}\n"),
    "clock through midnight": text(row="{moment:%H:%M:%S},{v}\n"),
    "iso dates": text(row="{moment:%Y-%m-%dT%H:%M:%S},{v}\n"),
    "dates between spaces": text("time value\n", "{moment} {v}\n"),
    "day first": text(row="{moment:%d/%m/%Y %H:%M:%S},{v}\n"),
    "month first": text(row="{moment:%m/%d/%Y %H:%M:%S},{v}\n"),
    "dotted dates": text("Zeit;Wert\n", "{moment:%d.%m.%Y %H:%M:%S};{comma}\n"),
}
REFUSED = {
    "a word among the values": (
        text().replace(str(VALUES[6]), "oops"),
        "line 8: 'oops' in 'value'",
    ),
    "a word in the first row": (text().replace(str(VALUES[0]), "oops"), "line 2: 'oops'"),
    "a word in the first row, no header": (
        text("").replace(str(VALUES[0]), "oops"),
        "line 1: 'oops'",
    ),
    "a row of words near the top": (text().replace("\n60,", "\nabc,def\n60,"), "line 4"),
    "infinity": (text().replace(str(VALUES[3]), "inf"), "not a finite number"),
    "an underscore": (text().replace(str(VALUES[3]), "1_0"), "not a finite number"),
    "an extra cell": (text().replace(str(VALUES[3]), "1,5"), "line 5: 3 cells"),
    "a code for missing": (text().replace(str(VALUES[3]), "-99999"), "write NA"),
    "two decimal marks": (
        text("t;y\n", "{t:g};{comma}\n").replace("\n90;", "\n90.5;"),
        "decimal mark",
    ),
    "a mark that could be either": (text("t\ty\n", "{t:g}\t1,{i:03}\n"), "--decimal"),
    "h:mm or mm:ss": (text(row="{i}:30,{v}\n"), "h:mm or mm:ss"),
    "day or month": (
        "date,y\n" + "".join(f"{1 + i % 7:02}/{1 + i // 7:02}/2024,{i}\n" for i in range(14)),
        "day/month",
    ),
    "a value without a time": (text().replace("\n90,", "\n,"), "line 5: a value has no time"),
    "two candidates": (text("time,a,b\n", "{t},{v},{i}\n"), "--value"),
    "no time": (text("value\n", "{v}\n"), "no time column"),
    "too few": (text(order=range(4)), "too few points"),
    "constant": (text(row="{t},7\n"), "is constant"),
    "empty": ("", "holds no numbers"),
    "binary": (bytes(range(256)) * 4, "not text"),
    "a broken workbook": (b"PK\x03\x04 and no more", "not a readable xlsx"),
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_the_clean_file(form, tmp_path):
    (series,) = read(SAME[form], tmp_path).series
    np.testing.assert_array_equal(series.time, TIME)
    np.testing.assert_array_equal(series.values, VALUES)


@pytest.mark.parametrize("form", REFUSED)
def test_refused_with_the_cause(form, tmp_path):
    content, cause = REFUSED[form]
    with pytest.raises(InputError, match=cause):
        read(content, tmp_path)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "#N/A", "null", "-", "?", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 5, 13])
def test_missing_values_are_gaps(spelling, row, tmp_path):
    (series,) = read(text().replace(str(VALUES[row]), spelling), tmp_path).series
    np.testing.assert_array_equal(series.values, np.delete(VALUES, row))
    assert series.grid.missing_before.sum() == (row == 5)


@pytest.mark.parametrize(
    "content",
    [text("", "{v}\n"), text("residual\n", "{comma}\n"), text("Title\n\nresidual\n", "{v}\n")],
)
def test_a_single_column(content, tmp_path):
    content += content.splitlines()[-1] + "\n"
    np.testing.assert_array_equal(
        read(content, tmp_path, needs_time=False).series[0].values[:14], VALUES
    )


@pytest.mark.parametrize(
    "stamp",
    [
        float,
        lambda t: datetime.timedelta(seconds=t),
        lambda t: START + datetime.timedelta(seconds=t),
    ],
)
def test_xlsx(stamp, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("plate")
    for row in [
        ["Plate reader"],
        [],
        [None, "Time", "OD"],
        *([None, stamp(t), v] for t, v in zip(TIME, VALUES, strict=True)),
    ]:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    dataset = read_dataset(tmp_path / "data.xlsx", Reading(), ["value"])
    np.testing.assert_array_equal(
        np.c_[dataset.series[0].time, dataset.series[0].values], np.c_[TIME, VALUES]
    )
    assert "'plate'" in dataset.notes[1]


@pytest.mark.parametrize(
    "data",
    [
        (TIME, VALUES),
        np.c_[TIME, VALUES],
        {"t": TIME, "od": VALUES},
        pd.Series(VALUES, TIME),
        pd.DataFrame({"od": VALUES}, pd.Index(TIME, name="time")),
        pd.DataFrame({"od": VALUES}, START + pd.to_timedelta(TIME, "s")),
        pd.DataFrame({"time": pd.to_timedelta(TIME, "s"), "od": VALUES}),
    ],
)
def test_data_in_memory(data):
    (series,) = read_dataset(data, Reading(), ["value"]).series
    np.testing.assert_array_equal(np.c_[series.time, series.values], np.c_[TIME, VALUES])


def test_choosing_columns_and_saying_so(tmp_path):
    dataset = read(text("a,OD (au),c\n", "{i},{v},{t}\n"), tmp_path, time="3", value=["od"])
    np.testing.assert_array_equal(dataset.series[0].time, TIME)
    assert (dataset.notes[0], dataset.units) == ("took time from 'c'; value from 'OD (au)'", ["au"])
    with pytest.raises(InputError, match="did you mean 'value'"):
        read(text(), tmp_path, value=["vaule"])


def test_options_settle_what_is_ambiguous(tmp_path):
    content = REFUSED["a mark that could be either"][0]
    assert read(content, tmp_path, decimal=",").series[0].values[2] == 1.002
    assert read(content, tmp_path, decimal=".").series[0].values[2] == 1002
    np.testing.assert_allclose(
        read(SAME["h:mm:ss"], tmp_path, time_unit="min").series[0].time, TIME / 60
    )


def test_a_spreadsheets_day_numbers_are_dates(tmp_path):
    dataset = read(text("date,cases\n", "453{i:02},{v}\n"), tmp_path)
    np.testing.assert_array_equal(dataset.series[0].time, np.arange(14))


def test_outputs_and_replicates(tmp_path):
    long = text("replicate,time,B,a\n", "x,{t},{i},{v}\ny,{t},NA,{i}\n")
    found = [(s.output, s.replicate, s.values[1]) for s in read(long, tmp_path, ["a", "b"]).series]
    assert found == [(0, "x", VALUES[1]), (0, "y", 1), (1, "x", 1)]
    wide = read(text("time,1,2\n", "{t},{v},{i}\n"), tmp_path, value=["1", "2"])
    assert [(s.replicate, s.values[1]) for s in wide.series] == [("1", VALUES[1]), ("2", 1)]


def test_limits(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 500 MB"):
        read_dataset(tmp_path / "huge.csv", Reading(), ["value"])
    with pytest.raises(InputError, match="5,000,000 rows"):
        read("1\n" * (cells.MAX_ROWS + 5), tmp_path)
    with (
        zipfile.ZipFile(
            tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as book,
        book.open("sheet.xml", "w") as sheet,
    ):
        for _ in range(51):
            sheet.write(bytes(10_000_000))
    with pytest.raises(InputError, match="unpacks to over"):
        read_dataset(tmp_path / "packed.xlsx", Reading(), ["value"])
