"""Read data under options as they are typed, and follow the advice in a refusal."""

import re
import shlex

import pytest

import lagfit
from lagfit.cli.parser import build_parser
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

_WORD = r"(?:'[^']*'|\S*[^\s,;])"


def saved(folder, rows, name="data.csv"):
    path = folder / name
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return path


def _parsed(typed):
    options = vars(build_parser().parse_args(["fit", "model", *shlex.split(typed), "--out", "out"]))
    (data,) = options.pop("data")
    return data, {k: v for k, v in options.items() if k not in ("command", "model", "out")}


def dataset(model, typed):
    data, options = _parsed(typed)
    return prepare(model, data, Options.checked(options)).dataset


def best_fit(model, typed):
    data, options = _parsed(typed)
    return lagfit.residuals(model, data, **options).attrs["optimum"]


def advice(model, typed, cause):
    """Each run of options in the cure for a refusal."""
    with pytest.raises(lagfit.InputError, match=cause) as refusal:
        dataset(model, typed)
    cure = str(refusal.value).rpartition("; ")[2]
    return [found.strip() for found in re.findall(rf"(?:--[\w-]+ {_WORD} ?)+", cure)]


def model(outputs, parameters=None, **tables):
    return lagfit.Model(
        parameters=parameters or {"k": "lognormal(0, 2)"}, outputs=outputs, **tables
    )
