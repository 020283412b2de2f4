"""NUTS from the weighted draws, with their covariance as its metric.

Long series give narrow, strongly correlated, nearly normal posteriors, on which Stan's default
warm-up spends most of its time learning what is already known.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lagfit.inference.approximation import Approximation
from lagfit.inference.convergence import CHAINS, Draws, check_chains
from lagfit.inference.embedded import Density
from lagfit.inference.engine import Chains, Run
from lagfit.inference.slow import marginalised, other_columns, slow_columns
from lagfit.inference.weighted import resampled
from lagfit.numerics.arrays import Floats
from lagfit.numerics.importance import POINTS_PER_DIMENSION
from lagfit.runtime.progress import silent

SHORT_WARMUP = 100  # in which Stan tunes only the step size


class Nuts:
    """Each call of `run` is an attempt, under the metric that the last one showed.

    Chains that were only too short carry on. Others start again with smaller steps, and from the
    fourth attempt with Stan's full warm-up.
    """

    def __init__(
        self,
        approximation: Approximation,
        draws: int,
        engine: str,
        threads: int,
        fewer: bool = False,
    ) -> None:
        """With `fewer`, a posterior that is far from normal starts with 400 draws at most."""
        self.approximation, self._engine, self._attempts = approximation, engine, 0
        self._sample, posterior = approximation.unconstrained(), approximation.conditional.posterior
        z, rng = self._sample.points[:, other_columns(posterior)], approximation.rng
        least = min(POINTS_PER_DIMENSION * z.shape[1], len(z) / 2)
        weights, self._slow = self._sample.tempered(least), bool(slow_columns(posterior))
        self.centre, covariance, radius = _robust_moments(z, weights)
        # Near a normal, an acceptance rate of 0.6 takes three leapfrog steps a draw where Stan's
        # 0.8 takes five to seven, for no fewer effective draws.
        non_normality = self._non_normality(z, weights, radius)
        acceptance, self.steps = (
            (0.6, 3.0)
            if non_normality < 0.7
            else (0.8, 6.0)
            if non_normality < 1.5
            else (0.9, 25.0)
        )
        self.hard = not non_normality < 1.5
        draws = min(draws, 400) if self.hard and fewer else draws
        warmup = min(SHORT_WARMUP, max(draws // 5, 50)) if self._sample.ess >= least else 200
        inside = self._sample.log_densities > -1e300
        wider = np.sqrt(weights) * inside  # than the posterior, as R-hat needs
        starts = z[resampled(wider, CHAINS, rng)]
        self._first = self._run = Run(starts, covariance, warmup, draws, acceptance, 7, 0, threads)
        self._kept: Chains | None = None

    @cached_property
    def density(self) -> Density:
        if not self._slow:
            return self.approximation.density
        posterior = self.approximation.conditional.posterior
        return Density(marginalised(posterior, self._sample, self.approximation.rng))

    @property
    def metric(self) -> Floats:
        return self._run.inverse_metric

    @property
    def work(self) -> float:
        """Of the next attempt, as foreseen."""
        return self.steps * self._work_of_a_step

    @property
    def _work_of_a_step(self) -> float:
        run = self._run
        return len(run.starts) * (run.warmup + run.draws) * self.approximation.cost.gradient

    def run(self, stage: str, most: float) -> tuple[Draws, float]:
        """The draws and their work, which shorter trajectories keep within about `most`."""
        approximation, rng = self.approximation, self.approximation.rng
        depth = int(np.clip(np.log2(1 + most / self._work_of_a_step), 3, self._run.max_depth))
        run = replace(self._run, max_depth=depth, seed=int(rng.integers(1, 2**31 - 1)))
        chains = self._sampled(run, stage)
        self.steps = float(chains.statistics["n_steps"].mean())
        work, chains = self.work, self._kept.followed_by(chains) if self._kept else chains
        values = chains.values
        if self._slow:
            values = approximation.conditional.with_slow_draws(self.density.posterior, values, rng)
        draws = check_chains(approximation.posterior, replace(chains, values=values))
        draws.details.update(
            {
                "warmup": run.warmup,
                "target_acceptance": run.target_acceptance,
                "leapfrog_steps": float(chains.statistics["n_steps"].mean()),
            }
        )
        if draws.problems:
            self._escalate(chains, draws)
        return draws, work

    def _sampled(self, run: Run, stage: str) -> Chains:
        progress = self.approximation.progress
        report = None if progress is silent else partial(progress, stage)
        if self._engine == "embedded":
            progress(stage, 0.0)
            return self.density.sample(run, report)
        from lagfit.inference import cmdstan

        progress("preparing CmdStan (a new model takes a while to compile)", None)
        return cmdstan.sample(self.density.posterior, run, report)

    def _escalate(self, chains: Chains, draws: Draws) -> None:
        run, z = self._run, self.density.posterior.unconstrain(chains.values)
        self._attempts += 1
        diverged, full = draws.details["divergences"] > 0, self._attempts >= 3
        self._kept = chains if draws.mixed and not diverged and not full else None
        # A chain that ended so near a bound that rounding puts it outside starts afresh.
        lost = ~np.isfinite(self.density.of_each(z[:, -1]))
        seen = np.cov(z.reshape(-1, z.shape[-1]), rowvar=False)
        self._run = replace(
            run,
            starts=np.where(lost[:, None], self._first.starts, z[:, -1]),
            inverse_metric=0.99 * seen + 0.01 * run.inverse_metric,
            warmup=1000 if full else run.warmup,
            draws=z.shape[1] * (1 if self._kept or diverged else 2),
            target_acceptance=run.target_acceptance
            if self._kept
            else max(1 - (1 - run.target_acceptance) / 4, 0.9),
            max_depth=min(run.max_depth + 1, 10),
        )
        self.steps *= 1 if self._kept else 1.5

    def _non_normality(self, z: Floats, weights: Floats, radius: Floats) -> float:
        """The standard deviation of the log density about a normal's.

        With slow noise, NUTS has another density, so the length of the tails stands in for that.
        Many random effects lower the weights' efficiency by their number alone, and their centring
        leaves NUTS about as much to do as on any mildly skewed posterior. Gradients do not see a
        jump, so that trajectories run into it.
        """
        if self.approximation.curve.stand_ins:
            return np.inf
        if self.approximation.posterior.problem.population:
            return 1.0
        if self.approximation.samples[-1].efficiency < 0.25:
            return np.inf
        if self._slow:
            drawn = z[resampled(weights, 1000, np.random.default_rng(0))]
            ends = np.quantile(drawn, [0.01, 0.25, 0.75, 0.99], axis=0)
            tails = (ends[3] - ends[0]) / (ends[2] - ends[1] + 1e-300) / 3.45  # 1 for a normal
            return max(float(tails.max()) / 1.5, 1.0)
        excess = np.where(weights > 0, self._sample.log_densities + radius**2 / 2, 0)
        return float(np.sqrt(weights @ (excess - weights @ excess) ** 2))


def _robust_moments(z: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean and covariance, with the furthest points pulled in; and each point's radius.

    A few points under very large slow noise must not set the scale for all the others.
    """
    pulled = z
    for _ in range(3):
        centre, scale = weights @ pulled, np.sqrt(weights @ (pulled - weights @ pulled) ** 2)
        correlation = np.cov(pulled / scale, rowvar=False, aweights=weights)
        root = scale[:, None] * np.linalg.cholesky(correlation + 1e-12 * np.eye(len(scale)))
        radius = np.linalg.norm(np.linalg.solve(root, (z - centre).T), axis=0)
        limit = np.sqrt(len(scale)) + 1.5
        pulled = centre + (z - centre) * np.minimum(limit / radius, 1)[:, None]
    return centre, root @ root.T, radius
