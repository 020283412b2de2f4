"""A finished fit is saved, or else it is shown and the true cause is named."""

import errno
import hashlib
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

import lagfit
from cases import posix
from lagfit.batch import runner
from lagfit.inference import cmdstan
from lagfit.inference.choice import choose_engine
from lagfit.report import store
from lagfit.runtime.locks import locked

OLD = Path(__file__).parent / "stored" / "format-1"
IID = {"noise": "iid", "engine": "embedded", "draws": 200, "threads": 1}
OPTIONS = [word for key, value in IID.items() for word in (f"--{key}", str(value))]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "d.csv"
    lagfit.simulate("constant", times="1:60:60").to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def result(data):
    return lagfit.fit("constant", data, **IID)


@pytest.fixture(scope="module")
def files(result):
    return result.to_files()


@pytest.fixture
def out(tmp_path):
    """With an earlier result."""
    return Path(shutil.copytree(OLD, tmp_path / "out"))


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("lagfit.report.page.result_figures", lambda *_: {})


@pytest.fixture
def never_sampled(monkeypatch):
    monkeypatch.setattr(sys.modules[lagfit.fit.__module__], "fit_problem", pytest.fail)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("folders_lock", [True, False])
@pytest.mark.parametrize("fault", ["no cache", "a lock that cannot be opened"])
def test_saving_needs_nothing_of_the_cache(fault, folders_lock, result, files, out, monkeypatch):
    cache = out.with_name("cache")
    monkeypatch.setenv("LAGFIT_CACHE", str(cache))
    if fault == "no cache":
        cache.touch()
    else:
        name = hashlib.sha256(os.fsencode(out.resolve())).hexdigest()[:2]
        (cache / "locks" / name).mkdir(parents=True)
    if not folders_lock:  # as on Windows, and some network drives
        monkeypatch.setattr("lagfit.runtime.locks._lock_itself", lambda *_: False)
        monkeypatch.setattr(store, "locked", lambda folder: locked(folder, 0.1))
    store.check_destination(out)
    store.write_files(out, files)
    assert lagfit.load(out).summary == result.summary
    assert sorted(os.listdir(out)) == sorted(files)


def test_two_saves_take_turns(files, out):
    other = threading.Thread(target=store.write_files, args=(out, files))
    with locked(out):
        other.start()
        other.join(0.3)
        assert contents(out) == contents(OLD)
    other.join()
    assert contents(out) == files


@posix
@pytest.mark.long
def test_with_no_home_and_a_full_disk_the_result_is_printed(data, result, out):
    import resource

    (home := out.with_name("home")).touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "LAGFIT_CACHE"))}
    command = [sys.executable, "-m", "lagfit", "fit", "constant", data, "--out", out, *OPTIONS]

    def run(limit):
        return subprocess.run(
            command,
            env=kept | {"HOME": str(home)},
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        )

    limited = run(20_000)
    assert (limited.returncode, "Traceback" in limited.stderr) == (2, False)
    assert "(File too large); raise the limit" in limited.stderr.splitlines()[-1]
    assert result.verdict in limited.stdout
    assert sorted(os.listdir(out)) == sorted(os.listdir(OLD))
    assert contents(out) == contents(OLD)
    assert run(10**8).returncode == 0
    assert lagfit.load(out).verdict == result.verdict


def test_a_fit_that_cannot_be_saved_is_handed_back(data, result, out, cli, monkeypatch, no_plots):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(lagfit.NotSaved, match=r"No space left.*free some space") as caught:
            lagfit.fit("constant", data, out, **IID)
        status, printed, said = cli("fit", "constant", data, "--out", out, *OPTIONS)
    assert (status, repr(result) in printed, "No space left" in said) == (2, True, True)
    assert contents(out) == contents(OLD)
    caught.value.result.save(out)
    np.testing.assert_array_equal(lagfit.load(out).table(), result.table())


def test_ctrl_c_while_the_report_is_drawn_loses_neither_result(data, result, out, no_plots):
    def progress(stage, share):
        if stage == "writing the report":
            raise KeyboardInterrupt

    with pytest.raises(lagfit.Interrupted) as caught:
        lagfit.fit("constant", data, out, progress=progress, **IID)
    assert lagfit.load(caught.value.folder).verdict == result.verdict
    assert contents(out) == contents(OLD)


def test_what_can_be_foreseen_is_refused_before_sampling(data, out, never_sampled, monkeypatch):
    with pytest.raises(lagfit.InputError, match=r"cannot write to .*; choose another --out"):
        lagfit.fit("constant", data, out / ("x" * 300), **IID)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        with pytest.raises(lagfit.InputError, match="No space left"):
            lagfit.fit("constant", data, out / "new", **IID)
    assert sorted(os.listdir(out)) == sorted(os.listdir(OLD))
    (out / ".lagfit-ready" / "strange").mkdir(parents=True)
    with pytest.raises(lagfit.InputError, match="only copy, so move it out of the folder"):
        lagfit.fit("constant", data, out, **IID)
    (out / ".lagfit-ready").rename(out.with_name("kept"))
    store.check_destination(out)


def hold_open(patch, held, methods):
    """As Windows does while another program has the file."""

    def guarded(real, path, *rest, **keywords):
        if held in (path, *rest):
            raise PermissionError(errno.EACCES, "Access is denied", str(held))
        return real(path, *rest, **keywords)

    for method in methods:
        real = getattr(Path, method)
        patch.setattr(Path, method, lambda *a, real=real, **k: guarded(real, *a, **k))


@pytest.mark.parametrize(
    ("name", "methods"),
    [
        ("iid.nc", ["replace"]),
        ("ma1.nc", ["replace", "rename", "unlink"]),
        ("summary.json", ["replace", "rename", "unlink"]),
        ("iid.nc", ["replace", "rename", "unlink", "open"]),
    ],
)
def test_an_open_file_costs_neither_result(name, methods, result, files, out, monkeypatch):
    with monkeypatch.context() as patch:
        hold_open(patch, out / name, methods)
        for step in (store.write_files, lambda *_: lagfit.load(out), store.write_files):
            with pytest.raises(lagfit.InputError, match=f"{name} .*close any program") as caught:
                step(out, files)
            assert "remove" not in str(caught.value)
    assert contents(out) == contents(OLD)
    assert lagfit.load(out).summary == result.summary
    assert sorted(os.listdir(out)) == sorted(files)


def test_a_folder_in_the_place_of_a_file_is_not_replaced(files, out):
    (out / "iid.nc").unlink()
    (out / "iid.nc" / "mine").mkdir(parents=True)
    with pytest.raises(lagfit.InputError, match="new result is kept"):
        store.write_files(out, files)
    assert (out / "iid.nc" / "mine").exists()


def test_a_file_that_cannot_be_read_is_not_called_damaged(files, out, monkeypatch):
    for name, step in [("ar1.nc", lagfit.load), ("summary.json", store.check_destination)]:
        with monkeypatch.context() as patch:
            hold_open(patch, out / name, ["open"])
            with pytest.raises(lagfit.InputError, match=f"cannot read .*{name}.*close any"):
                step(out)
        step(out)


@posix
def test_draws_that_another_program_has_locked_are_not_called_damaged(out):
    import fcntl

    with (out / "ar1.nc").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(BlockingIOError):
            h5py.File(out / "ar1.nc")
        with pytest.raises(lagfit.InputError, match=r"ar1\.nc.*close any"):
            lagfit.load(out)
    assert lagfit.load(out).verdict


def test_a_batch_blames_its_cache_and_hands_back_the_fit(data, result, files, out, monkeypatch):
    jobs = [lagfit.fit_job("one", "constant", data, **IID)]
    monkeypatch.setattr(runner, "on_processes", lambda todo, _: ((job, files) for job in todo))
    with pytest.raises(lagfit.InputError, match="choose another cache"):
        lagfit.run_jobs(jobs, out / "summary.json")
    monkeypatch.setenv("LAGFIT_CACHE", str(out.with_name("cache")))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(lagfit.NotSaved, match=r"No space left.*LAGFIT_CACHE") as caught:
        lagfit.run_jobs(jobs)
    np.testing.assert_array_equal(
        *(x.arrays["iid"].draws["mu"] for x in (caught.value.result, result))
    )


def test_cmdstan_is_not_chosen_if_its_programs_cannot_be_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(cmdstan.cmdstanpy, "cmdstan_path", lambda: str(tmp_path))
    monkeypatch.setattr(cmdstan.cmdstanpy, "cmdstan_version", lambda: (2, 37))
    monkeypatch.setattr(cmdstan.shutil, "which", lambda name: name)
    monkeypatch.setenv("LAGFIT_CACHE", str(tmp_path / "cache"))
    (tmp_path / "cache").touch()
    engine, reason = choose_engine("auto")
    assert (engine, "set LAGFIT_CACHE" in reason) == ("embedded", True)
    monkeypatch.setenv("LAGFIT_CACHE", str(tmp_path / "another"))
    assert choose_engine("auto")[0] == "cmdstan"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs /dev/full")
def test_output_that_cannot_be_written_is_an_error_and_no_traceback():
    with open("/dev/full", "w") as nowhere:
        command = [sys.executable, "-m", "lagfit", "recordings", "list"]
        ended = subprocess.run(command, stdout=nowhere, stderr=subprocess.PIPE, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    assert "No space left" in ended.stderr
