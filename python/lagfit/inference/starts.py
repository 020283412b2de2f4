"""The best fit of a model that lacks priors, by a search over the data's own scales.

Candidates are screened on a few hundred of the values, with their linear parameters solved for.
The best are refined, and then drawn anew in part until that finds nothing better. The search has
its own random numbers, so every seed gets the same answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.errors import InputError
from lagfit.inference.axes import HUNDREDFOLD, Axis, Timescales, look_alikes
from lagfit.inference.curves import Curves
from lagfit.inference.optimum import DISTINCT, TIED, evaluation_seconds
from lagfit.models.custom.scales import linear_parameters
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats, Ints
from lagfit.numerics.separable import Fits, Separable
from lagfit.series.features import features, periods

SCREENED, REFINED = 300, 20_000  # values
CANDIDATES, DESCENTS = 48, 6  # for each parameter in each round; and how many are refined
SECONDS = 20.0  # nominal, after which a model that Stan must solve gets no more rounds
WEAK = 10  # a default prior's width, over the error that one value leaves


@dataclass(frozen=True)
class Found:
    values: dict[str, float]
    widths: dict[str, float]  # for default priors
    signed: set[str]
    rival: dict[str, float]  # the differing values of another optimum that fits as well
    from_start: float  # the residuals to which the given starts led, over the best ones


@dataclass(frozen=True, eq=False)
class Search:
    """It fits the observations at `rows`. `priors` has those that were given."""

    curves: Curves
    priors: Mapping[str, Prior]
    starts: Mapping[str, float]
    rows: Ints

    def run(self) -> Found | None:
        """None if the model has no finite curve anywhere."""
        with np.errstate(all="ignore"):
            screen, whole = self._target(SCREENED), self._target(REFINED)
            first = np.array([[axis.placed(axis.typical) for axis in self.axes]])
            pool = self._explored(screen, first)
            if not np.isfinite(screen.objective(pool)).any():
                return None
            fits = whole.descended(np.vstack([first, self._finalists(screen, pool)]), 1e-4, 200)
            misfits, order = whole.misfit(fits), self._ranked(whole, fits)
            if not np.isfinite(misfits[order[0]]):
                return None
            # The pull is moved to the best point, which leaves the maximum of the likelihood.
            starts = dict(zip(self._names, self._values(fits.points[order[0]]), strict=True))
            settled = replace(self, starts=starts)
            point = np.array([[axis.placed(starts[axis.name]) for axis in settled.axes]])
            best = settled._target(REFINED).descended(point, 1e-6, 50)
            return Found(
                settled._named(best, 0),
                settled._widths(best),
                {axis.name for axis in self.axes if axis.signed},
                self._rival(whole, fits, order),
                float(np.exp((misfits[0] - misfits.min()) / len(whole.observed))),
            )

    def check_starts(self) -> None:
        for name, value in self.starts.items():
            if not (bounds := self._bounds(name))[0] <= value <= bounds[1]:
                raise InputError(
                    f"{name} is {value:g}; keep it between {bounds[0]:g} and {bounds[1]:g}"
                )

    @cached_property
    def linear(self) -> list[str]:
        model = self.curves.model
        ordered = {k for name, each in model.bounded.items() for k in (name, *each.others)}
        return linear_parameters(
            model, [k for k in model.parameters if k not in {*self.priors, *ordered}]
        )

    @cached_property
    def axes(self) -> list[Axis]:
        scales, priors, starts = self.curves.scales, self.priors, self.starts
        return [
            Axis(
                name,
                scales,
                self._timescales,
                priors.get(name),
                starts.get(name),
                self._bounds(name),
            )
            for name in self._names
        ]

    def _explored(self, target: Separable, first: Floats) -> Fits:
        rng, q = np.random.default_rng(0), len(self.axes)
        pool, idle = target.descended(first, 0.01, 30), 0
        while q and idle < min(q, 4) and not self._spent:
            count = CANDIDATES * min(q, 8) // (1 if self.curves.in_numpy else 3)
            drawn = np.column_stack([axis.drawn(count, rng) for axis in self.axes])
            values = target.objective(pool)
            # Half of the candidates keep the best point's values, but for two or so.
            kept = (rng.random((count, q)) > 2 / q) & (np.arange(count)[:, None] % 2 == 0)
            drawn = np.where(
                kept & ~kept.all(axis=1, keepdims=True), pool.points[values.argmin()], drawn
            )
            screened = target.objective(target.at(drawn))
            halves = [
                half[np.argsort(screened[half])[: DESCENTS // 2 + q // 2]]
                for half in (np.arange(0, count, 2), np.arange(1, count, 2))
            ]
            more = target.descended(drawn[np.concatenate(halves)], 0.01, 30)
            idle = 0 if target.objective(more).min() < values.min() - 1 else idle + 1
            pool = _joined(pool, more)
        best = self._values(pool.points[target.objective(pool).argmin()])
        if alike := look_alikes(self.axes, dict(zip(self._names, best, strict=True)))[:CANDIDATES]:
            points = np.array(
                [[axis.placed(each[axis.name]) for axis in self.axes] for each in alike]
            )
            pool = _joined(pool, target.descended(points, 0.01, 10))
        return pool

    @property
    def _spent(self) -> bool:
        curves = self.curves
        return (
            not curves.in_numpy
            and curves.signal.evaluations * evaluation_seconds(curves.problem) > SECONDS
        )

    def _finalists(self, target: Separable, pool: Fits) -> Floats:
        kept: list[Floats] = []
        for point in pool.points[self._ranked(target, pool)]:
            if len(kept) < 4 and all(np.abs(point - other).max(initial=0) > 0.05 for other in kept):
                kept.append(point)
        return np.array(kept)

    def _ranked(self, target: Separable, fits: Fits) -> list[int]:
        """Of those that fit equally well, the nearest to the starts leads. Then comes the one with
        fewest negative values, and then that with the smallest first parameter."""
        misfits, objectives = target.misfit(fits), target.objective(fits)
        started = np.array([axis.start is not None for axis in self.axes], bool)
        starts = np.array([axis.placed(axis.typical) for axis in self.axes])
        sided = np.array([not (axis.is_phase or axis.is_place) for axis in self.axes], bool)
        level = misfits[objectives.argmin()]

        def key(i: int) -> tuple[float, ...]:
            if not abs(misfits[i] - level) < TIED:
                return 1, objectives[i]
            point = fits.points[i]
            distance = round(float(np.sum((point - starts)[started] ** 2)), 2)
            negatives = np.sum(point[sided] < 0), np.sum(fits.coefficients[i] < 0)
            return 0, distance, *negatives, *np.abs(point).round(2), objectives[i]

        return sorted(range(len(misfits)), key=key)

    def _rival(self, target: Separable, fits: Fits, order: Sequence[int]) -> dict[str, float]:
        """Within the 95% range of the likelihood, and not the same sizes under other names."""
        best, misfits = Fits(*(part[order[:1]] for part in fits)), target.misfit(fits)
        if not self.axes:
            return {}
        errors = np.sqrt(np.diag(np.linalg.pinv(target.derivatives(best)[1][0], hermitian=True)))
        plain = [not axis.is_phase for axis in self.axes]
        ours = self._named(fits, order[0])

        def sizes(values: Mapping[str, float]) -> list[float]:
            return sorted(abs(x) for k, x in values.items() if k not in self.curves.scales.waves)

        for i in order[1:]:
            apart = (np.abs(fits.points[i] - best.points[0]) > DISTINCT * errors)[plain].any()
            theirs = self._named(fits, i)
            renamed = np.allclose(sizes(ours), sizes(theirs), rtol=0.02, atol=0)
            if apart and misfits[i] < misfits[order[0]] + 2 and not renamed:
                return {k: x for k, x in theirs.items() if not np.isclose(x, ours[k], 0.02, 0)}
        return {}

    def _widths(self, best: Fits) -> dict[str, float]:
        """From the errors that one value would leave: with the other parameters known, or only the
        nonlinear ones. Where they are all unknown, it counts up to the parameter's own size."""
        rows, point, q = self._sample(REFINED), best.points[0], len(self.axes)
        nudged = point + 10 * self._nudge * np.vstack([np.zeros(q), np.eye(q), -np.eye(q)])
        columns, values = self._columns(nudged, rows), self._values(nudged)
        curves = np.append(1, best.coefficients[0]) @ columns
        slopes = (curves[1 : q + 1] - curves[q + 1 :]) / np.diag(
            values[1 : q + 1] - values[q + 1 :]
        )[:, None]
        slopes = np.nan_to_num(np.vstack([slopes, columns[0, 1:]]), posinf=0, neginf=0)
        alone = 1 / (np.sqrt(np.mean(slopes**2, axis=1)) + 1e-150)

        def errors(part: slice) -> Floats:
            scaled = slopes[part] * alone[part, None] / np.sqrt(len(rows))
            _, strength, axes = np.linalg.svd(scaled.T, full_matrices=False)
            seen = strength > min(1e-8, strength[0] / 2)  # the others may be as wide as these
            return alone[part] * np.linalg.norm(axes[seen] / strength[seen, None], axis=0)

        sizes = np.abs(np.append(values[0], best.coefficients[0]))
        usual = np.maximum(sizes, self._usual([*self._names, *self.linear]))
        least = np.append(
            np.minimum(alone, usual)[:q], errors(slice(q, None)) if self.linear else []
        )
        least = np.where(alone < 1e140, least, usual)
        widths = WEAK * np.maximum(least, np.minimum(errors(slice(None)), sizes))
        for i, axis in enumerate(self.axes):
            if axis.is_place or axis.is_phase:  # beyond these, it has left the data or come round
                widths[i] = axis.unit if axis.is_place else np.pi * axis.scales.size(axis.name, 1.0)
        return dict(zip([*self._names, *self.linear], widths.tolist(), strict=True))

    def _target(self, most: int) -> Separable:
        rows = self._sample(most)
        centres, spreads = np.reshape([axis.pull for axis in self.axes], (-1, 2)).T
        limits = [
            np.clip(axis.placed(np.array(axis.bounds)), -c - 4 * HUNDREDFOLD, c + 4 * HUNDREDFOLD)
            for axis, c in zip(self.axes, centres, strict=True)
        ]
        return Separable(
            lambda points: self._columns(points, rows),
            (self.curves.problem.observed * self.curves.weights)[rows],
            lambda u: ((np.abs(u) - centres) / spreads, np.where(u < 0, -1, 1) / spreads),
            np.reshape(limits, (-1, 2)).T,
            np.reshape([self._bounds(name) for name in self.linear], (-1, 2)).T,
            self._nudge,
        )

    def _columns(self, points: Floats, rows: Ints) -> Floats:
        """The weighted curve with no linear parameter, and what a unit of each adds to it."""
        values = dict(zip(self._names, self._values(points).T[..., None, None], strict=True))
        # These are large, so that what each adds is not lost in the rounding of the rest.
        sizes = 1e6 * self._usual(self.linear)
        ones = np.eye(len(sizes) + 1)[1:, None, :, None] * sizes[:, None, None, None]
        columns = (
            self.curves(values | dict(zip(self.linear, ones, strict=True)), rows)
            * self.curves.weights[rows]
        )
        columns[:, 1:] = (columns[:, 1:] - columns[:, :1]) / sizes[:, None]
        for name, each in self.curves.model.bounded.items():
            low, high = values.get(each.lower, -np.inf), values.get(each.upper, np.inf)
            columns = np.where((low < values[name]) & (values[name] < high), columns, np.nan)
        return columns

    def _usual(self, names: Sequence[str]) -> Floats:
        """The sizes that the data's units give these parameters."""
        return np.array([self.curves.scales.size(k, self._timescales.duration) for k in names])

    def _sample(self, most: int) -> Ints:
        """Scattered, so as to alias nothing. Some are early, where quick phases are."""
        n = len(self.rows)
        if n <= most or not self.curves.in_numpy:
            return self.rows
        even = (np.arange(most) + np.random.default_rng(0).random(most)) * n / most
        early = np.geomspace(1, n / 10, most // 10 * (most == SCREENED)) - 1
        return self.rows[np.unique(np.append(even, early).astype(int))]

    def _values(self, points: Floats) -> Floats:
        origins, units = self._origins_and_units
        return origins + units * np.sinh(points)

    def _named(self, fits: Fits, i: int) -> dict[str, float]:
        values = np.append(self._values(fits.points[i]), fits.coefficients[i])
        found = dict(zip([*self._names, *self.linear], values, strict=True))
        return {k: float(np.clip(found[k], *self._bounds(k))) for k in self.curves.model.parameters}

    def _bounds(self, name: str) -> tuple[float, float]:
        prior = self.priors.get(name) or self.curves.model.parameters[name].prior
        return prior.lower, prior.upper

    @cached_property
    def _origins_and_units(self) -> Floats:
        return np.reshape([(axis.origin, axis.unit) for axis in self.axes], (-1, 2)).T

    @cached_property
    def _names(self) -> list[str]:
        return [name for name in self.curves.model.parameters if name not in self.linear]

    @property
    def _nudge(self) -> float:
        solver = self.curves.problem.solver
        return solver.relative_tolerance**0.5 / 3 if solver else 1e-7

    @cached_property
    def _timescales(self) -> Timescales:
        times, problem = np.unique(self.curves.times[self.rows]), self.curves.problem
        fitted = [
            s
            for s in problem.dataset.series
            if s.experiment in self.curves.experiment[self.rows[[0, -1]]]
        ]
        series, duration = max(fitted, key=lambda s: len(s.values)), float(np.ptp(times)) or 1.0
        seen = features(series.time, series.values)
        return Timescales(
            float(times[0]),
            duration,
            float(np.quantile(np.append(np.diff(times), duration), 0.1)),
            [seen["half_time"], seen["peak_time"]],
            periods(series.time, series.values) if self.curves.scales.waves else np.zeros(0),
        )


def _joined(*fits: Fits) -> Fits:
    return Fits(*map(np.concatenate, zip(*fits, strict=True)))
