"""Run jobs on a Dask cluster."""

import pickle
import warnings
from collections.abc import Callable, Sequence

from lagfit import __version__
from lagfit.batch.executors import Finished
from lagfit.batch.jobs import Job
from lagfit.errors import InputError
from lagfit.runtime.files import code_digest
from lagfit.runtime.progress import WARNING, Progress, silent

CONNECTION_SECONDS = 15


def on_dask(jobs: Sequence[Job], address: str, progress: Progress) -> Finished:
    """The scheduler gives the job of a worker that dies to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install lagfit with its `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({_brief(error)}); start one or check the "
            "address"
        ) from error
    with client:
        if not client.nthreads():  # a queue may take hours to supply them, so this is no error
            command = f"dask worker {address} --nthreads 1"
            text = f"the Dask scheduler has no workers yet; start some with `{command}`"
            if progress is silent:
                warnings.warn(text, stacklevel=3)
            progress(WARNING + text, None)
        futures = {client.submit(_sealed(job), key=f"lagfit-{job.key}"): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome, unfit = future.result()
            except Exception as error:
                outcome, unfit = f"the cluster lost it ({_brief(error)})", ""
            if unfit:
                raise InputError(
                    f"a Dask worker {unfit}; install this very lagfit ({__version__}, code "
                    f"{code_digest()[:8]}) on every worker, and restart them"
                )
            yield futures[future], outcome
            future.release()


def _sealed(job: Job) -> Callable[[], tuple[object, str]]:
    """A call that unpickles without lagfit, so that the scheduler needs none and a worker can say
    what it lacks. It returns the outcome, or else what is wrong with the worker."""
    packed, digest = pickle.dumps(job), code_digest()

    def run() -> tuple[object, str]:
        try:
            import lagfit
            from lagfit.batch.executors import attempt
            from lagfit.runtime.files import code_digest as workers_digest
        except ImportError as error:
            return None, f"cannot import lagfit ({error})"
        if workers_digest() != digest:
            return None, f"has another lagfit ({lagfit.__version__}, code {workers_digest()[:8]})"
        return attempt(pickle.loads(packed)), ""

    return run


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
