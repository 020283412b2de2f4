"""The form of summary.json, of model.json and of a diagnosis, for writing and for reading.

A key that is `NotRequired` is one that some fits lack, or that older results of this format lack.
A number that is not finite is stored as null.
"""

from typing import Any, NotRequired, TypedDict

Number = float | None
# `models/stored_checks.py` checks what these hold, so that its messages can name the part.
PriorRow = list[Any]  # family, arguments, lower and upper bound
SolverRow = list[Any]  # the fields of a Solver, in order


class LjungBox(TypedDict):
    statistic: Number
    lags: int
    p: float


class WhitenessTest(TypedDict):
    white: bool
    ljung_box: LjungBox
    acf: list[float]
    band: list[float]


class CandidateRow(TypedDict):
    noise: str
    aic: Number
    bic: Number
    aic_percent: Number
    parameters: NotRequired[dict[str, float]]
    failed: NotRequired[str]


class Choice(TypedDict):
    autocorrelated: bool
    selected: str
    reason: str
    runner_up: str | None
    residuals: WhitenessTest
    candidates: list[CandidateRow]


class Estimate(TypedDict):
    median: float
    sd: float
    lower: float
    upper: float
    rhat: Number
    ess: Number
    ess_tail: Number
    open: NotRequired[list[str]]  # "lower" or "upper", if a profile found no such end in the data
    sign_probability: NotRequired[float]  # that groups differ in the way that the estimate does


class Ratios(TypedDict):
    empirical: Number
    theory: Number
    sandwich: Number
    variance: NotRequired[Number]  # these two multiply to `theory`, where the size grows
    correlation: NotRequired[Number]


class SpectrumRows(TypedDict):
    frequency: list[float]
    observed: list[float]
    model: list[float]
    band: list[float]


class NoiseEntry(TypedDict):
    model: str
    constant_mean_vir: Number
    whitened: WhitenessTest
    widening: NotRequired[float]  # of an interval, by what the noise model leaves
    spectrum: NotRequired[SpectrumRows]
    slow_probability: NotRequired[float]
    slow_prior: NotRequired[float]  # that probability before the data; a half if it is not given


class Effort(TypedDict):
    """How the draws were made."""

    method: str  # nuts, metropolis, laplace, profile, least_squares or sandwich
    draws: int
    chains: NotRequired[int]
    warmup: NotRequired[int]
    divergences: NotRequired[int]
    target_acceptance: NotRequired[Number]
    leapfrog_steps: NotRequired[float]
    earlier_attempts: NotRequired[list[str]]
    k_hat: NotRequired[Number]
    laplace_rejected: NotRequired[str]
    evaluations: NotRequired[int]  # of the model, by independence Metropolis or for profiles
    stopped: NotRequired[str]  # why no further attempt was made
    averaged: NotRequired[dict[str, float]]  # in older results, each noise model's share


class FitEntry(Effort):
    converged: bool
    problems: list[str]
    parameters: dict[str, Estimate]
    noise_priors: dict[str, str]
    fixed: dict[str, float]
    noise: dict[str, NoiseEntry]
    vir: NotRequired[dict[str, Ratios]]
    from_spread: NotRequired[dict[str, Number]]  # the share of each population value's variance
    needed: NotRequired[bool]  # whether `converged` of the whole result rests on it
    file: NotRequired[str]  # of the draws, if someone else's file had the usual name


class Misfit(TypedDict):
    """The root mean square of the best fit's residuals, less their scatter."""

    size: float
    over_range: Number  # of the data
    over_scatter: Number  # between neighbouring samples


class About(TypedDict):
    unit: str
    prior: str
    default: NotRequired[bool]  # whether that came from the data's scales
    quantile_of: NotRequired[str]  # the bounded parameter in whose place it is sampled


class SeriesEntry(TypedDict):
    output: str
    replicate: str
    experiment: NotRequired[str]
    observations: int
    regular: bool
    interval: float
    gaps: int


class Contrast(TypedDict):
    """A ratio or a difference between a group and the reference."""

    of: str
    group: str
    no_change: float  # 1 or 0


class GroupsEntry(TypedDict):
    column: str
    reference: str
    members: dict[str, list[str]]  # each group's subjects
    parameters: list[str]  # that differ between groups
    contrasts: dict[str, Contrast]


class Summary(TypedDict):
    format: int
    lagfit: str
    model: str
    data: str
    synthetic: bool
    credit: str
    observations: int
    engine: str
    method: str
    likelihood: str
    seed: int
    every: int
    settings: dict[str, object]
    selected: str
    converged: bool
    verdict: str
    warnings: list[str]
    flags: NotRequired[list[str]]
    notes: list[str]
    time_unit: str
    parameters: dict[str, About]
    outputs: dict[str, str]
    series: list[SeriesEntry]
    diagnosis: dict[str, Choice]  # for each output
    fits: dict[str, FitEntry]  # by the name of the noise model, with "iid" first
    best_fit: NotRequired[dict[str, Number]]  # each parameter's value there
    derived: NotRequired[dict[str, str]]  # each quantity's unit
    population: NotRequired[dict[str, str]]  # the scale on which each of its parameters varies
    families: NotRequired[dict[str, str]]  # of the outputs that are not normal
    groups: NotRequired[GroupsEntry]
    blanks: NotRequired[list[str]]  # the wells whose mean was subtracted
    censored: NotRequired[int]  # values beyond a limit, which `observations` does not count
    experiment_column: NotRequired[str]
    misfit: NotRequired[dict[str, Misfit]]  # for each output
    anchored: NotRequired[str]  # why `auto` reports that fit: an `Anchoring`'s name, in lower case
    versions: NotRequired[dict[str, str]]  # of the other software that made it
    model_file: NotRequired[str]  # which holds a StoredModel


class StoredExperiment(TypedDict):
    """Each table is a list of its columns."""

    label: str
    inputs: dict[str, list[list[float]]]  # time, value
    doses: dict[str, list[list[float]]]  # those of series.experiment.Dose, or the first four
    resets: dict[str, list[list[float]]]  # time, value
    restarts: list[float]
    settings: dict[str, object]
    covariates: NotRequired[list[str]]  # the inputs that came from a table in NONMEM's layout
    occasion_of: NotRequired[str]  # the label of its subject's first occasion
    first_row: NotRequired[float | None]  # its time, in a table in NONMEM's layout
    group: NotRequired[str]


class StoredSeries(TypedDict):
    output: int  # of the model
    experiment: int
    replicate: str
    measured: int  # how many of the stored observations belong to it
    sized: bool
    regular: bool
    interval: float
    censored: list[list[float]]  # rows of time, limit, size, and side
    early: list[int]  # each sample, once for every event that comes after it at its time


class StoredModel(TypedDict):
    tables: dict[str, Any]  # of a model file; empty for a built-in model
    settings: dict[str, object]
    settings_from: dict[str, str]  # the column of each per-experiment setting
    own: list[str]  # the per-experiment parameters
    own_noise: bool  # whether the noise is per experiment
    population: NotRequired[dict[str, PriorRow]]  # for each that varies, its spread's prior
    priors: dict[str, PriorRow]
    families: NotRequired[list[str]]  # for each of the model's outputs, if any has one
    derived: NotRequired[dict[str, Any]]  # the formulas that options gave
    bounded: NotRequired[dict[str, PriorRow]]  # the priors of parameters that others bound
    noise_priors: dict[str, PriorRow]
    fixed: dict[str, float]
    solver: SolverRow
    experiments: list[StoredExperiment]
    series: list[StoredSeries]


class Errors(TypedDict):
    iid: Number
    corrected: Number
    refitted: Number
    vir: Number
    sandwich_vir: Number


class DiagnosisSummary(Choice):
    data: str
    synthetic: bool
    observations: int
    interval: float
    regular: bool
    parameters: dict[str, float]
    vir: Number
    whitened: WhitenessTest
    notes: list[str]
    warnings: list[str]
    flags: list[str]
    allowing_for: NotRequired[str]  # the noise model of `vir` and the errors, if not `selected`
    shown: NotRequired[bool]  # whether the residuals show correlation that widens the errors
    standard_errors: NotRequired[dict[str, Errors]]
