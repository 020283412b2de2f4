"""A PEtab problem's simulations by libRoadRunner and SymPy, which share no code with lagfit's."""

from pathlib import Path

import libsbml
import numpy as np
import pandas as pd
import petab.v1 as petab
import roadrunner
from petab.v1.math import sympify_petab

from lagfit.numerics.arrays import Floats

SETTLED = 1e9  # a time


def simulations(path: Path, conditions: int | None = None) -> Floats:
    """At the nominal parameters. With `conditions`, all but the first so many are NaN."""
    problem = petab.Problem.from_yaml(path)
    rows, nominal = problem.measurement_df, problem.parameter_df["nominalValue"].to_dict()
    before = rows.get("preequilibrationConditionId", pd.Series(np.nan, rows.index)).astype(object)
    found = pd.Series(np.nan, rows.index)
    groups = rows.groupby([rows["simulationConditionId"], before.fillna("")], sort=False)
    for (condition, earlier), measured in list(groups)[:conditions]:
        runner, given = _loaded(problem, nominal, condition)
        if earlier:
            resting = _loaded(problem, nominal, earlier)[0]
            resting.simulate(0, SETTLED, 2)
            for name in set(resting.model.getFloatingSpeciesIds()) - given:
                runner[name] = resting[name]
        now = 0.0
        for time, alike in measured.groupby(measured["time"].clip(upper=SETTLED)):
            if time > now:
                runner.simulate(now, now := time, 2)
            for index, row in alike.iterrows():
                found[index] = _observed(problem, nominal, runner, row)
    return found.to_numpy()


def _loaded(problem: petab.Problem, nominal: dict, condition: str) -> tuple[object, set[str]]:
    document = problem.sbml_document.clone()
    model, row = document.getModel(), problem.condition_df.loc[condition].dropna()
    given = {k: nominal.get(v, v) for k, v in row.items() if k != "conditionName"}
    for name, value in (nominal | given).items():
        if (element := model.getElementBySId(name)) is None:
            continue
        model.removeInitialAssignment(name)
        assignment = model.createInitialAssignment()
        assignment.setSymbol(element.getId())
        assignment.setMath(libsbml.parseL3Formula(repr(float(value))))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.integrator.maximum_num_steps = 1_000_000
    return runner, set(given)


def _observed(problem: petab.Problem, nominal: dict, runner: object, row: pd.Series) -> float:
    formula = sympify_petab(problem.observable_df.at[row["observableId"], "observableFormula"])
    overrides, values = petab.split_parameter_replacement_list(row.get("observableParameters")), {}
    for symbol in formula.free_symbols:
        name, species = str(symbol), problem.sbml_model.getSpecies(str(symbol))
        if name.startswith("observableParameter"):
            given = overrides[int(name.removeprefix("observableParameter").split("_")[0]) - 1]
            values[symbol] = nominal.get(given, given)
        elif species:
            values[symbol] = runner[name if species.getHasOnlySubstanceUnits() else f"[{name}]"]
        else:
            known = problem.sbml_model.getElementBySId(name) or name == "time"
            values[symbol] = runner[name] if known else nominal[name]
    return float(formula.xreplace(values))
