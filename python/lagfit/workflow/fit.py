"""The whole workflow: IID optimum, diagnosis, noise model, sampling, and VIRs."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
from threadpoolctl import threadpool_limits

from lagfit.caution import Caution, Flag
from lagfit.deadline import Deadline, OutOfTime, check_time, time_limit
from lagfit.errors import InputError
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.choice import choose_engine
from lagfit.inference.curve import Curve
from lagfit.inference.engine import SamplingError
from lagfit.inference.laplace import around_optimum, sample_laplace
from lagfit.inference.nuts import Sampling, sample_nuts
from lagfit.inference.outline import outline_of
from lagfit.models.catalogue import ModelLike
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.progress import WARNING, Progress, silent
from lagfit.report.result import Result
from lagfit.report.store import SUMMARY, check_destination
from lagfit.series.sources import Data
from lagfit.workflow.effort import effort_for
from lagfit.workflow.fitted import Fit
from lagfit.workflow.noise_plan import NoisePlan, examine, plan_noise
from lagfit.workflow.options import FitKeywords, Options, generator, named_keywords
from lagfit.workflow.prepare import prepare
from lagfit.workflow.summarise import summarise


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `result` holds what was finished, and `folder` where it was saved."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result
        self.folder: Path | None = None


@named_keywords(FitKeywords)
def fit(
    model: ModelLike,
    data: "Data | None" = None,
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Progress = silent,
    **options: Unpack[FitKeywords],
) -> Result:
    """Fit a model under IID and under correlated noise, and compare the two.

    `model` is "constant", "logistic", "herg", "voltammetry", a model file or a `lagfit.Model`;
    or a PEtab problem's .yaml file, which carries its data.
    `data` is a path, a recording's name, a DataFrame, or (time, values). If `out` is given, the
    result and its report are written there. The options are those of `lagfit fit`:

    noise: "auto", a noise model such as "ar1" or "arma(2,1)", or a list of them.
    likelihood: "exact" or "conditional".    method: "nuts" or "laplace".
    engine: "auto", "cmdstan" or "embedded".    seed, draws, attempts, threads, search.
    time_limit: seconds, after which what is finished is returned, flagged `out_of_time`.
    priors: such as {"r": "normal(1, 1)"}.    fix: such as {"rho": 0.9}.    start, settings.
    every, time, value, sd, replicate, time_unit, time_origin, decimal, exclude: how to read.
    experiment, per_experiment, settings_from: runs under different conditions.
    lower_limit, upper_limit, beyond_limit: values that the instrument could not measure.
    derived: such as {"doubling": "log(2) / r"}.

    Check `result.converged`: a fit that fails its checks is returned, and marked as such.
    """
    chosen = Options.checked(options)
    problem = prepare(model, data, chosen)
    if out is not None:
        check_destination(Path(out))
    for caution in [*problem.dataset.cautions, *problem.cautions]:
        progress(WARNING + caution.text, None)
    try:
        result = fit_problem(problem, chosen, progress)
    except Interrupted as stop:
        if out is not None:  # beside an earlier result, which is worth more than this one
            stop.folder = Path(out, "interrupted") if Path(out, SUMMARY).exists() else Path(out)
            stop.result.save(stop.folder)
        raise
    if out is not None:
        progress("writing the report", None)
        result.save(out)
    return result


def fit_problem(problem: Problem, options: Options, progress: Progress = silent) -> Result:
    options = replace(options, engine=choose_engine(options.engine)[0])
    with threadpool_limits(1):  # BLAS threads only slow these shapes, and change the rounding
        fits: dict[int, Fit] = {}
        ranking: list[int] = []
        findings, lost = None, []
        with time_limit(options.time_limit) as deadline:
            curve = fit_accurately(problem, generator(options.seed), progress)
            try:
                findings = examine(curve, options, progress)
                plans, ranking = plan_noise(
                    findings, problem.outputs, options.requests(problem.outputs)
                )
                how = effort_for(curve, findings, plans, options)
                for i, plan in enumerate(plans):
                    check_time()
                    try:
                        fits[i] = sample_plan(curve, plan, how, options, progress)
                    except (InputError, SamplingError, np.linalg.LinAlgError) as error:
                        name = Posterior(problem, plan.specs).name
                        lost.append(_failed(name, error, needed=i in (0, ranking[0])))
            except (OutOfTime, KeyboardInterrupt) as stop:
                deadline.stopped_by(stop)
                lost.append(_stopped(deadline))
            else:
                if deadline.passed and not all(fit.converged for fit in fits.values()):
                    lost.append(_stopped(deadline))
        progress("working out the VIRs", None)
        findings = findings or examine(curve, replace(options, search="lazy"), silent)
        if 0 not in fits:
            iid = Posterior.iid(curve.problem)
            fits[0] = Fit(iid, [], around_optimum(iid, curve, generator(options.seed)), curve)
        made = [fits[i] for i in sorted(fits)]
        requested = [fits[i] for i in ranking if i in fits] or made[-1:]
        result = summarise(findings, made, requested, lost, options)
    if deadline.interrupted:
        raise Interrupted(result)
    return result


def sample_plan(
    curve: Curve, plan: NoisePlan, how: Sampling, options: Options, progress: Progress
) -> Fit:
    posterior = Posterior(curve.problem, plan.specs, options.likelihood == "exact")
    posterior.check()
    rng = generator(options.seed, posterior.name)
    outline = outline_of(posterior, curve, plan.processes, rng, progress)
    quick = sample_laplace(outline, rng, progress) if options.method == "laplace" else None
    if quick and not quick.problems:
        return Fit(posterior, outline.modes, quick, curve)
    draws = sample_nuts(outline, how, rng, progress)
    if quick:
        draws.details["k_hat"] = quick.details["k_hat"]
        draws.details["laplace_rejected"] = "; ".join(quick.problems)
    return Fit(posterior, outline.modes, draws, curve)


def _failed(name: str, error: Exception, needed: bool) -> Caution:
    doubt = f"the {name} fit failed"
    return Caution(Flag.FIT_FAILED, f"{doubt}: {error}", doubt * needed)


def _stopped(deadline: Deadline) -> Caution:
    if deadline.interrupted:
        doubt = "the fit was interrupted"
        return Caution(Flag.OUT_OF_TIME, f"{doubt}, so this is only what was finished", doubt)
    return Caution(
        Flag.OUT_OF_TIME,
        f"the time limit of {deadline.seconds:.3g} s was reached, so this is only what was "
        "finished; give more with --time-limit, or try --method laplace or --every",
        "the fit ran out of time",
    )
