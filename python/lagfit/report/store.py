"""The stored form of a result: summary.json, and one ArviZ NetCDF file for each noise model."""

import hashlib
import itertools
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from filelock import FileLock

from lagfit.errors import InputError
from lagfit.files import cache_folder
from lagfit.schema import StoredModel, Summary

FORMAT = 1
SUMMARY, REPORT, MODEL = "summary.json", "report.html", "model.json"
_STAGING, _READY = ".lagfit-staging", ".lagfit-ready"


def netcdf_bytes(tree: Any) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "draws.nc")
        tree.to_netcdf(path, engine="h5netcdf")
        return path.read_bytes()


def plain(value: Any) -> Any:
    """A value in JSON's own types, with null for a number that is not finite."""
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
    if (folder / _READY).is_dir():
        with _lock(folder):
            _finish_replacing(folder)
    summary = _our_summary(folder)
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
    except msgspec.ValidationError as error:
        raise InputError(
            f"{folder / SUMMARY} is damaged ({error}); restore it or fit again"
        ) from None
    return summary


def check_destination(folder: Path) -> None:
    """Refuse, before any fitting, a place that is not writable or has someone else's files."""
    existing = next(path for path in [folder, *folder.absolute().parents] if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to; choose another --out")
    _refuse_foreign(folder, [SUMMARY, REPORT])


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace the result in `folder`, touching no other file.

    The new files are staged first, and one rename commits them all. If the moves that follow are
    cut short, the next load or save finishes them.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _lock(folder):
            _finish_replacing(folder)
            _refuse_foreign(folder, [SUMMARY, REPORT])
            files = _clear_of_others(folder, files)
            staging = folder / _STAGING
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            try:
                for name, content in files.items():
                    with (staging / name).open("wb") as stream:
                        stream.write(content)
                        stream.flush()
                        os.fsync(stream.fileno())
                (staging / "outdated").write_text(
                    json.dumps(sorted(_our_files(folder) - files.keys()))
                )
                staging.rename(folder / _READY)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
                _finish_replacing(folder)
    except OSError as error:
        raise InputError(
            f"cannot write to {folder} ({error.strerror}); choose another --out"
        ) from error


def _lock(folder: Path) -> FileLock:
    name = hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:2]
    return FileLock(cache_folder("locks") / name)


def _finish_replacing(folder: Path) -> None:
    """The summary goes first and comes back last, so that it never describes a mixture."""
    ready = folder / _READY
    if not ready.is_dir():
        return
    if (ready / SUMMARY).exists():
        for name in [SUMMARY, *json.loads((ready / "outdated").read_text())]:
            (folder / Path(name).name).unlink(missing_ok=True)
        for path in sorted(ready.iterdir(), key=lambda path: path.name == SUMMARY):
            if path.name != "outdated":
                path.replace(folder / path.name)
    shutil.rmtree(ready)


def _our_summary(folder: Path) -> Summary | None:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    ours = isinstance(summary, dict) and isinstance(summary.get("format"), int)
    return summary if ours and isinstance(summary.get("fits"), dict) else None


def _our_files(folder: Path) -> set[str]:
    summary = _our_summary(folder)
    if summary is None:
        return set()
    model = [Path(summary["model_file"]).name] if "model_file" in summary else []
    return {SUMMARY, REPORT, *model, *draws_files(summary).values()}


def _clear_of_others(folder: Path, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Files take another name where someone else's file has theirs, and the summary says which."""
    others = {path.name for path in folder.iterdir()} - _our_files(folder)
    summary, renamed = json.loads(files[SUMMARY]), dict(files)
    places = [(summary["fits"][k], "file", usual) for k, usual in draws_files(summary).items()]
    if "model_file" in summary:
        places.append((summary, "model_file", Path(summary["model_file"]).name))
    for entry, key, usual in places:
        if usual in others:
            free = (
                Path(usual).with_suffix(f".lagfit-{i}{Path(usual).suffix}").name
                for i in itertools.count(1)
            )
            entry[key] = name = next(name for name in free if name not in others)
            renamed[name], renamed[SUMMARY] = renamed.pop(usual), json_text(summary).encode()
    return renamed


def _refuse_foreign(folder: Path, names: list[str]) -> None:
    if not (folder / _READY).is_dir():
        for name in sorted(set(names) - _our_files(folder)):
            if os.path.lexists(folder / name):
                raise InputError(
                    f"{folder / name} is not part of a lagfit result; "
                    "move it or choose another --out"
                )
