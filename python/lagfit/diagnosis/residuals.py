"""All that the residuals of one output's IID optimum say about its noise."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.diagnosis.candidates import Candidate, fit_candidates, search_space
from lagfit.diagnosis.misfit import (
    ALL_BUT_SCATTER,
    CHANCE,
    FALSE_ALARMS,
    MOST_OF,
    NEARLY_ALL,
    SOME_OF,
    explained_share,
    extended,
    separate_parameters,
    smooth_curves,
    sudden_step,
    with_corner,
)
from lagfit.diagnosis.periodogram import Periodogram
from lagfit.diagnosis.selection import Selection, agree, select_simple
from lagfit.diagnosis.size import Size, dithered, growing_size, squared_innovations, understated
from lagfit.diagnosis.spectra import ABSORBED, Spectra, standard_errors
from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.process import NoiseGuess, Process, clock_of
from lagfit.noise.spec import GROWING, SLOW, NoiseSpec, arima
from lagfit.noise.whitening import log_likelihood
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import MIN_POINTS
from lagfit.theory.linearised import Linearised, influence
from lagfit.theory.mixed import Effects


@dataclass(frozen=True)
class ResidualDiagnosis:
    """`selection` is made on residuals that are standardised by the growth, if it `grows`."""

    series: Sequence[Linearised]
    spread: Floats  # of the parameters' priors
    relative_signal: Floats
    growth: Size
    grows: bool
    selection: Selection
    effects: Effects | None = None  # of a population, for which the Jacobians have no columns
    conditions: Sequence[Hashable] = ()  # a label for each series, which replicates share

    @classmethod
    def of(
        cls,
        series: Sequence[Linearised],
        spread: Floats,
        relative_signal: Floats,
        may_grow: bool,
        effects: Effects,
        conditions: Sequence[Hashable],
        rounding: float,
    ) -> "ResidualDiagnosis":
        selection = select_simple(plain(series))
        growth = growing_size(squared_innovations(selection.process, series), relative_signal)
        if grows := may_grow and len(relative_signal) >= MIN_POINTS and growth.matters(series):
            series = dithered(series, rounding / np.sqrt(12))
            # Once more, now that the fit and the fast noise no longer answer to the loudest part.
            used = growth.standardised(series)
            squares = squared_innovations(select_simple(plain(used)).process, used)
            growth = growing_size(squares * growth.values**2, relative_signal)
            selection = select_simple(plain(growth.standardised(series)))
        return cls(series, spread, relative_signal, growth, grows, selection, effects, conditions)

    def listing_more(self, report: Callable[[float], None], every: bool) -> "ResidualDiagnosis":
        """With larger fast models in the selection's table. That changes no choice.

        Unless `every` one is wanted, the search is stepwise (Hyndman and Khandakar 2008): a model
        is tried only if it extends the best so far, by AIC, of those that are differenced as it is.
        """
        series, selection = plain(self.standardised), self.selection
        specs = sorted(search_space(series, simple_only=False), key=lambda s: s.p + s.q)
        for i, spec in enumerate(specs):
            report(i / len(specs))
            alike = (c.spec for c in selection.candidates if c.spec.d == spec.d)
            best = next((s for s in alike if s.p + s.q < spec.p + spec.q), spec)
            extends = (
                spec.p >= best.p and spec.q >= best.q and spec.p + spec.q <= best.p + best.q + 1
            )
            if every or extends or spec != arima(spec.p, spec.d, spec.q):
                selection = selection.listing([spec], series)
        return replace(self, selection=selection)

    @property
    def spans_slow_noise(self) -> bool:
        """In a few samples, fast noise already spans every timescale that there is."""
        return max(len(part.grid) for part in self.series) >= MIN_POINTS

    @cached_property
    def spectra(self) -> Spectra:
        """Of the noise alone: what replicates share is left out."""
        if len(self.series) == 1:
            return self._as_they_are
        return Spectra.of(replace(self._periodogram, conditions=self.conditions))

    @cached_property
    def powers(self) -> Floats:
        """Under each of those spectra. Where a lone series shows a fault of the model, its noise
        is only a part of the residuals, and the fit absorbed no more than their size."""
        wrong = len(self.series) == 1 and (self.baseline_steps or self.smooth_misfit)
        absorbed = 1 if wrong else ABSORBED
        return self.spectra.powers(absorbed / understated(self.sizes, self.series))

    @cached_property
    def automatic(self) -> NoiseGuess:
        """What `auto` samples: fast noise, with slow noise allowed for, and any growth."""
        spec = self.selection.chosen.spec
        if self.spans_slow_noise:
            if (spectra := self._as_they_are).slow_probability > 0.5:
                spec = select_simple(plain(spectra.periodogram.over(spectra.gain))).chosen.spec
            spec += SLOW
        return self.fitted(spec + GROWING if self.grows else spec)[0]

    @cached_property
    def as_sampled(self) -> Spectra:
        return Spectra.of(self._periodogram, self.automatic.process.spec)

    @property
    def slow_share(self) -> float:
        """Of the residuals' variance, if slow noise is more probable than not."""
        spectra, periodogram = self._as_they_are, self._periodogram
        squares = periodogram.freedom * periodogram.power
        shown = self.spans_slow_noise and spectra.slow_probability > 0.5
        return float(np.average(1 - 1 / spectra.gain, weights=squares)) * shown

    @cached_property
    def is_described(self) -> bool:
        """Whether `auto`'s noise model would give the errors that all the spectra do."""
        if max(self.spectra.several_sources, self.as_sampled.slow_probability) < 0.5:
            return True
        rows = influence(self.standardised)
        return agree(*(standard_errors(x.variances(rows)) for x in (self.spectra, self.as_sampled)))

    @cached_property
    def shows_correlation(self) -> bool:
        """Of a kind that makes the IID errors too small."""
        return self.spectra.widen(influence(self.standardised))

    @cached_property
    def _as_they_are(self) -> Spectra:
        return Spectra.of(self._periodogram)

    @cached_property
    def _periodogram(self) -> Periodogram:
        return Periodogram(self.standardised, self.spread, self.effects)

    @property
    def sizes(self) -> Floats:
        """The noise's relative size at every sample."""
        return self.growth.values if self.grows else np.ones(len(self.relative_signal))

    @cached_property
    def standardised(self) -> Sequence[Linearised]:
        return self._used(self.grows)

    @cached_property
    def smooth_misfit(self) -> bool:
        sets, places = smooth_curves(self.series, self.relative_signal), len(self.relative_signal)
        return self._explained_by(sets, NEARLY_ALL) or self._explained_by(
            with_corner(self.series, sets[:2]), NEARLY_ALL, CHANCE / places
        )

    @cached_property
    def baseline_steps(self) -> bool:
        chance = CHANCE / len(self.relative_signal)
        return self._explained_by(sudden_step(self.series), MOST_OF, chance)

    @cached_property
    def replicates_disagree(self) -> bool:
        sets = separate_parameters(self.series)
        if any(explained_share(self.series, each) > ALL_BUT_SCATTER for each in sets):
            return True
        return self._explained_by(
            separate_parameters(self._used(True)) if self.grows else sets, MOST_OF
        )

    @cached_property
    def lacks_offset(self) -> bool:
        """Other parameters take up most of an offset, so it is several times the residuals."""
        offset = np.full((len(self.relative_signal), 1), 3.0)
        most = len(offset) >= MIN_POINTS and explained_share(self.series, offset) > ALL_BUT_SCATTER
        return most or self._explained_by([offset], SOME_OF, FALSE_ALARMS)

    def fitted(self, spec: NoiseSpec) -> tuple[NoiseGuess, float]:
        """A process to start from, even if its optimiser failed, and its BIC."""
        grows = GROWING in spec
        series = rest = self._used(grows)
        known = self.selection.candidates if grows == self.grows else ()
        if SLOW in spec:
            spectra = Spectra.of(Periodogram(series, self.spread, self.effects), spec)
            if spectra.slow_probability > 0.5:
                rest, known = spectra.periodogram.over(spectra.gain), ()
        candidates = fit_candidates([spec.fast], plain(rest), known)
        alone = next(c for c in candidates if c.spec == spec.fast)
        guess, bic = NoiseGuess(fast := alone.process or _mild(alone, rest)), alone.bic
        if SLOW in spec:
            guess = spectra.guess(fast)
            bic -= 2 * (_log_likelihood(guess.likeliest(), series) - _log_likelihood(fast, rest))
        if grows:
            guess = replace(guess, process=guess.process.plus(GROWING, self.growth.coefficients))
            bic += 2 * float(np.log(self.growth.values).sum())
        added = sum(not parameter.is_rounding for parameter in spec.parameters) - alone.size
        return guess, bic + added * float(np.log(alone.observations))

    def _explained_by(self, sets: Sequence[Floats], share: float, chance: float = CHANCE) -> bool:
        """Whether any of these sets of columns, added to the signal, beats the best noise.

        Where the data picked a set from many, they share the `chance` of a false alarm.
        """
        return any(
            len(columns) >= MIN_POINTS
            and explained_share(self.standardised, columns) > share
            and self._log_evidence(columns) - self._log_evidence(columns[:, :0]) > -np.log(chance)
            for columns in sets
        )

    def _log_evidence(self, columns: Floats) -> float:
        """The prior gives each added column's coefficient the residuals' size."""
        size = np.sqrt(np.mean(np.concatenate([part.values for part in self.standardised]) ** 2))
        spread = np.append(self.spread, np.full(columns.shape[1], size))
        periodogram = Periodogram(extended(self.standardised, columns), spread, self.effects)
        return Spectra.of(periodogram).log_evidence

    def _used(self, grows: bool) -> Sequence[Linearised]:
        return self.growth.standardised(self.series) if grows else self.series


def plain(series: Sequence[Linearised]) -> list[Residuals]:
    return [Residuals(part.grid, part.values) for part in series]


def _mild(failed: Candidate, series: Sequence[Linearised]) -> Process:
    scale = float(np.concatenate([part.values for part in series]).std())
    clock = clock_of([part.grid for part in series])
    return Process(failed.spec, np.array(failed.spec.mild), scale, *clock)


def _log_likelihood(process: Process, series: Sequence[Linearised]) -> float:
    return sum(log_likelihood(process, grid, values) for grid, values, _ in series)
