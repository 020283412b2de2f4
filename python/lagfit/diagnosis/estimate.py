"""Maximum likelihood estimates of a noise model's coefficients from residuals.

Conditional least squares, which has cheap exact derivatives, gets close. The exact likelihood
then finishes the job, borrowing that curvature.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.polynomials import ar_to_pacf
from lagfit.noise.process import Process, clock_of
from lagfit.noise.spec import NoiseSpec
from lagfit.noise.whitening import batched, likelihood_terms
from lagfit.numerics.arrays import Floats
from lagfit.numerics.filters import filtered
from lagfit.numerics.optimise import Minimum, minimise
from lagfit.series.grid import Grid

SCREENED_SAMPLES = 100_000  # least squares sees no more than these
EDGE = 1 - 1e-6  # partial autocorrelations stay this far inside their range


class EstimationError(RuntimeError):
    """The optimiser found no maximum."""


def estimate(
    spec: NoiseSpec, series: Sequence[Residuals], starts: Sequence[Floats] = ()
) -> Process:
    """Fit `spec` to replicate series, trying `starts` as well as the usual starting values."""
    clock = clock_of([part.grid for part in series])
    series = [Residuals(*part) for part in batched(spec, series)]
    with np.errstate(all="ignore"):
        if spec.name == "drift":
            rise = sum(values[-1] - values[0] for _, values in series)
            coefficients = np.array([rise / sum(grid.step[-1] for grid, _ in series)])
        elif spec.continuous:
            coefficients = _continuous(spec, series, clock.interval)
        elif spec.coefficients:
            coefficients = _arima(spec, series if spec.simple else leading(series), starts)
        else:
            coefficients = np.zeros(0)
        deviance, sigma = _profile(Process(spec, coefficients, 1.0, *clock), series)
    if not np.isfinite(deviance):
        raise EstimationError("the likelihood is not finite")
    return Process(spec, coefficients, sigma, *clock)


def leading(series: Sequence[tuple[Grid, Floats]]) -> list[Residuals]:
    """Enough of very long series to estimate a large model, which is then scored on the whole."""
    n = max(SCREENED_SAMPLES // len(series), 1000)
    return [Residuals(grid.head(n), values[:n]) for grid, values in series]


def _profile(process: Process, series: Sequence[Residuals]) -> tuple[float, float]:
    """Minus the log likelihood, up to a constant, at the best sigma; and that sigma."""
    try:
        terms = [likelihood_terms(process, grid, values) for grid, values in series]
    except np.linalg.LinAlgError:
        return np.inf, np.nan
    sum_squares, log_det, n = np.sum(terms, axis=0)
    if not sum_squares > 0:
        return np.inf, np.nan
    return 0.5 * float(n * np.log(sum_squares / n) + log_det), float(np.sqrt(sum_squares / n))


def _continuous(spec: NoiseSpec, series: Sequence[Residuals], interval: float) -> Floats:
    def objective(x: Floats) -> float:
        return _profile(Process(spec, expit(x), 1.0, interval), series)[0]

    size = len(spec.coefficients)
    starts = product(*[[0.1, 0.6, 0.9, 0.99], [0.1, 0.6]][:size])
    start = min((logit(np.array(start)) for start in starts), key=objective)
    result = minimize(objective, start, method="L-BFGS-B", bounds=[(-14, 14)] * size, tol=1e-7)
    if result.status == 1:
        raise EstimationError("the optimiser ran out of iterations")
    return expit(result.x)


def _arima(spec: NoiseSpec, series: Sequence[Residuals], starts: Sequence[Floats]) -> Floats:
    screen = _LeastSquares(spec, series)
    if not len(starts):
        starts = [np.array(spec.mild)]
    if spec.p == spec.q == 1:  # a slow component under white noise is a separate basin
        starts = [*starts, np.array([0.98, -0.9])]
    screened = [minimise(screen.objective, screen.derivatives, x, 0.02, 60) for x in starts]

    def objective(x: Floats) -> float:
        return _profile(Process(spec, x), series)[0] if screen.allows(x) else np.inf

    def derivatives(x: Floats) -> tuple[Floats, Floats]:
        curvature = screen.derivatives(x)[1] * screen.thinning
        here, gradient = objective(x), np.empty(len(x))
        for i, nudge in enumerate(np.diag(1e-4 / np.sqrt(np.diag(curvature)))):
            sign = 1 if screen.allows(x + nudge) else -1
            gradient[i] = sign * (objective(x + sign * nudge) - here) / nudge[i]
        if len(x) == 1:  # with many gaps, the borrowed curvature is far too high near the edge
            nudge = 0.1 / np.sqrt(curvature[0])
            bending = (objective(x + nudge) - 2 * here + objective(x - nudge)) / nudge**2
            if np.isfinite(bending[0]):
                curvature = np.maximum(np.abs(bending[None]), curvature / 100)
        return gradient, curvature

    start = min([*(found.x for found in screened), *starts], key=objective)
    best: Minimum = minimise(objective, derivatives, start, 0.002 if len(start) <= 2 else 0.05)
    if not best.converged:
        raise EstimationError("the optimiser did not converge")
    return best.x


class _LeastSquares:
    """The conditional sum of squares, on the series joined up with short gaps interpolated."""

    def __init__(self, spec: NoiseSpec, series: Sequence[Residuals]) -> None:
        self.spec = spec
        pieces, weights = [], []
        for grid, values in series:
            step = np.cumsum(np.minimum(grid.missing_before, 3) + 1) - 1
            seen = np.zeros(step[-1] + 1)
            seen[step] = grid.missing_before == 0
            seen[: spec.d + spec.p] = 0
            pieces.append(np.diff(np.interp(np.arange(len(seen)), step, values), spec.d))
            weights.append(seen[spec.d :])
        self.w = np.concatenate(pieces)[:SCREENED_SAMPLES]
        self.scored = np.concatenate(weights)[:SCREENED_SAMPLES]
        self.n = max(self.scored.sum(), 1)
        self.thinning = sum(len(values) for _, values in series) / self.n

    def allows(self, x: Floats) -> bool:
        if self.spec.name == "level" and x[0] >= 0:
            return False
        pacfs = ar_to_pacf(x[: self.spec.p]), ar_to_pacf(-x[self.spec.p :])
        return all(pacf is not None and np.abs(pacf).max(initial=0) < EDGE for pacf in pacfs)

    def objective(self, x: Floats) -> float:
        if not self.allows(x):
            return np.inf
        v = self._innovations(x) * self.scored
        return 0.5 * self.n * float(np.log(v @ v))

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        p, q = self.spec.p, self.spec.q
        v = self._innovations(x)
        sources = filtered([1.0], np.append(1.0, x[p:]), np.stack([self.w, v]).T).T
        jacobian = np.zeros((p + q, len(v)))
        for i in range(p + q):
            lag = i + 1 if i < p else i - p + 1
            jacobian[i, lag:] = -sources[int(i >= p), :-lag]
        jacobian *= self.scored
        precision = self.n / (v @ (v * self.scored))
        return precision * jacobian @ v, precision * (jacobian @ jacobian.T)

    def _innovations(self, x: Floats) -> Floats:
        p = self.spec.p
        return filtered(np.append(1.0, -x[:p]), np.append(1.0, x[p:]), self.w)
