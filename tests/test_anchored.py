"""The anchored fit, and a verdict that says only what the data show."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from statsmodels.regression.linear_model import OLS

import dosing
import lagfit
import oracles
from benchmarks.settings import DECAY, decay, unit_ar1
from cases import QUICK, fading
from lagfit.diagnosis import misfit
from lagfit.report.fit_plots import FitPlots
from lagfit.runtime.progress import silent
from lagfit.series.grid import Grid
from lagfit.theory.linearised import Linearised
from lagfit.workflow.anchored import Anchor
from lagfit.workflow.anchoring import Anchoring, Trial, why_anchored
from lagfit.workflow.fitting import best_fit
from lagfit.workflow.noise_plan import examine
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TIME = np.linspace(0, 1, 400)


def noise(rho, n=400, seed=0):
    return unit_ar1(rho, n, np.random.default_rng(seed))


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


@pytest.fixture(scope="module")
def two_phases():
    """Fitted with one, which misses by under 1% of the range, and by several times the noise."""
    y = decay(TIME, 1, 25, 7) + decay(TIME, 0, 5, 1.5) + decay(TIME, 0, 3, 40) + 0.02 * noise(0)
    return y, lagfit.fit(DECAY, (TIME, y), derived={"tau": "1 / k"}, **QUICK)


def test_a_good_but_inexact_model_gets_the_best_fit_and_intervals_to_report(two_phases):
    y, result = two_phases
    best = curve_fit(decay, TIME, y, [1, 30, 5])[0]
    table = result.table()
    assert (result.selected, result.converged) == ("anchored", True)
    np.testing.assert_allclose(table["estimate"], [*best, 1 / best[2]], rtol=1e-3)
    np.testing.assert_allclose(result.fitted()["signal"], decay(TIME, *best), atol=0.01)
    assert (table["lower"] < table["iid_lower"]).all()
    assert (table["upper"] > table["iid_upper"]).all()
    assert "closest curve" in result.verdict
    assert "cannot be trusted" not in result.verdict
    missed = np.sqrt(np.mean((y - decay(TIME, *best)) ** 2))
    assert result.summary["misfit"]["y"]["over_range"] == pytest.approx(
        missed / np.ptp(y), rel=0.05
    )


def test_the_curve_that_is_drawn_is_the_best_fit(two_phases):
    y, result = two_phases
    plots = FitPlots(result.summary, result.arrays, result.model, ["iid", "anchored"])
    band, best = plots.bands["anchored"][0], curve_fit(decay, TIME, y, [1, 30, 5])[0]
    np.testing.assert_allclose(band.median, decay(band.time, *best), atol=1e-3)
    assert (band.lower < band.median).all()
    assert (band.median < band.upper).all()


def test_predict_derive_and_the_report_work_from_it(two_phases, cli, tmp_path):
    _, result = two_phases
    result.save(tmp_path)
    stored, table = lagfit.load(tmp_path), result.table()
    band = stored.predict(TIME[::40])
    curve = decay(TIME[::40], *table["estimate"][:3])
    assert ((band["lower"] < curve) & (curve < band["upper"])).all()
    assert (widths(stored.predict(TIME[::40], observation=True)) > 0.9 * widths(band)).all()
    columns = ["estimate", "lower", "upper"]
    again = stored.derive(life="1 / k").loc["life", columns]
    np.testing.assert_allclose(again.astype(float), table.loc["tau", columns].astype(float))
    assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert repr(result).count("corrected 95%") == 1


def test_a_gross_misfit_reads_differently_from_a_slight_one(two_phases):
    y = decay(TIME, 0, 30, 4) * np.cos(12 * TIME) + 0.3 * noise(0)
    gross = lagfit.fit(DECAY, (TIME, y), **QUICK)
    assert (gross.selected, gross.flags[0]) == ("anchored", "model_misfit")
    assert "may not hold for the real system" in gross.verdict
    assert "may not hold" not in two_phases[1].verdict


def test_under_an_exact_model_its_errors_are_the_sandwichs():
    time = np.linspace(0, 1, 3000)
    sd = np.where(time < 0.5, 1, 0.3)
    data = pd.DataFrame(
        {"time": time, "y": decay(time, 1, 30, 5) + sd * noise(0.7, 3000), "sd": sd}
    )
    result = lagfit.fit(DECAY, data, sd="sd", noise="anchored", **QUICK)
    best = curve_fit(decay, time, data["y"], [1, 30, 5], sd)[0]
    fall = np.exp(-best[2] * time)
    influence = np.linalg.pinv(np.c_[1 + 0 * time, fall, -best[1] * time * fall] / sd[:, None])
    covariance = oracles.arma_covariance([0.7], [], np.sqrt(0.51), np.arange(3000))
    errors = np.sqrt(np.diag(influence @ covariance @ influence.T))
    np.testing.assert_allclose(result.table()["estimate"], best, rtol=1e-3)
    np.testing.assert_allclose(widths(result.table()), 3.92 * errors, rtol=0.25)


def test_it_takes_experiments(dosing_result):
    result = lagfit.fit(dosing.MODEL, dosing.study(rho=0.7), noise="anchored", **QUICK)
    ours, theirs = result.table(), dosing_result.table()
    assert (np.abs(ours["estimate"] - theirs["iid_estimate"]) < 0.05 * widths(theirs)).all()
    assert np.abs(np.log2(widths(ours) / widths(theirs))).max() < 1


def test_it_takes_a_log_scale_and_a_growing_size():
    time = np.linspace(0, 10, 400)
    y = 10 * np.exp(-0.3 * time + 0.05 * noise(0.6))
    outputs = {"y": {"value": "A * exp(-k * t)", "scale": "log"}}
    logged = lagfit.Model(**fading(10).tables | {"outputs": outputs})
    table = lagfit.fit(logged, (time, y), noise="anchored", **QUICK).table()
    slope, level = np.polyfit(time, np.log(y), 1)
    np.testing.assert_allclose(table["estimate"], [np.exp(level), -slope], rtol=1e-3)
    assert table["vir"].between(2.5, 8).all()  # 4, for this correlation

    plain = lagfit.fit(fading(10), (time, y), noise="anchored", **QUICK)
    assert "+growing" in plain.summary["fits"]["anchored"]["noise"]["y"]["model"]
    assert plain.table().loc["A", "vir"] > 1.5 * table.loc["A", "vir"]  # A hangs on the loud part


def test_its_intervals_respect_bounds():
    parameters = {"b": "uniform(0, 5)", "A": "uniform(0, 30.2)", "k": "lognormal(1, 1)"}
    model = lagfit.Model(parameters=parameters, outputs={"y": "b + A * exp(-k * t)"})
    y = decay(TIME, 0.2, 30, 5) + noise(0.9, seed=4)
    draws = lagfit.fit(model, (TIME, y), noise="anchored", **QUICK).arrays["anchored"].draws
    assert draws["b"].min() >= 0
    assert draws["A"].max() <= 30.2
    assert np.ptp(np.quantile(draws["b"], [0.025, 0.975])) < 3  # and do not fill them


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_is_not_called_too_narrow(seed):
    result = lagfit.fit("constant", noise(0, 500, seed), **QUICK)
    assert "too narrow" not in result.verdict
    assert result.summary["fits"][result.selected]["noise"]["value"]["slow_probability"] < 0.5
    assert result.table().loc["mu", "vir"] < 2.5


def test_the_papers_first_example_has_the_papers_vir():
    result = lagfit.fit("constant", noise(0.5, 2000, seed=1), engine="embedded")
    assert result.table("ar1").loc["mu", "vir"] == pytest.approx(3, rel=0.15)
    assert widths(result.table()) < 1.15 * widths(result.table("ar1"))
    assert "too narrow" in result.verdict


def test_slow_noise_that_is_there_gets_its_probability():
    y = noise(0, 1000) + 0.1 * np.cumsum(noise(0, 1000, seed=1))
    result = lagfit.fit("constant", y, noise="iid+slow", **QUICK)
    assert result.summary["fits"]["iid+slow"]["noise"]["value"]["slow_probability"] > 0.99


@pytest.mark.parametrize("second", [3, 5])
def test_swapped_labels_are_one_curve(second):
    parameters = dict.fromkeys(["a", "b", "k1", "k2"], "lognormal(1, 1.5)")
    model = lagfit.Model(parameters=parameters, outputs={"y": "a * exp(-k1*t) + b * exp(-k2*t)"})
    y = decay(TIME, 0, 5, 20) + decay(TIME, 0, second, 2) + 0.02 * noise(0)
    result = lagfit.fit(model, (TIME, y), **QUICK)
    assert (result.converged, result.flags) == (True, [])
    assert any("swap their labels" in note for note in result.summary["notes"])


def test_each_reason_for_anchoring_follows_from_the_fits_alone():
    options = Options(noise="auto", search="lazy")
    curve = best_fit(prepare(DECAY, (TIME, decay(TIME, 1, 30, 5) + noise(0.5)), options), 1, silent)
    anchor = Anchor(curve, curve.z, examine(curve, options, silent))
    error = np.r_[anchor.errors[0], 0, 0]
    draws = curve.z + np.random.default_rng(0).normal(size=(400, 3)) * anchor.errors
    assert why_anchored(anchor, False, Trial()) is None
    assert why_anchored(anchor, False, Trial(curve.z + error, draws)) is None
    for misfits, trial, reason in [
        (True, Trial(curve.z), Anchoring.MISFIT),
        (False, Trial(curve.z + 5 * error), Anchoring.STRAYS),
        (False, Trial(curve.z + np.r_[1.5, 0, 0]), Anchoring.LEAVES_DATA),
        (False, Trial(curve.z, curve.z + 20 * (draws - curve.z)), Anchoring.TOO_WIDE),
        (False, Trial(curve.z, draws, Anchoring.NOT_CONVERGED), Anchoring.NOT_CONVERGED),
    ]:
        assert why_anchored(anchor, misfits, trial) is reason


def test_a_smooth_misfit_does_not_pass_for_an_offset_as_large_as_the_signal(two_phases):
    y, result = two_phases
    assert widths(result.table())[0] < 0.2 * np.ptp(y)


def test_a_misfit_that_repeats_in_sparse_replicates_is_anchored():
    """Six samples are too few for slow noise, so `auto`'s fit is the IID one itself."""
    data = lagfit.simulate(fading(10), {"sigma": 0.1}, times="0:10:6", replicates=12)
    data["y"] += np.tile([0, 0.3, -0.3, 0.3, 0, 0], 12)
    result = lagfit.fit(fading(10), data, **QUICK)
    assert (result.selected, result.flags[0]) == ("anchored", "model_misfit")
    assert "cannot be trusted" not in result.verdict
    assert result.summary["misfit"]["y"]["size"] == pytest.approx(0.3 / np.sqrt(2), rel=0.2)


def test_the_share_that_added_curves_explain_is_a_regressions_r_squared():
    rng, counts = np.random.default_rng(0), [misfit.BLOCK + 500, misfit.BLOCK]
    design = rng.normal(size=(sum(counts), 5)) * [1e-6, 1e6, 1, 1, 1]
    design[:, 4] = design[:, 2] - design[:, 3]  # a curve that adds nothing
    values = design[:, 2] * np.linspace(0, 2, len(design)) + rng.normal(size=len(design))
    series = [
        Linearised(Grid.from_times(np.arange(len(rows))), values[rows], design[rows, :2])
        for rows in np.split(np.arange(len(design)), counts[:1])
    ]
    expected = OLS(values, design[:, :4] / design[:, :4].std(axis=0)).fit().rsquared
    assert misfit.explained_share(series, design[:, 2:]) == pytest.approx(expected, rel=1e-9)
