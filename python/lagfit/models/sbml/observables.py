"""PEtab's observable table, as a model file's outputs."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from lagfit.errors import InputError
from lagfit.models.sbml.conditions import Value
from lagfit.models.sbml.equations import Entry, Equations
from lagfit.models.sbml.maths import MathTree, expression, formula_tree
from lagfit.models.sbml.petab import log_factor
from lagfit.models.sbml.stray import same_cells

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter([1-9]\d*)(_\w*)?")


class Observable:
    """From its row of the table, and its `measurements`, whose cells `value` reads.

    `output` is its entry in a model file. If its noise formula is just a number, `sizes` has the
    standard deviation of each measurement in the unit of the data, as --sd would give it.
    """

    def __init__(
        self,
        row: pd.Series,
        measurements: pd.DataFrame,
        equations: Equations,
        value: Callable[[object, str], Value],
    ) -> None:
        self.key = key = str(row.name)
        self._rows, self._equations, self._value = measurements, equations, value
        self._placeholders: dict[str, tuple[str, int]] = {}  # each one's column, and place in it
        signal, noise = (
            formula_tree(row[f"{kind}Formula"], equations.model, f"the {kind} formula of {key}")
            for kind in ("observable", "noise")
        )
        factor = log_factor(row.get("observableTransformation"), f"the transformation of {key}")
        text = expression(signal, self._name)
        self.output: Entry = {"value": text, "scale": "log" if factor else "linear"}
        self.sizes = self._given_sizes(noise)
        if self.sizes is None:
            size = expression(noise, lambda name: text if name == key else self._name(name))
            self.output["sd"] = f"{factor!r} * {size}" if factor not in (0, 1) else size
        else:
            self.output["known_sd"] = True
            self.sizes *= factor * measurements["measurement"] if factor else 1
        self._refuse_surplus("observableParameters", 0)
        given = int(self.sizes is not None and noise.isName())
        self._refuse_surplus("noiseParameters", given, row["noiseFormula"])

    def settings(self, rows: pd.DataFrame) -> dict[str, Value]:
        """Its placeholders in a run with these measurements; 1 if it is not among them."""
        measured = rows[rows["observableId"] == self.key]
        if measured.empty:
            return dict.fromkeys(self._placeholders, 1.0)
        return {
            name: self._value(
                [*measured[column].iloc[0].split(";"), *[""] * place][place - 1],
                f"number {place} of the {column} of {self.key}",
            )
            for name, (column, place) in self._placeholders.items()
        }

    def _placeholder(self, key: str) -> tuple[str, int] | None:
        match = None if key in self._equations.given else _PLACEHOLDER.fullmatch(key)
        return (match[1], int(match[2])) if match else None

    def _name(self, key: str) -> str:
        if not (found := self._placeholder(key)):
            return self._equations.value(key)
        kind, place = found
        name = self._equations.name(f"{kind} {place} {self.key}")
        self._placeholders[name] = f"{kind}Parameters", place
        return name

    def _given_sizes(self, noise: MathTree) -> pd.Series | None:
        cells = self._rows["noiseParameters"]
        if noise.isNumber():
            sizes = pd.Series(noise.getValue(), cells.index, float)
        elif noise.isName() and self._placeholder(str(noise.getName())) == ("noise", 1):
            values = {x: self._value(x, f"a noise parameter of {self.key}") for x in set(cells)}
            if any(isinstance(x, str) for x in values.values()):
                return None
            sizes = cells.map(values)
        else:
            return None
        if not (np.isfinite(sizes) & (sizes > 0)).all():
            raise InputError(
                f"a measurement of {self.key} has noise that is not positive; correct it"
            )
        return sizes

    def _refuse_surplus(self, column: str, least: int, formula: object = "") -> None:
        """A cell that only repeats the `formula` is harmless."""
        places = [place for in_column, place in self._placeholders.values() if in_column == column]
        for cell in self._rows[column].unique():
            surplus = cell and len(cell.rstrip(";").split(";")) > max([least, *places])
            if surplus and not same_cells(cell, formula):
                raise InputError(
                    f"a measurement of {self.key} has the {column} {cell[:60]!r}, which are more "
                    "than its formulas have placeholders for; correct one or the other"
                )
