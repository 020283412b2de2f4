"""The paper's figures by name, and the files that each is written as."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import lagfit
from lagfit.errors import suggest
from lagfit.runtime.files import write_atomically
from lagfit.studies import claims, concepts, constant, herg, herg_figures, logistic, voltammetry
from lagfit.studies.drawing import Drawn
from lagfit.studies.study import NothingToDraw, Study
from lagfit.style import GREY, RED, rendered, styled

SIMULATED = "Synthetic data."


@dataclass(frozen=True)
class Target:
    shows: str
    draw: Callable[[Study], Drawn] | None  # None for the table of claims
    source: str = SIMULATED

    @property
    def needs_recordings(self) -> bool:
        return self.source not in (SIMULATED, "")


@dataclass(frozen=True)
class Made:
    name: str
    path: Path
    troubles: Sequence[str] = ()
    missing: str = ""  # why it could not be made


TARGETS = {
    "fig-1": Target("causes of autocorrelation", concepts.causes),
    "fig-2": Target("VIR curves: AR(1), MA(1), ARMA(1,1)", concepts.vir_curves, ""),
    "fig-3": Target("AR(1) and MA(2) series with ACFs", concepts.example_acfs),
    "fig-4": Target("logistic: posteriors", logistic.posteriors),
    "fig-5": Target("logistic: VIRs", logistic.virs),
    "fig-6": Target("hERG: IID against AR(1) posteriors", herg_figures.posteriors, herg.CREDIT),
    "fig-7": Target("hERG: VIRs", herg_figures.virs, herg.CREDIT),
    "fig-8": Target("electrochemistry: AICs", voltammetry.aics, voltammetry.CREDIT),
    "fig-9": Target("electrochemistry: posteriors", voltammetry.posteriors, voltammetry.CREDIT),
    "fig-s1": Target("MA(1): empirical and analytic VIRs", constant.ma1_virs),
    "fig-s2": Target("ARMA(1,1): empirical and analytic VIRs", constant.arma11_virs),
    "fig-s3": Target("logistic: point-estimate errors", logistic.errors),
    "fig-s4": Target("logistic: interval coverage", logistic.coverage),
    "fig-s5": Target("hERG: residual ACFs", herg_figures.residual_acfs, herg.CREDIT),
    "fig-s6": Target("hERG: best ARMA coefficients", herg_figures.best_arma, herg.CREDIT),
    "fig-s7": Target("hERG: AICs", herg_figures.aics, herg.CREDIT),
    "fig-s8": Target("hERG: posterior predictions", herg_figures.predictions, herg.CREDIT),
    "fig-s9": Target("hERG: point-estimate differences", herg_figures.differences, herg.CREDIT),
    "claims": Target(
        "the paper's numbers beside ours, with the hERG ARMA(1,1) fits", None, "all recordings"
    ),
}


def make_targets(
    names: Sequence[str], out: str | Path = "figures", **options: Any
) -> Iterator[Made]:
    """Make each target in turn. One that cannot be made does not stop the others."""
    for name in names:
        if name not in (*TARGETS, "all"):
            raise lagfit.InputError(f"unknown study {name!r}; {suggest(name, [*TARGETS, 'all'])}")
    folder = Path(out, "quick") if options.get("quick") else Path(out)
    for name in TARGETS if "all" in names else names:
        target, study = TARGETS[name], Study(folder / "cache", **options)
        stand_in = study.synthetic and target.needs_recordings
        stem = folder / (f"{name}-synthetic" if stand_in else name)
        try:
            path = _write(target, study, stem, stand_in)
        except lagfit.RecordingUnavailable as error:
            cure = (
                "`lagfit recordings fetch` gets them all, "
                "and SYNTHETIC=1 (--synthetic) runs on simulated stand-ins"
            )
            yield Made(name, stem, missing=f"{error}. {cure}")
        except NothingToDraw as error:
            yield Made(name, stem, missing=str(error))
        else:
            yield Made(name, path, list(dict.fromkeys(study.troubles)))


@styled()
def _write(target: Target, study: Study, stem: Path, stand_in: bool) -> Path:
    if target.draw is None:
        table = claims.claims(study)
        notes = "".join(f"\n{line}\n" for line in _alerts(study, stand_in))
        files = {".md": (claims.markdown(table) + notes).encode()}
    else:
        figure, table = target.draw(study)
        _sign(figure, "" if stand_in else target.source, _alerts(study, stand_in))
        files = {".png": rendered(figure, "png", 120), ".pdf": rendered(figure, "pdf")}
    if stand_in or target.source == SIMULATED:
        table = table.assign(source="synthetic")
    files[".csv"] = table.to_csv(index=False, float_format="%.8g").encode()
    for suffix, content in files.items():
        write_atomically(stem.with_suffix(suffix), content)
    return stem.with_suffix(next(iter(files)))


def _alerts(study: Study, stand_in: bool) -> list[str]:
    alerts = ["SYNTHETIC: simulated stand-ins, not the recordings."] if stand_in else []
    if study.quick:
        alerts.append("QUICK: a small version, not the paper's size.")
    if troubles := list(dict.fromkeys(study.troubles)):
        more = f", and {len(troubles) - 1} more" if len(troubles) > 1 else ""
        alerts.append(f"Not every fit is sound: {troubles[0][:60]}{more}.")
    return alerts


def _sign(figure: Figure, source: str, alerts: list[str]) -> None:
    """Say under the figure where its data is from, and anything that limits it."""
    if lines := [*filter(None, [source]), *alerts]:
        figure.supxlabel(
            "\n".join(lines), x=0.01, ha="left", fontsize=8, color=RED if alerts else GREY
        )
