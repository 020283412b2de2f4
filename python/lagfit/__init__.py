"""Honest error bars for ODE models fitted to data with autocorrelated noise.

>>> data = lagfit.simulate("logistic", {"rho": 0.9}, noise="ar1")
>>> lagfit.fit("logistic", data).table()
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from lagfit.batch.jobs import Job, diagnosis_job, fit_job
    from lagfit.batch.plate import fit_each_column
    from lagfit.batch.runner import Outcome, run_jobs
    from lagfit.errors import InputError
    from lagfit.models.custom.definition import Model
    from lagfit.published.recordings import RecordingUnavailable
    from lagfit.report.diagnosis import Diagnosis
    from lagfit.report.improvement import Improvement
    from lagfit.report.plan import Plan
    from lagfit.report.result import Result, load, predict
    from lagfit.workflow.compare import compare
    from lagfit.workflow.diagnose import diagnose, residuals
    from lagfit.workflow.evaluate import Evaluation, evaluate
    from lagfit.workflow.export import export
    from lagfit.workflow.fit import Interrupted, NotSaved, fit
    from lagfit.workflow.improve import improve
    from lagfit.workflow.options import FitKeywords
    from lagfit.workflow.plan import plan
    from lagfit.workflow.simulate import simulate
    from lagfit.workflow.vir import vir

# Each name is imported when first used, so that `lagfit --help` does not wait for Stan and SciPy.
_HOMES = {
    "Diagnosis": "report.diagnosis",
    "Evaluation": "workflow.evaluate",
    "FitKeywords": "workflow.options",
    "Improvement": "report.improvement",
    "InputError": "errors",
    "Interrupted": "workflow.fit",
    "Job": "batch.jobs",
    "Model": "models.custom.definition",
    "NotSaved": "workflow.fit",
    "Outcome": "batch.runner",
    "Plan": "report.plan",
    "RecordingUnavailable": "published.recordings",
    "Result": "report.result",
    "compare": "workflow.compare",
    "diagnose": "workflow.diagnose",
    "diagnosis_job": "batch.jobs",
    "evaluate": "workflow.evaluate",
    "export": "workflow.export",
    "fit": "workflow.fit",
    "fit_each_column": "batch.plate",
    "fit_job": "batch.jobs",
    "improve": "workflow.improve",
    "load": "report.result",
    "plan": "workflow.plan",
    "predict": "report.result",
    "residuals": "workflow.diagnose",
    "run_jobs": "batch.runner",
    "simulate": "workflow.simulate",
    "vir": "workflow.vir",
}
__all__ = [
    "Diagnosis",
    "Evaluation",
    "FitKeywords",
    "Improvement",
    "InputError",
    "Interrupted",
    "Job",
    "Model",
    "NotSaved",
    "Outcome",
    "Plan",
    "RecordingUnavailable",
    "Result",
    "compare",
    "diagnose",
    "diagnosis_job",
    "evaluate",
    "export",
    "fit",
    "fit_each_column",
    "fit_job",
    "improve",
    "load",
    "plan",
    "predict",
    "residuals",
    "run_jobs",
    "simulate",
    "vir",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lagfit' has no attribute {name!r}")
    return getattr(import_module(f"lagfit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
