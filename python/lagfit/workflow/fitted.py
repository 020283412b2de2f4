"""One sampled posterior, with all that follows from its draws, and its comparison with IID."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.diagnosis.residuals import plain
from lagfit.diagnosis.spectrum import Spectrum, spectrum_under
from lagfit.inference.approximation import Approximation
from lagfit.inference.convergence import Draws
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.slow import slow_values
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.models.residuals import linearised, noise_sizes
from lagfit.noise import ANCHORED
from lagfit.noise.process import INDEPENDENT, Process
from lagfit.noise.spec import GROWING, SLOW
from lagfit.noise.terms.slow import is_present
from lagfit.noise.whitening import log_likelihood
from lagfit.numerics.arrays import Bools, Floats
from lagfit.report.tables import variance_ratio
from lagfit.theory.constant import process_vir
from lagfit.theory.linearised import Linearised
from lagfit.theory.nonlinear import Sensitivities, Variances, mean_vir, variances
from lagfit.theory.winsorised import of_draws, of_normal_mixture

HALF_INFORMED = 0.054  # the variance of a prior's levels, where the data say as much as it does
N_SPECTRA = 400  # draws of slow coefficients over which theory averages


@dataclass(frozen=True, eq=False)
class Fit:
    """`modes` and `anchor` are constrained points."""

    posterior: Posterior
    draws: Draws
    curve: IidOptimum
    modes: Sequence[Floats] = ()
    stalled: bool = False  # whether the search for the mode did
    anchor: Floats | None = None  # the best fit, if the draws are only errors around it
    linear_draws: Floats | None = None  # what they would be for the linearised signal
    anchored: bool = False  # whether those errors are for the noise that was found, and not IID

    @classmethod
    def of(cls, approximation: Approximation, draws: Draws) -> "Fit":
        modes, curve = list(approximation.modes), approximation.curve
        return cls(approximation.posterior, draws, curve, modes, approximation.stalled)

    @property
    def name(self) -> str:
        return ANCHORED if self.anchored else self.posterior.name

    @property
    def called(self) -> str:
        """Its name within a sentence."""
        return f"the {ANCHORED} fit" if self.anchored else self.name

    @property
    def problem(self) -> Problem:
        return self.posterior.problem

    @property
    def converged(self) -> bool:
        return not self.draws.problems

    @cached_property
    def widths(self) -> Floats:
        """Of the signal's parameters' 95% intervals."""
        sampled = np.column_stack([self.draws.named[k].ravel() for k in self.problem.of_signal])
        return np.ptp(np.quantile(sampled, [0.025, 0.975], axis=0), axis=0)

    @cached_property
    def derived(self) -> dict[str, Floats]:
        """The draws of those quantities that are finite in every one."""
        found = {
            name: quantity(self.draws.named) for name, quantity in self.problem.derived.items()
        }
        return {name: values for name, values in found.items() if np.isfinite(values).all()}

    @cached_property
    def derived_gradients(self) -> Floats:
        """With respect to the signal's unconstrained parameters, at the centre."""
        priors, z = self.problem.priors, self.signal_point(self.centre)
        step = 1e-3 * self.signal_draws.std(axis=0) + 1e-12
        points = z + np.stack([np.diag(step), -np.diag(step)])
        named = {k: p.constrain(points[..., i]) for i, (k, p) in enumerate(priors.items())}
        rows = [np.subtract(*each(named)) / (2 * step) for each in self.problem.derived.values()]
        return np.nan_to_num(np.reshape(rows, (-1, len(z))), posinf=0, neginf=0)

    @cached_property
    def centre(self) -> Floats:
        """The medians; or, if they lie off a curved ridge, the most central draw. Constrained.

        Unchecked draws of a normal approximation may all lie off the ridge, so they give its mode.
        """
        if self.anchor is not None:
            return self.anchor
        if self.modes and self.draws.details["method"] == "laplace" and not self.converged:
            return self.modes[0]
        medians = np.median(self._values, axis=0)
        for name, each in self.problem.population.items():  # the data fix the sum of the two
            columns = list(map(self.posterior.labels.index, each.effects))
            linked = each.link(self._values[:, self.posterior.labels.index(name), None])
            medians[columns] = np.median(linked + self._values[:, columns], 0) - np.median(linked)
        z = self.posterior.unconstrain(self._values)
        offsets = (z - np.median(z, axis=0)) / (z.std(axis=0) + 1e-300)
        leverage = np.sum(np.linalg.qr(offsets)[0] ** 2, axis=1)
        central = self._values[np.argmin(leverage)]
        # Half of the draws are within about this of the greatest likelihood.
        usual = len(medians) / 2
        on_ridge = self._log_likelihood(medians) > self._log_likelihood(central) - usual
        return medians if on_ridge else central

    @cached_property
    def signal(self) -> Floats:
        return self.curve.signal(self.signal_point(self.centre))

    @cached_property
    def jacobian(self) -> Floats:
        return np.nan_to_num(self.curve.jacobian(self.signal_point(self.centre)))

    @cached_property
    def processes(self) -> list[Process]:
        return self.posterior.processes(self.centre)

    @cached_property
    def sizes(self) -> Floats:
        return noise_sizes(self.problem, self.processes, self.signal)

    @cached_property
    def residuals(self) -> list[list[Linearised]]:
        """By output, over the size of the noise."""
        fixed = self.jacobian[:, : self.problem.n_fixed]
        return linearised(self.problem, self.signal - self.problem.noise.jitter, fixed, self.sizes)

    @cached_property
    def spectra(self) -> list[Spectrum]:
        return [spectrum_under(*pair) for pair in zip(self.processes, self.residuals, strict=True)]

    @cached_property
    def has_slow(self) -> dict[int, Bools]:
        """For each output that allows for slow noise, whether each draw has any."""
        return {k: is_present(slow) for k, slow in self._slow.items()}

    def slow_draws(self, output: int) -> Floats | None:
        """A sample that is stratified by the amount of slow noise."""
        if output not in self._slow:
            return None
        order = np.argsort(np.sum([np.log(slow[:, 0]) for slow in self._slow.values()], axis=0))
        # Each costs a matrix of the parameters. Many experiments pin the spectrum down.
        count = int(np.clip(1e6 / len(self.problem.priors) ** 2, 16, N_SPECTRA))
        return self._slow[output][
            order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        ]

    @cached_property
    def effect_spreads(self) -> Floats:
        """For each random effect, the root mean square of its spread, less any long tail."""
        spreads = {k: self.draws.named[each.spread] for k, each in self.problem.population.items()}
        typical = {
            k: np.sqrt(of_normal_mixture(x.reshape(-1, 1) ** 2)[0]) for k, x in spreads.items()
        }
        return np.array([typical[each.name] for each in self.problem.effects.values()])

    @cached_property
    def from_spread(self) -> dict[str, float]:
        """The share of each population value's variance that more data from the same experiments
        would not remove. The rest is the variance of these experiments' mean."""
        named, population = self.draws.named, self.problem.population
        means = {
            name: each.individual(named[name], np.mean([named[k] for k in each.effects], axis=0))
            for name, each in population.items()
        }
        pairs = {name: (means[name], named[name]) for name in population}
        for name, quantity in self.problem.derived.items():
            if name in self.derived and population.keys() & {*quantity.sources.values()}:
                pairs[name] = quantity({**named, **means}), self.derived[name]
        return {name: max(1 - variance_ratio(*pair), 0.0) for name, pair in pairs.items()}

    @cached_property
    def _slow(self) -> dict[int, Floats]:
        outputs = [k for k, spec in enumerate(self.posterior.specs) if SLOW in spec]
        return {k: slow_values(self.posterior, self._values, k) for k in outputs}

    @property
    def _values(self) -> Floats:
        return self.draws.chains.values.reshape(-1, len(self.posterior.priors))

    @property
    def signal_draws(self) -> Floats:
        return self.signal_point(self._values)

    def signal_point(self, values: Floats) -> Floats:
        """The signal's unconstrained parameters, along the last axis."""
        return self.posterior.unconstrain(values)[..., : len(self.problem.priors)]

    def _log_likelihood(self, values: Floats) -> float:
        signal, processes = (
            self.curve.signal(self.signal_point(values)),
            self.posterior.processes(values),
        )
        if not np.isfinite(signal).all():
            return -np.inf
        sizes = noise_sizes(self.problem, processes, signal)
        pairs = zip(processes, linearised(self.problem, signal, None, sizes), strict=True)
        total = sum(log_likelihood(p, *part) for p, series in pairs for part in plain(series))
        return total - float(np.log(sizes).sum())


@dataclass(frozen=True, eq=False)
class Comparison:
    """Variances are of the signal's parameters, and those from theory on their sampled scale.

    In those from theory, the derived quantities follow the parameters.
    """

    fit: Fit
    iid: Fit

    @cached_property
    def theory(self) -> Variances:
        """For the anchored fit, that of its errors if the signal were linear."""
        exact, gradients = self.fit.posterior.exact, self.fit.derived_gradients
        if (z := self.fit.linear_draws) is None:
            return variances(self._sensitivities, exact, gradients, self._spreads)
        white = [replace(s, process=INDEPENDENT, spectra=None) for s in self._sensitivities]
        iid = variances(white, exact, gradients, self._spreads).iid
        sandwich = np.array([*map(of_draws, np.hstack([z, z @ gradients.T]).T)]) + 0 * iid
        # Whether the data say more than a prior is judged on its levels, as bounds bend the rest.
        priors, drawn = self.fit.problem.priors, self.fit.draws.named
        typical = [p.spread**2 * p.level(drawn[k]).var() / HALF_INFORMED for k, p in priors.items()]
        return Variances(iid, sandwich, typical + 0 * iid[: len(priors)], sandwich)

    @property
    def _spreads(self) -> Floats:
        return np.array([self.iid.effect_spreads, self.fit.effect_spreads])

    @cached_property
    def from_size(self) -> Floats | None:
        """The VIRs of independent noise with the same changing size, if there is one."""
        if not any(GROWING in spec for spec in self.fit.posterior.specs):
            return None
        by_output = [
            np.concatenate([part.values for part in series]) for series in self.fit.residuals
        ]
        independent = [replace(INDEPENDENT, sigma=float(np.sqrt(np.mean(e**2)))) for e in by_output]
        pairs = zip(self._sensitivities, self.fit.problem.dataset.series, strict=True)
        return variances(
            [replace(s, process=independent[series.output], spectra=None) for s, series in pairs],
            gradients=self.fit.derived_gradients,
            spreads=self._spreads,
        ).vir

    def constant_mean_vir(self, output: int) -> float | None:
        """In the limit of a long series; but for this series if it has slow noise."""
        process, series = self.fit.processes[output], self.fit.residuals[output]
        if SLOW not in process.spec:
            return process_vir(process)
        variance = float(np.concatenate([part.values for part in series]).var())
        return mean_vir(process, [part.grid for part in series], variance)

    @cached_property
    def _sensitivities(self) -> list[Sensitivities]:
        """As in the paper, an IID fit is taken to find the variance of stationary fast noise."""
        fit, problem, sampled = self.fit, self.fit.problem, not self.fit.anchored
        found = [
            p.variance if p.spec.stationary and p.spec == p.spec.fast and sampled else q.variance
            for p, q in zip(fit.processes, self.iid.processes, strict=True)
        ]
        spectra = [fit.slow_draws(k) for k in range(len(found))]
        stacked = problem.split(fit.jacobian / problem.sd[:, None]), problem.split(fit.sizes)
        return [
            Sensitivities(
                rows, s.grid, fit.processes[s.output], found[s.output], size, spectra[s.output]
            )
            for s, rows, size in zip(problem.dataset.series, *stacked, strict=True)
        ]
