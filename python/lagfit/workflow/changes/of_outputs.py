"""Changes to what is measured. Each is written once, for NumPy and for a model file alike."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.linalg import solve_banded

from lagfit.errors import InputError
from lagfit.models.custom.derived import evaluate
from lagfit.models.custom.expression import parse
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats
from lagfit.workflow.changes.baseline import Baseline
from lagfit.workflow.changes.change import Change, Left, OnCurve, Values
from lagfit.workflow.changes.draft import Draft, replaced, since, summand

FEWEST_CYCLES = 2  # of a ripple, since it must be seen to repeat
FEWEST_SAMPLES = 3  # on each side of a step. Fewer are outliers.
PASSING = 0.1  # of the recording: the longest decay of a disturbance that comes and goes
_ADDED = "y + "


def spaced(low: float, high: float, factor: float = 1.6) -> list[float]:
    """Strictly between those, and about that factor apart."""
    count = int(np.clip(np.log(high / low) / np.log(factor), 1, 24))
    return np.geomspace(low, high, 2 * count + 1)[1::2].tolist()


def spacing(time: Floats) -> float:
    """Between the closest samples, but for a few."""
    return float(np.quantile(np.diff(np.unique(time)), 0.1))


class OfOutput:
    """The changes to one of the model's outputs."""

    def __init__(self, base: Baseline, output: int) -> None:
        self.base, self.output, self.label = base, output, base.model.outputs[output]
        rows = base.column == output
        self.times, values = np.unique(base.time[rows]), base.problem.observed[rows]
        values = np.exp(values) if base.logged[rows].any() else values
        self.first, self.span = float(self.times[0]), float(np.ptp(self.times))
        self.top, self.wide = float(np.abs(values).max()), float(np.ptp(values))
        self.draft = base.draft()
        self.names = self.draft or Draft("", {"parameters": dict.fromkeys(base.priors, "")})

    def __iter__(self) -> Iterator[Change]:
        size = Prior.of("normal", 0, 2 * self.wide or self.top or 1)
        offset = {"offset": Prior.of("normal", 0, 2 * self.top or 1)}
        yield self._formula("offset", "an offset in {}", "y + offset", offset, ["offset"])
        if len(self.times) < 2 * FEWEST_SAMPLES or not self.wide:
            return
        span, step, first = self.span, spacing(self.times), self.first
        rate = {"drift": Prior.of("normal", 0, 2 * self.wide / span)}
        text = f"y + drift * {since(self.base.origin)}"
        yield self._formula("drift", "a steady drift in {}", text, rate, ["drift"])
        # A phase that is slower than the recording is a drift.
        yield self._formula(
            "phase",
            "another exponential phase in {}",
            f"y + phase_size * exp(-{since(first)} / phase_time)",
            {"phase_size": size, "phase_time": Prior.of("loguniform", step / 2, span)},
            ["phase_size"],
            lambda _: [{"phase_time": x} for x in spaced(step / 2, span)],
            places=np.log(2 * span / step),
        )
        yield self._rise(size, step)
        yield self._formula(
            "ripple",
            "a periodic ripple in {}",
            f"y + ripple_sin * sin(2 * pi() * ripple_frequency * {since(first)})"
            f" + ripple_cos * cos(2 * pi() * ripple_frequency * {since(first)})",
            {
                "ripple_sin": size,
                "ripple_cos": size,
                "ripple_frequency": Prior.of("loguniform", FEWEST_CYCLES / span, 0.5 / step),
            },
            ["ripple_sin", "ripple_cos"],
            lambda left: [{"ripple_frequency": x} for x in _peaks(left, step)],
            places=len(self.times) / 2,
        )
        yield self._formula(
            "step",
            "a step in {}",
            "y + step_size * (t > step_time)",
            {"step_size": size},
            ["step_size"],
            lambda left: [{"step_time": _best_step(left)}],
            places=len(self.times),
            held=["step_time"],
        )
        # A sharpness of 1 is a counter's dead time, 2.5 is about tanh, and more is clipping.
        limits = spaced(0.7 * self.top, 100 * self.top)
        yield self._formula(
            "saturation",
            "a saturating detector of {}",
            "y / (1 + (abs(y) / ceiling + 1e-12)^sharpness)^(1 / sharpness)",
            {
                "ceiling": Prior.of("lognormal", np.log(3 * self.top), 2),
                "sharpness": Prior.of("loguniform", 1, 50),
            },
            [],
            lambda _: [{"ceiling": x, "sharpness": n} for x in limits for n in (1.2, 3, 15)],
            places=3,
        )
        yield self._lag(step)

    def event(self) -> Change:
        """A disturbance that sets in at once and dies away, as a knock or a synaptic current does.

        It is noise, though no spectrum describes it. So it is no cure, but a rival to the cures.
        """
        span, step = self.span, spacing(self.times)
        begins, longest = float(self.times[FEWEST_SAMPLES - 1]), max(PASSING * span, 2 * step)
        elapsed = "fmax(t - event_time, 0)"
        change = self._formula(
            "event",
            "a passing disturbance of {}",
            f"y + event_size * (1 - exp(-{elapsed} / event_rise)) * exp(-{elapsed} / event_decay)",
            {
                "event_size": Prior.of("normal", 0, 2 * self.wide),
                "event_time": Prior.of("uniform", begins, self.first + span),
                "event_rise": Prior.of("loguniform", step / 10, longest / 4),
                "event_decay": Prior.of("loguniform", step, longest),
            },
            ["event_size"],
            lambda left: (
                [
                    {"event_time": time, "event_rise": decay / ratio, "event_decay": decay}
                    for time in _onsets(left)
                    for decay in spaced(max(step, longest / 30), longest, 2.5)
                    for ratio in (4, 9)
                    if time > begins
                ]
                or [
                    {"event_time": begins + step, "event_rise": step / 4, "event_decay": 1.5 * step}
                ]
            ),
        )
        rise = list(change.priors)[2]
        return replace(change, places=lambda x: span / max(x[rise], step))

    def _rise(self, size: Prior, step: float) -> Change:
        """A logistic curve, which has a tenth of its size at one time and nine tenths at the other.

        Both are within the recording, or soon after it. The tail alone would be another phase.
        """
        span, first = self.span, self.first

        def shapes(_: Left) -> list[Values]:
            return [
                {"rise_from": a, "rise_to": b}
                for width in spaced(max(2 * step, span / 50), span, 2)
                for count in [int(np.clip(2 * span / width, 6, 20))]
                for x in np.quantile(self.times, (np.arange(count) + 0.2) / count).tolist()
                for a, b in [(x, x + width), (x + width, x)]
                if x + width < first + 1.25 * span
            ]

        within = Prior.of("uniform", first, first + 1.25 * span)
        change = self._formula(
            "rise",
            "a second rise in {}",
            "y + rise_size * inv_logit(4.394 * (t - rise_from) / (rise_to - rise_from) - 2.197)",
            {"rise_size": size, "rise_from": within, "rise_to": within},
            ["rise_size"],
            shapes,
        )
        height, begin, end = change.priors
        fall = f"a gradual fall in {self.label}"
        return replace(
            change,
            places=lambda x: 3 * (1 + span / max(abs(x[end] - x[begin]), step)),
            reworded=lambda x: fall if x[height] * (x[end] - x[begin]) < 0 else "",
        )

    def _lag(self, step: float) -> Change:
        """d sensor / dt = (y - sensor) / lag, for a sensor that has settled at the start."""
        name, lowest = self._name("sensor_lag"), max(step / 4, self.span / 5000)

        def edit(draft: Draft) -> None:
            if not draft["states"]:
                draft["time"]["start"] = self.base.origin
            entry, state = draft["outputs"][self.label], draft.unused("sensor")
            rate = f"({summand(draft.measured(self.label))} - {state}) / {name}"
            draft["states"][state] = {"initial": draft.at_start(entry["value"]), "rate": rate}
            entry["value"] = state

        change = Change(
            self._name("lag", taken=False),
            "lag",
            f"a lagging sensor of {self.label}",
            {name: Prior.of("loguniform", lowest, self.span / 2)},
            edit,
            OnCurve(
                self.output,
                lambda time, curves, values: lagged(time, curves, values[name]),
                lambda _: [{name: x} for x in spaced(lowest, self.span / 2)],
                exact=False,
            ),
            places=lambda _: 3,
        )
        try:
            if (draft := self.base.draft()) and not draft.has_response(self.label):
                change.apply(draft, {})
                return change
        except InputError:
            pass
        return replace(change, edit=None)

    def _formula(
        self,
        kind: str,
        words: str,
        text: str,
        priors: Mapping[str, Prior],
        sizes: Sequence[str],
        shapes: Callable[[Left], Sequence[Values]] = lambda _: [{}],
        places: float = 1,
        held: Sequence[str] = (),
    ) -> Change:
        """`text` is the new output, in terms of the old one, y."""
        names = {name: self._name(name) for name in [*priors, *held]}
        node = parse(replaced(text, names), kind, ["y", "t", *names.values()])
        writable = self.draft and (
            text.startswith(_ADDED) or not self.draft.has_response(self.label)
        )
        return Change(
            self._name(kind, taken=False),
            kind,
            words.format(self.label),
            {names[name]: prior for name, prior in priors.items()},
            partial(self._edit, text, names) if writable else None,
            OnCurve(
                self.output,
                lambda time, y, values: evaluate(node, {**values, "t": time[:, None], "y": y}),
                lambda left: [{names[k]: x for k, x in each.items()} for each in shapes(left)],
                [names[name] for name in sizes],
            ),
            held=[names[name] for name in held],
            places=lambda _: places,
        )

    def _edit(self, text: str, names: Mapping[str, str], draft: Draft) -> None:
        entry = draft["outputs"][self.label]
        if text.startswith(_ADDED):
            key = "background" if draft.has_response(self.label) else "value"
            term = replaced(text.removeprefix(_ADDED), names)
            entry[key] = f"{summand(entry[key])} + {term}" if key in entry else term
        else:
            draft["expressions"][true := draft.unused("true_signal")] = draft.measured(self.label)
            entry["value"] = replaced(text, {**names, "y": true})

    def _name(self, name: str, taken: bool = True) -> str:
        """With several outputs, it ends with this one's name, or with its number if need be."""
        if len(self.base.model.outputs) > 1:
            plain = self.label.isascii() and self.label.isidentifier() and len(self.label) < 36
            name += f"_{self.label if plain else self.output + 1}"
        return self.names.unused(name) if taken else name


def lagged(time: Floats, curves: Floats, lag: float) -> Floats:
    """Exact for curves that are straight between the samples.

    The sensor's shortfall g obeys g[i] = a g[i-1] + (1 - a) lag slope[i], with a = exp(-dt / lag).
    """
    steps = np.maximum(np.diff(time), 1e-300) / lag
    gained = np.diff(curves, axis=0) * (-np.expm1(-steps) / steps)[:, None]
    bands = np.array([np.ones(len(time)), np.append(-np.exp(-steps), 0)])
    gained = np.vstack([np.zeros_like(curves[:1]), gained])
    return curves - solve_banded((1, 0), bands, gained, check_finite=False)


def _peaks(left: Left, step: float) -> list[float]:
    """The frequencies of the three highest peaks in the residuals' periodogram."""
    span = float(np.ptp(left.time))
    step = max(step, span / 2**17)
    binned = np.bincount(
        np.rint((left.time - left.time.min()) / step).astype(int), left.residuals * left.unit
    )
    power = np.abs(rfft(binned, length := next_fast_len(8 * len(binned))))
    frequency = np.arange(len(power)) / length / step
    peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
    peak &= (frequency > FEWEST_CYCLES / span) & (frequency < 0.49 / step)
    return frequency[peak][np.argsort(-power[peak])[:3]].tolist() or [1.1 * FEWEST_CYCLES / span]


def _onsets(left: Left) -> Iterator[float]:
    """Where the residuals begin their largest change, over a few samples and over more."""
    total = np.append(0, np.cumsum(left.residuals))
    for width in {max(len(left.time) // parts, 1) for parts in (400, 150, 50)}:
        means = total[width:] - total[:-width]
        middle = int(np.argmax(np.abs(means[width:] - means[:-width]))) + width
        yield from left.time[[middle - 1, middle - width // 2 - 1]].tolist()


def _best_step(left: Left) -> float:
    """The time at which a step takes most from the residuals, once the fit has moved too."""
    order = np.argsort(-left.time, kind="stable")
    time, unit = left.time[order], left.unit[order]
    taken = np.cumsum(left.residuals[order] * unit) ** 2
    absorbed = np.sum(np.cumsum(left.basis[order] * unit[:, None], axis=0) ** 2, axis=1)
    whole = np.cumsum(unit**2)
    ends = np.flatnonzero(np.diff(time))[FEWEST_SAMPLES - 1 : 1 - FEWEST_SAMPLES]
    best = ends[np.argmax((taken / np.maximum(whole - absorbed, 1e-9 * whole))[ends])]
    return float(time[best] + time[best + 1]) / 2
