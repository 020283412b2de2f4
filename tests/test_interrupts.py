"""Ctrl-C at its most awkward: taken by another thread, or sent to workers that are starting."""

import os
import signal
import time

import numpy as np
import psutil
import pytest

import lagfit
from cases import flat_posterior, posix
from lagfit.inference.embedded import Density

# The system may give a process's signal to any of its threads. This chooses one that is not main.
INTERRUPTED_IN_A_THREAD = """
import signal, sys, threading
from lagfit.cli import main

def interrupt():
    sys.stdin.readline()
    signal.raise_signal(signal.SIGINT)

threading.Thread(target=interrupt, daemon=True).start()
sys.exit(main())
"""


def endless_fit(folder, engine, files):
    data = [folder / f"{seed}.csv" for seed in range(files)]
    for seed, path in enumerate(data):
        lagfit.simulate("constant", times="1:2000:2000", seed=seed).to_csv(path, index=False)
    options = ["--out", folder / "r", "--draws", 2_000_000, "--engine", engine, "--workers", 2]
    return ["fit", "constant", *data, *options]


def assert_stopped_cleanly(process, children):
    assert process.wait(60) == 130
    (said,) = [line for line in process.stderr if not line.startswith("[")]
    assert said.startswith("lagfit: interrupted; ")
    assert not [child for child in children if child.is_running() and child.status() != "zombie"]


def working(process):
    """Its chains and workers, without multiprocessing's helper, which ends in its own time."""
    children = psutil.Process(process.pid).children()
    return [child for child in children if "resource_tracker" not in " ".join(child.cmdline())]


@pytest.mark.parametrize(
    ("engine", "files", "stage"),
    [
        ("embedded", 1, "sampling iid"),
        ("embedded", 2, "running 2 of 2"),
        pytest.param("cmdstan", 1, "sampling iid", marks=pytest.mark.cmdstan),
    ],
)
def test_ctrl_c_is_heeded_whichever_thread_takes_it(engine, files, stage, launch, tmp_path):
    process = launch(*endless_fit(tmp_path, engine, files), entry=("-c", INTERRUPTED_IN_A_THREAD))
    next(line for line in process.stderr if stage in line)
    time.sleep(0.5)  # for the main thread to settle into waiting
    children = working(process)
    print(file=process.stdin, flush=True)
    assert_stopped_cleanly(process, children)


def test_workers_that_are_still_starting_leave_ctrl_c_to_the_parent(launch, tmp_path):
    process = launch(*endless_fit(tmp_path, "embedded", 2))
    next(line for line in process.stderr if "running 2 of 2" in line)
    while len(workers := working(process)) < 2 or workers[1].cpu_times().user < 0.1:
        assert process.poll() is None
        time.sleep(0.01)
    # A terminal signals them all at once. The parent's turn is put off, or it kills them first.
    for worker in workers:
        worker.send_signal(signal.SIGINT)
    time.sleep(0.5)
    os.killpg(process.pid, signal.SIGINT)
    assert_stopped_cleanly(process, workers)


@posix
def test_ctrl_c_inside_a_call_of_stan_stays_a_keyboard_interrupt():
    """ctypes would wrap one that arrived while it converted the arguments."""
    density = Density(flat_posterior(np.arange(20.0) % 3, "iid"))
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(200):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.001)
                for _ in range(1_000_000):
                    density(np.zeros(2))
    finally:
        signal.signal(signal.SIGALRM, before)
