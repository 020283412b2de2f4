import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

import dosing
import lagfit
from benchmarks.common import real_folder
from cases import QUICK
from lagfit.published.recordings import recordings
from lagfit.runtime.files import shipped


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep out of the user's cache, unless LAGFIT_CACHE names one, but read its recordings."""
    with pytest.MonkeyPatch.context() as patch:
        known = list(recordings().values())
        if all(each.present for each in known):
            patch.setenv("LAGFIT_RECORDINGS", str(known[0].location.parent))
        base = tmp_path_factory.getbasetemp()
        shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
        patch.setenv("LAGFIT_CACHE", os.environ.get("LAGFIT_CACHE") or str(shared / "cache"))
        yield


@pytest.fixture(autouse=True)
def recordings_or_skip(request, private_cache):
    if request.node.get_closest_marker("recordings") and not all(
        r.present for r in recordings().values()
    ):
        reason = (
            "the recordings are not here: run `lagfit recordings fetch` or set LAGFIT_RECORDINGS"
        )
        if os.environ.get("LAGFIT_REQUIRE_RECORDINGS"):
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture(autouse=True)
def real_noise_or_skip(request, private_cache):
    if request.node.get_closest_marker("real_noise"):
        from benchmarks.real_noise import noise_files

        if not noise_files().present:
            reason = "the files of data/noise.toml are not here: set LAGFIT_NOISE"
            (pytest.fail if os.environ.get("LAGFIT_REQUIRE_RECORDINGS") else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def real_measurements_or_skip(request):
    if request.node.get_closest_marker("real") and not real_folder().is_dir():
        reason = "the everyday measurements are not here: set LAGFIT_REAL"
        (pytest.fail if os.environ.get("LAGFIT_REQUIRE_RECORDINGS") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def examples():
    return shipped("data", "examples")


@pytest.fixture(scope="session")
def logistic_result(examples, private_cache):
    """The paper's series: r 0.5, kappa 50, x0 1, and AR(1) noise with rho 0.9."""
    return lagfit.fit("logistic", examples / "logistic.csv", engine="embedded")


@pytest.fixture(scope="session")
def dosing_result(private_cache):
    return lagfit.fit(dosing.MODEL, dosing.study(rho=0.7), noise="ar1", **QUICK)


@pytest.fixture
def cli(capfd):
    """Run the command in this process. Returns its status, output and error output."""
    from lagfit.cli import main

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def launch():
    """Start the command as a process of its own, and see that it and its children end."""
    if os.name != "posix":
        pytest.skip("it needs POSIX's signals and process groups")
    started = []

    def heed_ctrl_c():  # a shell's background jobs inherit an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def start(*arguments, entry=("-m", "lagfit")):
        command = [sys.executable, *entry, *map(str, arguments)]
        started.append(
            subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                preexec_fn=heed_ctrl_c,
                start_new_session=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()
