"""Draws from a posterior, with the checks that say whether to trust them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lagfit.arrays import Floats
from lagfit.arviz_api import rhat_and_ess
from lagfit.inference.engine import Chains
from lagfit.models.posterior import Posterior

MAX_RHAT = 1.01
MIN_ESS = 400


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
    details: dict[str, Any] = field(default_factory=dict)


def check_chains(posterior: Posterior, chains: Chains) -> Draws:
    named = posterior.named(chains.values)
    mixing = {name: Mixing(*rhat_and_ess(draws)) for name, draws in named.items()}
    problems = []
    if unmixed := [name for name, m in mixing.items() if not m.rhat < MAX_RHAT]:
        worst = max(mixing[name].rhat for name in unmixed)
        problems.append(f"R-hat is up to {worst:.3f} for {', '.join(unmixed)}")
    few = [name for name, m in mixing.items() if not (m.ess >= MIN_ESS and m.ess_tail >= MIN_ESS)]
    if few:
        least = min(min(mixing[name][1:]) for name in few)
        problems.append(f"ESS is as low as {least:.0f} for {', '.join(few)}")
    if divergences := int(chains.statistics["diverging"].sum()):
        problems.append(f"{divergences} transitions diverged")
    details = {"method": "nuts", "divergences": divergences}
    return Draws(chains, named, mixing, problems, details)
