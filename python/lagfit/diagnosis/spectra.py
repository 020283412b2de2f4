"""The noise spectra that a periodogram allows, and the errors of least squares under them.

A spectrum is that of ARMA(1,1) noise, times the gain of any slow noise. It describes either every
band, or only the slowest ones, and then each faster band has its own level. So fine structure
speaks for the slow power only if one simple process explains it all (Müller and Watson 2015,
"Low-frequency econometrics"). A fixed set of spectra from the prior is weighed by Whittle's
likelihood of the expected periodogram (Sykulski et al. 2019, Biometrika 106, 251).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtri, gammainc, logsumexp, softmax

from lagfit.diagnosis.periodogram import Periodogram
from lagfit.models.posterior import default_prior
from lagfit.models.priors import Prior
from lagfit.noise.process import NoiseGuess, Process
from lagfit.noise.spec import SLOW, NoiseSpec
from lagfit.noise.terms.slow import LOWEST, NO_SLOW, PRIOR_PROBABILITY, log_gains
from lagfit.numerics.arrays import Bools, Floats
from lagfit.numerics.sobol import sobol
from lagfit.theory.winsorised import mixture_radius

N_SPECTRA = 256  # that are drawn; and of slow ones that are weighed
SLOW_PRIORS = [default_prior(parameter) for parameter in SLOW.parameters]
# Of white, AR(1), MA(1) and ARMA(1,1) noise: how many are weighed, and their prior probability.
FAST_COUNTS, FAST_PRIOR = np.array([1, 128, 48, 1024]), np.array([0.35, 0.35, 0.1, 0.2])
SLOWEST_KNEE = 4.0  # cycles. A fit absorbs what is slower, so no knee could be seen there.
WALKS = 16  # of the AR(1) spectra, which have no knee
SLOW_ENDS = (32, 128)  # cycles, up to which a spectrum may hold if it does not hold throughout
FEW = 4  # degrees of freedom: what the prior of a band's own level is worth
RED = 3.0  # the VIR of a mean, from which fast noise counts as correlated
# Correlated noise that no one process explains has several sources, and likely a slower one too.
PROBABILITY_AMONG_SEVERAL = 0.9
MOST_FREEDOM = 200  # that a band counts for, since no real spectrum is ARMA to within a tenth
# The prior on each cosine of the noise ends at this many times the norm of a series' residuals.
# Its variance is then under ABSORBED^2 / 3, so a 95% interval is within 3 sqrt(n) IID errors.
ABSORBED = 2.65
MATTERS = 1.3  # a VIR at which 95% IID intervals hold the truth 91% of the time
NORMAL_RADIUS = 1.959964  # of a 95% interval, in standard deviations


@dataclass(frozen=True, eq=False)
class Spectra:
    """Equally probable draws, in order of their slow noise, and what else the posterior says."""

    periodogram: Periodogram
    unlimited: Floats  # (draws, bands), before the limit on what a fit absorbs
    slow_weights: Floats  # the probability of each row of `slow_nodes`
    several_sources: float  # the probability that no one fast process describes the rest
    likeliest: Floats  # spectrum
    log_occam: float  # the evidence, over the likelihood of the likeliest spectrum

    @classmethod
    def of(cls, periodogram: Periodogram, under: NoiseSpec | None = None) -> "Spectra":
        """`under` leaves only the spectra and the priors that Stan has for that noise model."""
        cycles, power, freedom = periodogram.cycles, periodogram.power, periodogram.freedom
        count, gains = np.minimum(freedom, MOST_FREEDOM), slow_gains(cycles)
        ends = [end for end in SLOW_ENDS if not under and 3 * end < periodogram.longest]
        described = np.array([(cycles < end) | (freedom < FEW) for end in [np.inf, *ends]])
        candidates = _fast_spectra(periodogram, under)
        parts = (_weighed(periodogram, bands, *candidates, not under) for bands in described)
        fast, scale, likelihood, prior, several = map(np.array, zip(*parts, strict=True))
        for i, bands in enumerate(described[1:], 1):
            if not bands.all():
                prior[i] += _log_occam_of_levels(periodogram, ~bands, candidates)
        weights = softmax(likelihood + prior)  # by end, fast spectrum and slow one
        levels, totals = (np.arange(N_SPECTRA) + 0.5) / N_SPECTRA, np.cumsum(weights.T)
        picked = np.append(np.searchsorted(totals, levels * totals[-1]), weights.T.argmax())
        slow, row, end = np.unravel_index(picked, weights.T.shape)
        spectra = scale[end, row, slow, None] * fast[end, row] * gains[slow]
        total = described[end[:-1]] @ count
        spectra[:-1] *= (total / chdtri(total, _scrambled(levels)).clip(1e-30))[:, None]
        spectra = np.where(described[end], spectra, power)
        return cls(
            periodogram,
            spectra[:-1],
            weights.sum(axis=(0, 1)),
            float(1 - weights[0, ~several[0]].sum()),
            np.where(freedom > MOST_FREEDOM, power, spectra[-1]),
            float(logsumexp(likelihood + prior) - likelihood[end[-1], row[-1], slow[-1]]),
        )

    @property
    def slow_probability(self) -> float:
        return float(1 - self.slow_weights[0])

    @property
    def log_evidence(self) -> float:
        """Of the data under the linearised signal, up to a constant (Chib 1995)."""
        return self.periodogram.log_likelihood(self.likeliest) + self.log_occam

    def powers(self, absorbed: float = ABSORBED) -> Floats:
        """The variance of each band's cosines, as that of a normal which is cut off at `absorbed`
        times the norm of a series' residuals."""
        limit = absorbed**2 * self.periodogram.longest * self.periodogram.variance
        half = limit / self.unlimited / 2
        return self.unlimited * gammainc(1.5, half) / gammainc(0.5, half)

    def variances(self, influence: Floats, absorbed: float = ABSORBED) -> Floats:
        """Of the estimates `influence`' noise, under each spectrum: (draws, estimates)."""
        periodogram = self.periodogram
        return self.powers(absorbed) @ periodogram.sums(periodogram.cosines(influence) ** 2)

    def widen(self, influence: Floats) -> bool:
        """Whether some estimate's VIR is surely above 1, and probably enough so to matter."""
        claimed = self.periodogram.variance * np.sum(influence**2, axis=0)
        least, median = np.quantile(self.variances(influence), [0.05, 0.5], axis=0)
        return bool(np.any((least > claimed) & (median > MATTERS * claimed)))

    @property
    def gain(self) -> Floats:
        """What slow noise multiplies each band's power by, as a geometric mean."""
        return np.exp(self.slow_weights @ np.log(slow_gains(self.periodogram.cycles)))

    def guess(self, fast: Process) -> NoiseGuess:
        """That fast noise with these slow coefficients, which are no surer than nodes are close."""
        pairs = zip(SLOW_PRIORS, slow_nodes()[1:].T, strict=True)
        z, weights = np.array([p.unconstrain(x) for p, x in pairs]), self.slow_weights[1:] + 1e-300
        spacing = np.cov(z) * N_SPECTRA ** (-2 / len(z))
        covariance = np.cov(z, aweights=weights / weights.max(), ddof=0) + spacing
        centre = map(Prior.constrain, SLOW_PRIORS, np.average(z, axis=1, weights=weights))
        return NoiseGuess(fast.plus(SLOW, np.array([*centre])), self.slow_probability, covariance)


def standard_errors(variances: Floats) -> Floats:
    """Those that give the 95% intervals of a mixture of normals, with a row for each."""
    return mixture_radius(variances) / NORMAL_RADIUS


@cache
def slow_nodes() -> Floats:
    """Rows of slow coefficients: none, and then evenly spread over the prior from the faintest."""
    pairs = zip(SLOW_PRIORS, sobol(3, N_SPECTRA).T, strict=True)
    nodes = np.transpose([prior.constrain(prior.at_levels(x)) for prior, x in pairs])
    return np.vstack([NO_SLOW, nodes[np.argsort(log_gains(nodes, np.array([0.5]))[:, 0])]])


def slow_gains(cycles: Floats) -> Floats:
    """What each of the `slow_nodes` multiplies a fast spectrum by."""
    return 1 + np.exp(log_gains(slow_nodes(), cycles))


def _weighed(
    periodogram: Periodogram,
    described: Bools,
    fast: Floats,
    log_prior: Floats,
    over_a_floor: Bools,
    counting_sources: bool,
) -> tuple[Floats, Floats, Floats, Floats, Bools]:
    """The best fast spectra for the `described` bands; with each slow one, their scale, log
    likelihood and log prior; and whether each means that the noise has several sources."""
    count, power = np.minimum(periodogram.freedom, MOST_FREEDOM), periodogram.power
    weight, free = count * described, count * ~described
    seen, gains = fast @ periodogram.blur, slow_gains(periodogram.cycles) @ periodogram.blur
    scaled, total = weight * power / seen / weight.sum(), weight.sum()
    of_fast, of_gains = np.log(seen) @ weight, np.log(gains) @ weight
    # Most fast spectra are hopeless, as a tenth of the slow ones suffices to show.
    rough = total * np.log(scaled @ (1 / gains[::10].T)) + of_gains[::10]
    kept = np.argsort(rough.min(axis=1) + of_fast - 2 * log_prior)[:128]
    scale = scaled[kept] @ (1 / gains.T)
    deviance = total * np.log(scale) + of_fast[kept, None] + of_gains + free @ np.log(power)
    red = scale[:, 0] * fast[kept, 0] > RED * periodogram.variance
    several = red & (over_a_floor[kept] | free.any()) & counting_sources
    some = np.where(several, PROBABILITY_AMONG_SEVERAL, PRIOR_PROBABILITY)[:, None]
    of_slow = np.log(np.hstack([1 - some, some.repeat(N_SPECTRA, axis=1) / N_SPECTRA]))
    return fast[kept], scale, -deviance / 2, log_prior[kept, None] + of_slow, several


def _log_occam_of_levels(
    periodogram: Periodogram, bands: Bools, candidates: tuple[Floats, Floats, Bools]
) -> float:
    """What it costs to give these bands their own levels: each one, or a spectrum for them all.

    So a spectrum cannot make up for missing the slow bands by describing many fast ones.
    """
    count = np.minimum(periodogram.freedom, MOST_FREEDOM)
    _, _, likelihood, prior, _ = _weighed(periodogram, bands, *candidates, False)
    together = logsumexp(likelihood + prior) + count @ np.log(periodogram.power) / 2
    scales = np.log1p(np.append(count[bands], count[bands].sum()) / FEW) / 2 + 0.5
    return float(np.logaddexp(together - scales[-1], -scales[:-1].sum()))


def _fast_spectra(
    periodogram: Periodogram, under: NoiseSpec | None
) -> tuple[Floats, Floats, Bools]:
    """|1 + phi z|^2 / |1 - rho z|^2 in rows, each one's log prior, and whether it is AR(1) noise
    over a white floor. The prior is even in atanh(rho), and so in the log of a knee."""
    top = np.log(max(periodogram.longest / np.pi / SLOWEST_KNEE, 8)) / 2
    (_, n_ar, n_ma, n_both), levels = FAST_COUNTS, _even_pairs()
    rho = np.r_[
        0,
        np.ones(WALKS),
        np.linspace(-1.2, top, n_ar - WALKS),
        np.zeros(n_ma),
        (top + 1.2) * levels[0] - 1.2,
    ]
    phi = np.r_[0, np.zeros(n_ar), np.linspace(-2, 2, n_ma), (top + 2) * levels[1] - top]
    rho[1 : 1 + WALKS] = np.inf
    log_prior = np.repeat(np.log(FAST_PRIOR / FAST_COUNTS), FAST_COUNTS)
    if under:
        order = len(under.fast.coefficients)
        kept = ((rho != 0) == bool(under.p)) & ((phi != 0) == (order > under.p))
        kept = np.arange(len(rho)) >= len(rho) - n_both if order > 1 else kept
        rho, phi, log_prior = rho[kept], phi[kept], log_prior[kept]
    wave = 2 * np.cos(2 * np.pi * np.maximum(periodogram.cycles, LOWEST) / periodogram.longest)
    a, b = np.tanh(rho)[:, None], np.tanh(phi)[:, None]
    return (1 + b * (b + wave)) / (1 + a * (a - wave)), log_prior, (-rho < phi) & (phi < 0)


@cache
def _even_pairs() -> Floats:
    return sobol(2, int(FAST_COUNTS[-1])).T


def _scrambled(levels: Floats) -> Floats:
    """In an order that keeps every run of them evenly spread."""
    return levels[np.argsort(np.argsort(np.arange(len(levels)) * (np.sqrt(5) - 1) / 2 % 1))]
