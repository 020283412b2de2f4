"""Figures 8 and 9: AC voltammetry of ferricyanide."""

import pandas as pd

import lagfit
from lagfit.records.schema import DiagnosisSummary
from lagfit.studies.drawing import (
    NOISE_NAMES,
    NOISE_STYLE,
    Drawn,
    aic_bars,
    aic_table,
    panels,
    whiskers,
)
from lagfit.studies.study import Study
from lagfit.style import BLUE

CREDIT = "fe-gc01: the PINTS team; set-up in Morris et al. 2015."
_SHOWN = {
    "k0": ("$k_0$ (cm/s)", 1.0),
    "e0": ("$E_0$ (V)", 1.0),
    "alpha": (r"$\alpha$", 1.0),
    "c_dl": ("$C_{dl}$ (\u00b5F/cm\u00b2)", 1e6),
    "r_u": ("$R_u$ (\u03a9)", 1.0),
    "frequency": ("frequency (Hz)", 1.0),
}


def diagnosis(study: Study) -> DiagnosisSummary:
    name, data, options = _recording(study)
    [(_, outcome)] = study.run([({}, lagfit.diagnosis_job(name, "voltammetry", data, **options))])
    return outcome.summary


def estimates(study: Study) -> pd.DataFrame:
    name, data, options = _recording(study)
    job = study.fit_job(
        name, "voltammetry", data, **options | lagfit.FitKeywords(noise=["ar1", "arma11"])
    )
    return study.estimates([({}, job)])


def aics(study: Study) -> Drawn:
    rows = aic_table(diagnosis(study))
    figure, axes = panels(1, 1, 6.5, 4)
    aic_bars(axes[0, 0], rows, BLUE)
    axes[0, 0].set(xlabel="noise model", ylabel="AIC over the least (%)")
    return figure, rows.drop(columns="label")


def posteriors(study: Study) -> Drawn:
    table = estimates(study)
    table = table[table["parameter"].isin(_SHOWN)][
        ["noise", "parameter", "median", "lower", "upper", "converged"]
    ]
    figure, axes = panels(2, 3, 10, 5.6)
    for ax, (name, (label, factor)) in zip(axes.flat, _SHOWN.items(), strict=True):
        for position, (noise, style) in enumerate(NOISE_STYLE.items()):
            row = table[(table["noise"] == noise) & (table["parameter"] == name)]
            whiskers(
                ax,
                [position],
                row.assign(**{k: factor * row[k] for k in ("median", "lower", "upper")}),
                style,
            )
        ax.set_xticks(range(3), [NOISE_NAMES[noise] for noise in NOISE_STYLE])
        ax.set(ylabel=label, xlim=(-0.5, 2.5))
    return figure, table


def _recording(study: Study) -> tuple[str, str | pd.DataFrame, lagfit.FitKeywords]:
    options = study.size(
        lagfit.FitKeywords(), lagfit.FitKeywords(every=12, settings={"refine": 1 / 4})
    )
    if not study.synthetic:
        return "fe-gc01", "fe-gc01", options
    noise = {"sigma": 1.0, "rho": 0.96, "phi": -0.68}
    return "synthetic", lagfit.simulate("voltammetry", noise, noise="arma11"), options
