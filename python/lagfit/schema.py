"""The form of summary.json and of a diagnosis, for writing and for reading.

A key that is `NotRequired` is one that some fits lack, or that older results of this format lack.
A number that is not finite is stored as null.
"""

from typing import NotRequired, TypedDict

Number = float | None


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


class Ratios(TypedDict):
    empirical: float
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


class Effort(TypedDict):
    """How the draws were made."""

    method: str
    draws: int
    chains: NotRequired[int]
    warmup: NotRequired[int]
    divergences: NotRequired[int]
    target_acceptance: NotRequired[float]
    leapfrog_steps: NotRequired[float]
    earlier_attempts: NotRequired[list[str]]
    k_hat: NotRequired[Number]
    laplace_rejected: NotRequired[str]


class FitEntry(Effort):
    converged: bool
    problems: list[str]
    parameters: dict[str, Estimate]
    noise_priors: dict[str, str]
    fixed: dict[str, float]
    noise: dict[str, NoiseEntry]
    vir: NotRequired[dict[str, Ratios]]
    file: NotRequired[str]  # of the draws, if someone else's file had the usual name


class About(TypedDict):
    unit: str
    prior: str


class SeriesEntry(TypedDict):
    output: str
    replicate: str
    observations: int
    regular: bool
    interval: float
    gaps: int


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
    diagnosis: dict[str, Choice]
    fits: dict[str, FitEntry]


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
    standard_errors: NotRequired[dict[str, Errors]]
