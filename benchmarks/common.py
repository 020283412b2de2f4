"""What the measurements share: one posterior through lagfit's recipe, and a resumable loop."""

import json
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.diagnosis.estimate import estimate
from lagfit.files import write_atomically
from lagfit.inference.accuracy import fit_accurately
from lagfit.noise.spec import parse_noise
from lagfit.progress import silent
from lagfit.workflow.fit import sample_plan, usable_cores
from lagfit.workflow.noise_plan import NoisePlan, residual_series
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare
from lagfit.workflow.summarise import Fit

RESULTS = Path("results")


def sample_one(model: Any, data: Any, noise: str, **given: Any) -> Fit:
    """The search for the optimum and the mode, warm-up, NUTS and its checks, on one core."""
    options = Options(noise=noise, threads=1, **given)
    with threadpool_limits(1):
        curve = fit_accurately(prepare(model, data, options), generator(options.seed), silent)
        process = estimate(parse_noise(noise), residual_series(curve.problem, curve.residuals)[0])
        return sample_plan(curve, NoisePlan((process,), 0.0), "embedded", options, silent)


def resumable(
    log: Path, work: Callable[..., dict[str, Any]], tasks: Iterable[Sequence[Any]]
) -> pd.DataFrame:
    """Call `work(*task)` for each task that `log` does not hold yet. Delete the log to start
    afresh."""
    wanted = [list(task) for task in tasks]
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    lines = [line for line in lines if line.endswith("\n")]  # a kill can cut the last one short
    write_atomically(log, "".join(lines))
    done = {json.dumps(row.pop("task")): row for row in map(json.loads, lines)}
    todo = [task for task in wanted if json.dumps(task) not in done]
    with ProcessPoolExecutor(usable_cores(), get_context("spawn")) as pool, log.open("a") as stream:
        for i, row in enumerate(pool.map(work, *zip(*todo, strict=True)) if todo else []):
            done[json.dumps(todo[i])] = row
            print(json.dumps({"task": todo[i], **row}), file=stream, flush=True)
            if (i + 1) % max(1, len(todo) // 20) == 0:
                print(f"{log.stem}: {i + 1} of {len(todo)}", flush=True)
    return pd.DataFrame([done[json.dumps(task)] for task in wanted])


def publish(name: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown, and keep it in the results folder."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    write_atomically(RESULTS / name, text)
    print(text)
