"""The semantic cases of the SBML test suite: none wrong, and each refusal for a true cause."""

import os
import re
import tarfile
from collections import defaultdict
from functools import cache
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import lagfit
from lagfit.errors import InputError
from lagfit.inference import embedded
from lagfit.models.codegen.text import without_comments

pytestmark = pytest.mark.long

# The cases are dealt out in turn to these parts, each with the number that it must get right.
RIGHT = [92, 99, 99, 98, 93, 81, 88, 94]
_TIME = r"<csymbol[^>]*symbols/time[^>]*>[^<]*</csymbol>"
_TRIGGER = r"<trigger[^>]*><math[^>]*>"
_TIMED = rf"<apply><(geq|gt)/>{_TIME}"
# For each cause of refusal, what the suite's own tags or the file itself must then have.
EVIDENCE = {
    "submodels": r"comp:Submodel",
    "algebraic rules": r"<algebraicRule[^>]*><math",
    "fast reactions": r'fast="true"',
    "support delays": r"symbols/delay",
    "rateOf": r"symbols/rateOf",
    "compartments whose size changes": r"NonConstantCompartment",
    "events with a delay": r"<delay[^>]*><math",
    "events with a priority": r"<priority[^>]*><math",
    "events without a trigger": r"<event\b[^>]*(/>|>(?!<trigger))",
    "events at the very start": rf"{_TRIGGER}{_TIMED}<cn[^>]*>(0<|-)",
    "state-triggered events": rf"{_TRIGGER}((?!</trigger>).)*<ci>",
    "events whose trigger is neither": rf"{_TRIGGER}(?!{_TIMED})",
    "events whose size is not a fixed": r"<eventAssignment ((?!</eventAssignment>).)*<ci>",
    "the number -?(inf|nan)": r'<infinity|<notanumber|="-?INF"|="NaN"',
    "over the limit of 100": r"(<(species|rateRule|eventAssignment) .*?){101}",
}


@cache
def cases():
    """Each one's files by their suffix, and its tags."""
    archive = Path(os.environ.get("LAGFIT_FORMATS", "no folder"), "sbml-suite.tar.xz")
    if not archive.is_file():
        required = os.environ.get("LAGFIT_REQUIRE_RECORDINGS")
        (pytest.fail if required else pytest.skip)("no SBML test suite here: set LAGFIT_FORMATS")
    found = defaultdict(dict)
    with tarfile.open(archive) as tar:
        for member in tar:
            if match := re.search(r"(\d{5})-(sbml|settings|results)\b[^/]*$", member.name):
                found[match[1]][match[2]] = tar.extractfile(member).read()
            elif member.name.endswith("cases.tsv"):
                for row in pd.read_csv(tar.extractfile(member), sep="\t", dtype=str).itertuples():
                    found[row.case]["tags"] = str(row.tags)
    return sorted(found.items())


def signal_alone(program):
    """Without the model block, and the functions that only it calls.

    A simulation runs none of them, and they take most of stanc's time.
    """
    program = re.sub(r"(?ms)^model \{.*?^\}\n", "", without_comments(program))
    functions, blocks = program.removeprefix("\n").split("\ndata {", 1)
    called = ""
    for text, name in reversed(re.findall(r"(?ms)^( *\w[^({\n]* (\w+)\(.*?^ {0,2}\}$)", functions)):
        if re.search(rf"\b{name}\b", called + blocks):
            called = f"{text}\n{called}"
    return f"functions {{\n{called}}}\ndata {{{blocks}"


def outputs_of(sbml, settings):
    """In a formula a species is a concentration, unless it has only substance units."""
    species = {
        each.get("id"): each for each in ElementTree.fromstring(sbml).iterfind(".//{*}species")
    }
    outputs = []
    for key in settings["variables"]:
        text = "id_t" if key == "t" else key
        if key in species:
            is_amount = species[key].get("hasOnlySubstanceUnits") == "true"
            if is_amount != (key in settings["amount"]):
                text += f" {'/' if is_amount else '*'} {species[key].get('compartment')}"
        outputs.append(text)
    return {f"y{i}": text for i, text in enumerate(outputs)}


def fault_in(files, path):
    """What is wrong with lagfit's values, by the suite's own rule, or "" if nothing is."""
    lines = (line.partition(":") for line in files["settings"].decode().splitlines())
    settings = defaultdict(list, {key: re.findall(r"[^\s,]+", text) for key, _, text in lines})
    table = pd.read_csv(BytesIO(files["results"]), skipinitialspace=True).to_numpy(float)
    outputs, right = outputs_of(files["sbml"], settings), table[:, 1:]
    path.write_bytes(files["sbml"])
    model = lagfit.Model(
        sbml={"file": path}, parameters={"unused": "normal(0, 1)"}, outputs=outputs
    )
    found = lagfit.simulate(model, {"sigma": 0}, times=table[:, 0])[list(outputs)].to_numpy()
    close = np.isclose(found, right, float(settings["relative"][0]), float(settings["absolute"][0]))
    if close.all():
        return ""
    i, k = np.argwhere(~close)[0]
    return f"{settings['variables'][k]} at {table[i, 0]} is {found[i, k]}, not {right[i, k]}"


def is_true(refusal, files):
    known = files["tags"] + re.sub(r"\s*([<>])\s*", r"\1", files["sbml"].decode())
    return any(re.search(a, refusal) and re.search(b, known) for a, b in EVIDENCE.items())


@pytest.mark.parametrize("part", range(len(RIGHT)))
def test_each_case_is_right_or_truly_refused(part, tmp_path, monkeypatch):
    translated = embedded._translated
    monkeypatch.setattr(embedded, "_translated", lambda program: translated(signal_alone(program)))
    faults, right = {}, 0
    for case, files in cases()[part :: len(RIGHT)]:
        try:
            fault = fault_in(files, tmp_path / "model.xml")
            right += not fault
        except InputError as error:
            fault = "" if is_true(str(error), files) else f"refused: {error}"
        if fault:
            faults[case] = fault
    assert faults == {}
    assert right >= RIGHT[part]
