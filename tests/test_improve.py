"""`lagfit improve`, on synthetic faults and against SciPy's fits of the same changed models."""

import re
import tomllib
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.special import expit

import lagfit
from benchmarks.common import DOCS, real_folder
from benchmarks.gallery import blocks
from benchmarks.settings import DECAY, WIDE, decay, unit_ar1
from lagfit.diagnosis.misfit import each_is_smooth
from lagfit.inference.embedded import Signal
from lagfit.series.grid import Grid
from lagfit.theory.linearised import Linearised
from lagfit.workflow.changes.catalogue import changes_to
from lagfit.workflow.changes.draft import Draft
from lagfit.workflow.changes.model_file import toml_text
from lagfit.workflow.changes.of_outputs import lagged
from lagfit.workflow.changes.variant import Variant
from lagfit.workflow.improve import _baseline

TIME = np.linspace(0, 1, 120)


def noisy(curve, size=0.1, seed=0):
    return curve + size * np.random.default_rng(seed).normal(size=np.shape(curve))


def quick(model, data, **options):
    return lagfit.fit(model, data, method="quick", **options)


def two_phases(t, b, A, k, size, time):
    return decay(t, b, A, k) + size * np.exp(-t / time)


@pytest.fixture(scope="module")
def phases(tmp_path_factory):
    data, folder = (TIME, noisy(two_phases(TIME, 1, 20, 3, 10, 0.03))), tmp_path_factory.mktemp("r")
    result = quick(DECAY, data, out=folder, derived={"half": "log(2) / k"})
    return data, folder, result, lagfit.improve(folder)


def test_a_missing_phase_is_found_with_scipys_estimates_and_errors(phases):
    data, _, result, found = phases
    table, moved = found.table(), found.estimates()
    best, covariance = curve_fit(two_phases, *data, [1, 20, 3, 10, 0.03])
    assert (table.index[0], table["supported"].iloc[0]) == ("phase", True)
    names = ["b", "A", "k", "phase_size", "phase_time"]
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(moved.loc[names, "estimate"] - best) < 0.2 * errors).all()
    widths = (moved["upper"] - moved["lower"])[names] / (3.92 * errors)
    assert widths.between(0.8, 2.5).all()
    assert table["half"].iloc[0] == pytest.approx(np.log(2) / best[2], rel=0.005)
    before, after = data[1] - result.arrays["iid"].signal, data[1] - two_phases(TIME, *best)
    assert table["of_residuals"].iloc[0] == pytest.approx(1 - after.var() / before.var(), abs=0.003)
    assert table["removes"].between(0, 1).all()
    assert table["removes"].iloc[0] > 0.97


def test_the_range_holds_what_the_first_interval_misses(phases):
    row = phases[3].ranges().loc["k"]
    assert row["range_lower"] < 3 < row["range_upper"] < row["estimate"]
    assert repr(phases[3]).splitlines()[-1].split()[0] == "half"


def test_the_verdict_names_the_command_and_the_change(phases):
    verdict = phases[2].verdict
    assert "do not cover the choice of model: run `lagfit improve`" in verdict
    assert "another exponential phase in y" in verdict


def test_the_written_model_fits_to_the_same_estimates(phases, tmp_path, cli):
    data, folder, _, found = phases
    status, printed, _ = cli("improve", str(folder), "--out", str(tmp_path))
    assert (status, printed.strip()) == (0, repr(found))
    ElementTree.parse(tmp_path / "improve.svg")
    again, moved = quick(tmp_path / "phase.toml", data), found.estimates("phase")
    assert "model_misfit" not in again.flags
    np.testing.assert_allclose(again.table()["estimate"][moved.index], moved["estimate"], rtol=0.02)


def test_an_edited_model_file_is_not_replaced(phases, tmp_path):
    found, path = phases[3], tmp_path / "phase.toml"
    found.save(tmp_path)
    found.save(tmp_path)
    path.write_text(edited := path.read_text().replace("exp(", "exp(1 * "))
    with pytest.raises(lagfit.InputError, match="choose another --out"):
        found.save(tmp_path)
    assert path.read_text() == edited


def test_bad_input_names_its_cure(phases, tmp_path, cli):
    (tmp_path / "file").write_text("")
    for arguments in [[tmp_path / "none"], [phases[1], "--out", tmp_path / "file"]]:
        status, _, errors = cli("improve", *map(str, arguments))
        assert (status, errors.count("lagfit: error:")) == (2, 1)
    with pytest.raises(lagfit.InputError, match="phase"):
        phases[3].model("phse")


def test_slow_noise_is_not_sold_as_a_mechanism():
    removed = []
    for seed in range(3):
        noise = unit_ar1(0.97, len(TIME), np.random.default_rng(seed))
        found = lagfit.improve(quick(DECAY, (TIME, decay(TIME, 1, 30, 5) + noise)))
        assert not found.table()["supported"].any()
        assert found.ranges()["least"].isna().all()
        removed.append(found.table()["removes"].max())
    assert max(removed) > 0.5


@pytest.mark.long
def test_a_passing_disturbance_is_named_and_is_no_second_rise():
    time = np.linspace(0, 1, 400)
    since = np.maximum(time - 0.8, 0)
    knock = -8 * np.expm1(-since / 0.004) * np.exp(-since / 0.06)
    found = lagfit.improve(quick(DECAY, (time, noisy(decay(time, 1, 30, 5) + knock, 0.2))))
    assert not found.table()["supported"].any()
    (note,) = found.notes
    assert float(note.split("from time ")[1].split(",")[0]) == pytest.approx(0.8, abs=0.01)


def test_replicates_that_differ_get_their_own_rates_and_students_interval():
    rates, time = np.array([3.0, 4, 6, 8]), TIME[::3]
    curves = noisy(decay(time, 1, 30, rates[:, None]), 0.05)
    data = pd.DataFrame({"time": np.tile(time, 4), "y": curves.ravel()})
    data["replicate"] = np.repeat(list("abcd"), len(time))
    found = lagfit.improve(quick(DECAY, data))
    moved = found.estimates()
    assert found.table().index[0] == "own_k"
    np.testing.assert_allclose(moved["estimate"][[f"k[{x}]" for x in "abcd"]], rates, rtol=0.01)
    half = 3.182 * np.log(rates).std(ddof=1) / 2
    expected = np.exp(np.log(rates).mean() + np.array([0, -half, half]))
    np.testing.assert_allclose(moved.loc["k"], expected, rtol=0.02)
    assert found.model().parameters["k"].per_experiment


CHAIN = {
    "parameters": {"a": "lognormal(log(10), 1)", "k": "lognormal(log(5), 1)"},
    "expressions": {"start": "a * 5 / k", "flow": "k * x", "seen": "z + 0 * start"},
    "states": {"x": {"initial": "start", "rate": "-flow"}, "z": {"initial": "1", "rate": "flow"}},
    "outputs": {"y": "seen"},
}


def chain(loss=0.0, source=0.0, drift=0.0, lag=1e-3, delay=0.0, sensor=False):
    def rates(t, u):
        flow = 5 * np.exp(drift * t) * u[0] * (t > delay)
        return [source - flow, flow - loss * u[1], (u[1] - u[2]) / lag]

    solved = solve_ivp(rates, (0, 1), [10, 1, 1], "LSODA", TIME, rtol=1e-9, atol=1e-10)
    return solved.y[2 if sensor else 1]


@pytest.fixture(scope="module")
def leaky():
    return quick(lagfit.Model(**CHAIN), (TIME, noisy(chain(loss=0.8), 0.05)))


def test_a_state_that_leaks_is_found(leaky):
    found = lagfit.improve(leaky)
    assert found.table().loc["loss_of_z", "equal_best"]
    moved = found.estimates("loss_of_z").loc[["a", "k", "z_loss"]]
    assert pd.Series([10, 5, 0.8], moved.index).between(moved["lower"], moved["upper"]).all()


@pytest.mark.parametrize(
    ("name", "value", "given"),
    [
        ("source_of_x", 3, {"source": 3}),
        ("drift_of_k", -1.5, {"drift": -1.5}),
        ("lag", 0.1, {"lag": 0.1, "sensor": True}),
        ("delay", 0.2, {"delay": 0.2}),
    ],
)
def test_an_edited_ode_is_scipys(leaky, name, value, given):
    base = _baseline(leaky.restored(""))
    (change,) = [each for each in changes_to(base) if each.name == name]
    variant = Variant(base, [change], {})
    z = variant.point({"a": 10, "k": 5, **dict.fromkeys(change.priors, value)})
    np.testing.assert_allclose(variant(z), chain(**given), atol=1e-3)


@pytest.mark.parametrize(
    "output",
    [
        {"value": "t < 2 ? A * exp(-k * t) : 0", "background": "b", "scale": "log"},
        pytest.param(
            {"value": "A * exp(-k * t)", "background": "b", "response": {"width": "0.02"}},
            marks=pytest.mark.long,
        ),
    ],
    ids=["log scale", "response"],
)
def test_a_change_on_the_curve_is_the_same_in_its_file(output):
    model = lagfit.Model(parameters=WIDE, outputs={"y": output})
    data = lagfit.simulate(model, {"b": 3, "A": 30, "k": 5, "sigma": 0.02}, times=TIME[10:], seed=1)
    base, compared = _baseline(quick(model, data).restored("")), 0
    for change in changes_to(base):
        if change.edit and change.on_curve and change.on_curve.exact:
            variant = Variant(base, [change], dict.fromkeys(change.held, 0.5))
            values = {"b": 3, "A": 30, "k": 5}
            for i, (name, prior) in enumerate(change.priors.items()):
                values[name] = prior.constrain(prior.centre + 0.01 * (i + 1) * prior.spread)
            filed = Signal.of_values(base.signal(variant.draft()).problem)
            in_stan = filed(np.array([values[name] for name in filed.problem.priors]))
            np.testing.assert_allclose(variant(variant.point(values)), in_stan, rtol=1e-6)
            compared += 1
    assert compared >= 6


def test_a_lag_on_the_curve_is_a_first_order_filter():
    time = np.sort(np.random.default_rng(0).uniform(0, 1, 50))
    ramp = 2 + 3 * (time - time[0])
    expected = ramp + 3 * 0.2 * np.expm1(-(time - time[0]) / 0.2)
    np.testing.assert_allclose(lagged(time, ramp[:, None], 0.2)[:, 0], expected)


def test_users_text_stays_text_in_a_model_file():
    odd = 'x"\\\n\x7f\x00 µ[parameters]'
    tables = {
        "parameters": {"k": {"unit": odd}},
        "outputs": {"my y": {"value": "k * t", "dvid": odd}},
    }
    assert tomllib.loads(toml_text(Draft("m", tables), odd)) == tables


@pytest.mark.long
def test_a_stan_function_gets_changes_on_its_curve_and_no_file(tmp_path):
    code = "vector fall(vector t, real A, real k) { return A * exp(-k * t); }"
    model = lagfit.Model(
        parameters={k: WIDE[k] for k in "Ak"},
        outputs={"y": {}},
        stan={"code": code, "function": "fall"},
    )
    found = lagfit.improve(quick(model, (TIME, noisy(decay(TIME, 4, 30, 8)))), tmp_path)
    assert found.estimates("offset")["estimate"]["offset"] == pytest.approx(4, abs=0.05)
    assert [path.name for path in tmp_path.iterdir()] == ["improve.svg"]
    assert "cannot be written as a model file" in repr(found)


@pytest.mark.long
def test_counts_are_weighed_by_their_family():
    counts = np.random.default_rng(0).poisson(decay(TIME, 4, 3000, 12))
    result = quick("A * exp(-k * t)", (TIME, counts), family="poisson")
    moved = lagfit.improve(result).estimates("offset")
    assert moved["estimate"]["k"] == pytest.approx(12, rel=0.02)
    assert result.summary["best_fit"]["k"] < 11.4


def test_a_misfit_of_another_shape_in_each_experiment_is_found():
    rng, grid = np.random.default_rng(0), Grid.from_times(TIME)

    def found(rows):
        series = [Linearised(grid, e - e.mean(), np.ones((len(TIME), 1))) for e in rows]
        return each_is_smooth(series, np.tile(TIME, len(rows)))

    assert found([noisy(np.sin(rng.uniform(5, 15) * TIME + i), 0.03, i) for i in range(5)])
    for _ in range(5):
        assert not found(lfilter([1], [1, -1], rng.normal(size=(5, len(TIME)))))


@pytest.mark.long
@pytest.mark.real
def test_the_gallerys_recovery_has_a_third_phase_or_a_stretch():
    page = DOCS / "gallery.md"
    model = lagfit.Model(**tomllib.loads(blocks(page)[0][2]))
    data = real_folder() / "frap.csv"
    found = lagfit.improve(
        quick(model, data, time=1, value="Mean1", window="31:", time_origin="first")
    )
    assert set(found.table().query("supported").index) == {"phase", "stretch"}
    values = pd.read_csv(data)["Mean1"].to_numpy()[30:]

    def three(t, plateau, *terms):
        return plateau - np.exp(-t[:, None] / terms[3:]) @ terms[:3]

    best = curve_fit(three, np.arange(len(values)), values, [370, 30, 80, 60, 3, 15, 80])[0]
    moved = found.estimates("phase")["estimate"][["phase_time", "tau_fast", "tau_slow"]]
    np.testing.assert_allclose(moved, best[4:], rtol=0.02)
    shown = page.read_text(encoding="utf-8").split("gallery/improved.md")[1]
    for name, row in found.ranges().loc[["plateau", "tau_fast", "tau_slow"]].iterrows():
        said = re.search(rf"\| `{name}` .* (\S+) to (\S+) \|", shown).groups()
        np.testing.assert_allclose(row[["range_lower", "range_upper"]], np.float64(said), rtol=0.02)


@pytest.mark.long
@pytest.mark.real
def test_the_heaters_sensor_lags():
    result = quick(real_folder() / "heater.toml", real_folder() / "heater.csv", time=1, value=3)
    best = lagfit.improve(result).table().iloc[0]
    assert (best.name, best["supported"]) == ("lag", True)
    assert (best["removes"], best["tau"]) == pytest.approx((0.37, 136.5), rel=0.02)


@pytest.mark.long
@pytest.mark.real
def test_the_drugs_wells_rise_twice():
    wells = pd.read_csv(real_folder() / "antibiotic.txt", sep="\t").query("conc == 0.156")
    data = wells[["time", "value", "repl"]]
    found = lagfit.improve(quick("logistic", data, experiment="repl", population=["r", "kappa"]))
    assert found.table().index[0].startswith("rise")

    def twice(t, r, kappa, x0, size, middle, rate):
        return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * t)) + size * expit(rate * (t - middle))

    start = [0.45, 0.35, 0.004, 0.06, 20, 0.6]
    rates = [curve_fit(twice, x["time"], x["value"], start)[0][0] for _, x in data.groupby("repl")]
    assert found.table().loc["rise", "r"] == pytest.approx(np.mean(rates), rel=0.05)


def test_a_comparison_of_groups_moves_with_the_model():
    """A stretch needs a program of its own, which must have the groups too."""
    rng, rates = np.random.default_rng(3), {"control": 4.0, "drug": 2.0}
    wells = [
        (group, well, k * np.exp(0.03 * rng.normal()))
        for group, k in rates.items()
        for well in "abc"
    ]
    data = pd.concat(
        pd.DataFrame(
            {"time": TIME, "value": noisy(10 * np.exp(-((k * TIME) ** 0.6)), 0.03, seed)}
        ).assign(experiment=group + well, treatment=group)
        for seed, (group, well, k) in enumerate(wells)
    )
    model = lagfit.Model(
        parameters={"A": "lognormal(2, 1)", "k": "lognormal(1, 1)"},
        outputs={"value": "A * exp(-k * t)"},
    )
    found = lagfit.improve(quick(model, data, group="treatment"))
    assert found.table().index[0] == "stretch"
    assert not any("[controla]" in name for name in found.quantities)
    logs = np.log([k for *_, k in wells]).reshape(2, 3)
    ratio = found.estimates("stretch").loc["k[drug]/k[control]"]
    # The stretch is about one time, so each rate is that of the true curve to the power 0.6.
    assert ratio["estimate"] == pytest.approx(np.exp(0.6 * np.diff(logs.mean(axis=1))[0]), rel=0.01)
    assert ratio["lower"] < 0.5**0.6 < ratio["upper"] < 1.3 * ratio["lower"]


@pytest.mark.long
@pytest.mark.real
def test_the_model_keeps_the_larger_rise_where_a_swap_fits_as_well():
    wells = pd.read_csv(real_folder() / "antibiotic.txt", sep="\t").query("conc == 0.005")
    result = quick("logistic", wells[["time", "value", "repl"]], replicate="repl")
    moved = lagfit.improve(result).estimates("rise")["estimate"]
    assert moved["kappa"] - moved["x0"] > moved["rise_size"] > 0
