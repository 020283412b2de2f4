"""The whole workflow: IID optimum, diagnosis, noise model, sampling, and VIRs."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from threadpoolctl import threadpool_limits

from lagfit.errors import InputError
from lagfit.models.catalogue import ModelLike
from lagfit.models.problem import Problem
from lagfit.reading.sources import Data
from lagfit.records.caution import Caution, Flag
from lagfit.report.result import Result
from lagfit.report.store import SUMMARY, check_destination
from lagfit.runtime.deadline import Deadline, OutOfTime, time_limit
from lagfit.runtime.progress import WARNING, Progress, silent
from lagfit.workflow.fitting import Fitting, best_fit
from lagfit.workflow.noise_plan import examine, plan_noise
from lagfit.workflow.options import FitKeywords, Options, named_keywords
from lagfit.workflow.prepare import prepare
from lagfit.workflow.summarise import summarise


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `result` holds what was finished, and `folder` where it was saved."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result
        self.folder: Path | None = None


class NotSaved(InputError):
    """A fit that was finished could not be written. `result` holds it, to be saved elsewhere."""

    result: Result

    @classmethod
    def of(cls, result: Result, cause: Exception) -> "NotSaved":
        known = isinstance(cause, InputError)
        error = cls(str(cause) if known else f"cannot write the result ({cause!r})")
        error.result = result
        return error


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

    The keyword options are those of `lagfit fit`:

    - `noise`: "auto", "anchored", a noise model such as "ar1" or "arma(2,1)", or a list of them.
    - `likelihood`: "exact" or "conditional".
    - `method`: "auto", "quick" or "profile" (which sample nothing), "nuts" or "laplace".
    - `engine`: "auto", "cmdstan" or "embedded".
    - `seed`, `draws`, `attempts`, `threads`, `search`: how to sample, and how hard.
    - `time_limit`: seconds, after which what is finished is returned, flagged `out_of_time`.
    - `priors`, `fix`, `start`, `settings`: by name, as in `priors={"r": "normal(1, 1)"}`.
    - `time`, `value`, `sd`, `replicate`, `table`, `sweeps`, `where`: which of the data to read.
    - `time_unit`, `time_origin`, `decimal`: how to read it.
    - `every`, `exclude`, `window`: which samples to keep.
    - `experiment`, `per_experiment`, `settings_from`: runs under different conditions.
    - `population`: parameters that vary between those runs, around a value that is reported.
    - `group`, `reference`, `share`: compare groups of those runs, such as treatments.
    - `plate_map`, `blank`: each well's group, and the wells to subtract.
    - `lower_limit`, `upper_limit`, `beyond_limit`: values that the instrument could not measure.
    - `family`: "poisson" or "negative_binomial" for counts, or "student_t" for outliers.
    - `derived`: such as `{"doubling": "log(2) / r"}`.

    Args:
        model: "constant", "logistic", "herg", "voltammetry", a model file, a `lagfit.Model`, or
            a PEtab problem's .yaml file.
        data: A path, a recording's name, a DataFrame, or (time, values). A PEtab problem carries
            its data, and takes None.
        out: A folder for the result and its report. By default nothing is written.
        progress: Called with the name of each stage, and the share of it that is done or None.
        **options: As listed above. Where a list of values is given, the first is the default.

    Returns:
        The fits, their VIRs and the verdict. Check `converged`: a fit that fails its checks is
            returned, and marked as such.

    Raises:
        InputError: If the model, the data or an option cannot be used. It names the cure.
        NotSaved: If the result cannot be written to `out` after all. It holds the result.
        Interrupted: On Ctrl-C. It holds what was finished.
    """
    chosen = Options.checked(options)
    deadline = Deadline(chosen.time_limit)
    problem = prepare(model, data, chosen)
    if out is not None:
        check_destination(Path(out))
    for caution in [*problem.dataset.cautions, *problem.cautions]:
        progress(WARNING + caution.text, None)
    try:
        result = fit_problem(problem, chosen, progress, deadline)
        if out is not None:
            with time_limit(deadline.for_report()):
                _save(result, Path(out), progress)
    except Interrupted as stop:
        if out is not None:  # beside an earlier result, which is worth more than this one
            stop.folder = Path(out, "interrupted") if Path(out, SUMMARY).exists() else Path(out)
            deadline.interrupted = True
            try:
                with time_limit(deadline.for_report()):
                    stop.result.save(stop.folder)
            except Exception as error:
                raise NotSaved.of(stop.result, error) from error
        raise
    return result


def _save(result: Result, folder: Path, progress: Progress) -> None:
    """Whatever stops it carries the result."""
    try:
        progress("writing the report", None)
        result.save(folder)
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    except Exception as error:
        raise NotSaved.of(result, error) from error


def fit_problem(
    problem: Problem, options: Options, progress: Progress = silent, begun: Deadline | None = None
) -> Result:
    options = replace(options, engine=options.engine_for(problem))
    with threadpool_limits(1):  # BLAS threads only slow these shapes, and change the rounding
        findings, stopped = None, []
        with time_limit(begun or options.time_limit) as deadline:
            curve = best_fit(problem, options.seed, progress)
            work = Fitting(curve, options, progress)
            try:
                findings = examine(curve, options, progress)
                work.run(findings, plan_noise(findings, curve.problem, options))
            except (OutOfTime, KeyboardInterrupt) as stop:
                deadline.stopped_by(stop)
                stopped = [_stopped(deadline)]
            if deadline.passed and not all(fit.converged for fit in work.fits.values()):
                stopped = [_stopped(deadline)]
        findings = findings or examine(curve, replace(options, search="lazy"), silent)
        made, requested = work.finished(findings, deadline)
        if made[-1].anchored and deadline.passed:
            stopped = [_stopped(deadline)]
        progress("working out the VIRs", None)
        result = summarise(work.findings, made, requested, work, stopped, deadline)
    if deadline.interrupted:
        raise Interrupted(result)
    return result


def _stopped(deadline: Deadline) -> Caution:
    if deadline.interrupted:
        doubt = "the fit was interrupted"
        return Caution(Flag.OUT_OF_TIME, f"{doubt}, so this is only what was finished", doubt)
    return Caution(
        Flag.OUT_OF_TIME,
        f"the time limit of {deadline.seconds:.4g} s was too short, so this is only what was "
        "finished; give more with --time-limit, or thin the data with --every",
        "the fit ran out of time",
    )
