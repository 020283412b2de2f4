"""Figures 4, 5, S3 and S4: logistic growth with AR(1) noise."""

import numpy as np
import pandas as pd

import lagfit
from lagfit.studies.drawing import (
    NOISE_STYLE,
    Drawn,
    cross_out,
    jittered,
    one_legend,
    panels,
    whiskers,
)
from lagfit.studies.study import Study, replicates
from lagfit.style import BLUE, GREY, LIGHT_GREY

TRUTH = {"r": 0.5, "kappa": 50.0, "x0": 1.0}
SHOWN = {"r": "$r$", "kappa": r"$\kappa$"}
UNITS = {"r": "per unit time", "kappa": "units of $x$"}
_RHO = r"$\rho$ of the simulated noise"


def paper_priors(rho: float) -> dict[str, str]:
    return {
        "r": "normal(1, 1) T[0, 100]",
        "kappa": "normal(50, 20) T[0, 100]",
        "x0": "normal(1, 0.5) T[0, 10]",
        "iid:sigma": f"normal({1 / np.sqrt(1 - rho**2)}, 1)",
        "ar1:sigma": "normal(1, 1)",
        "rho": "normal(0, 0.5) T[-1, 0.99]",
    }


def all_estimates(study: Study) -> pd.DataFrame:
    jobs = []
    for rho in study.size([0.8, 0.85, 0.9, 0.95, 0.975], [0.8, 0.9]):
        seed = round(1000 * rho)
        data = replicates(
            "logistic",
            {**TRUTH, "sigma": 1, "rho": rho},
            study.size(10, 3),
            noise="ar1",
            times=_times(study),
            seed=seed,
        )
        for i, series in enumerate(data, 1):
            options: lagfit.FitKeywords = {
                "noise": "ar1",
                "priors": paper_priors(rho),
                "draws": 1000,
                "seed": 100 * seed + i,
            }
            jobs.append(
                (
                    {"rho": rho, "replicate": i},
                    study.fit_job(f"rho {rho}, replicate {i}", "logistic", series, **options),
                )
            )
    return study.estimates(jobs)


def scored_estimates(study: Study) -> pd.DataFrame:
    """The rows for r and kappa, set against the truth."""
    table = all_estimates(study)
    table = table[table["parameter"].isin(SHOWN)]
    truth = table["parameter"].map(TRUTH)
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return table.assign(
        truth=truth, error_percent=100 * (table["median"] / truth - 1).abs(), covered=covered
    )


def posteriors(study: Study) -> Drawn:
    table = scored_estimates(study)
    figure, axes = panels(2, table["rho"].nunique(), 11, 5.2, sharex=True, sharey="row")
    for row, name in zip(axes, SHOWN, strict=True):
        for ax, (rho, rows) in zip(
            row, table[table["parameter"] == name].groupby("rho"), strict=True
        ):
            ax.axhline(TRUTH[name], color=GREY, ls="--", lw=0.8, label="true value")
            for noise, shift in [("iid", -0.17), ("ar1", 0.17)]:
                of_noise = rows[rows["noise"] == noise]
                whiskers(ax, of_noise["replicate"] + shift, of_noise, NOISE_STYLE[noise])
            ax.set_xticks(rows["replicate"].unique())
            ax.set(**({"title": rf"$\rho$ = {rho}"} if name == "r" else {"xlabel": "replicate"}))
        row[0].set_ylabel(f"{SHOWN[name]} ({UNITS[name]})")
    one_legend(figure)
    return figure, table[
        ["rho", "replicate", "noise", "parameter", "median", "lower", "upper", "truth", "converged"]
    ]


def virs(study: Study) -> Drawn:
    table = scored_estimates(study).dropna(subset="vir")
    rhos = np.union1d(np.linspace(0.79, 0.978, 25), table["rho"])
    jacobian = _sensitivities(study)
    exact = pd.DataFrame(
        [lagfit.vir(rho, jacobian=jacobian, form="initial-state") for rho in rhos], rhos
    )
    figure, axes = panels(2, 1, 6.5, 6.2, sharex=True)
    for ax, name in zip(axes[:, 0], SHOWN, strict=True):
        rows = table[table["parameter"] == name]
        x = jittered(rows["rho"], 0.003)
        ax.plot(
            rhos,
            [lagfit.vir(rho) for rho in rhos],
            color=LIGHT_GREY,
            lw=2,
            label="constant-mean theory",
        )
        ax.plot(rhos, exact[name], "--", color=BLUE, label="theory with unknown initial state")
        ax.plot(x, rows["vir"], "o", color="black", ms=3.5, alpha=0.7, label="one replicate")
        cross_out(ax, x, rows["vir"], rows["converged"])
        ax.set(ylabel=f"VIR of {SHOWN[name]}", ylim=(0, None))
    axes[1, 0].set_xlabel(_RHO)
    one_legend(figure, 3)
    return figure, table[["rho", "replicate", "parameter", "vir", "converged"]].assign(
        constant_mean=table["rho"].map(lagfit.vir),
        initial_state=[
            exact.loc[rho, name] for rho, name in zip(table["rho"], table["parameter"], strict=True)
        ],
    )


def errors(study: Study) -> Drawn:
    groups = scored_estimates(study).groupby(["parameter", "noise", "rho"])
    error = groups["error_percent"]
    summary = {
        "median": error.median(),
        "lower": error.quantile(0.025),
        "upper": error.quantile(0.975),
    }
    table = pd.DataFrame(summary | {"converged": groups["converged"].all()}).reset_index()
    return _against_rho(table, "absolute error of {} (%)", (0, None))


def coverage(study: Study) -> Drawn:
    groups = scored_estimates(study).groupby(["parameter", "noise", "rho"])
    mean, error = 100 * groups["covered"].mean(), 100 * groups["covered"].sem()
    summary = {"median": mean, "lower": mean - error, "upper": mean + error}
    table = pd.DataFrame(summary | {"converged": groups["converged"].all()}).reset_index()
    figure, table = _against_rho(table, "intervals that hold {} (%)", (-5, 105), nominal=95)
    return figure, table.rename(columns={"median": "percent_covered"})


def _against_rho(
    table: pd.DataFrame, label: str, limits: tuple[float, float | None], nominal: float = 0
) -> Drawn:
    figure, axes = panels(2, 1, 6.5, 5.6, sharex=True)
    for ax, name in zip(axes[:, 0], SHOWN, strict=True):
        if nominal:
            ax.axhline(nominal, color=GREY, ls="--", lw=0.8, label=f"nominal {nominal}%")
        for noise, shift in [("iid", -0.002), ("ar1", 0.002)]:
            rows = table[(table["parameter"] == name) & (table["noise"] == noise)]
            whiskers(ax, rows["rho"] + shift, rows, NOISE_STYLE[noise])
        ax.set(ylabel=label.format(SHOWN[name]), ylim=limits, xticks=table["rho"].unique())
    axes[1, 0].set_xlabel(_RHO)
    one_legend(figure)
    return figure, table


def _times(study: Study) -> str:
    return f"0:20:{study.size(2000, 500)}"


def _sensitivities(study: Study) -> pd.DataFrame:
    def curve(name: str, change: float) -> pd.Series:
        values = {**TRUTH, name: TRUTH[name] + change, "sigma": 0}
        return lagfit.simulate(
            "logistic", values, times=_times(study), settings={"solver": "closed"}
        )["value"]

    return pd.DataFrame({name: (curve(name, 1e-5) - curve(name, -1e-5)) / 2e-5 for name in TRUTH})
