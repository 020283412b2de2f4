"""Run jobs on local processes, yielding each with its files, or why it failed, as it ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress

import psutil

from lagfit.batch.jobs import Job
from lagfit.errors import InputError
from lagfit.runtime.interrupts import first_finished, shielding_children

FilesOrError = dict[str, bytes] | str
Finished = Generator[tuple[Job, FilesOrError], None, None]


def attempt(job: Job, threads: int = 1) -> FilesOrError:
    try:
        return job.run(threads)
    except InputError as error:
        return str(error)
    except Exception as error:  # whatever goes wrong with one fit, the others go on
        return f"{type(error).__name__}: {error}"


def on_processes(jobs: Sequence[Job], workers: int) -> Finished:
    """Each worker has a pool to itself, so that one that dies takes only its own job with it."""
    waiting = list(reversed(jobs))
    threads = max(1, workers // len(jobs))
    running: dict[Future[FilesOrError], tuple[Job, _Worker]] = {}
    idle = [_Worker() for _ in range(min(workers, len(jobs)))]
    everyone = list(idle)
    try:
        while waiting or running:
            while waiting and idle:
                job, worker = waiting.pop(), idle.pop()
                running[worker.submit(job, threads)] = job, worker
            future = first_finished(running)
            job, worker = running.pop(future)
            idle.append(worker)
            try:
                outcome = future.result()
            except BrokenProcessPool:
                outcome = "its process died, perhaps for lack of memory"
            yield job, outcome
    finally:
        for worker in everyone:
            worker.stop()


class _Worker:
    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)
        before = set(multiprocessing.active_children())
        with shielding_children():  # imports take seconds, and come before _follow_parent
            self.pool.submit(int)  # starts the process
        self.processes = set(multiprocessing.active_children()) - before

    def submit(self, job: Job, threads: int) -> Future[FilesOrError]:
        try:
            return self.pool.submit(attempt, job, threads)
        except BrokenProcessPool:
            self._start()
            return self.pool.submit(attempt, job, threads)

    def stop(self) -> None:
        for process in self.processes:
            if process.is_alive():
                _kill_with_children(process.pid)
        self.pool.shutdown(cancel_futures=True)


def _kill_with_children(pid: int | None) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        for each in [*process.children(recursive=True), process]:
            with suppress(psutil.Error):
                each.kill()


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            _kill_with_children(os.getpid())

    threading.Thread(target=watch, daemon=True).start()
