"""Draws from a posterior, with the checks that say whether to trust them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lagfit.errors import listed
from lagfit.inference.embedded import rhat_and_ess
from lagfit.inference.engine import Chains
from lagfit.inference.slow import slow_columns
from lagfit.models.posterior import Posterior
from lagfit.numerics.arrays import Floats, Ints
from lagfit.records.schema import Effort

CHAINS = 4
MAX_RHAT = 1.01
MIN_ESS = 400


class Mixing(NamedTuple):
    rhat: float
    ess: float
    ess_tail: float


class Interval(NamedTuple):
    """From a profile. An end is `open` if it is set by a bound or a prior, and not by the data."""

    lower: float
    upper: float
    open: list[str]  # of "lower" and "upper"


@dataclass(frozen=True)
class Draws:
    """`problems` is empty if and only if the draws passed every check."""

    chains: Chains
    named: Mapping[str, Floats]
    mixing: Mapping[str, Mixing]
    problems: list[str]
    details: Effort
    separated: Sequence[str] = ()  # where chains sat, if they were ever in different modes
    mixed: bool = True  # whether the chains agree roughly, so that more draws would do
    intervals: Mapping[str, Interval] = field(default_factory=dict)  # in place of their quantiles


def mixing_of(named: Mapping[str, Floats]) -> dict[str, Mixing]:
    """Of draws that are each (chains, draws)."""
    rows = rhat_and_ess(np.stack(list(named.values()), axis=-1)).tolist()
    return {name: Mixing(*row) for name, row in zip(named, rows, strict=True)}


def check_chains(posterior: Posterior, chains: Chains) -> Draws:
    named = posterior.named(chains.values)
    censored = range(len(posterior.labels) - posterior.n_censored, len(posterior.labels))
    every = mixing_of(
        named | {f"censored value {i - censored[0] + 1}": chains.values[..., i] for i in censored}
    )
    # Slow coefficients mean nothing in the draws that have no slow noise.
    slow = {posterior.labels[i] for columns in slow_columns(posterior).values() for i in columns}
    mixing = {name: each for name, each in every.items() if name not in slow}
    problems = []
    if unmixed := [name for name, m in mixing.items() if not m.rhat < MAX_RHAT]:
        worst = max(mixing[name].rhat for name in unmixed)
        problems.append(f"R-hat is up to {worst:.3f} for {listed(unmixed)}")
    few = [name for name, m in mixing.items() if not (m.ess >= MIN_ESS and m.ess_tail >= MIN_ESS)]
    if few:
        least = min(min(mixing[name][1:]) for name in few)
        problems.append(f"ESS is as low as {least:.0f} for {listed(few)}")
    if divergences := int(chains.statistics["diverging"].sum()):
        problems.append(f"{divergences} transition{'s' * (divergences > 1)} diverged")
    details = Effort(
        method="nuts",
        draws=chains.values.shape[1],
        chains=len(chains.values),
        divergences=divergences,
        warmup=0,
        target_acceptance=None,
        leapfrog_steps=0.0,
        earlier_attempts=[],
    )
    mixed = all(each.rhat < 1.05 for each in mixing.values())
    return Draws(chains, named, every, problems, details, mixed=mixed)


def parted(posterior: Posterior, chains: Chains) -> tuple[Floats, Ints]:
    """The signal's parameters of which two chains that each moved freely share no value; and
    before those, where the two sat."""
    moving = chains.values[np.mean(np.diff(chains.values[..., 0]) != 0, axis=1) > 0.5]
    if len(moving) < 2 or moving.shape[1] < 100:
        return moving[:0, 0], np.zeros(0, int)
    low, median, high = np.quantile(moving, [0.01, 0.5, 0.99], axis=1)
    apart = np.flatnonzero((low.max(axis=0) > high.min(axis=0))[: len(posterior.problem.priors)])
    return median[np.argsort(median[:, apart[0]])[[0, -1]]] if len(apart) else median[:0], apart
