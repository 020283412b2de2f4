"""Which sampler runs next, within one budget of counted work.

    mode -> adapted proposal -> NUTS if it is cheap -> independence Metropolis -> NUTS

Work is in the nominal seconds of `work.py`.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from lagfit.inference.approximation import Approximation
from lagfit.inference.convergence import CHAINS, Draws, parted
from lagfit.inference.mode import root_of_inverse
from lagfit.inference.nuts import Nuts
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import LeastSquares, spreads
from lagfit.inference.valleys import barrier_between
from lagfit.inference.weighted import Metropolis, around_mode, sample_laplace
from lagfit.inference.work import Cost
from lagfit.runtime.deadline import OutOfTime, current_deadline

BUDGET = 600_000  # gradients, for a fit that the answer rests on
ATTEMPTS = 4  # of each sampler
LEAST = 12.0  # the least full budget, and all of it for a rugged posterior that can be profiled


class Stop(StrEnum):
    CONVERGED = "converged"
    ATTEMPTS = "no attempts were left"
    BUDGET = "the budget of work was spent"
    TIME = "the time ran out"


@dataclass(frozen=True)
class Sampling:
    """What the user asked for, and this fit's `share` of a full budget."""

    method: str = "auto"
    engine: str = "embedded"
    draws: int | None = None
    attempts: int | None = None
    threads: int = 1
    time_limit: float | None = None
    share: float = 1.0
    cheap: float = 4.0  # the work of a NUTS run that nobody would mind
    most: float = math.inf  # work, whatever the size of the problem

    def draws_at(self, gradient: float) -> int:
        """For each chain. Dear draws are all but independent, and 300 about pass the checks."""
        return self.draws or (1000 if gradient < 4e-4 else 300)

    def budget(self, gradient: float, hard: bool = False) -> float:
        """At least seconds, and at most ten minutes or a part of the time limit. A `hard` posterior
        is far from normal, and seldom repays long work if another fit can serve."""
        if self.attempts:
            return math.inf
        most = min(self.time_limit / 2 if self.time_limit else 600, self.most)
        if hard and self.share < 1 and not self.draws:
            most = min(most, 2 * LEAST)
        usual = min(max(BUDGET * gradient * self.share, LEAST * self.share**0.5), most)
        return usual * max((self.draws or 0) / 1000, 1)


def next_step(
    how: Sampling, tried: Sequence[str], work: Mapping[str, float], left: float
) -> str | Stop:
    """The sampler to run, after those `tried` have failed. `work` is what each would take."""
    if how.attempts and len(tried) >= how.attempts:
        return Stop.ATTEMPTS
    if not tried and (how.method != "auto" or work["nuts"] <= how.cheap):
        return "nuts"
    usable = ["metropolis", "nuts"] if how.method == "auto" else ["nuts"]
    if not (usable := [name for name in usable if tried.count(name) < (how.attempts or ATTEMPTS)]):
        return Stop.ATTEMPTS
    # Weighted draws that keep failing have missed something, so each failure counts against them.
    best = min(usable, key=lambda name: work[name] * 2 ** tried.count(name))
    return best if work[best] <= left else Stop.BUDGET


def is_rugged(curve: IidOptimum) -> bool:
    """Whether the data leave some direction to the priors, and a fifth of the draws of the normal
    approximation fit e^10 times worse than it says. Chains seldom converge on such a posterior."""
    root, target = root_of_inverse(curve.curvature), LeastSquares(curve.signal)
    if np.linalg.norm(root / spreads(curve.problem)[:, None], 2) ** 2 < 1 / 2:
        return False
    normals = np.random.default_rng(0).normal(size=(32, len(root)))
    with np.errstate(all="ignore"):
        values = [target.objective(curve.z + root @ x) - x @ x / 2 for x in normals]
    return bool(np.mean(np.less(values, curve.optima[0].value + 10)) < 0.8)


def least_work(cost: Cost, dimensions: int) -> float:
    """Of sampling a rugged posterior, if all goes well: its mode, a proposal, and short chains."""
    return 30 * dimensions * cost.gradient + 8000 * cost.value


def climb(approximation: Approximation, how: Sampling) -> Draws:
    """The first draws that pass their checks, or else the best that did not."""
    quick = sample_laplace(approximation) if how.method == "laplace" else None
    if quick and not quick.problems:
        return quick
    cost, name = approximation.cost, approximation.posterior.name
    count = how.draws_at(cost.gradient)
    usual = replace(how, attempts=None).budget(cost.gradient)
    approximation.adapt(CHAINS * count, usual / cost.value / (3 if how.method == "auto" else 30))
    metropolis = Metropolis(approximation, count)
    nuts = Nuts(approximation, count, how.engine, how.threads, fewer=not how.draws)
    budget = how.budget(cost.gradient, nuts.hard)
    if nuts.hard:
        how = replace(how, cheap=0)
    history: list[Draws] = []
    spent, stop = 0.0, Stop.CONVERGED
    while not history or history[-1].problems:
        left = budget - spent - approximation.evaluations * cost.value
        work = {"metropolis": metropolis.work, "nuts": nuts.work}
        step = next_step(how, [each.details["method"] for each in history], work, left)
        if isinstance(step, Stop):
            stop = step
            break
        stage = f"sampling {name}" + (
            f" again, as {'; '.join(history[-1].problems)}" if history else ""
        )
        try:
            if step == "metropolis":
                history.append(metropolis.run(stage))
            else:
                # A first run was either cheap or asked for, and is not charged to the budget.
                first = 2 * how.cheap if how.method == "auto" else math.inf
                draws, done = nuts.run(stage, left if history else max(left, first))
                history, spent = [*history, draws], spent + done * bool(history)
        except (OutOfTime, KeyboardInterrupt) as interruption:
            if not history:
                raise
            current_deadline().stopped_by(interruption)
            stop = Stop.TIME
            break
    best = _best(history) or around_mode(approximation)
    best.details["earlier_attempts"] = ["; ".join(x.problems) for x in history if x is not best]
    best.details["stopped"] = stop.value
    if quick:
        best.details.update(
            {"k_hat": quick.details["k_hat"], "laplace_rejected": "; ".join(quick.problems)}
        )
    with suppress(OutOfTime):
        places = (_separate_modes(approximation, each) for each in history)
        best = replace(best, separated=next(filter(None, places), ()))
    return best


def _separate_modes(approximation: Approximation, draws: Draws) -> list[str]:
    """Where two chains sat, if they never met and it was not just a long ridge that parted them."""
    posterior = approximation.posterior
    (ends, apart), names = parted(posterior, draws.chains), list(posterior.problem.priors)
    if len(apart) and not posterior.problem.population:
        z = posterior.unconstrain(ends)[:, : len(names)]
        if not barrier_between(approximation.curve.signal, z, apart[0]):
            return []
    return [", ".join(f"{names[i]} = {end[i]:.4g}" for i in apart) for end in ends]


def _best(history: Sequence[Draws]) -> Draws | None:
    """Of attempts that all failed, NUTS's last says most. Metropolis that stuck says nothing."""
    if history and not history[-1].problems:
        return history[-1]
    by_nuts = [x for x in history if x.details["method"] == "nuts"]
    mixed = [] if any(x.mixed for x in by_nuts) else [x for x in history if x.mixed]
    return next(reversed(mixed or by_nuts), None)
