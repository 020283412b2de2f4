"""Cut a table's rows into experiments and their replicates, and read each one's conditions."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.reading.advice import picking
from lagfit.reading.labels import is_label, twin_notes
from lagfit.reading.nonmem.items import read_records
from lagfit.reading.nonmem.occasions import Occasions
from lagfit.reading.nonmem.regimen import Order, doses_of
from lagfit.reading.numbers import is_missing
from lagfit.reading.roles import Roles
from lagfit.reading.screening import measured
from lagfit.reading.table import Column, Table
from lagfit.records.caution import Caution, Flag
from lagfit.series.experiment import Experiment, Needs


class Run(NamedTuple):
    """One replicate of one experiment."""

    experiment: int
    replicate: str
    rows: Ints  # in order of time


class Conditions:
    def __init__(self, table: Table, roles: Roles, needs: Needs, time: Floats, unit: str) -> None:
        self.table, self.roles, self.needs, self.time = table, roles, needs, time
        self._inputs = [roles.needed[name] for name in needs.inputs.values()]
        self._constants = [roles.needed[name] for name in needs.settings.values()]
        self.records = read_records(
            table, roles.events, needs, self._inputs + self._constants, unit
        )
        self._numbers = {
            name: measured(table, roles.needed[name], time)
            for name in [*needs.inputs.values(), *needs.doses, *needs.resets]
        }
        self._texts: dict[Column, NDArray[np.object_]] = {}
        self._covariates = {
            name: column
            for name, column in needs.inputs.items()
            if roles.events and roles.needed[column] not in roles.events.values()
        }
        acts = self.records.restarted | (self.records.turn != 0)
        for name in [*needs.doses, *needs.resets]:
            acts = acts | self._acts(name)
        if (untimed := acts & np.isnan(time)).any():
            where = table.where(int(np.argmax(untimed)))
            raise InputError(f"{table.source}, {where}: an event has no time; add it")
        self._occasions = Occasions(table, roles, time, acts | self.records.given, self.records)
        self._groups = self._runs()
        self.order = Order(
            time,
            [rows for runs in self._groups.values() for rows in runs.values()],
            acts,
            self.records,
            [self._numbers[column] for column in self._covariates.values()],
        )
        self._logged_at = self.order.row_time if roles.events else time

    @property
    def observed(self) -> Bools:
        return self.records.observed

    def _runs(self) -> dict[str, dict[str, Ints]]:
        """The rows of each replicate of each experiment, in order of time."""
        roles, timed = self.roles, np.flatnonzero(np.isfinite(self.time))
        groups = {
            label: self._split(rows, roles.replicate, "replicate")
            for label, rows in self._split(timed, roles.experiment, "experiment").items()
        }
        groups = self._occasions.apart(groups)
        return {
            label: {k: rows[np.argsort(self.time[rows], kind="stable")] for k, rows in runs.items()}
            for label, runs in groups.items()
        }

    def experiments_and_runs(self) -> tuple[list[Experiment], list[Run]]:
        """Replicates become experiments where they differ, or nothing else tells any apart."""
        groups = self._groups
        unlike = next(
            (c for runs in groups.values() for c in self._differing([*runs.values()])), None
        )
        wanted = self.needs.experiments and self.roles.experiment is None
        if self.roles.replicate and (unlike or wanted):
            because = f", as they differ in {unlike.label}" if unlike else ""
            self.table.notes.append(f"took the replicates as experiments{because}")
            groups = {
                f"{label} {name}".strip(): {"": rows}
                for label, runs in groups.items()
                for name, rows in runs.items()
            }
        return (
            [self._experiment(label or "1", [*runs.values()]) for label, runs in groups.items()],
            [Run(i, *pair) for i, runs in enumerate(groups.values()) for pair in runs.items()],
        )

    def cautions(self) -> Iterator[Caution]:
        """Of doses in the table that do not reach the model as doses. It notes the rest."""
        table, amount = self.table, self.roles.events.get("amt")
        if self.roles.events and (count := int(np.sum(~self.observed))):
            rows = "1 row is" if count == 1 else f"{count:,} rows are"
            table.notes.append(f"read NONMEM's layout, in which {rows} no observation")
        if not self.needs.doses and self.records.turn.any():
            raise InputError(
                f"{table.source}: CMT turns a compartment off, but the model takes no doses; "
                'give a state dose = "AMT", or empty it with reset'
            )
        if amount is None or amount in [self.roles.needed[name] for name in self.needs.doses]:
            return
        amounts = np.nan_to_num(table.numbers(amount))
        given = (amounts != 0) & ~self.observed & self.records.dosed
        kinds = np.unique(np.c_[self.time, self.records.rate][given], axis=0)
        repeated = (self.records.additional + self.records.steady).any()
        cure = f'give the state that takes them dose = "{amount.header}"'
        if amount in self._inputs and given.any():
            text = (
                f"{amount.label} holds doses, but the model holds it as a rate until the next row"
            )
            yield Caution(Flag.DOSES_UNUSED, f"{text}; {cure}", "the doses were taken for rates")
        elif (
            repeated
            or len(kinds) > 1
            or (amount not in self._constants and len(set(amounts[given])) > 1)
        ):
            text = f"the doses in {amount.label} differ in time or size, which the model ignores"
            yield Caution(Flag.DOSES_UNUSED, f"{text}; {cure}", "the doses were not used")
        elif given.any() and amount not in self._constants:
            table.notes.append(f"the model does not read the doses in {amount.label}")

    def _split(self, rows: Ints, column: Column | None, kind: str) -> dict[str, Ints]:
        """In the order of their first rows."""
        if column is None:
            return {"": rows}
        names = self._text(column)[rows]
        codes, distinct = pd.factorize(names)
        if unnamed := [i for i, name in enumerate(distinct) if not is_label(name)]:
            nameless = np.isin(codes, unnamed)
            if (held := nameless & self._holding(rows)).any() or nameless.all():
                where = self.table.where(int(rows[held if held.any() else nameless].min()))
                named = self.roles.experiments if kind == "experiment" else self.roles.replicates
                blank = [c for c in named if not all(map(is_label, c.as_text()))]
                raise InputError(
                    f"{self.table.source}, {where}: no {kind} is named; fill in {blank[0].label}, "
                    f"or leave such rows out with {picking(self.table, blank[0], '*')}"
                )
            return self._split(rows[~nameless], column, kind)
        notes = twin_notes(list(distinct), list(distinct), column.label)
        self.table.notes += [note for note in notes if note not in self.table.notes]
        parts = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
        return dict(sorted(zip(distinct, parts, strict=True), key=lambda pair: pair[1].min()))

    def _holding(self, rows: Ints) -> Bools:
        """Whether they have anything to read. An empty well's rows have only their times."""
        roles = self.roles
        read = [*chain(*roles.values), *roles.needed.values(), *roles.events.values()]
        return np.any([[not is_missing(x) for x in self._text(c)[rows]] for c in read], axis=0)

    def _text(self, column: Column) -> NDArray[np.object_]:
        if column not in self._texts:
            self._texts[column] = np.array(column.as_text(), object)
        return self._texts[column]

    def _acts(self, name: str) -> Bools:
        """The rows in which a column of doses or resets has one."""
        values = self._numbers[name]
        if name in self.needs.resets:
            return np.isfinite(values)
        endless = (self.records.steady > 0) & (name == self._main_doses)
        return ((np.nan_to_num(values) != 0) | endless) & self.records.dosed

    @property
    def _main_doses(self) -> str:
        """The column that takes the events which have no amount."""
        amount, names = self.roles.events.get("amt"), self.needs.doses
        return next((name for name in names if self.roles.needed[name] is amount), names[0])

    def _events(self, name: str, rows: Ints) -> Floats:
        acts, values = self._acts(name), self._numbers[name]
        if name in self.needs.resets:
            return np.c_[self.order.event_time, values][rows[acts[rows]]]
        acts = acts | ((self.records.turn != 0) & (name == self._main_doses))
        return doses_of(rows, acts, np.nan_to_num(values), self.records, self.order)

    def _stating(self, name: str, runs: Sequence[Ints]) -> list[Ints]:
        """The replicates in which a column is filled in. The others share what those say."""
        return [rows for rows in runs if np.isfinite(self._numbers[name][rows]).any()]

    def _differing(self, runs: Sequence[Ints]) -> Iterator[Column]:
        if len(runs) < 2:
            return
        for name in [*self.needs.doses, *self.needs.resets]:
            if len({self._events(name, rows).tobytes() for rows in self._stating(name, runs)}) > 1:
                yield self.roles.needed[name]
        yield from (c for c in self._constants if len(self._levels(c, np.concatenate(runs))) > 1)
        for name in self.needs.inputs.values():
            if _inputs_differ(self._logged_at, self._numbers[name], self._stating(name, runs)):
                yield self.roles.needed[name]

    def _levels(self, column: Column, rows: Ints) -> list[object]:
        if not column.numeric:
            return [text for text in set(self._text(column)[rows]) if not is_missing(text)]
        values = self.table.numbers(column)[rows]
        if column is self.roles.events.get("amt") and np.nan_to_num(values).any():
            values = values[values != 0]  # as it is in the rows that are no dose
        return list(np.unique(values[np.isfinite(values)]).tolist())

    def _experiment(self, label: str, runs: Sequence[Ints]) -> Experiment:
        rows, needs = np.concatenate(runs), self.needs
        where = self.table.source + f", experiment {label!r}" * bool(self.roles.experiment)

        def events(name: str) -> Floats:
            return self._events(name, (self._stating(name, runs) or runs)[0])

        def constant(column: Column) -> object:
            if len(levels := self._levels(column, rows)) != 1:
                cure = (
                    "fill it in"
                    if not levels
                    else "name the runs with --experiment, or make it an input"
                )
                raise InputError(
                    f"{where}: the constant {column.label} has {len(levels)} values; {cure}"
                )
            return levels[0]

        def logged(name: str) -> tuple[Floats, Floats]:
            pairs = _logged(self._logged_at, self._numbers[name], rows)
            if not len(pairs) or (np.diff(pairs[:, 0]) == 0).any():
                raise InputError(
                    f"{where}: the input {self.roles.needed[name].label} needs one value at a "
                    "time; fill it in, or name the column that tells runs apart with --experiment"
                )
            return pairs[:, 0], pairs[:, 1]

        restarts = runs[0][self.records.restarted[runs[0]]]
        return Experiment(
            label,
            {name: logged(column) for name, column in needs.inputs.items()},
            {name: events(name) for name in needs.doses},
            {name: events(name) for name in needs.resets},
            self.order.event_time[restarts].tolist(),
            {name: constant(self.roles.needed[column]) for name, column in needs.settings.items()},
            list(self._covariates),
            self._occasions.first_of(label, runs),
            float(self.time[rows].min()) if self.roles.events else None,
        )


def _logged(time: Floats, values: Floats, rows: Ints) -> Floats:
    return np.unique(np.c_[time[rows], values[rows]][np.isfinite(values[rows])], axis=0)


def _inputs_differ(time: Floats, values: Floats, runs: Sequence[Ints]) -> bool:
    """Replicates that log one input at different times must each lie between the others."""
    if len(runs) < 2:
        return False
    merged = _logged(time, values, np.concatenate(runs))
    if (np.diff(merged[:, 0]) == 0).any():
        return True
    each = [_logged(time, values, rows) for rows in runs]
    fullest = max(each, key=len)
    for log in each:
        after = np.searchsorted(fullest[:, 0], log[:, 0])
        ends = fullest[np.clip([after - 1, after], 0, len(fullest) - 1), 1]
        off = np.maximum(log[:, 1] - ends.max(axis=0), ends.min(axis=0) - log[:, 1])
        # A smooth input passes its neighbours a little at a peak, and at the ends.
        if np.sum(off > 0.05 * np.ptp(merged[:, 1])) > min(2, len(log) // 4):
            return True
    return False
