"""Models that are linear in their states, which are solved exactly, against SciPy."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

import lagfit
from lagfit.inference.embedded import Density, Signal
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

RAMPED = {  # a step, a ramp and a step of an input that is in both A and b
    "parameters": {"k": "lognormal(0, 0.1)", "w": "lognormal(1, 0.1)"},
    "inputs": {"u": {"table": [[0, 1], [3, 1, 2], [5, 0]]}},
    "expressions": {"spring": "w^2 * (x - u)"},
    "states": {
        "x": {"initial": "k", "rate": "v"},
        "v": {"initial": "0", "rate": "-spring - (1 + u) * k * v"},
    },
    "outputs": {"y": "x + v^2"},
}
BLOCKS = {  # of a matrix, by their eigenvalues
    "real": lambda rng: [[-rng.uniform(0.1, 3)]],
    "zero": lambda rng: [[0.0]],
    "stiff": lambda rng: [[-3e4]],
    "repeated": lambda rng: np.eye(2, k=1) - rng.uniform(0.1, 2) * np.eye(2),
    "repeated zero": lambda rng: np.eye(2, k=1),
    "complex": lambda rng: rng.uniform(1, 6) * np.array([[-0.1, 1], [-1, -0.1]]),
}


def random_system(seed, units=False):
    """dx/dt = (a A + b B) x + u c, with steps of u and a bolus. At a = 1 and b = 0 it has the
    eigenvalues of two or three blocks, and b then splits them. With `units`, each state has
    its own, from 1e-15 to 1e24, and the blocks feed each other in one direction or in both."""
    rng = np.random.default_rng(seed)
    kinds = [list(BLOCKS)[seed % len(BLOCKS)], *rng.choice(list(BLOCKS), seed % 3)]
    form = block_diag(*(BLOCKS[kind](rng) for kind in kinds))
    turn = np.linalg.qr(rng.normal(size=form.shape))[0]
    A, B = turn @ form @ turn.T, rng.normal(size=form.shape)
    c, start = rng.normal(size=(2, len(A)))
    unit = 10.0 ** (units * rng.permutation([-15, 24, *rng.uniform(-15, 24, 4)])[: len(A)])
    if units and seed % 2:
        A, B = form.T + np.tril(B, -2), np.tril(B)
    steps = [[0.0, 1.0], [float(rng.uniform(1, 2)), -2.0], [3.0, 0.5]]
    states = {
        f"x{i}": {
            "initial": f"{start[i] * unit[i]} * a",
            "rate": " + ".join(
                f"({A[i, j]} * a + {B[i, j]} * b) * {unit[i] / unit[j]} * x{j}"
                for j in range(len(A))
                if A[i, j] or B[i, j]
            )
            + f" + {c[i] * unit[i]} * u",
        }
        for i in range(len(A))
    }
    states["x0"]["dose"] = [[2.5, 3.0 * unit[0]]]
    model = lagfit.Model(
        parameters={"a": "normal(1, 1)", "b": "normal(0, 1)"},
        inputs={"u": {"table": steps}},
        states=states,
        outputs={"y": " + ".join(f"x{i} / {size}" for i, size in enumerate(unit))},
    )
    times = np.r_[np.linspace(0.01, 4, 150), np.sort(rng.uniform(4, 5, 6))]

    def solution(a, b):
        x, values = np.append(start * a, 1), []
        for before, now in pairwise(sorted({*times, 2.5, *(row[0] for row in steps)})):
            u = [level for at, level in steps if at <= before][-1]
            generator = np.vstack([np.column_stack([a * A + b * B, u * c]), np.zeros(len(x))])
            x = expm((now - before) * generator) @ x
            x[0] += 3 * (now == 2.5)
            values += [x[:-1].sum()] * (now in times)
        return np.array(values)

    return model, times, solution


@pytest.mark.parametrize("units", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_random_linear_systems_and_their_gradients(seed, units):
    model, times, solution = random_system(seed, units)
    noise = np.random.default_rng(seed).normal(size=len(times))
    problem = prepare(model, (times, solution(1, 0) + noise), Options())
    assert problem.solver is None
    np.testing.assert_allclose(Signal(problem)(np.array([1.0, 0])), solution(1, 0), atol=1e-7)
    slopes = [solution(*point).imag / 1e-20 for point in [1, 0] + 1e-20j * np.eye(2)]
    gradient = Density(Posterior.iid(problem))(np.array([1.0, 0, 0]))[1]
    np.testing.assert_allclose(gradient[:2], slopes @ noise, rtol=1e-5, atol=1e-5)


def test_ramps_in_a_coefficient_go_to_the_solver_and_steps_do_not():
    def rates(t, state):
        u = 1 if t < 3 else (t - 1) / 2 if t < 5 else 0
        return [state[1], -9 * (state[0] - u) - (1 + u) * 0.4 * state[1]]

    model = lagfit.Model(**RAMPED)
    ours = lagfit.simulate(model, {"k": 0.4, "w": 3, "sigma": 0}, times="0:9:300")
    x, v = solve_ivp(rates, (0, 9), [0.4, 0], t_eval=ours["time"], rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose(ours["y"], x + v**2, atol=2e-5)
    legs = np.diff(prepare(model, ours, Options()).signal.stacked("first_leg"))
    assert (legs > 0).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("rate", "linear"),
    [
        ("-k * x", True),
        ("(1 - x) / k - (k > 1 ? x : 2 * x + 1)", True),
        ("-k * x * x", False),
        ("k / x", False),
        ("-k * t * x", False),
        ("x > k ? -x : -k", False),
        ("-exp(x)", False),
    ],
)
def test_linearity_is_found_from_the_equations(rate, linear):
    tables = {
        "parameters": {"k": "lognormal(0, 1)"},
        "states": {"x": {"initial": "3", "rate": rate}},
        "outputs": {"y": "x + k"},
    }
    data = pd.DataFrame({"time": np.arange(1, 21) / 20, "y": np.arange(20.0) % 3})
    found = prepare(lagfit.Model(**tables), data, Options())
    solver = {"method": "rk45", "relative_tolerance": 1e-9}
    general = prepare(lagfit.Model(**tables, solver=solver), data, Options())
    assert (found.solver is None, general.solver is None) == (linear, False)
    z = np.array([0.3])
    np.testing.assert_allclose(Signal(found)(z), Signal(general)(z), rtol=1e-5)
