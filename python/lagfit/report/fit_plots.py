"""Plots of the data with the fitted curves and their bands, and of the residuals in time."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lagfit.errors import InputError
from lagfit.noise import ANCHORED
from lagfit.numerics.arrays import Floats, Ints
from lagfit.prediction.bands import Band, Request, bands
from lagfit.prediction.restored import Restored
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary
from lagfit.report.chart import Axis, Chart, Mark, Panel, between, clipped, level, limits_of
from lagfit.report.marks import colour_of, colours, fit_label
from lagfit.report.tables import reported
from lagfit.runtime.deadline import OutOfTime, check_time
from lagfit.series.dataset import just_before
from lagfit.series.experiment import family
from lagfit.style import GREY

MOST_POINTS = 20_000  # of a series, beyond which its envelope is drawn
BAND_POINTS = (120, 3000)  # the least, so that sparse data get a smooth curve, and the most
BAND_DRAWS = 200
SPARSE = 40  # points of a series, up to which each stands alone
PANELS = 4  # experiments in one figure, where each has its own
MOST_NAMED = 12  # in a legend
DISCOUNTED = 0.1  # a weight, beside that of a value on the curve
INK = "#111111"


class _Trace(NamedTuple):
    """One series, with the reported fit's signal."""

    experiment: str
    label: str
    colour: str
    rows: Ints
    time: Floats
    y: Floats
    signal: Floats


class FitPlots:
    """`shown` holds IID, and then the reported fit if that is another.

    Bands need the model to be solved again. Without them, a curve joins the fitted values.
    """

    def __init__(
        self,
        summary: Summary,
        arrays: Mapping[str, Arrays],
        model: StoredModel | None,
        shown: list[str],
        with_bands: bool = True,
    ) -> None:
        self.summary, self.arrays, self.model, self.shown = summary, arrays, model, shown
        self.outputs = {family(name): label for name, label in summary["outputs"].items()}
        self.experiments = list(dict.fromkeys(s.get("experiment", "") for s in summary["series"]))
        self.several = len(self.experiments) > 1
        self.labels = self._experiment_labels()
        self.traces = self._traces()
        self.bands: dict[str, list[Band]] = {}
        if model is not None and with_bands:
            with suppress(InputError, OutOfTime):  # between the samples, the model may fail
                check_time()
                self.bands = self._bands(Restored(summary, model, arrays))
        if not self.bands and ANCHORED in shown:  # whose curve is that of IID
            self.shown = [ANCHORED]

    def fit(self, output: str, size: tuple[int, int]) -> Chart:
        """Every experiment in one panel."""
        traces = self.traces[output]
        if not self.several:
            return Chart([self._panel(output, traces[0].experiment)], size, self._key(output))
        marks = [self._dots(trace, trace.y) for trace in traces] + self._discounted(traces)
        for trace in {trace.experiment: trace for trace in traces}.values():
            # Many points would hide a curve of their own colour.
            ink = trace.colour if len(trace.y) <= SPARSE else INK
            marks += self._limits(output, trace.experiment, trace.colour)
            marks += self._curve(output, trace.experiment, self.shown[-1], trace.colour, ink)
        y = self._values_axis(output, marks)
        return Chart([Panel(marks, self._time_axis(output), y)], size, self._key(output))

    def each_experiment(self, output: str) -> list[Chart]:
        labels = list(dict.fromkeys(trace.experiment for trace in self.traces[output]))
        parts = [labels[i : i + PANELS] for i in range(0, len(labels), PANELS) if self.several]
        return [
            Chart(
                [self._panel(output, label, divmod(i, 2)) for i, label in enumerate(part)],
                (460, 380 if len(part) > 2 else 200),
                self._fits_key(),
            )
            for part in parts
        ]

    def residuals(self, output: str, size: tuple[int, int]) -> Chart:
        traces, marks = self.traces[output], [level()]
        for trace in traces:
            left = trace.y - trace.signal
            kept, faint = envelope(left), 0.6 if len(traces) > MOST_NAMED else 0.9
            marks.append(
                Mark("line", trace.time[kept], left[kept], trace.colour, 1, trace.label, faint)
            )
            marks += [self._dots(trace, left)] if len(left) <= SPARSE else []
        most = 2 * np.abs(limits_of([mark.y for mark in marks])).max()
        key = self._series_key(output, "line")
        if self.bands and not self.several:  # at this scale the bands can be told apart
            fitted = self._band(output, traces[0].experiment, self.shown[-1]).median
            for k, name in enumerate(self.shown):
                band = self._band(output, traces[0].experiment, name)
                around = between(band.time, band.lower - fitted, band.upper - fitted)
                marks.insert(0, Mark("area", *around, self._colour(name), alpha=0.3 if k else 0.6))
            key += self._fits_key()
        low, high = limits_of([mark.y for mark in marks])  # a wide band must not flatten them
        name = f" of {self.outputs[output]}" if size[1] > 200 else ""
        y = Axis(f"residual{name}", (max(low, -most), min(high, most)))
        return Chart([Panel(marks, self._time_axis(output), y)], size, key)

    def _panel(self, output: str, experiment: str, place: tuple[int, int] = (0, 0)) -> Panel:
        traces = [trace for trace in self.traces[output] if trace.experiment == experiment]
        if self.several:
            traces = [trace._replace(colour=GREY, label="") for trace in traces]
        marks = [self._dots(trace, trace.y) for trace in traces] + self._discounted(traces)
        marks += self._limits(output, experiment, GREY)
        curves = [
            mark
            for name in self.shown
            for mark in self._curve(output, experiment, name, *[self._colour(name)] * 2)
        ]
        marks += sorted(curves, key=lambda mark: mark.kind == "line")
        title = self.labels[experiment] if self.several else ""
        y = self._values_axis(output, marks)
        return Panel(marks, self._time_axis(output), y, title, place)

    def _curve(self, output: str, experiment: str, name: str, shade: str, ink: str) -> list[Mark]:
        width = 1.1 if self.several else 1.5
        if self.bands:
            band = self._band(output, experiment, name)
            return [
                Mark("area", *between(band.time, band.lower, band.upper), shade, alpha=0.25),
                Mark("line", band.time, band.median, ink, width),
            ]
        marks = []
        for trace in self.traces[output]:
            if trace.experiment == experiment:
                kept = envelope(signal := self.arrays[name].signal[trace.rows])
                marks.append(Mark("line", trace.time[kept], signal[kept], ink, width))
        return marks

    def _band(self, output: str, experiment: str, name: str) -> Band:
        wanted = list(self.outputs).index(output), experiment
        return next(band for band in self.bands[name] if (band.output, band.experiment) == wanted)

    def _colour(self, name: str) -> str:
        return colour_of(name != "iid")

    def _dots(self, trace: _Trace, values: Floats) -> Mark:
        kept, n = envelope(values), len(values)
        size = 5 if n <= SPARSE else 3.2 if n < 300 else 2.2
        alpha = 1 if n <= SPARSE else 0.8 if n < 1000 else 0.5
        return Mark("o", trace.time[kept], values[kept], trace.colour, size, trace.label, alpha)

    def _discounted(self, traces: Sequence[_Trace]) -> list[Mark]:
        """The values to which a family gave little weight."""
        observed, rows = self.arrays["iid"].observed, np.concatenate([t.rows for t in traces])
        rows = rows[observed["weight"][rows] < DISCOUNTED] if "weight" in observed else rows[:0]
        mark = Mark("x", observed["time"][rows], observed["y"][rows], INK, 5, "discounted")
        return [mark] * bool(len(rows))

    def _limits(self, output: str, experiment: str, colour: str) -> list[Mark]:
        """The values that lie below a limit, and those that lie above one."""
        if self.model is None:
            return []
        labels, column = (
            [each["label"] for each in self.model["experiments"]],
            list(self.outputs).index(output),
        )
        rows = [
            row
            for s in self.model["series"]
            if (s["output"], labels[s["experiment"]]) == (column, experiment)
            for row in s["censored"]
        ]
        time, limit, _, side = np.reshape(rows, (-1, 4)).T
        marks = [
            Mark("v", time[side < 0], limit[side < 0], colour, 5, "below a limit"),
            Mark("^", time[side > 0], limit[side > 0], colour, 5, "above a limit"),
        ]
        return [mark for mark in marks if np.size(mark.x)]

    def _key(self, output: str) -> list[Mark]:
        limits = [mark for e in self.experiments for mark in self._limits(output, e, GREY)]
        fits = self._fits_key()
        if self.several:
            label = f"{fit_label(self.summary, self.shown[-1])} fit"
            fits = [Mark("line", (), (), INK, 1.1, label + ", with 95% band" * bool(self.bands))]
        return [
            *self._series_key(output, "o"),
            *self._discounted(self.traces[output]),
            *limits,
            *fits,
        ]

    def _series_key(self, output: str, kind: str) -> list[Mark]:
        """Of very many, the colours run along a ramp, and only some of them are named."""
        traces = list({trace.label: trace for trace in self.traces[output]}.values())
        named = np.linspace(0, len(traces) - 1, min(len(traces), MOST_NAMED)).round().astype(int)
        return [
            Mark("o" if kind == "o" else "line", (), (), traces[i].colour, 2, traces[i].label)
            for i in named
            if kind == "o" or len(traces) > 1
        ]

    def _fits_key(self) -> list[Mark]:
        marks = []
        for name in self.shown:
            mark = Mark("line", (), (), self._colour(name), label=fit_label(self.summary, name))
            band = mark._replace(kind="area", label=f"{mark.label}, 95% band", alpha=0.6)
            marks.append(band if self.bands else mark)
        return marks

    def _time_axis(self, output: str) -> Axis:
        """On a log scale if most of the samples would otherwise crowd into its first twentieth."""
        time = np.concatenate([trace.time for trace in self.traces[output]])
        log = bool(time.min() > 0 and np.median(time) < time.max() / 20)
        unit = self.summary["time_unit"]
        return Axis(
            f"time ({unit})" if unit else "time", limits_of([time], log) if log else None, log
        )

    def _values_axis(self, output: str, marks: Sequence[Mark]) -> Axis:
        """A band that is far wider than the data runs off the plot."""
        low, high = limits_of([mark.y for mark in marks if mark.kind != "area"])
        least, most = limits_of([mark.y for mark in marks])
        room = (high - low) / 2
        return Axis(self.outputs[output], (max(least, low - room), min(most, high + room)))

    def _traces(self) -> dict[str, list[_Trace]]:
        """For each output. The colours tell apart the groups, experiments or replicates."""
        observed, signal = self.arrays["iid"].observed, self.arrays[self.shown[-1]].signal
        series = self.summary["series"]
        labels = [
            self.labels[s.get("experiment", "")] if self.several else s["replicate"] for s in series
        ]
        if "groups" in self.summary and self.model:
            groups = {run["label"]: run.get("group", "") for run in self.model["experiments"]}
            column = self.summary["groups"]["column"]
            labels = [_named(groups[s.get("experiment", "")], column) for s in series]
        kinds = list(dict.fromkeys(labels))
        palette = dict(zip(kinds, colours(len(kinds)), strict=True))
        if alone := not self.several and len(series) == len(self.outputs):
            labels, palette = ["data"] * len(series), {"data": GREY}
        traces: dict[str, list[_Trace]] = {output: [] for output in self.outputs}
        for i, (s, label) in enumerate(zip(series, labels, strict=True)):
            rows = np.flatnonzero(observed["series"] == i)
            values = observed["time"][rows], observed["y"][rows], signal[rows]
            name = label if alone or self.several else f"replicate {label}"
            traces[family(s["output"])].append(
                _Trace(s.get("experiment", ""), name, palette[label], rows, *values)
            )
        return traces

    def _experiment_labels(self) -> dict[str, str]:
        """By the one setting that tells them all apart, such as a dose, and else by their names."""
        names = {x: _named(x, self.summary.get("experiment_column", "")) for x in self.experiments}
        # Those with estimates of their own keep the names that the table gives them.
        if self.model is None or any("[" in name for name in reported(self.summary)):
            return names
        runs = self.model["experiments"]
        for key in runs[0]["settings"]:
            values = {run["label"]: run["settings"].get(key) for run in runs}
            told = {k: f"{key} {x:.4g}" for k, x in values.items() if isinstance(x, int | float)}
            if len(set(told.values())) == len(runs):
                return names | told
        return names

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
                    s.time[envelope(y, BAND_POINTS[1])] for s, y in parts if s.experiment == e
                ]
                time = np.unique(np.concatenate([time[:1], *outlines]))
            elif len(time) < BAND_POINTS[0] and not restored.model.masks:
                jumps = np.concatenate([[], *(rows[:, 0] for rows in run.doses.values())])
                first = min(time[0], jumps.min(initial=np.inf))
                jumps = jumps[(jumps > first) & (jumps <= time[-1])]
                between = np.linspace(first, time[-1], BAND_POINTS[0])
                time = np.unique(np.concatenate([time, between, jumps, just_before(jumps)]))
            times.append(time)
        request = Request(dataset.experiments, times, {}, draws=BAND_DRAWS, best_fit=True)
        return bands(restored, self.shown, request)


def _named(label: str, column: str) -> str:
    """A bare number says nothing."""
    return label if label[:1].isalpha() else f"{clipped(column, 16)} {label}".strip()


def envelope(values: Floats, most: int = MOST_POINTS) -> Ints:
    """All indices, or for a long series those of the extremes of each short stretch."""
    width = 2 * len(values) // most
    if width < 4:
        return np.arange(len(values))
    stretches = values[: len(values) // width * width].reshape(-1, width)
    starts = width * np.arange(len(stretches))
    extremes = starts + np.stack([stretches.argmin(1), stretches.argmax(1)])
    return np.unique(np.append(extremes, len(values) - 1))
