"""Intervals that are narrow enough to publish, and wide enough to hold."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import curve_fit
from scipy.special import expit

import lagfit
import oracles
from benchmarks import real_noise
from benchmarks.common import real_folder
from benchmarks.settings import DECAY, decay, unit_ar1
from benchmarks.wrong_models import logistic
from cases import QUICK
from lagfit.report.text import theory_sentence, to_precision

TIME = np.linspace(0, 1, 300)
GROWTH = lagfit.Model(
    parameters={
        "r": {"prior": "lognormal(log(0.5), 1)", "spread": True},
        "K": {"prior": "lognormal(log(0.5), 1)", "spread": True},
        "x0": {"prior": "lognormal(log(0.01), 2)", "spread": True},
        **dict.fromkeys(["r_ratio", "K_ratio", "x_ratio"], "lognormal(0, 1)"),
    },
    constants={"drug": {"column": "drug"}},
    expressions={"top": "K * K_ratio^drug", "rate": "r * r_ratio^drug"},
    outputs={"value": "top / (1 + (top / (x0 * x_ratio^drug) - 1) * exp(-rate * t))"},
)


def ends(result, name):
    return result.table().loc[name, ["lower", "upper"]].to_numpy(float)


def is_brief_and_agrees_with_the_table(result):
    low, high = (
        float(x.replace(",", ""))
        for x in np.resize(re.findall(r"[\d.,]+", *re.findall(r"VIR [^)]*", result.verdict)), 2)
    )
    virs = result.table()["vir"]
    agrees = np.allclose([low, high], [virs.min(), virs.max()], rtol=0.06)
    return agrees and len(re.findall(r"\.(?: |$)", result.verdict)) <= 3


def test_fit_covers_at_about_the_width_that_the_noise_calls_for():
    fall, n = np.exp(-5 * TIME), len(TIME)
    bread = np.linalg.pinv(np.c_[np.ones(n), fall, -30 * TIME * fall])
    covariance = oracles.arma_covariance([0.6], [], 0.8, np.arange(n))
    needed, held, widths = 3.92 * np.sqrt(np.diag(bread @ covariance @ bread.T)), [], []
    for seed in range(12):
        y = decay(TIME, 1, 30, 5) + unit_ar1(0.6, n, np.random.default_rng(seed))
        result = lagfit.fit(DECAY, (TIME, y), seed=seed, **QUICK)
        table = result.table()
        held.append((table["lower"] < [1, 30, 5]) & (table["upper"] > [1, 30, 5]))
        widths.append((table["upper"] - table["lower"]) / needed)
        assert is_brief_and_agrees_with_the_table(result)
    assert np.mean(held) >= 0.85
    assert 0.9 < np.median(widths) < 1.25


def test_cleaner_data_do_not_widen_a_wrong_models_intervals_or_its_band():
    real, noise = decay(TIME, 1, 25, 7) + decay(TIME, 0, 5, 2), np.random.default_rng(0).normal
    closest = curve_fit(decay, TIME, real, [1, 30, 5])[0]
    for size in (0.03, 0.001):
        result = lagfit.fit(DECAY, (TIME, real + noise(0, size, len(TIME))), **QUICK)
        table, band = result.table(), result.predict(TIME)
        assert ((table["lower"] < closest) & (closest < table["upper"])).all()
        unit = (table["iid_upper"] - table["iid_lower"]) / 3.92 * np.sqrt(len(TIME))
        assert ((table["upper"] - table["lower"]) / 2 < 3 * unit).all()
        assert np.median(band["upper"] - band["lower"]) / 2 < 5 * result.fitted()["residual"].std()
        assert is_brief_and_agrees_with_the_table(result)


def test_a_baseline_near_its_bound_has_the_truncated_interval():
    time = np.linspace(0, 10, 1000)
    y = np.exp(-time) + 0.02 + 0.064 * unit_ar1(0.95, 1000, np.random.default_rng(5))
    y -= np.mean(y - np.exp(-time))  # so that the best baseline is at the bound

    def baseline(**bound):
        parameters = {"A": "lognormal(0, 1)", "b": {"prior": "normal(0, 1)", **bound}}
        model = lagfit.Model(parameters=parameters, outputs={"y": "A * exp(-t) + b"})
        result = lagfit.fit(model, (time, y), noise="anchored", **QUICK)
        assert "unidentified" not in result.flags
        return result.arrays["anchored"].draws["b"]

    free, bounded = baseline(), baseline(lower=0)
    assert bounded.min() > 0
    assert np.quantile(bounded, 0.9) == pytest.approx(np.quantile(free[free > 0], 0.9), rel=0.3)


def test_a_rate_that_the_data_hold_to_a_factor_of_two_does_not_span_decades():
    model = lagfit.Model(
        parameters={"A": "lognormal(0, 3)", "k": "lognormal(0, 3)"},
        outputs={"y": "A * exp(-k * t)"},
    )
    y = np.exp(-0.1 * TIME) + 0.04 * unit_ar1(0.8, len(TIME), np.random.default_rng(1))
    low, high = ends(lagfit.fit(model, (TIME, y), noise="anchored", **QUICK), "k")
    best = curve_fit(lambda t, A, k: A * np.exp(-k * t), TIME, y, [1, 0.1])[0]
    error = lagfit.diagnose(lambda t, A, k: A * np.exp(-k * t), TIME, y, best).standard_errors["k"]
    assert high - best[1] == pytest.approx(1.96 * error, rel=0.25)  # the curve is straight in k
    assert low > 0.01


def test_weights_from_the_counts_give_poissons_fit():
    time = np.linspace(0, 50, 900)
    counts = np.random.default_rng(0).poisson(decay(time, 3, 10_000, 0.25))
    data = pd.DataFrame({"time": time, "y": counts, "sd": np.sqrt(np.maximum(counts, 1))})
    wide = {"b": "lognormal(1, 2)", "A": "lognormal(9, 1)"}
    result = lagfit.fit(DECAY, data, sd="sd", priors=wide, **QUICK)
    best = [3, 10_000, 0.25]
    for _ in range(5):  # iteratively reweighted least squares
        best, covariance = curve_fit(decay, time, counts, best, np.sqrt(decay(time, *best)))
    table, errors = result.table(), np.sqrt(np.diag(covariance))
    assert (np.abs(table["estimate"] - best) < 0.5 * errors).all()
    np.testing.assert_allclose(table["upper"] - table["lower"], 1.1 * 3.92 * errors, rtol=0.25)
    assert "model_misfit" not in result.flags
    assert any("function of the values" in note for note in result.summary["notes"])


def welch(wells):
    """The 95% interval of the ratio of the rates, from each well's own fit."""
    logs = [[], []]
    for _, well in wells.groupby("experiment"):
        rate = curve_fit(logistic, well["time"], well["value"], [0.5, 0.5, 0.02])[0][0]
        logs[well["drug"].iloc[0]].append(np.log(rate))
    return np.exp(stats.ttest_ind(logs[1], logs[0], equal_var=False).confidence_interval())


def test_a_misfit_in_every_well_does_not_hide_a_drugs_effect():
    rng, time, wells = np.random.default_rng(0), np.arange(0, 30, 0.5), []
    for i in range(8):
        rate = 0.8 * 0.7 ** (i % 2) * rng.lognormal(0, 0.03)
        value = 0.3 * expit(rate * time - 3.5) + 0.2 * expit(0.3 * (time - 15))
        value += 0.002 * unit_ar1(0.5, 60, rng)
        wells.append(pd.DataFrame({"experiment": i, "drug": i % 2, "time": time, "value": value}))
    result = lagfit.fit(GROWTH, pd.concat(wells), experiment="experiment", **QUICK)
    expected = welch(pd.concat(wells))
    assert (result.summary["anchored"], result.flags[0]) == ("misfit", "model_misfit")
    np.testing.assert_allclose(ends(result, "r_ratio"), expected, atol=0.4 * np.ptp(expected))


def test_tables_round_nothing_to_zero_and_remark_on_a_distant_theory():
    assert [to_precision(x, 0.05) for x in (0.0004, -3e-7, 0, 0.1234)] == [
        "0.0004",
        "-3e-07",
        "0.000",
        "0.123",
    ]
    virs = {"a": (10, 12), "b": (10, 300), "spread": (2, None)}
    fit = {"vir": {k: {"empirical": x, "theory": y} for k, (x, y) in virs.items()}}
    assert "VIR of b." in theory_sentence(fit)


@pytest.mark.real_noise
def test_iid_intervals_that_hold_on_an_amplifiers_noise_are_not_called_too_narrow():
    time = np.linspace(0, 1, 2000)
    for noise in real_noise.windows("amplifier")[:2]:
        result = lagfit.fit(DECAY, (time, decay(time, 1, 30, 5) + noise), **QUICK)
        assert "too narrow" not in result.verdict
        assert result.summary["anchored"] == "slow_noise"


@pytest.mark.real
def test_a_real_heater_and_a_real_recovery_get_intervals_to_publish():
    folder = real_folder()
    heater = lagfit.fit(folder / "heater.toml", folder / "heater.csv", time=1, value=3, **QUICK)
    assert 105 < ends(heater, "tau")[0] < 136.5 < ends(heater, "tau")[1] < 180
    reading = {"time": 1, "value": "Mean1", "window": "31:", "time_origin": "first"}
    frap = lagfit.fit(folder / "frap.toml", folder / "frap.csv", **reading, **QUICK)
    assert 362.6 < ends(frap, "plateau")[0] < 372.8 < ends(frap, "plateau")[1] < 378.6


@pytest.mark.real
@pytest.mark.long
def test_real_binding_curves_give_the_jackknifes_kd():
    result = lagfit.fit(
        real_folder() / "spr.toml",
        real_folder() / "spr.txt",
        where={"pair": [4, 5, 6, 7, 8]},
        settings={"conc": [27.71e-9 * 2**i for i in range(3, 8)]},
        window="2:",
        exclude="178:184",
        every=10,
        **QUICK,
    )
    np.testing.assert_allclose(ends(result, "KD"), [43, 108], rtol=0.25)


@pytest.mark.real
@pytest.mark.long
@pytest.mark.parametrize(("dose", "slows"), [(0.156, True), (0.039, False)])
def test_a_real_drugs_effect_is_what_the_wells_scatter_shows(dose, slows):
    table = pd.read_csv(real_folder() / "antibiotic.txt", sep="\t")
    table = table[table["conc"].isin([0, dose])].rename(columns={"variable": "experiment"})
    wells = table[["experiment", "time", "value"]].assign(drug=(table["conc"] > 0).astype(int))
    result = lagfit.fit(GROWTH, wells, experiment="experiment", **QUICK)
    assert (ends(result, "r_ratio")[1] < 1) == slows
    assert 0.5 < np.ptp(ends(result, "r_ratio")) / np.ptp(welch(wells)) < 1.6
    assert np.ptp(ends(result, "r")) < 2 * (0.492 - 0.425)


def test_the_verdict_names_the_output_that_misfits():
    outputs = {"wandering": "b + A * exp(-k * t)", "bent": "c * t"}
    parameters = DECAY.tables["parameters"] | {"c": "normal(0, 100)"}
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": TIME, "bent": 30 * TIME + 0.5 * np.sin(5 * TIME)})
    data["bent"] += rng.normal(0, 0.002, len(TIME))
    data["wandering"] = decay(TIME, 1, 30, 5) + 2 * unit_ar1(0.8, len(TIME), rng)
    result = lagfit.fit(lagfit.Model(parameters=parameters, outputs=outputs), data, **QUICK)
    missed = result.summary["misfit"]
    assert missed["wandering"]["over_range"] > missed["bent"]["over_range"]
    assert "it misses bent by" in result.verdict
