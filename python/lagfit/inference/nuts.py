"""The sampling recipe: start around the mode, with its curvature as the metric, and escalate.

Long series give narrow, strongly correlated, nearly normal posteriors, on which Stan's default
warm-up spends most of its time learning what the Hessian already says.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lagfit.arrays import Floats
from lagfit.inference.convergence import Draws, check_chains
from lagfit.inference.embedded import Density
from lagfit.inference.engine import Chains, Run
from lagfit.inference.mode import Mode
from lagfit.progress import Progress, silent

CHAINS = 4
OVERDISPERSION = 2.0
SHORT_WARMUP = 100
FULL_WARMUP = 1000


@dataclass(frozen=True)
class Sampling:
    engine: str
    draws: int  # kept by each chain, at the first attempt
    attempts: int
    threads: int


def sample_nuts(
    density: Density, mode: Mode, how: Sampling, rng: np.random.Generator, progress: Progress
) -> Draws:
    posterior = density.posterior
    starts = _starts(density, mode, rng)
    run = Run(starts, mode.covariance, SHORT_WARMUP, how.draws, 0.8, 7, _seed(rng), how.threads)
    history: list[str] = []
    while True:
        stage = f"sampling {posterior.name}" + (f", attempt {len(history) + 1}" if history else "")
        draws = check_chains(posterior, _run(density, run, how.engine, stage, progress))
        if not draws.problems or len(history) + 1 >= how.attempts:
            break
        history.append("; ".join(draws.problems))
        run = _escalated(run, draws, density, len(history), rng)
    steps = draws.chains.statistics["n_steps"]
    draws.details.update(
        chains=CHAINS,
        draws=run.draws,
        warmup=run.warmup,
        leapfrog_steps=float(steps.mean()),
        earlier_attempts=history,
    )
    return draws


def _run(density: Density, run: Run, engine: str, stage: str, progress: Progress) -> Chains:
    report = None if progress is silent else partial(progress, stage)
    if engine == "embedded":
        progress(stage, 0.0)
        return density.sample(run, report)
    from lagfit.inference import cmdstan

    progress("preparing CmdStan (a new model takes a minute or two to compile)", None)
    return cmdstan.sample(density.posterior, run, report)


def _escalated(
    run: Run, last: Draws, density: Density, failures: int, rng: np.random.Generator
) -> Run:
    """More draws under the metric that the last ones showed; smaller steps if any diverged; and at
    the fourth attempt Stan's full adaptation."""
    z = density.posterior.unconstrain(last.chains.values)
    pooled = z.reshape(-1, z.shape[-1])
    covariance = 0.99 * np.cov(pooled, rowvar=False) + 0.01 * run.inverse_metric
    acceptance = run.target_acceptance
    if last.details["divergences"] or failures > 1:
        acceptance = 1 - (1 - acceptance) / 4
    return replace(
        run,
        starts=z[:, -1],
        inverse_metric=covariance,
        warmup=FULL_WARMUP if failures >= 3 else SHORT_WARMUP,
        draws=run.draws * 2 if failures <= 2 else run.draws,
        target_acceptance=acceptance,
        max_depth=min(run.max_depth + 1, 10),
        seed=_seed(rng),
    )


def _starts(density: Density, mode: Mode, rng: np.random.Generator) -> Floats:
    """Overdispersed points, pulled in where the density falls far faster than a normal's."""
    starts = mode.draw(rng, CHAINS, OVERDISPERSION)
    floor = mode.log_density - 5 * OVERDISPERSION**2 * len(mode.z)
    for start in starts:
        for _ in range(30):
            if density(start)[0] > floor:
                break
            start[:] = (start + mode.z) / 2
    return starts


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**31 - 1))
