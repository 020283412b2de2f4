"""Which of a table's columns is the time, which hold values, and which tell runs apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from lagfit.errors import InputError, suggest
from lagfit.numerics.arrays import Ints
from lagfit.reading.clocks import could_be_time, puts_in_order
from lagfit.reading.labels import is_label
from lagfit.reading.nonmem.items import event_columns
from lagfit.reading.options import Reading
from lagfit.reading.runs import Runs, check_pooling, group_of
from lagfit.reading.table import Column, Table
from lagfit.reading.times import time_unit
from lagfit.reading.wells import well_in, well_of
from lagfit.series.experiment import Needs

VALUE_NAMES = ("value", "values", "y", "dv")
_REPLICATE_NAMES = ("replicate", "rep", "series", "sweep")
_SUBJECT_NAMES = ("id", "subject")
GROUP_NAMES = ("experiment", *_SUBJECT_NAMES, *_REPLICATE_NAMES)
_BOOKKEEPING = re.compile(
    r"(cycle|kinetic read|read|reading|pt|point|index)( ?(nr|no|number)\.?)?|command(( out)? \d+)?"
)
SD_NAMES = ("sd", "std", "stdev", "sigma", "se", "sem", "err", "error", "uncertainty", "yerr")


@dataclass(frozen=True)
class Roles:
    clock: Column | None
    values: list[list[Column]]  # for each output
    sizes: list[list[Column]]
    replicate: Column | None
    experiment: Column | None
    needed: dict[str, Column]  # by the name under which the model asks for it
    events: dict[str, Column]  # NONMEM's reserved columns, by their names in lower case
    unused: list[Column]  # the other columns of numbers
    replicates: Sequence[Column] = ()  # the table's columns from which `replicate` is made
    experiments: Sequence[Column] = ()

    def notes(self, outputs: Sequence[str], apart: bool) -> list[str]:
        """`apart` says that columns side by side were taken as experiments."""
        took = [f"time from {self.clock.label}" if self.clock else "the row number as time"]
        took += [
            f"{name} from {', '.join(c.label for c in group)}"
            for name, group in zip(outputs, self.values, strict=True)
        ]
        took += [f"experiments from {self.experiment.label}"] if self.experiment else []
        took += [f"replicates from {self.replicate.label}"] if self.replicate else []
        took += [f"the noise's size from {c.label}" for group in self.sizes for c in group]
        pooled = [
            f"the {len(group)} columns of {name} are replicates, which share every parameter; "
            "--each-column fits each by itself"
            for name, group in zip(outputs, self.values, strict=True)
            if len(group) > 1 and not apart
        ]
        return ["took " + "; ".join(took), *pooled]

    def hints(self) -> list[str]:
        return [
            f"{c.label} was not used; if it is each value's standard deviation, give it with --sd"
            for c in self.unused
            if c.name in SD_NAMES and not any(self.sizes)
        ]


def assign_roles(
    table: Table, reading: Reading, outputs: Sequence[str], needs: Needs, needs_time: bool = True
) -> Roles:
    given = _given_values(table, reading.value, outputs)
    sizes = _given_values(table, reading.sd, outputs, "--sd")
    needed = {name: find(table, name) for name in needs.columns}
    taken = [*needed.values(), *(column for group in [*given, *sizes] for column in group)]
    events = event_columns(table, [needed[name] for name in needs.doses])
    replicates, experiments = groupings(table, reading, taken, bool(events) or needs.experiments)
    apart = [*taken, *replicates, *experiments, *events.values()]
    free = [c for c in table.columns if c.numeric and c not in apart]
    picked_by = [c for name in reading.where for c in located(table.columns, name)]
    free = [c for c in free if c.names_time or c not in picked_by]
    if any(c.header for c in free):
        free = [
            c for c in free if (c.header or c.names_time) and not c.header.startswith("Unnamed:")
        ]
    if table.untimed and needs_time and reading.time is None:
        raise InputError(f"{table.untimed}; add a column of times, or name it with --time")
    clock = _time_column(table, reading.time, free, outputs, sum(not group for group in given))
    if reading.time is None:
        others = [c for c in [*chain(*given), *free] if c is not clock]
        group = group_of(table, [*replicates, *experiments])
        if (doubt := _doubt(table, clock, group, others)) and needs_time:
            raise InputError(doubt)
        clock = None if doubt else clock
    if clock in taken:
        raise InputError(f"{table.source}: one column cannot be both --time and a value")
    rest = [c for c in free if c is not clock]
    chosen = _value_columns(table, given, outputs, rest)
    values = [column for group in chosen for column in group]
    used = [clock, *values]
    unused = [c for c in free if c not in used]
    if clock and not (events or reading.keep_unobserved):
        runs = Runs.of(table, clock, [*replicates, *experiments], reading)
        spare = [c for c in table.columns if c not in apart and c not in used]
        notes = check_pooling(table, runs, values, [*needed.values()], spare, experiments)
        table.notes += [note for note in notes if note not in table.notes]
    replicate, experiment = as_one(table, replicates), as_one(table, experiments)
    return Roles(
        clock, chosen, sizes, replicate, experiment, needed, events, unused, replicates, experiments
    )


def matches(columns: Sequence[Column], name: str) -> list[Column]:
    wanted = " ".join(name.split()).casefold()
    return (
        [c for c in columns if c.header == name]
        or [c for c in columns if " ".join(c.header.split()).casefold() == wanted]
        or [c for c in columns if c.name and c.name.replace(" ", "_") == wanted.replace(" ", "_")]
        or [c for c in columns if c.header.casefold().startswith(f"{wanted} (")]
        or [c for c in columns if well_of(name) and well_of(c.header) == well_of(name)]
        or [c for c in columns if c.alias and c.alias.casefold() == wanted]
    )


def located(columns: Sequence[Column], name: str) -> list[Column]:
    """What a user means by a name: a header, a column's number, or a well in a longer header."""
    return (
        matches(columns, name)
        or [c for c in columns if str(c.number) == name]
        or [c for c in columns if well_of(name) and well_in(c.header) == well_of(name)]
    )


def find(table: Table, name: str) -> Column:
    found = located(table.columns, name)
    if len(found) > 1:
        numbers = " or ".join(str(c.number) for c in found)
        raise InputError(f"{table.source} has several columns {name!r}; give its number, {numbers}")
    if not found and name.casefold() in table.absent:
        raise InputError(table.absent[name.casefold()])
    if not found:
        known = [c.header or str(c.number) for c in table.columns]
        raise InputError(f"{table.source} has no column {name!r}; {suggest(name, known)}")
    return found[0]


def measured_columns(columns: Sequence[Column]) -> list[Column]:
    """Without what an instrument logs beside its readings: times, temperature, counts, commands."""
    return [
        c
        for c in columns
        if not (c.names_time or c.names_temperature or _BOOKKEEPING.fullmatch(c.name))
    ]


def split_names(table: Table, *lists: str | None) -> list[str]:
    """The names in lists with commas. A column's own name may have commas too."""
    names = []
    for text in lists:
        parts = [] if text is None else text.split(",")
        while parts:
            whole = (
                n for n in range(len(parts), 1, -1) if matches(table.columns, ",".join(parts[:n]))
            )
            count = next(whole, 1)
            names.append(",".join(parts[:count]).strip())
            del parts[:count]
    return list(dict.fromkeys(names))


def groupings(
    table: Table, reading: Reading, taken: list[Column], by_subject: bool
) -> tuple[list[Column], list[Column]]:
    """The columns of replicates and of experiments."""
    replicates, experiments = (
        [find(table, name) for name in split_names(table, names)]
        for names in (reading.replicate, reading.experiment)
    )
    if both := [column for column in replicates if column in experiments]:
        raise InputError(f"{both[0].label} cannot be both --replicate and --experiment; give one")
    free = [c for c in table.columns if c not in [*taken, *replicates, *experiments]]
    repeating = [c for c in free if c.name in _REPLICATE_NAMES and 2 * c.distinct <= len(c.cells)]
    by_subject |= any(c.name == "dv" for c in table.columns)
    names = ("experiment", *_SUBJECT_NAMES * by_subject)
    runs = [c for name in names for c in free if c.name == name]
    runs = [c for c in runs if by_subject or holds_labels(c)]
    return replicates or repeating[:1], experiments or runs[:1]


def as_one(table: Table, columns: Sequence[Column]) -> Column | None:
    """A row's labels in these columns, as one label. It has none if it lacks any."""
    if len(columns) < 2:
        return next(iter(columns), None)
    rows = list(zip(*(column.as_text() for column in columns), strict=True))
    labels = {row: " ".join(row) for row in set(rows) if all(map(is_label, row))}
    if len(set(labels.values())) < len(labels):
        labels = {row: " ".join(map(repr, row)) for row in labels}
    header = ",".join(map(table.key_of, columns))
    return Column(columns[0].number, header, [labels.get(row, "") for row in rows])


def holds_labels(column: Column) -> bool:
    """Whether it repeats names or whole numbers, and so holds no measurements."""
    fractional = column.numeric and any("." in x or "," in x for x in set(column.as_text()))
    return 2 * column.distinct <= len(column.cells) and not fractional


def by_output(
    values: Sequence[str], outputs: Sequence[str], flag: str = "--value"
) -> list[tuple[int, str]]:
    """Each one's output, and the name of its column."""
    given = []
    for position, text in enumerate(values):
        output, _, column = text.partition("=")
        if output in outputs and column:
            given.append((list(outputs).index(output), column))
        elif len(outputs) in (1, len(values)):
            given.append((position % len(outputs), text))
        else:
            raise InputError(f"the model has several outputs; write {flag} {outputs[0]}=COLUMN")
    return given


def _given_values(
    table: Table, values: Sequence[str], outputs: Sequence[str], flag: str = "--value"
) -> list[list[Column]]:
    given = by_output(values, outputs, flag)
    return [[find(table, name) for k, name in given if k == o] for o in range(len(outputs))]


def _doubt(table: Table, clock: Column | None, group: Ints, others: Sequence[Column]) -> str:
    """Unless it is called the time, a guess must behave like one. An x may come in any order."""
    if clock is None:
        return f"{table.source} has no time column; add one, or name it with --time"
    if (clock.names_time and clock.name != "x") or could_be_time(table, clock, group):
        return ""
    if clock.name == "x" and any(puts_in_order(table, clock, other) for other in others):
        return ""
    return (
        f"{table.source} has no time column: {clock.label} does not rise as times do; add one, "
        f"or give --time {clock.number} if those are the times"
    )


def _time_column(
    table: Table, name: str | None, free: list[Column], outputs: Sequence[str], wanted: int
) -> Column | None:
    if name is not None:
        return find(table, name)
    by_header = {c: replace(c, alias="") if c.names_time else c for c in free}
    others = [c for c in free if not any(matches([by_header[c]], output) for output in outputs)]
    named = [c for c in others if c.names_time]
    plain = [c for c in named if c.name in ("time", "t")]
    if len(named) > 1:
        named = [c for c in named if c.name != "x"]
    if len(plain) == 1 and not any(c.name == "date" for c in named):
        return plain[0]
    if len(named) > 1:
        listed = " and ".join(c.label for c in named)
        raise InputError(f"{table.source}: {listed} could each be the time; choose with --time")
    if named and len(free) > wanted:
        return named[0]
    if named and named[0].name != "x":
        return named[0]
    if len(free) > wanted + 1 and [c for c in free if time_unit(c.unit)] != free[:1]:
        listed = ", ".join(c.label for c in free[:8])
        raise InputError(
            f"{table.source}: cannot tell which of {listed} is the time; use --time and --value"
        )
    return others[0] if others and len(free) > wanted else None


def _value_columns(
    table: Table, given: list[list[Column]], outputs: Sequence[str], free: list[Column]
) -> list[list[Column]]:
    chosen = [group or matches(free, output) for group, output in zip(given, outputs, strict=True)]
    if len(outputs) == 1 and not chosen[0]:
        for column in table.columns:
            if column.name == outputs[0].casefold() and not any(map(is_label, column.as_text())):
                raise InputError(
                    f"{table.source}: {column.label} is empty; choose another with --value"
                )
        chosen[0] = [c for c in free if c.name in VALUE_NAMES] or measured_columns(free) or free
    elif not any(chosen) and len(free) == len(outputs) and not any(c.header for c in free):
        chosen = [[column] for column in free]
    for output, group, explicit in zip(outputs, chosen, given, strict=True):
        if not group or (len(group) > 1 and not explicit):
            flag = f"--value {output}=COLUMN" if len(outputs) > 1 else "--value"
            listed = ", ".join(c.label for c in (group or table.columns)[:8])
            problem = "cannot tell which column holds" if group else "no column of numbers holds"
            flag += ", or fit each with --each-column" * (len(outputs) == 1 and len(group) > 1)
            flag += f", or give its file as {output}=FILE" * (len(outputs) > 1 and not group)
            raise InputError(
                f"{table.source}: {problem} {output!r} (of {listed}); choose with {flag}"
            )
    return chosen
