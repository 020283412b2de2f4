"""The IID optimum, by least squares from several starts: step one of the workflow."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, combinations

import numpy as np

from lagfit.errors import InputError
from lagfit.inference.embedded import Signal, count_rate_calls
from lagfit.inference.jumps import jumping, scanned, with_profiles
from lagfit.inference.squares import FAINT, LeastSquares, spreads, typical_changes
from lagfit.models.priors import FLAT
from lagfit.models.problem import MODELLED, Problem
from lagfit.numerics.arrays import Bools, Floats
from lagfit.numerics.optimise import Minimum, minimise
from lagfit.runtime.deadline import OutOfTime, current_deadline
from lagfit.runtime.progress import Progress
from lagfit.series.experiment import family

SEARCH_SECONDS = 60.0  # nominal
THOROUGH = 16  # starts, which a model has if nothing is known of where its optimum lies
MOST_STARTS = 200
MOST_SWAPPED = 8  # parameters, each two of which cost a start
PATIENCE = 32  # starts from all over the priors that find nothing better
_STAGE = "finding the IID optimum"
DISTINCT = 5.0  # optima further apart than this many standard errors are different ones
TIED = 0.1  # optima whose log densities are closer than this are equally good


@dataclass(frozen=True)
class IidOptimum:
    """The best optimum first, then the other distinct ones. Points are unconstrained."""

    signal: Signal
    optima: list[Minimum]
    residuals: Floats
    confirmed: bool = True  # whether a second start found the best too
    # For each parameter in which the curve jumps, what stands in for its sensitivities.
    stand_ins: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.signal.problem

    @property
    def z(self) -> Floats:
        return self.optima[0].x

    @property
    def lost_in_noise(self) -> bool:
        """Whether the best curve varies less than the data do around it, in every output."""
        stacked = self.problem.observed - self.residuals, self.residuals
        pairs = zip(*map(self.problem.by_output, stacked), strict=True)
        return all(signal.var() < left.var() for signal, left in pairs)

    @property
    def uninformative(self) -> bool:
        """Whether it is lost in the noise, and leaves some direction to the priors too."""
        return self.lost_in_noise and _sloppy(self.curvature, spreads(self.problem))

    @cached_property
    def curvature(self) -> Floats:
        """At the best optimum, with any random effects integrated out."""
        whole, p = self.optima[0].curvature, self.problem.n_fixed
        return whole[:p, :p] - whole[:p, p:] @ np.linalg.solve(whole[p:, p:], whole[p:, :p])

    @cached_property
    def rate_calls(self) -> float:
        return count_rate_calls(self.problem, self.z[None])

    def jacobian(self, z: Floats) -> Floats:
        """The signal's sensitivities to the unconstrained parameters."""
        at_best = np.abs(z - self.z) * np.diag(self.optima[0].curvature) ** 0.5 < 1e-6
        return self._at_best.copy() if at_best.all() else self._sensitivities(z)

    @cached_property
    def _at_best(self) -> Floats:
        return self._sensitivities(self.z)

    def _sensitivities(self, z: Floats) -> Floats:
        found = self._differences(z)
        for i, column in self.stand_ins.items():
            found[:, i] = column
        return found

    def _differences(self, z: Floats) -> Floats:
        """Central ones; but at the edge of where the model has values, those from within."""
        error, widest = np.diag(self.optima[0].curvature) ** -0.5, 1e-3 * spreads(self.problem)
        if self._precise:
            found = self._precise.jacobian(z, np.minimum(0.02 * error, widest))
            if np.isfinite(found).all():
                return found
        found = self.signal.jacobian(z, step := np.minimum(0.2 * error, widest))
        for side in (step, -step):
            if not np.isfinite(found).all():
                one_sided = self.signal.jacobian(z, side, self.signal(z))
                found = np.where(np.isfinite(found), found, one_sided)
        return found

    @cached_property
    def _precise(self) -> Signal | None:
        """With a far tighter solver, if the data all but miss some direction. Along that one,
        differences would show mostly the usual solver's error."""
        solver = self.problem.solver
        if solver is None or not _sloppy(self.curvature, spreads(self.problem)):
            return None
        while solver.relative_tolerance > 2e-10:
            solver = solver.tighter()
        return Signal(replace(self.problem, solver=solver))


def find_optimum(signal: Signal, rng: np.random.Generator, progress: Progress) -> IidOptimum | None:
    """None if the model cannot be evaluated at any start. Out of time, it is the best so far."""
    problem, target = signal.problem, LeastSquares(signal)
    found: list[Minimum] = []
    with np.errstate(all="ignore"):
        rough = jumping(signal, first_start(problem))
        for start in chain(_starts(target, found, rng, progress), _swaps(target, found)):
            try:
                optimum = _descend(target, start, rough)
            except (OutOfTime, KeyboardInterrupt) as stop:
                current_deadline().stopped_by(stop)
                if target.reached is None and np.isfinite(target.objective(start)):
                    target.derivatives(start)
                found += [target.with_priors(target.reached)] if target.reached else []
                break
            found += [target.with_priors(optimum)] if np.isfinite(optimum.value) else []
            found.sort(key=lambda m: m.value)
    if not found:
        return None
    found.sort(key=lambda m: m.value)
    curve = optimum_at(target, _distinct(found), _twice(found) or problem.starts.count == 1)
    with suppress(OutOfTime), np.errstate(all="ignore"):
        curve = replace(curve, stand_ins=with_profiles(target, curve.optima[0], rough)[1])
    return curve


def likeliest(curve: IidOptimum) -> Floats:
    """The best optimum, without the pull of any prior that lagfit chose, and to a hundredth of a
    standard error."""
    problem, target = curve.problem, LeastSquares(curve.signal)
    if curve.stand_ins or problem.population:
        return curve.z
    target.pull[[family(name) in problem.defaults for name in problem.priors]] *= FAINT**2
    with suppress(OutOfTime), np.errstate(all="ignore"):
        return minimise(target.objective, target.derivatives, curve.z, 5e-5, 20).x
    return curve.z


def _descend(target: LeastSquares, z: Floats, rough: list[int]) -> Minimum:
    """Those parameters that are `rough` are scanned, in turn with the search for the others."""
    held, value = dict.fromkeys(rough, np.zeros(len(target.observed))), np.inf

    def of_smooth(x: Floats) -> tuple[Floats, Floats]:
        gradient, curvature = target.derivatives(x, held)
        gradient[rough] = 0
        return gradient, curvature

    while rough and target.objective(z) < value - TIED:
        value = target.objective(z)
        for i in rough:
            z = scanned(target, z, i)
        z = minimise(target.objective, of_smooth, z, 0.01, 150).x
    optimum = minimise(target.objective, target.derivatives, z, 0.01, 150)
    return with_profiles(target, optimum, rough)[0] if np.isfinite(optimum.value) else optimum


def _distinct(found: list[Minimum]) -> list[Minimum]:
    """Of those that are tied for the best, the one with the lowest first parameter leads, or the
    lowest of the first that differs. Rounding would choose another for each seed."""
    optima: list[Minimum] = []
    for optimum in found:
        if all(distance(optimum.x, kept.x, kept.curvature) > DISTINCT for kept in optima):
            optima.append(optimum)
    for k, rival in enumerate(optima):
        if k and rival.value < found[0].value + TIED:
            apart = _differing(optima[0], rival)
            if rival.x[apart].tolist() < optima[0].x[apart].tolist():
                optima.insert(0, optima.pop(k))
    return optima


def _differing(a: Minimum, b: Minimum) -> Bools:
    scale = np.sqrt(np.diag(a.curvature))
    variances = np.diag(np.linalg.pinv(a.curvature / np.outer(scale, scale), hermitian=True))
    return (scale * (a.x - b.x)) ** 2 > DISTINCT**2 * variances


def _swaps(target: LeastSquares, found: list[Minimum]) -> Iterator[Floats]:
    """If other optima fit just as well, terms may be able to swap. So these starts are the best
    with each two of its values exchanged, until none leads to a new best."""
    problem = target.signal.problem
    priors, tried = list(problem.priors.values()), None
    while found and (tried is None or _differing(tried, _distinct(found)[0]).any()):
        tried, *others = _distinct(found)
        alike = [o for o in others if abs(target.misfit(o) - target.misfit(tried)) < TIED]
        if len(priors) > MOST_SWAPPED or not any(_differing(tried, o).any() for o in alike):
            return
        values = [prior.constrain(x) for prior, x in zip(priors, tried.x, strict=True)]
        for i, j in combinations(range(len(priors)), 2):
            if target.signal.evaluations * evaluation_seconds(problem) > SEARCH_SECONDS:
                return
            start = tried.x.copy()
            start[[i, j]] = priors[i].start_near(values[j]), priors[j].start_near(values[i])
            yield start


def optimum_at(target: LeastSquares, optima: list[Minimum], confirmed: bool) -> IidOptimum:
    """If the model gives the noise a size, the signal's problem gains that at the best optimum."""
    signal, problem, best = target.signal, target.signal.problem, optima[0].x
    curve = IidOptimum(signal, optima, problem.observed - signal(best), confirmed)
    for k, (part, label) in enumerate(zip(target.outputs, problem.dataset.labels, strict=True)):
        exact = curve.residuals[part].std() < 1e-9 * problem.observed[part].std()
        if exact and not problem.given_size(k):
            raise InputError(
                f"the model fits {label!r} exactly, so there is no noise to study; "
                "give measured data"
            )
    if target.modelled:
        signal.problem = _with_sizes(
            problem, np.exp(signal.with_log_sizes(best)[len(curve.residuals) :])
        )
    return curve


def _starts(
    target: LeastSquares, found: list[Minimum], rng: np.random.Generator, progress: Progress
) -> Iterator[Floats]:
    """The given start, and others around it. `found` is kept up to date, with the best first.

    A plateau is also found twice. So if the best leaves some direction to the priors, a user's
    model gets more starts: in turn from the priors, and from the best with some of it drawn anew.
    """
    problem, signal = target.signal.problem, target.signal
    first, usual = first_start(problem), problem.starts.count
    scatter = np.minimum(target.spread, typical_changes(problem))
    scatter[[name in problem.starts.unscattered for name in problem.priors]] = 0
    # Per-experiment parameters move together, or some would be astray at every start.
    families = list(dict.fromkeys(map(family, problem.priors)))
    kin = [families.index(family(name)) for name in problem.priors]
    allowed = SEARCH_SECONDS / evaluation_seconds(problem)
    progress(_STAGE, 0.0)
    yield first
    if found and _is_linear(target, first, found[0]):
        yield found[0].x  # which is the only optimum, and so confirms itself
        return
    if found and ((moved := well_inside(problem, found[0].x)) != found[0].x).any():
        yield moved
    inside = well_inside(problem, first)
    for attempt in range(1, 4 * usual):
        spent = signal.evaluations > allowed / 2 and len(found) > 1
        if spent or (attempt >= usual and found and (_twice(found) or usual == 1)):
            break
        progress(_STAGE, min(attempt / usual, 0.99))
        width = 0.7 + attempt // usual
        yield inside + width * scatter * rng.normal(size=max(kin) + 1)[kin]
    if usual < THOROUGH or (
        found and _twice(found) and not _sloppy(found[0].curvature, target.spread)
    ):
        return
    best: list[float] = []
    for attempt in range(MOST_STARTS):
        best.append(found[0].value if found else np.inf)
        settled = attempt >= PATIENCE and best[-1] > best[-1 - PATIENCE] - 1 and _twice(found)
        if settled or signal.evaluations > allowed:
            break
        progress(
            f"{_STAGE} from starts all over the priors",
            max(signal.evaluations / allowed, attempt / MOST_STARTS),
        )
        drawn = at_levels(problem, rng.uniform(0.01, 0.99, max(kin) + 1)[kin])
        anew = rng.random(len(first)) < 2 / len(first)
        yield (
            np.where(anew, drawn, found[0].x + 0.5 * scatter * rng.normal(size=len(first)))
            if attempt % 2 and found
            else drawn
        )


def _is_linear(target: LeastSquares, start: Floats, optimum: Minimum) -> bool:
    """Whether there is one sum of squares, and it is a quadratic: halfway between these points and
    others from the priors, the curve is halfway too. A parameter with no effect could gain one."""
    idle = (np.diag(optimum.curvature) * target.spread**2 < 2).any()
    if idle or not optimum.converged or len(target.outputs) > 1 or target.modelled:
        return False
    drawn = np.random.default_rng(0).normal(target.centre, target.spread, (2, len(target.centre)))
    for a, b in combinations([start, optimum.x, *drawn], 2):
        first, last, middle = (target.signal(z) for z in (a, b, (a + b) / 2))
        if not np.abs(first + last - 2 * middle).max() < 1e-10 * np.abs(first - last).max():
            return False
    return True


def evaluation_seconds(problem: Problem) -> float:
    """Roughly, from the problem's size. A clock would give other draws for the same seed."""
    values = len(problem.times) * len(problem.outputs)
    if problem.solver is None:
        return 1e-4 + 1e-7 * (values + 10 * problem.solver_steps)
    steps = len(problem.signal.stacked("segment_start")) * (
        6 if problem.solver.method == "bdf" else 1
    )
    return 1e-4 + 1e-6 * values + 2e-5 * steps * (2 + problem.states)


def _twice(found: list[Minimum]) -> bool:
    return len(found) > 1 and found[1].value < found[0].value + 1


def _sloppy(curvature: Floats, spread: Floats) -> bool:
    """Whether the data say less than the priors about some combination of the parameters."""
    spread = spread[: len(curvature)]
    return bool(np.linalg.eigvalsh(curvature * np.outer(spread, spread))[0] < 2)


def _with_sizes(problem: Problem, sizes: Floats) -> Problem:
    """As if the user had given the sizes of noise that the model has at its optimum."""
    pairs = zip(problem.dataset.series, problem.split(sizes), strict=True)
    series = [
        replace(s, sd=sd) if problem.given_size(s.output) == MODELLED else s for s, sd in pairs
    ]
    return replace(problem, dataset=replace(problem.dataset, series=series))


def first_start(problem: Problem) -> Floats:
    return np.array(
        [
            p.start_inside(problem.starts.values.get(name, np.nan))
            for name, p in problem.priors.items()
        ]
    )


def well_inside(problem: Problem, z: Floats) -> Floats:
    """Moved off the ends of flat priors, where a parameter has no gradient to come back by."""
    ends = [
        p.at_levels(np.array([0.01, 0.99])) if p.family in FLAT else np.array([-np.inf, np.inf])
        for p in problem.priors.values()
    ]
    return np.clip(z, *np.sort(ends, axis=1).T)


def at_levels(problem: Problem, levels: Floats) -> Floats:
    """Unconstrained, at these levels of the priors. Both have a row for each parameter."""
    return np.array([p.at_levels(x) for p, x in zip(problem.priors.values(), levels, strict=True)])


def distance(a: Floats, b: Floats, curvature: Floats) -> float:
    """In standard errors."""
    return float(np.sqrt(max(float((a - b) @ curvature @ (a - b)), 0)))
