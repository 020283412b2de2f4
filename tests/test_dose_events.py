"""Doses of every kind, against a plain event loop, closed forms and NONMEM's own output."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import event_tables
import lagfit
from dosing import predicted, table_of
from lagfit.inference.embedded import Density
from lagfit.inference.optimum import first_start
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

DECAY = {"initial": "0", "rate": "-k * A", "dose": "AMT"}


def absorbed_and_cleared(modelled, between=None, **more):
    states = {
        name: {"initial": "0", "rate": rate, "dose": "AMT"}
        | (event_tables.TERMS[name] if modelled else {})
        for name, rate in event_tables.RATES.items()
    }
    return lagfit.Model(
        parameters={
            name: {"prior": "lognormal(0, 1)", "start": value}
            for name, value in event_tables.VALUES.items()
        },
        inputs={"w": {"column": "W"} | ({"between": between} if between else {})},
        states=states,
        outputs={"DV": "blood"},
        **more,
    )


@pytest.mark.parametrize(
    ("seed", "modelled", "between", "method"),
    [
        (1, False, None, "rk45"),
        (2, False, "hold", "bdf"),
        pytest.param(3, True, None, "rk45", marks=pytest.mark.long),
        pytest.param(4, True, "hold", "bdf", marks=pytest.mark.long),
    ],
)
def test_random_event_tables_match_a_plain_event_loop(seed, modelled, between, method):
    table = event_tables.random_table(np.random.default_rng(seed), 5 if modelled else 12, modelled)
    model = absorbed_and_cleared(modelled, between, solver={"method": method})
    ours = lagfit.simulate(model, {"sigma": 0}, at=table)["DV"].dropna()
    theirs = event_tables.expected(table, modelled, backward=between is None)
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def test_the_gradient_follows_lags_durations_and_steady_states():
    rows = "TIME,EVID,CMT,AMT,RATE,II,ADDL,SS,W 0,1,1,30,-2,4,1,1,1 0,1,2,20,8,0,0,0,1"
    samples = "".join(f" {0.7 * i:.1f},0,2,0,0,0,0,0,1" for i in range(1, 13))
    model = absorbed_and_cleared(True, solver={"relative_tolerance": 1e-10})
    data = lagfit.simulate(model, {"sigma": 0.5}, at=table_of(rows + samples))
    problem = prepare(model, data, Options())
    density, z = Density(Posterior.iid(problem)), np.append(first_start(problem), 0.0)
    differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(z))]
    np.testing.assert_allclose(density(z)[1], differences, rtol=1e-4, atol=1e-4)


INFUSION = "ID,TIME,AMT,RATE,EVID 1,0,100,10,1 1,5,0,0,0 1,10,0,0,0"
TOP = 100 * (1 - np.exp(-0.5))


@pytest.mark.parametrize(
    ("rows", "terms", "right"),
    [
        (INFUSION, {"bioavailability": "0.5"}, [TOP, TOP * np.exp(-0.5)]),
        (INFUSION, {"dose_scale": "0.05 / k"}, 50 * (1 - np.exp([-0.5, -1]))),
        (INFUSION, {"dose_scale": "0.5", "bioavailability": 1}, 50 * (1 - np.exp([-0.5, -1]))),
        ("ID,TIME,AMT,TINF 1,0,100,10 1,5,0,0", {"bioavailability": "0.5"}, [TOP / 2]),
        ("ID,TIME,AMT,RATE,SS 1,0,0,10,1 1,0,0,0,0 1,5,0,0,0", {}, [100, 100 * np.exp(-0.5)]),
        # The next dose comes after a hundredth of a half-life.
        ("ID,TIME,AMT,II,SS 1,0,1,0.07,1 1,0,0,0,0", {}, [1 / (1 - np.exp(-0.007))]),
        ("ID,TIME,AMT,II,ADDL 1,0,1,0.1,3 1,0.3,0,0,0", {}, [np.exp(-0.01 * np.arange(4)).sum()]),
        ("ID,TIME,AMT 1,0.1,100 1,0.29,0 1,0.3,0", {"lag": "0.2"}, [0, 100]),
        ("ID,TIME,MDV 1,5,0", {"dose": [[0, 100]], "dose_duration": "10"}, [TOP]),
    ],
)
def test_a_dose_follows_its_closed_form(rows, terms, right):
    np.testing.assert_allclose(predicted(rows, {"A": DECAY | terms}), right, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("rows", "terms", "message"),
    [
        (INFUSION, {"dose_scale": "0.5"}, "give the fraction absorbed as bioavailability"),
        (INFUSION, {"lag": "-1"}, "lag is negative"),
        (INFUSION, {"lag": "A"}, "lag uses 'A', which varies"),
        ("ID,TIME,AMT,RATE 1,0,9,-1 1,1,0,0", {}, "modelled rate; give states.A dose_rate"),
        ("ID,TIME,AMT,II,SS 1,0,9,2,1 1,1,0,0,0", {"rate": "0 * k"}, "no steady state"),
        ("ID,TIME,AMT,II,SS 1,0,9,2,1 1,1,0,0,0", {"rate": "-A / (1 + A)"}, "no steady state"),
        ("ID,TIME,AMT,II,SS 1,0,9,2,1 1,1,0,0,0", {"lag": "7"}, "too many intervals"),
        ("ID,TIME,AMT,II,SS 1,0,9,2,1 1,3,0,0,0", {"rate": "-A * (t > 1)"}, "rates switch"),
        ("TIME,AMT,RATE,CMT,EVID 0,9,1,1,1 1,0,0,-1,2 2,0,0,1,0", {}, "still be due or running"),
    ],
)
def test_a_dose_that_cannot_be_followed_is_refused(rows, terms, message):
    with pytest.raises(lagfit.InputError, match=message):
        predicted(rows, {"A": DECAY | terms})


@pytest.fixture
def published():
    folder = Path(os.environ.get("LAGFIT_FORMATS", "absent"), "nonmem")
    if not folder.is_dir():
        reason = "nlmixr2data's tables are not here: set LAGFIT_FORMATS"
        (pytest.fail if os.environ.get("LAGFIT_REQUIRE_RECORDINGS") else pytest.skip)(reason)
    return folder


def oral(central=(), **tables):
    """One compartment with a depot."""
    values = {"ka": 1.5, "CL": 1.1, "V": 20}
    blood = {"initial": "0", "rate": "ka * depot - CL / V * central", "dose": "AMT"}
    return lagfit.Model(
        parameters={name: {"prior": "lognormal(0, 2)", "start": x} for name, x in values.items()},
        states={
            "depot": {"initial": "0", "rate": "-ka * depot", "dose": "AMT"},
            "central": blood | dict(central),
        },
        **tables,
    )


@pytest.mark.long
def test_nmtest_matches_nonmem(published):
    table = pd.read_csv(published / "nmtest.csv").query("id < 100")
    terms = {
        "lag": "lagt",
        "bioavailability": "bioav",
        "dose_rate": "rat2",
        "dose_duration": "dur2",
    }
    model = oral(terms, inputs={k: k for k in terms.values()}, outputs={"y": "1000 * central / V"})
    both = lagfit.simulate(model, {"sigma": 0}, at=table).query("evid == 0")
    error = (both["y"] - both["cp"]).abs().groupby(both["id"]).max(skipna=False)
    assert len(error) == 26
    assert (error / both.groupby("id")["cp"].max()).max(skipna=False) < 1e-3


@pytest.mark.parametrize("name", ["theo_sd", "theo_md"])
def test_the_theophylline_files_follow_the_closed_form(published, name):
    path, k = published / f"{name}.csv", 1.1 / 20
    table = pd.read_csv(path)
    pairs = table.query("EVID == 0").reset_index().merge(table.query("EVID == 101"), on="ID")
    since = np.maximum(pairs["TIME_x"] - pairs["TIME_y"], 0)
    each = pairs["AMT_y"] / 20 * 1.5 / (1.5 - k) * (np.exp(-k * since) - np.exp(-1.5 * since))
    ours = lagfit.simulate(oral(outputs={"DV": "central / V"}), {"sigma": 0}, at=path)["DV"]
    np.testing.assert_allclose(ours.dropna(), each.groupby(pairs["index"]).sum(), atol=1e-5)


def test_warfarin_has_two_endpoints(published):
    model = oral(outputs={"cp": "central / V", "pca": "100 / (1 + central)"})
    dataset = prepare(model, published / "warfarin.csv", Options()).dataset
    table = pd.read_csv(published / "warfarin.csv").query("evid == 0")
    assert len(dataset.experiments) == 32
    for k, name in enumerate(["cp", "pca"]):
        assert sorted(dataset.values_of(k)) == sorted(table["dv"][table["dvid"] == name])


def pulse(rate, **values):
    parameters = {name: {"prior": "lognormal(0, 3)", "start": x} for name, x in values.items()}
    model = lagfit.Model(
        parameters=parameters, states={"x": {"initial": "0", "rate": rate}}, outputs={"x": "x"}
    )
    return lagfit.simulate(model, {"sigma": 0}, times=[0, 40, 100])["x"]


@pytest.mark.parametrize(
    ("rate", "right"),
    [
        ("t > at && t < at + 0.5", [0, 0, 0.5]),
        ("t * at > 2500 && t * at < 2525", [0, 0, 0.5]),
        ("(t - at)^2 < 0.01", [0, 0, 0.2]),
        ("abs(t - at) < 0.25 ? at : 0", [0, 0, 25]),
        ("at * (fmod(t, 24) < 0.1)", [0, 10, 25]),
        ("at * (sin(t / 50) > 0.99999)", [0, 0, 5000 * np.arccos(0.99999)]),
    ],
)
def test_no_pulse_is_stepped_over(rate, right):
    np.testing.assert_allclose(pulse(rate, at=50), right, rtol=1e-6, atol=1e-7)


def test_a_pulse_that_cannot_be_foreseen_is_refused():
    with pytest.raises(lagfit.InputError, match="times that depend on at"):
        pulse("sin(t / at) > 0.999", at=50)


def test_a_fitted_switch_among_thousands_of_samples():
    time, parameters = np.linspace(0, 100, 3000), {"at": {"prior": "lognormal(3, 1)", "start": 30}}
    states = {"x": {"initial": "0", "rate": "(t > at) - x / 20"}}
    model = lagfit.Model(parameters=parameters, states=states, outputs={"x": "x"})
    right = 20 * -np.expm1(-np.maximum(time - 30, 0) / 20)
    ours = lagfit.simulate(model, {"sigma": 0}, times=time)["x"]
    np.testing.assert_allclose(ours, right, atol=1e-4)
