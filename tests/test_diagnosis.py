import json

import lmfit
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import acf

import lagfit
import oracles
from lagfit.diagnosis import candidates, estimate
from lagfit.diagnosis.selection import select_noise, select_simple
from lagfit.diagnosis.whiteness import Residuals, whiteness
from lagfit.noise.spec import parse_noise
from lagfit.series.grid import Grid


def arma(ar, ma, n, seed=0):
    return lfilter(
        np.r_[1, ma],
        np.r_[1, -np.asarray(ar, float)],
        np.random.default_rng(seed).normal(size=n + 500),
    )[500:]


def unbroken(values):
    return [Residuals(Grid.even(len(values)), values)]


def test_acf_and_ljung_box_match_statsmodels():
    e = arma([0.1], [], 800)
    test, expected = whiteness(unbroken(e), fitted=1), acorr_ljungbox(e, [20], model_df=1).iloc[0]
    np.testing.assert_allclose(test.acf, acf(e, nlags=50)[1:], atol=1e-12)
    assert (test.statistic, test.p_value) == pytest.approx(
        (expected["lb_stat"], expected["lb_pvalue"])
    )


def test_samples_across_a_gap_are_not_neighbours():
    step = np.flatnonzero(np.arange(30_000) % 3 != 2)
    test = whiteness([Residuals(Grid.from_steps(step), arma([-0.7], [], 30_000)[step])])
    np.testing.assert_allclose(test.acf[:3], [-0.7, 0.49, -0.343], atol=0.03)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(
    ("noise", "order"),
    [("ar1", (1, 0, 0)), ("ma1", (0, 0, 1)), ("arma11", (1, 0, 1)), ("arma(2,1)", (2, 0, 1))],
)
def test_estimates_are_as_likely_as_those_of_statsmodels(noise, order, missing):
    e = arma([1.1, -0.4], [0.3], 600)
    e[2:-1][np.random.default_rng(1).random(597) < missing] = np.nan
    step = np.flatnonzero(np.isfinite(e))
    (ours,) = candidates.fit_candidates(
        [parse_noise(noise)], [Residuals(Grid.from_steps(step), e[step])]
    )
    theirs = ARIMA(e, order=order, trend="n").fit()
    at_ours = theirs.model.loglikeobs(np.r_[ours.process.coefficients, ours.process.sigma**2])
    assert at_ours.sum() > theirs.llf - 0.1
    first_two = oracles.dense_log_likelihood(e[:2], np.nanmean(e**2) * np.eye(2))
    assert ours.log_likelihood == pytest.approx(at_ours[2:].sum() + first_two, abs=1e-4)


def test_scores_are_comparable_across_d_in_any_unit():
    e = arma([0.6], [], 250)
    small, large = (lagfit.diagnose(scale * e).candidates()["aic"] for scale in (1, 1e6))
    assert {"level", "drift", "trend", "arima(5,1,5)", "arma(5,5)"} <= set(small.index)
    simple = ["iid", "ar1", "arma11", "arima(0,1,0)", "arima(1,1,0)", "level", "drift", "trend"]
    np.testing.assert_allclose((large - small)[simple], 500 * np.log(1e6), atol=0.05)


@pytest.mark.long
def test_auto_stays_with_iid_and_finds_correlation():
    def chosen(ar):
        runs = (select_simple(unbroken(arma(ar, [], 500, seed))) for seed in range(200))
        return np.array([selection.chosen.spec.name for selection in runs])

    assert np.mean(chosen([]) == "iid") >= 0.9
    assert np.mean(chosen([0.5]) != "iid") >= 0.99


@pytest.mark.long
def test_a_short_series_needs_less_evidence_of_a_correlation_that_matters():
    def iid_share(ar):
        runs = [select_simple(unbroken(arma(ar, [], 80, seed))) for seed in range(200)]
        by_bic = [min(run.candidates, key=lambda c: c.bic) for run in runs]
        return np.mean([[run.chosen.size == 0 for run in runs], [c.size == 0 for c in by_bic]], 1)

    ours, bic = iid_share([0.3])
    assert ours < 0.6 * bic
    assert iid_share([])[0] > 0.85


def test_the_slow_noise_that_a_fit_absorbs_is_not_taken_for_a_noise_model():
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, 500), 8)
    tempted = 0
    for seed in range(30):
        y = arma([], [], 500, seed)
        residuals = y - basis @ np.linalg.lstsq(basis, y, rcond=None)[0]
        selection = select_simple(unbroken(residuals))
        assert lagfit.vir(selection.process.ar, selection.process.ma) > 1 / 4
        if min(selection.candidates, key=lambda c: c.bic).spec.name == "arma11":
            tempted += 1
            assert "arma11 only mimics" in selection.reason
    assert tempted >= 5


@pytest.mark.parametrize(
    ("ar", "ma", "expected"),
    [
        ([], [0.7], "ma1"),
        ([], [-0.95], "ma1"),
        ([0.5], [-0.9], "arma11"),
        ([0.97], [-0.7], "arma11"),
        ([1.4, -0.7], [], "arma(2,0)"),
        ([0.4, -0.3, 0.5], [], "arma(3,0)"),
    ],
)
def test_the_true_model_is_chosen(ar, ma, expected):
    series = unbroken(arma(ar, ma, 3000))
    assert select_noise(series, True).chosen.spec.name == expected


@pytest.mark.long
def test_a_larger_model_wins_only_if_it_changes_the_intervals():
    alike = select_noise(unbroken(arma([0.9], [0.5, 0, 0.1], 10_000)))
    assert alike.chosen.size <= 2 < alike.runner_up.size
    assert alike.runner_up.bic < alike.chosen.bic
    slow = np.sqrt(0.2 * (1 - 0.995**2)) * arma([0.995], [], 20_000, 1)
    process = select_noise(unbroken(0.6 * arma([0.8], [], 20_000) + slow), True).process
    assert lagfit.vir(process.ar, process.ma) == pytest.approx(74, rel=0.4)


def test_a_random_walk_has_no_vir():
    diagnosis = lagfit.diagnose(np.cumsum(arma([], [], 1500)))
    assert (diagnosis.selected, diagnosis.vir) == ("arima(0,1,0)", None)


@pytest.mark.parametrize(("white", "expected"), [(0, "car1"), (0.6, "car1+white")])
def test_irregular_times_get_continuous_noise(white, expected):
    rng = np.random.default_rng(3)
    time = np.cumsum(rng.exponential(size=900))
    e = np.linalg.cholesky(oracles.car1_covariance(0.9, white, 1, time)) @ rng.normal(size=900)
    assert lagfit.diagnose(e, times=time).selected == expected
    with pytest.raises(lagfit.InputError, match="car1"):
        lagfit.diagnose(e, times=time, noise="ar1")


def test_a_failed_optimiser_is_listed_as_failed(monkeypatch):
    real = estimate.minimise
    monkeypatch.setattr(
        estimate,
        "minimise",
        lambda f, d, x, *rest: real(f, d, x, *([1e-9, 1] if len(x) == 3 else rest)),
    )
    diagnosis = lagfit.diagnose(arma([0.5], [], 80))
    table = diagnosis.candidates()
    assert table.loc["arma(2,1)", "failed"]
    assert np.isnan(table.loc["arma(2,1)", "aic"])
    assert not table.loc["ar1", "failed"]
    assert "failed: the optimiser" in repr(diagnosis)


def test_corrected_errors_for_least_squares_and_lmfit():
    time = np.linspace(0, 20, 1000)

    def misfit(r, kappa, x0):
        return kappa / (1 + (kappa / x0 - 1) * np.exp(-r * time)) - y

    y = 50 / (1 + 49 * np.exp(-0.5 * time)) + arma([0.8], [], 1000)
    fit = least_squares(lambda p: misfit(*p), [1, 40, 2])
    diagnosis = lagfit.diagnose(fit.fun, fit.jac, names=["r", "kappa", "x0"], noise="ar1")
    other = lmfit.minimize(
        lambda p: misfit(**p.valuesdict()),
        lmfit.create_params(r=1, kappa=40, x0=2),
        "least_squares",
    )
    np.testing.assert_allclose(
        diagnosis.table()["iid"], [p.stderr for p in other.params.values()], rtol=1e-3
    )
    bread = np.linalg.inv(fit.jac.T @ fit.jac) @ fit.jac.T
    correlation = diagnosis.parameters["rho"] ** np.abs(np.subtract.outer(*[np.arange(1000)] * 2))
    dense = np.sqrt(np.diag(bread @ correlation @ bread.T) * 2 * fit.cost / 997)
    np.testing.assert_allclose(diagnosis.standard_errors, dense, rtol=1e-6)
    same = lagfit.diagnose(other.residual, other.jac, names=other.var_names, noise="ar1")
    np.testing.assert_allclose(same.standard_errors, dense, rtol=1e-3)
    assert (lagfit.diagnose(fit).standard_errors / dense).between(1, 1.4).all()


def test_the_jacobian_follows_unsorted_and_missing_residuals():
    time, e = np.arange(150.0), arma([0.7], [], 150)
    e[40] = np.nan
    jacobian, order = oracles.logistic_jacobian(time / 8), np.random.default_rng(0).permutation(150)
    shuffled = lagfit.diagnose(e[order], jacobian[order], times=time[order])
    np.testing.assert_allclose(shuffled.table(), lagfit.diagnose(e, jacobian).table())
    with pytest.raises(lagfit.InputError, match="149 rows for 150"):
        lagfit.diagnose(e, jacobian[1:])


def test_the_command(cli, tmp_path):
    np.savetxt(tmp_path / "residuals.txt", arma([0.8], [], 400))
    status, out, _ = cli("diagnose", tmp_path / "residuals.txt", "--json")
    printed = json.loads(out)
    assert (status, printed["autocorrelated"], printed["selected"]) == (0, True, "ar1")
    least = min(row["aic"] for row in printed["candidates"])
    iid = next(row for row in printed["candidates"] if row["noise"] == "iid")
    assert iid["aic_percent"] == pytest.approx(100 * (iid["aic"] - least) / least)
    assert "runner-up" in cli("diagnose", tmp_path / "residuals.txt")[1]
