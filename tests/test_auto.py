"""Whether the intervals of `auto` and `diagnose` are right where simple noise models are not."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import lagfit
import oracles
from benchmarks import real_noise
from benchmarks.settings import DECAY, HARD, REAL, decay, unit_ar1
from benchmarks.sweeps import CIRCUIT, TRANSIENT
from cases import QUICK, fading

TRUTH = np.array([1.0, 30.0, 5.0])


def half_widths(result, noise=None):
    table = result.parameters(noise).loc[list(result.summary["parameters"])]
    return ((table["upper"] - table["lower"]) / 2).to_numpy()


@pytest.mark.long
def test_a_weak_slow_part_sets_the_interval():
    rng, n = np.random.default_rng(0), 20_000
    y = unit_ar1(0.8, n, rng) + np.sqrt(0.2) * unit_ar1(0.995, n, rng)
    true_vir = (1.8 / 0.2 + 0.2 * 1.995 / 0.005) / 1.2  # 74
    result = lagfit.fit("constant", y, method="laplace", **QUICK)
    (simple,) = [choice["selected"] for choice in result.summary["diagnosis"].values()]
    widening = half_widths(result) / half_widths(result, "iid")
    assert result.table(simple).loc["mu", "vir"] < 20
    # A mean also carries the doubt about noise slower than the series, which nothing rules out.
    assert 1 < widening[0] / np.sqrt(true_vir) < 4
    assert 0.5 < lagfit.diagnose(y - y.mean()).vir / true_vir < 2


@pytest.mark.long
def test_nuts_and_importance_sampling_agree_on_slow_noise():
    data = HARD[0].series(0)
    # The tails are long, so the ends of an interval take many draws.
    nuts = lagfit.fit(DECAY, data, method="nuts", **QUICK | {"draws": 1500})
    laplace = lagfit.fit(DECAY, data, method="laplace", **QUICK)
    assert nuts.converged
    assert nuts.selected == laplace.selected != "ar1"
    assert laplace.summary["fits"][laplace.selected]["method"] == "laplace"
    np.testing.assert_allclose(half_widths(nuts), half_widths(laplace), rtol=0.25)


@pytest.mark.long
def test_the_posterior_under_slow_noise_is_the_dense_mixture():
    time, rng = np.arange(120), np.random.default_rng(2)
    y = rng.normal(size=120) + 0.8 * unit_ar1(0.95, 120, rng)
    priors = {"mu": "uniform(-20, 20)", "sigma": "uniform(0, 20)"}
    result = lagfit.fit("constant", y, noise="iid+slow", priors=priors, engine="embedded")
    mu, density = np.linspace(-20, 20, 4001), 0
    slow = np.c_[
        rng.lognormal(np.log([15, 0.2]), [1.5, 2.5], (4000, 2)), rng.normal(2.2, 0.4, 4000)
    ]
    slow[np.arange(4000) % 3 > 0, 0] = 1e-30  # two thirds of the prior are on there being none
    for each in slow:
        root = np.linalg.cholesky(oracles.with_slow_noise(np.eye(120), time, *each))
        white, ones = np.linalg.solve(root, np.c_[y, np.ones(120)]).T
        squares = white @ white - 2 * mu * (white @ ones) + mu**2 * (ones @ ones)
        density = density + (squares / 120) ** (-119 / 2) / np.diag(root).prod()
    quartiles = np.interp([0.1, 0.25, 0.5, 0.75, 0.9], np.cumsum(density) / density.sum(), mu)
    ours = np.quantile(result.arrays["iid+slow"].draws["mu"], [0.1, 0.25, 0.5, 0.75, 0.9])
    np.testing.assert_allclose(ours, quartiles, atol=0.1 * np.ptp(quartiles))


def test_counts_have_a_growing_size_and_no_correlation():
    time = np.linspace(0, 50, 500)
    mean = 5000 * np.exp(-0.3 * time)
    counts = np.random.default_rng(0).poisson(mean)
    result = lagfit.fit(fading(5000), (time, counts), **QUICK)
    rows = np.c_[mean / 5000, -time * mean]
    poisson = np.sqrt(np.diag(np.linalg.inv(rows.T @ (rows / mean[:, None]))))
    assert (result.selected, result.flags) == ("iid+slow+growing", ["changing_variance"])
    assert "autocorrelated" not in result.verdict
    np.testing.assert_allclose(half_widths(result, "iid+slow+growing"), 2.2 * poisson, rtol=0.3)
    assert result.parameters().loc["size_power", "median"] == pytest.approx(0.5, abs=0.1)
    ratios = result.summary["fits"][result.selected]["vir"]["A"]
    assert ratios["variance"] * ratios["correlation"] == pytest.approx(ratios["theory"])
    assert ratios["variance"] > 3 > ratios["correlation"]

    def model(t, A, k):
        return A * np.exp(-k * t)

    bread = np.linalg.pinv(rows)
    errors = lagfit.diagnose(model, time, counts, curve_fit(model, time, counts, [5000, 0.3])[0])
    np.testing.assert_allclose(errors.standard_errors, np.sqrt(bread**2 @ mean), rtol=0.5)


def test_given_sizes_give_weighted_least_squares():
    time = np.linspace(0, 10, 200)
    sd = np.where(time < 3, 1.5, 0.02)
    data = lagfit.simulate(fading(10), times=time, sd=sd)
    best, covariance = curve_fit(lambda t, A, k: A * np.exp(-k * t), time, data["y"], [10, 0.3], sd)
    found = lagfit.fit(fading(10), data, sd="sd", **QUICK).parameters("iid")
    np.testing.assert_allclose(found["sd"][:2], np.sqrt(np.diag(covariance)), rtol=0.12)
    assert (np.abs(found["median"][:2] - best) < 0.2 * found["sd"][:2]).all()
    ignored = lagfit.fit(fading(10), data, noise="iid", **QUICK)
    assert "changing_variance" in ignored.flags
    assert "intervals stand" not in ignored.verdict
    data.loc[7, "sd"] = 0
    with pytest.raises(lagfit.InputError, match="positive standard deviation"):
        lagfit.fit(fading(10), data, sd="sd")


def test_replicates_at_different_rates_share_one_process():
    rng, parts, information = np.random.default_rng(1), [], 0
    for i, interval in enumerate([0.01, 1]):
        time = interval * np.arange(400)
        covariance = np.exp(-np.abs(np.subtract.outer(time, time)) / 0.3)
        y = np.linalg.cholesky(covariance) @ rng.normal(size=400)
        parts.append(pd.DataFrame({"time": time, "y": y, "replicate": i}))
        information += np.linalg.inv(covariance).sum()
    result = lagfit.fit("constant", pd.concat(parts), noise=["auto", "ar1", "car1"], **QUICK)
    assert result.selected in ("car1+slow", "car1+white+slow")
    assert result.table("car1").loc["mu", "vir_theory"] == pytest.approx(800 / information, rel=0.2)
    assert "different_rates" in result.flags


def coverage_by_diagnose(setting, count):
    held = []
    for index in range(count):
        time, y = setting.series(index)
        estimates = curve_fit(decay, time, y, TRUTH)[0]
        errors = lagfit.diagnose(decay, time, y, estimates).table()[["iid", "corrected"]]
        held.append(np.abs(estimates - TRUTH)[1:, None] < 1.96 * errors.to_numpy()[1:])
    return np.mean(held, axis=(0, 1))


@pytest.mark.parametrize(
    "setting",
    [HARD[1], pytest.param(REAL[2], marks=pytest.mark.real_noise)],
    ids=lambda setting: setting.label,
)
@pytest.mark.long
def test_diagnose_covers_on_slow_noise(setting):
    iid, corrected = coverage_by_diagnose(setting, 10)
    assert iid < 0.4 < 0.75 < corrected


@pytest.mark.real_noise
def test_a_real_circuits_sweeps_scatter_as_one_of_them_claims():
    time, currents = real_noise.transients(CIRCUIT)
    taus = [
        curve_fit(lambda t, b, A, tau: decay(t, b, A, 1 / tau), time, y, [y[-1], y[0], 0.3])[0][2]
        for y in currents
    ]
    result = lagfit.fit(TRANSIENT, (time, currents[0]), **QUICK)
    assert 0.6 < np.std(taus, ddof=1) / result.parameters().loc["tau", "sd"] < 1.5
    assert "model_misfit" not in result.flags


@pytest.mark.real_noise
def test_a_misfit_that_repeats_in_every_real_sweep_is_named():
    time, currents = real_noise.transients("171116sh_0011.abf")
    data = pd.concat(
        pd.DataFrame({"time": time, "current": y, "replicate": i})
        for i, y in enumerate(currents[:5])
    )
    result = lagfit.fit(TRANSIENT, data, noise="iid", **QUICK)
    assert result.verdict.startswith("The model does not fit")
    assert "repeats in every replicate" in result.warnings[0]
