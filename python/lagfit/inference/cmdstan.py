"""CmdStan through cmdstanpy, using only calls that cmdstanpy 1.3 and 2 both offer."""

import hashlib
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import cmdstanpy
import numpy as np
import psutil

from lagfit.errors import InputError
from lagfit.inference.engine import (
    STATISTICS,
    Chains,
    Report,
    Run,
    SamplingError,
    to_json,
    watching_console,
)
from lagfit.models.codegen.program import compose
from lagfit.models.posterior import Posterior
from lagfit.runtime.deadline import OutOfTime, check_time
from lagfit.runtime.files import ANOTHER_CACHE, cache_folder, require_writable
from lagfit.runtime.interrupts import POLL_SECONDS, first_finished
from lagfit.runtime.locks import locked

T = TypeVar("T")
_NO_WINDOWS: dict[str, Any] = {
    "adapt_init_phase": 0,
    "adapt_metric_window": 0,
    "adapt_step_size": 0,
}


@dataclass(frozen=True)
class Installation:
    usable: bool
    description: str


def installation() -> Installation:
    """Whether there is a CmdStan that the installed cmdstanpy can drive."""
    least = (2, 37) if int(cmdstanpy.__version__.split(".")[0]) >= 2 else (2, 27)
    try:
        with _quiet():
            path, version = cmdstanpy.cmdstan_path(), cmdstanpy.cmdstan_version()
    except (ValueError, RuntimeError, OSError) as error:
        if "CMDSTAN" in os.environ:
            return Installation(
                False, f"CMDSTAN names no usable CmdStan ({' '.join(str(error).split())})"
            )
        return Installation(
            False, "no CmdStan was found in CMDSTAN, ~/.cmdstan or the conda environment"
        )
    found = f"CmdStan {'.'.join(map(str, version or ['?']))} at {path}"
    if version is None or tuple(version[:2]) < least:
        needs = f"cmdstanpy {cmdstanpy.__version__} needs {least[0]}.{least[1]} or later"
        return Installation(False, f"{found} is too old: {needs}")
    if not any(map(shutil.which, [os.environ.get("MAKE", "make"), "mingw32-make"])):
        return Installation(False, f"{found} cannot compile, because make is not installed")
    if not any(map(shutil.which, compilers := _compilers(Path(path)))):
        lacking = f"there is no C++ compiler ({' or '.join(compilers)})"
        return Installation(False, f"{found} cannot compile, because {lacking}")
    try:
        require_writable(cache_folder("cmdstan"), ANOTHER_CACHE)
    except InputError as error:
        return Installation(False, f"{found} has nowhere to keep its programs ({error})")
    return Installation(True, f"{found} was found")


def _compilers(home: Path) -> list[str]:
    """The one that CmdStan is set to use, or else those that it looks for."""
    local = home / "make" / "local"
    settings = local.read_text(encoding="utf-8", errors="replace") if local.is_file() else ""
    named = re.findall(r"(?m)^\s*CXX\s*:?=\s*([^\s$]+)", settings)[-1:]
    return named or os.environ.get("CXX", "").split()[:1] or ["g++", "clang++"]


def _first_fault(log: str) -> str:
    """The line of a failed build that names the cause. What follows it is make giving up."""
    lines = [" ".join(line.split()) for line in log.splitlines()]
    faults = r"\berror:|(Semantic|Syntax) error|not found|No such file|denied|No space|Killed"
    found = [i for i, line in enumerate(lines) if re.search(faults, line)]
    if not found:
        return " ".join(log.split())[-300:]
    by_stanc = re.search("(Semantic|Syntax) error", lines[found[0]])
    # stanc explains itself after its listing of the code.
    rest = [line for line in lines[found[0] + 1 :] if line[:1].isalpha()][:1] if by_stanc else []
    return " ".join([lines[found[0]][-300:], *rest])[:500]


def compiled(program: str) -> "cmdstanpy.CmdStanModel":
    """The program's executable, built once in the user's cache."""
    with _quiet():
        identity = f"{cmdstanpy.cmdstan_path()}{cmdstanpy.cmdstan_version()}{program}"
        folder = cache_folder("cmdstan") / hashlib.sha256(identity.encode()).hexdigest()[:32]
        executable = folder / ("model.exe" if os.name == "nt" else "model")
        folder.mkdir(exist_ok=True)
        with locked(folder, patience=3600):
            if not executable.exists():
                with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                    source = Path(scratch, "model.stan")
                    source.write_text(program, encoding="utf-8")
                    try:
                        built = cmdstanpy.compile_stan_file(source)
                    except (ValueError, RuntimeError) as error:
                        cause = _first_fault(str(error))
                        raise InputError(
                            f"CmdStan could not compile the model ({cause}); use --engine embedded"
                        ) from None
                    Path(built).replace(executable)
        return cmdstanpy.CmdStanModel(exe_file=executable)


def sample(posterior: Posterior, run: Run, report: Report) -> Chains:
    try:
        return _sampled(posterior, run, report)
    except OSError as error:
        cause = f"CmdStan cannot use its files ({error})"
        raise SamplingError(f"{cause}; try --engine embedded, which needs none") from error


def _sampled(posterior: Posterior, run: Run, report: Report) -> Chains:
    program = compose(posterior)
    model, order = compiled(program.code), program.order
    with tempfile.TemporaryDirectory() as scratch, _quiet(), watching_console(run, report):
        data = Path(scratch, "data.json")
        data.write_text(to_json(program.data), encoding="utf-8")
        try:
            call = partial(
                model.sample,
                data=str(data),
                chains=len(run.starts),
                parallel_chains=min(run.threads, len(run.starts)),
                force_one_process_per_chain=True,
                seed=run.seed,
                inits=[program.by_name(posterior.constrain(z)) for z in run.starts],
                metric="dense_e",
                inv_metric=run.reordered(order).inverse_metric,
                iter_warmup=run.warmup,
                iter_sampling=run.draws,
                **({} if run.learns_metric else _NO_WINDOWS),
                adapt_delta=run.target_acceptance,
                max_treedepth=run.max_depth,
                refresh=run.refresh,
                sig_figs=17,
                output_dir=scratch,
                show_progress=False,
                show_console=report is not None,
            )
            fit = _interruptibly(call, scratch)
        except RuntimeError as error:
            raise SamplingError(_why_chains_stopped(Path(scratch), error)) from error
        table = np.swapaxes(fit.draws(), 0, 1)
    columns = list(fit.column_names)
    sampled = [i for i, name in enumerate(columns) if not name.endswith("__")][
        : run.starts.shape[1]
    ]
    statistics = {name: table[..., columns.index(column)] for column, name in STATISTICS.items()}
    return Chains(table[..., sampled][..., np.argsort(order)], statistics)


def _why_chains_stopped(folder: Path, error: RuntimeError) -> str:
    """From the console of a chain that did not finish. cmdstanpy's error may only list files."""
    consoles = [x.read_text(errors="replace") for x in sorted(folder.glob("*stdout.txt"))]
    stopped = next((text for text in consoles if text.strip() and "Elapsed Time" not in text), "")
    last = " ".join(" ".join(stopped.strip().splitlines()[-8:]).split())[-400:]
    cause = last or " ".join(str(error).split())[:300]
    return f"CmdStan stopped ({cause}); try --engine embedded"


def _interruptibly(call: Callable[[], T], folder: str) -> T:
    """Run cmdstanpy in another thread: interrupted in this one, it may wait for its chains."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int)  # starts the thread, which Ctrl-C may cut short while no chain runs
        running = pool.submit(call)
        try:
            return first_finished([running], check_time).result()
        except (KeyboardInterrupt, OutOfTime):
            while wait([running], POLL_SECONDS).not_done:
                for child in psutil.Process().children():
                    with suppress(psutil.Error):
                        if any(folder in argument for argument in child.cmdline()):
                            child.kill()
            raise


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("cmdstanpy")
    was, logger.disabled = logger.disabled, True
    try:
        yield
    except (KeyboardInterrupt, OutOfTime):
        was = True  # its threads are about to report the chains that were stopped
        raise
    finally:
        logger.disabled = was
