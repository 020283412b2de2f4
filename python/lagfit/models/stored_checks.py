"""Check a stored model before it is used. It may have come from anyone, so it must name no file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from lagfit.errors import InputError
from lagfit.models.catalogue import BUILT_IN
from lagfit.models.custom.definition import SECTIONS
from lagfit.models.custom.keys import TomlTable, as_mapping, only_keys
from lagfit.models.priors import Prior, parse_prior
from lagfit.models.problem import Problem, SignalModel
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import StoredExperiment, StoredModel, StoredSeries, Summary
from lagfit.series.experiment import Dose, GivenSettings, rows_key

_Positive = Annotated[float, msgspec.Meta(gt=0)]
_Steps = Annotated[int, msgspec.Meta(gt=0, lt=2**31)]
_SOLVER = tuple[Literal["rk45", "bdf"], _Positive, _Positive, _Steps, bool]
_PRIOR = tuple[str, list[float], float | None, float | None]


@contextmanager
def as_damage() -> Iterator[None]:
    """What was accepted when it was fitted can be refused now only if it has changed."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"the result's model.json is damaged ({error}); restore it or run the fit again"
        ) from None


@as_damage()
def check_form(summary: Summary, stored: StoredModel, observed: Mapping[str, Floats]) -> None:
    """All that can be told before the model is read."""
    _check_tables(summary["model"], stored["tables"])
    if stored["solver"]:
        _typed(stored["solver"] + [False] * (len(stored["solver"]) == 4), _SOLVER, "its solver")
    for settings in [stored["settings"], *(each["settings"] for each in stored["experiments"])]:
        _check_settings(settings, has_protocol=not stored["tables"])
    for experiment in stored["experiments"]:
        _check_experiment(experiment)
    for series in stored["series"]:
        _check_series(series)
    runs = {series["experiment"] for series in stored["series"]}
    _require(runs == {*range(len(stored["experiments"]))}, "its series and experiments differ")
    count = sum(series["measured"] for series in stored["series"])
    _require(count == len(observed["y"]), "its series are not those of the draws")


def check_needs(model: SignalModel, stored: StoredModel) -> None:
    """That the data has what the model reads."""
    outputs = {series["output"] for series in stored["series"]}
    _require(outputs == {*range(len(model.outputs))}, "its series and outputs differ")
    _require(
        {*stored.get("population", ())} <= {*model.parameters}, "its population is of no parameter"
    )
    _require(
        len(stored.get("families", ())) in (0, len(outputs)), "its families and outputs differ"
    )
    needs = model.needs
    for each in stored["experiments"]:
        for names, given in [
            (needs.inputs, each["inputs"].keys() - {*map(rows_key, model.outputs)}),
            (needs.doses, each["doses"]),
            (needs.resets, each["resets"]),
        ]:
            _require({*names} == {*given}, f"the experiment {each['label']!r} has other columns")


def check_names(problem: Problem, summary: Summary, stored: StoredModel) -> None:
    """That the model has the parameters and outputs that were fitted."""
    fitted = summary["fits"]["iid"]["parameters"].keys() | {*problem.priors} - {*problem.of_signal}
    same = [*problem.priors] == [*stored["priors"]] and problem.priors.keys() <= fitted
    _require(same, "its parameters are not those that were fitted")
    _require([*problem.outputs] == [*summary["outputs"]], "its outputs are not those fitted")


def read_prior(name: str, row: object) -> Prior:
    family, arguments, lower, upper = _typed(row, _PRIOR, f"the prior of {name}")
    bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
    parse_prior(f"{family}({', '.join(map(repr, arguments))})", name).within(*bounds, name)
    return Prior(family, tuple(arguments), *bounds)


def _check_tables(name: str, tables: TomlTable) -> None:
    """A result holds an SBML file's equations and a Stan file's code, never their paths."""
    _require(bool(tables) or name in BUILT_IN, f"it has no tables, and {name!r} is not built in")
    only_keys(tables, SECTIONS, "it", "section")
    stan = as_mapping(tables.get("stan", {}), "[stan]")
    named = "sbml" in tables or "file" in stan or "#include" in str(stan.get("code"))
    _require(not named, "it names a file to read")


def _check_settings(settings: GivenSettings, has_protocol: bool) -> None:
    for key, value in settings.items():
        if key == "protocol" and has_protocol:
            _require(not isinstance(value, str), "it names a file to read")
            parts = _typed(value, dict[str, list[float]], "its protocol")
            _require(parts.keys() == {"boundary", "first", "last"}, "its protocol lacks a part")
            steps = np.diff(parts["boundary"])
            whole = len(steps) == len(parts["first"]) == len(parts["last"]) > 0
            _require(whole and (steps > 0).all(), "its protocol's parts do not match")
        else:
            _typed(value, float | str | bool | None, f"its setting {key}")


def _check_experiment(experiment: StoredExperiment) -> None:
    for kind, tables, widths in [
        ("input", experiment["inputs"], [2]),
        ("doses", experiment["doses"], [Dose.COMPARTMENT + 1, len(Dose)]),
        ("resets", experiment["resets"], [2]),
    ]:
        for name, columns in tables.items():
            whole = len(columns) in widths and len({*map(len, columns)}) == 1
            if whole and kind == "input":
                whole = len(columns[0]) > 0 and bool((np.diff(columns[0]) > 0).all())
            if whole and len(columns) == len(Dose):
                rows = np.array(columns).T
                trains = rows[(rows[:, Dose.STEADY] != 0) & (rows[:, Dose.AMOUNT] != 0)]
                whole = bool((trains[:, Dose.INTERVAL] > 0).all())
            _require(whole, f"its table of the {kind} {name} is out of shape")


def _check_series(series: StoredSeries) -> None:
    count = series["measured"] + len(series["censored"])
    _require(
        series["measured"] >= 0
        and count > 0
        and series["interval"] > 0
        and all(len(row) == 4 and abs(row[3]) == 1 for row in series["censored"])
        and all(0 <= sample < count for sample in series["early"]),
        "one of its series is out of shape",
    )


def _typed(value: object, kind: object, what: str) -> Any:
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{what}: {error}") from None


def _require(holds: object, cause: str) -> None:
    if not holds:
        raise InputError(cause)
