"""A problem with a noise model for each output, and its parameters by name."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from lagfit.errors import InputError
from lagfit.models.population import Centring
from lagfit.models.priors import Prior
from lagfit.models.problem import MODELLED, Problem
from lagfit.noise.process import Process, clock_of, from_sampled, to_sampled
from lagfit.noise.spec import IID, SLOW, NoiseSpec
from lagfit.noise.terms.base import Clock, Parameter
from lagfit.noise.terms.slow import PRIOR_PROBABILITY
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import family

T = TypeVar("T")
N_NODES = 512  # that the Stan programs sum over
MOST_CENSORED = 300  # censored values, each of which is sampled under correlated noise
_LATENT = Prior.of("normal", 0, 3)  # it only gives their scale: in Stan they have no prior


@dataclass(frozen=True, eq=False)
class Posterior:
    """A point z is unconstrained: the signal's parameters, each sigma, the free coefficients, the
    families' parameters, a population's spreads, and what stands for each censored value if the
    noise is correlated."""

    problem: Problem
    specs: tuple[NoiseSpec, ...]
    exact: bool = True
    # By output, rows of slow coefficients and a log weight, to sum over in place of fixed ones.
    spectra: Mapping[int, Floats] = field(default_factory=dict)
    centring: Mapping[str, Centring] = field(default_factory=dict)  # of a population's effects
    slow_prior: float = PRIOR_PROBABILITY  # that there is slow noise, where that is optional

    @classmethod
    def iid(cls, problem: Problem) -> "Posterior":
        return cls(problem, (IID,) * len(problem.outputs))

    @property
    def name(self) -> str:
        if len(set(self.specs)) == 1:
            return self.specs[0].name
        pairs = zip(map(family, self.problem.outputs), self.specs, strict=True)
        return ",".join(dict.fromkeys(f"{output}={spec.name}" for output, spec in pairs))

    @cached_property
    def priors(self) -> list[Prior]:
        """One for each element of z."""
        free = [prior for priors in self._coefficient_priors for prior in priors if not prior.fixed]
        free += [
            prior for priors in self._shape_priors for prior in priors.values() if not prior.fixed
        ]
        free += [each.prior for each in self.problem.population.values()]
        free += [_LATENT] * self.n_censored
        return [*self.problem.priors.values(), *self._sigma_priors, *free]

    def given_size(self, output: int) -> int:
        """Under IID noise an output keeps any known or modelled sd, and sigma then plays no part.
        Other noise takes that size as it was at the IID optimum, and multiplies it by sigma."""
        return self.problem.given_size(output) * (self.specs[output] == IID)

    @cached_property
    def hidden(self) -> list[str]:
        """The labels of what Stan samples and nobody needs to see."""
        idle = [self.label("sigma", k) for k in range(len(self.specs)) if self.given_size(k)]
        sizing = any(self.given_size(k) == MODELLED for k in range(len(self.specs)))
        others = (k for k in self.problem.priors if k not in self.problem.of_signal)
        idle += [k for k in others if k in self.problem.effects or not sizing]
        return idle + self.labels[len(self.labels) - self.n_censored :]

    @cached_property
    def n_censored(self) -> int:
        independent = all(spec.fast == IID and SLOW not in spec for spec in self.specs)
        return 0 if independent else self.problem.sampled.censored

    @cached_property
    def labels(self) -> list[str]:
        """The name of each element of z."""
        sigmas = [self.label("sigma", k) for k in range(len(self.specs))]
        free = [k for k, prior in self.noise_priors().items() if not (prior.fixed or k in sigmas)]
        free += [each.spread for each in self.problem.population.values()]
        free += [f"unseen {i}" for i in range(self.n_censored)]
        return [*self.problem.priors, *sigmas, *free]

    @cached_property
    def spread_columns(self) -> list[int]:
        """The places of a population's spreads in z."""
        return [self.labels.index(each.spread) for each in self.problem.population.values()]

    def slow_is_optional(self, output: int) -> bool:
        """Whether "no slow noise" has a probability. A user who sets the crossover says not."""
        sources = self.problem.noise.fixed, self.problem.noise.priors
        given = any(self._key(source, "slow_crossover", output) for source in sources)
        return SLOW in self.specs[output] and not given

    def has_usual_slow_priors(self, output: int) -> bool:
        sources, names = (
            (self.problem.noise.fixed, self.problem.noise.priors),
            (IID + SLOW).coefficients,
        )
        return not any(self._key(source, name, output) for source in sources for name in names)

    def check(self) -> None:
        """Refuse a noise model that the data cannot carry."""
        if (family := next(filter(None, self.problem.noise.families), None)) and (
            named := [spec.name for spec in self.specs if spec != IID]
        ):
            raise InputError(
                f"{named[0]} is normal noise, which cannot go with {family.name}; leave out "
                "--noise, and the corrected intervals still allow for correlation"
            )
        if self.n_censored > MOST_CENSORED:
            raise InputError(
                f"{self.n_censored:,} values lie beyond a limit, and correlated noise can censor "
                f"only {MOST_CENSORED}; thin them with --every, or make them gaps with "
                "--beyond-limit gap"
            )
        for series in self.problem.sampled.series:
            spec = self.specs[series.output]
            spec.check_grid(series.grid.regular)
            exact = self.exact or spec.continuous or SLOW in spec
            given = spec.d if exact else spec.p + spec.d + spec.q
            firsts = (series.grid.run_start[:, None] + np.arange(given)).ravel()
            beyond = np.zeros(0) if exact or series.beyond is None else series.beyond
            if np.isin(firsts, np.flatnonzero(beyond)).any():
                raise InputError(
                    f"the conditional likelihood of {spec.name} takes the first values of a run as "
                    "known, and one of them lies beyond a limit; use --likelihood exact"
                )
            scored = np.maximum(series.grid.run_size - given, 0).sum()
            if (
                scored < min(len(spec.fast.coefficients) + 3, len(series.values) - given)
                or not scored
            ):
                raise InputError(
                    f"too few neighbouring points for {spec.name}; choose a smaller noise model"
                )
        # The added terms' priors are proper, and ask nothing of a short series.
        fast = replace(self, specs=tuple(spec.fast for spec in self.specs))
        count = len(fast.priors) - fast.n_censored - len(self.problem.effects)
        # Nor need the data leave anything over for a size of noise that is not estimated from it.
        if len(self.problem.observed) < count + 1 and not all(
            self.problem.noise.given_sizes or [0]
        ):
            raise InputError(
                f"too few points ({len(self.problem.observed)}) for {count} parameters; "
                "give more data or choose a smaller model"
            )

    def constrain(self, z: Floats) -> Floats:
        """Along the last axis."""
        values = np.stack([prior.constrain(z[..., i]) for i, prior in enumerate(self.priors)], -1)
        for columns, mean, scale in self.effect_moments(values):
            values[..., columns] = mean + scale * values[..., columns]
        return values

    def unconstrain(self, values: Floats) -> Floats:
        """Along the last axis."""
        z = np.stack([prior.unconstrain(values[..., i]) for i, prior in enumerate(self.priors)], -1)
        for columns, mean, scale in self.effect_moments(values):
            z[..., columns] = (z[..., columns] - mean) / scale
        return z

    def centred(self, z: Floats) -> Floats:
        """A point, from one whose random effects are not in the units of their centring."""
        plain = replace(self, centring={})
        return self.unconstrain(plain.constrain(z)) if self.centring else z

    def effect_moments(self, values: Floats) -> Iterator[tuple[list[int], Floats, Floats]]:
        """For each kind of random effect that has a centring, its columns, mean and scale."""
        for name, centring in self.centring.items():
            each = self.problem.population[name]
            median, spread = (values[..., self.labels.index(k)] for k in (name, each.spread))
            first = self.labels.index(each.effects[0])
            columns = list(range(first, first + len(each.effects)))
            yield columns, *centring.moments(each.link(median), spread, self.noise_scale(values))

    @cached_property
    def sigma_columns(self) -> list[int]:
        """The places in z of each sigma that plays a part."""
        first = len(self.problem.priors)
        return [first + k for k in range(len(self.specs)) if not self.given_size(k)]

    def noise_scale(self, values: Floats) -> Floats:
        """Their geometric mean, at constrained points."""
        logs = np.log(values[..., self.sigma_columns])
        return np.exp(logs.sum(axis=-1) / max(len(self.sigma_columns), 1))

    def noise_point(self, processes: Sequence[Process]) -> Floats:
        """The noise part of z that is nearest to the given processes."""
        values = [process.sigma for process in processes]
        for process, priors in zip(processes, self._coefficient_priors, strict=True):
            sampled = to_sampled(process.spec, process.coefficients)
            for value, prior in zip(sampled, priors, strict=True):
                margin = (prior.upper - prior.lower) / len(self.problem.observed) / 2
                if not prior.fixed:
                    inside = np.clip(value, prior.lower + margin, prior.upper - margin)
                    values.append(float(inside) if np.isfinite(margin) else value)
        for k, shapes in enumerate(self._shape_priors):
            best = self.problem.noise.shapes.get(k, {})
            values += [best.get(name, [np.nan])[0] for name, p in shapes.items() if not p.fixed]
        values += list(self.problem.spreads.values()) + [0.0] * self.n_censored
        noise_priors = self.priors[len(self.problem.priors) :]
        return np.array(
            [prior.start_near(x) for prior, x in zip(noise_priors, values, strict=True)]
        )

    def processes(self, values: Floats) -> list[Process]:
        """Each output's noise at a constrained point."""
        parts = zip(self.specs, self.noise_values(values), self.clocks, strict=True)
        return [Process(spec, coef, float(sigma), *clock) for spec, (sigma, coef), clock in parts]

    def named(self, values: Floats) -> dict[str, Floats]:
        """Constrained points, along the last axis, as the parameters that are reported."""
        named = {name: values[..., i] for i, name in enumerate(self.problem.priors)}
        named |= {self.labels[i]: values[..., i] for i in self.spread_columns}
        for k, (sigma, coefficients) in enumerate(self.noise_values(values)):
            spec, of_output = self.specs[k], {} if self.given_size(k) else {"sigma": sigma}
            for i, prior in enumerate(self._coefficient_priors[k]):
                if not prior.fixed:
                    of_output[spec.coefficients[i]] = coefficients[..., i]
            for term, part in spec.split(coefficients):
                derived = term.derived(part, sigma, self.clocks[k])
                # What follows from fixed coefficients alone is no parameter.
                of_output |= {
                    name: x for name, x in derived.items() if x.size == 1 or np.ptp(x) > 0
                }
            named |= {self.label(name, k): draws for name, draws in of_output.items()}
            free = [self.label(name, k) for name, p in self.shape_priors(k).items() if not p.fixed]
            named |= {label: values[..., self.labels.index(label)] for label in free}
        return named

    def label(self, name: str, output: int) -> str:
        """A noise parameter's name in results, which never is that of a signal's parameter."""
        if len(self.specs) > 1:
            output_name = self.problem.outputs[output]
            alone = self.problem.columns and not any(self.problem.columns)  # the model has one
            name += output_name.removeprefix(family(output_name)) if alone else f"_{output_name}"
        while name in self.problem.priors or name in self.problem.derived:
            name = f"noise_{name}"
        return name

    def noise_priors(self) -> dict[str, Prior]:
        """The priors of all noise parameters, fixed ones included, by their names in results."""
        return {
            self.label(name, k): prior
            for priors_of in (self.priors_of_noise, self.shape_priors)
            for k in range(len(self.specs))
            for name, prior in priors_of(k).items()
        }

    def shape_priors(self, output: int) -> dict[str, Prior]:
        """Of the parameters of its family, by their plain names."""
        return self._shape_priors[output]

    def priors_of_noise(self, output: int) -> dict[str, Prior]:
        """Of one output's sigma and coefficients, by their plain names."""
        pairs = zip(self.specs[output].coefficients, self._coefficient_priors[output], strict=True)
        return {"sigma": self._sigma_priors[output], **dict(pairs)}

    def noise_values(self, values: Floats) -> list[tuple[Floats, Floats]]:
        """Each output's sigma and coefficients, from constrained points along the last axis."""
        first_sigma = len(self.problem.priors)
        free = iter(np.moveaxis(values[..., first_sigma + len(self.specs) :], -1, 0))
        noise: list[tuple[Floats, Floats]] = []
        for k, (spec, priors) in enumerate(zip(self.specs, self._coefficient_priors, strict=True)):
            coefficients = np.empty((*values.shape[:-1], len(priors)))
            for i, prior in enumerate(priors):
                coefficients[..., i] = prior.lower if prior.fixed else next(free)
            sigma = values[..., first_sigma + k] ** (not self.given_size(k))
            noise.append((sigma, from_sampled(spec, coefficients)))
        return noise

    @cached_property
    def clocks(self) -> list[Clock]:
        return [clock_of(self.problem.sampled.grids_of(k)) for k in range(len(self.specs))]

    @property
    def used_keys(self) -> set[tuple[str, str | None]]:
        """Which keys of --fix and of --prior set a noise parameter, each with its flag."""
        used: set[tuple[str, str | None]] = set()
        for k, spec in enumerate(self.specs):
            for name in ["sigma", *spec.coefficients, *self.shape_priors(k)]:
                fixed = self._key(self.problem.noise.fixed, name, k)
                prior = self._key(self.problem.noise.priors, name, k)
                used.add(("--fix", fixed) if fixed else ("--prior", prior))
        return used

    def _key(self, source: Container[str], name: str, output: int) -> str | None:
        """Under which the user or the model gave a noise parameter; the most specific wins."""
        spec = self.specs[output]
        prefixes = [f"{spec.name}:", f"{spec.fast_name}:", ""]
        label = self.label(name, output)
        keys = [
            prefix + candidate for candidate in (label, family(label), name) for prefix in prefixes
        ]
        return next((key for key in keys if key in source), None)

    def _given(self, source: Mapping[str, T], name: str, output: int) -> T | None:
        key = self._key(source, name, output)
        return None if key is None else source[key]

    def _spread(self, output: int) -> float:
        """The data's standard deviation, in the unit of sigma."""
        dataset = self.problem.sampled if self.problem.family_of(output) else self.problem.dataset
        sizes = np.concatenate([s.size for s in dataset.series if s.output == output])
        return float(dataset.values_of(output).std() / sizes.min()) or 1.0

    @cached_property
    def _sigma_priors(self) -> list[Prior]:
        priors = []
        for k in range(len(self.specs)):
            if self.given_size(k):
                priors.append(Prior.of("lognormal", 0, 0.1))
                continue
            if self.problem.given_size(k):
                default = Prior.of("lognormal", 0, 2)
            else:
                default = Prior.of("normal", 0, 2 * self._spread(k))
            prior = self._given(self.problem.noise.priors, "sigma", k) or default
            priors.append(prior.within(0, np.inf, "sigma"))
        return priors

    @cached_property
    def _shape_priors(self) -> list[dict[str, Prior]]:
        found = []
        for k in range(len(self.specs)):
            family = self.problem.family_of(k)
            priors = family.priors(self._spread(k)) if family else {}
            for name, usual in priors.items():
                if (value := self._given(self.problem.noise.fixed, name, k)) is not None:
                    if not value > 0:
                        raise InputError(f"{name} is {value:g}; give a positive number")
                    priors[name] = Prior.of("uniform", value, value)
                else:
                    given = self._given(self.problem.noise.priors, name, k)
                    priors[name] = (given or usual).within(usual.lower, usual.upper, name)
            found.append(priors)
        return found

    @cached_property
    def _coefficient_priors(self) -> list[list[Prior]]:
        return [self._priors_of(k) for k in range(len(self.specs))]

    def _priors_of(self, output: int) -> list[Prior]:
        spec = self.specs[output]
        fixed = [self._given(self.problem.noise.fixed, name, output) for name in spec.coefficients]
        for group in {parameter.group for parameter in spec.parameters} - {""}:
            values_fixed = {
                p.name: x for p, x in zip(spec.parameters, fixed, strict=True) if p.group == group
            }
            if len({value is None for value in values_fixed.values()}) > 1:
                raise InputError(f"fix all of {', '.join(values_fixed)} or none of them")
        values = np.array([b if a is None else a for a, b in zip(fixed, spec.mild, strict=True)])
        priors = []
        for parameter, given, value in zip(
            spec.parameters, fixed, to_sampled(spec, values), strict=True
        ):
            prior = self._given(self.problem.noise.priors, parameter.name, output)
            if given is not None:
                priors.append(Prior.of("uniform", value, value))
            elif prior:
                priors.append(prior.within(parameter.lower, parameter.upper, parameter.name))
            elif parameter.is_rounding:
                step = self.problem.dataset.rounding(output)
                priors.append(Prior.of("uniform", step, step))
            else:
                priors.append(default_prior(parameter, self._spread(output)))
        return priors


def default_prior(parameter: Parameter, data_spread: float = 1.0) -> Prior:
    family, a, b = parameter.prior or ("uniform", parameter.lower, parameter.upper)
    prior = Prior.of(family, a, b * data_spread if parameter.in_data_units else b)
    return replace(prior, lower=parameter.lower, upper=parameter.upper)
