"""A population's IID optimum, by the alternating algorithm of Lindstrom and Bates (1990).

The joint mode of effects and spreads is of no use: it has the spreads at zero. So the spreads and
sigma come from the likelihood of the linearised model with the effects integrated out, and the
effects from penalised least squares at those values, in turn.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from lagfit.inference.embedded import Signal
from lagfit.inference.optimum import IidOptimum, optimum_at
from lagfit.inference.squares import LeastSquares, spreads
from lagfit.models.population import Centring
from lagfit.models.posterior import Posterior
from lagfit.models.residuals import effects_at, linearised, noise_sizes
from lagfit.noise.process import Process
from lagfit.noise.whitening import whiten
from lagfit.numerics.arrays import Bools, Floats
from lagfit.numerics.optimise import minimise
from lagfit.runtime.deadline import OutOfTime, current_deadline
from lagfit.theory.mixed import Marginal

ROUNDS = 20
SETTLED = 0.03  # the change in the log of every spread and sigma, over a round


def mixed_optimum(signal: Signal, pooled: IidOptimum) -> IidOptimum:
    """From the optimum with no random effects. The signal's problem gains the spreads found."""
    problem = signal.problem
    z = np.append(pooled.z, np.zeros(len(problem.effects)))
    kind = problem.each_observation(lambda s: problem.column_of(s.output))
    squares = np.bincount(kind, (pooled.residuals / problem.sd) ** 2) / np.bincount(kind)
    known = np.array(problem.noise.given_sizes or [0] * len(squares)) > 0
    sigmas, optimum = np.where(known, 1, np.sqrt(squares)), None
    target = LeastSquares(signal, sigmas[kind])
    try:
        for _ in range(ROUNDS):
            before = np.log([*sigmas, *signal.problem.spreads.values()])
            with np.errstate(all="ignore"):
                sigmas = _update_variances(target, z, sigmas, known)
                target = LeastSquares(signal, sigmas[kind])
                optimum = minimise(target.objective, target.derivatives, z, 0.01, 50)
            z, after = optimum.x, np.log([*sigmas, *signal.problem.spreads.values()])
            if np.abs(after - before).max() < SETTLED:
                break
    except (OutOfTime, KeyboardInterrupt) as stop:
        current_deadline().stopped_by(stop)
        target.derivatives(z)
        optimum = target.reached
    assert optimum
    return optimum_at(target, [target.with_priors(optimum)], pooled.confirmed)


def _update_variances(target: LeastSquares, z: Floats, sigmas: Floats, known: Bools) -> Floats:
    """Maximise the restricted likelihood times the spreads' priors.

    It returns a sigma for each of the model's outputs, and gives the problem its new spreads.
    """
    signal, problem = target.signal, target.signal.problem
    (residuals, sd), effects = target.standardised(z), effects_at(problem, z)
    rows = np.nan_to_num(signal.jacobian(z, target.step)[:, : problem.n_fixed]) / sd[:, None]
    columns = np.column_stack([rows @ effects.of_fixed, rows, residuals])
    forms = np.zeros((len(sigmas), len(effects.values), *[columns.shape[1]] * 2))
    counts = np.zeros(len(sigmas))
    for series, part in zip(problem.dataset.series, problem.split(columns), strict=True):
        column = problem.column_of(series.output)
        forms[column, problem.subject_index[series.experiment]] += part.T @ part
        counts[column] += len(part)
    priors = list(problem.spread_priors.values())
    kinds = list(
        zip(problem.population.values(), map(np.unique, problem.spread_index.T), strict=True)
    )
    of_fixed = np.diag(spreads(problem)[: problem.n_fixed] ** -2.0)

    def unpacked(x: Floats) -> tuple[Floats, Floats]:
        widths = [each.prior.constrain(x[places]) for each, places in kinds]
        return np.concatenate(widths), np.where(known, 0, x[len(priors) :])

    def objective(x: Floats) -> float:
        widths, log_ratio = unpacked(x)
        weighted = np.tensordot(np.exp(-2 * log_ratio), forms, 1)[None]
        marginal = Marginal.of(weighted, effects.values, widths[problem.spread_index])
        deviance = marginal.restricted_deviance(of_fixed)[0]
        log_prior = sum(np.sum(each.prior.unconstrained_density(x[at])) for each, at in kinds)
        return float(np.nan_to_num(deviance / 2 + counts @ log_ratio - log_prior, nan=1e30))

    start = [p.start_near(x) for p, x in zip(priors, problem.spreads.values(), strict=True)]
    start += [0.0] * len(sigmas)
    found = minimize(objective, start, jac="3-point", bounds=[(x - 4, x + 4) for x in start])
    widths, log_ratio = unpacked(found.x)
    signal.problem = problem.with_spreads(dict(zip(problem.spread_priors, widths, strict=True)))
    return sigmas * np.exp(log_ratio)


def centring(
    posterior: Posterior, curve: IidOptimum, noise: Sequence[Process]
) -> dict[str, Centring]:
    """Each subject's information on its random effects, from the linearised signal."""
    problem = curve.problem
    if not problem.population:
        return {}
    signal, effects = problem.observed - curve.residuals, effects_at(problem, curve.z)
    rows = np.nan_to_num(curve.jacobian(curve.z))[:, : problem.n_fixed] @ effects.of_fixed
    by_output = linearised(problem, signal, rows, noise_sizes(problem, noise, signal))
    precision, score = np.zeros((2, *effects.values.shape))
    for process, series, groups in zip(noise, by_output, effects.groups, strict=True):
        for (grid, values, jacobian), e in zip(series, groups, strict=True):
            white = np.nan_to_num(whiten(process, grid, np.column_stack([jacobian, values])))
            precision[e] += np.sum(white[:, :-1] ** 2, axis=0)
            score[e] += white[:, -1] @ white[:, :-1]
    score += precision * (effects.values + problem.linked_medians(curve.z))
    start = posterior.constrain(np.append(curve.z, posterior.noise_point(noise)))
    unit = posterior.noise_scale(start) ** 2
    return {
        name: Centring(unit * precision[:, k], unit * score[:, k])
        for k, name in enumerate(problem.population)
    }
