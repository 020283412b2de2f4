"""PEtab's settings where version 1 does not read them: misspelt, repeated, or in another table."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from lagfit.errors import InputError

# The columns that change a result, with what an empty cell means. Any other is a note.
_HONOURED = {
    "measurement": dict.fromkeys(
        ["preequilibrationConditionId", "observableParameters", "noiseParameters"], ""
    ),
    "observable": {"observableTransformation": "lin", "noiseDistribution": "normal"},
    "parameter": {
        "parameterScale": "lin",
        "objectivePriorType": "parameterScaleUniform",
        "objectivePriorParameters": "",
    },
}
_OF_OTHER_VERSIONS = {
    "priorType": "objectivePriorType",
    "priorDistribution": "objectivePriorType",
    "priorParameters": "objectivePriorParameters",
}
_HOMES = {name: kind for kind, names in _HONOURED.items() for name in names}
_MEANT = {k.lower(): v for k, v in ({name: name for name in _HOMES} | _OF_OTHER_VERSIONS).items()}


def refuse_stray_columns(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Such a column is ignored, which is harmless only if it repeats what is read."""
    for kind, honoured in _HONOURED.items():
        for column in tables[kind].columns.difference(list(honoured)):
            letters = re.sub(r"[^a-z]", "", str(column).lower())
            for alike in difflib.get_close_matches(letters, _MEANT, 1, 0.95):
                name = _MEANT[alike]
                for said, read in _beside(tables, kind, column, name):
                    if not same_cells(said, read):
                        raise InputError(
                            f"the {kind} table of {path} has {str(said)[:40]!r} in the column "
                            f"{column!r}, which PEtab 1 does not read there; if that is meant, "
                            f"call it {name}, once, in the {_HOMES[name]} table, and remove it here"
                        )


def same_cells(one: object, other: object) -> bool:
    """Whether they list the same names and numbers, however those are written."""

    def items(cell: object) -> list[float | str]:
        parts = [part.strip() for part in str(cell).rstrip("; ").split(";")]
        numbers = pd.to_numeric(pd.Series(parts), errors="coerce")
        return [part if pd.isna(x) else x for part, x in zip(parts, numbers, strict=True)]

    return items(one) == items(other)


def _beside(
    tables: Mapping[str, pd.DataFrame], kind: str, column: str, name: str
) -> list[tuple[object, object]]:
    """Each distinct cell of the column, with the setting that holds for its row, if any can."""
    home, said = _HOMES[name], tables[kind][column]
    read = tables[home].reindex(columns=[name])[name].astype(object).fillna(_HONOURED[home][name])
    observables = tables["measurement"]["observableId"]
    if (kind, home) == ("measurement", "observable"):
        read = observables.map(read)
    elif (kind, home) == ("observable", "measurement"):
        said = observables.map(said)
    elif kind != home:
        read = pd.Series("", said.index)
    filled = said.notna() & read.notna()
    return list(dict.fromkeys(zip(said[filled], read[filled], strict=True)))
