"""The [sbml] section of a model file."""

from collections.abc import Collection, Mapping
from pathlib import Path

from lagfit.errors import InputError, listed, number
from lagfit.models.custom.keys import TomlTable
from lagfit.models.sbml.document import Sbml, read_sbml
from lagfit.models.sbml.equations import Equations
from lagfit.models.sbml.maths import names_in

SMALL = 1e-3  # a start below which the solver's absolute tolerance follows it, as in molar units
Tables = Mapping[str, TomlTable]


def sbml_tables(path: Path, tables: Tables) -> dict[str, TomlTable]:
    """A model file's tables with an SBML model's equations. Its names replace SBML's values."""
    in_toml = {name for key in ("parameters", "constants", "inputs") for name in tables[key]}
    sbml, start = read_sbml(path), number(tables["time"].get("start", 0), "time.start")
    replaced = _replaced_locals(sbml, in_toml)
    overrides = {key: lambda _, name=name: name for key, name in replaced.items()}
    equations = Equations(sbml, in_toml, overrides, start=start)
    for key in sorted(in_toml & {*equations.state_ids, *equations.computed}):
        raise InputError(
            f"{key!r} varies in the SBML model, so it cannot be given a value; to fit a state's "
            "start, give it an initial assignment from a parameter"
        )
    states = equations.states(tables["inputs"])
    used = _names_used([tables[key] for key in ("expressions", "states", "outputs", "derived")])
    for key in equations.ids:
        try:
            name = equations.value(key)
        except InputError:  # what nothing uses need have no value
            if equations.name(key) in used:
                raise
        else:
            if key == "t" and key in used and equations.expressions.get(name) != "t":
                raise InputError(
                    f"'t' is time in a model file, but the SBML model has its own 't'; write "
                    f"{name} for that, or rename it there"
                )
    for name in sorted(equations.copied & {*tables["expressions"], *tables["states"]}):
        raise InputError(
            f"an initial assignment or an event of the SBML model uses {name!r}, so the model file "
            "cannot define it anew; change it in the SBML file"
        )
    scale = equations.largest_start()
    solver = {"absolute_tolerance": 1e-9 * scale} if 0 < scale < SMALL else {}
    return {
        **tables,
        "solver": {**solver, **tables["solver"]},
        "constants": {**equations.constants, **tables["constants"]},
        "expressions": {**equations.expressions, **tables["expressions"]},
        "states": {**states, **tables["states"]},
        "sbml": {},
    }


def _replaced_locals(sbml: Sbml, in_toml: Collection[str]) -> dict[str, str]:
    """For each local parameter that one of the model file's names replaces, that name."""
    replaced: dict[str, str] = {}
    for name in sorted(sbml.promoted.keys() & set(in_toml)):
        keys = [key for key in sbml.promoted[name] if key not in in_toml]
        model = sbml.model
        shadowed = model.getParameter(name) or model.getSpecies(name) or model.getCompartment(name)
        if len(keys) + bool(shadowed) > 1:
            raise InputError(
                f"{name!r} has several meanings in the SBML model, as a reaction has a local "
                f"parameter of that name; give values to those by the names {listed(keys)}"
            )
        replaced |= dict.fromkeys(keys, name)
    return replaced


def _names_used(entry: object) -> set[str]:
    """In the expressions of a table. A unit, a scale or a column is no expression."""
    if isinstance(entry, Mapping):
        plain = ("unit", "scale", "dose", "reset")
        is_entry = "value" in entry or "rate" in entry
        entry = [value for key, value in entry.items() if not (is_entry and key in plain)]
    if isinstance(entry, list):
        return set().union(*map(_names_used, entry))
    return names_in(entry) if isinstance(entry, str) else set()
