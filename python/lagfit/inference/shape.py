"""The scale for each parameter that brings a posterior closest to normal.

Stan samples a positive parameter on the log scale. Where the data fix a sum such as
log(a) + b * voltage, that bends a straight ridge into a curve. A parameter far from zero can as
well be sampled on its natural scale: the posterior is the same.

A scale matters most where its parameter is far from the mode, and random points seldom go there.
So scales are compared along each parameter's profile trace (Bates and Watts 1988), as
the normal approximation gives it: z + t * C[:, i] / sqrt(C[i, i]), for the covariance C.
"""

from dataclasses import replace

import numpy as np

from lagfit.inference.embedded import Density
from lagfit.inference.mode import Mode
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Bools, Floats

REACH = 2.5  # t, in standard deviations on each side: about the ends of a 99% interval


def choose_scales(density: Density, mode: Mode) -> tuple[dict[str, Prior], Mode]:
    """The priors, with no bound on those to sample unlogged, and the mode on those scales."""
    priors, spread = density.posterior.problem.priors, np.sqrt(np.diag(mode.covariance))
    eligible = [
        i
        for i, prior in enumerate(priors.values())
        if prior.family in ("lognormal", "gamma", "inv_gamma")  # which need no declared bound
        and (prior.lower, prior.upper) == (0, np.inf)
        and spread[i] < 1 / 6  # so that zero is six standard deviations away
    ]
    ends = REACH * (mode.covariance / spread[:, None])[eligible]
    linear, offsets = np.zeros(len(mode.z), bool), np.vstack([ends, -ends])
    least, tried = _non_normality(density, mode, offsets, linear) if eligible else 0, set()
    for i in sorted(eligible, key=lambda i: -spread[i]) * 2:  # twice, as scales interact
        trial = linear ^ (np.arange(len(linear)) == i)
        if least > 0.15 and trial.any() and trial.tobytes() not in tried:
            tried.add(trial.tobytes())
            if (size := _non_normality(density, mode, offsets, trial)) < 0.95 * least:
                linear, least = trial, size
    unbounded = {
        name: replace(prior, lower=-np.inf) if flag else prior
        for (name, prior), flag in zip(priors.items(), linear, strict=False)
    }
    stretch = np.exp(mode.z * linear)
    return unbounded, replace(
        mode, z=np.where(linear, stretch, mode.z), root=stretch[:, None] * mode.root
    )


def _non_normality(density: Density, mode: Mode, offsets: Floats, linear: Bools) -> float:
    """The root mean square of the log density less a normal's, with `linear` ones unlogged.

    `offsets` are (points, parameters), each `REACH` standard deviations from the mode.
    """
    offsets = offsets.copy()
    offsets[:, linear] = np.log1p(offsets[:, linear])
    normal = mode.log_density - REACH**2 / 2 + offsets[:, linear].sum(axis=1)
    return float(np.hypot.reduce(density.of_each(mode.z + offsets) - normal) / np.sqrt(len(normal)))
