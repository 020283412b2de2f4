"""Keep events apart where the time starts again, or where an ID comes back after another."""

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
        self._subject = self._labels(("id",) * bool(roles.events))
        self._occasion = self._labels(_OCCASION_NAMES)

    def apart(self, groups: Groups) -> Groups:
        found: Groups = {}
        for label, runs in groups.items():
            for replicate, rows in runs.items():
                for count, part in enumerate(self._parts(rows), 1):
                    name = label if count == 1 else f"{label} ({count})"
                    while count > 1 and name in groups:
                        name += "'"
                    found.setdefault(name, {})[replicate] = part
        if more := [name for name in found if name not in groups]:
            self.table.notes.append(
                f"the time starts again within an experiment, so each later occasion is an "
                f"experiment of its own ({len(more)} in all, the first being {more[0]!r})"
            )
        return found

    def _labels(self, names: tuple[str, ...]) -> Ints:
        column = next((c for c in self.table.columns if c.name in names), None)
        cells = column.as_text() if column else np.zeros(self.table.n_rows)
        return np.unique(cells, return_inverse=True)[1]

    def _parts(self, rows: Ints) -> list[Ints]:
        back = np.diff(self.time[rows]) < 0
        resumed = (np.diff(self._place[rows]) > 1) & (not self._alternating)
        resumed &= self.roles.replicate is None  # whose rows may alternate within an experiment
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
        return InputError(
            f"{self.table.source}, {self.table.where(row)}: {cause}; if the same run goes on, put "
            f"its rows together in order of time, and if a new one begins, give it {apart}"
        )
