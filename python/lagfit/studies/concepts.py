"""Figures 1 to 3: where autocorrelation comes from, and what it does."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.stats import gaussian_kde

import lagfit
from lagfit.numerics.arrays import Floats
from lagfit.studies.drawing import NOISE_STYLE, Drawn, panels
from lagfit.studies.study import Labelled, Study
from lagfit.style import BLUE, COLOURS, GREY, LIGHT_GREY, ORANGE, Style

_TIME, _SIZE = "time (arbitrary units)", "output (arbitrary units)"


def causes(study: Study) -> Drawn:
    figure, axes = panels(3, 1, 6.5, 9, sharex=True)
    tables = [_wrong_model(axes[0, 0])]
    rho, times = 0.95, "0:20:801"
    truth = lagfit.simulate("logistic", {"sigma": 0}, times=times)
    measured = lagfit.simulate(
        "logistic", {"sigma": 1, "rho": rho}, times=times, noise="ar1", seed=3
    )
    jobs: list[Labelled] = []
    for panel, every in [("B", 40), ("C", 8)]:
        options: lagfit.FitKeywords = {
            "every": every,
            "noise": "ar1",
            "fix": {"rho": rho**every},
            "likelihood": "exact",
        }
        jobs.append(
            (
                {"panel": panel, "every": every},
                study.fit_job(f"panel {panel}", "logistic", measured, **options),
            )
        )
    for labels, outcome in study.run(jobs):
        panel, every = str(labels["panel"]), int(labels["every"])
        ax = axes["ABC".index(panel), 0]
        ax.plot(truth["time"], truth["value"], color=BLUE, label="true solution")
        ax.plot(
            measured["time"],
            measured["value"],
            "--",
            color=GREY,
            lw=0.7,
            label="measured on a very fine grid",
        )
        _arrows(ax, truth["time"][::every], truth["value"][::every], measured["value"][::every])
        grid = "coarse" if panel == "B" else "fine"
        ax.set(ylabel=_SIZE, ylim=(-10, 66))
        ax.set_title(
            f"{panel}. Slow measurement, {grid} grid: lag-1 correlation {rho**every:.2f}",
            loc="left",
        )
        ax.legend(loc="upper left")
        tables += [
            _series(panel, "true solution", truth["time"], truth["value"]),
            _series(panel, "fine measurement", measured["time"], measured["value"]),
            _series(panel, "observed", measured["time"][::every], measured["value"][::every]),
            *_inset(ax, panel, outcome.load()),
        ]
    axes[2, 0].set_xlabel(_TIME)
    return figure, pd.concat(tables)


def vir_curves(study: Study) -> Drawn:
    figure, axes = panels(1, 2, 9, 3.6)
    left, right = axes[0]
    x = np.linspace(-0.9, 0.9, 91)
    tables = [
        _series("A", "AR(1)", x, [lagfit.vir(ar=value) for value in x]),
        _series("A", "MA(1)", x, [lagfit.vir(ma=value) for value in x]),
    ]
    for table, colour, dashes in zip(tables, [BLUE, ORANGE], ["-", "--"], strict=True):
        left.plot(x, table["y"], dashes, color=colour, label=table["series"][0])
    rho = np.linspace(0, 0.95, 96)
    for phi, colour, dashes in zip(
        [0.9, 0.3, 0, -0.3, -0.6], COLOURS, ["--", "-.", "-", ":", "--"], strict=False
    ):
        tables.append(_series("B", f"phi = {phi}", rho, [lagfit.vir(value, phi) for value in rho]))
        right.plot(rho, tables[-1]["y"], ls=dashes, color=colour, label=rf"$\phi$ = {phi}")
    for ax, title, label in [
        (left, "A. AR(1) and MA(1)", r"$\rho$ or $\phi$"),
        (right, "B. ARMA(1,1)", r"$\rho$"),
    ]:
        ax.axhline(1, color=LIGHT_GREY, lw=0.8, zorder=0)
        ax.set(xlabel=label, ylabel="VIR of a constant mean", yscale="log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_title(title, loc="left")
        ax.legend()
    return figure, pd.concat(tables)


def example_acfs(study: Study) -> Drawn:
    figure, axes = panels(2, 2, 9, 5.2, sharey="row")
    examples = [
        (r"AR(1), $\rho$ = 0.8", "ar1", {"rho": 0.8}),
        (r"MA(2), $\phi$ = (0.9, 0.8)", "ma(2)", {"phi1": 0.9, "phi2": 0.8}),
    ]
    tables = []
    for (top, bottom), (title, noise, values) in zip(axes.T, examples, strict=True):
        data = lagfit.simulate("constant", {"mu": 0, **values}, times="1:100:100", noise=noise)
        test = lagfit.diagnose(data).summary["residuals"]
        acf = [1, *test["acf"][:20]]
        top.axhspan(
            -test["band"][0],
            test["band"][0],
            color=LIGHT_GREY,
            alpha=0.6,
            lw=0,
            label="95% band if independent",
        )
        top.bar(range(len(acf)), acf, 0.5, color=BLUE)
        top.set(
            title=title,
            xlabel="lag (samples)",
            ylabel="sample autocorrelation",
            xticks=range(0, 21, 5),
        )
        top.legend()
        bottom.plot(data["time"], data["value"], color=BLUE, lw=1)
        bottom.set(xlabel="time (samples)", ylabel=r"noise (units of $\sigma$)")
        tables += [
            _series(noise, "acf", range(len(acf)), acf),
            _series(noise, "sample", data["time"], data["value"]),
        ]
    return figure, pd.concat(tables)


def _wrong_model(ax: Axes) -> pd.DataFrame:
    time = np.linspace(0, 20, 201)
    gompertz = 50 * np.exp(-6 * np.exp(-0.3 * time))
    logistic = gompertz - lagfit.residuals("logistic", (time, gompertz))["residual"].to_numpy()
    ax.plot(time, gompertz, color=BLUE, label="true model: Gompertz")
    ax.plot(time, logistic, "--", color=ORANGE, label="best-fitting logistic")
    _arrows(ax, time[::8], logistic[::8], gompertz[::8])
    ax.set(ylabel=_SIZE)
    ax.set_title("A. A wrong model, without measurement noise", loc="left")
    ax.legend(loc="upper left")
    return pd.concat(
        [_series("A", "Gompertz", time, gompertz), _series("A", "logistic", time, logistic)]
    )


def _arrows(ax: Axes, time: Floats, base: Floats, tip: Floats) -> None:
    shape: Style = {
        "width": 0.002,
        "headwidth": 4,
        "headlength": 4,
        "headaxislength": 4,
        "minlength": 0,
    }
    ax.quiver(
        time, base, 0 * time, tip - base, angles="xy", scale_units="xy", scale=1, zorder=3, **shape
    )


def _inset(ax: Axes, panel: str, result: lagfit.Result) -> list[pd.DataFrame]:
    inset, x, tables = ax.inset_axes((0.63, 0.17, 0.35, 0.36)), np.linspace(44, 58, 141), []
    for noise, dashes in [("iid", "-"), ("ar1", "--")]:
        density = gaussian_kde(result.arrays[noise].draws["kappa"].ravel())(x)
        inset.plot(
            x, density, dashes, color=NOISE_STYLE[noise]["color"], label=NOISE_STYLE[noise]["label"]
        )
        tables.append(_series(panel, f"{noise} posterior of kappa", x, density))
    inset.set(yticks=[], ylim=(0, None))
    inset.set_xlabel(r"posterior of the plateau $\kappa$", fontsize=8, labelpad=1)
    inset.tick_params(labelsize=8)
    inset.legend(fontsize=8, handlelength=1.5, loc="upper right", borderpad=0)
    return tables


def _series(panel: str, name: str, x: ArrayLike, y: ArrayLike) -> pd.DataFrame:
    return pd.DataFrame({"panel": panel, "series": name, "x": np.asarray(x), "y": np.asarray(y)})
