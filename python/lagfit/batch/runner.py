"""Run the jobs that the cache does not already hold."""

import io
import json
import os
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from lagfit.batch.cluster import on_dask
from lagfit.batch.executors import on_processes
from lagfit.batch.jobs import Job
from lagfit.records.caution import Flag
from lagfit.records.fit_arrays import Arrays
from lagfit.report.result import Result, load
from lagfit.report.store import SUMMARY, draws_files
from lagfit.runtime.files import (
    ANOTHER_CACHE,
    cache_folder,
    cannot_write,
    require_writable,
    write_whole,
)
from lagfit.runtime.progress import Progress, silent
from lagfit.workflow.fit import NotSaved
from lagfit.workflow.fitting import usable_cores
from lagfit.workflow.options import whole_number


@dataclass(frozen=True)
class Outcome:
    """What became of a job.

    Attributes:
        label: The job's label.
        folder: Where its result is stored.
        error: Why it failed, or an empty string if it did not.
        cached: Whether the result was there before this run.
    """

    label: str
    folder: Path
    error: str
    cached: bool

    @cached_property
    def summary(self) -> Any:
        """The content of its summary.json, for a fit or a diagnosis."""
        return json.loads((self.folder / SUMMARY).read_text(encoding="utf-8"))

    def load(self) -> Result:
        """Open the result of a fit."""
        return load(self.folder)


def run_jobs(
    jobs: Sequence[Job],
    cache: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> list[Outcome]:
    """Run jobs in parallel, skipping those whose results are already cached.

    As with any use of multiprocessing, a script must call this under `if __name__ == "__main__":`.

    Args:
        jobs: From `fit_job` or `diagnosis_job`.
        cache: The folder that keeps the results. By default, `fits` in lagfit's cache.
        workers: The number of local processes. By default, one for each core.
        scheduler: The address of a Dask cluster, to use in their place.
        progress: Called with the name of each stage, and the share of it that is done or None.

    Returns:
        An outcome for each job, in order. A failure is reported in its outcome, and not cached.
    """
    folder = cache_folder("fits") if cache is None else Path(cache)
    elsewhere = ANOTHER_CACHE if cache is None else "choose another cache"
    count = usable_cores() if workers is None else whole_number(workers, "workers", 1)
    missing = {job.key: job for job in jobs if not _finished(folder / job.key)}
    errors = {}
    if todo := list(missing.values()):
        require_writable(folder, elsewhere)
        stage = f"running {len(todo)} of {len(jobs)} fits"
        progress(stage, 0.0)
        with closing(
            on_dask(todo, scheduler, progress) if scheduler else on_processes(todo, count)
        ) as finished:
            for done, (job, files) in enumerate(finished, 1):
                if isinstance(files, str):
                    errors[job.key] = files
                else:
                    _store(folder / job.key, files, elsewhere)
                progress(stage, done / len(todo))
    return [
        Outcome(job.label, folder / job.key, errors.get(job.key, ""), job.key not in missing)
        for job in jobs
    ]


def _finished(entry: Path) -> bool:
    """A fit that ran out of time is kept to be read, but is tried again."""
    try:
        return Flag.OUT_OF_TIME not in json.loads((entry / SUMMARY).read_bytes())["flags"]
    except (OSError, ValueError, KeyError):
        return False


def _store(entry: Path, files: dict[str, bytes], elsewhere: str) -> None:
    """The entry appears whole, by one rename, or not at all."""
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=entry.parent, prefix=".partial-") as scratch:
            Path(scratch, "new").mkdir()
            for name, content in files.items():
                write_whole(Path(scratch, "new", name), content)
            if entry.exists() and not _finished(entry):
                entry.rename(Path(scratch, "damaged"))
            Path(scratch, "new").rename(entry)
    except OSError as error:
        if not (entry / SUMMARY).is_file():  # else another run got there first
            failure, result = cannot_write(entry.parent, error, elsewhere), _result_in(files)
            raise (failure if result is None else NotSaved.of(result, failure)) from error


def _result_in(files: dict[str, bytes]) -> Result | None:
    """Unless they are a diagnosis."""
    summary = json.loads(files[SUMMARY])
    if "fits" not in summary:
        return None
    arrays = {k: Arrays.read(io.BytesIO(files[name])) for k, name in draws_files(summary).items()}
    return Result(summary, arrays, json.loads(files[summary["model_file"]]))
