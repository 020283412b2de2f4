"""A result says what is wrong with it, and uses or names all that it was given."""

import inspect

import lmfit
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.special import expit

import lagfit
from benchmarks.settings import decay, unit_ar1
from benchmarks.wrong_models import WRONG, series
from cases import QUICK, fading
from lagfit.records.caution import Flag
from lagfit.runtime.files import shipped
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

HOURS = np.linspace(0, 24, 97)


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def growth(n=400, **values):
    return lagfit.simulate("logistic", values, times=f"0:24:{n}", noise="ar1" if values else "iid")


def assert_curves_are_the_estimates(result):
    for name in result.summary["fits"]:
        fitted, draws = result.fitted(name), result.arrays[name].draws
        r, kappa, x0 = (draws[key].ravel() for key in ("r", "kappa", "x0"))
        time = fitted["time"].to_numpy()[:, None]
        curves = kappa / (1 + (kappa / x0 - 1) * np.exp(-r * time))
        low, high = np.quantile(curves, [0.01, 0.99], axis=1)
        signal = (fitted["observed"] - fitted["residual"]).to_numpy()
        assert ((low - 1e-9 <= signal) & (signal <= high + 1e-9)).all()


@pytest.mark.parametrize(("n", "baseline", "rise"), [(500, 1.33, 1.6), (97, 0.2, 0.92)])
def test_a_missing_baseline_is_a_misfit_and_the_curve_is_that_of_the_draws(n, baseline, rise):
    time = np.linspace(0, 30, n)
    y = baseline + rise * expit(0.6 * (time - 14)) + 0.01 * noise(n)
    result = lagfit.fit("logistic", (time, y), **QUICK)
    assert result.flags[0] == "model_misfit"
    assert result.verdict.startswith("The model does not fit the data")
    assert "too narrow" not in result.verdict
    assert_curves_are_the_estimates(result)


@pytest.mark.parametrize(
    ("name", "index", "sign"),
    [
        ("one exponential, for two", 0, "smooth curve"),
        ("one rate, for replicates that differ", 5, "replicates disagree"),
        ("exponential, with a step in the baseline", 0, "step once"),
    ],
)
def test_other_wrong_models_are_named(name, index, sign):
    result = lagfit.fit(WRONG[name][0], series(name, index), noise="iid", **QUICK)
    assert result.flags[0] == "model_misfit"
    assert sign in result.warnings[0]


@pytest.mark.parametrize(
    ("curve", "flag"),
    [
        (0.087 + 0 * HOURS, "unidentified"),
        (
            0.18 + expit(HOURS - 5) - 0.9 * expit(2 * HOURS - 20) + 0.6 * expit(HOURS - 20),
            "model_misfit",
        ),
    ],
    ids=["empty", "lysed"],
)
def test_a_hopeless_well_gets_its_verdict_with_little_work(curve, flag):
    y = np.round(curve + 0.002 * noise(97), 3)
    result = lagfit.fit("logistic", (HOURS, y), engine="embedded")
    assert result.flags[0] == flag
    assert "out_of_time" not in result.flags
    for fit in result.summary["fits"].values():
        steps = max(fit["leapfrog_steps"], 1) * fit["chains"] * (fit["warmup"] + fit["draws"])
        assert 0 < steps + fit.get("evaluations", 0) < 100_000


def test_outliers_are_named_and_can_be_left_out(tmp_path):
    clean = growth(rho=0.9, sigma=0.3)
    spiked = clean.assign(value=clean["value"] + 60 * clean.index.isin([120, 300]))
    spiked.to_csv(tmp_path / "data.csv", index=False)
    result = lagfit.fit("logistic", tmp_path / "data.csv", **QUICK)
    assert result.verdict.startswith("There are 2 outliers")
    assert "stand" not in result.verdict
    assert "--exclude 122,302" in result.warnings[0]
    mended = lagfit.fit("logistic", tmp_path / "data.csv", exclude="122,302", **QUICK)
    assert (mended.summary["series"][0]["gaps"], mended.summary["observations"]) == (2, 398)
    assert "outliers" not in mended.flags
    np.testing.assert_allclose(mended.table("ar1")["vir_theory"], 18, rtol=0.45)


def with_cells(tmp_path, cells):
    data = growth(50).astype(object)
    data.loc[list(cells), "value"] = list(cells.values())
    data.to_csv(tmp_path / "data.csv", index=False)
    return prepare("logistic", tmp_path / "data.csv", Options()).dataset


@pytest.mark.parametrize("code", ["9.9e37", "-9.91E+37", "3.4028235e38"])
def test_an_overload_code_is_refused(code, tmp_path):
    with pytest.raises(lagfit.InputError, match=r"line 22.*overload; write NA"):
        with_cells(tmp_path, {20: code})


def test_missing_cells_are_counted_and_nd_is_not_silent(tmp_path):
    dataset = with_cells(tmp_path, {0: "ND", 1: "n.d.", 9: "NA", 20: ""})
    assert any("read 4 cells" in note for note in dataset.notes)
    assert [caution.flag for caution in dataset.cautions] == [Flag.NOT_DETECTED]


@pytest.mark.parametrize(("origin", "ode"), [(1.7e9, False), (1990, True)])
def test_distant_times_are_pointed_out_first_and_can_be_counted_from_the_first(origin, ode):
    data = lagfit.simulate(fading(10), {"sigma": 0.1}, times="0:10:120")
    data["time"] += origin
    model = fading(10)
    if ode:
        model = lagfit.Model(
            parameters={"A": "lognormal(2, 1)", "k": "lognormal(-1, 1)"},
            states={"x": {"initial": "A", "rate": "-k * x"}},
            outputs={"y": "x"},
        )

    def first_word(stage, fraction):
        raise StopIteration(stage)

    with pytest.raises(StopIteration, match="--time-origin first"):
        lagfit.fit(model, data, progress=first_word)
    optimum = lagfit.residuals(model, data, time_origin="first").attrs["optimum"]
    assert optimum == pytest.approx({"A": 10, "k": 0.3}, rel=0.02)


def test_correlation_that_changes_no_interval_brings_no_warning():
    n = 20_000
    hum = 0.7 * np.sin(0.9 * np.arange(n))
    result = lagfit.fit("constant", noise(n) + hum, noise="ar1", method="laplace", **QUICK)
    assert not result.summary["fits"]["ar1"]["noise"]["value"]["whitened"]["white"]
    assert "correlation_remains" not in result.flags


def test_diagnose_takes_what_curve_fit_and_lmfit_users_have():
    time = np.linspace(0, 1, 600)
    y = decay(time, 1, 30, 5) + unit_ar1(0.8, 600, np.random.default_rng(0))
    best, covariance, info, *_ = curve_fit(decay, time, y, [0, 20, 3], full_output=True)
    table = lagfit.diagnose(decay, time, y, best).table()
    assert list(table.index) == ["b", "A", "k"]
    np.testing.assert_allclose(table["iid"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    np.testing.assert_allclose(table["corrected"] / table["iid"], 3.4, rtol=0.35)
    theirs = lmfit.Model(decay).fit(y, t=time, b=0.5, A=20, k=3)
    np.testing.assert_allclose(lagfit.diagnose(theirs).table(), table, rtol=0.02)
    for fjac in (info["fjac"], info["fjac"].T):
        with pytest.raises(lagfit.InputError, match=r"diagnose\(function, x, y, estimates\)"):
            lagfit.diagnose(info["fvec"], fjac)


def test_diagnose_takes_a_function_and_its_data_by_name():
    time = np.linspace(0, 1, 150)
    y = decay(time, 1, 30, 5) + unit_ar1(0.6, 150, np.random.default_rng(0))
    rest = {"estimates": curve_fit(decay, time, y, [0, 20, 3])[0], "noise": "ar1"}
    by_position = lagfit.diagnose(decay, time, y, **rest).table()
    for names in [("function", "x", "y"), ("residuals", "jacobian", "observed")]:
        given = dict(zip(names, [decay, time, y], strict=True))
        assert lagfit.diagnose(**given, **rest).table().equals(by_position)
    with pytest.raises(lagfit.InputError, match=r"\bx\b.*twice"):
        lagfit.diagnose(decay, time, y, x=time, **rest)
    with pytest.raises(lagfit.InputError, match="nothing to diagnose"):
        lagfit.diagnose()


@pytest.mark.parametrize(
    "given",
    [
        {"fix": {"phi": 0.5}},
        {"priors": {"phi": "uniform(0, 1)"}},
        {"priors": {"ma1:rho": "uniform(0, 1)"}, "noise": ["ar1", "ma1"]},
    ],
)
def test_an_option_that_no_fit_used_is_named(given):
    data = lagfit.simulate("constant", {"rho": 0.6}, times="1:400:400", noise="ar1")
    assert "unused_option" in lagfit.fit("constant", data, method="laplace", **given, **QUICK).flags


def test_fixing_a_name_that_the_model_has_too_says_which_was_fixed():
    model = lagfit.Model(parameters={"rho": "normal(0, 5)"}, outputs={"y": "rho"})
    result = lagfit.fit(model, (np.arange(200), noise(200)), noise="ar1", fix={"rho": 0.1}, **QUICK)
    assert any("the noise's rho, not the model's" in warning for warning in result.warnings)


def test_a_prior_widens_a_model_files_uniform_but_not_its_bounds():
    def upper(entry):
        model = lagfit.Model(parameters={"a": entry}, outputs={"y": "a"})
        options = Options(priors={"a": "uniform(0, 10)"})
        return prepare(model, (np.arange(20), noise(20)), options).priors["a"].upper

    assert upper("uniform(0, 1)") == 10
    assert upper({"prior": "normal(0, 1)", "upper": 2}) == 2


@pytest.mark.parametrize(("second_rate", "experiments"), [(10, 1), (20, 2)])
def test_staggered_replicates_with_different_inputs_are_experiments(second_rate, experiments):
    model = lagfit.Model(
        parameters={"k": "lognormal(0, 1)"},
        inputs={"dose": {"column": "rate"}},
        states={"x": {"initial": "0", "rate": "dose - k * x"}},
        outputs={"y": "x"},
    )
    time = np.arange(30.0)
    data = pd.concat(
        pd.DataFrame({"t": time + i / 2, "rate": rate * (time < 9), "y": noise(30, i), "rep": i})
        for i, rate in enumerate([10, second_rate])
    )
    assert len(prepare(model, data, Options()).dataset.experiments) == experiments


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"priors": "x"}, "give a dict by name"),
        ({"fix": ["rho"]}, "give a dict by name"),
        ({"noise": 3}, "give text"),
        ({"time_limit": 0}, "positive number of seconds"),
        ({"draws": 10**9}, "at most 10,000,000"),
        ({"draws": 1e9}, "whole number"),
        ({"attempts": 10**6}, "at most 100"),
        ({"drows": 5}, "did you mean 'draws'"),
        ({"exclude": "a-b"}, "like 7,20-25"),
        ({"exclude": 999}, "where there is no data"),
    ],
)
def test_a_bad_keyword_is_refused_clearly(option, message):
    with pytest.raises(lagfit.InputError, match=message):
        lagfit.fit("logistic", growth(50), **option)


def test_keywords_are_named_and_every_flag_is_documented():
    assert {"noise", "priors", "time_limit"} <= inspect.signature(lagfit.fit).parameters.keys()
    manual = (shipped("stan").parent / "docs" / "warnings.md").read_text(encoding="utf-8")
    assert [flag for flag in Flag if f"`{flag}`" not in manual] == []


ODD = {  # the curve on times from 0 to 1, its number of points, and whether it can be logistic
    "flat": (lambda t: 1 + 0 * t, 60, None),
    "falling": (lambda t: 2 - 1.5 * t**2, 80, False),
    "stepped": (lambda t: 1.0 + (t > 0.5), 90, False),
    "saturated": (lambda t: np.minimum(0.03 * np.exp(7 * t), 1.5), 120, False),
    "offset": (lambda t: expit(15 * (t - 0.5)) - 0.4, 100, False),
    "very short": (lambda t: expit(10 * (t - 0.5)), 10, True),
}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("shape", ODD)
def test_an_odd_but_ordinary_series_ends_with_a_true_verdict(shape, seed):
    curve, n, right = ODD[shape]
    rng, time = np.random.default_rng([seed, *shape.encode()]), np.linspace(0, 1, n)
    size, span = 10 ** rng.uniform(-3, 6), 10 ** rng.uniform(0, 4)
    y = size * (curve(time) + 0.01 * unit_ar1(rng.uniform(0, 0.6), n, rng))
    result = lagfit.fit("logistic", (span * time, y), engine="embedded", seed=seed)
    assert not {"out_of_time", "fit_failed"} & set(result.flags)
    assert ("model_misfit" in result.flags) == (right is False)
    assert right is not None or "unidentified" in result.flags
    assert "stand" not in result.verdict
    assert "may not hold" in result.verdict or "cannot be trusted" in result.verdict
    assert len(result.flags) == len(result.warnings)
    assert_curves_are_the_estimates(result)


def test_a_size_of_noise_that_was_given_too_large_is_named_as_the_cause_of_a_low_vir():
    time, output = np.linspace(0, 1, 400), {"value": "a + b * t", "sd": "1"}
    model = lagfit.Model(parameters=dict.fromkeys("ab", "normal(0, 50)"), outputs={"y": output})
    values = 2 + 30 * time + 0.2 * np.random.default_rng(1).normal(size=400)
    result = lagfit.fit(model, (time, values), method="quick")
    assert result.verdict.startswith("The residuals are smaller than the noise that was given")
    assert result.table()["vir"].between(0.2**2 / 2, 0.2**2 * 2).all()
