"""Plots of the data with the fitted curves and their bands, and of the residuals in time."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagfit.errors import InputError
from lagfit.numerics.arrays import Floats, Ints
from lagfit.prediction.bands import Band, Request, bands
from lagfit.prediction.restored import Restored
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary
from lagfit.report.marks import colour_of, fit_label
from lagfit.series.dataset import just_before
from lagfit.series.experiment import family
from lagfit.style import GREY, LIGHT_GREY, Style, literal, panel

MOST_POINTS = 20_000  # of a series, beyond which its envelope is drawn
BAND_POINTS = (120, 3000)  # the least, so that sparse data get a smooth curve, and the most
BAND_DRAWS = 200
DENSE = 1000  # points of a series, from which they would hide a band and so go under it
PANELS = 4  # experiments in one figure


class FitPlots:
    """`shown` holds IID and the fit to compare it with, if any."""

    def __init__(
        self,
        summary: Summary,
        arrays: Mapping[str, Arrays],
        model: StoredModel | None,
        shown: list[str],
    ) -> None:
        self.summary, self.arrays, self.model, self.shown = summary, arrays, model, shown
        self.observed = arrays["iid"].observed
        self.outputs = {family(name): label for name, label in summary["outputs"].items()}
        self.time_label = literal(
            f"time ({summary['time_unit']})" if summary["time_unit"] else "time"
        )
        self.bands: dict[str, list[Band]] = {}
        if model is not None:
            with suppress(InputError):  # between the samples, the model may fail
                self.bands = self._bands(Restored(summary, model, arrays))

    def fits(self, output: str) -> list[Figure]:
        of_output = [s for s in self.summary["series"] if family(s["output"]) == output]
        labels = list(dict.fromkeys(s.get("experiment", "") for s in of_output))
        several = len({s.get("experiment") for s in self.summary["series"]}) > 1
        return [
            self._figure(output, labels[first : first + PANELS], several)
            for first in range(0, len(labels), PANELS)
        ]

    def residuals(self, output: str) -> Figure:
        figure, ax = panel()
        parts = self._rows(output)
        for rows in parts:
            residual = self.observed["y"][rows] - self.arrays["iid"].signal[rows]
            kept, style = _envelope(residual), ".-" if len(rows) < 30 else "-"
            faint = 0.4 if len(parts) > 8 else 0.7
            ax.plot(
                self.observed["time"][rows][kept],
                residual[kept],
                style,
                lw=0.5,
                ms=3,
                alpha=faint,
                color=GREY,
                zorder=5 if len(rows) < DENSE else 2,
            )
        ax.axhline(0, color=GREY, lw=0.6)
        column = list(self.outputs).index(output)
        of_output = [
            [band for band in each if band.output == column] for each in self.bands.values()
        ]
        if of_output and len(of_output[0]) == 1:  # at this scale the bands can be told apart
            most = 2 * np.abs(ax.get_ylim()).max()  # a very wide band must not flatten them
            for k, (band,) in enumerate(of_output):
                around = band.lower - of_output[0][0].median, band.upper - of_output[0][0].median
                ax.fill_between(band.time, *around, zorder=4 - k, **self._shading(k))
            ax.set_ylim(*np.clip(ax.get_ylim(), -most, most))
            figure.legend(
                loc="outside upper center", ncols=1 + (len(self.shown[-1]) < 12), fontsize=8
            )
        ax.set(
            xlabel=self.time_label,
            ylabel=literal(self.outputs[output]),
            title="Residuals of the IID fit",
        )
        return figure

    def _shading(self, k: int) -> Style:
        label = f"curve under {fit_label(self.summary, self.shown[k])}"
        return {"color": colour_of(k), "alpha": 0.35 if k else 0.7, "lw": 0, "label": label}

    def _rows(self, output: str, experiment: str | None = None) -> list[Ints]:
        return [
            np.flatnonzero(self.observed["series"] == i)
            for i, s in enumerate(self.summary["series"])
            if family(s["output"]) == output and experiment in (None, s.get("experiment", ""))
        ]

    def _figure(self, output: str, labels: Sequence[str], several: bool) -> Figure:
        shape = (1 + (len(labels) > 2), 1 + (len(labels) > 1))
        figure = Figure((4.4, 2.9 if shape[0] == 1 else 3.9))
        axes = list(figure.subplots(*shape, squeeze=False).flat)
        for ax, label in zip(axes, labels, strict=False):
            self._draw(ax, output, label)
            if several:
                ax.set_title(
                    literal(f"{self.summary.get('experiment_column', '')} {label}".strip()),
                    fontsize=9,
                )
                ax.tick_params(labelsize=8)
                ax.locator_params(nbins=4)
        for ax in axes[len(labels) :]:
            ax.remove()
        figure.supxlabel(self.time_label, fontsize=9.5)
        figure.supylabel(literal(self.outputs[output]), fontsize=9.5)
        pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in figure.axes)
        entries = {text: handle for each in pairs for handle, text in each}
        brief = sum(map(len, entries)) < 42
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=len(entries) if brief else 2,
            markerscale=1.5,
            fontsize=8,
            columnspacing=1,
        )
        return figure

    def _draw(self, ax: Axes, output: str, experiment: str) -> None:
        column, parts = list(self.outputs).index(output), self._rows(output, experiment)
        for rows in parts:
            time, y = self.observed["time"][rows], self.observed["y"][rows]
            kept, size = _envelope(y), 4 if len(rows) < 40 else 2.5 if len(rows) < 300 else 1.5
            shade, layer = (GREY, 1.8) if len(rows) < DENSE else (LIGHT_GREY, 0)
            ax.plot(time[kept], y[kept], ".", ms=size, color=shade, zorder=layer, label="data")
        for side, marker, label in [(-1, "v", "below a limit"), (1, "^", "above a limit")]:
            if len(limits := self._censored(column, experiment, side)):
                ax.plot(*limits.T, marker, ms=3.5, mfc="none", mew=0.7, color=GREY, label=label)
        for k, name in enumerate(self.shown):
            style: Style = {
                "ls": "--" if k else "-",
                "lw": 0.8 if self.bands else 1.1,
                "color": colour_of(k),
            }
            label = fit_label(self.summary, name)
            for band in self.bands.get(name, []):
                if (band.output, band.experiment) == (column, experiment):
                    ax.fill_between(
                        band.time, band.lower, band.upper, zorder=1.5 - k / 4, **self._shading(k)
                    )
                    ax.plot(band.time, band.median, **style)
            for rows in [] if self.bands else parts:
                signal = self.arrays[name].signal[rows]
                kept = _envelope(signal)
                ax.plot(self.observed["time"][rows][kept], signal[kept], label=label, **style)

    def _censored(self, column: int, experiment: str, side: int) -> Floats:
        if self.model is None:
            return np.zeros((0, 2))
        labels = [each["label"] for each in self.model["experiments"]]
        of_output = [
            s
            for s in self.model["series"]
            if (s["output"], labels[s["experiment"]]) == (column, experiment)
        ]
        return np.array([row[:2] for s in of_output for row in s["censored"] if row[3] == side])

    def _bands(self, restored: Restored) -> dict[str, list[Band]]:
        dataset, times = restored.problem.sampled, []
        parts = list(
            zip(
                restored.problem.dataset.series,
                restored.problem.split(self.arrays["iid"].signal),
                strict=True,
            )
        )
        for e, run in enumerate(dataset.experiments):
            time = dataset.times_of(e)
            if len(time) > BAND_POINTS[1]:
                outlines = [
                    s.time[_envelope(y, BAND_POINTS[1])] for s, y in parts if s.experiment == e
                ]
                time = np.unique(np.concatenate([time[:1], *outlines]))
            elif len(time) < BAND_POINTS[0] and not restored.model.masks:
                jumps = np.concatenate([[], *(rows[:, 0] for rows in run.doses.values())])
                first = min(time[0], jumps.min(initial=np.inf))
                jumps = jumps[(jumps > first) & (jumps <= time[-1])]
                between = np.linspace(first, time[-1], BAND_POINTS[0])
                time = np.unique(np.concatenate([time, between, jumps, just_before(jumps)]))
            times.append(time)
        return bands(
            restored, self.shown, Request(dataset.experiments, times, {}, draws=BAND_DRAWS)
        )


def _envelope(values: Floats, most: int = MOST_POINTS) -> Ints:
    """All indices, or for a long series those of the extremes of each short stretch."""
    width = 2 * len(values) // most
    if width < 4:
        return np.arange(len(values))
    stretches = values[: len(values) // width * width].reshape(-1, width)
    starts = width * np.arange(len(stretches))
    extremes = starts + np.stack([stretches.argmin(1), stretches.argmax(1)])
    return np.unique(np.append(extremes, len(values) - 1))
