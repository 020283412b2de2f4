"""A PEtab problem as a model file's tables and a dataset, in which each condition is an experiment.

Whatever differs between conditions is a constant, whose value is a number or a parameter's name.
"""

import numpy as np
import pandas as pd

from lagfit.errors import InputError, listed, number
from lagfit.models.custom.definition import Model
from lagfit.models.sbml.conditions import Conditions, Value
from lagfit.models.sbml.equations import Entry
from lagfit.models.sbml.maths import formula_tree, names_in, unsupported
from lagfit.models.sbml.measurements import Run, checked_rows, conditions_in, dataset_of, runs_of
from lagfit.models.sbml.observables import Observable
from lagfit.models.sbml.parameters import is_estimated, nominal_value, parameter_entry
from lagfit.models.sbml.petab import Petab
from lagfit.models.sbml.steady import depends_on_time, distant_time, require_settled
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import Experiment

SWITCH_WIDTH = 1e-4  # of the time measured
_ANY_PRIOR = {"prior": "normal(0, 1)"}


class Translation:
    def __init__(self, petab: Petab) -> None:
        self.petab, self._rows = petab, checked_rows(petab)
        self._estimated = [
            key for key, row in petab.parameters.iterrows() if is_estimated(key, row)
        ]
        rows, formulas = self._rows, petab.observables[["observableFormula", "noiseFormula"]]
        in_formulas = names_in(",".join(map(str, formulas.to_numpy().flat)))
        rests = (rows["preequilibrationConditionId"] != "").any()
        self._conditions = Conditions(petab, conditions_in(rows), in_formulas, rests)
        self.equations = self._conditions.equations
        self._check_parameters(in_formulas)
        self._observables = [
            Observable(row, rows[rows["observableId"] == key], self.equations, self._value)
            for key, row in petab.observables.iterrows()
            if key in set(rows["observableId"])
        ]

    def parameter(self, key: str) -> str:
        """Its name in results."""
        return self.equations.given_name(key)

    def nominal(self) -> dict[str, float]:
        table = self.petab.parameters
        return {self.parameter(key): nominal_value(key, table.loc[key]) for key in self._estimated}

    def model_and_data(self, priors: bool = True) -> tuple[Model, Dataset]:
        """The likelihood alone needs no `priors`, so it can do without them and the bounds."""
        equations, table, rows = self.equations, self.petab.parameters, self._rows
        by_key = {each.key: dict(each.output) for each in self._observables}
        known = {each.key: each.sizes for each in self._observables if each.sizes is not None}
        states = equations.states()
        latest = float(np.max(rows["time"].where(np.isfinite(rows["time"]), 0)))
        distant = self._distant_time(latest, states, by_key)
        runs = runs_of(rows, known, distant)
        rests = any(run.before for run in runs)
        experiments = [Experiment(run.label, settings=self._settings(run, rests)) for run in runs]
        time: Entry = {"switch_width": SWITCH_WIDTH * (latest or 1)} if states else {}
        if distant:
            require_settled(equations, states, by_key, distant)
        if rests and states:
            time["steady_state"] = equations.name("rests first")
            time["before"] = self._conditions.before()
            for name, value in self._conditions.after_rest().items():
                states[name]["rested"] = f"{equations.name('goes on')} ? ({value}) : {name}"
        parameters = {
            self.parameter(key): parameter_entry(key, table.loc[key]) if priors else _ANY_PRIOR
            for key in self._estimated
        }
        fixed = {
            self.parameter(key): nominal_value(key, row)
            for key, row in table.drop(self._estimated).iterrows()
            if not pd.isna(row.get("nominalValue")) or self._is_used(key, states, by_key)
        }
        from_columns = {name: {"column": name} for name in experiments[0].settings}
        path = self.petab.path
        model = Model(
            (path.resolve().parent.name if path.stem == "problem" else "") or path.stem,
            parameters=parameters or {equations.name("unused"): _ANY_PRIOR},
            constants={**equations.constants, **fixed, **from_columns},
            expressions=equations.expressions,
            states=states,
            outputs={
                equations.name(f"output {key}").removeprefix("output_"): entry
                for key, entry in by_key.items()
            },
            time=time,
            solver={"method": "bdf"} if distant and states else {},
        )
        sizes = pd.Series(np.nan, rows.index)
        for given_sizes in known.values():
            sizes[given_sizes.index] = given_sizes
        return model, dataset_of(self.petab, runs, experiments, list(by_key), sizes)

    def _check_parameters(self, in_formulas: set[str]) -> None:
        petab, rows = self.petab, self._rows
        cells = [*petab.conditions.to_numpy().flat, *rows["observableParameters"].unique()]
        named = names_in(",".join(map(str, [*cells, *rows["noiseParameters"].unique()])))
        named |= {*in_formulas, *self.equations.ids}
        for key in petab.parameters.index:
            if key in self.equations.computed:
                raise InputError(
                    f"the parameter table has {key!r}, which a rule of the model sets; remove one"
                )
            if key in petab.sbml.promoted and key not in named:
                raise InputError(
                    f"the parameter table has {key!r}, which is local to a reaction; make it "
                    f"global in the SBML model, or call it {listed(petab.sbml.promoted[key])}"
                )

    def _is_used(self, key: str, *tables: dict[str, Entry]) -> bool:
        texts = [str(x) for table in tables for entry in table.values() for x in entry.values()]
        return self.parameter(key) in self.equations.sources(",".join(texts))

    def _distant_time(
        self, latest: float, states: dict[str, Entry], outputs: dict[str, Entry]
    ) -> float | None:
        """What stands for time = inf, unless the states can just settle from their start."""
        steady = self._rows[np.isinf(self._rows["time"])]
        for key in steady["observableId"].unique():
            if "t" in self.equations.sources(f"{outputs[key]['value']}, {outputs[key].get('sd')}"):
                raise unsupported(f"time = inf for {key}, whose formula depends on the time")
        rested = (steady["preequilibrationConditionId"] != "").any()
        if len(steady) and (rested or depends_on_time(self.equations, states)):
            return distant_time(latest, states)
        return None

    def _value(self, given: object, where: str) -> Value:
        """From a number, or from the ID of a parameter in its table or else in the model."""
        table, text, model = self.petab.parameters, str(given).strip(), self.equations.model
        if text in self._estimated:
            return self.parameter(text)
        if text in table.index:
            return nominal_value(text, table.loc[text])
        if model.getParameter(text):
            if (value := self.equations.fixed(formula_tree(text, model, where))) is None:
                raise InputError(
                    f"{where} is {text!r}, whose value varies or depends on the tables; give a "
                    "number, or an ID from the parameter table"
                )
            return value
        try:
            return number(text, where)
        except InputError:
            raise InputError(
                f"{where} is {text[:60]!r}; give a number, or a parameter's ID"
            ) from None

    def _settings(self, run: Run, rests: bool) -> dict[str, Value]:
        settings = self._conditions.settings(run.condition, self._value)
        if rests:
            earlier = self._conditions.settings(run.before or run.condition, self._value)
            settings |= {other: earlier[name] for name, other in self._conditions.before().items()}
            settings[self.equations.name("rests first")] = float(bool(run.before))
        if rests and self._conditions.after_rest():
            ends_there = run.steady and not run.rows["time"].any()
            settings[self.equations.name("goes on")] = float(not ends_there)
        for observable in self._observables:
            settings |= observable.settings(run.rows)
        return settings
