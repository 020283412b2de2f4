"""Write the synthetic example data: data/examples/*.csv and stan/examples/*.json."""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import lagfit

ROOT = Path(__file__).resolve().parents[1]
# For each shipped program: a small simulation, and the settings that both it and the fit use.
STAN_EXAMPLES: dict[str, tuple[str, dict[str, float], dict[str, Any]]] = {
    "constant": ("1:200:200", {"sigma": 0.1}, {}),
    "logistic": ("0:20:201", {"sigma": 1}, {}),
    "herg": ("0.01:15.39:770", {"sigma": 5}, {"ramp_resolution": 1}),
    "voltammetry": ("0:1.2:601", {"sigma": 1}, {"scan_rate": 1, "refine": 0.125}),
}


def write_csv(name: str, recipe: dict[str, Any]) -> None:
    folder, rng = ROOT / "data" / "examples", np.random.default_rng(1)
    model = folder / f"{name}.toml"
    times = recipe["times"]
    if recipe.get("irregular"):
        first, last, count = map(float, times.split(":"))
        times = np.unique(rng.uniform(first, last, int(count)).round(4))
    data = lagfit.simulate(
        model if model.exists() else name, recipe["parameters"], times=times, noise=recipe["noise"]
    )
    for column in data.columns[1:-1]:
        data.loc[rng.random(len(data)) < recipe.get("missing", 0), column] = np.nan
    data.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")


def write_json(name: str, times: str, values: dict[str, float], settings: dict[str, Any]) -> None:
    data = lagfit.simulate(
        name, {**values, "rho": 0.6}, times=times, noise="ar1", settings=settings
    )
    with tempfile.TemporaryDirectory() as scratch:
        lagfit.export(name, data.round(5), scratch, noise="ar1", settings=settings)
        for source, suffix in [("data.json", ".json"), ("inits.json", ".inits.json")]:
            text = Path(scratch, source).read_text()
            (ROOT / "stan" / "examples" / f"{name}{suffix}").write_text(text)


if __name__ == "__main__":
    for example, recipe in tomllib.loads((ROOT / "data/examples/truth.toml").read_text()).items():
        write_csv(example, recipe)
    for program, arguments in STAN_EXAMPLES.items():
        write_json(program, *arguments)
