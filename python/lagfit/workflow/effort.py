"""How hard to sample, from what is known before any sampling."""

import os
from collections.abc import Sequence
from dataclasses import replace

from lagfit.caution import Flag
from lagfit.diagnosis.findings import Findings
from lagfit.inference.curve import Curve
from lagfit.inference.nuts import Sampling
from lagfit.noise.spec import SLOW
from lagfit.workflow.cautions.misfit import signs_in_residuals
from lagfit.workflow.noise_plan import NoisePlan
from lagfit.workflow.options import Options

LONG_SERIES = 10_000  # its draws are dear, and all but independent
FEW_DRAWS = 300  # for each chain: about the least that passes the checks
ATTEMPTS = 4


def usual_effort(options: Options, observations: int) -> Sampling:
    draws = options.draws or (500 if observations > LONG_SERIES else 1000)
    threads = options.threads or usable_cores()
    return Sampling(options.engine, draws, options.attempts or ATTEMPTS, threads)


def effort_for(
    curve: Curve, findings: Sequence[Findings], plans: Sequence[NoisePlan], options: Options
) -> Sampling:
    """Whatever the user asked for is honoured."""
    work = len(curve.residuals) + curve.problem.solver_steps
    how = usual_effort(options, work)
    slow = any(SLOW in spec for plan in plans for spec in plan.specs)
    if slow and work > LONG_SERIES and not options.draws:
        how = replace(how, draws=FEW_DRAWS, warmup=60)
    if curve.problem.solver:  # whose gradients are too dear to learn by failed attempts
        how = replace(how, hard_draws=options.draws or FEW_DRAWS)
    if not options.attempts and _hopeless(curve, findings):
        how = replace(how, wary_draws=options.draws or FEW_DRAWS)
    return how


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _hopeless(curve: Curve, findings: Sequence[Findings]) -> bool:
    """Whether the verdict is already plain: the model is wrong, or there is no signal to fit."""
    astray = any(caution.flag is Flag.FAR_FROM_START for caution in curve.problem.cautions)
    return astray or curve.lost_in_noise or bool(signs_in_residuals(curve, findings))
