"""The choice of ODE solver, and what is differenced through it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dosing
import lagfit
from cases import QUICK
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.embedded import count_rate_calls
from lagfit.inference.optimum import first_start
from lagfit.inference.work import quickest
from lagfit.runtime.deadline import OutOfTime
from lagfit.runtime.progress import silent
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare


def chain(fast, **more):
    """a decays into b at the rate `fast`, and b decays at the rate k.

    The term that is zero keeps the model from being solved as a linear one.
    """
    return lagfit.Model(
        parameters={"k": "lognormal(0, 1)", "fast": f"lognormal(log({fast}), 1)"},
        constants={"dose": 2},
        expressions={"half": "dose / 2", "start": "half + half^2"},
        states={
            "a": {"initial": "start", "rate": "0 * a * a - fast * a"},
            "b": {"initial": "0", "rate": "fast * a - k * b"},
        },
        outputs={"b": "b"},
        **more,
    )


def exact(t, k, fast, start=2):
    return start * fast / (fast - k) * (np.exp(-k * t) - np.exp(-fast * t))


def bound(model):
    data = lagfit.simulate(model, {"sigma": 0.01}, times="0.1:10:100")
    return prepare(model, data, Options())


@pytest.mark.parametrize(("fast", "had", "best"), [(3, "bdf", "rk45"), (1e5, "rk45", "bdf")])
def test_the_cheaper_solver_is_taken_either_way(fast, had, best):
    problem = bound(chain(fast))
    problem = replace(problem, solver=replace(problem.solver, method=had))
    assert quickest(problem, first_start(problem)[None]).solver.method == best


def test_the_rates_are_counted_in_the_event_loop():
    data = dosing.study()
    lagged = {"amount": dosing.TABLES["states"]["amount"] | {"lag": "k"}}
    problem = prepare(lagfit.Model(**dosing.TABLES | {"states": lagged}), data, Options())
    assert count_rate_calls(problem, first_start(problem)[None]) > 100


def test_a_solver_that_the_user_chose_is_kept():
    problem = bound(chain(3, solver={"method": "bdf"}))
    assert quickest(problem, first_start(problem)[None]).solver.method == "bdf"


def test_a_start_that_is_data_follows_the_constants():
    values = {"k": 0.5, "fast": 3, "sigma": 0}
    ours = lagfit.simulate(chain(3), values, times="0:10:50", settings={"dose": 4})
    np.testing.assert_allclose(ours["b"], exact(ours["time"], 0.5, 3, start=6), atol=1e-5)


def test_the_jacobian_holds_in_a_direction_that_the_data_all_but_miss():
    curve = fit_accurately(bound(chain(1e4)), generator(1), silent)
    t, nudged = curve.problem.times, np.exp(curve.z + 1e-20j * np.eye(2))
    analytic = np.column_stack([exact(t, *point).imag / 1e-20 for point in nudged])
    errors = np.linalg.norm(curve.jacobian(curve.z) - analytic, axis=0)
    assert (errors < 0.01 * np.linalg.norm(analytic, axis=0)).all()


def test_many_experiments_may_start_from_a_steady_state():
    model = lagfit.Model(
        parameters={"k": "lognormal(0, 1)"},
        constants={"feed": {"column": "feed"}},
        states={"x": {"initial": "0", "rate": "feed - k * x"}},
        outputs={"x": "x"},
        time={"steady_state": True},
    )
    rows = [(e, 1 + e, t) for e in range(40) for t in range(1, 3 + e % 3)]
    design = pd.DataFrame(rows, columns=["experiment", "feed", "time"])
    ours = lagfit.simulate(model, {"k": 0.5, "sigma": 0}, at=design)
    np.testing.assert_allclose(ours["x"], 2 * design["feed"], rtol=1e-5)


def test_where_sampling_is_out_of_reach_each_mode_is_kept_and_labelled(monkeypatch):
    def out_of_time(*arguments):
        raise OutOfTime

    data = lagfit.simulate(chain(3), {"sigma": 0.01, "rho": 0.8}, times="0:10:400", noise="ar1")
    sampled = lagfit.fit(chain(3), data, noise="ar1", **QUICK)
    monkeypatch.setattr("lagfit.workflow.fitting.climb", out_of_time)
    result = lagfit.fit(chain(3), data, noise="ar1", time_limit=600, **QUICK)
    assert (result.flags[0], result.converged, result.selected) == ("out_of_time", False, "ar1")
    assert "normal approximation" in repr(result)
    assert "model_misfit" not in result.flags
    best = lagfit.residuals(chain(3), data)["residual"].std()
    assert result.fitted("iid")["residual"].std() == pytest.approx(best, rel=1e-3)
    np.testing.assert_allclose(result.table()["vir"], sampled.table()["vir"], rtol=0.35)


def test_a_mode_in_many_dimensions_is_found():
    model = lagfit.Model(
        parameters={"k": "lognormal(0, 1)", "A": {"prior": "lognormal(1, 1)", "per": "experiment"}},
        outputs={"y": "A * exp(-k * t)"},
    )
    design = pd.DataFrame(
        [(e, t / 5) for e in range(22) for t in range(30)], columns=["experiment", "time"]
    )
    data = lagfit.simulate(model, {"k": 0.5, "A": 3, "sigma": 0.01}, at=design)
    result = lagfit.fit(model, data, noise="iid", method="laplace", **QUICK)
    assert (result.summary["method"], result.converged) == ("laplace", True)
    assert "optimum_unsure" not in result.flags
    assert result.table().loc["k", "estimate"] == pytest.approx(0.5, abs=0.002)
