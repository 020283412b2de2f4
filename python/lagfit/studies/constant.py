"""Figures S1 and S2: a constant mean under MA(1) and ARMA(1,1) noise with known coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import lagfit
from lagfit.studies.drawing import Drawn, cross_out, jittered, one_legend, panels
from lagfit.studies.study import Study, replicates
from lagfit.style import BLUE, COLOURS, MARKERS

PRIORS = {"mu": "uniform(-100, 100)", "sigma": "uniform(0, 100)"}


def ma1_estimates(study: Study) -> pd.DataFrame:
    return _estimates(study, "ma1", [0.0])


def arma11_estimates(study: Study) -> pd.DataFrame:
    return _estimates(study, "arma11", study.size([0.3, 0.6, 0.9], [0.3, 0.9]))


def ma1_virs(study: Study) -> Drawn:
    return _draw(ma1_estimates(study), [BLUE], "linear")


def arma11_virs(study: Study) -> Drawn:
    return _draw(arma11_estimates(study), COLOURS, "log")


def _estimates(study: Study, noise: str, rhos: Sequence[float]) -> pd.DataFrame:
    jobs = []
    for rho in rhos:
        for phi in study.size([0.1, 0.3, 0.5, 0.7, 0.9], [0.1, 0.9]):
            fixed = {"phi": phi} | ({"rho": rho} if noise == "arma11" else {})
            seed = round(1e4 * rho + 100 * phi)
            data = replicates(
                "constant",
                {"mu": 10, "sigma": 0.1, **fixed},
                study.size(10, 2),
                noise=noise,
                seed=seed,
            )
            for i, series in enumerate(data, 1):
                label = f"{noise}, rho {rho}, phi {phi}, replicate {i}"
                job = study.fit_job(
                    label,
                    "constant",
                    series,
                    noise=noise,
                    fix=fixed,
                    priors=PRIORS,
                    draws=1000,
                    seed=100 * seed + i,
                )
                jobs.append(
                    ({"rho": rho, "phi": phi, "replicate": i, "theory": lagfit.vir(rho, phi)}, job)
                )
    return study.estimates(jobs)


def _draw(estimates: pd.DataFrame, colours: Sequence[str], scale: str) -> Drawn:
    table = estimates.dropna(subset="vir")[
        ["rho", "phi", "replicate", "vir", "theory", "converged"]
    ]
    figure, axes = panels(1, 1, 6.5, 4.2)
    ax, phi = axes[0, 0], np.linspace(0, 1, 51)
    for (rho, rows), colour, marker in zip(table.groupby("rho"), colours, MARKERS, strict=False):
        x = jittered(rows["phi"], 0.015)
        ax.plot(
            x,
            rows["vir"],
            marker,
            color=colour,
            ms=4,
            alpha=0.8,
            label=rf"$\rho$ = {rho}" if rho else "one replicate",
        )
        ax.plot(phi, [lagfit.vir(rho, value) for value in phi], "--", color=colour)
        cross_out(ax, x, rows["vir"], rows["converged"])
    ax.plot([], [], "--", color="black" if len(colours) > 1 else colours[0], label="theory")
    ax.set(xlabel=r"$\phi$", ylabel=r"VIR of $\mu$", yscale=scale)
    if scale == "log":
        ax.set_yticks([2, 3, 5, 10, 20, 30], ["2", "3", "5", "10", "20", "30"])
        ax.tick_params(which="minor", labelleft=False)
    one_legend(figure)
    return figure, table
