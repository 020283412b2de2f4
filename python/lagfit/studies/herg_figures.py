"""Figures 6, 7 and S5 to S9: the hERG cells."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lagfit
from lagfit.records.schema import DiagnosisSummary
from lagfit.studies import herg
from lagfit.studies.drawing import (
    NOISE_NAMES,
    Drawn,
    aic_bars,
    aic_table,
    cross_out,
    hide_unused,
    one_legend,
    panels,
)
from lagfit.studies.study import Study
from lagfit.style import COLOURS, GREY, MARKERS, Style

# Each parameter's symbol, and the unit and factor that it is shown in.
_SHOWN = {
    "g_kr": ("$g_{Kr}$", "nS", 1e-3),
    **{f"p{i}": (f"$p_{i}$", "1/s" if i % 2 else "1/V", 1.0) for i in range(1, 9)},
    "p3": ("$p_3$", "0.01/s", 100.0),
}
_RHO = r"median $\rho$ of the AR(1) fit"


def side_by_side(study: Study) -> pd.DataFrame:
    """A row for each cell and parameter, with the IID columns beside the AR(1) ones."""
    table = herg.estimates(study)
    rho = table[table["parameter"] == "rho"].set_index("cell")["median"]
    iid, ar1 = (
        table[(table["noise"] == noise) & table["parameter"].isin(_SHOWN)]
        for noise in ("iid", "ar1")
    )
    both = ar1.merge(
        iid[["cell", "parameter", "median", "lower", "upper"]],
        on=["cell", "parameter"],
        suffixes=("", "_iid"),
    )
    difference = 100 * (both["median"] / both["median_iid"] - 1).abs()
    return both.assign(rho=both["cell"].map(rho), difference_percent=difference)


def posteriors(study: Study) -> Drawn:
    quantiles = [
        f"{key}{suffix}" for suffix in ("_iid", "") for key in ("median", "lower", "upper")
    ]
    table = side_by_side(study)[["cell", "parameter", *quantiles, "converged"]]
    table[quantiles] = table[quantiles].mul(
        [_SHOWN[name][2] for name in table["parameter"]], axis=0
    )

    def draw(ax: Axes, name: str, rows: pd.DataFrame) -> None:
        for row, style in _by_cell(rows):
            across, up = (
                [[row[f"median{s}"] - row[f"lower{s}"]], [row[f"upper{s}"] - row[f"median{s}"]]]
                for s in ("_iid", "")
            )
            ax.errorbar(row["median_iid"], row["median"], up, across, lw=1, **style)
        cross_out(ax, rows["median_iid"], rows["median"], rows["converged"])
        ends = [rows[quantiles].min().min(), rows[quantiles].max().max()]
        ax.plot(ends, ends, "--", color=GREY, lw=0.8, zorder=0, label="y = x")
        symbol, unit, _ = _SHOWN[name]
        ax.set(xlabel=f"IID {symbol} ({unit})", ylabel=f"AR(1) {symbol} ({unit})")

    return _by_parameter(table, draw), table.assign(
        unit=[_SHOWN[name][1] for name in table["parameter"]]
    )


def virs(study: Study) -> Drawn:
    table = side_by_side(study)[["cell", "parameter", "rho", "vir", "vir_theory", "converged"]]
    rho = np.linspace(table["rho"].min() - 0.01, (4 * table["rho"].max() + 1) / 5, 60)

    def draw(ax: Axes, name: str, rows: pd.DataFrame) -> None:
        ax.plot(
            rho,
            [lagfit.vir(value) for value in rho],
            color=GREY,
            lw=1,
            label="constant-mean theory",
        )
        ax.plot(
            rows["rho"],
            rows["vir_theory"],
            "_",
            color="black",
            ms=12,
            mew=1.4,
            zorder=5,
            label="exact nonlinear theory",
        )
        _points(ax, rows, "vir")
        ax.set(xlabel=_RHO, ylabel=f"VIR of {_SHOWN[name][0]}", yscale="log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")

    return _by_parameter(table, draw, sharey=True), table.assign(
        constant_mean=table["rho"].map(lagfit.vir)
    )


def differences(study: Study) -> Drawn:
    table = side_by_side(study)[
        ["cell", "parameter", "rho", "difference_percent", "converged"]
    ].assign(line=np.nan)

    def draw(ax: Axes, name: str, rows: pd.DataFrame) -> None:
        if len(rows) > 1:
            line = np.polyval(np.polyfit(rows["rho"], rows["difference_percent"], 1), rows["rho"])
            table.loc[rows.index, "line"] = line
            order = np.argsort(rows["rho"].to_numpy())
            ax.plot(
                rows["rho"].to_numpy()[order],
                line[order],
                color="black",
                lw=1,
                label="least-squares line",
            )
        _points(ax, rows, "difference_percent")
        ax.set(xlabel=_RHO, ylabel=f"change in {_SHOWN[name][0]} from IID (%)")

    return _by_parameter(table, draw), table


def residual_acfs(study: Study) -> Drawn:
    def draw(ax: Axes, diagnosis: DiagnosisSummary, colour: str) -> pd.DataFrame:
        acf = [1, *diagnosis["residuals"]["acf"]]
        ax.bar(range(len(acf)), acf, 0.7, color=colour)
        ax.set(xlabel="lag (samples)", ylabel="residual autocorrelation")
        return pd.DataFrame({"lag": range(len(acf)), "acf": acf})

    return _by_diagnosis(study, draw, sharey=True)


def best_arma(study: Study) -> Drawn:
    def draw(ax: Axes, diagnosis: DiagnosisSummary, colour: str) -> pd.DataFrame:
        stationary = ("iid", "ar1", "ma1", "arma")
        best = next(row for row in diagnosis["candidates"] if row["noise"].startswith(stationary))
        parts = []
        for stem, kind, form in [("rho", "AR", "o-"), ("phi", "MA", "^--")]:
            values = [value for name, value in best["parameters"].items() if name.startswith(stem)]
            lags = np.arange(1, len(values) + 1)
            ax.plot(lags, values, form, color=colour, lw=1)
            ax.plot([], [], form, color="black", lw=1, label=f"{kind} coefficients")
            parts.append(
                pd.DataFrame(
                    {"model": best["noise"], "kind": kind, "lag": lags, "coefficient": values}
                )
            )
        ax.axhline(0, color=GREY, lw=0.6)
        ax.set(xlabel="lag order", ylabel="coefficient", xticks=range(1, 6), xlim=(0.7, 5.3))
        ax.set_title(f"{ax.get_title()}: {NOISE_NAMES.get(best['noise'], best['noise'].upper())}")
        return pd.concat(parts)

    figure, table = _by_diagnosis(study, draw)
    one_legend(figure)
    return figure, table


def aics(study: Study) -> Drawn:
    def draw(ax: Axes, diagnosis: DiagnosisSummary, colour: str) -> pd.DataFrame:
        rows = aic_table(diagnosis)
        aic_bars(ax, rows, colour)
        ax.tick_params(axis="x", labelsize=7.5)
        ax.set_ylabel("AIC over the least (%)")
        return rows.drop(columns="label")

    return _by_diagnosis(study, draw, width=4.1)


def predictions(study: Study) -> Drawn:
    outcomes = study.run(herg.fit_jobs(study, "ar1"))
    figure, axes = panels(len(outcomes), 2, 10, 1 + 1.6 * len(outcomes), sharex=True, sharey="row")
    tables = []
    for row, (labels, outcome), colour in zip(axes, outcomes, COLOURS, strict=False):
        result = outcome.load()
        for ax, noise in zip(row, ["iid", "ar1"], strict=True):
            fitted = result.fitted(noise)[["time", "observed", "signal"]]
            fitted = fitted[:: len(fitted) // 4000 + 1]
            ax.plot(fitted["time"], fitted["observed"], color=colour, lw=0.7)
            ax.plot(
                fitted["time"],
                fitted["signal"],
                "--",
                color="black",
                lw=0.7,
                label="fit at the posterior median",
            )
            converged = result.summary["fits"][noise]["converged"]
            title = f"{labels['cell']}, {NOISE_NAMES[noise]}"
            ax.set_title(title if converged else f"{title} (not converged)")
            tables.append(fitted.assign(**labels, noise=noise, converged=converged))
        row[0].set_ylabel("current (pA)")
    for ax in axes[-1]:
        ax.set_xlabel("time (s)")
    axes[0, 0].plot([], [], color=GREY, label="data, in each cell's colour")
    one_legend(figure)
    return figure, pd.concat(tables)


def _by_cell(rows: pd.DataFrame) -> Iterator[tuple[pd.Series, Style]]:
    for _, row in rows.iterrows():
        i = _index(row["cell"])
        yield (
            row,
            {"color": COLOURS[i], "marker": MARKERS[i], "ms": 5, "ls": "", "label": row["cell"]},
        )


def _index(cell: str) -> int:
    return herg.CELLS.index(cell) if cell in herg.CELLS else int(cell[-1]) - 1


def _points(ax: Axes, rows: pd.DataFrame, column: str) -> None:
    for row, style in _by_cell(rows):
        ax.plot(row["rho"], row[column], **style)
    cross_out(ax, rows["rho"], rows[column], rows["converged"])


def _by_parameter(
    table: pd.DataFrame, draw: Callable[[Axes, str, pd.DataFrame], None], sharey: bool = False
) -> Figure:
    figure, axes = panels(3, 3, 10, 8.6, sharey=sharey)
    for ax, name in zip(axes.flat, _SHOWN, strict=True):
        draw(ax, name, table[table["parameter"] == name])
    one_legend(figure, 9)
    return figure


def _by_diagnosis(
    study: Study,
    draw: Callable[[Axes, DiagnosisSummary, str], pd.DataFrame],
    width: float = 3.3,
    sharey: bool = False,
) -> Drawn:
    diagnoses = herg.diagnoses(study)
    rows = (len(diagnoses) + 2) // 3
    figure, axes = panels(rows, 3, 3 * width, 0.6 + 2.6 * rows, sharey=sharey)
    tables = []
    for ax, (cell, diagnosis) in zip(axes.flat, diagnoses.items(), strict=False):
        ax.set_title(f"{cell} ({1000 * diagnosis['interval']:.2g} ms samples)")
        tables.append(draw(ax, diagnosis, COLOURS[_index(cell)]).assign(cell=cell))
    hide_unused(list(axes.flat), len(diagnoses))
    return figure, pd.concat(tables)
