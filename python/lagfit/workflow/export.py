"""Write a fit out for plain CmdStan."""

import os
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
from threadpoolctl import threadpool_limits

from lagfit.errors import InputError, suggest
from lagfit.inference.engine import to_json
from lagfit.inference.nuts import SHORT_WARMUP, Nuts
from lagfit.models.catalogue import ModelLike
from lagfit.models.codegen.likelihood import GENERATED
from lagfit.models.codegen.program import compose
from lagfit.reading.sources import Data
from lagfit.runtime.files import require_writable, write_atomically
from lagfit.runtime.progress import WARNING, Progress, silent
from lagfit.workflow.anchored import Anchor
from lagfit.workflow.anchoring import Anchoring, Trial, why_anchored
from lagfit.workflow.cautions.misfit import signs_of_misfit
from lagfit.workflow.fitting import approximate, best_fit
from lagfit.workflow.noise_plan import examine, plan_noise
from lagfit.workflow.options import FitKeywords, Options, named_keywords
from lagfit.workflow.prepare import prepare

_MARK = "// Exported by lagfit."
_FILES = ("model.stan", "data.json", "inits.json", "metric.json")
COMMAND = (
    f"./model sample num_warmup={SHORT_WARMUP} adapt init_buffer=0 window=0 term_buffer=0 "
    "algorithm=hmc metric=dense_e metric_file=metric.json data file=data.json init=inits.json"
)


@named_keywords(FitKeywords)
def export(
    model: ModelLike,
    data: "Data | None",
    out: str | os.PathLike[str],
    *,
    generate: str | Sequence[str] = (),
    progress: Progress = silent,
    **options: Unpack[FitKeywords],
) -> Path:
    """Write the Stan program of a fit, with just the signal, noise and priors that it uses.

    Args:
        model: As for `fit`.
        data: As for `fit`.
        out: The folder. It gets model.stan, data.json, the posterior's centre as inits.json, and
            its covariance as metric.json.
        generate: Quantities to add: "log_lik", each value's log density given the others, and
            "y_rep", data drawn from the model. By default there are none.
        progress: Called with the name of each stage, and the share of it that is done or None.
        **options: Those of `fit`, with one noise model.

    Returns:
        The path of model.stan.
    """
    named = [generate] if isinstance(generate, str) else generate
    wanted = list(dict.fromkeys(word.strip() for item in named for word in str(item).split(",")))
    if unknown := [name for name in wanted if name not in GENERATED]:
        raise InputError(
            f"an export cannot generate {unknown[0]!r}; {suggest(unknown[0], GENERATED)}"
        )
    chosen = Options.checked({"search": "lazy", **options})
    problem, folder = prepare(model, data, chosen), Path(out)
    if len(chosen.requests(problem.outputs)) > 1:
        raise InputError("export writes one noise model; give --noise once")
    if chosen.anchored:
        raise InputError("the anchored fit has no Stan program; name a noise model, or use auto")
    if wanted and problem.sampled.censored:
        raise InputError(
            f"an exported program cannot generate {' or '.join(wanted)} with censored values; "
            "leave out --generate, or get both for the measured values from the result of a fit "
            "with to_arviz(), or drop the censored ones with --beyond-limit gap, which is biased"
        )
    require_writable(folder)
    path = folder / _FILES[0]
    ours = path.is_file() and path.read_bytes().startswith(_MARK.encode())
    for name in _FILES:
        if (folder / name).exists() and not ours:
            raise InputError(f"{folder / name} exists and is not from lagfit; choose another --out")
    with threadpool_limits(1):
        curve = best_fit(problem, chosen.seed, progress)
        findings = examine(curve, chosen, progress)
        plans = plan_noise(findings, curve.problem, chosen)
        plan = plans.each[0 if problem.has_families else plans.ranking[0]]
        approximation = approximate(curve, plan, chosen, progress)
        approximation.rescale = False  # so that the program has the priors as they were given
        approximation.adapt(4000, 4096)
        nuts = Nuts(approximation, 1000, "cmdstan", 1)
        posterior = nuts.density.posterior
        sampled = Trial(approximation.posterior.unconstrain(approximation.modes[0])[: len(curve.z)])
        misfits = bool(signs_of_misfit(curve, findings))
        reason = plans.automatic and why_anchored(
            Anchor(curve, curve.z, findings), misfits, sampled
        )
    caution = _instead_of_anchored(reason, posterior.name) if reason else ""
    if caution and progress is silent:
        warnings.warn(caution, stacklevel=2)
    elif caution:
        progress(WARNING + caution, None)
    program = compose(posterior, literal=True, generate=wanted)
    synthetic = " The data is synthetic." * problem.dataset.synthetic
    command = textwrap.wrap(COMMAND, 90)
    header = [f"{_MARK}{synthetic} Compile it with CmdStan's make, then run this, as one line:"]
    header += [f"//   {part}" for part in command]
    header += [f"// {part}" for part in textwrap.wrap(f"Warning: {caution}." * bool(caution), 95)]
    contents = [
        "\n".join([*header, "//", program.code]),
        to_json(program.data),
        to_json(program.by_name(posterior.constrain(nuts.centre))),
        to_json({"inv_metric": nuts.metric[np.ix_(program.order, program.order)]}),
    ]
    for name, content in zip(_FILES, contents, strict=True):
        write_atomically(folder / name, content)
    return path


def _instead_of_anchored(reason: Anchoring, noise: str) -> str:
    said = (
        f"`lagfit fit` would report the anchored fit, because {reason.value}. That has no program"
    )
    if reason is Anchoring.FAMILY or noise == "iid":
        return f"{said}, so this one takes the values as independent, and may be too sure"
    return (
        f"{said}, so this one has {noise} noise, under which the curve may leave the data; "
        "--noise iid gives the anchored fit's curve"
    )
