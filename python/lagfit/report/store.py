"""The stored form of a result: summary.json, and one ArviZ NetCDF file for each noise model."""

import itertools
import json
import math
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from lagfit.errors import InputError
from lagfit.records.schema import StoredModel, Summary
from lagfit.report.ownership import (
    is_plain_file,
    require_contained,
    require_readable,
    summary_in,
    written_by_lagfit,
)
from lagfit.runtime.files import CLOSE_IT, cannot_write, require_writable, write_whole
from lagfit.runtime.locks import locked

FORMAT = 1
SUMMARY, REPORT, MODEL = "summary.json", "report.html", "model.json"
TABLE, METHODS, FIGURE = "table.csv", "methods.txt", "figure-"
_WRITE_UP = re.compile(rf"{re.escape(TABLE)}|{re.escape(METHODS)}|{FIGURE}[\w-]+\.(svg|pdf)")
_STAGING, _READY, _OUTDATED = ".lagfit-staging", ".lagfit-ready", "outdated"
_RENAMED = re.compile(r"\.lagfit-\d+(?=\.)")  # in the name of a file that gave way to another's


def plain(value: object) -> Any:
    """A value in JSON's types, with null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def json_text(summary: Mapping[str, object]) -> str:
    """Indented, but with each list of numbers on one line."""
    text = json.dumps(summary, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+\d.e,\s]+\]", lambda match: " ".join(match[0].split()), text) + "\n"


def draws_file(noise: str) -> str:
    return re.sub(r"[^\w+]+", "-", noise).strip("-")[:200] + ".nc"


def draws_files(summary: Summary) -> dict[str, str]:
    return {
        name: Path(fit.get("file", draws_file(name))).name for name, fit in summary["fits"].items()
    }


def read_model(folder: Path, summary: Summary) -> StoredModel | None:
    if "model_file" not in summary:
        return None
    path = folder / Path(summary["model_file"]).name
    try:
        return msgspec.json.decode(path.read_bytes(), type=StoredModel)
    except (OSError, msgspec.DecodeError):
        raise InputError(f"{path} is missing or damaged; restore it or run the fit again") from None


def read_summary(folder: Path) -> Summary:
    """Of a folder that may have come from anyone, so every file that it names is checked too."""
    if os.path.lexists(folder / _READY):
        with locked(folder):
            _resume_replacing(folder)
    summary = _checked_summary(folder)
    for name in _named_files(summary):
        require_contained(folder / name)
    return summary


def write_up_in(folder: Path) -> set[str]:
    """The table, methods and figures that lagfit wrote there. No summary names them."""
    named = [path for path in folder.iterdir() if _is_write_up(path.name)]
    for path in named:
        require_readable(path)
    return {path.name for path in named if written_by_lagfit(path)}


def check_destination(folder: Path) -> None:
    """Refuse, before any fitting, a place that is not writable or has someone else's files."""
    require_writable(folder)
    if folder.is_dir():
        with locked(folder):
            _make_way(folder)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace the result in `folder`, touching no other file.

    The new files are staged first, and one rename commits them all. If the moves that follow are
    cut short, the next load or save finishes them.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            _make_way(folder)
            files = _clear_of_others(folder, files)
            staging, outdated = folder / _STAGING, sorted(_our_files(folder) - files.keys())
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            try:
                for name, content in {**files, _OUTDATED: json.dumps(outdated).encode()}.items():
                    write_whole(staging / name, content)
                staging.rename(folder / _READY)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
                if (folder / _READY).is_dir():
                    _finish_replacing(folder, outdated)
    except OSError as error:
        raise cannot_write(folder, error) from error


def _make_way(folder: Path) -> None:
    """Finish any earlier save, and refuse to replace what is no part of a result."""
    _resume_replacing(folder)
    require_readable(folder / SUMMARY)
    for name in sorted({SUMMARY, REPORT} - _our_files(folder)):
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not part of a lagfit result; move it or choose another --out"
            )


def _resume_replacing(folder: Path) -> None:
    """Finish a save that was cut short, if lagfit wrote all that it would move or remove."""
    ready = folder / _READY
    if not os.path.lexists(ready):
        return
    try:
        if ready.is_symlink():
            raise ValueError("it is a link")
        staged, outdated = {path.name for path in ready.iterdir()}, []
        if not all(is_plain_file(ready / name) for name in staged):
            raise ValueError("it holds a link or a folder")
        for path in (place / name for place in (ready, folder) for name in sorted(staged)):
            if is_plain_file(path):  # one that cannot be read would pass for damaged, or foreign
                path.open("rb").close()
        if SUMMARY in staged:
            outdated = msgspec.json.decode((ready / _OUTDATED).read_bytes(), type=list[str])
            expected = {SUMMARY, REPORT, *_named_files(_checked_summary(ready))}
            expected.update(filter(_is_write_up, staged))
        else:  # every move was made
            expected = set()
        strange = [
            *(staged - expected - {_OUTDATED}),
            *itertools.filterfalse(_is_result_name, outdated),
        ]
        if strange:
            raise ValueError(f"{min(strange)!r} is no file of the result")
        for name in sorted(staged - {_OUTDATED}):
            if os.path.lexists(folder / name) and not written_by_lagfit(folder / name):
                raise ValueError(f"it would replace {name!r}, which lagfit did not write")
    except (PermissionError, BlockingIOError) as error:
        raise _held_up(folder, Path(error.filename or ready).name, error) from None
    except (OSError, ValueError, msgspec.DecodeError) as error:
        cause = "its summary is damaged" if isinstance(error, InputError) else error
        raise InputError(
            f"{ready} holds a save that cannot be finished ({cause}); it may be the only copy, so "
            "move it out of the folder rather than remove it"
        ) from None
    _finish_replacing(folder, outdated)


def _finish_replacing(folder: Path, outdated: list[str]) -> None:
    """The summary goes first and comes back last, so that it never describes a mixture.

    If a file cannot be moved, as on Windows while it is open, the moves so far are undone.
    """
    ready, aside = folder / _READY, folder / _STAGING
    name, undo = SUMMARY, []
    try:
        if (ready / SUMMARY).exists():
            new = sorted({path.name for path in ready.iterdir()} - {_OUTDATED, SUMMARY})
            old = [SUMMARY, *new]
            for name in outdated:
                old += [name] * written_by_lagfit(folder / name)
            shutil.rmtree(aside, ignore_errors=True)
            aside.mkdir()
            for name in old:
                if is_plain_file(folder / name):
                    undo.append(((folder / name).rename(aside / name), folder / name))
            for name in [*new, SUMMARY]:
                undo.append(((ready / name).replace(folder / name), ready / name))
    except OSError as error:
        with suppress(OSError):
            for moved, origin in reversed(undo):
                moved.rename(origin)
            aside.rmdir()
        raise _held_up(folder, name, error) from error
    for spent in (aside, ready):
        shutil.rmtree(spent, ignore_errors=True)


def _held_up(folder: Path, name: str, error: OSError) -> InputError:
    return InputError(
        f"cannot replace {folder / name} ({error.strerror}); {CLOSE_IT}. The new result is kept "
        f"in {folder / _READY}, and the next load or save puts it in place"
    )


def _checked_summary(folder: Path) -> Summary:
    require_contained(folder / SUMMARY)
    summary = summary_in(folder / SUMMARY)
    if summary is None:
        raise InputError(
            f"{folder} holds no lagfit result; give the folder that `lagfit fit --out` wrote"
        )
    if summary["format"] > FORMAT:
        raise InputError(
            f"{folder} is in format {summary['format']}, which is newer than this lagfit; "
            "upgrade it"
        )
    try:
        msgspec.convert(summary, Summary)
        if summary["selected"] not in summary["fits"]:
            raise ValueError(f"it selects {summary['selected']!r}, which is none of its fits")
        for usual, name in _file_names(summary):
            if _RENAMED.sub("", name) != usual:
                raise ValueError(f"it names the file {name!r} in place of {usual}")
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(
            f"{folder / SUMMARY} is damaged ({error}); restore it or fit again"
        ) from None
    return summary


def _file_names(summary: Summary) -> list[tuple[str, str]]:
    """The usual name of each file of draws and of the model, and that which the summary gives."""
    fits = summary["fits"].items()
    names = [(draws_file(k), fit.get("file", draws_file(k))) for k, fit in fits]
    return names + ([(MODEL, summary["model_file"])] if "model_file" in summary else [])


def _named_files(summary: Summary) -> list[str]:
    return [name for _, name in _file_names(summary)]


def _is_result_name(name: str) -> bool:
    usual = _RENAMED.sub("", name)
    draws = re.fullmatch(r"[\w+-]*\.nc", usual) is not None
    return usual in (REPORT, MODEL) or draws or _is_write_up(name)


def _is_write_up(name: str) -> bool:
    return _WRITE_UP.fullmatch(_RENAMED.sub("", name)) is not None


def _our_files(folder: Path) -> set[str]:
    """Those of the result that a save replaces, however damaged its summary is."""
    summary = summary_in(folder / SUMMARY)
    if summary is None:
        return set()
    ours = {SUMMARY, REPORT, *write_up_in(folder)}
    with suppress(AttributeError, TypeError):
        ours |= {x for x in _named_files(summary) if _is_result_name(x) and not _is_write_up(x)}
    return ours


def _clear_of_others(folder: Path, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Files take another name where someone else's file has theirs, and the summary says which."""
    ours = _our_files(folder)
    # Some systems ignore letter case, so that Table.csv has the name of table.csv.
    others = {path.name.casefold() for path in folder.iterdir() if path.name not in ours}
    summary, renamed = json.loads(files[SUMMARY]), dict(files)
    places = [(summary["fits"][k], "file", usual) for k, usual in draws_files(summary).items()]
    if "model_file" in summary:
        places.append((summary, "model_file", Path(summary["model_file"]).name))
    places += [({}, "", name) for name in files if _is_write_up(name)]
    for entry, key, usual in places:
        if usual.casefold() in others:
            free = (
                Path(usual).with_suffix(f".lagfit-{i}{Path(usual).suffix}").name
                for i in itertools.count(1)
            )
            entry[key] = name = next(name for name in free if name.casefold() not in others)
            renamed[name], renamed[SUMMARY] = renamed.pop(usual), json_text(summary).encode()
    return renamed
