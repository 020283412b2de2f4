"""What the measurements share: one posterior through lagfit's recipe, and a resumable loop."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.diagnosis.estimate import estimate
from lagfit.diagnosis.residuals import plain
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.ladder import Sampling, climb, next_step
from lagfit.models.residuals import linearised
from lagfit.noise.process import NoiseGuess
from lagfit.noise.spec import SLOW, parse_noise
from lagfit.runtime.files import code_digest, write_atomically
from lagfit.runtime.progress import silent
from lagfit.studies.claims import markdown
from lagfit.workflow.fitted import Fit
from lagfit.workflow.fitting import approximate, sampling_for, usable_cores
from lagfit.workflow.noise_plan import NoisePlan, examine, plan_noise
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare

RESULTS, DOCS = Path("results"), Path(__file__).resolve().parents[1] / "docs"
# The lazy search only shortens the table of candidates. It changes no choice.
QUICK_FIT: dict[str, Any] = {"search": "lazy", "engine": "embedded", "threads": 1, "draws": 300}


def real_folder() -> Path:
    """The folder of everyday measurements, which tests/README.md lists."""
    return Path(os.environ.get("LAGFIT_REAL", DOCS.parents[1] / "shared" / "real"))


def sample_one(model: Any, data: Any, noise: str, weights_first: bool = False, **given: Any) -> Fit:
    """One noise model's whole ladder, from the search for the optimum on, on one core.

    With `weights_first`, Metropolis runs even where NUTS is cheap.
    """
    options = Options(noise=noise, threads=1, engine="embedded", search="lazy", **given)
    with threadpool_limits(1):
        curve = fit_accurately(prepare(model, data, options), generator(options.seed), silent)
        if SLOW in (spec := parse_noise(noise)):
            plan = plan_noise(examine(curve, options, silent), curve.problem, options).each[-1]
        else:
            residuals = plain(linearised(curve.problem, curve.signal(curve.z))[0])
            plan = NoisePlan((NoiseGuess(estimate(spec, residuals)),))
        approximation, how = approximate(curve, plan, options, silent), sampling_for(options)
        with patch(
            "lagfit.inference.ladder.next_step", _weights_first if weights_first else next_step
        ):
            return Fit.of(approximation, climb(approximation, how))


def _weights_first(how: Sampling, tried: Sequence[str], *rest: Any) -> str:
    return "metropolis" if len(tried) < 2 else next_step(how, tried, *rest)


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


def publish(name: str, table: pd.DataFrame, whole: bool = True) -> None:
    """Print a table as Markdown, and keep it in the results folder.

    That of a `whole` run also replaces the table after the comment <!-- name --> in the docs.
    """
    text = markdown(table := table.astype(str))
    write_atomically(RESULTS / name, text)
    print(text)
    place = re.compile(rf"(?m)(?<=<!-- {re.escape(name)} -->\n\n)(^\|.*\n)+")
    for page in DOCS.glob("*.md") if whole else ():
        if place.search(old := page.read_text(encoding="utf-8")):
            write_atomically(page, place.sub(lambda found: abridged(table, found[0]), old))


def abridged(table: pd.DataFrame, shown: str) -> str:
    """With the columns of the Markdown table that is `shown`, and only totals if it has only those.

    A total has "all" as the first word of one of its first two cells.
    """

    def is_total(cells: Sequence[str]) -> bool:
        return any(cell.partition(" ")[0] == "all" for cell in cells[:2])

    header, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in shown.splitlines())
    if rows and all(map(is_total, rows)):
        table = table[[is_total(row) for row in table.to_numpy().tolist()]]
    return markdown(table[header])


def _source_digest() -> str:
    digest = hashlib.sha256(code_digest().encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]
