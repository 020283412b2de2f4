"""The cost of a gradient, as the number of experiments grows. The data is synthetic."""

from functools import partial

import numpy as np
import pandas as pd

import lagfit
from benchmarks.common import publish
from benchmarks.timing import Work, least_seconds
from lagfit.inference.embedded import Density
from lagfit.inference.optimum import first_start
from lagfit.models.posterior import Posterior
from lagfit.noise.spec import parse_noise
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

COUNTS = [1, 10, 50, 200]
_PARAMETERS = {
    "k": "lognormal(log(0.2), 1)",
    "V": {"prior": "lognormal(2, 1)", "per": "experiment"},
}
MODELS = {
    "an ODE with doses": lagfit.Model(
        parameters=_PARAMETERS,
        states={"x": {"initial": "0", "rate": "-k * x", "dose": [[0, 100], [12, 100]]}},
        outputs={"y": "x / V"},
    ),
    "a closed form": lagfit.Model(parameters=_PARAMETERS, outputs={"y": "100 * exp(-k * t) / V"}),
}


def gradient(model: lagfit.Model, count: int) -> Work:
    """Under AR(1) noise, with 100 samples and a parameter of its own in each experiment."""
    times = np.linspace(0.1, 24, 100)
    design = pd.concat(pd.DataFrame({"experiment": i, "time": times}) for i in range(count))
    problem = prepare(model, lagfit.simulate(model, {"sigma": 0.1}, at=design), Options())
    density = Density(Posterior(problem, (parse_noise("ar1"),)))
    return partial(density, np.append(first_start(problem), [-2, 0.5]))


if __name__ == "__main__":
    rows = []
    for name, model in MODELS.items():
        seconds = least_seconds([gradient(model, count) for count in COUNTS])
        ratios = {
            f"{n} over 1": f"{s / seconds[0]:.0f}" for n, s in zip(COUNTS, seconds, strict=True)
        }
        del ratios["1 over 1"]
        rows.append({"signal": name, "microseconds for 1": f"{1e6 * seconds[0]:.0f}", **ratios})
    publish("benchmark/experiments.md", pd.DataFrame(rows))
