"""What each of NONMEM's columns means, against closed forms."""

import numpy as np
import pytest

import lagfit
from dosing import one_compartment, predicted, table_of
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

GUT = {"initial": "0", "rate": "-G", "dose": "AMT"}
BLOOD = {"initial": "0", "rate": "G - k * A"}
BOTH = {"G": GUT, "A": BLOOD | {"dose": "AMT"}}
ORAL, VEIN = 100 / 0.9 * (np.exp(-0.1) - np.exp(-1)), 100 * np.exp(-0.1)
WEIGHED = {"A": {"initial": "0", "rate": "-k * w * A", "dose": "AMT"}}


def left(*hours):
    return 100 * np.exp(-0.1 * np.array(hours))


def read(rows, model=None):
    return prepare(model or one_compartment(), table_of(rows), Options())


@pytest.mark.parametrize(
    ("rows", "right"),
    [
        # Occasions.
        ("ID,TIME,AMT 1,0,100 1,1,0 2,0,100 2,1,0 1,0,100 1,2,0", left(1, 1, 2)),
        ("ID,OCC,TIME,AMT 1,1,0,100 1,1,3,0 1,2,1,100 1,2,3,0", left(3, 2)),
        ("ID,TIME,AMT,EVID 1,2,100,1 1,9,0,0 1,5,100,4 1,6,0,0", left(7, 1)),
        ("ID,TIME,AMT,EVID 1,9:00,100,1 1,11:00,0,0 1,8:00,100,4 1,8:30,0,0", left(2, 0.5)),
        # Resets, and rows at one time.
        ("ID,TIME,AMT,RATE,EVID 1,0,100,10,1 1,1,0,0,0 1,2,0,0,3 1,5,0,0,0", [100 - VEIN, 0]),
        ("ID,TIME,AMT,EVID 1,0,100,1 1,2,0,3 1,2,0,0 1,2,100,1 1,3,0,0", [0, VEIN]),
        ("ID,TIME,AMT,RATE 1,0,100,0 1,0,0,0 1,0,10,1 1,1,0,0", [100, 0.9 * VEIN + 10]),
        ("TIME,AMT,II,ADDL,EVID 0,100,2,5,1 1,0,0,0,0 1,0,0,0,3 5,0,0,0,0", [VEIN, 0]),
        ("TIME,AMT,CMT,EVID 0,100,1,1 1,0,1,0 2,0,-1,2 2,0,1,2 3,0,1,0", [VEIN, 0]),
        ("TIME,AMT,CMT,EVID 0,100,1,1 1,0,1,0 2,100,1,4 3,0,1,0 4,0,9,3 5,0,1,0", [VEIN, VEIN, 0]),
        # Comments.
        ("C,ID,TIME,AMT .,1,0,100 C,1,0.5,900 .,1,1,0 C,1,2,0", left(1)),
        ("ID,TIME,AMT 1,0,100 #1,0.5,900 1,1,0 C1,2,0 1,5,0", left(1, 5)),
        # Repeated doses.
        ("ID,TIME,AMT,II,ADDL 1,0,100,12,2 1,40,0,0,0", [left(40, 28, 16).sum()]),
        ("ID,TIME,AMT,II,SS 1,0,100,12,1 1,3,0,0,0", left(3) / (1 - np.exp(-1.2))),
        ("ID,TIME,AMT,II,SS 1,0,100,0,0 1,1,100,12,2 1,3,0,0,0", left(3) + left(2) / 0.6988058),
        # Clocks and dates.
        ("ID,TIME,AMT,II,ADDL 1,0,100,1:30,1 1,2,0,.,0", left(2) + left(0.5)),
        ("ID,TIME(min),AMT,II,ADDL 1,0,100,0:03,1 1,4,0,0,0", left(4) + left(1)),
        ("ID,TIME,AMT 1,08:30,100 1,09:45,0 2,23:00,100 2,23:30,0", left(1.25, 0.5)),
        ("ID,DAT2,TIME,AMT 1,2020-02-28,8,100 1,2020-02-28,9,0 1,2020-03-01,10,0", left(1, 50)),
        ("ID,DATE,TIME,AMT 1,12/31/99,23:00,100 1,01/01/00,01:30,0", left(2.5)),
        ("ID,DAT1,TIME,AMT 1,1/2/2021,8:00,100 1,2/2/2021,8:00,0", left(24)),
    ],
)
def test_the_rows_act_as_in_nonmem(rows, right):
    np.testing.assert_allclose(predicted(rows), right, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "states"),
    [
        ("ID,TIME,AMT,CMT 1,0,100,1 1,1,0,2 2,0,100,2 2,1,0,2", BOTH),
        ("ID,TIME,AMT,CMT 1,0,100,0 1,1,0,2 2,0,100,2 2,1,0,2", BOTH),
        ("ID,TIME,AMT,CMT 1,0,100,G 1,1,0,A 2,0,100,A 2,1,0,A", BOTH),
        ("ID,TIME,AMT,EVID 1,0,100,101 1,1,0,0 2,0,100,201 2,1,0,0", BOTH),
        (
            "ID,TIME,AMT,CMT 1,0,100,7 1,1,0,1 2,0,100,1 2,1,0,1",
            {"G": GUT | {"cmt": 7}, "A": BOTH["A"] | {"cmt": 1}},
        ),
    ],
)
def test_a_dose_goes_to_the_state_that_its_row_names(rows, states):
    np.testing.assert_allclose(predicted(rows, states), [ORAL, VEIN], rtol=1e-5)


STARTED = {"A": {"initial": "50", "rate": "-k * A", "dose": "AMT"}}
MADE = {"A": {"initial": "50", "rate": "2 - k * A", "dose": "AMT"}}


@pytest.mark.parametrize("more", [{}, {"lag": "0 * k"}], ids=["known times", "event loop"])
@pytest.mark.parametrize(
    ("rows", "right"),
    [
        ("1,8,0,0,1 1,8,1,100,1 1,10,0,0,1 2,3,2,0,1 2,4,0,0,1", left(0, 2, 1) * [0.5, 1.5, 0.5]),
        ("1,-5,0,0,1 1,0,1,100,1 1,2,0,0,1", [50, left(7)[0] / 2 + left(2)[0]]),
        ("1,-12,1,100,1 1,0,0,0,1 2,5,0,0,1 2,6,0,0,1", left(12, 0, 1) * [1.5, 0.5, 0.5]),
        ("1,0,1,100,1 1,1,0,0,1 1,2,3,0,-1 1,3,0,0,1", left(1, 1) * [1.5, 0.5]),
    ],
)
def test_a_subject_starts_at_its_first_row_and_again_at_a_reset(rows, right, more):
    found = predicted(f"ID,TIME,EVID,AMT,CMT {rows}", {"A": STARTED["A"] | more})
    np.testing.assert_allclose(found, right, rtol=1e-5)


def test_the_model_may_start_before_the_first_row():
    rows = "ID,TIME,EVID,AMT 1,8,0,0 1,9,0,0"
    np.testing.assert_allclose(predicted(rows, STARTED, time={"start": 0}), left(8, 9) / 2, 1e-5)
    listed = {"A": STARTED["A"] | {"dose": [[2, 50]]}}
    np.testing.assert_allclose(predicted(rows, listed), left(6, 7), rtol=1e-5)
    with pytest.raises(lagfit.InputError, match="data starts at time 8, before the model's 8"):
        predicted(rows, STARTED, time={"start": 8.5})
    with pytest.raises(lagfit.InputError, match="doses or resets start at time -1, before"):
        predicted("ID,TIME,AMT 1,-1,100 1,1,0 1,2,0", time={"start": 0})


def test_a_steady_state_with_no_dose_is_that_of_the_model_alone():
    rows = "ID,TIME,EVID,AMT,SS,II 1,0,1,100,0,0 1,1,1,0,1,0 1,2,0,0,0,0 1,2,1,100,0,0 1,3,0,0,0,0"
    np.testing.assert_allclose(predicted(rows, MADE), [20, 20 + VEIN], rtol=1e-4)
    np.testing.assert_allclose(predicted(rows, STARTED), [0, VEIN], rtol=1e-4, atol=1e-4)


def samples(row, first=1):
    return "".join(f" {row.format(t=t, y=t % 7 + 1)}" for t in range(first, first + 12))


@pytest.mark.parametrize(
    ("given", "right", "said"),
    [({}, left(10, 20), "backward to"), ({"between": "hold"}, left(5, 15), "forward to")],
)
def test_a_covariate_is_carried_either_way_and_a_note_says_which(given, right, said):
    inputs, rows = {"w": {"column": "W", **given}}, "ID,TIME,AMT,W 1,0,100,1 1,5,0,2 1,10,0,2"
    np.testing.assert_allclose(predicted(rows, WEIGHED, inputs=inputs), right, rtol=1e-5)
    rows = "ID,TIME,AMT,W,DV 1,0,100,1,." + samples("1,{t},0,2,{y}")
    (note,) = read(rows, one_compartment(WEIGHED, inputs=inputs)).notes
    assert f"w is carried {said}" in note


def test_occasions_become_experiments_and_a_note_says_so():
    occasion = " 1,0,100,." + samples("1,{t},0,{y}")
    dataset = read("ID,TIME,AMT,DV" + 2 * occasion).dataset
    assert [each.label for each in dataset.experiments] == ["1", "1 (2)"]
    assert any("occasion" in note for note in dataset.notes)


@pytest.mark.parametrize(
    ("column", "marks", "keys"),
    [
        ("DVID", ["2", "1"], [{}, {}]),
        ("DVID", ["2.0", "1.0"], [{}, {}]),
        ("DVID", ["blood", "gut"], [{}, {}]),
        ("YTYPE", ["5", "9"], [{"dvid": 9}, {"dvid": 5}]),
        ("CMT", ["2", "1"], [{}, {}]),
    ],
)
def test_endpoints_share_one_column_of_values(column, marks, keys, tmp_path):
    outputs = {"gut": {"value": "G"} | keys[0], "blood": {"value": "A"} | keys[1]}
    pair = f"1,{{t}},0,{marks[0]},{{y}} 1,{{t}},0,{marks[1]},-{{y}}"
    rows = f"ID,TIME,AMT,{column},DV -,h,mg,-,mg/L 1,0,100,{marks[1]},." + samples(pair)
    (path := tmp_path / "study.csv").write_text("\n".join(rows.split()))
    dataset = prepare(one_compartment({"G": GUT, "A": BLOOD}, outputs), path, Options()).dataset
    np.testing.assert_array_equal(dataset.values_of(1), np.arange(1, 13) % 7 + 1)
    np.testing.assert_array_equal(dataset.values_of(0), -dataset.values_of(1))


@pytest.mark.parametrize(
    ("header", "last", "limits", "sides"),
    [
        ("CENS,X", "1,13,0,0.5,1,0 1,14,0,9,-1,0", [0.5, 9], [-1, 1]),
        ("BLQ,LLOQ", "1,13,0,0,1,0.5 1,14,0,.,1,0.25", [0.5, 0.25], [-1, -1]),
    ],
)
def test_marked_values_are_censored(header, last, limits, sides):
    rows = f"ID,TIME,AMT,DV,{header} 1,0,100,.,0,0" + samples("1,{t},0,{y},0,0") + f" {last}"
    (series,) = read(rows).sampled.series
    assert (series.values[-2:].tolist(), series.beyond.tolist()) == (limits, [0] * 12 + sides)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("ID,TIME,AMT 1,0,100 1,5,0 1,3,0", "row 3: the time goes back from 5 to 3"),
        ("ID,TIME,AMT 1,0,100 1,1,0 2,0,100 2,1,0 1,2,0", "comes back after another"),
        ("ID,TIME,AMT 1,22:00,100 1,01:00,0", "give the day in a column DATE"),
        ("ID,DATE,TIME,AMT 1,31/12/2020,8,100 1,31/12/2020,9,0", "month-day-year"),
        ("ID,TIME,AMT,CMT 1,0,100,2 1,1,0,2", "that state, A, does not take AMT"),
        ("ID,TIME,AMT,CMT 1,0,100,1 1,0,100,3 1,1,0,2", "CMT 3, which is no state"),
        ("ID,TIME,AMT,ADDL 1,0,100,2 1,1,0,0", "ADDL is 2 with no interval"),
        ("ID,TIME,AMT,EVID 1,0,100,10101 1,1,0,0", "nlmixr's for an infusion"),
        ("ID,TIME,AMT,CONT 1,0,100,1 1,1,0,0", "CONT is 1, which lagfit does not support"),
        ("ID,TIME,AMT,ADM 1,0,100,1 1,1,100,2 1,2,0,0", "compartment in CMT"),
    ],
)
def test_what_is_not_plain_is_refused(rows, message):
    with pytest.raises(lagfit.InputError, match=message):
        predicted(rows, {"G": GUT, "A": BLOOD})


def test_a_second_limit_is_refused():
    rows = "ID,TIME,AMT,DV,CENS,LIMIT 1,0,9,.,0,." + samples("1,{t},0,{y},0,.") + " 1,13,0,1,1,0"
    with pytest.raises(lagfit.InputError, match="LIMIT is 0, but lagfit censors on one side"):
        read(rows)
