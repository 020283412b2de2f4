"""A changed model's estimates, with the sandwich errors of the noise that it leaves.

The signal and each quantity are taken as linear around the refit. A positive quantity is taken so
on the log scale. The spread between experiments adds to the errors as in Student's t interval.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from lagfit.diagnosis.periodogram import Periodogram
from lagfit.diagnosis.spectra import N_SPECTRA, NORMAL_RADIUS, Spectra, standard_errors
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import family
from lagfit.workflow.changes.judgement import by_series
from lagfit.workflow.changes.variant import Refit

Quantities = Mapping[str, Callable[[Mapping[str, Floats]], Floats]]


def estimates_of(fit: Refit, quantities: Quantities) -> pd.DataFrame:
    """A row for each of those, and for each parameter that the changes add.

    A parameter that a change gives to each run has their average, on the scale that is fitted.
    """
    variant, base = fit.variant, fit.variant.base
    rows = fit.jacobian * fit.weights[:, None] * variant.spread
    inverse = np.linalg.inv(rows.T @ rows + np.eye(len(fit.z)))
    nudges = np.diag(1e-3 * np.sqrt(np.diag(inverse)))
    z = fit.z + np.vstack([0 * fit.z, nudges]) * variant.spread
    points = {
        k: prior.constrain(x) for (k, prior), x in zip(variant.priors.items(), z.T, strict=True)
    }
    added = {k: x for k, x in points.items() if k not in base.problem.priors}
    between = []
    for name in {family(k) for k in added if "[" in k}:
        places = [i for i, k in enumerate(variant.priors) if k in added and family(k) == name]
        points[name] = base.problem.priors[name].constrain(z[:, places].mean(axis=1))
        between.append(places)
    found = {name: quantity(points) for name, quantity in quantities.items()} | added
    signed = {
        k for k, prior in {**base.problem.priors, **variant.priors}.items() if prior.lower < 0
    }
    values = np.array([np.broadcast_to(x, len(z)) for x in found.values()])
    logged = np.array([name not in signed for name in found]) & (values > 0).all(axis=1)
    scaled = np.where(logged[:, None], np.log(values), values)
    slopes = np.nan_to_num((scaled[:, 1:] - scaled[:, :1]) / np.diag(nudges)).T
    variances = _of_noise(fit, rows @ inverse @ slopes) + _of_priors(fit) @ (inverse @ slopes) ** 2
    for places in between:
        spread = _between(fit.z[places]) / variant.spread[places] ** 2
        averaged = np.ptp(slopes[places], axis=0) <= 0.01 * np.abs(slopes[places]).max(axis=0)
        variances = variances + averaged * (spread @ slopes[places] ** 2)
    half = NORMAL_RADIUS * standard_errors(variances + 1e-300)
    ends = scaled[:, 0] + np.array([-half, half])
    lower, upper = np.where(logged, np.exp(ends), ends)
    table = pd.DataFrame({"estimate": values[:, 0], "lower": lower, "upper": upper}, list(found))
    held = pd.DataFrame({"estimate": variant.held}, dtype=float)
    return pd.concat([table, held] if variant.held else [table]).rename_axis("parameter")


def _of_noise(fit: Refit, influence: Floats) -> Floats:
    """Each estimate's variance under each spectrum. `influence` is of the weighted residuals."""
    base, total = fit.variant.base, np.zeros((N_SPECTRA, influence.shape[1]))
    size = base.noise_size * base.growth
    parts = base.problem.by_output(influence * (fit.weights * size)[:, None])
    series = by_series(base, fit.residuals / size, fit.jacobian / size[:, None])
    each = zip(series, parts, base.problem.by_output(influence), base.findings, strict=True)
    for of_output, rows, claimed, found in each:
        conditions = found.conditions if len(of_output) > 1 else ()
        periodogram = Periodogram(of_output, fit.variant.spread, conditions=conditions)
        if periodogram.freedom.sum() < 2:  # nothing is left to show the noise
            total += np.sum(claimed**2, axis=0)
        else:
            total += Spectra.of(periodogram).variances(rows)
    return total


def _of_priors(fit: Refit) -> Floats:
    """The variance of each prior's centre, in units of its spread. An effect's is its group's."""
    problem, variances = fit.variant.base.problem, np.ones(len(fit.z))
    spread_of = np.array([problem.spread_of.get(name, "") for name in fit.variant.priors])
    for places in (spread_of == name for name in problem.spread_priors):
        variances[places] = np.maximum(_between(fit.z[places]) / fit.variant.spread[places] ** 2, 1)
    return variances


def _between(values: Floats) -> float:
    """Their variance, raised so that a normal interval of their mean is Student's."""
    return float(values.var(ddof=1) * (stdtrit(len(values) - 1, 0.975) / NORMAL_RADIUS) ** 2)
