"""Take turns at a folder with other processes, as far as the system allows."""

import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from lagfit.errors import InputError
from lagfit.runtime.files import cache_folder
from lagfit.runtime.interrupts import POLL_SECONDS


@contextmanager
def locked(folder: Path, patience: float = 60) -> Iterator[None]:
    """Lock the folder itself, or where that cannot be done, as on Windows, a file in the cache.

    No work is lost for want of a lock: with neither, or after so many seconds, it goes ahead.
    """
    with ExitStack() as held:
        if not _lock_itself(folder, patience, held):
            name = hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:2]
            with suppress(InputError, OSError, NotImplementedError):
                held.enter_context(FileLock(cache_folder("locks") / name, patience))
        yield


def _lock_itself(folder: Path, patience: float, held: ExitStack) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    end = time.monotonic() + patience
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        held.callback(os.close, descriptor)
        while time.monotonic() < end:
            with suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(POLL_SECONDS)
    except OSError:
        return False
    return True
