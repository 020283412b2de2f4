"""The estimator of errors from the residuals' spectrum, against dense algebra and known noise."""

import numpy as np
import pandas as pd
import pytest
from scipy.fft import dct
from scipy.optimize import curve_fit, least_squares
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, truncnorm

import lagfit
import oracles
from benchmarks import real_noise
from benchmarks.settings import decay, unit_ar1
from lagfit.diagnosis.periodogram import Periodogram
from lagfit.diagnosis.spectra import ABSORBED, Spectra, standard_errors
from lagfit.series.grid import Grid
from lagfit.theory.linearised import Linearised, influence


def slopes(n):
    time = np.linspace(0, 1, n)
    return np.c_[np.ones(n), np.exp(-5 * time), -30 * time * np.exp(-5 * time)]


def fitted(noise, jacobian):
    left = noise - jacobian @ np.linalg.lstsq(jacobian, noise, rcond=None)[0]
    return [Linearised(Grid.even(len(noise)), left, jacobian)]


def errors(series, **given):
    return standard_errors(Spectra.of(Periodogram(series, **given)).variances(influence(series)))


def iid_errors(series):
    ((_, values, jacobian),) = series
    variance = values @ values / (len(values) - jacobian.shape[1])
    return np.sqrt(variance * np.diag(np.linalg.inv(jacobian.T @ jacobian)))


def test_the_expected_periodogram_is_that_of_the_dense_residuals():
    jacobian = np.c_[slopes(90), np.arange(90) > 40]
    periodogram = Periodogram(fitted(np.random.default_rng(0).normal(size=90), jacobian))
    spectrum = 1 + 100 / (0.1 + periodogram.cycles**2)
    cosines = dct(np.eye(90), axis=0, norm="ortho")
    left = cosines @ (np.eye(90) - jacobian @ np.linalg.pinv(jacobian)) @ cosines.T
    expected = np.bincount(periodogram.band, left**2 @ spectrum[periodogram.band])
    np.testing.assert_allclose(
        spectrum @ periodogram.blur * periodogram.freedom, expected, 1e-4, 1e-4
    )
    assert periodogram.freedom.sum() == pytest.approx(86)


def test_the_likelihood_is_a_dense_normals():
    series, spread = fitted(np.random.default_rng(1).normal(size=60), slopes(60)), np.r_[3, 2, 0.1]
    periodogram = Periodogram(series, spread)
    spectrum = 0.5 + 20 / (1 + periodogram.cycles**2)
    cosines, rows = dct(np.eye(60), axis=0, norm="ortho"), slopes(60) * spread
    covariance = cosines.T @ np.diag(spectrum[periodogram.band]) @ cosines + rows @ rows.T
    dense = multivariate_normal(cov=covariance).logpdf(series[0].values)
    assert periodogram.log_likelihood(spectrum) - 30 * np.log(2 * np.pi) == pytest.approx(dense)


def test_each_cosine_has_the_variance_of_a_truncated_normal():
    series = fitted(np.cumsum(np.random.default_rng(2).normal(size=300)), slopes(300))
    spectra = Spectra.of(Periodogram(series))
    sd, limit = np.sqrt(spectra.unlimited[:, 1]), ABSORBED * np.linalg.norm(series[0].values)
    expected = truncnorm(-limit / sd, limit / sd, scale=sd).var()
    np.testing.assert_allclose(spectra.powers()[:, 1], expected, rtol=0.02)
    assert (expected < 0.7 * sd**2).any()


@pytest.mark.parametrize(("ar", "ma"), [([], []), ([0.7], []), ([], [0.6]), ([-0.5], [])])
@pytest.mark.parametrize("sharp", [False, True])
def test_errors_are_the_dense_sandwichs(ar, ma, sharp):
    n, rng = 1200, np.random.default_rng(3)
    jacobian = (
        np.c_[slopes(n), np.arange(n) % 40 == 0, np.sin(np.arange(n))] if sharp else slopes(n)
    )
    covariance, bread = oracles.arma_covariance(ar, ma, 1, np.arange(n)), np.linalg.pinv(jacobian)
    noises = lfilter([1, *ma], [1, *-np.array(ar)], rng.normal(size=(5, n)))
    ratio = np.median([errors(fitted(x, jacobian)) for x in noises], axis=0)
    ratio /= np.sqrt(np.diag(bread @ covariance @ bread.T))
    assert ((ratio > 0.9) & (ratio < 1.3)).all()


@pytest.mark.parametrize("seed", range(12))
def test_no_misfit_gives_a_half_width_over_three_units(seed):
    rng = np.random.default_rng(seed)
    n, p = int(10 ** rng.uniform(1.2, 3.5)), rng.integers(1, 7)
    time = np.linspace(0, 1, n)
    jacobian = np.exp(-np.outer(time, np.r_[0, 10 ** rng.uniform(0, 1.7, p - 1)]))
    misfit = np.sin(rng.uniform(2, 12) * time) + np.exp(-rng.uniform(1, 50) * time)
    series = fitted(misfit + 10 ** rng.uniform(-8, -2) * rng.normal(size=n), jacobian)
    assert (1.96 * errors(series) < 3 * np.sqrt(n) * iid_errors(series)).all()


def test_fine_structure_does_not_speak_for_the_slow_power_of_a_long_series():
    n, powers = 20_000, []
    for rng in map(np.random.default_rng, range(5)):
        series = fitted(unit_ar1(0.8, n, rng) + 0.45 * unit_ar1(0.995, n, rng), np.ones((n, 1)))
        powers.append(np.median(Spectra.of(Periodogram(series)).powers()[:, 1:4]))
    long_run = 1.8 / 0.2 + 0.45**2 * 1.995 / 0.005
    assert (np.abs(np.log(np.array(powers) / long_run)) < np.log(3)).all()


@pytest.mark.parametrize("jitter", [0, 0.2])
def test_what_replicates_share_does_not_widen_the_errors(jitter):
    rng, n = np.random.default_rng(4), 100
    times = [np.delete(np.arange(n) + jitter * rng.random(), 20 * i) for i in range(1, 5)]
    noises = rng.normal(size=(4, n - 1))

    def with_misfit(size, **given):
        series = [
            Linearised(Grid.from_times(t), e + size * np.sin(t / 7), slopes(n)[t.astype(int)])
            for t, e in zip(times, noises, strict=True)
        ]
        return errors(series, **given)

    white = np.sqrt(np.diag(np.linalg.inv(4 * slopes(n).T @ slopes(n))))
    np.testing.assert_allclose(with_misfit(10, conditions="aaaa"), white, rtol=0.3)
    np.testing.assert_allclose(with_misfit(10, conditions="abcd"), white, rtol=0.3)
    assert (with_misfit(10) > 3 * white).all()


def test_pearsons_residuals_give_poissons_errors():
    time = np.linspace(0, 40, 1500)

    def mean(p):
        return decay(time, p[0], p[1], 1 / p[2]) + decay(time, 0, p[3], 1 / p[4])

    truth = np.array([3, 4500, 1.33, 8500, 4.07])
    rows = np.column_stack([(mean(truth + h) - mean(truth)) / 1e-6 for h in 1e-6 * np.eye(5)])
    poisson = np.sqrt(np.diag(np.linalg.inv(rows.T @ (rows / mean(truth)[:, None]))))
    ratios = []
    for counts in np.random.default_rng(0).poisson(mean(truth), (3, 1500)):
        fit = least_squares(lambda p, y=counts: (y - mean(p)) / np.sqrt(mean(p)), truth)
        ratios.append(lagfit.diagnose(fit).standard_errors / poisson)
    np.testing.assert_allclose(np.median(ratios, axis=0), 1.1, atol=0.2)


def test_the_errors_do_not_wait_for_the_table(monkeypatch):
    time = np.linspace(0, 1, 200)
    y = decay(time, 1, 30, 5) + unit_ar1(0.6, 200, np.random.default_rng(0))
    with monkeypatch.context() as patch:
        patch.delattr("lagfit.workflow.diagnose.select_noise")
        diagnosis = lagfit.diagnose(decay, time, y, curve_fit(decay, time, y, [1, 30, 5])[0])
        table = diagnosis.table()
    assert diagnosis.selected == "ar1"
    stored = pd.DataFrame(diagnosis.summary["standard_errors"]).T
    np.testing.assert_allclose(stored[table.columns], table)


@pytest.mark.real_noise
@pytest.mark.parametrize("name", real_noise.TUNING)
def test_intervals_hold_on_each_real_recording(name):
    rows = real_noise.windows(name)
    jacobian = slopes(rows.shape[1])
    missed = np.abs(np.linalg.lstsq(jacobian, rows.T, rcond=None)[0].T)[:, 1:]
    half = 1.96 * np.array([errors(fitted(row, jacobian)) for row in rows])[:, 1:]
    assert np.mean(missed < half) >= 0.88
    assert (np.median(half, axis=0) < 2 * 1.96 * np.sqrt(np.mean(missed**2, axis=0))).all()
