"""The first two rungs of the ladder: a posterior's mode, and a proposal that learns its shape."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from lagfit.inference.conditional import Conditional, likeliest_noise
from lagfit.inference.embedded import Density
from lagfit.inference.mode import find_modes
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.population import centring
from lagfit.inference.shape import choose_scales
from lagfit.inference.slow import noise_at, other_columns, pinned
from lagfit.inference.work import cost_of
from lagfit.models.posterior import Posterior
from lagfit.noise.process import NoiseGuess
from lagfit.numerics.arrays import Floats
from lagfit.numerics.importance import Weighted
from lagfit.runtime.progress import Progress

LONG = 100_000  # values, from which built programs take most of the memory
ENOUGH_ESS = 1200  # that weighted draws aim for: three times what the checks ask


class Approximation:
    """`modes` are constrained points of `posterior`, and the one with most mass is first."""

    def __init__(
        self,
        posterior: Posterior,
        curve: IidOptimum,
        guesses: Sequence[NoiseGuess],
        rng: np.random.Generator,
        progress: Progress,
        threads: int = 1,
    ) -> None:
        self.posterior, self.curve, self.rng, self.progress = posterior, curve, rng, progress
        self.cost, self._guesses = cost_of(posterior, curve.rate_calls), guesses
        self._threads = threads if self.cost.value > 5e-4 else 1  # else Python holds them back
        processes = likeliest_noise(posterior, guesses)
        posterior = replace(posterior, centring=centring(posterior, curve, processes))
        self._centred, z = posterior, noise_at(posterior, processes)
        self._pinned = Density(pinned(posterior, z), self._threads)
        report = partial(progress, f"finding the mode under {posterior.name}")
        found = find_modes(self._pinned, curve, processes, report)
        self._mode, self.stalled = found[0], found[0].stalled
        points = np.tile(z, (len(found), 1))
        points[:, other_columns(posterior)] = [mode.z for mode in found]
        self.modes = posterior.constrain(points)
        self.rescale = not posterior.centring
        self.samples: list[Weighted] = []  # that the proposal has learnt from
        self.evaluations = 0
        if len(curve.residuals) > LONG:  # it may wait while other fits are sampled
            self._pinned.release()

    @cached_property
    def conditional(self) -> Conditional:
        """Its posterior is the same, but may have other scales."""
        priors, mode = self.posterior.problem.priors, self._mode
        if self.rescale:
            priors, mode = choose_scales(self._pinned, mode)
        scaled = replace(self._centred, problem=replace(self.posterior.problem, priors=priors))
        found = Conditional(scaled, mode, self.curve, self._guesses)
        self.proposal = found.first_proposal
        return found

    @cached_property
    def density(self) -> Density:
        posterior, held = self.conditional.posterior, self._pinned.posterior
        same = posterior.priors == held.priors
        return self._pinned if same else Density(posterior, self._threads)

    def weigh(self, n: int, stage: str) -> Weighted:
        """Points of the proposal, weighted by Stan's exact density."""
        density = self.density

        def target(before: int, points: Floats) -> Floats:
            def report(share: float) -> None:
                self.progress(stage, (before + share * len(points)) / n)

            z, added = self.conditional.placed(points)
            return density.of_each(z, report) + added

        self.evaluations += n
        return Weighted.joined(
            [
                self.proposal.weigh(partial(target, start), min(n - start, 4096), self.rng)
                for start in range(0, n, 4096)
            ]
        )

    def adapt(self, wanted: float, most: float) -> None:
        """Refit the proposal for as long as that is cheaper than drawing more from it.

        `wanted` is how many points will be drawn anyway, and `most` limits the evaluations.
        """
        dimensions = max(self.conditional.first_proposal.centres.shape[1], self.conditional.p)
        n = 2 ** int(np.clip(np.log2(64 * dimensions), 9, 11))
        if self.conditional.diagonal:  # only the noise's few coordinates are learnt
            most = min(most, 3 * n)
        while True:
            self.learn(self.weigh(n, f"learning the shape of the {self.posterior.name} posterior"))
            n = min(n * (1 + (self.samples[-1].ess > dimensions)), 8192)
            if self.points_needed < max(wanted, 3 * n) or self.evaluations + n > most:
                return

    def learn(self, sample: Weighted) -> None:
        """A proposal that is already good would only learn the scatter of the points."""
        self.samples.append(sample)
        if sample.efficiency < 0.7:
            most = 1 if sample.efficiency > 0.5 else 10
            self.proposal = self.proposal.refitted(self._pooled, most, self.rng)

    @property
    def points_needed(self) -> float:
        """An independence chain keeps about e / (2 - e) of them, if the weights keep e."""
        return ENOUGH_ESS * (2 / self.samples[-1].efficiency - 1)

    def unconstrained(self, sample: Weighted | None = None) -> Weighted:
        """A sample, or the latest ones, as points of `density` with its values."""
        sample = sample or self._pooled
        z, added = self.conditional.placed(sample.points)
        return Weighted(z, sample.log_weights, sample.log_densities - added)

    @property
    def _pooled(self) -> Weighted:
        return Weighted.pooled([*(s for s in self.samples[-3:-1] if s.ess > 10), self.samples[-1]])
