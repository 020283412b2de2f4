"""PEtab's condition table, as constants that each experiment sets."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

import pandas as pd

from lagfit.errors import InputError, suggest
from lagfit.models.sbml.equations import Equations, Text
from lagfit.models.sbml.petab import Petab

Value = float | str  # a number, or the name of an estimated parameter


class Conditions:
    """Those that are `used`, and the `equations` in which they act.

    `in_formulas` are the identifiers of the observable table, which a condition may set too.
    """

    def __init__(
        self, petab: Petab, used: Collection[str], in_formulas: Collection[str], rests: bool
    ) -> None:
        table = petab.conditions.drop(columns="conditionName", errors="ignore").loc[sorted(used)]
        self._table = table.loc[:, table.notna().any()]
        self.equations = Equations(
            petab.sbml,
            set(petab.parameters.index),
            {key: partial(self._overridden, key) for key in self._table},
            self._carried_over(petab) if rests else (),
        )
        known = [*self.equations.ids, *in_formulas, *petab.parameters.index]
        for key in self._table:
            if key in self.equations.computed:
                raise InputError(
                    f"a condition sets {key!r}, which a rule of the model sets; remove one"
                )
            if key not in known:
                cure = suggest(key, petab.sbml.promoted.get(key, known))
                raise InputError(
                    f"the condition table has the column {key[:60]!r}, which is nothing that the "
                    f"model or its tables define globally; {cure}"
                )

    def before(self) -> dict[str, str]:
        """For each constant, the one that stands in for it while the states settle."""
        return {
            name: self.equations.name(f"before {name}")
            for key in self._table
            for name in self._constants_of(key)
        }

    def after_rest(self) -> dict[str, str]:
        """The value of each state that a condition may set anew."""
        name = self.equations.name
        return {
            name(key): self._overridden(key, partial(name, key))
            for key in self._table
            if key in self.equations.state_ids
        }

    def settings(self, condition: str, value: Callable[[object, str], Value]) -> dict[str, Value]:
        settings: dict[str, Value] = {}
        for key, given in self._table.loc[condition].items():
            value_and_flag = (
                [0.0, 0.0] if pd.isna(given) else [value(given, f"{key} in {condition}"), 1.0]
            )
            settings.update(zip(self._constants_of(key), value_and_flag, strict=False))
        return settings

    def _constants_of(self, key: str) -> list[str]:
        """For a column: its value, and whether there is one if some are left out."""
        names = [f"set {key}", *[f"has {key}"] * bool(self._table[key].isna().any())]
        return list(map(self.equations.name, names))

    def _overridden(self, key: str, default: Text) -> str:
        value, *flag = self._constants_of(key)
        return f"{flag[0]} ? {value} : ({default()})" if flag else value

    def _carried_over(self, petab: Petab) -> list[str]:
        """The species that must be states to keep what pre-equilibration left in them.

        Any that a condition does not set does so, whether or not a reaction changes it.
        """
        probe, carried = Equations(petab.sbml, {*self._table, *petab.parameters.index}), []
        columns = set(map(probe.given_name, self._table))
        for species in probe.model.getListOfSpecies():
            if (key := species.getId()) in self._table:
                carried += [key] * bool(self._table[key].isna().any())
            elif not species.getConstant():
                with suppress(InputError):  # what nothing uses need have no value
                    carried += [key] * bool(probe.sources(probe.at_start(key)) & columns)
        return carried
