"""The residuals and the Jacobian of a fit made with SciPy or lmfit."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats

ROUTES = "for curve_fit, call diagnose(function, x, y, estimates)"


class LeastSquares(NamedTuple):
    residuals: Floats
    jacobian: Floats
    names: Sequence[str] | None = None
    times: Floats | None = None


def from_function(
    function: Callable[..., ArrayLike],
    x: ArrayLike | None,
    y: ArrayLike | None,
    estimates: ArrayLike | None,
) -> LeastSquares:
    """As `curve_fit` takes them: function(x, *estimates) is fitted to y."""
    if x is None or y is None or estimates is None:
        raise InputError(f"a function needs the data and the estimates; {ROUTES}")
    try:
        inputs, observed, point = (np.asarray(each, dtype=float) for each in (x, y, estimates))
        residuals = observed - np.asarray(function(inputs, *point))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the function cannot be compared with the data ({error}); {ROUTES}"
        ) from None
    arguments = inspect.getfullargspec(function).args[1 + inspect.ismethod(function) :]
    return LeastSquares(
        residuals,
        _differences(lambda p: np.broadcast_to(function(inputs, *p), observed.shape), point),
        arguments[: len(point)] if len(arguments) >= len(point) else None,
        _as_times(inputs, residuals),
    )


def is_result(value: object) -> bool:
    """Whether it is what `scipy.optimize.least_squares` or lmfit returned."""
    return hasattr(value, "var_names") or (isinstance(value, dict) and {"fun", "x"} <= value.keys())


def from_result(result: Any, function: Callable[..., ArrayLike] | None) -> LeastSquares:
    """`function` is the one that was given to `lmfit.minimize`, which does not keep it."""
    if isinstance(result, dict):
        if np.ndim(result["fun"]) != 1 or "jac" not in result:
            raise InputError(f"this result has no residuals; use least_squares, or {ROUTES}")
        return LeastSquares(result["fun"], result["jac"])
    names, times = list(result.var_names), None
    if hasattr(result, "userfcn"):  # of a Model, whose residuals carry any weights
        if len(variables := result.model.independent_vars) >= 1:
            times = _as_times(np.asarray(result.userkws.get(variables[0])), result.residual)

        def function(parameters: object) -> ArrayLike:
            return result.userfcn(parameters, *result.userargs, **result.userkws)

    elif function is None:
        if getattr(result, "jac", None) is None or np.ndim(result.jac) != 2:
            raise InputError(
                "lmfit kept no Jacobian; call diagnose(result, function) with the function of the "
                'parameters that you minimised, or fit with method="least_squares"'
            )
        return LeastSquares(result.residual, result.jac, names)

    def residuals(point: Floats) -> ArrayLike:
        parameters = result.params.copy()
        for name, value in zip(names, point, strict=True):
            parameters[name].set(min=-np.inf, max=np.inf, value=value)
        parameters.update_constraints()
        return function(parameters)

    point = np.array([result.params[name].value for name in names])
    return LeastSquares(np.asarray(residuals(point)), _differences(residuals, point), names, times)


def is_qr_factor(matrix: Floats) -> bool:
    """Whether it is MINPACK's `fjac`, transposed: R above reflections of nearly unit length."""
    diagonal, below = np.abs(np.diag(matrix)), np.tril(matrix, -1)
    lengths = np.sum(below**2, axis=0)
    pivoted = (np.diff(diagonal) <= 0).all() and diagonal[0] != abs(matrix[1, 0])
    jumps = abs(matrix[0, 0] - matrix[1, 0]) > 10 * np.abs(np.diff(below[1:, 0])).max()
    return bool(pivoted and jumps and ((lengths > 0.5) & (lengths < 1 + 1e-9)).all())


def _as_times(x: Floats, residuals: Floats) -> Floats | None:
    """The independent variable, if it can be the time: one distinct number for each residual."""
    usable = x.dtype.kind in "fiu" and x.shape == np.shape(residuals) and x.ndim == 1
    return x if usable and len(np.unique(x)) == len(x) else None


def _differences(function: Callable[[Floats], ArrayLike], point: Floats) -> Floats:
    steps = np.diag(1e-5 * np.where(point == 0, 1e-3, np.abs(point)))
    changes = [np.subtract(function(point + step), function(point - step)) for step in steps]
    return np.column_stack(changes) / (2 * np.diag(steps))
