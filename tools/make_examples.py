"""Write the synthetic example data, in data/examples/."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import lagfit

ROOT = Path(__file__).resolve().parents[1]


def write_csv(name: str, recipe: dict[str, Any]) -> None:
    folder, rng = ROOT / "data" / "examples", np.random.default_rng(1)
    model = folder / f"{name}.toml"
    times = recipe["times"]
    if recipe.get("irregular"):
        first, last, count = map(float, times.split(":"))
        times = np.unique(rng.uniform(first, last, int(count)).round(4))
    source = model if model.exists() else recipe.get("formula", name)
    data = lagfit.simulate(source, recipe["parameters"], times=times, noise=recipe["noise"])
    for column in data.columns[1:-1]:
        data.loc[rng.random(len(data)) < recipe.get("missing", 0), column] = np.nan
    data.to_csv(folder / f"{name}.csv", index=False, float_format="%.6g")


def write_dosing() -> None:
    """Three subjects in NONMEM's layout. The third gets infusions."""
    model = lagfit.Model(
        parameters={"k": "lognormal(0, 1)", "V": "lognormal(0, 1)"},
        states={"amount": {"initial": "0", "rate": "-k * amount", "dose": "AMT"}},
        outputs={"DV": "amount / V"},
    )
    parts = []
    for subject, amount, rate in [(1, 100, 0), (2, 50, 0), (3, 200, 100)]:
        samples = pd.DataFrame({"TIME": np.arange(1, 97) / 4, "AMT": 0, "RATE": 0, "EVID": 0})
        doses = pd.DataFrame({"TIME": [0, 12], "AMT": amount, "RATE": rate, "EVID": 1})
        parts.append(pd.concat([samples, doses]).sort_values("TIME", kind="stable"))
        parts[-1].insert(0, "ID", subject)
    values = {"k": 0.2, "V[1]": 8, "V[2]": 10, "V[3]": 14, "sigma": 0.1, "rho": 0.7}
    data = lagfit.simulate(model, values, at=pd.concat(parts), noise="ar1").round(2)
    data.to_csv(ROOT / "data" / "examples" / "dosing.csv", index=False, float_format="%.6g")


def plate_text(wells: list[str], seed: int = 1) -> str:
    """A day's growth as a plate reader exports it. The last two wells lyse and stay empty."""
    rng, hours = np.random.default_rng(seed), np.arange(145) / 6
    rate = rng.uniform(0.4, 0.9, (len(wells), 1))
    size = rng.uniform(0.6, 1.2, rate.shape) / (1 + 99 * np.exp(-rate * hours))
    size[-1], size[-2] = 0, size[-2] * np.exp(-0.4 * np.maximum(hours - 13, 0))
    density = 0.09 + size + lfilter([0.003], [1, -0.7], rng.normal(size=size.shape))
    glow = 900 * size + rng.normal(40, 6, size.shape)
    lines = ["Synthetic data, in the layout of a plate reader", "Interval\t0:10:00", "Reads\t145"]
    for title, values, digits in [("OD600", density, 3), ("GFP", glow, 0)]:
        lines += ["", title, "", "\t".join(["Time", f"T\u00b0 {title}", *wells])]
        for i, row in enumerate(values.T):
            cells = [f"{i // 6}:{i % 6}0:00", f"{rng.normal(30, 0.05):.1f}"]
            lines.append("\t".join([*cells, *(f"{x:.{digits}f}" for x in row)]))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for example, recipe in tomllib.loads((ROOT / "data/examples/truth.toml").read_text()).items():
        write_csv(example, recipe)
    write_dosing()
    plate = plate_text(["A1", "A2", "B1", "B2"])
    (ROOT / "data" / "examples" / "plate.txt").write_text(plate, encoding="utf-8")
