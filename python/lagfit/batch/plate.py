"""Fit one model to many files, such as the wells of a plate, and combine the results."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from lagfit.batch.jobs import Job, fit_job
from lagfit.batch.runner import run_jobs
from lagfit.errors import InputError
from lagfit.files import write_atomically
from lagfit.models.catalogue import ModelLike, find_model
from lagfit.report import store, tables
from lagfit.schema import Summary
from lagfit.workflow.options import Options

TABLE = "combined.csv"
_LEADING = ["series", "parameter", "noise"]


def fit_each(
    model: ModelLike, sources: Sequence[str], out: Path, options: Mapping[str, Any], **running: Any
) -> dict[str, Summary | str]:
    """Write a result in `out` for each source. Returns each one's summary, or why it has none."""
    # A mistake that is common to all the files is said once.
    Options.checked(options).requests(find_model(model, options.get("settings")).outputs)
    table = out / TABLE
    if table.exists() and not (
        table.is_file() and table.read_bytes().startswith(",".join(_LEADING).encode())
    ):
        raise InputError(f"{table} exists and is not from lagfit; move it or choose another --out")
    names = _folder_names(sources)
    outcomes: dict[str, Summary | str] = dict.fromkeys(names, "")
    jobs: list[Job] = []
    for name, source in zip(names, sources, strict=True):
        try:
            store.check_destination(out / name)
            jobs.append(fit_job(name, model, source, report=True, **options))
        except InputError as error:
            outcomes[name] = str(error)
    if not jobs:
        raise InputError(f"no file could be fitted; the first: {outcomes[names[0]]}")
    for outcome in run_jobs(jobs, **running):
        outcomes[outcome.label] = outcome.error or outcome.summary
        if not outcome.error:
            files = {path.name: path.read_bytes() for path in outcome.folder.iterdir()}
            store.write_files(out / outcome.label, files)
    combined = pd.concat([_rows(name, summary) for name, summary in outcomes.items()])
    order = [*_LEADING, *(c for c in combined.columns if c not in [*_LEADING, "error"]), "error"]
    write_atomically(table, tables.csv_text(combined.reindex(columns=order)))
    return outcomes


def _folder_names(sources: Sequence[str]) -> list[str]:
    """Each file's stem, with its folder's name or a number where that tells them apart."""
    paths = [Path(source) for source in sources]
    stems = Counter(path.stem.casefold() for path in paths)
    names: dict[str, str] = {}
    for path in paths:
        name = path.stem if stems[path.stem.casefold()] == 1 else f"{path.parent.name}-{path.stem}"
        name = unique = re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name).strip(".- ") or "series"
        while unique.casefold() in [*names, TABLE]:
            unique = f"{name}-{len(names) + 1}" if unique == name else f"{unique}-1"
        names[unique.casefold()] = unique
    return list(names.values())


def _rows(name: str, summary: Summary | str) -> pd.DataFrame:
    if isinstance(summary, str):
        return pd.DataFrame([{"series": name, "error": summary}])
    rows = tables.comparison(summary, summary["selected"]).reset_index()
    about = {
        "synthetic": summary["synthetic"],
        "warnings": "; ".join(summary["warnings"]),
        "flags": " ".join(dict.fromkeys(summary["flags"])),
    }
    return rows.assign(series=name, noise=summary["selected"], **about).astype(object)
