"""The noise's parameters and the likelihood of the observations, given `signal`."""

from collections.abc import Collection
from functools import cached_property
from itertools import groupby

import numpy as np

from lagfit.errors import InputError
from lagfit.models.codegen.blocks import Blocks
from lagfit.models.codegen.families import FamilyCode
from lagfit.models.codegen.fast_noise import FastNoise, Pointwise
from lagfit.models.codegen.observations import Observations
from lagfit.models.codegen.text import block, call
from lagfit.models.posterior import Posterior
from lagfit.models.problem import MODELLED, Problem
from lagfit.models.residuals import typical_value
from lagfit.noise.spec import GROWING, IID, SLOW

GENERATED = ("log_lik", "y_rep")
_SLOW = [parameter.name for parameter in SLOW.parameters]
_ABOUT = {"sigma": "the standard deviation of the noise's innovations"}


def add_likelihood(seen: Observations, posterior: Posterior, generate: Collection[str]) -> None:
    """Neighbouring outputs whose noise has the same form share their code, in a loop."""
    blocks, problem = seen.blocks, posterior.problem
    outputs = range(len(posterior.specs))
    priors = [posterior.priors_of_noise(k) | posterior.shape_priors(k) for k in outputs]

    def form(k: int) -> object:
        fixed = [prior.fixed for prior in priors[k].values()]
        size = posterior.given_size(k), _has_sd(problem, k), problem.family_of(k)
        return posterior.specs[k], fixed, size, k in posterior.spectra

    runs = [list(run) for _, run in groupby(range(len(priors)), form)]
    groups = [_Group(seen, posterior, run, f"_{run[0] + 1}" * (len(runs) > 1)) for run in runs]
    if posterior.n_censored:
        places = list(range(len(posterior.labels)))[-posterior.n_censored :]
        about = "where each censored value lies: see censored_excess"
        seen.censored  # noqa: B018 (declares the size)
        blocks.declare("latent", [], places, "n_censored", about)
    modelled = MODELLED in problem.noise.given_sizes
    lines = [f"vector[N] mean_y = {seen.observed('signal', not modelled)};"]
    if any(posterior.given_size(k) == MODELLED for k in range(len(priors))):
        sizes = "tail(signal, rows(signal) %/% 2)"
        lines += [f"vector[N] modelled_sd = {seen.observed(sizes, True)};"]
    lines = lines if seen.several or modelled else []
    blocks.model += [*lines, *(line for group in groups for line in group.log_likelihood())]
    if generate:
        blocks.generated_quantities += lines
        for group in groups:
            blocks.generated_quantities += group.generated(generate)


class _Group:
    """Outputs with the same form of noise. If there are several, each parameter is a vector."""

    def __init__(
        self, seen: Observations, posterior: Posterior, outputs: list[int], suffix: str
    ) -> None:
        self.seen, self.posterior, self.outputs, self.suffix = seen, posterior, outputs, suffix
        self.blocks: Blocks = seen.blocks
        self.spec, self.size = posterior.specs[outputs[0]], str(len(outputs)) * (len(outputs) > 1)
        self.given_size, self.marginalised = (
            posterior.given_size(outputs[0]),
            outputs[0] in posterior.spectra,
        )
        self.series = [i for i, s in enumerate(seen.series) if s.output in outputs]
        modelled = MODELLED in posterior.problem.noise.given_sizes
        self.mean = seen.part("mean_y" if seen.several or modelled else "signal")
        self._names: dict[str, str] = {}
        self._declare()
        self.sigma = "1.0" if self.given_size else self.value("sigma")
        self.fast = FastNoise(self.spec, seen, self.value)
        family, sized = seen.problem.family_of(outputs[0]), _has_sd(seen.problem, outputs[0])
        self.family = family and FamilyCode(family, seen, self.mean, sized, self.value)

    def value(self, name: str) -> str:
        """Of a parameter or constant, for series s."""
        return self._names[name] + "[k]" * bool(self.size)

    def log_likelihood(self) -> list[str]:
        if self.family:
            return self._each_series(self.family.log_likelihood())
        lines = self._residuals()
        lines += ["target += -sum(log_size);"] * bool(self._log_sizes)
        lines += self._censoring()
        if SLOW in self.spec:
            lines += [*self._filtered, *self._slow]
        elif self._has_lone_sample:
            alone = ["vector[3] filtered;", *self.fast.filtered(alone=True)]
            alone += [f"target += filtered_density(filtered, 1, {self.sigma});"]
            lines += _either(alone, self.fast.log_likelihood(self.sigma, self.posterior.exact))
        else:
            lines += self.fast.log_likelihood(self.sigma, self.posterior.exact)
        if not self.marginalised:
            return self._each_series(lines)
        total, count = f"by_spectrum{self.suffix}", len(self.outputs)
        return [
            f"matrix[n_spectra, {count}] {total} = log_weight{self.suffix};",
            *self._each_series(lines),
            f"for (k in 1:{count}) target += log_sum_exp({total}[:, k]);",
        ]

    def generated(self, names: Collection[str]) -> list[str]:
        """`log_lik` scores each value given all the others, as leave-one-out checks need."""
        if self.family:
            return self._each_series(self.family.generated(names))
        if not self.spec.stationary:
            raise InputError(
                f"an exported program cannot generate {' or '.join(names)} with {self.spec.name}; "
                "name a stationary noise model, as in --noise ar1, or get both from the result "
                "of a fit with to_arviz()"
            )
        code, sized, of_series = (
            self.fast.pointwise(self.sigma),
            bool(self._log_sizes),
            self.seen.part,
        )
        lines, noise = [*self._residuals(), *code.declarations], code.drawn
        if SLOW in self.spec:
            lines, noise = self._less_slow_noise(code), f"(new_slow + {noise})"
        score = code.density + " - log_size" * sized
        lines += [f"{of_series('log_lik')} = {score};"] * ("log_lik" in names)
        noise = "exp(log_size) .* " * sized + noise
        lines += [f"{of_series('y_rep')} = {self.mean} + {noise};"] * ("y_rep" in names)
        if not self.marginalised:
            return self._each_series(lines) if self.seen.several else block("", lines)
        weighing = [x for x in [*self._residuals(), *self._filtered, *self._slow] if _is_local(x)]
        count, total = len(self.outputs), f"by_spectrum{self.suffix}"
        picked = f"picked{self.suffix}"
        return [
            f"matrix[n_spectra, {count}] {total} = log_weight{self.suffix};",
            f"array[{count}] int {picked};",
            *block("", self._each_series(weighing)),
            f"for (k in 1:{count}) {picked}[k] = categorical_rng(softmax({total}[:, k]));",
            *block("", self._each_series(lines)),
        ]

    def _less_slow_noise(self, code: Pointwise) -> list[str]:
        """Take a draw of it from its posterior off `e`, and set `new_slow` to one from its prior.
        The first counts as one more parameter, which leaves cross-validation exact."""
        (which, waves, progress), n = self.seen.waves, self.seen.count
        if self.marginalised:
            row = f"picked{self.suffix}[{'k' if self.size else '1'}]"
            share = f"shares{self.suffix}[{row}, {which}]'"
        else:
            slow = ", ".join(map(self.value, _SLOW))
            share = f"inv_logit(slow_log_gain([{slow}]', col({waves}, rows({waves}) + 1)))"
        held = call("wave_amplitudes", ["filtered", waves, progress])
        return [
            *self._residuals(),
            f"vector[rows({waves})] share = {share};",
            "vector[rows(share)] held; // by the whitened residuals, of each wave",
            f"vector[{n}] whitened;",
            f"vector[{n}] new_slow;",
            *block("", [*filter(_is_local, self._filtered), f"held = {held} / {self.sigma};"]),
            *code.declarations,
            f"whitened = {call('waves_rng', ['share .* held', 'share', waves, progress])};",
            f"e -= {self.sigma} * {code.coloured};",
            f"whitened = {call('waves_rng', ['0 * held', 'exp(logit(share))', waves, progress])};",
            f"new_slow = {self.sigma} * {code.coloured};",
        ]

    def _declare(self) -> None:
        posterior, spec = self.posterior, self.spec
        each = [posterior.priors_of_noise(k) | posterior.shape_priors(k) for k in self.outputs]
        partial_of = {"rho": spec.p > 1, "phi": spec.q > 1}
        groups = {parameter.name: parameter.group for parameter in spec.parameters}
        for name in each[0]:
            priors = [of_output[name] for of_output in each]
            pacf = partial_of.get(groups.get(name, ""), False)
            self._names[name] = variable = name + "_pacf" * pacf + self.suffix
            about = "a partial autocorrelation" if pacf else _ABOUT.get(name, "")
            if not priors[0].fixed:
                places = [posterior.labels.index(posterior.label(name, k)) for k in self.outputs]
                idle = name == "sigma" and self.given_size
                about = "plays no part, as the noise's size is known" if idle else about
                self.blocks.parameter(variable, priors, places, self.size, about)
            elif not (self.marginalised and name in _SLOW):
                self.blocks.constant(variable, [prior.lower for prior in priors], self.size, about)
        if spec.continuous:
            intervals = [posterior.clocks[k].interval for k in self.outputs]
            self._constant("interval", intervals, "the time over which rho applies")
        if GROWING in spec:
            typical = [typical_value(posterior.problem, k) for k in self.outputs]
            self._constant("typical", typical, "the signal at which the noise has the size sigma")

    def _constant(self, name: str, values: list[float], about: str) -> None:
        self._names[name] = self.blocks.constant(name + self.suffix, values, self.size, about)

    def _each_series(self, body: list[str]) -> list[str]:
        if not self.seen.several:
            return body
        opening = list(self.seen.opening)
        if self.size:
            outputs = [s.output + 1 for s in self.seen.series]
            self.blocks.given("series_noise", "int", outputs, "n_series", "whose noise it has")
            opening += [
                "int k = series_noise[s]" + f" - {self.outputs[0]}" * bool(self.outputs[0]) + ";"
            ]
        span = f"{self.series[0] + 1}:{self.series[-1] + 1}" if self.suffix else "1:n_series"
        return block(f"for (s in {span})", [*opening, *body])

    @property
    def _log_sizes(self) -> list[str]:
        terms = []
        if self.given_size == MODELLED:
            terms += [f"log({self.seen.part('modelled_sd')})"]
        elif self.given_size or self.posterior.problem.dataset.has_sd(self.outputs[0]):
            terms += [f"log({self.seen.sd})"]
        return terms + [f"growing_log_size(relative, growth, {self.sigma})"] * (
            GROWING in self.spec
        )

    def _residuals(self) -> list[str]:
        """Declare `e`, which is over any size that the noise has besides sigma."""
        vector, lines = f"vector[{self.seen.count}]", []
        residuals = f"{self.seen.part('y')} - {self.mean}"
        if GROWING in self.spec:
            growth = ", ".join(self.value(parameter.name) for parameter in GROWING.parameters)
            lines += [f"{vector} relative = {self.mean} / {self.value('typical')};"]
            lines += [f"vector[3] growth = [{growth}]';"]
        if self._log_sizes:
            lines += [f"{vector} log_size = {' + '.join(self._log_sizes)};"]
            residuals = f"({residuals}) ./ exp(log_size)"
        return [*lines, f"{vector} e = {residuals};"]

    def _censoring(self) -> list[str]:
        if not any(np.any(self.seen.series[i].beyond) for i in self.series):
            return []
        (count, places, sides), sigma = self.seen.censored, self.sigma
        lines = [
            f"int m = {count};",
            f"array[m] int beyond = {places};",
            f"vector[m] side = {sides};",
            "vector[m] at_limit = e[beyond];",
            f"vector[m] margin = -(side .* at_limit) / {sigma};",
            *["target += sum(log_size[beyond]); // a probability has no unit"]
            * bool(self._log_sizes),
        ]
        if self.posterior.n_censored:
            lines += [
                f"vector[m] standard = {sides.replace('censored_side', 'latent')};",
                f"e[beyond] = at_limit + {sigma} * (side .* censored_excess(margin, standard));",
                f"target += censored_log_stretch(margin, standard, {sigma});",
            ]
        else:
            lines += ["e[beyond] = rep_vector(0, m);"]
            lines += [f"target += censored_independent(margin, {sigma});"]
        return block(f"if ({count} > 0)", lines)

    @property
    def _has_lone_sample(self) -> bool:
        return self.spec != IID and any(len(self.seen.series[i].values) == 1 for i in self.series)

    @property
    def _filtered(self) -> list[str]:
        lines = self.fast.filtered()
        lines = _either(self.fast.filtered(alone=True), lines) if self._has_lone_sample else lines
        return [f"vector[{self.seen.count} + 2] filtered;", *lines]

    @cached_property  # as it declares data
    def _slow(self) -> list[str]:
        which, waves, progress = self.seen.waves
        if not self.marginalised:
            density = call("slow_lpdf", ["filtered | slow", self.sigma, waves, progress])
            return [
                f"vector[3] slow = [{', '.join(map(self.value, _SLOW))}]';",
                f"target += {density};",
            ]
        tables, column = (
            [self.posterior.spectra[k] for k in self.outputs],
            "k" if self.size else "1",
        )
        spectra, shares, weights = (
            name + self.suffix for name in ("spectra", "shares", "log_weight")
        )
        self.blocks.given("n_spectra", "int", len(tables[0]))
        about = "slow noise is summed over these: crossover, knee, slope and log prior weight"
        self.blocks.given(spectra, "4", np.vstack(tables), f"{len(tables)} * n_spectra", about)
        spectrum = (
            f"block({spectra}, ({column} - 1) * n_spectra + 1, 1, n_spectra, 4)"
            if self.size
            else spectra
        )
        each = [f"{shares}[:, {which}] = slow_shares({spectrum}, {waves});"]
        each += [f"{weights}[:, {column}] -= 0.5 * slow_log_dets({spectrum}, {waves});"]
        self.blocks.transformed_data += [
            f"matrix[n_spectra, n_waves] {shares} = rep_matrix(0, n_spectra, n_waves);",
            f"matrix[n_spectra, {len(tables)}] {weights}",
            f"    = to_matrix({spectra}[:, 4], n_spectra, {len(tables)});",
            *self._each_series(each),
        ]
        arguments = ["filtered", f"{shares}[:, {which}]", self.sigma, waves, progress]
        return [f"by_spectrum{self.suffix}[:, {column}] += {call('slow_densities', arguments)};"]


def _has_sd(problem: Problem, output: int) -> bool:
    """A family's working sizes are not its likelihood's."""
    return (problem.sampled if problem.family_of(output) else problem.dataset).has_sd(output)


def _is_local(statement: str) -> bool:
    return not statement.lstrip().startswith("target +=")


def _either(alone: list[str], usual: list[str]) -> list[str]:
    """A filter needs two samples."""
    return [*block("if (n == 1)", alone)[:-1], *block("} else", usual)]
