"""A result's problem and posteriors, made again from what it stores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from lagfit.inference.accuracy import cannot_evaluate
from lagfit.inference.embedded import Signal
from lagfit.models.posterior import Posterior
from lagfit.models.priors import parse_prior
from lagfit.models.problem import Problem
from lagfit.models.stored import restore
from lagfit.noise.process import Process, clock_of, to_sampled
from lagfit.noise.spec import parse_noise
from lagfit.numerics.arrays import Floats, Ints
from lagfit.numerics.sobol import sobol
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary
from lagfit.runtime.deadline import check_time
from lagfit.series.dataset import stand_in
from lagfit.series.experiment import Experiment, GivenSettings, family, labelled

MOST_FAILED = 0.01  # of the draws


class Restored:
    def __init__(self, summary: Summary, stored: StoredModel, arrays: Mapping[str, Arrays]) -> None:
        self.summary, self.stored, self.arrays = summary, stored, arrays
        self.model, self.problem = restore(summary, stored, arrays["iid"].observed)

    def sample(self, noise: str, most: int) -> "Sample":
        """Up to so many of a fit's draws, evenly spread through each chain."""
        chains, length = next(iter(self.arrays[noise].draws.values())).shape
        count = max(1, min(length, most // chains))
        return Sample(self, noise, np.arange(count) * length // count)

    @cached_property
    def curves(self) -> "Curves":
        """At the observations."""
        return Curves(self.problem)

    def curves_at(
        self,
        experiments: Sequence[Experiment],
        times: Sequence[Floats],
        settings: GivenSettings,
    ) -> "Curves":
        """Of every output, and within it every experiment. Each needs two times or more."""
        runs = [
            replace(e, settings={k: v for k, v in e.settings.items() if k not in settings})
            for e in experiments
        ]
        dataset, draws = (
            stand_in(self.model.outputs, times, runs, "the times"),
            self.sample("iid", 400).draws,
        )
        centre = {family(name): float(np.median(draws[name])) for name in self.problem.priors}
        priors = self.model.for_simulation(centre)[0]
        problem = self.model.bind(
            dataset,
            {
                **self.problem.recipe.settings,
                **settings,
                **({"mask": 0} if self.model.masks else {}),
            },
            {name: parse_prior(text, name) for name, text in priors.items()}
            | {family(name): each.prior for name, each in self.problem.bounded.items()},
            [*self.stored["own"], *self.problem.population],
        )
        if problem.solver:  # few times leave many steps between them
            solver = self.problem.solver or problem.solver
            problem = replace(problem, solver=replace(solver, max_steps=200_000))
        return Curves(problem)


class Curves:
    """A problem's signal for many draws."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._signal = Signal.of_values(problem)

    def __call__(self, draws: Mapping[str, Floats]) -> Floats:
        """A row for each draw. It is NaN for the very few at which the model may fail."""
        points = np.column_stack([draws[name] for name in self.problem.priors])
        rows = np.empty((len(points), len(self.problem.observed)))
        for row, point in zip(rows, points, strict=True):
            check_time()
            row[:] = self._signal(point)
        if np.mean(failed := ~np.isfinite(rows).all(axis=1)) > MOST_FAILED:
            raise cannot_evaluate(self._signal, f"for {failed.mean():.0%} of the draws", "")
        rows[failed] = np.nan
        return rows


@dataclass(frozen=True, eq=False)
class Sample:
    restored: Restored
    noise: str
    kept: Ints  # of each chain

    @cached_property
    def draws(self) -> dict[str, Floats]:
        arrays = self.restored.arrays[self.noise]
        return {
            k: v[:, self.kept].ravel() for k, v in {**arrays.statistics, **arrays.draws}.items()
        }

    @cached_property
    def posterior(self) -> Posterior:
        summary = self.restored.summary
        specs = [
            parse_noise(each["model"]) for each in summary["fits"][self.noise]["noise"].values()
        ]
        derived = dict.fromkeys(summary.get("derived", ()))  # only their names matter here
        problem = replace(self.restored.problem, derived=derived)  # type: ignore[arg-type]
        fit = summary["fits"][self.noise]
        # A fit keeps the priors that it had. With one for the crossover, slow noise is certain.
        optional = [each for each in fit["noise"].values() if "slow_probability" in each]
        slow = {
            k: parse_prior(x, k)
            for k, x in fit["noise_priors"].items()
            if "slow_" in k and not (optional and "slow_crossover" in k)
        }
        return Posterior(
            problem.with_noise(priors={**slow, **problem.noise.priors}),
            tuple(specs),
            summary["likelihood"] == "exact",
            slow_prior=optional[0].get("slow_prior", 0.5) if optional else 0.5,
        )

    @cached_property
    def signals(self) -> Floats:
        return self.restored.curves(self.draws)

    def with_new(self, experiments: Sequence[Experiment]) -> dict[str, Floats]:
        """The draws, with each experiment's values of the population: its subject's, or new ones.

        New ones are evenly spread, and the same for each subject that was not fitted.
        """
        population, draws = self.restored.problem.population, dict(self.draws)
        levels = sobol(len(population) or 1, len(next(iter(draws.values()))))
        normals = ndtri(np.random.default_rng(1).permutation(levels)).T
        for (name, each), normal in zip(population.items(), normals, strict=False):
            for run in experiments:
                like = each.groups.index(run.group) if each.groups else 0
                median, spread = draws[each.median_of[like]], draws[each.spread_of[like]]
                new = each.individual(median, spread * normal)
                of_subject = draws.get(labelled(name, run.subject), new)
                draws.setdefault(labelled(name, run.label), of_subject)
        return draws

    def without_failures(self) -> "Sample":
        """Less the places in the chains at which the model cannot be evaluated in any of them."""
        sound = np.isfinite(self.signals).all(axis=1).reshape(-1, len(self.kept)).all(axis=0)
        return self if sound.all() else replace(self, kept=self.kept[sound])

    def processes(self, output: int) -> list[Process]:
        """For each draw."""
        posterior, fixed = self.posterior, self.restored.summary["fits"][self.noise]["fixed"]
        spec, clock = posterior.specs[output], clock_of(posterior.problem.sampled.grids_of(output))
        labels = [posterior.label(name, output) for name in ["sigma", *spec.coefficients]]
        columns = np.broadcast_arrays(*(self.draws.get(k, fixed.get(k, 0.0)) for k in labels))
        columns = (columns[0] ** (not posterior.given_size(output)), *columns[1:])
        return [Process(spec, row[1:], float(row[0]), *clock) for row in np.column_stack(columns)]

    def shape(self, output: int) -> dict[str, Floats]:
        """The parameters of its family, each as a column with a row for each draw."""
        fixed, count = self.restored.summary["fits"][self.noise]["fixed"], len(self.draws["lp"])
        labels = {k: self.posterior.label(k, output) for k in self.posterior.shape_priors(output)}
        return {
            name: np.broadcast_to(self.draws.get(label, fixed.get(label, np.nan)), count)[:, None]
            for name, label in labels.items()
        }

    def unconstrained(self) -> Floats:
        """The draws as points of Stan's density, in rows."""
        posterior, sampled = self.posterior, dict(self.draws)
        for k, spec in enumerate(posterior.specs):
            if max(spec.p, spec.q) > 1:
                rows = np.array([to_sampled(spec, p.coefficients) for p in self.processes(k)])
                sampled |= {
                    posterior.label(n, k): x for n, x in zip(spec.coefficients, rows.T, strict=True)
                }
        return posterior.unconstrain(np.column_stack([sampled[k] for k in posterior.labels]))
