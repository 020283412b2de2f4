"""The IID optimum, by least squares from several starts: step one of the workflow."""

from dataclasses import dataclass

import numpy as np

from lagfit.arrays import Floats
from lagfit.deadline import OutOfTime, allowing, current_deadline
from lagfit.errors import InputError
from lagfit.inference.embedded import Signal
from lagfit.models.problem import Problem
from lagfit.optimise import Minimum, minimise
from lagfit.progress import Progress
from lagfit.series.experiment import family

SEARCH_EVALUATIONS = 100_000  # of the signal, that the default time limit allows for
DISTINCT = 5.0  # optima further apart than this many standard errors are different ones


@dataclass(frozen=True)
class Curve:
    """The best optimum first, then the other distinct ones. Points are unconstrained."""

    signal: Signal
    optima: list[Minimum]
    residuals: Floats
    confirmed: bool = True  # whether a second start found the best too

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

    def jacobian(self, z: Floats) -> Floats:
        """The signal's sensitivities to the unconstrained parameters."""
        step = np.minimum(
            0.2 / np.sqrt(np.diag(self.optima[0].curvature)), 1e-3 * _spreads(self.problem)
        )
        return self.signal.jacobian(z, step)


class _LeastSquares:
    """Minus the log posterior, with each sigma at its best and a normal in place of each prior."""

    def __init__(self, signal: Signal) -> None:
        problem = signal.problem
        self.signal, self.sd = signal, problem.sd
        self.observed = problem.observed / self.sd
        self.centre = np.array([prior.centre for prior in problem.priors.values()])
        self.spread = _spreads(problem)
        sizes = [len(problem.dataset.values_of(k)) for k in range(len(problem.outputs))]
        self.outputs = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.step = 1e-5 * np.minimum(self.spread, _typical(problem))
        self.latest: tuple[Floats, Floats] = self.centre, np.zeros(0)
        self.reached: Minimum | None = None  # by the search that is under way

    def fitted(self, z: Floats) -> Floats:
        if z is not self.latest[0]:
            self.latest = z, self.signal(z)
        return self.latest[1]

    def objective(self, z: Floats) -> float:
        residuals = self.observed - self.fitted(z) / self.sd
        parts = (residuals[part] for part in self.outputs)
        misfit = sum(len(e) * np.log(e @ e / len(e) + 1e-300) for e in parts)
        return 0.5 * float(misfit + np.sum(((z - self.centre) / self.spread) ** 2))

    def derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        fitted = self.fitted(z)
        jacobian = self.signal.jacobian(z, self.step, fitted) / self.sd[:, None]
        gradient, curvature = (z - self.centre) / self.spread**2, np.diag(self.spread**-2.0)
        for part in self.outputs:
            e, rows = (self.observed - fitted / self.sd)[part], jacobian[part]
            precision = len(e) / (e @ e + 1e-300)
            gradient = gradient - precision * (e @ rows)
            curvature = curvature + precision * (rows.T @ rows)
        if np.isfinite(curvature).all():
            self.reached = Minimum(z, self.objective(z), curvature, False)
        return gradient, curvature


def fit_curve(signal: Signal, rng: np.random.Generator, progress: Progress) -> Curve | None:
    """None if the model cannot be evaluated at any start. Out of time, it is the best so far."""
    problem, target = signal.problem, _LeastSquares(signal)
    first = first_start(problem)
    scatter = np.minimum(target.spread, _typical(problem))
    scatter[[name in problem.unscattered for name in problem.priors]] = 0
    # Experiments' own parameters move together, or some would be astray at every start.
    families = list(dict.fromkeys(map(family, problem.priors)))
    kin = [families.index(family(name)) for name in problem.priors]
    found: list[Minimum] = []
    confirmed = False
    with allowing(SEARCH_EVALUATIONS):
        signal(first)
    with np.errstate(all="ignore"):
        # The search goes on, for up to four times as long, until its best has been found twice.
        for attempt in range(4 * problem.n_starts):
            progress("finding the IID optimum", min(attempt / problem.n_starts, 0.99))
            width = 0.7 + attempt // problem.n_starts if attempt else 0
            start = first + width * scatter * rng.normal(size=max(kin) + 1)[kin]
            try:
                optimum = minimise(target.objective, target.derivatives, start, 0.01, 150)
            except (OutOfTime, KeyboardInterrupt) as stop:
                current_deadline().stopped_by(stop)
                if target.reached is None and np.isfinite(target.objective(start)):
                    target.derivatives(start)
                found = sorted([*found, *filter(None, [target.reached])], key=lambda m: m.value)
                break
            if np.isfinite(optimum.value):
                found = sorted([*found, optimum], key=lambda m: m.value)
            confirmed = len(found) > 1 and found[1].value < found[0].value + 1
            if attempt + 1 >= problem.n_starts and (confirmed or (found and problem.n_starts == 1)):
                break
    if not found:
        return None
    optima: list[Minimum] = []
    for optimum in found:
        if all(distance(optimum.x, kept.x, kept.curvature) > DISTINCT for kept in optima):
            optima.append(optimum)
    curve = Curve(
        signal, optima, problem.observed - signal(optima[0].x), confirmed or problem.n_starts == 1
    )
    for part, label in zip(target.outputs, problem.dataset.labels, strict=True):
        if curve.residuals[part].std() < 1e-9 * problem.observed[part].std():
            raise InputError(
                f"the model fits {label!r} exactly, so there is no noise to study; "
                "give measured data"
            )
    return curve


def first_start(problem: Problem) -> Floats:
    return np.array(
        [p.start_inside(problem.start.get(name, np.nan)) for name, p in problem.priors.items()]
    )


def distance(a: Floats, b: Floats, curvature: Floats) -> float:
    """In standard errors."""
    return float(np.sqrt(max(float((a - b) @ curvature @ (a - b)), 0)))


def _spreads(problem: Problem) -> Floats:
    return np.array([prior.spread for prior in problem.priors.values()])


def _typical(problem: Problem) -> Floats:
    """A sizeable change in each parameter: 1 on a log or logit scale, and else no limit."""
    bounded = [np.isfinite([p.lower, p.upper]).any() for p in problem.priors.values()]
    return np.where(bounded, 1.0, np.inf)
