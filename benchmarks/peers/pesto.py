"""pyPESTO with libRoadRunner, which needs no compiler. It has no sensitivities, as AMICI would."""

import logging
import time
from pathlib import Path

import fides
import numpy as np
import petab.v1
import pypesto.optimize
import pypesto.petab
import pypesto.profile
import pypesto.sample
from pypesto.objective.roadrunner import SolverOptions

from benchmarks.peers.samplers import CHAINS
from lagfit.numerics.arrays import Floats

OPTIMISERS = {
    "L-BFGS-B": lambda: pypesto.optimize.ScipyOptimizer("L-BFGS-B"),
    "Fides": lambda: pypesto.optimize.FidesOptimizer(
        hessian_update=fides.BFGS(), verbose=logging.ERROR
    ),
}


def load(path: Path) -> pypesto.Problem:
    """With lagfit's relative tolerance."""
    logging.disable(logging.ERROR)
    given = petab.v1.Problem.from_yaml(str(path))
    # Its importer hands libRoadRunner the logarithm of a fixed parameter on the log scale.
    given.parameter_df.loc[given.parameter_df["estimate"] == 0, "parameterScale"] = "lin"
    problem = pypesto.petab.PetabImporter(given, simulator_type="roadrunner").create_problem()
    problem.objective.solver_options = SolverOptions(
        relative_tolerance=1e-6, absolute_tolerance=1e-9
    )
    return problem


def optima(path: Path, optimiser: str, seconds: float) -> tuple[list[float], float]:
    """Minus the log likelihood from each of as many random starts as there is time for."""
    problem, values = load(path), []
    problem.objective = pypesto.objective.FD(problem.objective, method="forward", delta_fun=1e-3)
    np.random.seed(1)
    began = time.process_time()
    while time.process_time() < began + seconds:
        found = pypesto.optimize.minimize(problem, OPTIMISERS[optimiser](), 1, progress_bar=False)
        values.append(found.optimize_result.fval[0])
    return values, time.process_time() - began


def profiles(
    path: Path, start: dict[str, float], names: list[str], fall: float
) -> dict[str, tuple[float, float]]:
    """The ends at which the log likelihood has fallen so far. It finds the optimum near `start`."""
    problem = load(path)
    problem.objective = pypesto.objective.FD(problem.objective, method="forward", delta_fun=1e-4)
    problem.objective.obj.solver_options = SolverOptions(
        relative_tolerance=1e-9, absolute_tolerance=1e-12
    )
    logged = {
        k: scale == "log10" for k, scale in zip(problem.x_names, problem.x_scales, strict=True)
    }
    guess = [np.log10(start[k]) if logged[k] else start[k] for k in problem.x_names if k in start]
    problem.set_x_guesses([problem.get_full_vector(np.array(guess), problem.x_fixed_vals)])
    optimiser = pypesto.optimize.ScipyOptimizer("L-BFGS-B", options={"ftol": 1e-5, "maxiter": 100})
    result = pypesto.optimize.minimize(problem, optimiser, 1, progress_bar=False)
    places = [problem.x_names.index(name) for name in names]
    options = pypesto.profile.ProfileOptions(
        ratio_min=np.exp(-fall), delta_ratio_max=0.4, max_step_size_absolute=0.5
    )
    pypesto.profile.parameter_profile(
        problem,
        result,
        optimiser,
        profile_index=places,
        profile_options=options,
        progress_bar=False,
    )
    found = {}
    for name, i in zip(names, places, strict=True):
        profile = result.profile_result.list[0][i]
        low, high = pypesto.profile.calculate_approximate_ci(
            profile.x_path[i], profile.ratio_path, np.exp(-fall)
        )
        found[name] = (10**low, 10**high) if logged[name] else (low, high)
    return found


def adaptive_metropolis(path: Path, known: dict[str, Floats], draws: int) -> tuple[Floats, float]:
    """Started at known draws of the posterior, with their covariance. Logarithms to base 10."""
    problem = load(path)
    sample = np.log10([known[problem.x_names[i]].ravel() for i in problem.x_free_indices]).T
    options = {"cov0": 2.38**2 / sample.shape[1] * np.cov(sample.T), "show_progress": False}
    options["threshold_sample"] = len(sample)  # so that it does not forget that covariance at once
    np.random.seed(1)
    chains, began = [], time.process_time()
    for start in sample[:: len(sample) // CHAINS][:CHAINS]:
        sampler = pypesto.sample.AdaptiveMetropolisSampler(options)
        found = pypesto.sample.sample(problem, draws, sampler, start)
        chains.append(found.sample_result.trace_x[0])
    return np.array(chains), time.process_time() - began
