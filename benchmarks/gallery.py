"""Run the manual's examples on real files, and write their tables and pictures into it."""

import contextlib
import io
import re
import shlex
import subprocess
import tempfile
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from PIL import Image

import lagfit
from benchmarks.common import DOCS, publish, real_folder
from benchmarks.real_noise import folder as noise_folder
from lagfit.cli import main
from lagfit.runtime.files import shipped, write_atomically
from lagfit.style import rendered

# A code block after <!-- file: NAME --> is saved under that name. One after <!-- run --> is run.
BLOCK = re.compile(r"(?s)<!-- (?:file: (\S+)|run) -->\n```(\w+)\n(.*?)```")
DPI = 120
# For each result of a page, the parameters to report and the plots to show.
SHOWN = {
    "gallery": {
        "recovery": (["plateau", "tau_fast", "tau_slow"], ["fit", "residuals"]),
        "plate": (["r", "kappa"], ["fit", "each experiment's r"]),
        "lifetime": (["tau1", "tau2"], ["fit", "residuals"]),
        "channel": (["g_kr"], ["fit", "residuals"]),
        "dosing": (["clearance", "half_life"], ["fit", "each experiment's clearance"]),
    },
    "two-models": {"sensor": (["gain", "tau", "tau_sensor"], ["fit", "residuals"])},
}


def blocks(page: Path) -> list[tuple[str, str, str]]:
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def run_page(page: Path, command: Callable[[list[str]], None]) -> dict[str, Any]:
    """Run its examples in the current folder. Returns the names that its Python defines."""
    given = [shipped("data"), noise_folder() / "model_vc_step.abf"]
    for path in [*given, *real_folder().glob("*.[ct][sx][vt]"), *DOCS.glob("data/*.xlsx")]:
        Path(path.name).symlink_to(path)
    names: dict[str, Any] = {}
    for name, language, code in blocks(page):
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                command(shlex.split(line, comments=True)[1:])
    return names


def draw(file: str, result: lagfit.Result, names: list[str], inches: tuple[float, float]) -> None:
    """Some plots of a result's report, side by side, as a picture of the manual."""
    figures, (width, height) = result.figures(), (round(DPI * x) for x in inches)
    strip = Image.new("RGB", (len(names) * width, height), "white")
    for i, name in enumerate(names):
        figures[name].set_size_inches(inches)
        strip.paste(Image.open(io.BytesIO(rendered(figures[name], "png", DPI))), (width * i, 0))
    strip.save(DOCS / "figures" / file, optimize=True)


def number(x: float) -> str:
    return f"{float(f'{x:.3g}'):,.0f}" if abs(x) >= 100 else f"{x:#.3g}"


def ranges(found: lagfit.Improvement, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "parameter": f"`{name}`",
            "as fitted": number(row["estimate"]),
            **{f"`{k}`": number(each.loc[name, "estimate"]) for k, each in found.moved.items()},
            "range to report": f"{number(row['range_lower'])} to {number(row['range_upper'])}",
        }
        for name, row in found.ranges().loc[names].iterrows()
    )


def show_improvement(result: lagfit.Result) -> None:
    found = lagfit.improve(result)
    publish("gallery/improved.md", ranges(found, SHOWN["gallery"]["recovery"][0]))
    write_atomically(
        DOCS / "figures" / "gallery-improved.png", rendered(found.figure(), "png", DPI)
    )


def reported(result: lagfit.Result, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "parameter": f"`{name}`",
            "estimate": number(row["estimate"]),
            "IID 95%": f"{number(row['iid_lower'])} to {number(row['iid_upper'])}",
            "95% to report": f"{number(row['lower'])} to {number(row['upper'])}",
        }
        for name, row in result.table().loc[names].iterrows()
    )


def _succeed(arguments: list[str]) -> None:
    if status := main(arguments):
        raise SystemExit(status)


def write_demo() -> None:
    """Copy the table and the verdict that `make demo` prints into the README."""
    readme = DOCS.parent / "README.md"
    printed = subprocess.check_output(["make", "--silent", "demo"], cwd=readme.parent, text=True)
    _, table, verdict, *_ = printed.split("\n\n")
    rows = [line for line in table.splitlines() if not line.startswith("The report")]
    shown = "\n".join([*rows, "", textwrap.fill(verdict, 110)])
    text = readme.read_text(encoding="utf-8")
    place = re.compile(r"(?s)(?<=<!-- make demo -->\n```\n).*?(?=\n```)")
    write_atomically(readme, place.sub(lambda _: shown, text))


if __name__ == "__main__":
    write_demo()
    for stem, shown in SHOWN.items():
        with tempfile.TemporaryDirectory() as scratch:
            with contextlib.chdir(scratch):
                run_page(DOCS / f"{stem}.md", _succeed)
            folders = Path(scratch, "results")
            for name, (parameters, plots) in shown.items():
                result = lagfit.load(folders / name)
                publish(f"gallery/{name}.md", reported(result, parameters))
                draw(f"gallery-{name}.png", result, plots, (4.4, 3.3))
            if stem == "gallery":
                show_improvement(lagfit.load(folders / "recovery"))
            if stem == "two-models":
                table = lagfit.compare(*(lagfit.load(folders / x) for x in ("delay", "sensor")))
                table = table[["log_evidence", "iid_log_evidence"]].round(1)
                table.columns = ["log evidence", "under IID noise"]
                publish("gallery/evidence.md", table.rename_axis("model").reset_index())
    result = lagfit.fit("herg", "lei-a13", noise=["ar1", "arma11"], engine="embedded")
    draw("recording.png", result, ["fit", "autocorrelation", "posterior of p1"], (3.6, 2.6))
