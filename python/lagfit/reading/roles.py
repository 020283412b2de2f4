"""Which of a table's columns is the time, which hold values, and which tell runs apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from lagfit.errors import InputError, suggest
from lagfit.reading.nonmem.items import event_columns
from lagfit.reading.options import Reading
from lagfit.reading.runs import Runs, check_pooling
from lagfit.reading.table import Column, Table
from lagfit.reading.wells import well_in, well_of
from lagfit.series.experiment import Needs

_VALUE_NAMES = ("value", "values", "y", "dv")
_REPLICATE_NAMES = ("replicate", "rep", "series", "sweep")
_SUBJECT_NAMES = ("id", "subject")
_BOOKKEEPING = re.compile(
    r"(cycle|kinetic read|read|reading|pt|point|index)( ?(nr|no|number)\.?)?|command(( out)? \d+)?"
)
_SD_NAMES = ("sd", "std", "stdev", "sigma", "se", "sem", "err", "error", "uncertainty", "yerr")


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
            if c.name in _SD_NAMES and not any(self.sizes)
        ]


def assign_roles(
    table: Table, reading: Reading, outputs: Sequence[str], needs: Needs, needs_time: bool = True
) -> Roles:
    given = _given_values(table, reading.value, outputs)
    sizes = _given_values(table, reading.sd, outputs, "--sd")
    needed = {name: find(table, name) for name in needs.columns}
    taken = [*needed.values(), *(column for group in [*given, *sizes] for column in group)]
    events = event_columns(table, [needed[name] for name in needs.doses])
    replicate, experiment = groupings(table, reading, taken, bool(events) or needs.experiments)
    apart = [*taken, replicate, experiment, *events.values()]
    free = [c for c in table.columns if c.numeric and c not in apart]
    if any(c.header for c in free):
        free = [
            c for c in free if (c.header or c.names_time) and not c.header.startswith("Unnamed:")
        ]
    clock = _time_column(table, reading.time, free, outputs, sum(not group for group in given))
    if clock is None and needs_time:
        raise InputError(f"{table.source} has no time column; add one, or name it with --time")
    if clock in taken:
        raise InputError(f"{table.source}: one column cannot be both --time and a value")
    rest = [c for c in free if c is not clock]
    chosen = _value_columns(table, given, outputs, rest)
    values = [column for group in chosen for column in group]
    used = [clock, *values]
    unused = [c for c in free if c not in used]
    if clock and not (events or reading.keep_unobserved):
        runs = Runs.of(table, clock, [c for c in (replicate, experiment) if c], reading)
        spare = [c for c in table.columns if c not in apart and c not in used]
        notes = check_pooling(table, runs, values, [*needed.values()], spare)
        table.notes += [note for note in notes if note not in table.notes]
    return Roles(clock, chosen, sizes, replicate, experiment, needed, events, unused)


def matches(columns: Sequence[Column], name: str) -> list[Column]:
    wanted = " ".join(name.split()).casefold()
    return (
        [c for c in columns if c.header == name]
        or [c for c in columns if " ".join(c.header.split()).casefold() == wanted]
        or [c for c in columns if c.name and c.name.replace(" ", "_") == wanted.replace(" ", "_")]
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


def groupings(
    table: Table, reading: Reading, taken: list[Column], by_subject: bool
) -> tuple[Column | None, Column | None]:
    """The columns of replicates and of experiments."""
    given = [None if k is None else find(table, k) for k in (reading.replicate, reading.experiment)]
    if given[0] and given[0] is given[1]:
        raise InputError(f"{given[0].label} cannot be both --replicate and --experiment; give one")
    free = [c for c in table.columns if c not in taken and c not in given]
    repeating = [c for c in free if c.name in _REPLICATE_NAMES and 2 * c.distinct <= len(c.cells)]
    by_subject |= any(c.name == "dv" for c in table.columns)
    names = ("experiment", *_SUBJECT_NAMES * by_subject)
    runs = [c for name in names for c in free if c.name == name]
    runs = [c for c in runs if by_subject or holds_labels(c)]
    return given[0] or next(iter(repeating), None), given[1] or next(iter(runs), None)


def holds_labels(column: Column) -> bool:
    """Whether it repeats names or whole numbers, and so holds no measurements."""
    fractional = column.numeric and any("." in x or "," in x for x in set(column.as_text()))
    return 2 * column.distinct <= len(column.cells) and not fractional


def _given_values(
    table: Table, values: Sequence[str], outputs: Sequence[str], flag: str = "--value"
) -> list[list[Column]]:
    given: list[list[Column]] = [[] for _ in outputs]
    for position, text in enumerate(values):
        output, _, column = text.partition("=")
        if output in outputs and column:
            given[list(outputs).index(output)].append(find(table, column))
        elif len(outputs) in (1, len(values)):
            given[position % len(outputs)].append(find(table, text))
        else:
            raise InputError(f"the model has several outputs; write {flag} {outputs[0]}=COLUMN")
    return given


def _time_column(
    table: Table, name: str | None, free: list[Column], outputs: Sequence[str], wanted: int
) -> Column | None:
    if name is not None:
        return find(table, name)
    others = [c for c in free if not any(matches([c], output) for output in outputs)]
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
    if len(free) > wanted + 1:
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
        chosen[0] = [c for c in free if c.name in _VALUE_NAMES] or measured_columns(free) or free
    elif not any(chosen) and len(free) == len(outputs) and not any(c.header for c in free):
        chosen = [[column] for column in free]
    for output, group, explicit in zip(outputs, chosen, given, strict=True):
        if not group or (len(group) > 1 and not explicit):
            flag = f"--value {output}=COLUMN" if len(outputs) > 1 else "--value"
            listed = ", ".join(c.label for c in (group or table.columns)[:8])
            problem = "cannot tell which column holds" if group else "no column of numbers holds"
            flag += ", or fit each with --each-column" * (len(outputs) == 1 and len(group) > 1)
            raise InputError(
                f"{table.source}: {problem} {output!r} (of {listed}); choose with {flag}"
            )
    return chosen
