"""The hERG study's cells and fits. The cells are published ones, not the paper's five."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import lagfit
from lagfit.records.schema import DiagnosisSummary
from lagfit.studies.study import Labelled, Study

CELLS = ["lei-a13", "kemp-1", "kemp-2", "kemp-3", "kemp-4", "kemp-5"]
CREDIT = (
    "lei-a13: Lei et al. 2019, from the experiments that the paper used. kemp-1 to 5: "
    "Kemp et al. 2021, another laboratory's, at 37 \u00b0C."
)
_TYPICAL = {
    "g_kr": 6e4,
    "p1": 0.15,
    "p2": 55,
    "p3": 0.02,
    "p4": 50,
    "p5": 150,
    "p6": 20,
    "p7": 9,
    "p8": 28,
}


def fit_jobs(study: Study, noise: str) -> list[Labelled]:
    slow = study.quick and noise == "arma11"  # when thinned so far
    options = (
        lagfit.FitKeywords(noise=noise, attempts=1) if slow else lagfit.FitKeywords(noise=noise)
    )
    jobs: list[Labelled] = [
        (
            {"cell": name},
            study.fit_job(name, "herg", data, **options | lagfit.FitKeywords(every=every)),
        )
        for name, data, every in _cells(study)
    ]
    return jobs[-1:] if slow else jobs


def estimates(study: Study, noise: str = "ar1") -> pd.DataFrame:
    return study.estimates(fit_jobs(study, noise))


def diagnoses(study: Study) -> dict[str, DiagnosisSummary]:
    """Each cell's residual diagnosis, which needs no sampling."""
    jobs = [
        ({"cell": name}, lagfit.diagnosis_job(name, "herg", data, every=every))
        for name, data, every in _cells(study)
    ]
    return {str(labels["cell"]): outcome.summary for labels, outcome in study.run(jobs)}


def _cells(study: Study) -> Iterator[tuple[str, str | pd.DataFrame, int]]:
    for i, name in enumerate(study.size(CELLS, CELLS[:3])):
        if study.synthetic:
            yield f"synthetic-{i + 1}", _stand_in(i), study.size(1, 8)
        elif name == "lei-a13":
            yield name, name, study.size(1, 40)
        else:
            yield name, name, study.size(study.every, 80)


def _stand_in(index: int) -> pd.DataFrame:
    rng = np.random.default_rng(index)
    values = {name: value * rng.lognormal(0, 0.12) for name, value in _TYPICAL.items()}
    noise = {"sigma": 15, "rho": 0.96 - 0.03 * index, "phi": -0.4}
    return lagfit.simulate("herg", values | noise, noise="arma11", seed=index)
