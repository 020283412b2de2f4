"""Intervals from the profile likelihood (Raue et al. 2009, Bioinformatics 25, 1923).

The points whose fit is within some rise of the best one form a region, and a quantity's interval
is its range over that region. Each end is followed outwards, with the other parameters refitted,
until the best fit there is too poor. If a bound or a prior comes first, the end is open.

Every point that any profile meets is kept. One that is better than the best takes its place, and
one that lies beyond another profile's end has that profile carry on from there. So does any other
optimum that fits well enough, unless a gap in some profile makes it a mode of its own.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from lagfit.inference.optimum import IidOptimum
from lagfit.inference.valleys import (
    GAIN,
    LEAST_DAMPING,
    MOST_DAMPING,
    Point,
    Quantity,
    Surface,
    Tangent,
    descend,
)
from lagfit.numerics.arrays import Floats

# Shares of the rise that an end is at. A twentieth of it is a fortieth of a normal interval.
PRECISION = 0.005  # of a refit
NEAR = 0.1  # within which two levels are the same
BEYOND = 0.5  # the end, from where it is interpolated
TRUSTED = 0.25  # by which a step may fit worse than foreseen
MOST_ADVANCES = 300  # towards one end
CHALLENGES = 3  # of a closed end


class Key(NamedTuple):
    """Of an end."""

    name: str  # of its quantity
    side: int  # -1 or 1
    corrected: bool = False  # whether its rise is for the noise that was found


class End(NamedTuple):
    place: float  # the quantity, times the side
    u: Floats  # a point near it
    level: float  # the value that it was followed to
    open: bool = False
    checked: bool = True  # whether the refits converged, or a bound was reached


class Spent(Exception):
    """The evaluations that were allowed have been made."""


def why_no_profiles(curve: IidOptimum) -> str:
    """What the profiles' likelihood or their derivatives would leave out, if anything."""
    problem = curve.problem
    if problem.population:
        return "a population"
    if problem.has_families:
        return "a family"
    if problem.sampled.censored:
        return "censored values"
    return "a curve that jumps at a fitted time" * bool(curve.stand_ins)


class Profiles:
    """Of the `quantities`, with at most so many `evaluations` of the model."""

    def __init__(
        self, surface: Surface, z: Floats, quantities: Mapping[str, Quantity], evaluations: float
    ) -> None:
        self.surface, self.quantities = surface, quantities
        self._most = surface.signal.evaluations + evaluations
        self._plenty = surface.signal.evaluations + evaluations / 10
        self.rises: dict[Key, float] = {}
        self.ends: dict[Key, End] = {}
        self._turns: Counter[Key] = Counter()
        self._points: list[Floats] = []
        self._values: list[float] = []
        self.best = Tangent(surface, self._kept(surface.at(surface.of(z))))

    def settle(self) -> None:
        """Descend from the lowest point met."""
        lowest = self.surface.at(self._points[int(np.argmin(self._values))])
        self.best = descend(Tangent(self.surface, lowest), PRECISION / 5).tangent
        self._kept(self.best.point)

    def follow(self, rises: Mapping[Key, float], report: Callable[[float], None]) -> None:
        """Add these ends, and mend all until none is contradicted."""
        self.rises |= rises
        while True:
            if min(self._values) < self.best.point.value - NEAR * min(self.rises.values()):
                self.settle()
            if (key := next(self.wanting(), None)) is None:
                return
            report(len(self.ends) / (len(self.rises) + 1))
            self._turns[key] += 1
            self.ends[key] = self._end(key)

    def challenge(self, keys: Collection[Key], report: Callable[[float], None]) -> None:
        """Where the region is wide open, a profile can keep to one valley and miss a longer one.

        So each closed end is approached again, from the points that are least like those tried.
        """
        loose = any(self.ends[key].open for key in keys)
        tried = {key: [self.best.point.u] for key in keys}
        for key in [*keys] * CHALLENGES * loose:
            if self.surface.signal.evaluations > self._plenty:
                return
            if not (end := self.ends[key]).open:
                within, tried[key] = self._within(self._level(key)), [*tried[key], end.u]
                gaps = (within[:, None] - tried[key]) / self.surface.typical
                tried[key].append(u := within[np.linalg.norm(gaps, axis=2).min(axis=1).argmax()])
                start = Tangent(self.surface, self.surface.at(u))
                self._followed(self._outward(key), start, self.rises[key])
                self.follow({}, report)

    def wanting(self) -> Iterator[Key]:
        """The ends that are missing, or that were for another best fit, or that a point refutes.

        Those that have had the fewest turns come first, as they may refute the others again.
        """
        points, values = np.array(self._points), np.array(self._values)
        for key in sorted(self.rises, key=self._turns.__getitem__):
            level, end = self._level(key), self.ends.get(key)
            if (
                end is None
                or abs(end.level - level) > NEAR * self.rises[key]
                or self._refute(points[values <= min(level, end.level)], key)
            ):
                yield key

    def apart(
        self, others: Iterable[Floats], keys: Collection[Key], report: Callable[[float], None]
    ) -> Iterator[Floats]:
        """Those of the unconstrained points that fit well enough, but beyond a gap in a profile.

        The ends are followed on from any other that lies beyond them.
        """
        for z in others:
            point, known = self.surface.at(self.surface.of(z)), len(self._points)
            beyond = [k for k in keys if point.value < self._level(k) and self._refute(point.u, k)]
            gap = any(self._has_gap(point, key) for key in beyond)
            if gap and min(self._values) > self.best.point.value - GAIN:
                del self._points[known:], self._values[known:]
                yield z
            elif beyond:
                self._kept(point)
                self.follow({}, report)

    def _has_gap(self, point: Point, key: Key) -> bool:
        """Between a point and the end that it lies beyond."""
        inward, goal = self._outward(key._replace(side=-key.side)), -self.ends[key].place
        reached = self._followed(inward, Tangent(self.surface, point), self.rises[key], goal)
        return reached.place < goal

    def _level(self, key: Key) -> float:
        return self.best.point.value + self.rises[key]

    def _refute(self, points: Floats, key: Key) -> bool:
        place, quantity = self.ends[key].place, self._outward(key)
        reach = abs(place - float(quantity(self.best.point.u)))
        return bool(np.any(quantity(points) > place + NEAR / 4 * reach + 1e-12 * abs(place)))

    def _end(self, key: Key) -> End:
        """From the furthest point so far, which has often found the valley to follow.

        But it may be in another profile's dead end. So a new end starts from the best fit unless
        that point is well beyond a first step, and from both while evaluations are plentiful.
        """
        quantity, best, rise = self._outward(key), self.best, self.rises[key]
        furthest = self._furthest(quantity, self._level(key))
        lead = float(np.diff(quantity(np.array([best.point.u, furthest])))[0])
        ends, plentiful = [], self.surface.signal.evaluations < self._plenty
        known = any(each[:2] == key[:2] for each in self.ends)
        if known or lead > 2 * _advance(best, rise / 4, best.along(quantity), rise, np.inf):
            start = Tangent(self.surface, self.surface.at(furthest))
            ends.append(self._followed(quantity, start, rise))
        if not ends or (plentiful and key not in self.ends and not ends[0].open):
            ends.append(self._followed(quantity, best, rise))
        return max(ends, key=lambda end: end.place)

    def _followed(
        self, quantity: Quantity, inner: Tangent, rise: float, goal: float = np.inf
    ) -> End:
        """Steps aim just beyond the level. A point beyond it counts only once it is refitted.

        They stop early if the quantity comes to its `goal`.
        """
        surface, level = self.surface, self.best.point.value + rise
        origin, damping, longest = float(quantity(self.best.point.u)), rise / 4, np.inf
        for _ in range(MOST_ADVANCES):
            if surface.signal.evaluations > self._most:
                raise Spent
            here, start = float(quantity(inner.point.u)), inner.point
            aim = level + BEYOND / 2 * rise - start.value
            advance = _advance(inner, damping, inner.along(quantity), aim, longest)
            least = NEAR / 20 * abs(here - origin)
            if here >= goal or _at_bound(surface, quantity, start.u):
                return End(here, start.u, level, open=True)
            point, foreseen = inner.taken(damping, quantity, advance, TRUSTED / 4 * rise)
            there, cliff = float(quantity(point.u)), advance <= least or damping > MOST_DAMPING
            if not (point.value < max(foreseen + TRUSTED * rise, level) and there > here):
                if not cliff:
                    damping, longest = damping * 4, advance / 1.5
                    continue
                if not (level < point.value < np.inf and there > here):
                    edge = point.value == np.inf  # beyond which the model has no values
                    return End(here, start.u, level, open=edge, checked=edge)
            # A solution costs less than new sensitivities, so these serve for as long as they hold.
            while point.value < min(foreseen + TRUSTED / 2 * rise, start.value + aim / 2):
                further = _advance(inner, damping / 8, inner.along(quantity), aim, longest)
                if not further > 1.5 * advance:
                    break
                trial, hoped = inner.taken(damping / 8, quantity, further, TRUSTED / 4 * rise)
                if not trial.value < hoped + TRUSTED / 2 * rise:
                    break
                point, foreseen, advance, damping = trial, hoped, further, damping / 8
            if point.value <= level and _at_bound(surface, quantity, point.u):
                return End(float(quantity(self._kept(point).u)), point.u, level, open=True)
            tangent, converged = Tangent(surface, point), True
            if point.value > level:
                low = level - NEAR * rise
                tangent, _, converged = descend(tangent, PRECISION * rise, damping, quantity, low)
            outer = self._kept(tangent.point)
            there = float(quantity(outer.u))
            if outer.value <= level:
                if point.value < foreseen + TRUSTED / 2 * rise:
                    damping = max(damping / 4, LEAST_DAMPING)
                inner, longest = tangent, 3 * advance if there > here else advance / 2
            elif outer.value < level + BEYOND * rise or cliff:
                place = _between(quantity, start, tangent, level - rise, rise, damping)
                return End(place, outer.u, level, self._left_to_priors(outer, rise), converged)
            else:
                longest = advance * np.clip(aim / (outer.value - start.value), 0.3, 0.9)
        return End(float(quantity(inner.point.u)), inner.point.u, level, checked=False)

    def _left_to_priors(self, point: Point, rise: float) -> bool:
        """Whether most of the rise is theirs."""
        offsets = np.array([self.best.point.u, point.u]) - self.surface.squares.centre
        return bool(np.diff(offsets**2 @ self.surface.pull)[0] / 2 > rise / 2)

    def _outward(self, key: Key) -> Quantity:
        return lambda u: key.side * self.quantities[key.name](u)

    def _furthest(self, quantity: Quantity, level: float) -> Floats:
        within = self._within(level)
        return within[np.argmax(np.nan_to_num(quantity(within), nan=-np.inf))]

    def _within(self, level: float) -> Floats:
        return np.array(self._points)[np.array(self._values) <= level]

    def _kept(self, point: Point) -> Point:
        self._points.append(point.u)
        self._values.append(point.value)
        return point


def _advance(tangent: Tangent, damping: float, along: Floats, aim: float, longest: float) -> float:
    """How far the quantity can go, before the damped quadratic has risen by `aim`."""
    change, slope, give = tangent.step(damping, along)
    room = max(aim - tangent.rise(change), 0)
    advance = min(give * (np.sqrt(slope**2 + 2 * room / (give or 1)) - slope), longest)
    for _ in range(30):  # other parameters may meet their bounds on the way
        change = tangent.step(damping, along, advance).change
        if tangent.rise(change) < 1.05 * aim:
            break
        advance *= 0.7
    return float(along @ change)


def _at_bound(surface: Surface, quantity: Quantity, u: Floats) -> bool:
    """Whether no one parameter can take the quantity further."""
    nudges = 1e-3 * np.vstack([np.diag(surface.typical), -np.diag(surface.typical)])
    gains = quantity(np.clip(u + nudges, surface.lower, surface.upper)) - quantity(u[None])
    return not gains.max() > 1e-6 * -gains.min()


def _between(
    quantity: Quantity, inner: Point, outer: Tangent, least: float, rise: float, damping: float
) -> float:
    """Where the profile has risen so far: by its chord or its tangent, whichever is further out.

    They are those of the root of the rise, which is straight in a linear model.
    """
    here, there = quantity(np.array([inner.u, outer.point.u]))
    low, high = np.sqrt(np.maximum(np.array([inner.value, outer.point.value]) - least, 0))
    chord = (high - low) / max(there - here, 1e-300)
    slope = max(outer.step(damping, outer.along(quantity)).slope / (2 * high), chord)
    return float(max(there - (high - rise**0.5) / slope, here))
