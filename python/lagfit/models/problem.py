"""The interface that every signal model offers, built-in or not."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from lagfit.errors import InputError, number, suggest
from lagfit.models.bounded import Bounded, as_sampled
from lagfit.models.codegen.signal import SignalCode, StanData
from lagfit.models.custom.definition import Model
from lagfit.models.custom.derived import Quantity
from lagfit.models.custom.keys import TomlTable
from lagfit.models.families import Family
from lagfit.models.groups import Groups
from lagfit.models.population import RandomEffect
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats, Ints
from lagfit.records.caution import Caution
from lagfit.series.dataset import Dataset, Series
from lagfit.series.experiment import GivenSettings, Needs, family

T = TypeVar("T")
# How IID noise gets its size, if not from sigma: from the data alone, or from the model.
KNOWN, MODELLED = 2, 3


@dataclass(frozen=True)
class Solver:
    """The ODE solver of a model whose accuracy has to be checked."""

    method: str  # rk45 or bdf
    relative_tolerance: float
    absolute_tolerance: float
    max_steps: int  # between two outputs
    free: bool = False  # whether nobody chose the method, so that the quicker one may be used

    def tighter(self) -> "Solver":
        return replace(
            self,
            relative_tolerance=self.relative_tolerance / 100,
            absolute_tolerance=self.absolute_tolerance / 1000,
            max_steps=3 * self.max_steps,
        )

    def to_stan(self) -> StanData:
        return {
            "relative_tolerance": float(self.relative_tolerance),
            "absolute_tolerance": float(self.absolute_tolerance),
            "max_steps": int(self.max_steps),
        }


@dataclass(frozen=True)
class Starts:
    """Where the search for the optimum begins."""

    values: Mapping[str, float] = field(default_factory=dict)  # else the prior's median
    count: int = 8  # all but the first are scattered around `values`
    unscattered: Sequence[str] = ()  # parameters that every start takes from `values`


@dataclass(frozen=True)
class NoiseSetup:
    """What the model and the user say of the noise, whichever noise model is fitted."""

    priors: Mapping[str, Prior] = field(default_factory=dict)  # by NAME or NOISE:NAME
    fixed: Mapping[str, float] = field(default_factory=dict)  # coefficients
    given_sizes: Sequence[int] = ()  # for each of the model's outputs, 0, KNOWN or MODELLED
    size_parameters: Sequence[str] = ()  # those of the model that only such sizes use
    families: Sequence[Family | None] = ()  # for each of the model's outputs; None is the normal
    # By output, each parameter of its family at the best fit, and its unconstrained standard error.
    shapes: Mapping[int, Mapping[str, tuple[float, float]]] = field(default_factory=dict)
    # For each observation, what the residuals by which the noise is judged have beyond the others.
    jitter: Floats | float = 0.0


@dataclass(frozen=True)
class Recipe:
    """What a result stores, to make the same signal again at other times."""

    settings: GivenSettings = field(default_factory=dict)  # for series that are already prepared
    settings_from: Mapping[str, str] = field(default_factory=dict)  # each one's column
    tables: TomlTable = field(default_factory=dict)  # of a model file
    derived: TomlTable = field(default_factory=dict)  # the formulas that options gave


@dataclass(frozen=True, eq=False)
class Problem:
    """A signal model bound to data: all that its Stan program needs, but for the noise model."""

    name: str
    signal: SignalCode
    dataset: Dataset
    priors: Mapping[str, Prior]  # of the signal's parameters, in the program's order
    starts: Starts = Starts()
    noise: NoiseSetup = NoiseSetup()
    recipe: Recipe = Recipe()

    # The parameters
    units: Mapping[str, str] = field(default_factory=dict)
    defaults: Sequence[str] = ()  # those whose priors came from the data's scales
    owners: Mapping[str, int] = field(default_factory=dict)  # the first experiment of a copy
    # The experiments that each parameter reaches, where that is not all of them.
    reach: Mapping[str, Sequence[int]] = field(default_factory=dict)
    # The columns of the signal that each of the model's may move, where that is known.
    moves: Mapping[str, Sequence[int]] = field(default_factory=dict)
    # Those that others bound, each after those. `priors` has their quantiles in their place.
    bounded: Mapping[str, Bounded] = field(default_factory=dict)
    # Those that vary between experiments. `priors` ends with their random effects.
    population: Mapping[str, RandomEffect] = field(default_factory=dict)
    groups: Groups | None = None
    derived: Mapping[str, Quantity] = field(default_factory=dict)

    # The outputs
    outputs: Sequence[str] = ("value",)
    log_outputs: Sequence[int] = ()  # those whose data and signal are logarithms
    # With noise for each experiment, `outputs` has a copy for each. This has the model's output.
    columns: Sequence[int] = ()
    # The data as they are, where `dataset` has gaps for censored values, or working values.
    complete: Dataset | None = None

    # The solution
    solver: Solver | None = None
    states: int = 0  # that the solver follows
    solver_steps: int = 0  # of a fixed scheme; each costs at least as much as a sample

    # For the user
    notes: Sequence[str] = ()
    cautions: Sequence[Caution] = ()
    lacks_baseline: bool = False  # whether a setting would add one

    def starting_at(self, values: Mapping[str, float], count: int | None = None) -> "Problem":
        starts = replace(self.starts, values=values, count=count or self.starts.count)
        return replace(self, starts=starts)

    def with_noise(
        self, priors: Mapping[str, Prior] | None = None, fixed: Mapping[str, float] | None = None
    ) -> "Problem":
        """With these in place of the noise's priors, or of its fixed coefficients."""
        priors = self.noise.priors if priors is None else priors
        fixed = self.noise.fixed if fixed is None else fixed
        return replace(self, noise=replace(self.noise, priors=priors, fixed=fixed))

    @property
    def sampled(self) -> Dataset:
        """What the likelihood sees."""
        return self.complete or self.dataset

    @cached_property
    def times(self) -> Floats:
        """Each experiment's, one after another."""
        return np.concatenate(self.times_of_each)

    @cached_property
    def times_of_each(self) -> list[Floats]:
        return [self.sampled.times_of(e) for e in range(len(self.dataset.experiments))]

    @cached_property
    def observed(self) -> Floats:
        return np.concatenate([series.values for series in self.dataset.series])

    @cached_property
    def sd(self) -> Floats:
        """The size that the user gave for each observation's noise, and else 1."""
        return np.concatenate([series.size for series in self.dataset.series])

    @cached_property
    def signal_index(self) -> Ints:
        return self.places_of(self.dataset)

    def places_of(self, dataset: Dataset) -> Ints:
        """For each observation, its place in the program's signal."""
        first = np.cumsum([0, *map(len, self.times_of_each)])
        return np.concatenate(
            [
                self.column_of(s.output) * first[-1]
                + first[s.experiment]
                + np.searchsorted(self.times_of_each[s.experiment], s.model_time)
                for s in dataset.series
            ]
        )

    def column_of(self, output: int) -> int:
        return self.columns[output] if self.columns else output

    def given_size(self, output: int) -> int:
        return self.noise.given_sizes[self.column_of(output)] if self.noise.given_sizes else 0

    def family_of(self, output: int) -> Family | None:
        return self.noise.families[self.column_of(output)] if self.noise.families else None

    @property
    def has_families(self) -> bool:
        """Whether `dataset` has working values, and the noise can only be sampled as IID."""
        return any(self.noise.families)

    @property
    def own(self) -> list[str]:
        """The parameters that each experiment has for itself."""
        return list(dict.fromkeys(family(k) for k in self.owners if k not in self.effects))

    def is_of_a_member(self, name: str) -> bool:
        """Whether a quantity belongs to one member of a population, and not to it or a group."""
        return name.removeprefix(family(name)) in self._members

    @cached_property
    def _members(self) -> set[str]:
        runs = self.dataset.experiments if self.population else ()
        return {f"[{label}]" for run in runs for label in (run.label, run.subject)}

    @cached_property
    def of_signal(self) -> list[str]:
        """The parameters that get a VIR."""
        kept = (name for name in self.priors if name not in self.effects)
        return [name for name in kept if family(name) not in self.noise.size_parameters]

    @cached_property
    def effects(self) -> dict[str, RandomEffect]:
        """The names of the population's random effects, each with its kind."""
        return {name: each for each in self.population.values() for name in each.effects}

    @property
    def n_fixed(self) -> int:
        """The number of parameters that are not random effects. They come first."""
        return len(self.priors) - len(self.effects)

    @cached_property
    def subjects(self) -> list[str]:
        """For each experiment, the member of a population that it is, or is an occasion of.

        Where there is a single subject, what varies is its occasions.
        """
        experiments = self.dataset.experiments
        alone = len({each.subject for each in experiments}) == 1
        return [each.label if alone else each.subject for each in experiments]

    @cached_property
    def subject_index(self) -> list[int]:
        """For each experiment, the place of its random effect among those of one parameter."""
        places = {label: i for i, label in enumerate(dict.fromkeys(self.subjects))}
        return [places[label] for label in self.subjects]

    def linked_medians(self, z: Floats) -> Floats:
        """Each subject's medians on the scale of its effects, from unconstrained points:
        (..., subjects, parameters that vary)."""
        linked, priors = np.zeros((*z.shape[:-1], self.n_fixed)), list(self.priors.values())
        for each, places in zip(self.population.values(), self.median_index.T, strict=True):
            for i in np.unique(places):
                linked[..., i] = each.link(priors[i].constrain(z[..., i]))
        return linked[..., self.median_index]

    @cached_property
    def median_index(self) -> Ints:
        """For each subject and each parameter that varies, its median's place in `priors`."""
        return _places([each.median_of for each in self.population.values()], self.priors)

    @cached_property
    def spread_index(self) -> Ints:
        """Likewise, its spread's place in `spread_priors`."""
        return _places([each.spread_of for each in self.population.values()], self.spread_priors)

    @cached_property
    def spread_priors(self) -> dict[str, Prior]:
        return {name: each.prior for each in self.population.values() for name in each.spread_of}

    @cached_property
    def spread_of(self) -> dict[str, str]:
        """For each random effect, the name of its spread."""
        kinds = self.population.values()
        return {k: v for x in kinds for k, v in zip(x.effects, x.spread_of, strict=True)}

    @property
    def spreads(self) -> dict[str, float]:
        """The value of each that its effects' priors have."""
        return {name: self.priors[effect].arguments[1] for effect, name in self.spread_of.items()}

    def with_spreads(self, spreads: Mapping[str, float]) -> "Problem":
        normal = {name: Prior.of("normal", 0, spread) for name, spread in spreads.items()}
        effects = {effect: normal[name] for effect, name in self.spread_of.items()}
        return replace(self, priors={**self.priors, **effects})

    def as_sampled(self, values: Mapping[str, float]) -> dict[str, float]:
        """With a bounded parameter's quantile in its place. Its bounds default to their starts."""
        if not self.bounded:
            return dict(values)
        medians = {name: prior.constrain(prior.centre) for name, prior in self.priors.items()}
        return as_sampled(self.bounded, values, {**medians, **self.starts.values})

    def each_observation(self, of_series: Callable[[Series], int]) -> Ints:
        series = self.dataset.series
        return np.repeat([of_series(s) for s in series], [len(s.values) for s in series])

    def split(self, stacked: Floats) -> list[Floats]:
        """Cut an array with a row for each observation into one for each series."""
        return np.split(stacked, np.cumsum([len(s.values) for s in self.dataset.series])[:-1])

    def by_output(self, stacked: Floats) -> list[Floats]:
        """The same, into one for each output."""
        sizes = [len(self.dataset.values_of(k)) for k in range(len(self.outputs))]
        return np.split(stacked, np.cumsum(sizes)[:-1])

    def of_output(self, output: int) -> str:
        """For messages: " of NAME", or nothing if there is only one."""
        return f" of {self.outputs[output]}" if len(self.outputs) > 1 else ""


def _places(columns: Sequence[Sequence[str]], names: Collection[str]) -> Ints:
    place = {name: i for i, name in enumerate(names)}
    return np.array([[place[k] for k in column] for column in columns], int, ndmin=2).T.reshape(
        max(map(len, columns), default=1), len(columns)
    )


def _as_they_are(values: Mapping[str, float]) -> tuple[dict[str, str], GivenSettings]:
    return {}, {}


@dataclass(frozen=True)
class SignalModel:
    """`bind` takes the data, the user's settings, the user's priors for `parameters`, and those
    of them that each experiment has for itself."""

    name: str
    parameters: Sequence[str]
    bind: Callable[[Dataset, GivenSettings, Mapping[str, Prior], Collection[str]], Problem]
    example: Mapping[str, float]  # values to simulate with, unless others are given
    example_times: str | None = None  # FIRST:LAST:COUNT
    outputs: Sequence[str] = ("value",)
    needs: Needs = field(default_factory=Needs)
    per_experiment: Sequence[str] = ()  # parameters that the model itself gives to each experiment
    # Those that it makes a population of, each with any prior for its spread.
    population: Mapping[str, Prior | None] = field(default_factory=dict)
    families: Sequence[Family | None] = ()  # that it gives its outputs
    source: Model | None = None  # if it is a user's
    needs_time: bool = True
    masks: bool = False  # whether it drops samples, and so does the thinning itself afterwards
    command: str = ""  # the setting that an ABF file's command stands for, unless it is given
    units: tuple[str, str] = ("", "")  # of simulated times and values
    # From the values to simulate with, priors that allow them and default settings.
    for_simulation: Callable[[Mapping[str, float]], tuple[dict[str, str], GivenSettings]] = (
        _as_they_are
    )


def observed_times(dataset: Dataset) -> Floats:
    """Of all the experiments together."""
    return np.unique(np.concatenate([series.time for series in dataset.series]))


def merge_priors(
    defaults: Mapping[str, Prior], given: Mapping[str, Prior], positive: Sequence[str]
) -> dict[str, Prior]:
    """The user's priors in place of the defaults, kept to the range that the model allows."""
    return {
        name: given[name].within(0 if name in positive else -np.inf, np.inf, name)
        if name in given
        else default
        for name, default in defaults.items()
    }


def read_settings(kind: type[T], given: GivenSettings, others: Collection[str] = ()) -> T:
    """Fill a dataclass of settings. A field's metadata may hold `choices` or an `above` limit.

    `others` are names that the user could also have meant.
    """
    known = {item.name: item for item in fields(kind)}  # type: ignore[arg-type]
    values: dict[str, str | float] = {}
    for name, value in given.items():
        if name not in known:
            cure = suggest(name, [*others, *known])
            raise InputError(f"this model has no setting {name!r}; {cure}")
        rules = known[name].metadata
        if known[name].type in (str, str | None):
            values[name] = str(value)
            if values[name] not in rules.get("choices", [values[name]]):
                raise InputError(f"{name} is {value!r}; choose from {', '.join(rules['choices'])}")
        else:
            values[name] = size = number(value, name)
            if size <= rules.get("above", -np.inf):
                raise InputError(f"{name} is {value}; give a number above {rules['above']:g}")
    return kind(**values)
