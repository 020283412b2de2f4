"""Keep events apart where the time starts again, or where an ID comes back after another."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lagfit.errors import InputError
from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.reading.nonmem.items import Records
from lagfit.reading.roles import Roles
from lagfit.reading.table import Table

Groups = dict[str, dict[str, Ints]]  # by experiment and then replicate, rows in the table's order
_OCCASION_NAMES = ("occ", "occasion", "period", "per")


class Occasions:
    """Each becomes an experiment, which starts from the initial values.

    A new one is plain if it begins with a reset. It is also plain if the rows on either side have
    doses and samples of their own, and either the time goes back to the first dose or a column
    such as OCC changes.

    It is the same subject's unless the ID changes, or comes back with nothing to mark an occasion.
    To NONMEM, such an ID is another subject.
    """

    def __init__(
        self, table: Table, roles: Roles, time: Floats, acts: Bools, records: Records
    ) -> None:
        self.table, self.roles, self.time, self.acts = table, roles, time, acts
        self.records = records
        timed = np.isfinite(time)
        self._place = np.cumsum(timed)
        # In a table that is sorted by time as a whole, the subjects' rows alternate.
        self._alternating = bool((np.diff(time[timed]) >= 0).all()) or not roles.events
        self._alternating |= roles.replicate is not None  # as may those of replicates
        self._subject = self._labels(("id",) * bool(roles.events))
        self._occasion = self._labels(_OCCASION_NAMES * bool(acts.any()))
        self._member = np.arange(table.n_rows)  # for each row, one that stands for its subject
        self._first: dict[int, str] = {}  # the label of each one's first experiment

    def apart(self, groups: Groups) -> Groups:
        if not self.acts.any():
            return groups
        found: Groups = {}
        later: dict[str, bool] = {}  # whether each is an occasion of the subject before it
        for label, runs in groups.items():
            for replicate, rows in runs.items():
                parts = self._parts(rows)
                for count, part in enumerate(parts, 1):
                    name = label if count == 1 else f"{label} ({count})"
                    while count > 1 and name in groups:
                        name += "'"
                    found.setdefault(name, {})[replicate] = part
                    self._member[part] = part[0]
                    if count > 1:
                        ends = [each[-1] for each in parts[: count - 1]]
                        last = max(ends, key=lambda end: (self._is_same_subject(end, part[0]), end))
                        later[name] = self._is_same_subject(last, part[0])
                        self._member[part] = self._member[last] if later[name] else part[0]
        self._note(later)
        return found

    def first_of(self, label: str, runs: Sequence[Ints]) -> str:
        """Of each experiment in turn: the label of its subject's first, if that is another."""
        firsts = [self._first.setdefault(int(self._member[rows[0]]), label) for rows in runs]
        return firsts[0] if firsts[0] != label else ""

    def _note(self, later: dict[str, bool]) -> None:
        if same := [name for name in later if later[name]]:
            self.table.notes.append(
                f"the time starts again, so each later occasion is an experiment of its own "
                f"({len(same)} in all, the first being {same[0]!r}); in a population it keeps its "
                "subject's values"
            )
        if others := [name for name in later if not later[name]]:
            self.table.notes.append(
                f"an ID changes or comes back after another, which begins a new subject as in "
                f"NONMEM ({len(others)} in all, the first being {others[0]!r}); if one that comes "
                "back is the same subject, number its occasions in a column OCC"
            )

    def _is_same_subject(self, last: int, row: int) -> bool:
        follows = self._alternating or self._place[row] == self._place[last] + 1
        marked = self._occasion[last] != self._occasion[row]
        return bool(self._subject[last] == self._subject[row] and (follows or marked))

    def _labels(self, names: tuple[str, ...]) -> Ints:
        column = next((c for c in self.table.columns if c.name in names), None)
        cells = column.as_text() if column else np.zeros(self.table.n_rows)
        return np.unique(cells, return_inverse=True)[1]

    def _parts(self, rows: Ints) -> list[Ints]:
        back = np.diff(self.time[rows]) < 0
        resumed = (np.diff(self._place[rows]) > 1) & (not self._alternating)
        changed = np.diff(self._subject[rows]) != 0
        parts = np.split(rows, np.flatnonzero(back | resumed | changed) + 1)
        if not self.roles.events and sum(self.acts[part].any() for part in parts) < 2:
            return [rows]  # an ordinary table, whose rows may stand in any order
        for before, after in pairwise(parts):
            if not (self.roles.experiment and self._is_plain(before, after)):
                if self.roles.events or self._starts_again(before, after):
                    raise self._question(before[-1], after[0])
                return [rows]
        return parts

    def _starts_again(self, before: Ints, after: Ints) -> bool:
        doses = [self.time[part[self.acts[part]]] for part in (before, after)]
        sampled = all((self.records.observed & ~self.acts)[part].any() for part in (before, after))
        if not (sampled and all(map(len, doses))):
            return False
        marked = self._occasion[before[-1]] != self._occasion[after[0]]
        return bool(marked or doses[1][0] <= doses[0][0])

    def _is_plain(self, before: Ints, after: Ints) -> bool:
        if self._subject[before[-1]] != self._subject[after[0]]:
            return bool(self.acts[after].any() and self.records.observed[after].any())
        return bool(self.records.restarted[after[0]]) or self._starts_again(before, after)

    def _question(self, last: int, row: int) -> InputError:
        column = self.roles.experiment
        if self.time[row] < self.time[last]:
            cause = f"the time goes back from {self.time[last]:g} to {self.time[row]:g}"
        elif self._subject[last] != self._subject[row]:
            cause = "the ID changes within an experiment"
        else:
            cause = f"{column.label if column else 'the ID'} comes back after another"
        apart = f"its own label in {column.label}" if column else "an ID, or use --experiment"
        again = ""
        if column and "evid" in self.roles.events and self._is_same_subject(last, row):
            again = "if it is the subject's next occasion, begin that with a row of EVID 3; "
        return InputError(
            f"{self.table.source}, {self.table.where(row)}: {cause}; if the same run goes on, put "
            f"its rows together in order of time; {again}and if a new one begins, give it {apart}"
        )
