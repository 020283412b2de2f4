"""Intervals from the profile likelihood (Raue et al. 2009, Bioinformatics 25, 1923).

The points whose fit is within some rise of the best one form a region, and a quantity's interval
is its range over that region. Each end is followed outwards, with the other parameters refitted,
until the best fit there is too poor. If a bound or a prior comes first, the end is open.

Every point that any profile meets is kept. One that is better than the best takes its place, and
one that lies beyond another profile's end has that profile carry on from there.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lagfit.inference.valleys import (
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
NEAR = 0.1  # beyond the end, from where it is interpolated
TRUSTED = 0.25  # by which a step may fit worse than foreseen
MOST_ADVANCES = 300  # towards one end
Key = tuple[str, int]  # a quantity's name, and the side: -1 or 1


class End(NamedTuple):
    place: float  # the quantity, times the side
    u: Floats  # a point near it
    level: float  # the value that it was followed to
    open: bool = False
    checked: bool = True  # whether the refits converged, or a bound was reached


class Spent(Exception):
    """The evaluations that were allowed have been made."""


class Profiles:
    """Of the `quantities`, with at most so many `evaluations` of the model."""

    def __init__(
        self, surface: Surface, z: Floats, quantities: Mapping[str, Quantity], evaluations: float
    ) -> None:
        self.surface, self.quantities = surface, quantities
        self._most = surface.signal.evaluations + evaluations
        self._points: list[Floats] = []
        self._values: list[float] = []
        self.best = Tangent(surface, self._kept(surface.at(surface.of(z))))

    def settle(self) -> None:
        """Descend from the lowest point met."""
        lowest = self.surface.at(self._points[int(np.argmin(self._values))])
        self.best = descend(Tangent(self.surface, lowest), PRECISION / 5).tangent
        self._kept(self.best.point)

    def follow(
        self,
        rises: Mapping[Key, float],
        ends: dict[Key, End],
        report: Callable[[float], None],
        onward: bool = False,
    ) -> None:
        """Fill `ends`, and mend them until none is contradicted or the evaluations are spent.

        With `onward`, each has been followed from the best fit already, for another rise.
        """
        with suppress(Spent):
            while wanting := list(self.wanting(rises, ends)):
                for count, key in enumerate(wanting):
                    report(1 - (len(wanting) - count) / len(rises))
                    ends[key] = self._end(key, rises[key], onward or key in ends)
                    if min(self._values) < self.best.point.value - NEAR * min(rises.values()):
                        self.settle()

    def wanting(self, rises: Mapping[Key, float], ends: Mapping[Key, End]) -> Iterator[Key]:
        """The ends that are missing, or that were for another best fit, or that a point refutes."""
        for key, rise in rises.items():
            level, end = self.best.point.value + rise, ends.get(key)
            if end is None or abs(end.level - level) > NEAR * rise:
                yield key
                continue
            quantity = self._outward(key)
            reach = end.place - float(quantity(self.best.point.u))
            furthest = float(quantity(self._furthest(quantity, min(level, end.level))))
            if furthest > end.place + NEAR / 4 * abs(reach) + 1e-12 * abs(end.place):
                yield key

    def _end(self, key: Key, rise: float, again: bool) -> End:
        """From the best fit at first, as another profile's furthest point may be in a dead end."""
        quantity, level = self._outward(key), self.best.point.value + rise
        furthest = self._furthest(quantity, level)
        if again or _at_bound(self.surface, quantity, furthest):
            return self._followed(quantity, Tangent(self.surface, self.surface.at(furthest)), rise)
        return self._followed(quantity, self.best, rise)

    def _followed(self, quantity: Quantity, inner: Tangent, rise: float) -> End:
        """Steps aim just beyond the level. A point beyond it counts only once it is refitted."""
        surface, level = self.surface, self.best.point.value + rise
        origin, damping, longest = float(quantity(self.best.point.u)), rise / 4, np.inf
        for _ in range(MOST_ADVANCES):
            if surface.signal.evaluations > self._most:
                raise Spent
            here, start = float(quantity(inner.point.u)), inner.point
            aim = level + NEAR / 2 * rise - start.value
            advance = _advance(inner, damping, inner.along(quantity), aim, longest)
            least = NEAR / 20 * abs(here - origin)
            if _at_bound(surface, quantity, start.u):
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
            elif outer.value < level + NEAR * rise or cliff:
                place = _between(quantity, start, tangent, level, damping)
                return End(place, outer.u, level, self._left_to_priors(outer, rise), converged)
            else:
                longest = advance * np.clip(aim / (outer.value - start.value), 0.3, 0.9)
        return End(float(quantity(inner.point.u)), inner.point.u, level, checked=False)

    def _left_to_priors(self, point: Point, rise: float) -> bool:
        """Whether most of the rise is theirs."""
        offsets = np.array([self.best.point.u, point.u]) - self.surface.squares.centre
        return bool(np.diff(offsets**2 @ self.surface.pull)[0] / 2 > rise / 2)

    def _outward(self, key: Key) -> Quantity:
        return lambda u: key[1] * self.quantities[key[0]](u)

    def _furthest(self, quantity: Quantity, level: float) -> Floats:
        within = np.array(self._points)[np.array(self._values) <= level]
        return within[np.argmax(np.nan_to_num(quantity(within), nan=-np.inf))]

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
    quantity: Quantity, inner: Point, outer: Tangent, level: float, damping: float
) -> float:
    """Where the profile meets the level: by its chord or its tangent, whichever is further out."""
    here, there = quantity(np.array([inner.u, outer.point.u]))
    chord = (outer.point.value - inner.value) / max(there - here, 1e-300)
    slope = max(outer.step(damping, outer.along(quantity)).slope, chord)
    return float(max(there - (outer.point.value - level) / slope, here))
