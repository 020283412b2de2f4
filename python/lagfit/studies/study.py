"""What every study shares: its size, where its fits run, and its fits as one tidy table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, Unpack

import pandas as pd

import lagfit
from lagfit.runtime.progress import Progress, silent

T = TypeVar("T")
Labels = Mapping[str, str | float]  # the columns that identify a job in a table
Labelled = tuple[Labels, lagfit.Job]


class NothingToDraw(RuntimeError):
    """Every fit that a figure needs failed."""


@dataclass
class Study:
    cache: Path
    quick: bool = False
    synthetic: bool = False
    every: int = 10
    engine: str = "auto"
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress = silent
    troubles: list[str] = field(default_factory=list)  # fits that failed or did not converge

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def fit_job(
        self,
        label: str,
        model: str,
        data: str | pd.DataFrame,
        **options: Unpack[lagfit.FitKeywords],
    ) -> lagfit.Job:
        """A fit as in the paper, with the conditional likelihood."""
        usual: lagfit.FitKeywords = {
            "likelihood": "conditional",
            "method": "nuts",
            "search": "lazy",
            "engine": self.engine,
            "attempts": 4,
        }
        attempts = min(options.get("attempts") or 2, 2)
        small: lagfit.FitKeywords = {"draws": 400, "attempts": attempts} if self.quick else {}
        return lagfit.fit_job(label, model, data, **(usual | options | small))

    def run(self, jobs: Sequence[Labelled]) -> list[tuple[Labels, lagfit.Outcome]]:
        """The outcomes of the jobs that did not fail."""
        outcomes = lagfit.run_jobs(
            [job for _, job in jobs],
            self.cache,
            workers=self.workers,
            scheduler=self.scheduler,
            progress=self.progress,
        )
        for outcome in outcomes:
            if outcome.error:
                self.troubles.append(f"{outcome.label} failed: {outcome.error}")
            else:
                fits = outcome.summary.get("fits", {}).items()
                self.troubles += [
                    f"{outcome.label}: {k} did not converge" for k, f in fits if not f["converged"]
                ]
        finished = [
            (labels, o) for (labels, _), o in zip(jobs, outcomes, strict=True) if not o.error
        ]
        if not finished:
            raise NothingToDraw(self.troubles[-1])
        return finished

    def estimates(self, jobs: Sequence[Labelled]) -> pd.DataFrame:
        """A row for each job, noise model and parameter."""
        rows = []
        for labels, outcome in self.run(jobs):
            fits = outcome.summary["fits"]
            for noise, fit in fits.items():
                for name, p in fit["parameters"].items():
                    ratios = fit.get("vir", {}).get(name, {})
                    rows.append(
                        {**labels, "noise": noise, "parameter": name}
                        | {key: p[key] for key in ("median", "lower", "upper", "sd", "rhat")}
                        | {"vir": ratios.get("empirical"), "vir_theory": ratios.get("theory")}
                        | {"converged": fit["converged"] and fits["iid"]["converged"]}
                    )
        return pd.DataFrame(rows).astype({"vir": float, "vir_theory": float, "rhat": float})


def replicates(
    model: str, values: Mapping[str, float], count: int, **options: Any
) -> list[pd.DataFrame]:
    """Independent synthetic series."""
    data = lagfit.simulate(model, values, replicates=count, **options)
    return [series.drop(columns="replicate") for _, series in data.groupby("replicate")]
