"""Diagnose the residuals of a fit made anywhere, and correct its standard errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.arrays import Floats
from lagfit.diagnosis.candidates import fit_candidates
from lagfit.diagnosis.selection import Selection, select_noise, too_short
from lagfit.diagnosis.whiteness import Residuals, whiteness_under
from lagfit.errors import InputError
from lagfit.inference.accuracy import fit_accurately
from lagfit.models.catalogue import ModelLike
from lagfit.models.problem import Problem
from lagfit.progress import silent
from lagfit.report.diagnosis import Diagnosis
from lagfit.report.store import plain
from lagfit.series.columns import read_dataset
from lagfit.series.dataset import Dataset
from lagfit.series.table import as_table
from lagfit.theory.constant import process_vir
from lagfit.theory.nonlinear import Sensitivities, variances
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare

_READING = {"noise", "every", "time", "value", "replicate", "time_unit", "decimal"}


def diagnose(
    residuals: Any, jacobian: Any = None, *, times: Any = None, names: Any = None, **options: Any
) -> Diagnosis:
    """Find the noise model of a series of residuals, and how much it widens standard errors.

    `residuals` is an array in order of time with NaN for gaps, a DataFrame or a path. `times` goes
    with an array that is not evenly spaced. `jacobian` is (residuals, parameters), in any sign,
    and `names` names its columns. With it, the result has each parameter's VIR and corrected
    standard error. The options are `noise`, to impose a noise model, and those of `fit` that say
    how to read a file.
    """
    if unknown := options.keys() - _READING:
        raise InputError(
            f"diagnose has no option {unknown.pop()!r}; choose from {', '.join(sorted(_READING))}"
        )
    chosen = Options.checked(options)
    (request, *more) = chosen.requests(["residual"])
    if more:
        raise InputError("diagnose compares all noise models by itself; give --noise once at most")
    data = residuals if times is None else (times, residuals)
    dataset = read_dataset(data, chosen.reading, ["residual"], needs_time=False)
    if jacobian is not None:
        rows, headers = _jacobian_rows(jacobian, dataset)
    series = _centred(dataset)
    with threadpool_limits(1):
        selection = select_noise(series, stationary_only=jacobian is not None)
        if (spec := request[0]) is not None:
            spec.check_grid(all(s.grid.regular for s in series))
            candidates = sorted(
                fit_candidates([spec], series, selection.candidates), key=lambda c: c.aic
            )
            imposed = next(c for c in candidates if c.spec == spec)
            if imposed.process is None:
                raise InputError(
                    f"{spec.name} could not be fitted ({imposed.failure}); "
                    "choose another noise model"
                )
            selection = replace(
                selection, candidates=candidates, chosen=imposed, reason="it was asked for"
            )
        summary = _summary(dataset, series, selection)
        if jacobian is not None:
            labels = headers if names is None else list(map(str, names))
            summary["standard_errors"] = _standard_errors(rows, labels, dataset, selection)
    return Diagnosis(plain(summary))


def residuals(model: ModelLike, data: Any, **options: Any) -> pd.DataFrame:
    """The IID optimum's residuals, without sampling. `attrs["optimum"]` holds its parameters."""
    chosen = Options.checked(options)
    with threadpool_limits(1):
        curve = fit_accurately(prepare(model, data, chosen), generator(chosen.seed), silent)
    problem = curve.problem
    parts = [
        pd.DataFrame({"time": s.time, "observed": s.values, "residual": values}).assign(
            output=problem.outputs[s.output], **({"replicate": s.replicate} if s.replicate else {})
        )
        for s, values in zip(problem.dataset.series, problem.split(curve.residuals), strict=True)
    ]
    frame = pd.concat(parts, ignore_index=True)
    if problem.dataset.synthetic:
        frame["source"] = "synthetic"
    pairs = zip(problem.priors.items(), curve.z, strict=True)
    frame.attrs["optimum"] = {name: prior.constrain(z) for (name, prior), z in pairs}
    return frame


def diagnose_problem(problem: Problem, options: Options) -> Diagnosis:
    """The diagnosis of the residuals at a single-output model's IID optimum."""
    if len(problem.outputs) > 1:
        raise InputError("a diagnosis is of one output; fit a model with several")
    with threadpool_limits(1):
        curve = fit_accurately(problem, generator(options.seed), silent)
        parts = zip(problem.dataset.series, problem.split(curve.residuals), strict=True)
        dataset = replace(
            problem.dataset, series=[replace(s, values=values) for s, values in parts]
        )
        series = _centred(dataset)
        return Diagnosis(plain(_summary(dataset, series, select_noise(series))))


def _centred(dataset: Dataset) -> list[Residuals]:
    mean = dataset.values_of(0).mean()
    return [Residuals(series.grid, series.values - mean) for series in dataset.series]


def _summary(dataset: Dataset, series: list[Residuals], selection: Selection) -> dict[str, Any]:
    process, values = selection.process, dataset.values_of(0)
    after, ratio = whiteness_under(process, series), process_vir(process)
    warnings = [too_short(len(values), ratio)]
    if after.p_value < 0.01:
        warnings.append(f"correlation remains after {process.spec.name} (Ljung-Box p < 0.01)")
    if abs(values.mean()) > values.std():
        warnings.append(f"the mean, {values.mean():.3g}, is large for residuals; it was subtracted")
    return {
        **selection.to_json(),
        "data": dataset.source,
        "synthetic": dataset.synthetic,
        "observations": len(values),
        "interval": series[0].grid.interval,
        "regular": all(part.grid.regular for part in series),
        "parameters": process.values,
        "vir": ratio,
        "whitened": after.to_json(),
        "notes": dataset.notes,
        "warnings": [warning for warning in warnings if warning],
    }


def _jacobian_rows(jacobian: Any, dataset: Dataset) -> tuple[list[Floats], list[str]]:
    """The Jacobian's rows for each series, in that series' order, and its columns' names."""
    table = as_table(jacobian.toarray() if hasattr(jacobian, "toarray") else jacobian)
    matrix, names = table.as_jacobian()
    if len(matrix) != dataset.n_rows:
        raise InputError(
            f"the Jacobian has {len(matrix)} rows for {dataset.n_rows} residuals; give it a row "
            "for each residual and a column for each parameter"
        )
    rows = [matrix[series.rows] for series in dataset.series]
    if not all(np.isfinite(part).all() for part in rows) or matrix.shape[1] >= sum(map(len, rows)):
        raise InputError(
            "the Jacobian must be finite and have more rows than columns; check the fit"
        )
    return rows, names


def _standard_errors(
    rows: list[Floats], names: list[str], dataset: Dataset, selection: Selection
) -> dict[str, Any]:
    size, values, process = rows[0].shape[1], dataset.values_of(0), selection.process
    if len(set(names)) != size:
        raise InputError(f"the Jacobian has {size} columns; give as many different names")
    # The IID errors are the usual ones. The noise gets the same allowance for fitted parameters.
    allowance = len(values) / (len(values) - size)
    usual = allowance * float(np.mean(values**2))
    stationary = process.spec.stationary
    process = replace(
        process, sigma=process.sigma * np.sqrt(usual / process.variance if stationary else 1)
    )
    found = variances(
        [
            Sensitivities(j, s.grid, process, usual)
            for j, s in zip(rows, dataset.series, strict=True)
        ]
    )
    return {
        name: {
            "iid": np.sqrt(found.iid[i]),
            "corrected": np.sqrt(found.sandwich[i]),
            "refitted": np.sqrt(found.correlated[i]),
            "vir": found.vir[i],
            "sandwich_vir": found.sandwich_vir[i],
        }
        for i, name in enumerate(names)
    }
