"""Waiting for threads and starting processes, in ways that let Ctrl-C work."""

import signal
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
POLL_SECONDS = 0.05


def first_finished(
    futures: Collection[Future[T]], check: Callable[[], object] = object
) -> Future[T]:
    """Wait for any one of them, calling `check` meanwhile.

    The system may give a signal to any thread, but Python acts on it only when the main thread
    next runs. A wait without a time limit would sleep through it.
    """
    while not (done := wait(futures, POLL_SECONDS, FIRST_COMPLETED).done):
        check()
    return done.pop()


@contextmanager
def shielding_children() -> Iterator[None]:
    """Processes started in here never see Ctrl-C, on POSIX. This process still gets it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
