"""Slow coefficients held fixed, for the mode, and summed over, for NUTS.

Sampled by NUTS, they would make a funnel with the signal's parameters. Nor could it step between
some slow noise and none. So Stan averages the likelihood over sets of them that importance sampling
chooses, and each draw's are picked from those afterwards. Metropolis samples them like any other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfit.models.posterior import N_NODES, Posterior
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import NO_SLOW, is_present
from lagfit.numerics.arrays import Floats
from lagfit.numerics.importance import Proposal, Weighted


def slow_columns(posterior: Posterior) -> dict[int, list[int]]:
    """For each output that has any, the places of its free slow coefficients in a point."""
    labels = {
        k: [posterior.label(parameter.name, k) for parameter in SLOW.parameters]
        for k, spec in enumerate(posterior.specs)
        if SLOW in spec
    }
    places = {label: i for i, label in enumerate(posterior.labels)}
    found = {k: [places[x] for x in names if x in places] for k, names in labels.items()}
    return {k: columns for k, columns in found.items() if columns}


def other_columns(posterior: Posterior) -> list[int]:
    slow = {i for columns in slow_columns(posterior).values() for i in columns}
    return [i for i in range(len(posterior.labels)) if i not in slow]


def slow_values(posterior: Posterior, values: Floats, output: int) -> Floats:
    """An output's three slow coefficients, from constrained points along the last axis."""
    return dict(posterior.specs[output].split(posterior.noise_values(values)[output][1]))[SLOW]


def noise_at(posterior: Posterior, processes: Sequence[Process]) -> Floats:
    """An unconstrained point with this noise, and zeros for the signal."""
    return np.append(np.zeros(len(posterior.problem.priors)), posterior.noise_point(processes))


def pinned(posterior: Posterior, z: Floats) -> Posterior:
    """With its slow coefficients fixed at those of an unconstrained point."""
    values = replace(posterior, centring={}).constrain(z)
    fixed = {
        f"{posterior.specs[k].name}:{posterior.labels[i]}": values[i]
        for k, columns in slow_columns(posterior).items()
        for i in columns
    }
    problem = posterior.problem.with_noise(fixed={**posterior.problem.noise.fixed, **fixed})
    return replace(posterior, problem=problem)


def marginalised(posterior: Posterior, sample: Weighted, rng: np.random.Generator) -> Posterior:
    """With a sum over slow spectra in place of the integral over their prior.

    The nodes are drawn around the unconstrained `sample`, and have importance weights. The first
    stands for no slow noise, where that has a probability.
    """
    spectra, values = {}, posterior.constrain(sample.points)
    centre = np.array([prior.centre for prior in posterior.priors])
    for k, columns in slow_columns(posterior).items():
        priors = [posterior.priors[i] for i in columns]
        proposal = Proposal.around(centre[columns], np.diag([prior.spread for prior in priors]))
        if (some := is_present(slow_values(posterior, values, k))).sum() > 8:
            seen = Weighted(sample.points[some][:, columns], *[sample.log_weights[some]] * 2)
            proposal = proposal.refitted(seen, 1, rng)
        proposal, optional = (
            replace(proposal, roots=1.2 * proposal.roots),
            posterior.slow_is_optional(k),
        )
        z = np.tile(centre, (N_NODES - optional, 1))
        z[:, columns] = nodes = proposal.draw(len(z), rng)
        log_prior = sum(p.unconstrained_density(x) for p, x in zip(priors, nodes.T, strict=True))
        log_weights = log_prior - proposal.log_density(nodes) - np.log(len(z))
        slow = slow_values(posterior, posterior.constrain(z), k)
        if optional:
            slow = np.vstack([np.append(NO_SLOW[0], np.median(slow[:, 1:], axis=0)), slow])
            log_weights = np.append(
                np.log1p(-posterior.slow_prior), log_weights + np.log(posterior.slow_prior)
            )
        spectra[k] = np.column_stack([slow, np.maximum(log_weights, -1e6)])
    return replace(pinned(posterior, centre), spectra=spectra)
