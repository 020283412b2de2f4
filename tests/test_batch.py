"""Many fits: the cache, being killed, failures, and a real Dask cluster on loopback."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import psutil
import pytest

import lagfit
from lagfit.runtime.files import shipped

NO_LAGFIT = "import sys; sys.modules['lagfit'] = None"
OPTIONS = {"engine": "embedded", "noise": "ar1", "search": "lazy"}


def series(seed):
    return lagfit.simulate("constant", {"rho": 0.5}, times="1:200:200", noise="ar1", seed=seed)


def jobs(count, **options):
    return [
        lagfit.fit_job(f"job {i}", "constant", series(i), **(OPTIONS | options))
        for i in range(count)
    ]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def test_the_key_follows_program_data_settings_and_seed():
    def key(model="constant", data=0, label="a", **options):
        return lagfit.fit_job(label, model, series(data), **(OPTIONS | options)).key

    assert key() == key(label="b", threads=3)
    changed = [
        key("logistic"),
        key(data=1),
        key(seed=2),
        key(likelihood="conditional"),
        key(priors={"rho": "beta(2, 2)"}),
    ]
    (job,) = jobs(1)
    other = replace(job.problem.signal, definitions=job.problem.signal.definitions + " ")
    changed.append(replace(job, problem=replace(job.problem, signal=other)).key)
    assert len({key(), *changed}) == 7


@pytest.mark.long
def test_the_key_follows_lagfits_own_code(tmp_path):
    shutil.copytree(Path(lagfit.__file__).parent, tmp_path / "python" / "lagfit")
    for name in ("stan", "data"):
        shutil.copytree(shipped(name), tmp_path / name)
    code = "import lagfit; print(lagfit.fit_job('a', 'constant', [*range(20)]).key)"

    def key():
        command = [sys.executable, "-c", code]
        return subprocess.check_output(command, cwd=tmp_path / "python")

    before = key()
    assert key() == before
    with (tmp_path / "python" / "lagfit" / "optimise.py").open("a") as source:
        source.write("# changed\n")
    assert key() != before


@pytest.mark.long
def test_results_do_not_depend_on_workers_or_order_and_a_failure_is_alone(tmp_path):
    hopeless = lagfit.Model(parameters={"a": "gamma(2, 1)"}, outputs={"y": "sqrt(-a)"})
    batch = [lagfit.fit_job("bad", hopeless, series(0), **OPTIONS), *jobs(3)]
    one = lagfit.run_jobs(batch, tmp_path / "one", workers=1)
    two = lagfit.run_jobs(batch[::-1], tmp_path / "two", workers=2)[::-1]
    assert "NaN" in one[0].error
    assert [o.summary for o in one[1:]] == [o.summary for o in two[1:]]
    assert one[1].summary == lagfit.fit("constant", series(0), **OPTIONS).summary
    assert all(o.cached for o in lagfit.run_jobs(batch[1:], tmp_path / "one"))


def test_a_worker_that_dies_takes_only_its_own_fit(tmp_path):
    def kill_the_worker():
        def workers():
            return [
                c
                for c in psutil.Process().children()
                if c.status() != "zombie" and "spawn_main" in " ".join(c.cmdline())
            ]

        worker = wait_for(workers)[0]
        wait_for(lambda: worker.cpu_times().user > 0.3)
        worker.kill()

    batch = [*jobs(1, draws=5_000_000), *jobs(2)]
    threading.Thread(target=kill_the_worker, daemon=True).start()
    assert [bool(o.error) for o in lagfit.run_jobs(batch, tmp_path, workers=1)] == [
        True,
        False,
        False,
    ]


@pytest.mark.long
def test_a_killed_study_resumes(launch, tmp_path):
    def finished():
        return {
            path: path.stat().st_mtime_ns
            for path in tmp_path.glob("quick/cache/[!.]*/summary.json")
        }

    command = [
        "study",
        "fig-s2",
        "--quick",
        "--out",
        tmp_path,
        "--workers",
        1,
        "--engine",
        "embedded",
    ]
    first = launch(*command)
    wait_for(lambda: len(finished()) >= 2)
    workers = psutil.Process(first.pid).children()
    first.kill()
    wait_for(lambda: not [w for w in workers if w.is_running() and w.status() != "zombie"])
    before = finished()
    assert 2 <= len(before) < 8
    second = launch(*command)
    assert f"running {8 - len(before)} of 8 fits" in second.communicate()[1]
    assert before.items() <= finished().items()
    assert len(pd.read_csv(tmp_path / "quick" / "fig-s2.csv")) == 8


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler that has no lagfit, and a function that starts a worker."""

    def start(name, *arguments, shadow=""):
        (tmp_path / name).mkdir()
        own = os.environ | {"LAGFIT_CACHE": str(tmp_path / name)}  # no files are shared
        if shadow:
            (tmp_path / name / "sitecustomize.py").write_text(shadow)
            own["PYTHONPATH"] = str(tmp_path / name)
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(
            subprocess.Popen(command, cwd=tmp_path / name, env=own, stderr=subprocess.DEVNULL)
        )

    def worker(name, shadow=""):
        start(name, "worker", address, "--no-nanny", "--nthreads", "1", shadow=shadow)

    processes, written = [], tmp_path / "scheduler" / "address.json"
    try:
        arguments = "--port", "0", "--scheduler-file", written.name
        start("scheduler", "scheduler", *arguments, shadow=NO_LAGFIT)
        address = json.loads(wait_for(lambda: written.exists() and written.read_text()))["address"]
        yield address, worker
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.long
@pytest.mark.parametrize(
    ("shadow", "said"),
    [
        (NO_LAGFIT, "worker cannot import lagfit"),
        (
            "from lagfit.runtime import files; files.code_digest = lambda: 'older'",
            "has another lagfit",
        ),
    ],
    ids=["none", "another"],
)
def test_dask_says_what_its_workers_lack(shadow, said, cluster, tmp_path):
    def progress(stage, _):
        if "no workers yet" in stage:
            worker("late", shadow)

    address, worker = cluster
    with pytest.raises(lagfit.InputError, match=said):
        lagfit.run_jobs(jobs(1), tmp_path / "cache", scheduler=address, progress=progress)


@pytest.mark.long
def test_dask_survives_losing_a_worker(cluster, tmp_path):
    def progress(stage, done):
        if done and not killed:
            busy = wait_for(
                lambda: [worker for worker, tasks in client.processing().items() if tasks]
            )[0]
            killed.append(psutil.Process(pids[busy]).kill())

    (address, worker), killed, batch = cluster, [], jobs(8)
    for name in ("first", "second"):
        worker(name)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        pids = client.run(os.getpid)
        outcomes = lagfit.run_jobs(batch, tmp_path / "cache", scheduler=address, progress=progress)
        assert len(client.run(os.getpid)) == 1
    assert [o.error for o in outcomes] == [""] * 8
    local = lagfit.fit("constant", series(7), **OPTIONS)
    np.testing.assert_array_equal(
        outcomes[7].load().arrays["ar1"].draws["mu"], local.arrays["ar1"].draws["mu"]
    )


@pytest.mark.long
def test_a_plate_of_wells(cli, tmp_path):
    wells = [tmp_path / name for name in ("A1.csv", "=1+1.csv", "other/A1.csv", "empty.csv")]
    (tmp_path / "other").mkdir()
    for seed, well in enumerate(wells[:3]):
        series(seed).to_csv(well, index=False)
    wells[3].write_text("")
    status, out, err = cli(
        "fit", "constant", *wells, "--out", tmp_path / "plate", "--engine", "embedded", "--quiet"
    )
    table = pd.read_csv(tmp_path / "plate" / "combined.csv").set_index("series")
    assert (status, out.count("too narrow"), err.count("\n")) == (2, 3, 1)
    assert list(table.index[1:]) == ["'=1+1", "other-A1", "empty"]
    assert "holds no numbers" in table.loc["empty", "error"]
    own = lagfit.load(tmp_path / "plate" / "other-A1").table()
    assert table.loc["other-A1", "vir"] == pytest.approx(own.loc["mu", "vir"])
    assert (tmp_path / "plate" / "other-A1" / "report.html").exists()


def test_each_column_marks_what_it_cannot_fit(cli, tmp_path):
    noise = np.random.default_rng(0).normal(size=30)
    wells = {"Cycle Nr.": range(30), "Time": range(30), "Temp. [C]": 30 + noise, "<b>#1": noise}
    wells |= {"flat": 0.086, "unused": np.nan, "typo": ["oops", *noise[1:]]}
    pd.DataFrame(wells).to_csv(tmp_path / "plate.csv", index=False)
    command = ["fit", "constant", tmp_path / "plate.csv", "--each-column", "--noise", "iid"]
    status, _, errors = cli(*command, "--engine", "embedded", "--quiet", "--out", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "combined.csv").set_index("series")
    assert (status, list(table.index)) == (2, ["<b>#1", "flat", "unused", "typo"])
    assert table["estimate"].iloc[0] == pytest.approx(noise.mean(), abs=0.03)
    assert (errors.count("error"), "oops" in errors) == (1, True)
    assert 'href="_b_%231/report.html"' in (tmp_path / "out" / "index.html").read_text()
    (tmp_path / "out" / "index.html").write_text("mine")
    assert "not from lagfit" in cli(*command, "--out", tmp_path / "out")[2]
