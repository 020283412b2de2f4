"""The CPU time of short calls, on a machine whose speed drifts."""

import time
from collections.abc import Callable, Sequence

import numpy as np

Work = Callable[[], object]
ROUNDS, BATCH_SECONDS = 30, 0.05


def least_seconds(works: Sequence[Work]) -> np.ndarray:
    """The time of one call of each, in its quickest batch.

    They take turns, so that a slow spell of the machine falls on all of them alike.
    """
    return np.min([[_batch(work) for work in works] for _ in range(ROUNDS)], axis=0)


def _batch(work: Work) -> float:
    began, count = time.process_time(), 0
    while time.process_time() < began + BATCH_SECONDS:
        work()
        count += 1
    return (time.process_time() - began) / count
