"""A synthetic PEtab problem with a closed form: A is made at the rate `feed`, and decays."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfCompartments><compartment id="cell" size="2" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="0" constant="false"
  hasOnlySubstanceUnits="false" boundaryCondition="false"/></listOfSpecies>
<listOfParameters>
  <parameter id="k" value="0.5" constant="true"/><parameter id="feed" value="3" constant="true"/>
</listOfParameters>
<listOfReactions><reaction id="net" reversible="true">
  <listOfProducts><speciesReference species="A" stoichiometry="1" constant="true"/></listOfProducts>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">{law}</math></kineticLaw>
</reaction></listOfReactions>{more}
</model></sbml>
"""
LAW = (
    "<apply><times/><ci>cell</ci><apply><minus/>{feed}"
    "<apply><times/><ci>k</ci><ci>A</ci></apply></apply></apply>"
)
INDEX = """format_version: 1
parameter_file: parameters.tsv
problems:
- condition_files: [conditions.tsv]
  measurement_files: [measurements.tsv]
  observable_files: [observables.tsv]
  sbml_files: [model.xml]
"""
TIME = np.arange(1, 121) / 10
TRUTH = {"k": 0.5, "gain": 2.0, "sd": 0.1}


def signal(k, gain):
    """From nothing under a feed of 3; and then from rest under that, with a feed of 1."""
    left = np.exp(-k * TIME)
    return np.append(3 * (1 - left), gain * (1 + 2 * left)) / k


def write(folder, rho=0.0, feed="<ci>feed</ci>", more="", **observable):
    """Returns the problem's file, and its measurements."""
    shocks = np.random.default_rng(3).normal(0, 0.1 * np.sqrt(1 - rho**2), (2, len(TIME)))
    y = signal(0.5, 2) + lfilter([1], [1, -rho], shocks).ravel()
    formulas = {
        "observableFormula": "observableParameter1_a * A",
        "noiseFormula": "noiseParameter1_a",
    }
    tables = {
        "conditions": {"conditionId": ["rich", "poor"], "feed": [3, 1]},
        "observables": {"observableId": ["a"], **formulas, **observable},
        "parameters": {
            "parameterId": list(TRUTH),
            "parameterScale": "log10",
            "lowerBound": 0.01,
            "upperBound": 10,
            "nominalValue": list(TRUTH.values()),
            "estimate": 1,
        },
        "measurements": {
            "observableId": "a",
            "preequilibrationConditionId": np.repeat(["", "rich"], len(TIME)),
            "simulationConditionId": np.repeat(["rich", "poor"], len(TIME)),
            "time": np.tile(TIME, 2),
            "measurement": y,
            "observableParameters": np.repeat(["1", "gain"], len(TIME)),
            "noiseParameters": "sd",
        },
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    (folder / "model.xml").write_text(SBML.format(law=LAW.format(feed=feed), more=more))
    (folder / "synthetic.yaml").write_text(INDEX)
    return folder / "synthetic.yaml", y
