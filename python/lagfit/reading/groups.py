"""Read a dataset whose experiments are in groups, or that has blanks to subtract."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagfit.errors import InputError, listed
from lagfit.reading.columns import read_dataset
from lagfit.reading.labels import alike, chosen_labels, is_label, twin_notes
from lagfit.reading.options import Reading
from lagfit.reading.plate_maps import PlateMap, Wells, read_plate_map
from lagfit.reading.roles import as_one, find, groupings, located, split_names
from lagfit.reading.several_files import named_sources
from lagfit.reading.sources import Data, as_table
from lagfit.reading.table import Column, Table
from lagfit.reading.wells import well_in, well_name
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import Experiment, Needs

BLANK = "blank"  # a map's wells of this name need no --blank


@dataclass(frozen=True)
class Grouping:
    column: str | None = None  # of the map if there is one, and else of the data
    plate_map: PlateMap | None = None
    blanks: Sequence[str] = ()  # wells, experiments or groups

    @property
    def is_asked(self) -> bool:
        return bool(self.column or self.blanks) or self.plate_map is not None


def read_grouped(
    data: Data,
    reading: Reading,
    outputs: Sequence[str],
    needs: Needs,
    needs_time: bool,
    grouping: Grouping,
) -> Dataset:
    """The blanks are read as experiments with the rest, and then taken out."""
    if not grouping.is_asked:
        return read_dataset(data, reading, outputs, needs, needs_time)
    if named_sources(data):
        raise InputError("groups and blanks need the data in one file; put its outputs in one")
    wells, blanks = None, list(grouping.blanks)
    if grouping.plate_map is not None:
        wells = read_plate_map(grouping.plate_map, grouping.column, reading.where)
        where = {name: x for name, x in reading.where.items() if name not in wells.columns}
        reading, blanks = replace(reading, where=where), _blank_wells(wells, blanks)
    table = as_table(data, reading, outputs, needs.columns, each_column=True)
    needs = replace(needs, experiments=True)
    reading = _with_wells(table, reading, wells, blanks, len(outputs))
    if wells or not grouping.column:
        dataset = read_dataset(data, reading, outputs, needs, needs_time)
        dataset = _mapped(dataset, wells, blanks) if wells else dataset
    else:
        columns = _Columns.of(table, reading, grouping.column)
        dataset = read_dataset(data, columns.reading, outputs, needs, needs_time)
        dataset = columns.applied_to(dataset)
    dataset = _less_blanks(dataset, blanks) if blanks else dataset
    dataset.check()
    return _with_distinct_labels(dataset) if dataset.groups else dataset


@dataclass(frozen=True)
class _Columns:
    """An experiment is first read under its own label and its group's together."""

    reading: Reading
    parts: Mapping[str, tuple[str, str]]  # of each such label
    own: str  # the names of the columns
    group: str

    @classmethod
    def of(cls, table: Table, reading: Reading, names: str) -> "_Columns":
        """Replicates count as experiments, if nothing else tells those of a group apart."""
        try:
            of_group = [find(table, name) for name in split_names(table, names)]
        except InputError as error:
            wide = ". If the wells are columns, give their groups with --plate-map FILE"
            raise InputError(f"{error}{wide * (table.n_wells > 1)}") from None
        replicates, experiments = groupings(table, reading, of_group, True)
        replicates, experiments = (
            [c for c in x if c not in of_group] for x in (replicates, experiments)
        )
        own, within = (experiments, replicates) if experiments else (replicates, [])

        def keys(columns: Sequence[Column]) -> str:
            return ",".join(map(table.key_of, columns))

        def labels(columns: Sequence[Column]) -> list[str]:
            return (as_one(table, columns) or of_group[0]).as_text()

        both = [*own, *of_group]
        parts = zip(labels(own or of_group), labels(of_group), strict=True)
        reading = replace(reading, experiment=keys(both), replicate=keys(within) or None)
        return cls(reading, dict(zip(labels(both), parts, strict=True)), keys(own), keys(of_group))

    def applied_to(self, dataset: Dataset) -> Dataset:
        """Experiments keep their group's label only if one label is in several groups."""
        owners = {pair for label, pair in self.parts.items() if is_label(label)}
        nested = len(dict(owners)) == len(owners)

        def parts(label: str) -> tuple[str, str]:
            """An occasion or a replicate may have added to the label."""
            stem = max((key for key in self.parts if label.startswith(key)), key=len)
            own, group = self.parts[stem]
            return own + label.removeprefix(stem) if nested else label, group

        runs = [
            replace(
                run,
                label=parts(run.label)[0],
                group=parts(run.label)[1],
                occasion_of=run.occasion_of and parts(run.occasion_of)[0],
            )
            for run in dataset.experiments
        ]
        labels = list(dict.fromkeys(run.group for run in runs))
        notes = twin_notes(labels, labels, repr(self.group))
        if not nested:
            notes.append(
                f"a label of {self.own!r} that is in several groups is taken as a different "
                "experiment in each, so the comparison is not paired"
            )
        column = self.own if nested and self.own else dataset.experiment_column
        return replace(
            dataset,
            experiments=runs,
            experiment_column=column,
            group_column=self.group,
            notes=[*dataset.notes, *notes],
        )


def _blank_wells(wells: Wells, named: Sequence[str]) -> list[str]:
    labels = list(dict.fromkeys(wells.groups.values()))
    found = []
    for name in [
        part for text in named for part in ([text] if text in labels else text.split(","))
    ]:
        groups = alike(labels, name)
        found += [well for well, group in wells.groups.items() if group in groups] or [name]
    return found or [well for well, group in wells.groups.items() if group.casefold() == BLANK]


def _with_wells(
    table: Table, reading: Reading, wells: Wells | None, blanks: Sequence[str], outputs: int
) -> Reading:
    """That reads the map's wells and the blanks, whether they are columns or labels in one."""

    def columns(names: Collection[str]) -> list[Column]:
        return [c for name in names if not name.isdigit() for c in located(table.columns, name)[:1]]

    wanted = [well for well in wells.groups if well in wells.wanted] if wells else []
    of_blanks = columns([part for text in blanks for part in split_names(table, text)])
    given = columns([text.rpartition("=")[2] for text in reading.value])
    if outputs == 1 and (values := reading.value or [*map(table.key_of, columns(wanted))]):
        added = [c for c in dict.fromkeys(of_blanks) if c not in (given or columns(wanted))]
        reading = replace(reading, value=[*values, *map(table.key_of, added)])
    if wells and not (reading.experiment or columns(wanted)):
        naming = (c for c in table.columns if any(_well(x) in wanted for x in set(c.as_text())))
        if (column := next((c for c in naming if not c.numeric), None)) is None:
            raise InputError(
                f"{table.source} has none of the map's wells ({listed(wanted, 4)}); name them in "
                "the map as the data do, or give their column with --experiment"
            )
        return replace(reading, experiment=table.key_of(column))
    return reading


def _well(label: str) -> str:
    return well_name(*place) if (place := well_in(label)) else label


def _mapped(dataset: Dataset, wells: Wells, blanks: Collection[str]) -> Dataset:
    """With only the experiments that the map has, in its order, and the blanks."""
    keys = [x if (x := run.subject) in wells.groups else _well(x) for run in dataset.experiments]
    groups = dict.fromkeys(map(_well, blanks), BLANK) | wells.groups
    wanted = [well for well in groups if well in wells.wanted or well in map(_well, blanks)]
    kept = [e for well in wanted for e, key in enumerate(keys) if key == well]
    if not kept:
        raise InputError(
            f"the map has none of the data's experiments ({listed(keys, 4)}); name them in the "
            "map as the data do"
        )
    notes = [
        f"{lead}: {listed(names)}"
        for lead, names in [
            ("left out what the map gives no group", [k for k in keys if k not in groups]),
            ("wells of the map that were not read", [k for k in wanted if k not in keys]),
        ]
        if names
    ]
    runs = [
        replace(run, group=groups.get(key, ""))
        for run, key in zip(dataset.experiments, keys, strict=True)
    ]
    dataset = replace(dataset, experiments=runs, notes=[*dataset.notes, *notes])
    return _keeping(replace(dataset, group_column=wells.column), kept)


def _keeping(dataset: Dataset, kept: list[int]) -> Dataset:
    series = [
        replace(s, experiment=kept.index(s.experiment))
        for s in dataset.series
        if s.experiment in kept
    ]
    series.sort(key=lambda s: (s.output, s.experiment))
    return replace(dataset, series=series, experiments=[dataset.experiments[e] for e in kept])


def _less_blanks(dataset: Dataset, named: Sequence[str]) -> Dataset:
    """The blanks' mean at each time is taken from every other series of the same output."""

    def names(run: Experiment) -> list[str]:
        return [run.group, run.label, _well(run.label)]

    runs = dataset.experiments
    known = list(dict.fromkeys(name for run in runs for name in names(run) if name))
    chosen = {*chosen_labels(known, named, "for --blank, what was read")}
    blank = [e for e, run in enumerate(runs) if chosen.intersection(names(run))]
    if len(blank) == len(runs):
        raise InputError("--blank leaves nothing to fit; name only the wells without a sample")
    series = []
    for s in dataset.series:
        of_blanks = [b for b in dataset.series if b.experiment in blank and b.output == s.output]
        if not of_blanks:
            raise InputError(f"no blank has values of {dataset.labels[s.output]!r}; name others")
        level = np.mean([np.interp(s.time, b.time, b.values) for b in of_blanks], axis=0)
        series.append(replace(s, values=s.values - level))
    labels = [runs[e].label for e in blank]
    note = f"subtracted the blanks' mean at each time: {listed(labels)}"
    dataset = replace(dataset, series=series, blanks=labels, notes=[*dataset.notes, note])
    return _keeping(dataset, [e for e in range(len(runs)) if e not in blank])


def _with_distinct_labels(dataset: Dataset) -> Dataset:
    """So that r[LABEL] means one thing. If no group has repeats, each is its one experiment."""
    runs, groups = dataset.experiments, dataset.groups
    if len(runs) == len(groups):
        return replace(dataset, experiments=[replace(run, label=run.group) for run in runs])
    if all(len(subjects) == 1 for subjects in groups.values()):  # then its occasions are repeats
        runs = [replace(run, occasion_of="") for run in runs]
    prefix, notes = "", list(dataset.notes)
    while any(prefix + run.label in groups for run in runs):
        prefix += f"{dataset.experiment_column or 'experiment'} "
    runs = [
        replace(x, label=prefix + x.label, occasion_of=x.occasion_of and prefix + x.occasion_of)
        for x in runs
    ]
    if prefix:
        notes.append(f"experiments are named like {runs[0].label!r}, as groups have their labels")
    return replace(dataset, experiments=runs, notes=notes)
