"""Whole fits of problems that are stiff, that jump, that are large, or that run out of time."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import lagfit
from cases import QUICK
from lagfit.inference import ladder
from lagfit.inference.embedded import Signal
from lagfit.models.bounded import with_values
from lagfit.runtime.deadline import Deadline
from lagfit.workflow.fit import Interrupted
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

T = np.arange(200) * 0.1
NOISE = 0.1 * np.random.default_rng(2).normal(size=200)
WIDE = "lognormal(0, 1)"


def test_robertsons_stiff_problem_converges_under_priors_that_span_13_decades():
    time, rates = np.logspace(-4, 5, 46), [0.04, 3e7, 1e4]

    def rate(_, y):
        made, lost = rates[0] * y[0] - rates[2] * y[1] * y[2], rates[1] * y[1] ** 2
        return [-made, made - lost, lost]

    y = solve_ivp(rate, (0, 1e5), [1, 0, 0], "LSODA", time, rtol=1e-9, atol=1e-14).y
    y += [[0.01], [5e-7], [0.01]] * np.random.default_rng(0).normal(size=y.shape)
    model = lagfit.Model(
        parameters=dict.fromkeys(["k1", "k2", "k3"], "loguniform(1e-4, 1e9)"),
        states={
            "y1": {"initial": "1", "rate": "-k1 * y1 + k3 * y2 * y3"},
            "y2": {"initial": "0", "rate": "k1 * y1 - k2 * y2^2 - k3 * y2 * y3"},
            "y3": {"initial": "0", "rate": "k2 * y2^2"},
        },
        outputs={"A": "y1", "B": "y2", "C": "y3"},
    )
    data = {"time": time, **dict(zip("ABC", y, strict=True))}
    result = lagfit.fit(model, data, noise="iid", **QUICK)
    assert result.converged and {*result.flags} <= {"too_short"}
    np.testing.assert_allclose(result.table()["estimate"], rates, rtol=0.04)


JUMPS = {
    "a step": ({"outputs": {"y": "t > th ? g : 0"}}, 2.0 * (T > 1.234)),
    "a lagged bolus": (
        {
            "states": {"x": {"initial": "0", "rate": "-0.3 * x", "dose": [[0, 1]], "lag": "th"}},
            "outputs": {"y": "g * x"},
        },
        2 * (T > 1.234) * np.exp(-0.3 * (T - 1.234)),
    ),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_lies_between_its_two_samples_in_the_chains_and_in_the_anchored_fit(name):
    tables, clean = JUMPS[name]
    model = lagfit.Model(parameters={"g": WIDE, "th": "uniform(0, 5)"}, **tables)
    result = lagfit.fit(model, (T, clean + NOISE), noise="anchored", **QUICK)
    assert result.converged and not result.flags
    ends = result.table().loc["th", ["lower", "upper", "iid_lower", "iid_upper"]].tolist()
    np.testing.assert_allclose(ends, [1.2, 1.3] * 2, atol=0.012)


@pytest.mark.parametrize(("end", "a"), [("lower", 6.0), ("lower", 2.9), ("upper", -6.0)])
@pytest.mark.parametrize("room", [np.inf, 0.002])
def test_a_prior_that_is_cut_far_out_in_its_tail_has_scipys_quantiles(end, a, room):
    limits = sorted([a, a + np.sign(a) * room])
    other = {"upper" if end == "lower" else "lower": a + np.sign(a) * room} if room < 1 else {}
    b = {"prior": "normal(0, 0.1)", end: "a", **other}
    within = f"uniform({a - 1}, {a + 0.001})" if a > 0 else f"uniform({a - 0.001}, {a + 1})"
    model = lagfit.Model(parameters={"a": within, "b": b}, outputs={"y": "b + 0 * a"})
    problem = prepare(model, (T, NOISE), Options())
    for share in (0.01, 0.5, 0.99):
        right = stats.truncnorm(*np.multiply(limits, 10), 0, 0.1).ppf(share)
        ours = with_values(problem.bounded, {"a": a, "b_quantile": share})["b"]
        in_stan = Signal.of_values(problem)(np.array([a, share]))[0]
        np.testing.assert_allclose([ours - a, in_stan - a], right - a, rtol=1e-4)


def test_a_bound_far_out_in_a_prior_holds_the_fit_there_and_is_a_conflict():
    t = np.linspace(0, 10, 60)
    y = 5 + 0.6 * t + 3 * NOISE[:60]
    parameters = {"a": "normal(5, 1)", "b": {"prior": "normal(0, 0.1)", "lower": "a"}}
    model = lagfit.Model(parameters=parameters, outputs={"y": "a + b * t / 10"})
    result = lagfit.fit(model, (t, y), noise="iid", **QUICK)
    on_the_bound = least_squares(lambda a: a * (1 + t / 10) - y, [5]).x[0]
    assert result.converged and "prior_conflict" in result.flags
    np.testing.assert_allclose(result.table().loc[["a", "b"], "estimate"], on_the_bound, atol=0.01)


@pytest.mark.parametrize("noise", ["iid", pytest.param("ar1", marks=pytest.mark.long)])
def test_sixty_linear_parameters_have_the_intervals_of_generalised_least_squares(
    noise, monkeypatch
):
    t, rho, rng = np.linspace(0, 1, 600), 0.5 * (noise == "ar1"), np.random.default_rng(0)
    design = np.cos(np.outer(t, 30 * np.arange(60)))
    y = design @ rng.normal(size=60) + 0.1 * lfilter([1], [1, -rho], rng.normal(size=600))
    model = lagfit.Model(
        parameters={f"a{i}": "normal(0, 10)" for i in range(60)},
        outputs={"y": " + ".join(f"a{i} * cos({30 * i} * t)" for i in range(60))},
    )
    # Only a proposal that is close to the posterior lets Metropolis pass in two attempts.
    steps = ["metropolis", "metropolis", ladder.Stop.BUDGET]
    monkeypatch.setattr(ladder, "next_step", lambda _, tried, *rest: steps[len(tried)])
    result = lagfit.fit(model, (t, y), noise=noise, search="lazy", threads=1)
    assert result.converged and result.summary["method"] == "metropolis"
    assert "several_modes" not in result.flags
    rho = result.parameters()["median"].get("rho", 0)
    white = lfilter([1, -rho], [1], np.column_stack([design, y]), axis=0)
    best, squares = np.linalg.lstsq(white[:, :-1], white[:, -1])[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(white[:, :-1].T @ white[:, :-1])) * squares / 540)
    ends = (result.table()[["lower", "upper"]].to_numpy() - best[:, None]) / errors[:, None]
    np.testing.assert_allclose(ends, [[-1.96, 1.96]] * 60, atol=0.4)
    np.testing.assert_allclose(ends.mean(axis=0), [-1.96, 1.96], atol=0.04)


@pytest.mark.parametrize("cause", ["time", "Ctrl-C"])
def test_a_report_that_has_no_time_left_is_written_without_solving_the_model(
    cause, tmp_path, monkeypatch
):
    def progress(stage, _):
        if stage == "writing the report":
            monkeypatch.setattr(Signal, "_row", pytest.fail)
            monkeypatch.setattr(Deadline, "passed", property(lambda x: x.seconds < np.inf))
            if cause == "Ctrl-C":
                raise KeyboardInterrupt

    model = lagfit.Model(parameters={"g": WIDE}, outputs={"y": "g * t"})
    limit = 600 if cause == "time" else None
    with pytest.raises(Interrupted) if cause == "Ctrl-C" else nullcontext():
        lagfit.fit(
            model, (T, T + NOISE), tmp_path, method="quick", time_limit=limit, progress=progress
        )
    assert lagfit.load(tmp_path).table().loc["g", "estimate"] == pytest.approx(1, abs=0.01)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<svg" in page and ", 95% band" not in page


def test_refits_that_stall_are_not_shown_as_a_result_and_their_cure_works():
    """Three exponentials for one leave valleys that no refit gets along."""
    data = T, 2 + 5 * np.exp(-T / 4) + NOISE
    assert lagfit.fit("exponential", data, method="quick").converged
    stalled = lagfit.fit("triexponential", data, method="quick")
    assert not stalled.converged and "did not converge" in stalled.verdict
    assert "refits stalled" in stalled.warnings[stalled.flags.index("not_converged")]
    assert lagfit.fit("triexponential", data, method="profile").converged


@pytest.mark.parametrize("sizes", [False, True])
def test_parameters_of_different_outputs_share_a_solution_and_keep_their_differences(sizes):
    model = lagfit.Model(
        parameters=dict.fromkeys(["k", "a", "b", "s", "u"], WIDE),
        states={"x": {"initial": "1", "rate": "-k * x^2"}},
        outputs={
            "one": {"value": "a * x", "sd": "s * a"},
            "two": {"value": "b * x^2", "sd": "u + x"},
        },
    )
    signal = Signal(prepare(model, {"time": T, "one": NOISE, "two": -NOISE}, Options()))
    z, step = np.log([0.5, 2, 3, 0.1, 0.2]), np.full(5, 1e-3)
    function = signal.with_log_sizes if sizes else signal
    singly = [(function(z + nudge) - function(z - nudge)) / 2e-3 for nudge in np.diag(step)]
    before = signal.evaluations
    np.testing.assert_allclose(signal.jacobian(z, step, sizes=sizes).T, singly, atol=1e-12)
    assert signal.evaluations - before == 2 * (2 + sizes)
