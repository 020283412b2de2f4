"""VIRs from theory alone, for a constant mean, a Jacobian or a model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lagfit.errors import InputError, number
from lagfit.numerics.arrays import Floats
from lagfit.theory import constant

if TYPE_CHECKING:  # the constant-mean VIR must not wait for SciPy, pandas and Stan to load
    import pandas as pd

    from lagfit.models.catalogue import ModelLike
    from lagfit.reading.sources import Data
    from lagfit.reading.times import Times
    from lagfit.series.grid import Grid

FORMS = ("exact", "conditional", "sandwich", "initial-state")


def vir(
    ar: float | Sequence[float] = (),
    ma: float | Sequence[float] = (),
    *,
    jacobian: "Data | None" = None,
    model: "ModelLike | None" = None,
    parameters: Mapping[str, float] | None = None,
    times: "Times | None" = None,
    settings: Mapping[str, object] | None = None,
    form: str = "exact",
    initial_state: str = "x0",
) -> "float | pd.Series":
    """The VIR from theory, under the noise e(t) = ar e(t-1) + v(t) + ma v(t-1).

    With neither a Jacobian nor a model, it is that of a constant mean. Under AR(1) noise that is
    (1 + rho) / (1 - rho) (Lambert et al. 2023).

    Args:
        ar: The autoregressive coefficients, by lag. By default there are none.
        ma: The moving-average coefficients, by lag. By default there are none.
        jacobian: The signal's sensitivities, of shape (samples, parameters).
        model: In place of `jacobian`, a model as for `fit`, whose sensitivities are worked out.
        parameters: The model's values, by name. By default, its example values.
        times: An evenly spaced array, or "FIRST:LAST:COUNT". By default, the model's example times.
        settings: The model's settings, by name.
        form: "exact" or "conditional" for a fit by that likelihood, "sandwich" for the real
            variance of the IID estimate, or "initial-state" for the paper's variant.
        initial_state: For that variant, the parameter that is the initial state.

    Returns:
        A float for a constant mean, and otherwise a Series with a value for each parameter.
    """
    if form not in FORMS:
        raise InputError(f"unknown form {form!r}; choose from {', '.join(FORMS)}")
    rho = [number(x, "an AR coefficient") for x in np.atleast_1d(ar).tolist()]
    phi = [number(x, "an MA coefficient") for x in np.atleast_1d(ma).tolist()]
    of_constant = constant.vir(rho, phi)
    if model is None and jacobian is None:
        if form == "initial-state" or parameters or settings or times is not None:
            raise InputError("a constant mean needs only --ar and --ma; add --model for the rest")
        return of_constant
    if model is not None and jacobian is not None:
        raise InputError("both a model and a Jacobian were given; give one")
    import pandas as pd

    from lagfit.noise.process import Process, to_sampled
    from lagfit.noise.spec import arima
    from lagfit.theory.nonlinear import Sensitivities, initial_state_vir, variances

    process = Process(arima(len(rho), 0, len(phi)), np.array(rho + phi))
    to_sampled(process.spec, process.coefficients)
    if model is None:
        names, parts = _from_jacobian(jacobian, times)
    else:
        names, parts = _from_model(model, parameters or {}, times, settings or {})
    if not all(grid.regular for grid, _ in parts):
        raise InputError(
            "ARMA noise needs evenly spaced times, and these are irregular; give even ones"
        )
    if form == "initial-state":
        grid, rows = parts[0]
        if (
            len(rho) != 1
            or phi
            or initial_state not in names
            or len(parts) > 1
            or len(grid.run_start) > 1
        ):
            raise InputError(
                "the initial-state form is for AR(1) noise on one unbroken series; give one --ar, "
                f"and name one of {', '.join(names)} with --initial-state"
            )
        return pd.Series(
            initial_state_vir(rows, rho[0], names.index(initial_state)), names, name="vir"
        )
    series = [Sensitivities(rows, grid, process, process.variance) for grid, rows in parts]
    found = variances(series, exact=form != "conditional")
    return pd.Series(found.sandwich_vir if form == "sandwich" else found.vir, names, name="vir")


def _from_jacobian(
    jacobian: "Data | None", times: "Times | None"
) -> tuple[list[str], list[tuple["Grid", Floats]]]:
    from lagfit.reading.sources import as_table
    from lagfit.reading.times import read_times
    from lagfit.series.grid import Grid

    rows, names = as_table(jacobian).as_jacobian()
    grid = Grid.even(len(rows)) if times is None else Grid.from_times(read_times(times))
    if len(grid) != len(rows) or len(rows) <= rows.shape[1] or not np.isfinite(rows).all():
        raise InputError(
            "the Jacobian cannot be used; give a finite row for each time, "
            "and more rows than columns"
        )
    return names, [(grid, rows)]


def _from_model(
    model: "ModelLike",
    parameters: Mapping[str, float],
    times: "Times | None",
    settings: Mapping[str, object],
) -> tuple[list[str], list[tuple["Grid", Floats]]]:
    from lagfit.models.catalogue import find_model
    from lagfit.workflow.options import Options
    from lagfit.workflow.prepare import needs_of
    from lagfit.workflow.simulate import at_times, signal_at

    found = find_model(model, settings)
    options = Options(settings=settings)
    if needs_of(found, options).columns:
        raise InputError(
            "the model reads its inputs from data columns; fit it, whose result has the VIRs "
            "from theory, or give its sensitivities with --jacobian"
        )
    signal, z = signal_at(found, parameters, at_times(found, times, options), options)
    problem, priors = signal.problem, list(signal.problem.priors.values())
    step = 1e-4 * np.array(
        [min(prior.spread, max(abs(x), 1)) for prior, x in zip(priors, z, strict=True)]
    )
    change = [
        p.constrain(x + h) - p.constrain(x - h) for p, x, h in zip(priors, z, step, strict=True)
    ]
    rows = problem.split(signal.jacobian(z, step) * 2 * step / change)
    return list(problem.priors), [
        (s.grid, part) for s, part in zip(problem.dataset.series, rows, strict=True)
    ]
