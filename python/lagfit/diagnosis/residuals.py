"""All that the residuals of one output's IID optimum say about its noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.diagnosis.averaging import Design, NoiseMixture, component_near
from lagfit.diagnosis.candidates import Candidate, fit_candidates, search_space
from lagfit.diagnosis.misfit import (
    ALL_BUT_SCATTER,
    CHANCE,
    FALSE_ALARMS,
    MOST_OF,
    NEARLY_ALL,
    SOME_OF,
    explained_share,
    log_odds,
    separate_parameters,
    smooth_curves,
    sudden_step,
    with_corner,
)
from lagfit.diagnosis.search import plausible_noise, with_fast_model
from lagfit.diagnosis.selection import Selection, select_simple
from lagfit.diagnosis.size import Size, growing_size, squared_innovations
from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.process import Process, clock_of
from lagfit.noise.spec import GROWING, SLOW, NoiseSpec, arima
from lagfit.noise.terms.slow import NO_SLOW
from lagfit.noise.whitening import log_likelihood
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import MIN_POINTS
from lagfit.theory.linearised import Linearised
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

    @classmethod
    def of(
        cls,
        series: Sequence[Linearised],
        spread: Floats,
        relative_signal: Floats,
        may_grow: bool,
        effects: Effects | None = None,
    ) -> "ResidualDiagnosis":
        selection = select_simple(plain(series))
        growth = growing_size(squared_innovations(selection.process, series), relative_signal)
        if grows := may_grow and len(relative_signal) >= MIN_POINTS and growth.matters(series):
            # Once more, now that the fit and the fast noise no longer answer to the loudest part.
            used = growth.standardised(series)
            squares = squared_innovations(select_simple(plain(used)).process, used)
            growth = growing_size(squares * growth.values**2, relative_signal)
            selection = select_simple(plain(growth.standardised(series)))
        return cls(series, spread, relative_signal, growth, grows, selection, effects)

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
    def mixture(self) -> NoiseMixture:
        """The plausible fast models, each with slow noise and without."""
        design = Design(self.standardised, self.spread, self.effects)
        if self.spans_slow_noise:
            return plausible_noise(design, self.selection.candidates)
        return NoiseMixture([component_near(self.selection.process.plus(SLOW, NO_SLOW), design)])

    @property
    def automatic(self) -> Process:
        """What `auto` samples: fast noise, with slow noise allowed for, and any growth."""
        return self.with_growth(
            self.mixture.process if self.spans_slow_noise else self.selection.process
        )

    def with_growth(self, process: Process, grows: bool | None = None) -> Process:
        grows = self.grows if grows is None else grows
        return process.plus(GROWING, self.growth.coefficients) if grows else process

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
        return self._explained_by([offset], SOME_OF, FALSE_ALARMS)

    def fitted(self, spec: NoiseSpec) -> tuple[Process, float, NoiseMixture | None]:
        """A process to start from, even if its optimiser failed, and its BIC.

        With slow noise there is also the mixture of this fast model with it and without.
        """
        grows, mixture = GROWING in spec, None
        series = self._used(grows)
        known = self.selection.candidates if grows == self.grows else ()
        candidates = fit_candidates([spec.fast], plain(series), known)
        alone = next(c for c in candidates if c.spec == spec.fast)
        process, bic = alone.process or _mild(alone, series), alone.bic
        if SLOW in spec:
            before = _log_likelihood(process, series)
            design = Design(series, self.spread, self.effects)
            mixture = with_fast_model(spec.fast, design, candidates)
            process = mixture.process
            bic -= 2 * (_log_likelihood(process, series) - before)
        bic += 2 * float(np.log(self.growth.values).sum()) * grows
        added = sum(not parameter.is_rounding for parameter in spec.parameters) - alone.size
        return (
            self.with_growth(process, grows),
            bic + added * float(np.log(alone.observations)),
            mixture,
        )

    def _explained_by(self, sets: Sequence[Floats], share: float, chance: float = CHANCE) -> bool:
        """Whether any of these sets of columns, added to the signal, beats the best noise.

        Where the data picked a set from many, they share the `chance` of a false alarm.
        """
        series = self.standardised
        return any(
            len(columns) >= MIN_POINTS
            and explained_share(series, columns) > share
            and log_odds(series, self.spread, columns, self.mixture, self.effects) > -np.log(chance)
            for columns in sets
        )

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
