"""Find the columns that each have their own times, in a column to their left."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from lagfit.reading.clocks import as_times, could_be_time, is_even
from lagfit.reading.labels import chosen_labels, is_label
from lagfit.reading.options import Reading
from lagfit.reading.roles import located, measured_columns
from lagfit.reading.table import Column, Table

PAIR = "pair"  # the column that tells them apart, once they are stacked
# A table's columns of times are all named in one of these ways: t1, Time A, or Cycle 3_X.
_FORMS = [
    re.compile(form.format(word), re.IGNORECASE)
    for word in ("time", "t", "x")
    for form in (r"{}[ _.]?\d*( ?[(\[/].*)?", r"{}[ _][^(\[].*", r".+[ _.-]{}( ?[(\[].*)?")
]
_VALUE_SUFFIX = re.compile(r"[ _.-]+y$", re.IGNORECASE)


def with_pairs_marked(table: Table) -> Table:
    """With each column's `clock`, if two or more columns of times each have values after them."""
    for clocks in _candidates(table):
        ends = [*(c.number - 1 for c in clocks[1:]), len(table.columns)]
        groups = {c: table.columns[c.number : end] for c, end in zip(clocks, ends, strict=True)}
        used = [c for c in clocks if c.numeric]
        if (
            len(used) > 1
            and not any(c.names_time for c in table.columns[: clocks[0].number - 1])
            and all(any(c.numeric for c in groups[clock]) for clock in used[:2])
            and all(groups[clock] and could_be_time(table, clock) for clock in used)
        ):
            owner = {c: clock.number for clock, group in groups.items() for c in [clock, *group]}
            columns = [replace(c, clock=owner.get(c, 0)) for c in table.columns]
            return replace(table, columns=columns)
    return table


def _candidates(table: Table) -> Iterator[list[Column]]:
    """Those that are named alike, or every other column if none has a name."""
    if named := [c for c in table.columns if c.header]:
        found = [[c for c in named if form.fullmatch(c.header)] for form in _FORMS]
        found.append([c for c in named if c.header == named[0].header and c.names_time])
        yield from sorted((each for each in found if len(each) > 1), key=len, reverse=True)
        return
    numeric = [c for c in table.columns if c.numeric]
    each = (as_times(table, c) for c in numeric[::2])
    if (
        len(numeric) > 2
        and not len(numeric) % 2
        and all(t is not None and is_even(t) for t in each)
    ):
        yield numeric[::2]


def names_pairs(table: Table, name: str) -> bool:
    return table.paired and name == PAIR and not located(table.columns, name)


def chosen_pairs(table: Table, reading: Reading, labels: Sequence[str]) -> list[int]:
    """The places of those that --where names, by their labels or their numbers."""
    if PAIR not in reading.where or not names_pairs(table, PAIR):
        return list(range(len(labels)))
    places = {str(k + 1): k for k in range(len(labels))} | {x: k for k, x in enumerate(labels)}
    found = chosen_labels(list(places), reading.where[PAIR], f"{table.source}: {PAIR!r}")
    return list(dict.fromkeys(places[label] for label in found))


def paired_values(table: Table) -> list[Column]:
    own = [c for c in table.columns if c.clock not in (0, c.number) and c.numeric]
    return measured_columns(own) or own


def pair_labels(columns: Sequence[Column], clocks: Sequence[Column]) -> list[str]:
    """The first of their kinds of name that tells them apart."""
    kinds = [
        [_VALUE_SUFFIX.sub("", c.header) for c in columns],
        [c.alias for c in columns],
        [c.header for c in clocks],
    ]
    for kind in kinds:
        names = [" ".join(name.split()) for name in kind]
        if len(set(names)) == len(names) and all(map(is_label, names)):
            return names
    return [f"column {c.number}" for c in columns]
