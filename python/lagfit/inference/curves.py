"""A model's curves at many points at once, for a search that begins with no priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagfit.inference.embedded import Signal
from lagfit.models.custom.constants import constants_by_label
from lagfit.models.custom.definition import Model
from lagfit.models.custom.derived import evaluate
from lagfit.models.custom.responses import seen_through
from lagfit.models.custom.scales import Scales, scales_of
from lagfit.models.problem import Problem
from lagfit.numerics.arrays import Floats, Ints
from lagfit.series.experiment import Dose


@dataclass(frozen=True, eq=False)
class Curves:
    """`problem` is that of the model `unconstrained`."""

    model: Model
    problem: Problem

    @property
    def in_numpy(self) -> bool:
        """Whether it is a plain formula, which NumPy works out for many points in one go."""
        linked = any(isinstance(x, str) for each in self._constants for x in each.values())
        return not (self.model.states or self.model.inputs or self.model.stan_code or linked)

    def __call__(self, values: Mapping[str, Floats], rows: Ints) -> Floats:
        """The parameters' values broadcast together, and have a last axis of 1. The result has the
        observations at `rows` along it."""
        shape = np.broadcast_shapes(*(x.shape for x in values.values()))[:-1]
        if not self.in_numpy:
            ordered = [values[name] for name in self.model.parameters]
            points = np.concatenate(np.broadcast_arrays(*ordered), -1)
            each = [self.signal(point)[rows] for point in points.reshape(-1, points.shape[-1])]
            return np.reshape(each, (*shape, len(rows)))
        if self.model.responses:
            return self._responded(values, shape)[..., self.problem.signal_index[rows]]
        known = self._known({**values, **{name: x[rows] for name, x in self._data.items()}})
        curves = np.zeros((*shape, len(rows)))
        for k, output in enumerate(self.model.outputs.values()):
            assert output.value
            value = evaluate(output.value, known)
            np.copyto(
                curves, np.log(value) if output.log_scale else value, where=self._output[rows] == k
            )
        return curves

    def _responded(self, values: Mapping[str, Floats], shape: tuple[int, ...]) -> Floats:
        """The program's whole signal."""
        columns: list[list[Floats]] = [[] for _ in self.model.outputs]
        for data, constants in zip(self.problem.signal.values, self._constants, strict=True):
            time = data["inner_t"]
            known = self._known(
                {**values, "t": time, **{k: np.array(x) for k, x in constants.items()}}
            )
            for k, output in enumerate(self.model.outputs.values(), 1):
                assert output.value
                value = evaluate(output.value, known) + 0 * time
                if response := output.response:
                    terms = {name: evaluate(x, known) for name, x in response.terms.items()}
                    value = seen_through(response, k, data, value, terms)
                else:
                    value = value[..., data["inner_of"] - 1]
                value = np.log(value) if output.log_scale else value
                columns[k - 1].append(np.broadcast_to(value, (*shape, value.shape[-1])))
        return np.concatenate([part for column in columns for part in column], -1)

    def _known(self, given: dict[str, Floats]) -> dict[str, Floats]:
        for name, node in self.model.expressions.items():
            given[name] = evaluate(node, given)
        return given

    @cached_property
    def signal(self) -> Signal:
        """A wild candidate is given up early."""
        solver = self.problem.solver
        hurried = solver and replace(solver, max_steps=solver.max_steps // 4)
        return Signal(replace(self.problem, solver=hurried))

    @cached_property
    def times(self) -> Floats:
        return np.concatenate([series.model_time for series in self.problem.dataset.series])

    @cached_property
    def experiment(self) -> Ints:
        return self.problem.each_observation(lambda series: series.experiment)

    @cached_property
    def weights(self) -> Floats:
        """Under which each output's data vary by about 1."""
        pairs = zip(
            *map(self.problem.by_output, (self.problem.observed, self.problem.sd)), strict=True
        )
        return np.concatenate(
            [1 / sd / _size((y - np.average(y, weights=sd**-2)) / sd) for y, sd in pairs]
        )

    @cached_property
    def scales(self) -> Scales:
        model, experiments = self.model, self.problem.dataset.experiments
        known = {
            name: _size([x for each in self._constants if not isinstance(x := each[name], str)])
            for name in model.constants
        }
        for name, item in model.inputs.items():
            logged = [each.inputs[name][1] for each in experiments if name in each.inputs]
            known[name] = _size(
                np.concatenate([[], *logged]) if item.rows is None else item.rows[:, 1:]
            )
        for name, state in model.states.items():
            if state.dose:
                doses = [state.dose.among(each.doses)[:, Dose.AMOUNT] for each in experiments]
                known[name] = _size(np.concatenate(doses))
        values = enumerate(self.problem.by_output(self.problem.observed))
        sizes = [_size(np.exp(y) if k in self.problem.log_outputs else y) for k, y in values]
        return scales_of(model, known, sizes)

    @cached_property
    def _constants(self) -> list[Mapping[str, float | str]]:
        settings, experiments = self.problem.recipe.settings, self.problem.dataset.experiments
        return list(constants_by_label(self.model, settings, experiments).values())

    @cached_property
    def _data(self) -> dict[str, Floats]:
        return {"t": self.times} | {
            name: np.take([each[name] for each in self._constants], self.experiment)
            for name in self.model.constants
        }

    @cached_property
    def _output(self) -> Ints:
        return self.problem.each_observation(lambda series: series.output)


def _size(values: Floats | Sequence[float]) -> float:
    """The root mean square, or 1 if that is nothing."""
    return float(np.sqrt(np.sum(np.square(values)) / max(np.size(values), 1))) or 1.0
