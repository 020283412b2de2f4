"""The whole workflow: IID optimum, diagnosis, noise model, sampling, and VIRs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from lagfit.diagnosis.selection import Selection, select_noise
from lagfit.errors import InputError
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.choice import choose_engine
from lagfit.inference.curve import Curve
from lagfit.inference.embedded import Density
from lagfit.inference.engine import SamplingError
from lagfit.inference.laplace import sample_laplace
from lagfit.inference.mode import find_modes
from lagfit.inference.nuts import Sampling, sample_nuts
from lagfit.models.catalogue import ModelLike
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.progress import Progress, silent
from lagfit.report.result import Result
from lagfit.report.store import check_destination
from lagfit.workflow.noise_plan import NoisePlan, plan_noise, residual_series
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare
from lagfit.workflow.summarise import Fit, summarise

LONG_SERIES = 10_000  # beyond this, chains keep 500 draws by default and not 1,000


def fit(
    model: ModelLike,
    data: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Progress = silent,
    **options: Any,
) -> Result:
    """Fit a model under IID and under correlated noise, and compare the two.

    `model` is "constant", "logistic", "herg", "voltammetry", a model file or a `lagfit.Model`.
    `data` is a path, a recording's name, a DataFrame, or (time, values). If `out` is given, the
    result and its report are written there. The options are those of `lagfit fit`:

    noise: "auto", a noise model such as "ar1" or "arma(2,1)", or a list of them.
    likelihood: "exact" or "conditional".    method: "nuts" or "laplace".
    engine: "auto", "cmdstan" or "embedded".    seed, draws, attempts, threads, search.
    priors: such as {"r": "normal(1, 1)"}.    fix: such as {"rho": 0.9}.    start, settings.
    every, time, value, replicate, time_unit, decimal: how the data is read.

    Check `result.converged`: a fit that fails its checks is returned, and marked as such.
    """
    chosen = Options.checked(options)
    problem = prepare(model, data, chosen)
    if out is not None:
        check_destination(Path(out))
    result = fit_problem(problem, chosen, progress)
    if out is not None:
        progress("writing the report", None)
        result.save(out)
    return result


def fit_problem(problem: Problem, options: Options, progress: Progress = silent) -> Result:
    engine = choose_engine(options.engine)[0]
    with threadpool_limits(1):  # BLAS threads only slow these shapes, and change the rounding
        curve = fit_accurately(problem, generator(options.seed), progress)
        progress("comparing noise models", None)
        selections = diagnose_curve(curve, options)
        plans, ranking = plan_noise(curve, selections, options)
        fits = [sample_plan(curve, plan, engine, options, progress) for plan in plans]
        progress("working out the VIRs", None)
        return summarise(curve, selections, fits, ranking, engine, options)


def diagnose_curve(curve: Curve, options: Options) -> Sequence[Selection]:
    search = options.search or ("lazy" if options.method == "laplace" else "full")
    requests = options.requests(curve.problem.outputs)
    if search == "lazy" and all(all(request) for request in requests):
        search = "simple"  # nothing is left to `auto`, so no larger model can be chosen
    return [
        select_noise(series, stationary_only=True, search=search)
        for series in residual_series(curve.problem, curve.residuals)
    ]


def sample_plan(
    curve: Curve, plan: NoisePlan, engine: str, options: Options, progress: Progress
) -> Fit:
    posterior = Posterior(curve.problem, plan.specs, options.likelihood == "exact")
    posterior.check()
    rng = generator(options.seed, posterior.name)
    progress(f"finding the mode under {posterior.name}", None)
    density = Density(posterior)
    modes = find_modes(density, curve, plan.processes)
    quick = (
        sample_laplace(density, modes[0], rng, progress) if options.method == "laplace" else None
    )
    if quick and not quick.problems:
        return Fit(posterior, modes, quick)
    n_draws = options.draws or (500 if len(curve.residuals) > LONG_SERIES else 1000)
    how = Sampling(engine, n_draws, options.attempts, options.threads or usable_cores())
    try:
        draws = sample_nuts(density, modes[0], how, rng, progress)
    except SamplingError as error:
        raise InputError(
            f"the {posterior.name} fit could not be sampled ({error}); "
            "check the model and its priors"
        ) from error
    if quick:
        draws.details.update(
            k_hat=quick.details["k_hat"], laplace_rejected="; ".join(quick.problems)
        )
    return Fit(posterior, modes, draws)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
