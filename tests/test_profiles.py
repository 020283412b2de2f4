"""Intervals from the profile likelihood, against closed forms and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.signal import lfilter

import lagfit
from cases import QUICK
from lagfit.inference import ladder, profiles
from lagfit.inference.embedded import Signal
from lagfit.inference.refits import Refits
from lagfit.runtime.deadline import current_deadline
from lagfit.workflow import fitting
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

T = np.linspace(0, 1, 12)
NOISE = np.random.default_rng(3).normal(size=12)
FLAT = "uniform(-50, 50)"
ENDS = ["lower", "upper"]


def line(**output):
    return lagfit.Model(
        parameters={"a": FLAT, "b": FLAT},
        outputs={"y": {"value": "a + b * t", **output}},
        derived={"last": "a + b"},
    )


def profiled(model, data, noise="iid", **options):
    return lagfit.fit(model, data, method="profile", noise=noise, **options)


def line_fit(t, y):
    """Estimates of a, b and a + b, each as weights on the values, and the residuals."""
    design = np.column_stack([np.ones(len(t)), t])
    weights = np.array([[1, 0], [0, 1], [1, 1]]) @ np.linalg.pinv(design)
    return weights, y - design @ (weights[:2] @ y)


def half_widths(table, centre):
    return np.abs(table[ENDS].to_numpy() - np.reshape(centre, (-1, 1)))


def scipys_ends(squares, best, reach, n, p):
    """Where the least sum of squares is 1 + F / (n - p) times that at the best fit."""
    level = squares(best) * (1 + stats.f.ppf(0.95, 1, n - p) / (n - p))
    return [brentq(lambda x: squares(x) - level, best, end) for end in reach]


@pytest.mark.parametrize("known", [False, True])
def test_a_line_has_students_intervals_or_the_normal_ones(known):
    y = 2 + 3 * T + 0.2 * NOISE
    model = line(sd="0.2") if known else line()
    result = profiled(model, (T, y))
    weights, left = line_fit(T, y)
    radius = 1.96 * 0.2 if known else stats.t.ppf(0.975, 10) * np.sqrt(left @ left / 10)
    expected = radius * np.linalg.norm(weights, axis=1)
    assert result.converged
    np.testing.assert_allclose(
        half_widths(result.table(), weights @ y).T, [expected] * 2, rtol=0.01
    )


def test_under_correlated_noise_a_line_has_about_the_sandwich_of_the_true_noise():
    t, rho = np.linspace(0, 1, 3000), 0.7
    y = 2 + 3 * t + lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=len(t)))
    weights = line_fit(t, y)[0]
    covariance = toeplitz(rho ** np.arange(len(t))) / (1 - rho**2)
    expected = 1.96 * np.sqrt(np.diag(weights @ covariance @ weights.T))
    result = profiled(line(), (t, y), "auto")
    found = half_widths(result.table(), weights @ y)
    assert (result.selected, result.converged) == ("anchored", True)
    np.testing.assert_allclose(found.T, [expected] * 2, rtol=0.25)
    refits = lagfit.fit(line(), (t, y), method="quick").table()
    np.testing.assert_allclose(found, half_widths(refits, weights @ y), rtol=0.08)


RIDGE_T = np.arange(40.0, 120, 5)
RIDGE_Y = 0.01 * np.exp(5500 / (RIDGE_T + 320)) + 2.5 * np.random.default_rng(1).normal(size=16)


def ridge(a, b, c):
    starts = {"a": a, "b": b, "c": c}
    return lagfit.Model(
        parameters={k: {"prior": f"normal({x}, {10 * x})", "start": x} for k, x in starts.items()},
        outputs={"y": "a * exp(b / (t + c))"},
    )


def ridge_ends():
    """The best c and its interval."""

    def squares(c):
        def left(x):
            return np.exp(x[0] + x[1] / (RIDGE_T + c)) - RIDGE_Y

        start = np.polyfit(1 / (RIDGE_T + c), np.log(RIDGE_Y), 1)[::-1]
        return 2 * least_squares(left, start, x_scale=[1, 400], xtol=1e-13, ftol=1e-13).cost

    best = minimize_scalar(squares, bounds=(300, 340)).x
    return best, scipys_ends(squares, best, (300, 340), 16, 3)


@pytest.mark.parametrize("start", [(0.03, 4000, 250), (2, 400_000, 25_000)], ids=["near", "far"])
def test_a_thin_curved_ridge_has_one_mode_and_scipys_profile(start):
    result, (best, ends) = profiled(ridge(*start), (RIDGE_T, RIDGE_Y)), ridge_ends()
    assert result.converged and "several_modes" not in result.flags
    assert result.summary["best_fit"]["c"] == pytest.approx(best, abs=0.05)
    found = result.table().loc["c", ENDS].to_numpy(float)
    np.testing.assert_allclose(found - best, np.array(ends) - best, rtol=0.03)


def test_where_the_chains_fail_the_likelihood_is_profiled_and_the_result_says_so(monkeypatch):
    monkeypatch.setattr(ladder, "BUDGET", 0)
    monkeypatch.setattr(ladder, "LEAST", 0.05)
    result = lagfit.fit(ridge(0.03, 4000, 250), (RIDGE_T, RIDGE_Y), noise="iid", **QUICK)
    assert result.converged and result.summary["method"] == "profile"
    assert "several_modes" not in result.flags
    assert "the likelihood was profiled in place of sampling" in str(result)
    np.testing.assert_allclose(result.table().loc["c", ENDS].tolist(), ridge_ends()[1], atol=0.1)


def test_where_only_the_refits_fail_auto_gives_the_profiles_intervals(monkeypatch):
    def stalling(self, *given):
        found, linear, stalled = refit(self, *given)
        return found, linear, ~stalled

    refit, data = Refits.to, (T, 1 + 2 * T + NOISE)
    monkeypatch.setattr(Refits, "to", stalling)
    result = lagfit.fit(line(), data, noise="anchored", **QUICK)
    assert result.converged and "because the anchored fit's refits stalled" in str(result)
    asked = profiled(line(), data, noise="anchored").table()
    np.testing.assert_allclose(result.table()[ENDS], asked[ENDS], rtol=0.01)


def test_an_end_that_the_data_do_not_set_is_open_wherever_it_is_shown():
    model = lagfit.Model(
        parameters={"V": "loguniform(0.01, 1e6)", "K": "loguniform(0.01, 1000)"},
        outputs={"y": "V * t / (K + t)"},
        derived={"slope": "V / K"},
    )
    y = 2 * T + 0.05 * NOISE
    result = profiled(model, (T, y))

    def squares(K):
        shape = T / (K + T)
        return y @ y - (shape @ y) ** 2 / (shape @ shape)

    best = minimize_scalar(squares, bounds=(1, 1000)).x
    table, files = result.table(), result.to_files()
    assert result.converged and "unidentified" in result.flags
    assert table.loc["K", "upper"] == 1000
    assert table.loc[["K", "slope"], "open"].tolist() == ["upper", ""]
    assert table.loc["K", "lower"] == pytest.approx(scipys_ends(squares, best, [1], 12, 2)[0], 0.05)
    assert result.parameters().loc["K", "open"] == "upper"
    assert "(open)" in str(result) and b"(open)" in files["report.html"]
    assert b"open_upper" in files["table.csv"]
    assert "profile likelihood" in result.methods() and "sampled" not in result.methods()
    assert result.derive(twice="2 * V / K")["method"].tolist() == ["least_squares"]


def test_a_mode_beyond_a_gap_is_warned_of_and_left_out_of_the_interval():
    model = lagfit.Model(parameters={"a": "uniform(-5, 5)"}, outputs={"y": "a^2 * t"})
    result = profiled(model, (T, 4 * T + 0.1 * NOISE))
    assert result.converged and "several_modes" in result.flags
    np.testing.assert_allclose(np.abs(result.table().loc["a", ENDS].tolist()), 2, atol=0.05)


def test_an_optimum_in_another_valley_extends_an_interval_that_it_overlaps():
    """With b near 1 the data allow a from 0 to 1, and with b near -1 from 0.5 to 3."""
    level = "(b > 0 ? (a - 0.5) / 0.5 : (a - 1.75) / 1.25) * 1.96 / sqrt(12)"
    model = lagfit.Model(
        parameters={"a": "uniform(-5, 5)", "b": "uniform(-2, 2)"},
        outputs={"y": {"value": f"{level} + 100 * (b^2 - 1) * (t - 0.5)", "sd": "1"}},
    )
    surface = profiles.Surface(Signal(prepare(model, (T, 1e-3 * NOISE), Options())))
    optima = [surface.unconstrained(np.array(u)) for u in ([0.5, 1], [1.75, -1])]
    found = profiles.Profiles(surface, optima[0], {"a": lambda u: u[..., 0]}, 10_000)
    keys = [profiles.Key("a", side) for side in (-1, 1)]
    found.follow(dict.fromkeys(keys, 1.92), float)
    assert [found.ends[key].place for key in keys] == pytest.approx([0, 1], abs=0.01)
    assert not list(found.apart(optima, keys, float))
    assert [found.ends[key].place for key in keys] == pytest.approx([0, 3], abs=0.02)


@pytest.mark.parametrize("method", ["auto", "profile"])
def test_a_search_that_stalled_is_carried_on_by_the_chains_or_the_profiles(method, monkeypatch):
    def stalled(*arguments):
        curve = fitting.best_fit(*arguments)
        z = curve.z + 0.05
        optima = [replace(curve.optima[0], x=z)]
        return replace(curve, optima=optima, residuals=curve.problem.observed - curve.signal(z))

    monkeypatch.setattr("lagfit.workflow.fit.best_fit", stalled)
    t = np.linspace(0, 1, 100)
    y = 2 + 3 * t + 0.1 * np.random.default_rng(0).normal(size=100)
    result = lagfit.fit(line(), (t, y), noise="anchored", method=method, search="lazy")
    assert result.converged and "model_misfit" not in result.flags
    np.testing.assert_allclose(result.table()["estimate"], line_fit(t, y)[0] @ y, atol=0.005)


@pytest.mark.parametrize("cause", ["time", "work"])
def test_profiles_that_are_cut_short_say_so(cause, monkeypatch):
    def then_stop(self, key):
        end = follow(self, key)
        if cause == "time":
            current_deadline().seconds = 1e-9
        else:
            self._most = 0
        return end

    follow = profiles.Profiles._end
    monkeypatch.setattr(profiles.Profiles, "_end", then_stop)
    result = profiled(line(), (T, 2 + 3 * T + 0.2 * NOISE), "auto", time_limit=600)
    assert not result.converged and "not_converged" in result.flags
    assert ("out_of_time" in result.flags) == (cause == "time")
    assert "is unfinished" in str(result.summary["fits"]["iid"]["problems"])


def test_a_prior_that_the_data_contradict_is_warned_of():
    result = profiled(line(), (T, 2 + 3 * T + 0.02 * NOISE), priors={"b": "normal(0, 0.5)"})
    assert "prior_conflict" in result.flags


def test_profiles_refuse_what_their_likelihood_leaves_out():
    with pytest.raises(lagfit.InputError, match="cannot allow for censored values"):
        profiled(line(), (T, 2 + 3 * T + 0.2 * NOISE), lower_limit=2.5)
