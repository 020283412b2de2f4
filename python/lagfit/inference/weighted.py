"""Draws from an approximation, without gradients."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from lagfit.inference.approximation import Approximation
from lagfit.inference.convergence import CHAINS, MIN_ESS, Draws, Mixing, check_chains
from lagfit.inference.engine import STATISTICS, Chains
from lagfit.inference.mode import root_of_inverse
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.slow import slow_columns
from lagfit.models.posterior import Posterior
from lagfit.noise.process import INDEPENDENT
from lagfit.numerics.arrays import Floats, Ints
from lagfit.numerics.importance import Weighted
from lagfit.numerics.pareto import pareto_smoothed
from lagfit.records.schema import Effort

MAX_K_HAT = 0.7
RESAMPLED = 2048  # quasi-random, which makes them worth several times as many


class Metropolis:
    """Independence Metropolis (Tierney 1994): a point is accepted with probability min(1, w'/w).

    Each call of `run` is an attempt. Chains that were only too short carry on; otherwise the
    proposal learns from them, and they start again. Either way they end twice as long.
    """

    def __init__(self, approximation: Approximation, draws: int) -> None:
        self.approximation, self._draws = approximation, draws
        self._kept: list[Weighted] = []

    @property
    def work(self) -> float:
        """Of the next attempt."""
        return self._points * self.approximation.cost.value

    @property
    def _points(self) -> int:
        if self._kept:
            return sum(len(each.points) for each in self._kept)
        # Fewer draws than the checks need are taken at their word, and not thinned.
        needed = min(self.approximation.points_needed, 1e9) * (CHAINS * self._draws > MIN_ESS)
        return CHAINS * self._draws * max(round(needed / (CHAINS * self._draws) + 0.3), 1)

    def run(self, stage: str) -> Draws:
        approximation = self.approximation
        self._kept.append(approximation.weigh(self._points, stage))
        sample = Weighted.joined(self._kept)
        places, acceptance = metropolis_chains(sample.log_weights, self._draws, approximation.rng)
        chains = _chains(approximation, sample, places, acceptance_rate=acceptance)
        draws, k_hat = check_chains(approximation.posterior, chains), _smoothed(sample)[1]
        # k-hat describes the shape of the largest weights, even where none of them is large.
        if heavy := not k_hat <= MAX_K_HAT and sample.weights.max() > 1 / MIN_ESS:
            draws.problems.append(f"k-hat is {k_hat:.2f}, above {MAX_K_HAT}")
        draws.details.update(
            {"method": "metropolis", "k_hat": k_hat, "evaluations": len(sample.points)}
        )
        if draws.problems and (
            heavy or sample.efficiency < approximation.samples[-1].efficiency / 2
        ):
            approximation.learn(sample)
            self._kept = []
        else:
            self._draws *= 2
        return draws


def metropolis_chains(
    log_weights: Floats, draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Which proposal each chain is at, and its chance of moving there: each (chains, draws).

    A chain has every fourth proposal, and is thinned to `draws`. It warms up on its last ones.
    """
    places, chances = [], []
    for chain in np.arange(len(log_weights)).reshape(-1, CHAINS).T:
        order = np.append(chain[-200:], chain)
        bars = (log_weights[order] + rng.exponential(size=len(order))).tolist()
        at, height, path = order[0], -np.inf, []
        for place, weight, bar in zip(
            order.tolist(), log_weights[order].tolist(), bars, strict=True
        ):
            if bar > height:
                at, height = place, weight
            path.append(at)
        gain = log_weights[chain] - log_weights[path[-len(chain) - 1 : -1]]
        places.append(np.reshape(path[-len(chain) :], (draws, -1))[:, -1])
        chances.append(np.exp(np.minimum(gain, 0)).reshape(draws, -1).mean(axis=1))
    return np.array(places), np.array(chances)


def sample_laplace(approximation: Approximation) -> Draws:
    """One "chain", by Pareto-smoothed importance resampling (Vehtari et al. 2024)."""
    posterior = approximation.posterior
    n = RESAMPLED
    if slow_columns(posterior):  # the mode says nothing of its coefficients
        approximation.adapt(n, n)
    sample = approximation.weigh(n, f"weighting the Laplace approximation of {posterior.name}")
    weights, k_hat = _smoothed(sample)
    ess, problems = float(1 / np.sum(weights**2)), []
    if not k_hat <= MAX_K_HAT and sample.weights.max() > 1 / MIN_ESS:
        problems.append(f"k-hat is {k_hat:.2f}, above {MAX_K_HAT}")
    elif not ess >= MIN_ESS:
        problems.append(f"k-hat is {k_hat:.2f} but the ESS is {ess:.0f}, below {MIN_ESS}")
    chains = _chains(approximation, sample, resampled(weights, n, approximation.rng)[None])
    named = posterior.named(chains.values)
    mixing = dict.fromkeys(named, Mixing(np.nan, ess, np.nan))
    return Draws(chains, named, mixing, problems, Effort(method="laplace", k_hat=k_hat, draws=n))


def resampled(weights: Floats, n: int, rng: np.random.Generator) -> Ints:
    """By systematic resampling, in a random order."""
    levels = (rng.random() + np.arange(n)) / n * weights.sum()
    return rng.permutation(
        np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)
    )


def around_mode(approximation: Approximation) -> Draws:
    """The normal approximation as it is, where nothing better can be had. It passes no check."""
    conditional, posterior = approximation.conditional, approximation.posterior
    points = conditional.first_proposal.draw(2 * RESAMPLED, approximation.rng)
    values = conditional.posterior.constrain(conditional.placed(points)[0])
    # On a scale that `choose_scales` gave it, a positive parameter has no bound.
    inside = (values >= [prior.lower for prior in posterior.priors]).all(axis=1)
    return _unchecked(posterior, np.resize(values[inside], values.shape), "mode")


def around_optimum(iid: Posterior, curve: IidOptimum, rng: np.random.Generator) -> Draws:
    """What least squares alone says, for a fit that has no mode. It passes no check."""
    residuals = iid.problem.by_output(curve.residuals / iid.problem.sd)
    noise = iid.noise_point([replace(INDEPENDENT, sigma=np.sqrt(np.mean(e**2))) for e in residuals])
    counts = [*map(len, residuals), *np.bincount(iid.problem.spread_index.ravel())]
    root = block_diag(
        root_of_inverse(curve.optima[0].curvature), np.diag((2 * np.array(counts)) ** -0.5)
    )
    half = rng.normal(size=(RESAMPLED // 2, len(root))) @ root.T
    z = np.append(curve.z, noise) + np.vstack([half, -half])
    return _unchecked(iid, iid.constrain(z), "best fit found")


def _unchecked(posterior: Posterior, values: Floats, centre: str) -> Draws:
    named = posterior.named(values[None])
    return Draws(
        Chains(values[None], {"lp": np.full((1, len(values)), np.nan)}),
        named,
        dict.fromkeys(named, Mixing(np.nan, np.nan, np.nan)),
        [f"it was not sampled, and this is a normal approximation at the {centre}"],
        Effort(method="laplace", k_hat=None, draws=len(values)),
    )


def _chains(
    approximation: Approximation, sample: Weighted, places: Ints, **known: Floats
) -> Chains:
    used, order = np.unique(places, return_inverse=True)
    kept = Weighted(sample.points[used], sample.log_weights[used], sample.log_densities[used])
    placed, order = approximation.unconstrained(kept), order.reshape(places.shape)
    values = approximation.conditional.posterior.constrain(placed.points)[order]
    return Chains(
        values, without_gradients(places.shape) | known | {"lp": placed.log_densities[order]}
    )


def without_gradients(shape: tuple[int, ...]) -> dict[str, Floats]:
    """The statistics of NUTS, for draws to which they do not apply."""
    return dict.fromkeys(STATISTICS.values(), np.full(shape, np.nan)) | {
        "diverging": np.zeros(shape)
    }


def _smoothed(sample: Weighted) -> tuple[Floats, float]:
    return pareto_smoothed(np.maximum(sample.log_weights - sample.log_weights.max(), -700))
