"""Fit the candidate noise models and score them all on the same observations.

So that differenced models can be compared, every candidate scores the first two samples as IID.
The paper's percentage over the least AIC is listed, but not used, as it changes with the unit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lagfit.diagnosis.estimate import EstimationError, estimate
from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.process import Process
from lagfit.noise.spec import IID, MAX_ORDER, MAX_SIMPLE, NoiseSpec, arima, parse_noise
from lagfit.noise.whitening import batched, log_likelihood
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import rates_differ

SAMPLES_PER_COEFFICIENT = 25  # with fewer, large models win by chance and then sample badly
PAIRS_PER_COEFFICIENT = 4  # of neighbours: the least that even a simple model needs


@dataclass(frozen=True)
class Candidate:
    """A fitted noise model. If its optimiser failed, `process` is None and `failure` says how."""

    spec: NoiseSpec
    process: Process | None
    log_likelihood: float
    observations: int
    failure: str = ""

    @property
    def size(self) -> int:
        return len(self.spec.coefficients)

    @property
    def aic(self) -> float:
        return 2 * (self.size + 1) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.observations)) * (self.size + 1) - 2 * self.log_likelihood


def search_space(series: Sequence[Residuals], simple_only: bool) -> list[NoiseSpec]:
    """The models to try, each after those that it extends. Short series get fewer."""
    grids = [part.grid for part in series]
    # Correlation shows only between samples of one series, and k coefficients need k lags.
    pairs = sum(len(grid) - 1 for grid in grids)
    supported = min(pairs // PAIRS_PER_COEFFICIENT, max(map(len, grids)) - 1)
    if not all(grid.regular for grid in grids) or rates_differ(grids):
        return [IID, parse_noise("car1"), parse_noise("car1+white")][: supported + 1]
    n = sum(len(part.values) for part in series)
    most = MAX_SIMPLE if simple_only else max(MAX_SIMPLE, n // SAMPLES_PER_COEFFICIENT)
    most = min(most, supported)
    orders = [(p, q) for p in range(MAX_ORDER + 1) for q in range(MAX_ORDER + 1) if p + q <= most]
    specs = [arima(p, 0, q) for p, q in orders]
    if not simple_only and min(map(len, grids)) > 2:
        specs += [parse_noise(name) for name in ("level", "drift", "trend")]
        specs += [arima(p, 1, q) for p, q in orders]
    return specs


def fit_candidates(
    specs: Iterable[NoiseSpec], series: Sequence[Residuals], known: Sequence[Candidate] = ()
) -> list[Candidate]:
    """Add the `specs` that `known` lacks, starting each from the smaller models that it extends."""
    found = {candidate.spec: candidate for candidate in known}
    n = sum(len(part.values) for part in series)
    iid = estimate(IID, series)
    for spec in specs:
        if spec not in found:
            try:
                process = estimate(spec, series, _nested_starts(spec, found))
                found[spec] = Candidate(spec, process, _score(process, iid, series), n)
            except EstimationError as error:
                found[spec] = Candidate(spec, None, -np.inf, n, str(error))
    return list(found.values())


def _score(process: Process, iid: Process, series: Sequence[Residuals]) -> float:
    """The log likelihood, with each series' first two neighbours scored as IID by every model.

    Differenced models cannot score those, so this is what makes their AICs comparable.
    """
    given = [grid.first_neighbours(2) for grid, _ in series]
    heads = [Residuals(g.head(n), values[:n]) for (g, values), n in zip(series, given, strict=True)]

    def of(each: Process, parts: Sequence[Residuals]) -> float:
        return sum(log_likelihood(each, *part) for part in batched(each.spec, parts))

    total = of(process, series) - of(process, heads) + of(iid, heads)
    if not np.isfinite(total):
        raise EstimationError("the likelihood is not finite")
    return total


def _nested_starts(spec: NoiseSpec, found: dict[NoiseSpec, Candidate]) -> list[Floats]:
    if spec != arima(spec.p, spec.d, spec.q):
        return []
    starts = []
    for p, q, new in [(spec.p - 1, spec.q, spec.p - 1), (spec.p, spec.q - 1, spec.p + spec.q - 1)]:
        smaller = found.get(arima(p, spec.d, q))
        if smaller and smaller.process:
            starts.append(np.insert(smaller.process.coefficients, new, 0.0))
    return starts
