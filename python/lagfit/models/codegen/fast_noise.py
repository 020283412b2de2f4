"""Which Stan functions serve each kind of fast noise, and with what arguments."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from lagfit.models.codegen.observations import Observations
from lagfit.models.codegen.text import call
from lagfit.noise.spec import IID, NoiseSpec

MANY_RUNS = 100  # beyond which stan/noise/many_gaps.stan is quicker than taking each in turn


class Pointwise(NamedTuple):
    """Stan code for generated quantities."""

    declarations: list[str]
    density: str  # of each residual, given the others
    drawn: str  # new noise
    coloured: str  # the noise at sigma = 1 whose whitened values are `whitened`


class FastNoise:
    """Stan code for a series' residuals `e`. `value` gives that of a parameter, by its name."""

    def __init__(self, spec: NoiseSpec, seen: Observations, value: Callable[[str], str]) -> None:
        self.spec, self._seen, self._value = spec.fast, seen, value
        names = [value(name) for name in self.spec.coefficients]
        self._ar, self._ma = names[: spec.p], names[spec.p : spec.p + spec.q]
        self._first_order = max(spec.p, spec.q) <= 1 and spec.stationary

    def log_likelihood(self, sigma: str, exact: bool) -> list[str]:
        spec, runs = self.spec, self._seen.runs if self.spec.per_step else []
        lines, arguments = [], [*self._scalars, sigma, *runs]
        if spec == IID:
            function, arguments = "normal", ["0", sigma]
        elif spec.continuous:
            function, arguments = self._continuous, [*arguments, self._spacing]
        elif exact and self._first_order and not (spec.q and self._seen.most_runs > MANY_RUNS):
            function = "arma11" if spec.q else "ar1"
        else:
            function, runs = ("arima_kalman", runs) if exact else ("arima_conditional", runs[:1])
            lines, arguments = self._vectors, ["ar", str(spec.d), "ma", sigma, *runs]
        if "drift" in spec.coefficients:
            steps = call("grid_steps", [*self._seen.runs, self._seen.count])
            lines = [*lines, f"e -= {self._value('drift')} * {steps};"]
        density = call(f"{function}_lpdf", [f"e | {arguments[0]}", *arguments[1:]])
        return [*lines, f"target += {density};", *(self._guard if exact else [])]

    def filtered(self, alone: bool = False) -> list[str]:
        """Set `filtered`, as stan/noise/filters.stan describes it. `alone` is for one sample."""
        spec, values = self.spec, "pulse" if alone else "e"
        runs = ["{1}", "{0}"] if alone or not spec.per_step else self._seen.runs
        lines = ["vector[2] pulse = [1, 0]';"] * alone
        if spec == IID:
            function, arguments = "as_filtered", ["0.0"]
        elif spec.continuous:
            spacing = "rep_vector(1, 1)" if alone else self._spacing
            function, arguments = f"{self._continuous}_filter", [*self._scalars, spacing]
        elif self._first_order:
            function = "arma11_filter" if spec.q else "ar1_filter"
            arguments = [*self._scalars, *runs, *["1"] * spec.q]
        else:
            lines += self._vectors
            function, arguments = "arima_kalman_filter", ["ar", "0", "ma", *runs, "1"]
        found = call(function, [values, *arguments])
        if alone:
            lines, found = [*lines, f"vector[4] of_pulse = {found};"], "one_sample(of_pulse, e[1])"
        return [*lines, f"filtered = {found};", *self._guard]

    def pointwise(self, sigma: str) -> Pointwise:
        spec, n = self.spec, self._seen.count
        if spec == IID:
            density = f"-0.5 * square(e / {sigma}) - log({sigma} * sqrt(2 * pi()))"
            drawn = f"to_vector(normal_rng(rep_vector(0, {n}), {sigma}))"
            return Pointwise([], density, drawn, "whitened")
        steps = "" if spec.continuous else call("grid_steps", [*self._seen.runs, n])
        if spec.q or spec.p > 1:
            lines = [*self._vectors, f"vector[{n}] steps = {steps};"]
            arguments = ["ar", "ma", sigma, "steps"]
            density, drawn = call("arma_loo", ["e", *arguments]), call("arma_rng", arguments)
            return Pointwise(lines, density, drawn, "arma_coloured(whitened, ar, ma, steps)")
        if spec.continuous:
            lines, spacing = [], f"({n} > 1 ? {self._spacing} : rep_vector(1, 0))"
        elif self._seen.most_runs > 1:
            lines = [f"vector[{n}] steps = {steps};"]
            spacing = f"steps[2:{n}] - steps[1:({n} - 1)]" if not self._seen.several else ""
            spacing = spacing or "(n > 1 ? steps[2:n] - steps[1:(n - 1)] : rep_vector(1, 0))"
        else:
            lines, spacing = [], f"rep_vector(1, {n} - 1)"
        arguments = [*[*self._scalars, "0.0"][:2], sigma, spacing]
        density, drawn = (
            call("first_order_loo", ["e", *arguments]),
            call("first_order_rng", arguments),
        )
        coloured = call("first_order_coloured", ["whitened", *arguments[:2], spacing])
        return Pointwise(lines, density, drawn, coloured)

    @property
    def _scalars(self) -> list[str]:
        """The coefficients, as the functions of first order take them."""
        if self.spec.continuous:
            return [self._value(name) for name in self.spec.coefficients]
        return [*(self._ar or ["0.0"]), *self._ma]

    @property
    def _continuous(self) -> str:
        return self.spec.name.replace("+", "_")

    @property
    def _spacing(self) -> str:
        return f"{self._seen.intervals} / {self._value('interval')}"

    @property
    def _vectors(self) -> list[str]:
        """Declare `ar` and `ma`. Above order 1, what is sampled are partial autocorrelations."""
        lines = []
        for name, values, sign in [("ar", self._ar, ""), ("ma", self._ma, "-")]:
            lines.append(
                f"vector[{len(values)}] {name} = {sign * (len(values) > 1)}{_vector(values)};"
            )
            lines += [f"{name} = {sign}pacf_to_ar({name});"] * (len(values) > 1)
        return lines

    @property
    def _guard(self) -> list[str]:
        both = [*self._ar, *self._ma]
        guard = call("roots_guard", ["pacf", str(self.spec.p), str(self.spec.q)])
        lines = [f"vector[{len(both)}] pacf = {_vector(both)};", f"target += {guard};"]
        return lines * (len(both) > 1)


def _vector(values: Sequence[str]) -> str:
    return f"[{', '.join(values)}]'" if values else "rep_vector(0, 0)"
