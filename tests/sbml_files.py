"""Small SBML models and PEtab problems, written from formulas."""

import libsbml
import pandas as pd

import lagfit
from problems import INDEX


def _filled(element, math=None, **attributes):
    for name, value in attributes.items():
        getattr(element, f"set{name}")(value)
    if math is not None:
        element.setMath(libsbml.parseL3Formula(math))
    return element


class Sbml:
    """A model in the compartment `cell`. Each method adds to it, and returns it."""

    def __init__(self, size=1, level=(3, 2), **parameters):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        _filled(self.model.createCompartment(), Id="cell", Size=size, Constant=False)
        for key, value in parameters.items():
            given = {} if value is None else {"Value": value}
            _filled(self.model.createParameter(), Id=key, Constant=False, **given)

    def species(self, key, start, **attributes):
        usual = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        usual |= {"Id": key, "Compartment": "cell", "InitialConcentration": start}
        _filled(self.model.createSpecies(), **usual | attributes)
        return self

    def reaction(self, key, law, takes=None, makes=None, local=(), **part):
        reaction = _filled(self.model.createReaction(), Id=key, Reversible=False)
        _filled(reaction.createKineticLaw(), law)
        for name, value in dict(local).items():
            _filled(reaction.getKineticLaw().createLocalParameter(), Id=name, Value=value)
        for species, create in [(takes, reaction.createReactant), (makes, reaction.createProduct)]:
            if species:
                _filled(create(), **{"Species": species, "Stoichiometry": 1} | part)
        return self

    def function(self, key, formula):
        _filled(self.model.createFunctionDefinition(), formula, Id=key)
        return self

    def rule(self, key, formula):
        _filled(self.model.createAssignmentRule(), formula, Variable=key)
        return self

    def rate(self, key, formula):
        _filled(self.model.createRateRule(), formula, Variable=key)
        return self

    def initial(self, key, formula):
        _filled(self.model.createInitialAssignment(), formula, Symbol=key)
        return self

    def event(self, trigger, key, formula, from_trigger_time=True, delay=None):
        event = _filled(self.model.createEvent(), UseValuesFromTriggerTime=from_trigger_time)
        _filled(event.createTrigger(), trigger, InitialValue=True, Persistent=True)
        _filled(event.createEventAssignment(), formula, Variable=key)
        if delay:
            _filled(event.createDelay(), delay)
        return self

    def write(self, folder, old="", new=""):
        path = folder / "model.xml"
        path.write_text(libsbml.writeSBMLToString(self.document).replace(old, new))
        return path

    def as_model(self, folder, *outputs, **tables):
        tables = {"parameters": {"unused": "normal(0, 1)"}} | tables
        named = {f"y{i}": text for i, text in enumerate(outputs)}
        return lagfit.Model(sbml={"file": self.write(folder)}, outputs=named, **tables)

    def as_problem(self, folder, measured, conditions=None, parameter=(), notes=(), **observable):
        """`measured` has rows of (pre-equilibration, condition, time); k is estimated, from 1."""
        self.write(folder)
        columns = ["preequilibrationConditionId", "simulationConditionId", "time"]
        usual = {"parameterId": "k", "parameterScale": "lin", "lowerBound": 0, "upperBound": 9}
        formulas = {"observableFormula": "A", "noiseFormula": 1}
        tables = {
            "conditions": {"conditionId": ["c"]} | (conditions or {}),
            "observables": [{"observableId": "y"} | formulas | observable],
            "parameters": [usual | {"nominalValue": 1, "estimate": 1} | dict(parameter)],
            "measurements": pd.DataFrame(measured, columns=columns).assign(
                observableId="y", measurement=1, **dict(notes)
            ),
        }
        for name, table in tables.items():
            pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
        (folder / "problem.yaml").write_text(INDEX)
        return folder / "problem.yaml"


def decay(**parameters):
    """dA/dt = -k A, from 1."""
    return Sbml(**{"k": 1} | parameters).species("A", 1).reaction("loss", "k * A", "A")
