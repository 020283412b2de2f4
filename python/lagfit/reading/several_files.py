"""One run whose outputs lie in several files, on one clock."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from lagfit.errors import InputError, suggest
from lagfit.reading.long_outputs import with_outputs_apart
from lagfit.reading.nonmem.items import event_columns
from lagfit.reading.options import Reading
from lagfit.reading.own_times import on_own_times
from lagfit.reading.roles import Roles, assign_roles, by_output, located
from lagfit.reading.sources import Data, as_table
from lagfit.reading.stacking import Part, header_for, stacked
from lagfit.reading.table import Column, Table
from lagfit.series.experiment import Needs


def named_sources(data: object) -> Mapping[str, Data]:
    """If it is a dict of files or DataFrames, and so not one of columns."""
    kinds = str | os.PathLike | pd.DataFrame
    whole = isinstance(data, Mapping) and all(isinstance(each, kinds) for each in data.values())
    return data if whole and isinstance(data, Mapping) else {}


def joined(
    sources: Mapping[str, Data], reading: Reading, outputs: Sequence[str], needs: Needs
) -> tuple[Table, Reading]:
    """`sources` has each output's file, and that of any input that is in none of those."""
    columns = {**{name: name for name in needs.columns}, **needs.inputs}
    for name in sources:
        if name not in [*outputs, *columns]:
            cure = suggest(name, [*outputs, *columns])
            raise InputError(f"a file is given for {name!r}, which is no output or input; {cure}")
    if lacking := [output for output in outputs if output not in sources]:
        raise InputError(f"the output {lacking[0]!r} has no file; add {lacking[0]}=FILE")
    names = [*outputs, *(name for name in sources if name not in outputs)]
    if len(reading.times) not in (0, len(sources)):
        raise InputError("give --time once for all the files, or once for each, in their order")
    unplaced = [c for c in needs.columns if c not in [columns[k] for k in names[len(outputs) :]]]
    parts: list[Part] = []
    values: list[str] = []
    sizes: list[str] = []
    groups: dict[str, list[str]] = {"experiment": [], "replicate": []}
    for name in names:
        its = _for_one(reading, name, outputs, names, list(sources).index(name))
        table, roles = _read(sources[name], its, name, columns.get(name, name), unplaced)
        assert roles.clock
        held = dict(roles.needed)
        unplaced = [column for column in unplaced if column not in held]
        if name in outputs:
            taken = [*needs.columns, *groups]
            for column in roles.values[0]:
                own = name if len(roles.values[0]) == 1 else f"{name} {column.number}"
                held[header := header_for(own, [column], taken)] = column
                values.append(f"{name}={header}")
            for i, column in enumerate(roles.sizes[0], 1):
                held[header := f"sd {i} of {name}"] = column
                sizes.append(f"{name}={header}")
        else:
            held[columns[name]] = roles.values[0][0]
        for kind, grouping in [("experiment", roles.experiment), ("replicate", roles.replicate)]:
            groups[kind] += [table.source] * bool(grouping)
            held[kind] = grouping or Column(0, kind, ["1"] * table.n_rows)
        took = " and ".join(column.label for column in roles.values[0])
        table.notes.append(f"{name} is {took} at {roles.clock.label} of {table.source}")
        # A sample sees the doses above it.
        parts.insert(
            0 if held.keys() & {*needs.columns} else len(parts), Part(table, roles.clock, held)
        )
    if 0 < len(groups["experiment"]) < len(names):
        raise InputError(
            f"{groups['experiment'][0]} has experiments, and another file has none; give each "
            "file that column"
        )
    source = " and ".join(dict.fromkeys(part.table.source for part in parts))
    unused = [kind for kind, having in groups.items() if not having]
    parts = [
        p._replace(columns={k: c for k, c in p.columns.items() if k not in unused}) for p in parts
    ]
    whole = stacked(parts, source, reading.time_unit)
    experiment, replicate = (kind if having else None for kind, having in groups.items())
    reading = replace(reading, time=whole.columns[0].header, times=())
    return whole, replace(
        reading, value=values, sd=sizes, experiment=experiment, replicate=replicate
    )


def _for_one(
    reading: Reading, name: str, outputs: Sequence[str], names: Sequence[str], place: int
) -> Reading:
    """A --value or --sd without an output's name holds in every output's file."""

    def its(given: Sequence[str], flag: str) -> list[str]:
        if len(given) == 1 and given[0].partition("=")[0] not in names:
            return list(given) * (name in outputs)
        return [column for k, column in by_output(given, names, flag) if names[k] == name]

    time = reading.times[place] if reading.times else reading.time
    return replace(
        reading,
        time=time,
        times=(),
        value=its(reading.value, "--value"),
        sd=its(reading.sd, "--sd"),
    )


def _read(
    source: Data, reading: Reading, name: str, column: str, wanted: Sequence[str]
) -> tuple[Table, Roles]:
    """One file, as if it were fitted alone, with those of the `wanted` columns that it has."""
    table = as_table(source, reading, [column])
    if event_columns(table, []):
        raise InputError(f"{table.source} is in NONMEM's layout; give it alone, without {name}=")
    needed = [each for each in wanted if located(table.columns, each)]
    table, reading = on_own_times(table, reading, [column], needed)
    table, reading = with_outputs_apart(table, reading, [column], needed)
    needs = Needs(inputs={each: each for each in needed})
    return table, assign_roles(table, reading, [column], needs)
