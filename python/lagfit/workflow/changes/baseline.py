"""The fit that is to be improved: its data, its weights, and its model as a file would have it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.errors import number
from lagfit.inference.embedded import Signal
from lagfit.inference.optimum import IidOptimum
from lagfit.models.assembly import assemble
from lagfit.models.catalogue import find_model
from lagfit.models.custom.definition import Model
from lagfit.models.priors import Prior
from lagfit.models.problem import MODELLED, Problem, SignalModel
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.dataset import Dataset, Series
from lagfit.series.experiment import GivenSettings, family
from lagfit.workflow.changes.draft import Draft

# The built-in models that are a formula, with the settings that are its constants.
_FORMULAS = {
    "constant": ("mu", ()),
    "logistic": ("kappa / (1 + (kappa / x0 - 1) * exp(-r * (t - t0)))", ("t0",)),
}


@dataclass(frozen=True, eq=False)
class Baseline:
    curve: IidOptimum
    findings: Sequence[ResidualDiagnosis]
    misfits: bool  # whether the residuals show a sign that no noise would
    weighted: bool = False  # whether the reported fit weighs the values by a size that grows

    @property
    def problem(self) -> Problem:
        return self.curve.problem

    @cached_property
    def model(self) -> SignalModel:
        name, recipe = self.problem.name, self.problem.recipe
        return find_model(Model(name, **recipe.tables) if recipe.tables else name, recipe.settings)

    @cached_property
    def time(self) -> Floats:
        """Of each observation."""
        return np.concatenate([series.time for series in self.problem.dataset.series])

    @cached_property
    def column(self) -> Ints:
        """Of each observation, the place of its output among the model's."""
        return self.problem.each_observation(lambda s: self.problem.column_of(s.output))

    @cached_property
    def logged(self) -> Ints:
        return self.problem.each_observation(lambda s: s.output in self.problem.log_outputs)

    @cached_property
    def noise_size(self) -> Floats:
        """Of each observation, up to a factor for each output unless the model gives that."""
        problem, sd = self.problem, self.problem.sd
        if MODELLED in problem.noise.given_sizes:
            sd = np.exp(self.curve.signal.with_log_sizes(self.curve.z)[len(sd) :])
        return sd

    @cached_property
    def growth(self) -> Floats:
        """What the residuals show that size to be multiplied by."""
        return np.concatenate([found.sizes for found in self.findings])

    @cached_property
    def size(self) -> Floats:
        """What a refit divides each residual by, as the reported fit did."""
        return self.noise_size * self.growth**self.weighted

    @cached_property
    def origin(self) -> float:
        """When the model starts; or when the data do, if that is earlier or far later."""
        source, first = self.model.source, float(self.time.min())
        start = (
            source.start_time if source else number(self.problem.recipe.settings.get("t0", 0), "t0")
        )
        near = 0 <= first - start <= np.ptp(self.time) / 2
        return float(start) if near or (source and source.responses) else first

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """Of each of the model's parameters."""
        given = {family(k): prior for k, prior in self.problem.priors.items()}
        given |= {family(k): each.prior for k, each in self.problem.bounded.items()}
        return {name: given[name] for name in self.model.parameters}

    @cached_property
    def runs(self) -> tuple[str, list[str]]:
        """What a parameter may differ between, and their labels."""
        dataset = self.problem.sampled
        if len(dataset.experiments) > 1 or self.problem.own:
            return "experiment", [each.label for each in dataset.experiments]
        return "replicate", list(dict.fromkeys(s.replicate for s in dataset.series))

    def run_of(self, series: Series) -> int:
        word, labels = self.runs
        return series.experiment if word == "experiment" else labels.index(series.replicate)

    def draft(self) -> Draft | None:
        """None unless the model is written in expressions."""
        source, name = self.model.source, self.problem.name
        if source:
            return None if source.stan_code else Draft(name, source.tables)
        if name not in _FORMULAS:
            return None
        formula = "baseline + " * ("baseline" in self.priors) + _FORMULAS[name][0]
        units = {family(k): unit for k, unit in self.problem.units.items()}
        parameters = {
            k: {"prior": str(p), "unit": units.get(k, "")} for k, p in self.priors.items()
        }
        tables = {
            "parameters": parameters,
            "constants": self.settings,
            "outputs": {"value": formula},
        }
        return Draft(name, tables)

    @property
    def settings(self) -> GivenSettings:
        """Those that apply to the draft."""
        given = self.problem.recipe.settings
        return (
            given if self.model.source else {k: given[k] for k in _FORMULAS[self.problem.name][1]}
        )

    def signal(self, draft: Draft | None, own: Collection[str] = ()) -> Signal:
        """Of the draft, or else of the model as it was, with these parameters for each run."""
        problem = self.problem
        bound = assemble(
            find_model(draft.model()) if draft else self.model,
            self._as_read(problem.sampled, bool(own)),
            self.settings if draft else problem.recipe.settings,
            self.priors,
            [*problem.own, *own],
            population={name: each.prior for name, each in problem.population.items()},
            groups=problem.groups,
        )
        return Signal(
            replace(
                bound,
                dataset=self._as_read(problem.dataset, bool(own)),
                complete=bound.sampled,
                priors={name: problem.priors.get(name, p) for name, p in bound.priors.items()},
                solver=bound.solver and (problem.solver or bound.solver),
            )
        )

    def _as_read(self, dataset: Dataset, by_run: bool) -> Dataset:
        """With the model's own outputs and no logarithm taken; `by_run`, as an experiment each."""
        problem, outputs, (word, labels) = self.problem, list(self.model.outputs), self.runs
        series = [
            replace(
                s,
                output=problem.column_of(s.output),
                values=np.exp(s.values) if s.output in problem.log_outputs else s.values,
                experiment=self.run_of(s) if by_run else s.experiment,
            )
            for s in dataset.series
        ]
        if by_run and word == "replicate":
            runs = [replace(dataset.experiments[0], label=label) for label in labels]
            dataset = replace(dataset, experiments=runs)
        return replace(dataset, series=series, labels=outputs, units=[""] * len(outputs))
