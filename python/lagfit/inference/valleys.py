"""Gauss-Newton steps that follow a thin, curved valley of the likelihood, right up to any bound.

A parameter with a flat prior is taken on the scale where that is flat, between its bounds. Each
step is then bent back into the valley: what the linearised curve missed is fitted again with the
same sensitivities, which costs one solution (Transtrum and Sethna 2012, arXiv:1201.5885).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagfit.inference.embedded import Signal
from lagfit.inference.jumps import jumping, with_profiles
from lagfit.inference.optimum import DISTINCT, IidOptimum, distance, first_start, optimum_at
from lagfit.inference.squares import LeastSquares, typical_changes
from lagfit.models.priors import FLAT
from lagfit.models.problem import MODELLED
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import Minimum
from lagfit.runtime.deadline import check_time

INSIDE = 1e-6  # of a flat prior's range, by which a point keeps off its bounds
GAIN = 0.5  # in log likelihood, from which a fit is better: that of a move by one standard error
BENDS = 4  # of one step
ROUNDING = 1e-7  # of a step, in the error that each parameter has if the others are known
MOST_STEPS = 200  # of one descent
LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e12  # as a precision, in typical changes
Quantity = Callable[[Floats], Floats]  # of points, along the last axis


class Point(NamedTuple):
    u: Floats
    value: float  # minus the log likelihood, with a normal for each prior that is not flat
    fitted: Floats  # the curve, and then the log of any modelled size of its noise


class Step(NamedTuple):
    change: Floats
    slope: float  # of the least value, along the quantity that is held
    give: float  # one over its curvature


class Surface:
    """Points `u` have the prior's own scale where it is flat, and else are unconstrained."""

    def __init__(self, signal: Signal) -> None:
        problem, self.signal = signal.problem, signal
        self.squares, self.priors = LeastSquares(signal), list(problem.priors.values())
        self.flat = np.array([p.family in FLAT for p in self.priors])
        self._logged = np.array([p.family == "loguniform" for p in self.priors])
        self._ends = np.array(
            [(p.lower, p.upper) if p.family in FLAT else (0, 1) for p in self.priors], float
        ).T
        self._scaled_ends = first, last = self._scaled(self._ends)
        self.lower = np.where(self.flat, first + INSIDE * (last - first), -np.inf)
        self.upper = np.where(self.flat, last - INSIDE * (last - first), np.inf)
        self.pull = self.squares.pull = np.where(self.flat, 0, self.squares.pull)
        of_flat = np.minimum((last - first) / 3, np.where(self._logged, 1, np.inf))
        others = np.minimum(self.squares.spread, typical_changes(problem))
        self.typical = np.where(self.flat, of_flat, others)
        # A forward difference is best at about the root of the function's error.
        self._share = (problem.solver.relative_tolerance if problem.solver else 1e-12) ** 0.5
        self.steps = 30 * self._share * self.typical

    @classmethod
    def precise(cls, signal: Signal) -> "Surface":
        """With a solver whose error leaves the flattest directions to be seen."""
        problem, solver = signal.problem, signal.problem.solver
        if solver is None or solver.relative_tolerance < 1e-7:
            return cls(signal)
        return cls(Signal(replace(problem, solver=solver.tighter())))

    def of(self, z: Floats) -> Floats:
        """From unconstrained parameters."""
        low, high = self._ends
        u = np.where(self.flat, self._scaled(low + (high - low) * expit(z)), z)
        return np.clip(u, self.lower, self.upper)

    def unconstrained(self, u: Floats) -> Floats:
        (low, high), (first, last) = self._ends, self._scaled_ends
        with np.errstate(all="ignore"):
            above = np.where(self._logged, low * np.expm1(u - first), u - first)
            below = np.where(self._logged, -high * np.expm1(u - last), last - u)
            return np.where(self.flat, np.log(above / below), u)

    def at(self, u: Floats) -> Point:
        check_time()
        with np.errstate(all="ignore"):
            value = self.squares.objective(self.unconstrained(u))
        return Point(u, value if np.isfinite(value) else np.inf, self.squares.latest[1])

    def sensitivities(self, point: Point) -> tuple[Floats, Floats]:
        """Each row over the size of its noise, as for Fisher's information; and those sizes."""
        check_time()
        squares, z = self.squares, self.unconstrained(point.u)
        squares.latest = z, point.fitted
        weights = squares.weights(z)
        weights = np.pad(weights, (0, len(point.fitted) - len(weights)), constant_values=2**0.5)
        steps = np.where(point.u + self.steps < self.upper, self.steps, -self.steps)
        nudge = self.unconstrained(point.u + steps) - z
        with np.errstate(all="ignore"):
            rows = self.signal.jacobian(z, nudge, point.fitted, squares.modelled)
            rows *= weights[:, None]
            rows *= nudge / steps
            rows[~np.isfinite(rows)] = 0
            size = np.linalg.norm(weights * point.fitted) / np.linalg.norm(rows, axis=0)
        self.steps = self._share * np.fmax(np.fmin(size, 30 * self.typical), 1e-9 * self.typical)
        return rows, weights

    def _scaled(self, values: Floats) -> Floats:
        return np.where(self._logged, np.log(np.where(self._logged, values, 1)), values)


class Tangent:
    """The surface near a point, for the linearised curve. Steps may hold a `quantity`."""

    def __init__(self, surface: Surface, point: Point) -> None:
        self.surface, self.point, squares = surface, point, surface.squares
        self.rows, self.weights = surface.sensitivities(point)
        n = len(squares.observed)
        left = (squares.observed - point.fitted[:n]) * self.weights[:n]
        if squares.modelled:
            sized = np.repeat(squares.sizing, [part.stop - part.start for part in squares.outputs])
            left = np.append(left, (left**2 - 1) / 2**0.5 * (sized == MODELLED))
        self.gradient = surface.pull * (point.u - squares.centre) - left @ self.rows
        self.curvature = self.rows.T @ self.rows + np.diag(surface.pull)

    def rise(self, change: Floats) -> float:
        return float(change @ (self.gradient + self.curvature @ change / 2))

    def along(self, quantity: Quantity | None) -> Floats:
        """Its gradient."""
        u, surface = self.point.u, self.surface
        if quantity is None:
            return np.zeros(len(u))
        steps = np.where(u + surface.steps < surface.upper, surface.steps, -surface.steps)
        return np.nan_to_num((quantity(u + np.diag(steps)) - quantity(u[None])) / steps)

    def step(
        self, damping: float, along: Floats, advance: float = 0, missed: Floats | float = 0
    ) -> Step:
        """The best one within the bounds for which along' change = advance, by active sets.

        `missed` is added to the gradient.
        """
        surface, u = self.surface, self.point.u
        curvature = self.curvature + np.diag(damping / surface.typical**2)
        scale = np.sqrt(np.diag(curvature))
        curvature = curvature / np.outer(scale, scale) + 1e-14 * np.eye(len(u))
        gradient, along = (self.gradient + missed) / scale, along / scale
        low, high = (surface.lower - u) * scale, (surface.upper - u) * scale
        held = (((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))) & (along == 0)
        x, slope, give = np.zeros(len(u)), 0.0, 0.0
        for _ in range(3 * len(u) + 3):
            free, move = np.flatnonzero(~held), np.zeros(len(u))
            sides = np.column_stack([-gradient - curvature @ x, along])[free]
            down, onward = np.linalg.solve(curvature[free][:, free], sides).T
            give = float(along[free] @ onward)
            slope = float(advance - along @ x - along[free] @ down) / give if give > 0 else slope
            move[free] = down + slope * onward
            if (beyond := np.maximum(x + move - high, low - x - move) > ROUNDING).any():
                room = np.full(len(u), np.inf)
                room[beyond] = (np.where(move > 0, high, low) - x)[beyond] / move[beyond]
                first = room.argmin()
                x, held[first] = x + room[first] * move, True
                x[first] = high[first] if move[first] > 0 else low[first]
                continue
            x = np.clip(x + move, low, high)
            pulled = (gradient + curvature @ x - slope * along) * np.where(x >= high, 1, -1) * held
            if pulled.max() < ROUNDING:
                break
            held[pulled.argmax()] = False
        return Step(x / scale, slope, give)

    def taken(
        self, damping: float, quantity: Quantity | None, advance: float, slack: float
    ) -> tuple[Point, float]:
        """Where a step leads, and its value as foreseen. It is bent until within `slack` of it."""
        surface, start, along = self.surface, self.point, self.along(quantity)

        def reached(change: Floats) -> Point:
            return surface.at(np.clip(start.u + change, surface.lower, surface.upper))

        change = self.step(damping, along, advance).change
        point, foreseen = reached(change), start.value + self.rise(change)
        for _ in range(BENDS):
            off = float(np.diff(quantity(np.array([start.u, point.u])))[0]) if quantity else 0
            off = float(np.nan_to_num(off - along @ change))
            if not foreseen + slack < point.value < np.inf:
                break
            missed = (point.fitted - start.fitted) * self.weights - self.rows @ change
            change = self.step(damping, along, advance - off, missed @ self.rows).change
            if not (bent := reached(change)).value < point.value:
                break
            point = bent
        return point, foreseen


class Descent(NamedTuple):
    tangent: Tangent  # at the lowest point reached
    damping: float
    converged: bool


def descend(
    tangent: Tangent,
    tolerance: float,
    damping: float = 1.0,
    quantity: Quantity | None = None,
    enough: float = -np.inf,
) -> Descent:
    """By Levenberg-Marquardt steps that hold the `quantity`, until the value is low `enough`, or
    the linearised curve promises less than `tolerance`, or three steps together gain less."""
    values = [tangent.point.value]
    for _ in range(MOST_STEPS):
        along = tangent.along(quantity)
        promised = -tangent.rise(tangent.step(LEAST_DAMPING, along).change)
        creeping = len(values) > 3 and values[-4] - values[-1] < tolerance
        if values[-1] < enough or promised < tolerance or creeping:
            return Descent(tangent, damping, True)
        # No step is so short that it could not gain what matters.
        while (gain := -tangent.rise(tangent.step(damping, along).change)) < tolerance / 2:
            if damping <= LEAST_DAMPING:
                break
            damping /= 4
        while True:
            point, foreseen = tangent.taken(damping, quantity, 0, gain / 4)
            if point.value < values[-1] - (gain := values[-1] - foreseen) / 10 and gain > 0:
                break
            if gain < tolerance / 10 or damping > MOST_DAMPING:  # the objective's precision
                return Descent(tangent, damping, True)
            damping *= 4
        damping = max(damping / (4 if point.value < foreseen + gain / 2 else 0.5), LEAST_DAMPING)
        tangent, values = Tangent(tangent.surface, point), [*values, point.value]
    return Descent(tangent, damping, False)


def moved(curve: IidOptimum, best: Tangent, confirmed: bool) -> IidOptimum:
    """With that point as its optimum. The others that it had stay, if they are distinct."""
    surface, u, target = best.surface, best.point.u, LeastSquares(curve.signal)
    z = surface.unconstrained(u)
    stretch = (surface.of(z + 1e-4) - surface.of(z - 1e-4)) / 2e-4
    curvature = (best.curvature - np.diag(surface.pull)) * np.outer(stretch, stretch)
    optimum = Minimum(z, target.objective(z), curvature + np.diag(target.pull), True)
    with np.errstate(all="ignore"):
        rough = jumping(curve.signal, first_start(curve.problem))
        optimum, stand_ins = with_profiles(target, optimum, rough)
    optimum = target.with_priors(optimum)
    others = [o for o in curve.optima[1:] if distance(o.x, z, optimum.curvature) > DISTINCT]
    return replace(optimum_at(target, [optimum, *others], confirmed), stand_ins=stand_ins)


def bettered(curve: IidOptimum, starts: Sequence[Floats]) -> IidOptimum:
    """The same, unless a descent from one of these unconstrained points ends at a better fit.

    That counts as confirmed if two of them end there.
    """
    if curve.problem.population:  # whose optimum has its effects integrated out
        return curve
    surface = Surface(curve.signal)
    points = (surface.at(surface.of(z)) for z in starts)
    ends = [descend(Tangent(surface, p), GAIN / 50).tangent for p in points if p.value < np.inf]
    best = min(ends, key=lambda end: end.point.value, default=None)
    if not (best and best.point.value < surface.at(surface.of(curve.z)).value - GAIN):
        return curve
    twice = sum(end.point.value < best.point.value + GAIN for end in ends) > 1
    return moved(curve, best, twice or curve.problem.starts.count == 1)


def barrier_between(signal: Signal, ends: Floats, i: int) -> bool:
    """Whether the profile of parameter i is higher halfway between two unconstrained points."""
    surface = Surface(signal)
    first, last = surface.of(ends)
    points = [surface.at(u) for u in (first, last, (first + last) / 2)]
    if not all(point.value < np.inf for point in points):
        return True
    refits = (descend(Tangent(surface, p), GAIN / 50, quantity=lambda u: u[..., i]) for p in points)
    *outer, middle = (refit.tangent.point.value for refit in refits)
    return middle > max(outer) + GAIN
