"""What `lagfit.plan` returns."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from lagfit.errors import InputError, suggest
from lagfit.records.schema import Summary
from lagfit.report import text

PILOT, PLANNED = "pilot", "planned"
MOST_REPEATS = 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """Expected errors under each design: "pilot", and "planned" or else "twice as fast", "twice as
    long" and "twice as many".

    Attributes:
        summary: The pilot's.
        tables: For each design, what `table` gives.
        repeats: For each design, its number of replicates or of members of a population.
        notes: Sentences that say where the plan must guess.
    """

    summary: Summary
    tables: Mapping[str, pd.DataFrame]
    repeats: Mapping[str, int]
    notes: list[str]

    def table(self, design: str | None = None) -> pd.DataFrame:
        """A row for each parameter and derived quantity, under the planned design or the pilot's.

        `sd` is the expected standard error, and `sd_iid` what independent noise would promise.
        `sd_upper` is above the error for nine in ten of the noises that the pilot allows. With a
        wanted precision, `repeats`, `repeats_upper` and `repeats_iid` are the numbers needed.
        """
        design = self._main if design is None else design
        if design not in self.tables:
            raise InputError(f"this plan has no design {design!r}; {suggest(design, self.tables)}")
        return self.tables[design].copy()

    def comparison(self) -> pd.DataFrame:
        """Every design's table, one after another."""
        return pd.concat(self.tables, names=["design"])

    def __repr__(self) -> str:
        table, unit = self.table(), "members" if "population" in self.summary else "replicates"
        unit += " per group" * ("groups" in self.summary)
        names = list(
            self.summary["groups"]["contrasts"] if "groups" in self.summary else table.index
        )
        rows = [["parameter", "estimate", *self.tables]]
        for name, row in table.loc[names].iterrows():
            cells = (each.loc[str(name)] for each in self.tables.values())
            errors = [f"{_rounded(x['sd'])} ({_rounded(x['sd_iid'])})" for x in cells]
            rows.append([str(name), text.to_precision(row["estimate"], row["sd"]), *errors])
        upper = [
            [str(name), "", *(_rounded(x.loc[str(name), "sd_upper"]) for x in self.tables.values())]
            for name in names
        ]
        rows, upper = text.shortened(rows), text.shortened([rows[0], *upper])[1:]
        columns = text.aligned([*rows, [unit, "", *map(str, self.repeats.values())], *upper])
        lines = [f"Pilot: {text.heading(self.summary)}", ""]
        lines += ["Expected standard errors (and what IID noise would promise)"]
        lines += [*columns[: len(rows) + 1], ""]
        lines += ["Upper errors, if the noise is near the worst that the pilot allows"]
        lines += columns[len(rows) + 1 :]
        if "wanted" in table:
            rows = [["parameter", "wanted error", f"{unit} needed", "upper", "IID"]]
            for name, row in table.dropna(subset="wanted").iterrows():
                counts = row[["repeats", "repeats_upper", "repeats_iid"]]
                shown = [
                    f"{x:,.0f}" if x <= MOST_REPEATS else f"over {MOST_REPEATS:,}" for x in counts
                ]
                rows.append([str(name), _rounded(row["wanted"]), *shown])
            lines += ["", *text.aligned(text.shortened(rows))]
        for note in self.notes:
            lines += ["", *textwrap.wrap(note, 100)]
        return text.printable(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @property
    def _main(self) -> str:
        return PLANNED if PLANNED in self.tables else PILOT


def _rounded(error: float) -> str:
    return text.to_precision(error, error) if error < 1e300 else "-"
