"""The error of finite differences through a fit's solver, at each published problem's nominal fit.

The reference takes a tenth of the step, and a solver a million times as tight unless the model is
solved exactly. What counts is the effect on standard errors.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.common import publish
from lagfit.inference.embedded import Signal
from lagfit.inference.optimum import IidOptimum, first_start
from lagfit.inference.squares import LeastSquares, spreads
from lagfit.inference.work import use_bdf_if_stiff
from lagfit.models.problem import Problem, Solver
from lagfit.models.sbml.collection import published_problems
from lagfit.numerics.optimise import Minimum
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare


def errors(problem: Problem) -> tuple[float, float]:
    """The greatest relative error of a standard error: by theory's Jacobian, and the search's."""
    z = first_start(problem)
    problem = use_bdf_if_stiff(problem, z)
    target = LeastSquares(signal := Signal(problem))
    optimum = target.with_priors(Minimum(z, 0.0, target.derivatives(z)[1], True))
    curve = IidOptimum(signal, [optimum], problem.observed - signal(z))
    tight = problem.solver and Solver("bdf", 1e-12, problem.solver.absolute_tolerance / 1e4, 10**6)
    size = np.exp(signal.with_log_sizes(z)[len(problem.observed) :])

    def standard_errors(jacobian: np.ndarray) -> np.ndarray:
        rows = jacobian / size[:, None]
        return np.sqrt(np.diag(np.linalg.inv(rows.T @ rows + np.diag(spreads(problem) ** -2.0))))

    exact = standard_errors(Signal(replace(problem, solver=tight)).jacobian(z, target.step / 10))
    central, forward = curve.jacobian(z), signal.jacobian(z, target.step, signal(z))
    return tuple(float(np.abs(standard_errors(j) / exact - 1).max()) for j in (central, forward))


if __name__ == "__main__":
    rows = [
        [name.partition("_")[0], *(f"{x:.2%}" for x in errors(prepare(name, None, Options())))]
        for name in published_problems()
    ]
    publish("published/jacobians.md", pd.DataFrame(rows, columns=["problem", "theory", "search"]))
