"""Draws from a posterior, with the checks that say whether to trust them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagfit.arrays import Floats
from lagfit.arviz_api import rhat_and_ess
from lagfit.errors import listed
from lagfit.inference.engine import Chains
from lagfit.models.posterior import Posterior
from lagfit.schema import Effort

MAX_RHAT = 1.01
MIN_ESS = 400
LEAST_TO_TELL = 100  # draws, before chains that have not met count as being in different modes


class Mixing(NamedTuple):
    rhat: float
    ess: float
    ess_tail: float


@dataclass(frozen=True)
class Draws:
    """`problems` is empty if and only if the draws passed every check."""

    chains: Chains
    named: Mapping[str, Floats]
    mixing: Mapping[str, Mixing]
    problems: list[str]
    details: Effort
    separated: Sequence[
        str
    ] = ()  # where chains sat, if at any attempt they were in different modes


def check_chains(posterior: Posterior, chains: Chains) -> Draws:
    named = posterior.named(chains.values)
    mixing = {name: Mixing(*rhat_and_ess(draws)) for name, draws in named.items()}
    problems = []
    if unmixed := [name for name, m in mixing.items() if not m.rhat < MAX_RHAT]:
        worst = max(mixing[name].rhat for name in unmixed)
        problems.append(f"R-hat is up to {worst:.3f} for {listed(unmixed)}")
    few = [name for name, m in mixing.items() if not (m.ess >= MIN_ESS and m.ess_tail >= MIN_ESS)]
    if few:
        least = min(min(mixing[name][1:]) for name in few)
        problems.append(f"ESS is as low as {least:.0f} for {listed(few)}")
    if divergences := int(chains.statistics["diverging"].sum()):
        problems.append(f"{divergences} transitions diverged")
    details = Effort(method="nuts", draws=chains.values.shape[1], divergences=divergences)
    return Draws(chains, named, mixing, problems, details, _separated(posterior, chains))


def _separated(posterior: Posterior, chains: Chains) -> list[str]:
    """Two places, if two chains that each moved freely share no value of a signal's parameter."""
    moving = chains.values[np.mean(np.diff(chains.values[..., 0]) != 0, axis=1) > 0.5]
    if len(moving) < 2 or moving.shape[1] < LEAST_TO_TELL:
        return []
    low, median, high = np.quantile(moving, [0.01, 0.5, 0.99], axis=1)
    names = list(posterior.problem.priors)
    apart = np.flatnonzero((low.max(axis=0) > high.min(axis=0))[: len(names)])
    if not len(apart):
        return []
    ends = median[[median[:, apart[0]].argmin(), median[:, apart[0]].argmax()]]
    return [", ".join(f"{names[i]} = {end[i]:.4g}" for i in apart) for end in ends]
