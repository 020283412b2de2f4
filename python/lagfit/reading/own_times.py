"""Stack the columns that have their own times. Several for one output are experiments."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lagfit.errors import InputError, listed
from lagfit.reading.layouts.pairs import PAIR, chosen_pairs, pair_labels, paired_values
from lagfit.reading.options import Reading
from lagfit.reading.roles import (
    GROUP_NAMES,
    by_output,
    find,
    holds_labels,
    located,
    matches,
    split_names,
)
from lagfit.reading.stacking import Part, header_for, stacked
from lagfit.reading.table import Column, Table


class Pair(NamedTuple):
    clock: Column
    values: Column


def on_own_times(
    table: Table, reading: Reading, outputs: Sequence[str], needed: Sequence[str]
) -> tuple[Table, Reading]:
    """A table with one column of times, and how to read it."""
    if reading.times:
        pairs = _given_pairs(table, reading, outputs)
    elif not table.paired or not (pairs := _found_pairs(table, reading, outputs)):
        return table, reading
    if len({len(group) for group in pairs}) > 1 or not pairs[0]:
        raise InputError(
            f"{table.source}: the outputs need as many columns each, one for each experiment; "
            f"name them with --value {outputs[0]}=COLUMN"
        )
    labels = pair_labels([p.values for p in pairs[0]], [p.clock for p in pairs[0]])
    chosen = chosen_pairs(table, reading, labels)
    headers: list[str] = []
    for output, group in zip(outputs, pairs, strict=True):
        alone = len(outputs) == len(group) == 1 and group[0].values.header
        taken = [*needed, *headers, PAIR]
        headers.append(alone or header_for(output, [p.values for p in group], taken))
    sizes = by_output(reading.sd, outputs, "--sd")
    shared, parts = _labelling(table, reading, [*needed, *headers]), []
    named = PAIR in split_names(table, reading.experiment, reading.replicate)
    apart = named or len(chosen) > 1
    for k in chosen:
        own: dict[Column, dict[str, Column]] = {}
        for header, group in zip(headers, pairs, strict=True):
            own.setdefault(group[k].clock, {})[header] = group[k].values
        for o in dict(sizes):
            names = [name for output, name in sizes if output == o]
            name = names[k] if len(names) == len(labels) else names[0]
            own[pairs[o][k].clock][f"sd of {outputs[o]}"] = _nearest(
                table, name, [pairs[o][k].clock]
            )
        for name in needed:
            column = _nearest(table, name, list(own))
            clock = table.columns[column.clock - 1] if column.clock else pairs[0][k].clock
            own = {clock: {}, **own}  # as a sample sees the doses above it
            own[clock][name] = column
        label = {PAIR: Column(0, PAIR, [labels[k]] * table.n_rows)} if apart else {}
        parts += [Part(table, clock, held | shared | label) for clock, held in own.items()]
    whole = stacked(parts, table.source, reading.time_unit)
    each = (f"{group[k].values.label} at {group[k].clock.label}" for k in chosen for group in pairs)
    whole.notes.append(f"read columns that have their own times: {listed(each, 4)}")
    experiment = [PAIR * (apart and not named), reading.experiment]
    return whole, replace(
        reading,
        time=whole.columns[0].header,
        times=(),
        value=[f"{output}={header}" for output, header in zip(outputs, headers, strict=True)],
        sd=[f"{outputs[o]}=sd of {outputs[o]}" for o in dict(sizes)],
        experiment=",".join(filter(None, experiment)) or None,
    )


def _given_pairs(table: Table, reading: Reading, outputs: Sequence[str]) -> list[list[Pair]]:
    """Each --time goes with the --value in the same place, or else with the next column."""
    clocks = [find(table, name) for name in reading.times]
    values = [(o, find(table, name)) for o, name in by_output(reading.value, outputs)]
    if not values and len(outputs) in (1, len(clocks)):
        following = [c for clock in clocks for c in table.columns[clock.number :][:1]]
        named = [c for output in outputs for c in matches(table.columns, output)]
        columns = named if len(named) == len(clocks) else following
        values = [(i % len(outputs), c) for i, c in enumerate(columns) if c not in clocks]
    if len(values) != len(clocks) or any(column in clocks for _, column in values):
        raise InputError(
            f"--time is given {len(clocks)} times; give it once, or once for each --value"
        )
    pairs = [(o, Pair(clock, c)) for clock, (o, c) in zip(clocks, values, strict=True)]
    return [[pair for output, pair in pairs if output == o] for o in range(len(outputs))]


def _found_pairs(table: Table, reading: Reading, outputs: Sequence[str]) -> list[list[Pair]]:
    """There are none if one --time is to stand for them all."""
    usable, given = paired_values(table), by_output(reading.value, outputs)
    clock = find(table, reading.time) if reading.time else None
    first, pairs = next(c for c in table.columns if c.clock), []
    for o, output in enumerate(outputs):
        names = [name for each, name in given if each == o]
        columns = [c for name in names for c in located(table.columns, name) or [find(table, name)]]
        if any(c.clock == c.number for c in columns):
            raise InputError(
                f"{table.source}: --value names a column of times; give one of "
                + listed(f"{c.number} for {c.label}" for c in usable)
            )
        columns = columns or matches(usable, output)
        if not columns and len(outputs) == 1:
            columns = [c for c in usable if clock is None or c.clock == clock.number]
            if not clock and max(Counter(c.clock for c in columns).values()) > 1:
                raise InputError(
                    f"{table.source}: cannot tell which columns hold {output!r} (of "
                    f"{listed((c.label for c in columns), 8)}); choose with --value"
                )
        pairs.append([Pair(table.columns[(c.clock or first.number) - 1], c) for c in columns])
    if clock is None:
        return pairs
    every = [pair for group in pairs for pair in group]
    other = next((p for p in every if p.clock.as_text() != clock.as_text()), None)
    if other and any(pair.clock is clock for pair in every):
        raise InputError(
            f"{table.source}: {other.values.label} has its own times, in {other.clock.label}; "
            "leave out --time, or give one for each --value"
        )
    return []


def _nearest(table: Table, name: str, clocks: Sequence[Column]) -> Column:
    """Where each pair has a column of that name, the one that goes with these times."""
    own = [c for c in located(table.columns, name) if any(c.clock == k.number for k in clocks)]
    return own[0] if len(own) == 1 else find(table, name)


def _labelling(table: Table, reading: Reading, taken: Sequence[str]) -> dict[str, Column]:
    """The columns that may tell rows apart, which hold for every pair."""
    names = [k for k in split_names(table, reading.experiment, reading.replicate) if k != PAIR]
    named = {name: find(table, name) for name in names}
    return named | {
        c.header: c
        for c in table.columns
        if c.header not in ["", *taken]
        and c not in named.values()
        and (c.name in GROUP_NAMES or not (c.clock and c.numeric))
        and holds_labels(c)
    }
