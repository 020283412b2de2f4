"""Fit one model to many files, or to every column of one, and combine the results."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypedDict, Unpack, cast

import pandas as pd

from lagfit.batch.jobs import Job, fit_job
from lagfit.batch.runner import run_jobs
from lagfit.errors import InputError
from lagfit.models.catalogue import ModelLike, find_model
from lagfit.reading.abf.sweeps import is_abf
from lagfit.reading.layouts.pairs import chosen_pairs, pair_labels, paired_values
from lagfit.reading.numbers import is_missing
from lagfit.reading.roles import assign_roles, find, measured_columns
from lagfit.reading.several_files import named_sources
from lagfit.reading.sources import Data, as_table
from lagfit.reading.table import Table
from lagfit.reading.wells import well_in
from lagfit.records.fit_arrays import Arrays
from lagfit.report import store, tables
from lagfit.report.grid import MARK, Tile, render_grid
from lagfit.runtime.files import write_atomically
from lagfit.runtime.progress import Progress, silent
from lagfit.series.dataset import NoSignal
from lagfit.workflow.options import FitKeywords, Options, named_keywords
from lagfit.workflow.prepare import needs_of

TABLE, PAGE = "combined.csv", "index.html"
_LEADING = ["series", "parameter", "noise"]
# A plate has many short series, so each gets about the least that passes the checks.
_BRISK = FitKeywords(draws=500, search="lazy")


class _Series(NamedTuple):
    name: str
    data: "Data | Table | None"  # None for a blank column
    options: FitKeywords


class Running(TypedDict, total=False):
    """The keywords of `run_jobs` that say where the fits run."""

    workers: int | None
    scheduler: str | None
    progress: Progress


@named_keywords(FitKeywords)
def fit_each_column(
    model: ModelLike,
    data: Data,
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    **options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Fit every column by itself, such as the wells of a plate.

    As with any use of multiprocessing, a script must call this under `if __name__ == "__main__":`.

    Args:
        model: As for `fit`.
        data: As for `fit`.
        out: The folder. It gets a folder for each column, combined.csv, and index.html.
        workers: The number of local processes. By default, one for each core.
        scheduler: The address of a Dask cluster, to use in their place.
        progress: Called with the name of each stage, and the share of it that is done or None.
        **options: Those of `fit`. `value` picks some of the columns.

    Returns:
        The table in combined.csv, with a row for each column and parameter.
    """
    running = Running(workers=workers, scheduler=scheduler, progress=progress)
    return combined(fit_columns(model, data, Path(out), options, **running))


def fit_each(
    model: ModelLike,
    sources: Sequence[str | Mapping[str, str]],
    out: Path,
    options: FitKeywords,
    **running: Unpack[Running],
) -> list[Tile]:
    """Write a result in `out` for each source."""
    pairs = zip(_file_names(sources), sources, strict=True)
    series = [_Series(name, source, options) for name, source in pairs]
    return _fit_all(model, series, out, options, f"{len(series)} files", running)


def fit_columns(
    model: ModelLike, data: Data, out: Path, options: FitKeywords, **running: Unpack[Running]
) -> list[Tile]:
    """The same for each column of one table that holds readings."""
    chosen = Options.checked(options)
    found, reading = find_model(model, chosen.settings), chosen.reading
    if len(found.outputs) > 1 or len(reading.sd) > 1:
        raise InputError("--each-column takes a model with one output, and one --sd at most")
    if named_sources(data) or reading.times:
        raise InputError("--each-column takes one file and one --time at most; leave out the rest")
    needs, names = needs_of(found, chosen), []
    table = as_table(data, reading, found.outputs, needs.columns, each_column=True)
    if table.paired and reading.time is None:
        columns = [find(table, name) for name in reading.value] or paired_values(table)
        names = pair_labels(columns, [table.columns[c.clock - 1] for c in columns])
        places = chosen_pairs(table, reading, names)
        columns, names = [columns[k] for k in places], [names[k] for k in places]
        options = {**options, "where": {}}  # it has been applied
    elif reading.value:
        columns = [find(table, name) for name in reading.value]
    else:
        readings = measured_columns([c for c in table.columns if c.numeric]) or table.columns
        one = replace(reading, value=[table.key_of(readings[-1])])
        roles = assign_roles(table, one, found.outputs, needs, found.needs_time)
        usable = measured_columns([*roles.unused, *roles.values[0]])
        blank = [
            c
            for c in measured_columns(table.columns)
            if c.header and all(map(is_missing, c.as_text()))
        ]
        columns = sorted([*usable, *blank], key=lambda column: column.number)
        wells = [column for column in columns if well_in(column.header)]
        columns = wells if len(wells) > max(len(columns) - len(wells), 7) else columns
        options = {**options, "time": table.key_of(roles.clock) if roles.clock else None}
    if not columns:
        raise InputError(f"{table.source} has no column of readings; name some with --value")
    columns = list(dict.fromkeys(columns))
    names = names or [
        c.header if table.key_of(c) == c.header else f"{c.header} column {c.number}".strip()
        for c in columns
    ]
    given = _BRISK | cast(FitKeywords, {k: v for k, v in options.items() if v is not None})
    # An ABF file is read again for each channel, because each has its own command.
    source = data if isinstance(data, str | os.PathLike) and is_abf(Path(data)) else table
    series = [
        _Series(name, source, given | {"value": table.key_of(column)})
        if column.numeric or not all(map(is_missing, column.as_text()))
        else _Series(name, None, {})
        for name, column in zip(names, columns, strict=True)
    ]
    return _fit_all(model, series, out, options, table.source, running)


def combined(tiles: Sequence[Tile]) -> pd.DataFrame:
    table = pd.concat(map(_rows, tiles), ignore_index=True)
    order = [*_LEADING, *(c for c in table.columns if c not in [*_LEADING, "error"]), "error"]
    return table.reindex(columns=order).infer_objects()


def _fit_all(
    model: ModelLike,
    series: Sequence[_Series],
    out: Path,
    options: FitKeywords,
    title: str,
    running: Running,
) -> list[Tile]:
    # A mistake that is common to them all is said once.
    found = find_model(model, options.get("settings"))
    Options.checked(options).requests(found.outputs)
    for path, mark in [(out / TABLE, ",".join(_LEADING)), (out / PAGE, MARK)]:
        if path.exists() and not (path.is_file() and path.read_bytes().startswith(mark.encode())):
            raise InputError(
                f"{path} exists and is not from lagfit; move it or choose another --out"
            )
    folders = _folders([each.name for each in series])
    tiles = {
        k: Tile(k, folder, reason="it has no values", blank=True) for k, folder in folders.items()
    }
    jobs: list[Job] = []
    for name, data, its_options in series:
        try:
            store.check_destination(out / folders[name])
            jobs += [] if data is None else [fit_job(name, model, data, report=True, **its_options)]
        except InputError as error:
            blank = isinstance(error, NoSignal) and isinstance(data, Table)
            reason = "every value is the same" if blank else str(error)
            tiles[name] = Tile(name, folders[name], reason=reason, blank=blank)
    if not jobs:
        first = next((tile for tile in tiles.values() if not tile.blank), tiles[series[0].name])
        raise InputError(f"nothing could be fitted; {first.name}: {first.reason}")
    jobs = [replace(job, options=replace(job.options, thrifty=True)) for job in jobs]
    for outcome in run_jobs(jobs, **running):
        name, folder = outcome.label, folders[outcome.label]
        if outcome.error:
            tiles[name] = Tile(name, folder, reason=outcome.error)
            continue
        files = {path.name: path.read_bytes() for path in outcome.folder.iterdir()}
        store.write_files(out / folder, files)
        selected = store.draws_files(outcome.summary)[outcome.summary["selected"]]
        tiles[name] = Tile.of(name, folder, outcome.summary, Arrays.read(outcome.folder / selected))
    done = list(tiles.values())
    write_atomically(out / TABLE, tables.csv_text(combined(done)))
    write_atomically(
        out / PAGE, render_grid(f"{found.name} fitted to {title}", done).encode(errors="replace")
    )
    return done


def _file_names(sources: Sequence[str | Mapping[str, str]]) -> list[str]:
    """Each file's stem, with its folder's name or a number where that tells them apart."""
    paths = [Path(next(iter(x.values())) if isinstance(x, Mapping) else x) for x in sources]
    stems = Counter(path.stem.casefold() for path in paths)
    return _distinct(
        [
            p.stem if stems[p.stem.casefold()] == 1 else f"{p.parent.name}-{p.stem}".lstrip("-")
            for p in paths
        ]
    )


def _folders(names: Sequence[str]) -> dict[str, str]:
    """For each, a folder's name that any system allows. One that is allowed as it is goes first."""
    safe = {
        name: re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name).strip(".- ")[:100] or "series"
        for name in names
    }
    order = sorted(names, key=lambda name: safe[name] != name)
    folders = dict(zip(order, _distinct([safe[k] for k in order], [TABLE, PAGE]), strict=True))
    return {name: folders[name] for name in names}


def _distinct(wanted: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Even where letter case is ignored."""
    names: dict[str, str] = {}
    for name in wanted:
        unique = name
        while unique.casefold() in [*names, *taken]:
            unique = f"{name}-{len(names) + 1}" if unique == name else f"{unique}-1"
        names[unique.casefold()] = unique
    return list(names.values())


def _rows(tile: Tile) -> pd.DataFrame:
    name, summary = tile.name, tile.summary
    if summary is None:
        return pd.DataFrame([{"series": name, "error": tile.reason}])
    rows = tables.comparison(summary, summary["selected"]).reset_index()
    about = {
        "synthetic": summary["synthetic"],
        "warnings": "; ".join(summary["warnings"]),
        "flags": " ".join(dict.fromkeys(summary["flags"])),
        "folder": tile.folder,
    }
    return rows.assign(series=name, noise=summary["selected"], **about).astype(object)
