"""A result's model.json is checked, names no file, and keeps the meaning that it had."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lagfit
from lagfit.models.stored import restore
from lagfit.report.store import read_model

STORED = Path(__file__).parent / "stored" / "format-1-with-events"


def sent(tmp_path, edit, name=None):
    folder = Path(shutil.copytree(STORED, tmp_path / "sent"))
    for file, change in [("model.json", edit), ("summary.json", lambda s: s.update(model=name))]:
        content = json.loads((folder / file).read_text())
        if name or file == "model.json":
            change(content)
        (folder / file).write_text(json.dumps(content))
    return folder


def test_doses_stored_under_earlier_rules_predict_what_they_did():
    """It has a scaled infusion that runs through resets, a CMT of another state, and a covariate.
    predicted.csv is from the version that fitted it."""
    ours, then = lagfit.load(STORED).predict(), pd.read_csv(STORED / "predicted.csv")
    columns = ["time", "median", "lower", "upper"]
    np.testing.assert_allclose(ours[columns], then[columns], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("how", ["sbml", "stan", "include", "folder", "name", "protocol", "own"])
def test_a_stored_model_cannot_name_a_file(how, tmp_path):
    path = tmp_path / "private.toml"
    path.write_text("# vector f(")
    plain = {"parameters": {"k": "lognormal(0, 1)"}, "outputs": {"DV": {}}}
    tables = {
        "sbml": plain | {"sbml": {"file": str(path)}},
        "stan": plain | {"stan": {"function": "f", "file": str(path)}},
        "include": plain | {"stan": {"function": "f", "code": f"#include {path}\n// f("}},
        "folder": plain | {"folder": str(tmp_path)},
    }

    def edit(model):
        model["tables"] = tables.get(how, {})
        if how in ("protocol", "own"):
            (model["experiments"][0] if how == "own" else model)["settings"]["protocol"] = str(path)

    folder = sent(tmp_path, edit, {"name": str(path), "protocol": "herg", "own": "herg"}.get(how))
    cause = {"folder": "unknown section", "name": "not built in"}.get(how, "names a file")
    with pytest.raises(lagfit.InputError, match=f"model.json is damaged.*{cause}"):
        lagfit.predict(folder)


def damaged(value):
    """Copies with one part missing, or of another type or size. Of a list, only the first part."""
    yield from [None, "x", -1, 99, [], {}]
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 4)):
            for part in damaged(value[key]) if key in (0, 3) or isinstance(key, str) else ():
                changed = copy.copy(value)
                changed[key] = part
                yield changed
            changed = copy.copy(value)
            del changed[key]
            yield changed


def test_any_damage_is_refused_or_leaves_a_model(tmp_path):
    result, refused = lagfit.load(STORED), 0
    for model in damaged(result.model):
        (tmp_path / "model.json").write_text(json.dumps(model))
        try:
            stored = read_model(tmp_path, result.summary)
            problem = restore(result.summary, stored, result.arrays["iid"].observed)[1]
        except lagfit.InputError as error:
            refused += 1
            assert "damaged" in str(error)
        else:
            assert (list(problem.priors), len(problem.signal_index)) == (["k", "F"], 26)
    assert refused > 300
