"""What the measurements share: one posterior through lagfit's recipe, and a resumable loop."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.diagnosis.estimate import estimate
from lagfit.diagnosis.findings import plain
from lagfit.files import code_digest, write_atomically
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.conditional import NoiseGuess
from lagfit.inference.ladder import climb
from lagfit.models.residuals import linearised
from lagfit.noise.spec import parse_noise
from lagfit.progress import silent
from lagfit.studies.claims import markdown
from lagfit.workflow.fitted import Fit
from lagfit.workflow.fitting import approximate, sampling_for, usable_cores
from lagfit.workflow.noise_plan import NoisePlan
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare

RESULTS = Path("results")
# The lazy search only shortens the table of candidates. It changes no choice.
QUICK_FIT: dict[str, Any] = {"search": "lazy", "engine": "embedded", "threads": 1, "draws": 300}


def sample_one(model: Any, data: Any, noise: str, **given: Any) -> Fit:
    """The search for the optimum and the mode, warm-up, NUTS and its checks, on one core."""
    options = Options(noise=noise, threads=1, engine="embedded", **given)
    with threadpool_limits(1):
        curve = fit_accurately(prepare(model, data, options), generator(options.seed), silent)
        process = estimate(
            parse_noise(noise), plain(linearised(curve.problem, curve.signal(curve.z))[0])
        )
        approximation = approximate(curve, NoisePlan((NoiseGuess(process),)), options, silent)
        return Fit.of(approximation, climb(approximation, sampling_for(options)))


def resumable(
    log: Path, work: Callable[..., dict[str, Any]], tasks: Iterable[Sequence[Any]]
) -> pd.DataFrame:
    """A row for each task, from `work(*task)` unless `log` has one from this very code."""
    wanted, code = [tuple(task) for task in tasks], _source_digest()
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    # A kill can cut the last line short.
    kept = [line for line in lines if line.endswith("\n") and json.loads(line).get("code") == code]
    write_atomically(log, "".join(kept))
    done = {tuple(entry["task"]): entry["row"] for entry in map(json.loads, kept)}
    pool = ProcessPoolExecutor(usable_cores(), get_context("spawn"))
    try:
        running = {pool.submit(work, *task): task for task in wanted if task not in done}
        with log.open("a") as stream:
            for count, future in enumerate(as_completed(running), 1):
                task = running[future]
                done[task] = future.result()
                entry = {"code": code, "task": task, "row": done[task]}
                print(json.dumps(entry), file=stream, flush=True)
                if count % max(1, len(running) // 20) == 0:
                    print(f"{log.stem}: {count} of {len(running)}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return pd.DataFrame([done[task] for task in wanted])


def publish(name: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown, and keep it in the results folder."""
    text = markdown(table.astype(str))
    write_atomically(RESULTS / name, text)
    print(text)


def _source_digest() -> str:
    digest = hashlib.sha256(code_digest().encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
