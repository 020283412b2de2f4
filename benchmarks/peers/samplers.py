"""The peers' samplers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from lagfit.inference.engine import to_json
from lagfit.inference.mode import Mode
from lagfit.models.codegen.program import compose
from lagfit.numerics.arrays import Floats
from lagfit.workflow.fitted import Fit

CHAINS = 4
Timed = tuple[Floats, float]


def mode_of(fit: Fit) -> Mode:
    """What a peer gets free of charge: lagfit's mode, and the covariance of its draws."""
    z = fit.posterior.unconstrain(np.vstack(fit.draws.chains.values))
    root = np.linalg.cholesky(np.cov(z, rowvar=False))
    return Mode(fit.posterior.unconstrain(fit.modes[0]), root, np.nan)


def stan_nuts(fit: Fit, seed: int, expert: bool) -> Timed:
    """The same program under Stan's defaults; or, as an expert would run it, from the mode and
    with a dense metric that its usual warm-up learns."""
    import stanli

    program = compose(fit.posterior)  # of one series, so its parameters are in the same order
    model = stanli.Model(stan_code=program.code, data=to_json(program.data))
    options = {"inits": mode_of(fit).z, "metric": "dense_e"} if expert else {}
    began = time.process_time()
    draws = model.sample(seed=seed, chains=CHAINS, parallel_chains=1, refresh=0, **options).draws()
    return fit.posterior.unconstrain(draws), time.process_time() - began


def pints_mcmc(
    fit: Fit, seed: int, log_density: Callable[[Floats], float], method: str, seconds: float
) -> Timed:
    """Through PINTS' ask-and-tell interface, which spares it the controller's overhead.

    The sampler stays in its initial phase. Its proposal is then the optimal one from the start,
    which adapting would only spoil in runs this short.
    """
    import pints

    np.random.seed(seed)
    mode, chains, began = mode_of(fit), [], time.process_time()
    for start in mode.draw(np.random.default_rng(seed), CHAINS):
        sampler = getattr(pints, method)(start, 2.38**2 / len(start) * mode.covariance)
        chain, deadline = [], time.process_time() + seconds / CHAINS
        while time.process_time() < deadline:
            if (reply := sampler.tell(log_density(sampler.ask()))) is not None:
                chain.append(reply[0])
        chains.append(chain)
    length = min(map(len, chains))
    return np.array([chain[length // 10 : length] for chain in chains]), time.process_time() - began


def numpyro_sir(fit: Fit, seed: int) -> Timed:
    """NUTS on the SIR example, with the mode's dense metric. JAX's compile time is not charged."""
    import diffrax
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    jax.config.update("jax_enable_x64", True)
    problem, mode = fit.posterior.problem, mode_of(fit)
    scale = fit.posterior.priors[2].arguments[1]

    def rate(t: Any, x: Any, p: Any) -> Any:
        return jnp.array([-p[0] * x[0] * x[1] / 1000, p[0] * x[0] * x[1] / 1000 - p[1] * x[1]])

    def potential(z: Any) -> Any:
        p, sigma, rho = jnp.exp(z[:2]), jnp.exp(z[2]), jnp.tanh(z[3] / 2)
        infected = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            diffrax.Tsit5(),
            0.0,
            problem.times[-1],
            None,
            jnp.array([995.0, 5.0]),
            p,
            saveat=diffrax.SaveAt(ts=problem.times),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-9),
            adjoint=diffrax.ForwardMode(),  # quicker than reverse mode with so few parameters
            max_steps=256,
            throw=False,
        ).ys[:, 1]
        e = problem.observed - infected
        squares = jnp.sum((e[1:] - rho * e[:-1]) ** 2) + (1 - rho**2) * e[0] ** 2
        likelihood = -0.5 * squares / sigma**2 - len(e) * z[2] + 0.5 * jnp.log(1 - rho**2)
        prior = -0.5 * (z[0] ** 2 + ((p[1] - 0.3) / 0.2) ** 2 + (sigma / scale) ** 2)
        return -(likelihood + prior + z[1] + z[2] + jnp.log(1 - rho**2))

    start_chain, step = hmc(potential, algo="NUTS")

    def chain(start: Any, key: Any) -> Any:
        tuning = {
            "dense_mass": True,
            "inverse_mass_matrix": mode.covariance,
            "adapt_mass_matrix": False,
        }
        state = start_chain(
            start,
            100,
            target_accept_prob=0.6,
            forward_mode_differentiation=True,
            rng_key=key,
            **tuning,
        )
        return jax.lax.scan(lambda old, _: (new := step(old), new.z), state, length=1100)[1][100:]

    starts, keys = (
        mode.draw(np.random.default_rng(seed), CHAINS),
        jax.random.split(jax.random.key(seed), CHAINS),
    )
    compiled = jax.jit(chain).lower(starts[0], keys[0]).compile()
    began = time.process_time()
    draws = np.array([compiled(start, key) for start, key in zip(starts, keys, strict=True)])
    return draws, time.process_time() - began
