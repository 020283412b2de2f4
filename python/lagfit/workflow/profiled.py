"""Intervals from profiles, under independent noise and corrected for the noise that was found.

An end is where the log likelihood has fallen by 1.92 * f, for the factor f by which the noise
inflates the variance of the curve's change from the best fit to there. In a linear model f is the
sandwich's VIR (Rotnitzky and Jewell 1990, Biometrika 77, 485). Where the noise's size is estimated
from n values, the fall is n/2 * log(1 + 3.84 f / n), which under independent noise gives Student's
interval (Bates and Watts 1988).
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.special import stdtrit

from lagfit.diagnosis.spectra import N_SPECTRA, NORMAL_RADIUS, standard_errors
from lagfit.errors import listed
from lagfit.inference.convergence import Interval
from lagfit.inference.mode import MOST_RIVALS
from lagfit.inference.optimum import IidOptimum, at_levels, evaluation_seconds
from lagfit.inference.profiles import End, Key, Profiles, Spent
from lagfit.inference.valleys import GAIN, INSIDE, Quantity, Surface, moved
from lagfit.inference.work import cost_of
from lagfit.models.posterior import Posterior
from lagfit.models.priors import Prior
from lagfit.models.problem import KNOWN, Problem
from lagfit.numerics.arrays import Floats
from lagfit.records.schema import Effort, Estimate, Ratios
from lagfit.runtime.deadline import OutOfTime
from lagfit.runtime.progress import Progress
from lagfit.workflow.anchored import Anchor
from lagfit.workflow.fitted import Fit

MOST_WORK = 600.0  # nominal seconds, as for sampling
TOGETHER = 32  # directions along which the noise's covariance is worked out at once


class Profiling:
    """Each step keeps what it has finished when the time runs out."""

    def __init__(self, curve: IidOptimum, progress: Progress) -> None:
        self.curve, self._progress = curve, progress
        self._surface = Surface.precise(curve.signal)
        self._logged: set[str] = set()
        self._apart: dict[bool, list[Floats]] = {False: [], True: []}  # optima, by `corrected`
        self._others = [optimum.x for optimum in curve.optima]
        self._searched: set[bool] = set()  # by `corrected`, if all of those have been looked at
        work = cost_of(Posterior.iid(curve.problem), curve.rate_calls).value
        work = max(work, evaluation_seconds(curve.problem))
        self._profiles = Profiles(self._surface, curve.z, self._quantities(), MOST_WORK / work)
        self._anchored_at = self._profiles.best.point.value

    def follow_independent(self) -> None:
        profiles, stage = self._profiles, "profiling the likelihood"
        self._progress(stage, 0.0)
        profiles.settle()
        keys = [Key(name, side) for name in profiles.quantities for side in (-1, 1)]
        self._follow(dict.fromkeys(keys, self._rise(self._students_factor())), stage)

    def follow_corrected(self, anchor: Anchor) -> None:
        """It goes further, and so may find a better fit. Then `curve` is no longer the anchor's."""
        names = {*self.curve.problem.of_signal, *self.curve.problem.derived}
        ends = {k: x for k, x in self._profiles.ends.items() if k.name in names and not k.corrected}
        factors = self._factors(anchor, ends)
        if rises := {k._replace(corrected=True): self._rise(f) for k, f in factors.items()}:
            self._follow(rises, "profiling the likelihood, for the noise that is left")

    def _follow(self, rises: Mapping[Key, float], stage: str) -> None:
        """And then look at each of the search's other optima, from the best."""
        profiles, report = self._profiles, partial(self._progress, stage)
        corrected, own = next(iter(rises)).corrected, profiles.best.point.value
        self._searched.discard(corrected)
        apart = self._apart[corrected] = []
        try:
            with suppress(Spent):
                profiles.follow(rises, report)
                profiles.challenge([*rises] * (not corrected), report)
                apart += islice(profiles.apart(self._others, rises, report), MOST_RIVALS)
                self._searched.add(corrected)
        finally:
            self._move(stayed=profiles.best.point.value > own - GAIN)

    def applied_to(self, refits: Fit) -> Fit:
        """With the profiles' intervals. Its draws stay, for bands and for quantities to come."""
        problem, corrected = self.curve.problem, refits.anchored
        ends, wanting = self._profiles.ends, {*self._profiles.wanting()}
        hidden = refits.posterior.hidden
        wanted = [*problem.of_signal, *problem.derived] if corrected else self._profiles.quantities
        intervals, unfinished, stalled = {}, [], []
        for name in (k for k in self._profiles.quantities if k in wanted and k not in hidden):
            keys = Key(name, -1, corrected), Key(name, 1, corrected)
            if any(key not in ends or key in wanting for key in keys):
                unfinished.append(name)
            elif not all(ends[key].checked for key in keys):
                stalled.append(name)
            if all(key in ends for key in keys):
                lower, upper = (self._value(name, key.side * ends[key].place) for key in keys)
                sides = zip(("lower", "upper"), keys, strict=True)
                intervals[name] = Interval(lower, upper, [s for s, key in sides if ends[key].open])
        problems = [f"the profile of {listed(unfinished)} is unfinished"] * bool(unfinished)
        problems += [f"the profile of {listed(stalled)} stalled"] * bool(stalled)
        if not (unfinished or corrected in self._searched):
            problems.append("the profiles have not been checked against the other optima")
        details = Effort(
            method="profile",
            draws=refits.draws.chains.values[..., 0].size,
            evaluations=self._surface.signal.evaluations,
        )
        draws = replace(refits.draws, problems=problems, details=details, intervals=intervals)
        assert refits.anchor is not None
        told = self._apart[False] * corrected  # under IID already
        modes = [
            np.append([*map(Prior.constrain, problem.priors.values(), z)], refits.anchor[len(z) :])
            for z in self._apart[corrected]
            if not any(z is other for other in told)
        ]
        return replace(refits, draws=draws, modes=[refits.anchor, *modes] * bool(modes))

    def _move(self, stayed: bool) -> None:
        """To the best point, which has `stayed` in its valley or not."""
        best = self._profiles.best
        if best.point.value < self._anchored_at - GAIN / 10:
            with suppress(OutOfTime):
                self.curve = moved(self.curve, best, self.curve.confirmed and stayed)
                self._anchored_at = best.point.value

    def _rise(self, factor: float) -> float:
        n = _sized_by_the_fit(self.curve.problem)
        return float(n / 2 * np.log1p(NORMAL_RADIUS**2 * factor / n) if n else 1.92 * factor)

    def _students_factor(self) -> float:
        """Every parameter counts: one that has no effect at the best fit may have at an end."""
        problem = self.curve.problem
        if not (n := _sized_by_the_fit(problem)):
            return 1.0
        freedom = max(n * (1 - len(problem.of_signal) / len(problem.observed)), 1)
        return float(n / freedom * (stdtrit(freedom, 0.975) / NORMAL_RADIUS) ** 2)

    def _factors(self, anchor: Anchor, ends: Mapping[Key, End]) -> dict[Key, float]:
        """The priors' part of a rise is not inflated."""
        surface, best, n = self._surface, self._profiles.best.point, len(anchor.weights)
        factors: dict[Key, float] = {}
        keys = list(ends)
        for some in (keys[i : i + TOGETHER] for i in range(0, len(keys), TOGETHER)):
            points = [surface.at(ends[key].u) for key in some]
            changes = np.array([(p.fitted - best.fitted)[:n] * anchor.weights for p in points]).T
            of_data = np.sum(changes**2, axis=0)
            of_priors = np.array([(p.u - best.u) ** 2 @ surface.pull for p in points])
            noise = anchor.noise_along(changes / np.sqrt(of_data + 1e-300), N_SPECTRA)
            inflated = np.diagonal(noise, axis1=1, axis2=2) * of_data + of_priors
            with np.errstate(all="ignore"):
                found = standard_errors(inflated / (of_data + of_priors)) ** 2
            factors |= zip(some, np.where(of_data > 0, found, 1).tolist(), strict=True)
        return factors

    def _quantities(self) -> dict[str, Quantity]:
        """The parameters, and the derived quantities that vary smoothly with them. One that is
        positive all over the priors is followed by its logarithm."""
        problem, surface = self.curve.problem, self._surface
        found: dict[str, Quantity] = {
            name: partial(np.take, indices=i, axis=-1) for i, name in enumerate(problem.priors)
        }
        levels = np.random.default_rng(0).uniform(0.001, 0.999, (len(problem.priors), 256))
        anywhere, best = surface.of(at_levels(problem, levels).T), surface.of(self.curve.z)
        near = np.clip(best + 1e-3 * (anywhere - best), surface.lower, surface.upper)
        for name in problem.derived:
            if np.isfinite(values := self._derived(name, near)).all() and np.ptp(values) > 0:
                positive = (self._derived(name, np.vstack([anywhere, near])) > 0).all()
                self._logged |= {name} if positive else set()
                found[name] = partial(self._derived, name)
        return found

    def _derived(self, name: str, u: Floats) -> Floats:
        problem, z = self.curve.problem, self._surface.unconstrained(np.atleast_2d(u))
        with np.errstate(all="ignore"):
            named = {
                k: p.constrain(x) for (k, p), x in zip(problem.priors.items(), z.T, strict=True)
            }
            values = np.broadcast_to(problem.derived[name](named), len(z)).reshape(u.shape[:-1])
            return np.log(values) if name in self._logged else values

    def _value(self, name: str, place: float) -> float:
        """On its natural scale. The edge of the surface stands for the bound itself."""
        priors, surface = self.curve.problem.priors, self._surface
        if name not in priors:
            return float(np.exp(place) if name in self._logged else place)
        i, prior = list(priors).index(name), priors[name]
        if not surface.flat[i]:
            return prior.constrain(place)
        margin = INSIDE * (surface.upper[i] - surface.lower[i])
        if not surface.lower[i] + margin < place < surface.upper[i] - margin:
            return prior.lower if place <= surface.lower[i] + margin else prior.upper
        return float(np.exp(place) if prior.family == "loguniform" else place)


def as_profiled(estimate: Estimate, interval: Interval | None) -> Estimate:
    """With a profile's interval in place of that of the draws, if it has one."""
    if interval is None:
        return estimate
    lower, upper = min(interval.lower, estimate["median"]), max(interval.upper, estimate["median"])
    return {
        **estimate,
        "lower": lower,
        "upper": upper,
        "open": interval.open,
        "rhat": None,
        "ess": None,
        "ess_tail": None,
    }


def by_widths(profiled: Fit, ratios: Ratios, corrected: Estimate, iid: Estimate) -> Ratios:
    """The measured VIR as the square of a ratio of widths, on the log scale if it is positive.

    A side counts only if both intervals have an end there. If neither side does, there is no VIR.
    Theory knows of no bounds, so it has nothing to say of a fit with an open end.
    """
    if any(interval.open for interval in profiled.draws.intervals.values()):
        ratios = Ratios(empirical=None, theory=None, sandwich=None)
    ends = np.array([[x["lower"], x["median"], x["upper"]] for x in (corrected, iid)])
    closed = [all(s not in x.get("open", ()) for x in (corrected, iid)) for s in ("lower", "upper")]
    wide, narrow = np.diff(np.log(ends) if (ends > 0).all() else ends) @ np.array(closed)
    if not narrow > 0:
        return Ratios(empirical=None, theory=None, sandwich=None)
    return {**ratios, "empirical": float(wide / narrow) ** 2}


def _sized_by_the_fit(problem: Problem) -> int:
    """The number of values whose noise has a size that is estimated."""
    given = problem.each_observation(lambda s: problem.given_size(s.output))
    return int(np.sum(given != KNOWN if problem.noise.size_parameters else given == 0))
