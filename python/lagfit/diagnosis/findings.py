"""All that the residuals of one output's IID optimum say about its noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.arrays import Floats
from lagfit.diagnosis.allowance import allowance_for, choose_allowance
from lagfit.diagnosis.averaging import Allowance, Design
from lagfit.diagnosis.candidates import Candidate, fit_candidates, search_space
from lagfit.diagnosis.misfit import (
    ALL_BUT_SCATTER,
    MOST_OF,
    NEARLY_ALL,
    SOME_OF,
    STRONG,
    explained_share,
    log_odds,
    own_parameters,
    smooth_curves,
    sudden_step,
    with_corner,
)
from lagfit.diagnosis.selection import Selection, select_simple
from lagfit.diagnosis.size import Size, growing_size, squared_innovations
from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.process import Process, clock_of
from lagfit.noise.spec import GROWING, IID, SLOW, NoiseSpec
from lagfit.noise.whitening import log_likelihood
from lagfit.series.dataset import MIN_POINTS
from lagfit.theory.linearised import Linearised


@dataclass(frozen=True)
class Findings:
    """`selection` is made on residuals that are standardised by the growth, if it `grows`."""

    series: Sequence[Linearised]
    spread: Floats  # of the parameters' priors
    relative_signal: Floats
    growth: Size
    grows: bool
    selection: Selection

    @classmethod
    def of(
        cls, series: Sequence[Linearised], spread: Floats, relative_signal: Floats, may_grow: bool
    ) -> "Findings":
        selection = select_simple(plain(series))
        growth = growing_size(squared_innovations(selection.process, series), relative_signal)
        if grows := may_grow and len(relative_signal) >= MIN_POINTS and growth.matters(series):
            # Once more, now that the fit and the fast noise no longer answer to the loudest part.
            used = growth.standardised(series)
            squares = squared_innovations(select_simple(plain(used)).process, used)
            growth = growing_size(squares * growth.values**2, relative_signal)
            selection = select_simple(plain(growth.standardised(series)))
        return cls(series, spread, relative_signal, growth, grows, selection)

    def listing_all(self, report: Callable[[float], None]) -> "Findings":
        """With every fast model in the selection's table. That changes no choice."""
        series, selection = plain(self._used(self.grows)), self.selection
        specs = search_space(series, simple_only=False)
        for i, spec in enumerate(specs):
            report(i / len(specs))
            selection = selection.listing([spec], series)
        return replace(self, selection=selection)

    @property
    def automatic(self) -> Process:
        """What `auto` samples: fast noise, with slow noise allowed for, and any growth."""
        # In a few samples, fast noise already spans every timescale that there is.
        long = max(len(part.grid) for part in self.series) >= MIN_POINTS
        process = self._allowance.process if long else self.selection.process
        return process.plus(GROWING, self.growth.coefficients) if self.grows else process

    @cached_property
    def smooth_misfit(self) -> bool:
        sets, places = smooth_curves(self.series, self.relative_signal), len(self.relative_signal)
        return self._explained_by(sets, NEARLY_ALL) or self._explained_by(
            with_corner(self.series, sets[:2]), NEARLY_ALL, places
        )

    @cached_property
    def baseline_steps(self) -> bool:
        return self._explained_by(sudden_step(self.series), MOST_OF, len(self.relative_signal))

    @cached_property
    def replicates_disagree(self) -> bool:
        sets = own_parameters(self.series)
        if any(explained_share(self.series, own) > ALL_BUT_SCATTER for own in sets):
            return True
        return self._explained_by(own_parameters(self._used(True)) if self.grows else sets, MOST_OF)

    @cached_property
    def lacks_offset(self) -> bool:
        """Other parameters take up most of an offset, so it is several times the residuals."""
        return self._explained_by([np.full((len(self.relative_signal), 1), 3.0)], SOME_OF)

    def fitted(self, spec: NoiseSpec) -> tuple[Process, float]:
        """A process to start from, even if its optimiser failed, and its BIC."""
        grows = GROWING in spec
        series = self._used(grows)
        known = self.selection.candidates if grows == self.grows else ()
        candidates = fit_candidates([spec.fast], plain(series), known)
        alone = next(c for c in candidates if c.spec == spec.fast)
        process, bic = alone.process or _mild(alone, series), alone.bic
        if SLOW in spec:
            before = _log_likelihood(process, series)
            design = Design(series, self.spread)
            nothing = allowance_for(IID, design, ())
            process = allowance_for(spec.fast, design, candidates, nothing).process
            bic -= 2 * (_log_likelihood(process, series) - before)
        if grows:
            process = process.plus(GROWING, self.growth.coefficients)
            bic += 2 * float(np.log(self.growth.values).sum())
        added = sum(not parameter.is_rounding for parameter in spec.parameters) - alone.size
        return process, bic + added * float(np.log(alone.observations))

    @cached_property
    def _allowance(self) -> Allowance:
        design = Design(self._used(self.grows), self.spread)
        return choose_allowance(design, self.selection.candidates)

    def _explained_by(self, sets: Sequence[Floats], share: float, choices: int = 1) -> bool:
        """Whether any of these sets of columns, added to the signal, beats the best noise.

        `choices` counts those from which the data picked each set.
        """
        series = self._used(self.grows)
        return any(
            len(columns) >= MIN_POINTS
            and explained_share(series, columns) > share
            and log_odds(series, self.spread, columns, self._allowance) > STRONG + np.log(choices)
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
