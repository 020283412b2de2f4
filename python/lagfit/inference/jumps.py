"""Parameters in which the curve jumps, such as the time of a step.

Between two samples the curve may not depend on one at all, so its derivative says nothing of
where the best fit is, or of how well it is known. It is searched for along its whole prior, and
its error comes from its profile likelihood (Raue et al. 2009).
"""

from dataclasses import replace

import numpy as np

from lagfit.inference.embedded import Signal
from lagfit.inference.squares import LeastSquares
from lagfit.models.custom.file_code import FileCode
from lagfit.numerics.arrays import Floats, Ints
from lagfit.numerics.optimise import Minimum
from lagfit.runtime.deadline import check_time
from lagfit.series.experiment import family

SCANNED = 64  # values across a prior; each of the later scans has a quarter as many
NORMAL = 1.96  # a 95% interval's half, in standard errors
HALVINGS = 30  # of an interval, after which any smooth change within it is gone


def jumping(signal: Signal, z: Floats) -> list[int]:
    """Of the parameters that reach a switch, a lag or a delay, those in which the curve jumps."""
    problem = signal.problem
    suspects = problem.signal.switching if isinstance(problem.signal, FileCode) else ()
    return [
        i
        for i, (name, prior) in enumerate(problem.priors.items())
        if family(name) in suspects
        and _jumps(signal, z, i, *prior.at_levels(np.array([0.01, 0.99])))
    ]


def scanned(target: LeastSquares, z: Floats, i: int) -> Floats:
    """With parameter i at the best of values from all over its prior, and then from near those."""
    prior = list(target.signal.problem.priors.values())[i]
    tried = {z[i]: target.objective(z)}
    values = prior.at_levels((np.arange(SCANNED) + 0.5) / SCANNED)
    for _ in range(4):
        for x in values:
            check_time()
            tried[x] = target.objective(_moved(z, i, x))
        places = np.array(sorted(tried))
        best = int(np.argmin(np.nan_to_num([tried[x] for x in places], nan=np.inf)))
        around = np.pad(places, 1, mode="edge")[[best, best + 2]]
        around += target.spread[i] * np.array([-1 * (best == 0), best == len(places) - 1])
        values = np.linspace(around[0], around[1], SCANNED // 4 + 2)[1:-1]
    return _moved(z, i, places[best])


def with_profiles(
    target: LeastSquares, optimum: Minimum, among: list[int]
) -> tuple[Minimum, dict[int, Floats]]:
    """The optimum, in the middle of any plateau. For each parameter whose interval holds a jump,
    also the sensitivities under which least squares has that interval, and the curvature too."""
    z, stand_ins = optimum.x, {}
    for i in among:
        profile = _Profile(target, z, i, np.delete(np.arange(len(z)), among))
        (low, below), (high, above) = profile.end(-1), profile.end(1)
        if low < high and _jumps(target.signal, z, i, below, above):
            stand_ins[i] = profile.sensitivities(below, low, high, above)
            centred = profile.refitted((low + high) / 2)
            z = centred if target.objective(centred) < optimum.value + 0.5 else z
    if not stand_ins:
        return optimum, {}
    curvature = target.derivatives(z, stand_ins)[1]
    return replace(optimum, x=z, curvature=curvature, converged=True), stand_ins


class _Profile:
    """Of parameter i, around the optimum z. The `others` follow it by a Gauss-Newton step."""

    def __init__(self, target: LeastSquares, z: Floats, i: int, others: Ints) -> None:
        self.target, self.z, self.i, self.others = target, z, i, others
        self.weights = target.weights(z)
        jacobian = np.nan_to_num(target.signal.jacobian(z, target.step))
        self.rows = rows = jacobian[:, others] * self.weights[:, None]
        self.fitting = np.linalg.solve(rows.T @ rows + np.diag(target.pull[others]), rows.T)
        self.best = self._curve(z[i])

    def refitted(self, x: float) -> Floats:
        point = _moved(self.z, self.i, x)
        point[self.others] += self.fitting @ (self.best - self._curve(x))
        return point

    def end(self, side: int) -> tuple[float, float]:
        """Just within the 95% interval, and just beyond; or NaN, if the data set no end."""
        target, z = self.target, self.z[self.i]
        limit = target.objective(self.z) + NORMAL**2 / 2

        def within(x: float) -> bool:
            return target.objective(self.refitted(x)) < limit

        reaches = np.append(z + side * target.spread[self.i] / 2.0 ** np.arange(-2, HALVINGS), z)
        k = next((k for k, x in enumerate(reaches[:-1]) if within(x)), len(reaches) - 1)
        if k == 0:
            return np.nan, np.nan
        outer, inner = reaches[k - 1], reaches[k]
        for _ in range(HALVINGS // 2):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if within(middle) else (inner, middle)
        return inner, outer

    def sensitivities(self, below: float, low: float, high: float, above: float) -> Floats:
        """What the others can make up for is the slope within the interval. The rest is what the
        curve does across it, at the size that gives the interval its width."""
        slope = (self._curve(high) - self._curve(low)) / (high - low)
        across = self._curve(above) - self._curve(below)
        own, error = across - self.rows @ (self.fitting @ across), (above - below) / (2 * NORMAL)
        own /= np.linalg.norm(own) * error
        return (self.rows @ (self.fitting @ slope) + own) / self.weights

    def _curve(self, x: float) -> Floats:
        check_time()
        return self.weights * self.target.signal(_moved(self.z, self.i, x))


def _jumps(signal: Signal, z: Floats, i: int, low: float, high: float) -> bool:
    """Whether a thousandth of the curve's change is left, if the interval is halved again and again
    towards where it changes most."""
    at_low, at_high = signal(_moved(z, i, low)), signal(_moved(z, i, high))
    whole = np.abs(at_high - at_low).max()
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        at_middle = signal(_moved(z, i, middle))
        first, second = np.abs(at_middle - at_low).max(), np.abs(at_high - at_middle).max()
        if not max(first, second) > 1e-3 * whole:
            return False
        if first > second:
            high, at_high = middle, at_middle
        else:
            low, at_low = middle, at_middle
    return True


def _moved(z: Floats, i: int, x: float) -> Floats:
    return np.where(np.arange(len(z)) == i, x, z)
