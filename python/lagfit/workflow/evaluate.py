"""A PEtab problem's likelihood at its nominal parameters."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.inference.accuracy import cannot_evaluate
from lagfit.inference.embedded import Signal
from lagfit.models.catalogue import find_model
from lagfit.models.problem import Solver
from lagfit.models.sbml.collection import is_petab, problem_file
from lagfit.models.sbml.petab import Petab, read_petab
from lagfit.models.sbml.translation import Translation

# Relative, and absolute as a share of a fit's. Rounding can put the first out of a solver's reach.
TOLERANCES = [(1e-9, 1e-4), (1e-9, 1e-2), (1e-7, 1.0)]


class Evaluation(TypedDict):
    """What `evaluate` returns, as a dict.

    Attributes:
        llh: The log likelihood.
        chi2: The sum of the squared residuals, each divided by its noise's standard deviation.
        simulations: The model's values, in the order of the measurement table.
    """

    llh: float
    chi2: float
    simulations: list[float]


def evaluate(problem: str | os.PathLike[str]) -> Evaluation:
    """Simulate a PEtab problem at its nominal parameters, and score it under its own noise.

    Args:
        problem: The path of its .yaml file.

    Returns:
        The log likelihood, the chi-square and the simulated values.
    """
    if not is_petab(Path(problem)):
        raise InputError(f"{problem} is no PEtab problem; give its .yaml file")
    petab = read_petab(problem_file(Path(problem)))
    if len(petab.measurements) != 1:
        return _at_nominal_values(petab)
    # The Stan programs need two values, and two alike have twice the log likelihood of one.
    twice = pd.concat([petab.measurements] * 2, ignore_index=True)
    both = _at_nominal_values(replace(petab, measurements=twice))
    return {
        "llh": both["llh"] / 2,
        "chi2": both["chi2"] / 2,
        "simulations": both["simulations"][:1],
    }


def _at_nominal_values(petab: Petab) -> Evaluation:
    translation = Translation(petab)
    model, dataset = translation.model_and_data(priors=False)
    bound, nominal = find_model(model).bind(dataset, {}, {}, ()), translation.nominal()
    point = np.array([nominal.get(name, 0.0) for name in bound.priors])
    for relative, share in TOLERANCES:
        usual = bound.solver
        solver = usual and Solver("bdf", relative, share * usual.absolute_tolerance, 200_000)
        signal = Signal.of_values(replace(bound, solver=solver))
        values, log_size = np.split(signal.with_log_sizes(point), 2)
        if np.isfinite(values + log_size).all():
            break
    else:
        cure = ", and for noise that is not positive"
        if np.isinf(pd.to_numeric(petab.measurements["time"])).any():
            cure += "; at time = inf, the states must reach a steady state"
        raise cannot_evaluate(signal, "at the nominal parameters", cure)
    squares = ((bound.observed - values) / np.exp(log_size)) ** 2
    logged = np.isin(bound.each_observation(lambda s: s.output), bound.log_outputs)
    llh = -np.sum(squares / 2 + log_size + np.log(2 * np.pi) / 2) - bound.observed[logged].sum()
    values[logged] = np.exp(values[logged])
    order = np.argsort(np.concatenate([series.rows for series in bound.dataset.series]))
    return {"llh": float(llh), "chi2": float(squares.sum()), "simulations": values[order].tolist()}
