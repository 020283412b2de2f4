"""Diagnose the residuals of a fit made anywhere, and correct its standard errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from lagfit.diagnosis.correction import Correction
from lagfit.diagnosis.outliers import outlier_cautions
from lagfit.diagnosis.residuals import plain
from lagfit.diagnosis.selection import AGREE, Selection, select_noise, too_short
from lagfit.diagnosis.spectrum import spectrum_under
from lagfit.diagnosis.whiteness import whiteness_under
from lagfit.errors import InputError
from lagfit.models.catalogue import ModelLike
from lagfit.models.problem import Problem
from lagfit.noise.spec import GROWING, SLOW
from lagfit.numerics.arrays import Floats
from lagfit.reading.columns import read_dataset
from lagfit.reading.sources import Data, as_table
from lagfit.records.caution import Caution, Flag, in_order
from lagfit.records.schema import DiagnosisSummary, Errors
from lagfit.report import store
from lagfit.report.diagnosis import Diagnosis
from lagfit.runtime.progress import silent
from lagfit.series.dataset import Dataset
from lagfit.theory.constant import process_vir
from lagfit.theory.linearised import Linearised, influence
from lagfit.workflow.fitting import best_fit
from lagfit.workflow.least_squares import (
    ROUTES,
    from_function,
    from_result,
    is_qr_factor,
    is_result,
)
from lagfit.workflow.options import (
    DiagnosisKeywords,
    FitKeywords,
    Options,
    named_keywords,
)
from lagfit.workflow.prepare import prepare

T = TypeVar("T")


@named_keywords(DiagnosisKeywords)
def diagnose(
    residuals: "Data | Callable[..., ArrayLike] | None" = None,
    jacobian: "Data | Callable[..., ArrayLike] | None" = None,
    observed: ArrayLike | None = None,
    estimates: ArrayLike | None = None,
    *,
    function: Callable[..., ArrayLike] | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    times: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    **options: Unpack[DiagnosisKeywords],
) -> Diagnosis:
    """Find the noise model of a fit made elsewhere, and how much it widens standard errors.

    Call it in one of three ways, by position or with these names:

    - `diagnose(function, x, y, estimates)`, after `curve_fit`.
    - `diagnose(residuals)` or `diagnose(residuals, jacobian)`, after any fit.
    - `diagnose(result)` after `least_squares` or lmfit, or `diagnose(result, function)` after
      `lmfit.minimize`. The result goes first, by position.

    Args:
        residuals: An array in order of time with NaN for gaps, a DataFrame or a path.
        jacobian: The signal's sensitivities, of shape (samples, parameters), in either sign.
            Without it, the VIR is that of a constant mean and there are no standard errors.
        observed: Another name for `y`.
        estimates: The fitted parameters, of shape (parameters,).
        function: The model, called as `function(x, *estimates)`.
        x: The independent variable. It is taken as the time if its values are distinct numbers.
        y: The data, of shape (samples,).
        times: The time of each residual. By default they are evenly spaced.
        names: The parameters' names. By default, the function's arguments or the column names.
        **options: `noise`, to impose a noise model, and the options of `fit` that say how to
            read a file.

    Returns:
        The noise model, and each parameter's VIR and corrected standard error.
    """
    chosen = Options.checked(options, DiagnosisKeywords)
    (request, *more) = chosen.requests(["residual"])
    if more:
        raise InputError("diagnose compares all noise models by itself; give --noise once at most")
    if request[0] and GROWING in request[0]:
        raise InputError("diagnose has no signal for noise to grow with; leave it to --noise auto")
    if callable(residuals):  # the function came first, so x and y may follow it
        function = _once("function", function, residuals)
        x = _once("x", x, cast("ArrayLike | None", jacobian))
        residuals = jacobian = None
    y, made = _once("y", y, observed), None
    if is_result(residuals):
        made = from_result(residuals, jacobian if callable(jacobian) else function)
    elif residuals is None and jacobian is None and function is not None:
        made = from_function(function, x, y, estimates)
    elif callable(jacobian) or any(each is not None for each in (function, x, y, estimates)):
        raise InputError(f"the first argument is not a function; {ROUTES}")
    if made:
        residuals, jacobian, names = made.residuals, made.jacobian, names or made.names
        times = made.times if times is None else times
    if residuals is None:
        raise InputError(f"there is nothing to diagnose; give the residuals or, {ROUTES}")
    data = residuals if times is None else (times, residuals)
    dataset = read_dataset(data, chosen.reading, ["residual"], needs_time=False)
    if dataset.censored:
        raise InputError(
            f"{dataset.source} has values beyond a limit; write NA for those residuals"
        )
    rows, headers = (None, []) if jacobian is None else _jacobian(jacobian, dataset)
    labels = headers if names is None or rows is None else list(map(str, names))
    if len(set(labels)) != len(headers):
        raise InputError(f"the Jacobian has {len(headers)} columns; give as many different names")
    with threadpool_limits(1):
        correction = Correction.of(_series(dataset, rows), request[0])
        errors = None if rows is None else dict(zip(labels, correction.errors(), strict=True))
    return Diagnosis(partial(_whole, dataset, correction, errors), store.plain(errors))


@named_keywords(FitKeywords)
def residuals(model: ModelLike, data: Data, **options: Unpack[FitKeywords]) -> pd.DataFrame:
    """The residuals of the best fit under IID noise, found without sampling.

    Args:
        model: As for `fit`.
        data: As for `fit`.
        **options: Those of `fit`.

    Returns:
        A row for each observation, with its `time`, `observed`, `residual` and `output`, and
            its `replicate` and `experiment` if there are several. `attrs["optimum"]` maps each
            parameter to its best value.
    """
    chosen = Options.checked(options)
    with threadpool_limits(1):
        curve = best_fit(prepare(model, data, chosen), chosen.seed, silent)
    problem = curve.problem
    labels = [experiment.label for experiment in problem.dataset.experiments]
    parts = [
        pd.DataFrame({"time": s.time, "observed": s.values, "residual": values}).assign(
            output=problem.outputs[s.output],
            **({"replicate": s.replicate} if s.replicate else {}),
            **({"experiment": labels[s.experiment]} if len(labels) > 1 else {}),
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
    """The paper's diagnosis, by fast noise alone, at a single-output model's IID optimum."""
    if len(problem.outputs) > 1:
        raise InputError("a diagnosis is of one output; fit a model with several")
    with threadpool_limits(1):
        curve = best_fit(problem, options.seed, silent)
        parts = zip(problem.dataset.series, problem.split(curve.residuals), strict=True)
        dataset = replace(
            problem.dataset, series=[replace(s, values=values) for s, values in parts]
        )
        series = _series(dataset, None)
        return Diagnosis(store.plain(_summary(dataset, series, select_noise(plain(series)))))


def _once(name: str, by_name: T, by_position: T) -> T:
    if by_name is not None and by_position is not None:
        raise InputError(f"{name} was given twice; {ROUTES}")
    return by_position if by_name is None else by_name


def _series(dataset: Dataset, jacobian: Floats | None) -> list[Linearised]:
    """Without a Jacobian, the model is a constant mean."""
    values = dataset.values_of(0)
    mean = values.mean() if jacobian is None or _is_offset(values) else 0.0
    rows = (
        np.ones((max(s.rows.max() for s in dataset.series) + 1, 1))
        if jacobian is None
        else jacobian
    )
    return [Linearised(s.grid, s.values - mean, rows[s.rows]).over(s.size) for s in dataset.series]


def _is_offset(values: Floats) -> bool:
    return bool(abs(values.mean()) > values.std())


def _whole(
    dataset: Dataset, correction: Correction, errors: dict[str, Errors] | None
) -> DiagnosisSummary:
    """With the table of noise models, which takes far longer than the errors."""
    series, spectra = correction.series, correction.spectra
    with threadpool_limits(1):
        selection = select_noise(plain(series), stationary_only=errors is not None)
        if correction.imposed:
            selection = selection.listing([spec := correction.process.spec], plain(series))
            imposed = next(c for c in selection.candidates if c.spec == spec)
            selection = replace(selection, chosen=imposed, reason="it was asked for")
        slow = spectra is not None and selection.chosen.spec.stationary
        summary = _summary(
            dataset, series, selection, slow, float(np.ptp(np.log(correction.sizes)))
        )
        if spectra and slow:
            summary["allowing_for"] = (selection.chosen.spec + SLOW).name
            summary["shown"] = spectra.widen(influence(series))
            summary["vir"] = summary["vir"] if errors else correction.median_vir
    if errors:
        summary["standard_errors"] = errors
    return store.plain(summary)


def _summary(
    dataset: Dataset,
    series: Sequence[Linearised],
    selection: Selection,
    slow: bool = False,
    log_size_range: float = 0.0,
) -> DiagnosisSummary:
    """With `slow`, the errors come from all the spectra, and not from the selected noise."""
    process, values = selection.process, dataset.values_of(0)
    cautions = [*dataset.cautions, *too_short(len(values), process_vir(process), slow=slow)]
    cautions += outlier_cautions(dataset, [part.values for part in series])
    if not slow and (widening := spectrum_under(process, series).widening) > AGREE:
        doubt = f"correlation remains after {process.spec.name}"
        text = f"{doubt}, so the errors may still be {widening:.1f} times too small"
        cautions.append(Caution(Flag.CORRELATION_REMAINS, text, doubt))
    if log_size_range:
        text = (
            f"the variance of the residuals changes: their size varies {np.exp(log_size_range):.1f}"
            "-fold over time, which the corrected errors allow for"
        )
        cautions.append(Caution(Flag.CHANGING_VARIANCE, text))
    if _is_offset(values):
        text = f"the mean, {values.mean():.3g}, is large for residuals; it was subtracted"
        cautions.append(Caution(Flag.MODEL_MISFIT, text, "the residuals have a large mean"))
    cautions = in_order(cautions)
    return {
        **selection.to_json(),
        "data": dataset.source,
        "synthetic": dataset.synthetic,
        "observations": len(values),
        "interval": series[0].grid.interval,
        "regular": all(part.grid.regular for part in series),
        "parameters": process.values,
        "vir": process_vir(process),
        "whitened": whiteness_under(process, plain(series)).to_json(),
        "notes": dataset.notes,
        "warnings": [caution.text for caution in cautions],
        "flags": [caution.flag.value for caution in cautions],
    }


def _jacobian(jacobian: object, dataset: Dataset) -> tuple[Floats, list[str]]:
    """With a row for each of the user's, and its columns' names."""
    matrix, names = as_table(
        jacobian.toarray() if hasattr(jacobian, "toarray") else jacobian
    ).as_jacobian()
    not_fjac = f"curve_fit's fjac is no Jacobian, however it is turned: {ROUTES}"
    if len(matrix) != dataset.n_rows:
        raise InputError(
            f"the Jacobian has {len(matrix)} rows for {dataset.n_rows} residuals; give one for each"
            + f". {not_fjac}" * (matrix.shape[1] == dataset.n_rows)
        )
    used = matrix[np.concatenate([series.rows for series in dataset.series])]
    if not np.isfinite(used).all() or not used.any() or used.shape[1] >= len(used):
        raise InputError(
            "the Jacobian must be finite, not all zero, and have more rows than columns; "
            "check the fit"
        )
    if is_qr_factor(matrix):
        raise InputError(not_fjac)
    return matrix, names
