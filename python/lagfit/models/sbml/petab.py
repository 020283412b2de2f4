"""Read a PEtab problem's files, and refuse at once what lagfit does not support."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.models.sbml.document import MAX_BYTES, Sbml, read_sbml
from lagfit.models.sbml.maths import library, unsupported
from lagfit.models.sbml.stray import refuse_stray_columns
from lagfit.reading.layouts.cells import read_bytes

_NEEDED = {
    "measurement": ["observableId", "simulationConditionId", "time", "measurement"],
    "observable": ["observableFormula", "noiseFormula"],
    "parameter": ["estimate"],
    "condition": [],
}
_BASES = {"lin": 0.0, "log": 1.0, "log10": float(np.log(10))}


@dataclass(frozen=True)
class Petab:
    path: Path
    sbml: Sbml
    measurements: pd.DataFrame
    observables: pd.DataFrame
    parameters: pd.DataFrame
    conditions: pd.DataFrame


def read_petab(path: Path) -> Petab:
    petab, yaml = library("petab.v1"), library("yaml")
    try:
        index = yaml.safe_load(read_bytes(path, MAX_BYTES))
        version = str(index["format_version"])
        if not version.startswith("1"):
            raise InputError(
                f"{path} is PEtab {version[:10]}, and lagfit reads only version 1; give the "
                "problem's version 1 files if it has them, or write a model file that names its "
                "SBML file in [sbml], and give the measurements as data"
            )
        (problem,) = index["problems"]
        for key, owner in [("extensions", index), ("mapping_files", problem)]:
            if owner.get(key):
                raise InputError(f"{path} has {key}, which lagfit does not support; remove that")
        (sbml,) = _local(path, problem["sbml_files"])
        names = {
            kind: _local(path, problem[f"{kind}_files"]) for kind in _NEEDED if kind != "parameter"
        }
        names["parameter"] = _local(path, index["parameter_file"])
    except InputError:
        raise
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError) as error:
        cause = (
            f"it lacks {error}"
            if isinstance(error, KeyError)
            else " ".join(str(error).split())[:100]
        )
        raise InputError(
            f"{path} is not a PEtab problem with one SBML model ({cause}); correct it"
        ) from None
    document, tables = read_sbml(sbml), []
    for kind, needed in _NEEDED.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                table = pd.concat(
                    getattr(petab, f"get_{kind}_df")(str(name)) for name in names[kind]
                )
        except Exception as error:  # petab lets the errors of pandas through
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"cannot read the {kind} table of {path} ({cause}); correct it"
            ) from None
        if lacking := [column for column in needed if column not in table]:
            raise InputError(f"the {kind} table of {path} has no column {lacking[0]}; add it")
        if table.index.hasnans:
            raise InputError(f"the {kind} table of {path} has a row without an ID; give it one")
        if kind != "measurement" and table.index.has_duplicates:
            twice = table.index[table.index.duplicated()][0]
            raise InputError(f"the {kind} table of {path} has {twice!r} twice; keep one")
        tables.append(table.reset_index(drop=True) if kind == "measurement" else table)
    refuse_stray_columns(dict(zip(_NEEDED, tables, strict=True)), path)
    if others := set(tables[1].get("noiseDistribution", pd.Series()).dropna()) - {"normal"}:
        raise unsupported(f"{min(others)} noise")
    return Petab(path, document, *tables)


def _local(path: Path, names: str | list[str]) -> list[Path]:
    listed = [names] if isinstance(names, str) else names
    if remote := [name for name in listed if "://" in name]:
        raise InputError(
            f"{path} names the address {remote[0][:80]}; download it, and name the file"
        )
    return [path.parent / name for name in listed]


def log_factor(scale: object, what: str) -> float:
    """What turns a value on that scale into a natural logarithm; 0 for the linear scale."""
    name = "lin" if pd.isna(scale) else str(scale)
    if name not in _BASES:
        raise InputError(f"{what} is {name[:20]!r}; give lin, log or log10")
    return _BASES[name]
