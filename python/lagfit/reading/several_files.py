"""One run whose outputs lie in several files, on one clock."""

import os
from collections.abc import Collection, Mapping, Sequence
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
    columns = {name: name for name in [*outputs, *needs.columns]} | dict(needs.inputs)
    _check_names(sources, outputs, list(columns))
    if len(reading.times) not in (0, len(sources)):
        raise InputError("give --time once for all the files, or once for each, in their order")
    names = [*outputs, *(name for name in sources if name not in outputs)]
    unplaced = [c for c in needs.columns if c not in [columns[k] for k in names[len(outputs) :]]]
    files: dict[str, tuple[Table, Roles]] = {}
    for name in names:
        its = _for_one(reading, name, outputs, names, list(sources).index(name))
        files[name] = _, roles = _read(sources[name], its, name, columns[name], unplaced)
        unplaced = [column for column in unplaced if column not in roles.needed]
    experiment, replicate = _grouping_headers(list(files.values()))
    parts: list[Part] = []
    values, sizes = [], []
    for name, (table, roles) in files.items():
        held, own = dict(roles.needed), roles.values[0]
        for column in own if name in outputs else []:
            header = name if len(own) == 1 else f"{name} {column.number}"
            held[header := header_for(header, [column], needs.columns)] = column
            values.append(f"{name}={header}")
        for i, column in enumerate(roles.sizes[0], 1):
            held[header := f"sd {i} of {name}"] = column
            sizes.append(f"{name}={header}")
        if name not in outputs:
            held[columns[name]] = own[0]
        for key, grouping in [(experiment, roles.experiment), (replicate, roles.replicate)]:
            held |= {key: grouping or Column(0, key, ["1"] * table.n_rows)} if key else {}
        assert roles.clock
        took = " and ".join(column.label for column in own)
        table.notes.append(f"{name} is {took} at {roles.clock.label} of {table.source}")
        parts.append(Part(table, roles.clock, held))
    source = " and ".join(dict.fromkeys(part.table.source for part in parts))
    parts.sort(key=lambda part: part.columns.keys().isdisjoint(needs.doses))  # samples see those
    whole = stacked(parts, source, reading.time_unit)
    reading = replace(reading, time=whole.columns[0].header, times=(), value=values, sd=sizes)
    return whole, replace(reading, experiment=experiment, replicate=replicate)


def _check_names(given: Collection[str], outputs: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        cure = suggest(unknown[0], known)
        raise InputError(f"a file is given for {unknown[0]!r}, which is no output or input; {cure}")
    if lacking := [output for output in outputs if output not in given]:
        raise InputError(f"the output {lacking[0]!r} has no file; add {lacking[0]}=FILE")


def _grouping_headers(files: Sequence[tuple[Table, Roles]]) -> tuple[str | None, str | None]:
    """Of the experiments, which every file must tell apart if one does, and of the replicates."""
    experiments = [roles.experiment for _, roles in files if roles.experiment]
    replicates = [roles.replicate for _, roles in files if roles.replicate]
    for table, roles in files:
        if experiments and not roles.experiment:
            raise InputError(
                f"{table.source} has no column of experiments, and another file has "
                f"{experiments[0].label}; add it"
            )
    return (
        experiments[0].header or "experiment" if experiments else None,
        replicates[0].header or "replicate" if replicates else None,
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
