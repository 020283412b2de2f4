"""Values beyond a limit, and series of one or two samples, against dense normals."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from scipy.integrate import trapezoid

import lagfit
from cases import QUICK, fading, flat_posterior, random_process, stan_log_likelihood
from lagfit.inference.embedded import Density
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.noise.whitening import log_likelihood
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

Y = np.random.default_rng(0).normal(size=14).round(2)
SD = np.linspace(1, 2, 14)


def censored_table():
    cells = list(map(str, Y))
    cells[3], cells[4] = "<-0.5", ">0.8"
    return pd.DataFrame({"time": np.arange(14), "value": cells, "sd": SD})


def ragged_table():
    lengths = [1, 12, 2, 1, 3]
    time = np.concatenate([np.arange(n) for n in lengths])
    values = np.random.default_rng(1).normal(size=len(time))
    return pd.DataFrame({"replicate": np.repeat(range(5), lengths), "time": time, "value": values})


def test_independent_noise_gives_each_side_its_probability():
    posterior = flat_posterior(censored_table(), "iid", sd="sd")
    ours, _ = stan_log_likelihood(posterior, Process(parse_noise("iid"), np.zeros(0), 1.3), 0.2)
    normal = stats.norm(0.2, 1.3 * SD)
    expected = (
        np.delete(normal.logpdf(Y), [3, 4]).sum() + normal.logcdf(-0.5)[3] + normal.logsf(0.8)[4]
    )
    assert ours == pytest.approx(expected, abs=1e-8)


def test_correlated_noise_integrates_to_the_joint_probability():
    posterior = flat_posterior(censored_table(), "ar1", sd="sd")
    values, grid = np.array([0.2, 1.3, 0.6]), np.linspace(-9, 9, 73)
    z = posterior.unconstrain(np.append(values, [0, 0]))[:3]
    density = Density(posterior)
    joint = np.exp([[density(np.r_[z, a, b])[0] for a in grid] for b in grid])
    scale = [
        (x - p.lower) * (p.upper - x) / (p.upper - p.lower)
        for p, x in zip(posterior.priors, values, strict=False)
    ]
    lag = np.abs(np.subtract.outer(range(14), range(14)))
    covariance = np.outer(SD, SD) * 1.3**2 * 0.6**lag / (1 - 0.6**2)
    seen, hidden = np.delete(np.arange(14), [3, 4]), [3, 4]
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, hidden)]).T
    left = covariance[np.ix_(hidden, hidden)] - weights @ covariance[np.ix_(seen, hidden)]
    given = stats.multivariate_normal(0.2 + weights @ (Y[seen] - 0.2), left)
    expected = given.cdf([-0.5, np.inf], lower_limit=[-np.inf, 0.8])
    expected *= stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).pdf(Y[seen] - 0.2)
    assert trapezoid(trapezoid(joint, grid), grid) / np.prod(scale) == pytest.approx(
        expected, rel=2e-3
    )


@pytest.mark.parametrize("noise", ["iid", "ar1", "ma1", "arma11", "arma(2,1)", "car1+white"])
def test_series_of_one_or_two_samples_have_the_dense_likelihood(noise):
    data, process = ragged_table(), random_process(noise, np.random.default_rng(2))
    posterior = flat_posterior(data, noise)
    expected, covariance = 0.0, process.variance * process.acf(12)
    for _, rows in data.groupby("replicate"):
        lag = np.abs(np.subtract.outer(*[rows["time"].to_numpy()] * 2))
        expected += stats.multivariate_normal(cov=covariance[lag]).logpdf(rows["value"])
    assert stan_log_likelihood(posterior, process)[0] == pytest.approx(expected)
    series = posterior.problem.dataset.series
    assert sum(log_likelihood(process, s.grid, s.values) for s in series) == pytest.approx(expected)


def low_tail():
    time = np.linspace(0, 14, 60)
    y = 10 * np.exp(-0.3 * time) + 0.4 * np.random.default_rng(3).normal(size=60)
    return time, y, pd.DataFrame({"time": time, "y": np.where(y < 1.3, "<1.3", y.astype(str))})


@pytest.mark.long
def test_a_censored_fit_agrees_with_scipy_and_gaps_are_warned_of():
    time, y, data = low_tail()

    def minus_log_likelihood(x):
        normal = stats.norm(x[0] * np.exp(-x[1] * time), x[2])
        return -np.where(y < 1.3, normal.logcdf(1.3), normal.logpdf(y)).sum()

    best = optimize.minimize(minus_log_likelihood, [10, 0.3, 0.4], method="Nelder-Mead").x
    result = lagfit.fit(fading(10), data, **QUICK)
    found = result.parameters("iid")
    assert (np.abs(found["median"] - best) < [0.2, 0.2, 0.6] * found["sd"]).all()
    assert (result.converged, result.selected) == (True, "iid+slow")
    assert result.summary["censored"] == np.sum(y < 1.3)
    assert "could not be drawn" not in result.to_html()
    assert len(result.predict()) == 60
    (caution,) = prepare(fading(10), data, Options(beyond_limit="gap")).dataset.cautions
    assert "biases the fit upwards" in caution.text


@pytest.mark.long
def test_a_plateau_that_is_all_beyond_the_limit_is_found_under_slow_noise():
    time, rng = np.arange(97) / 4, np.random.default_rng(1)
    noise = signal.lfilter([1], [1, -0.4], rng.normal(0, 0.0075, 97))
    y = 1 / (1 + 99 * np.exp(-0.6 * time)) + noise
    data = pd.DataFrame({"time": time, "od": np.where(y > 0.96, "OVRFLW", y.round(3).astype(str))})
    result = lagfit.fit("logistic", data, noise="ar1+slow", **QUICK)
    kappa = result.parameters().loc["kappa"]
    assert result.converged
    assert 0.95 < kappa["lower"] < 1 < kappa["upper"] < 1.05


@pytest.mark.parametrize(
    ("cell", "options", "side", "limit"),
    [
        ("OVRFLW", {}, 1, Y.max()),
        ("OVRFLW", {"upper_limit": 4}, 1, 4),
        ("4.0", {"upper_limit": 4}, 1, 4),
        ("BLQ", {}, -1, Y.min()),
        ("< LOD", {"lower_limit": -3}, -1, -3),
        ("ND", {"lower_limit": -3}, -1, -3),
        ("\u2264 -2,5", {"decimal": ","}, -1, -2.5),
        (">=1e1", {}, 1, 10),
    ],
)
def test_ways_of_writing_a_limit(cell, options, side, limit, tmp_path):
    cells = [cell, *(str(y).replace(".", options.get("decimal", ".")) for y in Y)]
    text = "time\tvalue\n" + "".join(f"{i}\t{each}\n" for i, each in enumerate(cells))
    (tmp_path / "data.txt").write_text(text, encoding="utf-8")
    (series,) = prepare("constant", tmp_path / "data.txt", Options(**options)).sampled.series
    assert (series.values[0], list(series.beyond)) == (limit, [side] + [0] * 14)
