"""Write a fit out for plain CmdStan."""

import os
from pathlib import Path
from typing import Unpack

from threadpoolctl import threadpool_limits

from lagfit.errors import InputError
from lagfit.files import write_atomically
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.engine import to_json
from lagfit.inference.nuts import SHORT_WARMUP, Nuts
from lagfit.models.catalogue import ModelLike
from lagfit.progress import Progress, silent
from lagfit.series.sources import Data
from lagfit.workflow.fitting import approximate
from lagfit.workflow.noise_plan import examine, plan_noise
from lagfit.workflow.options import FitKeywords, Options, generator, named_keywords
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
    progress: Progress = silent,
    **options: Unpack[FitKeywords],
) -> Path:
    """Write one self-contained model.stan, with data.json, and the posterior's centre as inits.json
    and its covariance as metric.json. The options are those of `fit`, with one noise model."""
    chosen = Options.checked({"search": "lazy", **options})
    problem, folder = prepare(model, data, chosen), Path(out)
    if len(chosen.requests(problem.outputs)) > 1:
        raise InputError("export writes one noise model; give --noise once")
    if chosen.anchored:
        raise InputError("the anchored fit has no Stan program; name a noise model, or use auto")
    program = folder / _FILES[0]
    ours = program.is_file() and program.read_bytes().startswith(_MARK.encode())
    for name in _FILES:
        if (folder / name).exists() and not ours:
            raise InputError(f"{folder / name} exists and is not from lagfit; choose another --out")
    with threadpool_limits(1):
        curve = fit_accurately(problem, generator(chosen.seed), progress)
        plans = plan_noise(examine(curve, chosen, progress), curve.problem, chosen)
        approximation = approximate(curve, plans.each[plans.ranking[0]], chosen, progress)
        approximation.rescale = False  # so that the program has the priors as they were given
        approximation.adapt(4000, 4096)
        nuts = Nuts(approximation, 1000, "cmdstan", 1)
    posterior = nuts.density.posterior
    free = posterior.labels[len(problem.priors) + len(posterior.specs) :]
    ending = ", and is synthetic." if problem.dataset.synthetic else "."
    header = [
        f"{_MARK} data.json sets {posterior.name} noise{ending}",
        f"// `coef` holds: {', '.join(free) or 'nothing'}. Compile it with CmdStan's make, then:",
        f"//   {COMMAND}",
    ]
    contents = [
        "\n".join([*header, "", problem.program]),
        to_json(posterior.stan_data()),
        to_json(posterior.stan_values(nuts.centre)),
        to_json({"inv_metric": nuts.metric}),
    ]
    for name, content in zip(_FILES, contents, strict=True):
        write_atomically(folder / name, content)
    return program
