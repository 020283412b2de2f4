"""A unit of work that carries all it needs, so that a worker needs no files."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Unpack

import numpy as np

from lagfit.models.catalogue import ModelLike
from lagfit.models.problem import Problem
from lagfit.reading.sources import Data
from lagfit.report.store import SUMMARY, json_text
from lagfit.runtime.files import code_digest
from lagfit.workflow.diagnose import diagnose_problem
from lagfit.workflow.fit import fit_problem
from lagfit.workflow.options import FitKeywords, Options, named_keywords
from lagfit.workflow.prepare import prepare


@dataclass(frozen=True)
class Job:
    """Made by `fit_job` or `diagnosis_job`. The label only names it in messages."""

    label: str
    problem: Problem
    options: Options
    product: str  # "diagnosis", "fit" or "fit and report"

    @cached_property
    def key(self) -> str:
        """A digest of the program, data, settings and seed, and of lagfit's code."""
        digest = hashlib.sha256()
        for part in _parts(
            [code_digest(), self.product, self.problem, replace(self.options, threads=None)]
        ):
            digest.update(len(part).to_bytes(8) + part)
        return digest.hexdigest()[:32]

    def run(self, threads: int = 1) -> dict[str, bytes]:
        """The files of the result."""
        if self.product == "diagnosis":
            return {
                SUMMARY: json_text(diagnose_problem(self.problem, self.options).summary).encode()
            }
        result = fit_problem(
            self.problem, replace(self.options, threads=self.options.threads or threads)
        )
        return result.to_files(report=self.product == "fit and report", bands=False)


@named_keywords(FitKeywords)
def fit_job(
    label: str,
    model: ModelLike,
    data: "Data | None" = None,
    report: bool = False,
    **options: Unpack[FitKeywords],
) -> Job:
    """Prepare a call of `fit` for `run_jobs`. The data is read and checked now.

    Args:
        label: What messages call the job.
        model: As for `fit`.
        data: As for `fit`.
        report: Whether to write the report too. To save time, its curves have no bands.
        **options: Those of `fit`.

    Returns:
        A job that carries all it needs, so that a worker needs no files.
    """
    chosen = Options.checked(options)
    problem = prepare(model, data, chosen)
    chosen = replace(chosen, engine=chosen.engine_for(problem))
    return Job(label, problem, chosen, "fit and report" if report else "fit")


@named_keywords(FitKeywords)
def diagnosis_job(label: str, model: ModelLike, data: Data, **options: Unpack[FitKeywords]) -> Job:
    """Prepare, for `run_jobs`, a comparison of noise models on the residuals of the best fit.

    As in the paper, it compares ARMA models and makes no allowance for slow noise.

    Args:
        label: What messages call the job.
        model: As for `fit`, with one output.
        data: As for `fit`.
        **options: Those of `fit`.

    Returns:
        A job whose outcome's `summary` is that of a `Diagnosis`.
    """
    chosen = Options.checked(options)
    return Job(label, prepare(model, data, chosen), chosen, "diagnosis")


def _parts(value: object) -> Iterator[bytes]:
    if is_dataclass(value) and not isinstance(value, type):
        value = {item.name: getattr(value, item.name) for item in fields(value)}
    if isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: item[0]))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _parts(item)
    else:
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
