"""Whether lagfit wrote a file in a result's folder. People send each other such folders, so
a name in one proves nothing: the file itself must show it."""

import hashlib
import json
import os
from pathlib import Path
from typing import cast

from lagfit.errors import InputError
from lagfit.records.schema import Summary
from lagfit.runtime.files import CLOSE_IT

TABLE_COLUMNS = (
    *("parameter", "unit", "estimate", "lower", "upper", "iid_estimate", "iid_lower", "iid_upper"),
    *("vir", "noise", "converged", "synthetic", "flags"),
)
# People edit these kinds of file. Each ends with a checksum, and is lagfit's only while that holds.
_SEALS = {
    ".txt": "\n(Written by lagfit, which replaces this file unless you edit it. {})\n",
    ".svg": "<!-- lagfit {} -->\n",
    ".toml": "\n# lagfit replaces this file unless you edit it. {}\n",
    ".pdf": "% lagfit {}\n",
}


def sealed(content: bytes, suffix: str) -> bytes:
    return content + _SEALS[suffix].format(hashlib.sha256(content).hexdigest()[:12]).encode()


def is_plain_file(path: Path) -> bool:
    return os.path.isfile(path) and not os.path.islink(path)


def require_readable(path: Path) -> None:
    """So that a file which another program holds is not taken for damaged, or someone else's."""
    try:
        if is_plain_file(path):
            path.open("rb").close()
    except OSError as error:
        raise _in_use(path, error) from None


def _in_use(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path} ({os.strerror(error.errno or 0)}); {CLOSE_IT}")


def require_contained(path: Path) -> None:
    """Refuse a file that would have others read in its place. Its reader reports a missing one."""
    if os.path.lexists(path) and not is_plain_file(path):
        raise InputError(f"{path} is a link or no ordinary file; put the file itself there")
    require_readable(path)
    if path.suffix == ".nc" and _refers_to_other_files(path):
        raise InputError(f"{path} is damaged, as it refers to other files; run the fit again")


def summary_in(path: Path) -> Summary | None:
    """If the file is a summary of any format. It has not been checked against the schema."""
    summary = _json_object(path)
    ours = isinstance(summary.get("format"), int) and isinstance(summary.get("fits"), dict)
    return cast(Summary, summary) if ours else None


def written_by_lagfit(path: Path) -> bool:
    """By the marks that each kind of file in a result has."""
    if path.suffix == ".json":
        return bool(summary_in(path)) or {"tables", "noise_priors"} <= _json_object(path).keys()
    if not is_plain_file(path):
        return False
    if path.suffix == ".html":
        with path.open("rb") as stream:
            return b"<title>lagfit: " in stream.read(1000)
    if path.suffix == ".csv":
        with path.open("rb") as stream:
            return stream.readline(1000) == ",".join(TABLE_COLUMNS).encode() + b"\n"
    if path.suffix in _SEALS:
        content = path.read_bytes()
        return sealed(content[: -len(sealed(b"", path.suffix))], path.suffix) == content
    import h5py

    try:
        with h5py.File(path, "r") as file:
            held = isinstance(file.get("posterior", getlink=True), h5py.HardLink)
            return held and file["posterior"].attrs.get("inference_library") == "lagfit"
    except BlockingIOError as error:  # HDF5's lock, while another program may write to it
        raise BlockingIOError(error.errno, "it is locked", str(path)) from None
    except (OSError, KeyError, ValueError, RuntimeError):
        return False


def _json_object(path: Path) -> dict[str, object]:
    try:
        content = json.loads(path.read_text(encoding="utf-8")) if is_plain_file(path) else {}
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _refers_to_other_files(path: Path) -> bool:
    """HDF5, beneath NetCDF, has links, virtual arrays and storage that may each be elsewhere."""
    import h5py

    def refers(group: h5py.Group, seen: set[h5py.Group]) -> bool:
        seen.add(group)
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                return True
            item = group[name]
            if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
                return True
            if isinstance(item, h5py.Group) and (item in seen or refers(item, seen)):
                return True
        return False

    try:
        with h5py.File(path, "r") as file:
            return refers(file, set())
    except BlockingIOError as error:
        raise _in_use(path, error) from None
    except (OSError, KeyError, ValueError, RuntimeError):
        raise InputError(f"{path} is missing or damaged; restore it or run the fit again") from None
