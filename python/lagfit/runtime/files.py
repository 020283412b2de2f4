"""Where lagfit keeps things, and how it writes them safely."""

import errno
import hashlib
import os
import shutil
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from lagfit.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
ANOTHER_OUT, ANOTHER_CACHE = "choose another --out", "set LAGFIT_CACHE to another folder"
CLOSE_IT = "close any program that has it open, or get permission to use it, and try again"
_CURES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.EFBIG: "raise the limit on the size of a file",
}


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


def cannot_write(path: Path, error: OSError, elsewhere: str = ANOTHER_OUT) -> InputError:
    """With the cure for that cause. `elsewhere` says how to have it written in another place."""
    in_use = isinstance(error, PermissionError) and os.path.isfile(path)
    cure = CLOSE_IT if in_use else _CURES.get(error.errno or 0)
    cures = ", or ".join(filter(None, [cure, elsewhere]))
    return InputError(f"cannot write to {path} ({error.strerror or error}); {cures}")


def require_writable(folder: Path, elsewhere: str = ANOTHER_OUT) -> None:
    """By trying, as permissions tell nothing of a full disk or a bad name. It leaves no trace."""
    whole = folder.absolute()
    existing = next(path for path in [whole, *whole.parents] if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder that can be written to; {elsewhere}")
    trial = existing / f".lagfit-{uuid.uuid4().hex[:12]}"
    try:
        trial.mkdir()
        for name in set(whole.relative_to(existing).parts) - {os.pardir}:
            (trial / name).mkdir(exist_ok=True)
        (trial / trial.name).write_bytes(bytes(4096))
    except OSError as error:
        raise cannot_write(folder, error, elsewhere) from error
    finally:
        shutil.rmtree(trial, ignore_errors=True)


def write_whole(path: Path, content: bytes) -> None:
    """It is on the disk when this returns."""
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace a file so that a reader, or a crash, sees all of the old or all of the new."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(partial, content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()
