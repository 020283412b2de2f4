"""Where lagfit keeps things, and how it writes them safely."""

import hashlib
import os
import uuid
from functools import cache
from pathlib import Path

import platformdirs

from lagfit.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped(*parts: str) -> Path:
    """A path under the shipped `stan/` or `data/`, in a checkout or an installed wheel."""
    root = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parents[1]
    return root.joinpath(*parts)


@cache
def code_digest() -> str:
    """Of all the code that makes a result, so that no cache outlives a change to it."""
    digest = hashlib.sha256()
    sources = [*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.html"), *shipped("stan").rglob("*.stan")]
    for content in sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in sources):
        digest.update(hashlib.sha256(content).digest())
    return digest.hexdigest()


def cache_folder(name: str) -> Path:
    """A folder in the user's cache, which LAGFIT_CACHE moves."""
    folder = Path(os.environ.get("LAGFIT_CACHE") or platformdirs.user_cache_dir("lagfit")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the cache folder {folder} ({error.strerror}); "
            "set LAGFIT_CACHE to a folder that you can write to"
        ) from error
    return folder


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace a file so that a reader, or a crash, sees all of the old or all of the new."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}); choose another place with --out"
        ) from error
    finally:
        if partial.exists():
            partial.unlink()
