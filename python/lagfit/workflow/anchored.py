"""The anchored fit: the best fit under independent noise, with errors for the noise that is left.

A fit under correlated noise discounts the slow part of the residuals, so a model that is slightly
wrong lets its curve leave the data. This fit keeps the closest curve, and gives it the sandwich
covariance (Müller 2013, Econometrica 81, 1805). For noise with the covariance S, that is

    (J' S^-1 J)^-1 + E[d d'],

where d is the step from this estimate to the one under S. The observed d stands for its
expectation, and the whole is averaged over the noise models that the residuals allow.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from lagfit.diagnosis.averaging import NoiseMixture
from lagfit.diagnosis.misfit import CHANCE
from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.inference.convergence import CHAINS, check_chains
from lagfit.inference.engine import Chains
from lagfit.inference.mode import root_of_inverse
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import spreads
from lagfit.inference.weighted import resampled, without_gradients
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.models.residuals import effects_at, linearised, noise_sizes
from lagfit.noise.process import Process
from lagfit.noise.spec import SLOW
from lagfit.noise.terms.slow import LOWEST
from lagfit.numerics.arrays import Floats
from lagfit.theory.linearised import Linearised, QuadraticForms
from lagfit.theory.mixed import Effects, Marginal
from lagfit.theory.nonlinear import Sensitivities, variances
from lagfit.workflow.cautions.misfit import LEAVES_DATA, residual_ratio
from lagfit.workflow.fitted import Fit

N_SPECTRA = 512  # of the noise, which the draws share
SEEN = 2.0  # cycles in the series: about the slowest wave that a fit leaves in its residuals


def how_it_strays(curve: IidOptimum, anchor: Floats, posterior: Posterior, values: Floats) -> str:
    """Why a fit at these constrained `values` should give way to the anchored one, or else "".

    If the model is right, its estimates and the best fit's differ by no more than the latter's
    sandwich errors. That is a cautious form of the test of Hausman (1978, Econometrica 46, 1251).
    """
    problem, z = curve.problem, posterior.unconstrain(values)[: len(anchor)]
    signal, best = curve.signal(z), curve.signal(anchor)
    if (ratio := residual_ratio(curve, signal, best)) > LEAVES_DATA:
        return (
            f"under {posterior.name} the curve leaves the data, with residuals {ratio:.1f} times "
            "those of the best fit"
        )
    processes, left = posterior.processes(values), (problem.observed - best) / problem.sd
    claimed = [float(np.mean(each**2)) for each in problem.by_output(left)]
    rows = problem.split(np.nan_to_num(curve.jacobian(anchor)) / problem.sd[:, None])
    sizes = problem.split(noise_sizes(problem, processes, signal))
    series = [
        Sensitivities(jacobian, s.grid, processes[s.output], claimed[s.output], size)
        for s, jacobian, size in zip(problem.dataset.series, rows, sizes, strict=True)
    ]
    # A mode also moves with the noise's size where it leans on a prior, so those are not judged.
    named, p = posterior.named(values), problem.n_fixed
    between = [(problem.spreads[x.name], named[x.spread]) for x in problem.effects.values()]
    variance = variances(series, spreads=np.array(between).reshape(-1, 2).T).sandwich[:p]
    judged = np.where(variance < spreads(problem)[:p] ** 2 / 4, variance, np.inf)
    gaps = np.abs(z - anchor)[:p] / np.sqrt(judged)
    if gaps.max() < -ndtri(CHANCE / 2 / len(gaps)):
        return ""
    return (
        f"under {posterior.name} the estimate of {list(problem.priors)[gaps.argmax()]} is "
        f"{gaps.max():.1f} standard errors from the best fit's, which a right model would not give"
    )


def anchored_fit(
    curve: IidOptimum,
    anchor: Floats,
    findings: Sequence[ResidualDiagnosis],
    draws: int,
    rng: np.random.Generator,
) -> Fit:
    """Around the signal's unconstrained parameters `anchor`, with so many `draws` a chain."""
    p, n = len(anchor), CHAINS * draws
    jacobian = np.nan_to_num(curve.jacobian(anchor))
    half, between = _sandwich_draws(curve, anchor, jacobian, findings, n // 2, rng)
    order = rng.permutation(n)
    offsets = _along_the_ridge(curve, anchor, jacobian, np.vstack([half, -half])[order])

    processes = [found.with_growth(found.mixture.process) for found in findings]
    posterior = _with_fixed_coefficients(curve, processes)
    values = np.zeros((n + 1, len(posterior.priors)))
    z = anchor + np.vstack([np.zeros(p), offsets])
    values[:, :p] = np.transpose(
        [x.constrain(at) for x, at in zip(posterior.priors, z.T, strict=False)]
    )
    between = np.vstack([between, between])[order]
    values[:, posterior.spread_columns] = np.vstack([np.median(between, axis=0), between])
    for k, (found, process) in enumerate(zip(findings, processes, strict=True)):
        _, slow, sigma = _noise_draws(found.mixture.best, n, rng)
        for name, drawn in zip(
            ["sigma", *(x.name for x in SLOW.parameters)], [sigma, *slow.T], strict=True
        ):
            if (label := posterior.label(name, k)) in posterior.labels:
                values[:, posterior.labels.index(label)] = np.append(process.values[name], drawn)
    chains = Chains(values[1:].reshape(CHAINS, draws, -1), without_gradients((CHAINS, draws)))
    # The draws are independent, so there is nothing to converge.
    checked = replace(check_chains(posterior, chains), problems=[], separated=())
    checked.details["method"] = "sandwich"
    return Fit(posterior, checked, curve, anchor=values[0])


def _sandwich_draws(
    curve: IidOptimum,
    anchor: Floats,
    jacobian: Floats,
    findings: Sequence[ResidualDiagnosis],
    n: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Offsets from the anchor, and the spreads of any population that go with them, in n rows."""
    problem, p, effects = curve.problem, curve.problem.n_fixed, effects_at(curve.problem, anchor)
    axes, sizes = root_of_inverse(curve.curvature), np.concatenate([x.sizes for x in findings])
    columns = jacobian[:, :p] @ np.hstack([effects.of_fixed, axes])
    forms = np.zeros((N_SPECTRA, len(effects.values), *[columns.shape[1] + 1] * 2))
    for k, series in enumerate(linearised(problem, curve.signal(anchor), columns, sizes)):
        of_output = _forms(findings[k].mixture, series, effects.of_output(k).groups[0], rng)
        forms[:, np.unique(effects.groups[k])] += of_output
    of_priors = axes / spreads(problem)[:p, None]
    between = _spread_draws(problem, forms, effects, of_priors.T @ of_priors, rng)
    marginal = Marginal.of(forms, effects.values, between)
    bending, turned = np.linalg.eigh(marginal.form[:, :-1, :-1] + of_priors.T @ of_priors)
    root = turned / np.sqrt(np.maximum(bending, 1e-14))[:, None]
    # Where the data say little, their pull at the anchor only balances the prior's.
    pull = [
        (prior.unconstrained_density(z + 1e-4) - prior.unconstrained_density(z - 1e-4)) / 2e-4
        for prior, z in zip(problem.priors.values(), anchor[:p], strict=False)
    ]
    score = marginal.form[:, :-1, -1:] + (np.nan_to_num(pull) @ axes)[:, None]
    root = np.concatenate([root, root @ root.swapaxes(1, 2) @ score], axis=-1)
    normal = qmc.MultivariateNormalQMC(np.zeros(p + 1), seed=rng).random(2 ** (2 * n).bit_length())
    steps, which = (
        np.array([root[i % N_SPECTRA] @ normal[i] for i in range(n)]),
        np.arange(n) % N_SPECTRA,
    )
    if not problem.population:
        return steps @ axes.T, between[which]
    each = Marginal(*(part[which] for part in marginal))
    of_output = each.effects_given(steps, normal[:n, -1])
    of_output += each.scatter(rng.normal(size=of_output.shape))
    return np.hstack([steps @ axes.T, of_output.swapaxes(1, 2).reshape(n, -1)]), between[which]


def _spread_draws(
    problem: Problem, forms: Floats, effects: Effects, of_priors: Floats, rng: np.random.Generator
) -> Floats:
    """A draw of the spreads under each noise, by random-walk Metropolis on the linearised model."""
    priors = [each.prior for each in problem.population.values()]
    if not priors:
        return np.zeros((len(forms), 0))

    def target(z: Floats) -> tuple[Floats, Floats]:
        values = np.column_stack([p.constrain(x) for p, x in zip(priors, z.T, strict=True)])
        deviance = Marginal.of(forms, effects.values, values).restricted_deviance(of_priors)
        log_prior = sum(p.unconstrained_density(x) for p, x in zip(priors, z.T, strict=True))
        return log_prior - deviance / 2, values

    start = [prior.start_near(x) for prior, x in zip(priors, effects.spreads, strict=True)]
    z = np.tile(start, (len(forms), 1))
    height = target(z)[0]
    # Steps suit in turn a spread that the experiments pin down, and one that its prior sets.
    for size in [1.2 / np.sqrt(effects.values.size), 1.5 / len(priors)] * (10 + 5 * len(priors)):
        trial = z + size * rng.normal(size=z.shape)
        reached = target(trial)[0]
        taken = reached - height > -rng.exponential(size=len(z))
        z[taken], height[taken] = trial[taken], reached[taken]
    return target(z)[1]


def _noise_draws(
    mixture: NoiseMixture, n: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Each draw's component, slow coefficients and sigma."""
    parts = mixture.components
    weights = np.concatenate([x.weights * w for x, w in zip(parts, mixture.shares, strict=True)])
    picked = resampled(weights, n, rng)
    which = np.repeat(range(len(parts)), [len(x.weights) for x in parts])[picked]
    freedom = np.array([x.freedom for x in parts])[which]
    sigma = np.concatenate([x.sigmas for x in parts])[picked]
    slow = np.vstack([x.slow for x in parts])[picked]
    return which, _no_steeper_than_a_walk(slow), sigma * np.sqrt(freedom / rng.chisquare(freedom))


def _no_steeper_than_a_walk(slow: Floats) -> Floats:
    """With each knee raised until the power below `SEEN` cycles grows as a random walk's at most.

    A misfit is smooth, so its spectrum is steeper than that of noise. Carried on to frequencies
    that the fit has absorbed, it would stand for an offset far larger than the signal.
    """
    ratio = (SEEN / LOWEST) ** (4 / np.maximum(slow[:, 2], 2))
    least = np.sqrt(np.maximum((SEEN**2 - ratio * LOWEST**2) / (ratio - 1), 0))
    return np.column_stack([slow[:, 0], np.maximum(slow[:, 1], least), slow[:, 2]])


def _forms(
    mixture: NoiseMixture,
    series: Sequence[Linearised],
    groups: Sequence[int],
    rng: np.random.Generator,
) -> Floats:
    """[J, residuals]' S^-1 [J, residuals] of one output, by draw of S and then by group."""
    which, slow, sigma = _noise_draws(mixture, N_SPECTRA, rng)
    forms = np.empty((N_SPECTRA, max(groups) + 1, *[series[0].jacobian.shape[1] + 1] * 2))
    for i in np.unique(which):
        of_fast = QuadraticForms(mixture.components[i].process, series, groups)
        forms[which == i] = of_fast.under(slow[which == i])[0]
    return forms / sigma[:, None, None, None] ** 2


def _with_fixed_coefficients(curve: IidOptimum, processes: Sequence[Process]) -> Posterior:
    """Only sigma and the slow coefficients are drawn. The others stay at their estimates."""
    free = Posterior(curve.problem, tuple(process.spec for process in processes))
    fixed = {
        f"{process.spec.name}:{free.label(parameter.name, k)}": float(value)
        for k, process in enumerate(processes)
        for parameter, value in zip(process.spec.parameters, process.coefficients, strict=True)
        if parameter not in SLOW.parameters and not parameter.is_rounding
    }
    return replace(free, problem=curve.problem.with_noise(priors={}, fixed=fixed))


def _along_the_ridge(
    curve: IidOptimum, anchor: Floats, jacobian: Floats, offsets: Floats
) -> Floats:
    """The offsets, bent so that each changes the curve as the linearised signal says it would.

    Where the data fix a curved combination of parameters, a straight offset leaves that ridge, and
    its curve leaves the data. So each gets the correction c that minimises

        |f(anchor + offset + c) - f(anchor) - J offset|^2 / size^2 + |c / error|^2,

    where size is the typical |J offset|, and error holds the offsets' standard deviations.
    """
    problem, at_anchor = curve.problem, curve.signal(anchor)
    scatter = [
        np.full(len(e), e.std() or 1) for e in problem.by_output(curve.residuals / problem.sd)
    ]
    weight = 1 / (problem.sd * np.concatenate(scatter))
    error = np.quantile(np.abs(offsets), 0.68, axis=0) + 1e-300
    rows, offsets = jacobian * weight[:, None] * error, offsets / error
    gram = rows.T @ rows
    size = np.median(np.sum((offsets @ gram) * offsets, axis=1)) + 1e-300
    inverse = np.linalg.inv(gram / size + np.eye(len(gram)))

    def miss(offset: Floats, correction: Floats) -> tuple[float, Floats]:
        """The sum above, and the Gauss-Newton step that lowers it."""
        change = (curve.signal(anchor + error * (offset + correction)) - at_anchor) * weight
        seen, linear = change @ rows, gram @ offset
        squares = (change @ change - 2 * seen @ offset + offset @ linear) / size
        total = squares + correction @ correction
        return total if np.isfinite(total) else np.inf, -inverse @ (
            (seen - linear) / size + correction
        )

    negligible, none = 0.02, np.zeros(len(anchor))
    with np.errstate(all="ignore"):
        if np.mean([miss(offset, none)[0] for offset in offsets[:32]]) < negligible:
            return offsets * error
        for offset in offsets:
            correction, (least, step) = none, miss(offset, none)
            for _ in range(6):
                if least == np.inf:  # the model cannot be evaluated so far out
                    offset /= 2
                    least, step = miss(offset, none)
                elif least < negligible or step @ (gram @ step / size + step) < least / 10:
                    break
                elif (trial := miss(offset, correction + step))[0] < least:
                    correction, (least, step) = correction + step, trial
                else:
                    step = step / 3
            offset += correction
    return offsets * error
