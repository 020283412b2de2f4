"""What this installation will do, and a check that it can."""

import platform
from importlib.metadata import PackageNotFoundError, version

from lagfit import __version__
from lagfit.errors import InputError
from lagfit.inference.choice import choose_engine
from lagfit.published.recordings import recordings
from lagfit.runtime.files import cache_folder, shipped
from lagfit.runtime.progress import Progress
from lagfit.workflow.fit import fit
from lagfit.workflow.simulate import simulate


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "missing"


def examine(progress: Progress) -> dict[str, str]:
    engine, reason = choose_engine("auto")
    progress("checking the embedded Stan", None)
    try:  # both engines need it for the mode search, and unlike CmdStan it needs no compiling
        trial = fit(
            "constant",
            simulate("constant", times="1:100:100"),
            noise="iid",
            engine="embedded",
            search="lazy",
        )
        check = (
            "ran a small fit" if trial.converged else f"ran a small fit, but {trial.warnings[0]}"
        )
    except InputError as error:
        check = f"failed: {error}"
    try:
        cache = str(cache_folder(""))
    except InputError as error:
        cache = f"none, which a single fit does not need: {error}"
    libraries = ", ".join(
        f"{name} {_version(name)}"
        for name in ("stanli", "bridgestan", "cmdstanpy", "arviz", "numpy")
    )
    present = [name for name, recording in recordings().items() if recording.present]
    return {
        "engine": f"{engine}, because {reason}"
        if engine == "embedded"
        else f"embedded, which needs no compiling; {reason}, for --engine cmdstan, the paper's "
        "figures and very long series",
        "embedded": check,
        "versions": f"lagfit {__version__}, Python {platform.python_version()}, {libraries}",
        "cache": cache,
        "shipped": f"{shipped('stan')} and {shipped('data', 'examples')}",
        "recordings": ", ".join(present) or "none on this machine; they download when first used",
    }
