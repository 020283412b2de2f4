"""A limit on the time of a fit, which every long loop heeds by calling `check_time`.

Nothing else in a fit reads the clock, so that a seed gives the same result under any load.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

GRACE = 5.0  # seconds
SOLVING = 0.4  # of the time for winding up, in which the model may still be solved


class OutOfTime(Exception):
    """The time limit has passed."""


class Deadline:
    """After it, a run has a tenth as long again to wind up, or `GRACE` if that is more."""

    def __init__(self, seconds: float | None = None, began: float | None = None) -> None:
        self._began, self.seconds = began or time.monotonic(), seconds or math.inf
        self.interrupted = False  # by Ctrl-C, which ends the time at once

    @property
    def passed(self) -> bool:
        return self.interrupted or time.monotonic() - self._began > self.seconds

    def for_report(self) -> "Deadline":
        """That for any part of the report which solves the model. It leaves time to write it."""
        if self.interrupted:
            return Deadline(SOLVING * GRACE)
        return Deadline(self.seconds + SOLVING * max(self.seconds / 10, GRACE), self._began)

    def stopped_by(self, stop: BaseException) -> None:
        """Note Ctrl-C, so that the work can wind up; or pass it on, if nothing set a limit."""
        if isinstance(stop, KeyboardInterrupt):
            if _CURRENT.get(None) is not self:
                raise stop
            self.interrupted = True


_CURRENT: ContextVar[Deadline] = ContextVar("deadline")


def current_deadline() -> Deadline:
    return _CURRENT.get(None) or Deadline()


@contextmanager
def time_limit(limit: Deadline | float | None) -> Iterator[Deadline]:
    """Of so many seconds from now, or one that is running already."""
    token = _CURRENT.set(deadline := limit if isinstance(limit, Deadline) else Deadline(limit))
    try:
        yield deadline
    finally:
        _CURRENT.reset(token)


def check_time() -> None:
    if current_deadline().passed:
        raise OutOfTime
