"""Signs in the residuals that the signal's model is wrong, and that noise is not what is left.

Slow noise can take any shape, so the size of a residual proves nothing. But noise is rough at
every scale, and differs between replicates. A missing part of a signal is smooth, and repeats.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.fft import dct
from scipy.linalg import block_diag, orth
from scipy.special import chdtrc, fdtrc, logsumexp

from lagfit.diagnosis.evidence import log_evidence
from lagfit.noise.process import Process
from lagfit.noise.whitening import whiten
from lagfit.numerics.arrays import Floats
from lagfit.series.dataset import MIN_POINTS
from lagfit.theory.linearised import Linearised, least_squares_step

SCALES = (0.4, 0.2, 0.1)  # of the smooth curves that are tried, as shares of the series
SAMPLES_PER_SCALE = 4
FALSE_ALARMS = 0.01  # of each warning, on a right model
# That one of the five signs of misfit appears by chance. It is the level of a test, or one over a
# Bayes factor, which by Markov's inequality comes to at most the same.
CHANCE = FALSE_ALARMS / 5
MOST_COLUMNS = 120  # of a design with parameters for each replicate
MOST_OF = 0.5  # of the residuals' variance: a fault that explains less is not a plain one
SOME_OF = 0.03  # the same for one column that was named beforehand
NEARLY_ALL = 0.75  # the same for smooth curves, which also follow any one event in real noise
# Of it too: a few parameters seldom follow so much of even a random walk, whatever the odds say.
ALL_BUT_SCATTER = 0.95
WEIGHED = 4  # series, whose evidence is worked out one by one
BLOCK = 16_384  # rows
JUMP = 3.0  # times the change in the signal before it and after it


def smooth_curves(series: Sequence[Linearised], signal: Floats) -> list[Floats]:
    """Sets of sines, each weighted so that a random sum has a Gaussian correlation.

    Their time runs faster where the signal moves.
    """
    time = np.concatenate([part.grid.time for part in series])
    times, first, place = np.unique(time, return_index=True, return_inverse=True)
    travelled = np.append(0, np.cumsum(np.abs(np.diff(signal[first]))))
    warped = (times - times[0]) / (np.ptp(times) or 1)
    warped = (warped + (travelled / travelled[-1] if travelled[-1] > 0 else warped)) / 2
    sets: list[Floats] = []
    for scale in (scale for scale in SCALES if scale * len(times) >= SAMPLES_PER_SCALE):
        margin = 1.5 * scale  # the sines vanish this far beyond each end
        lowest = np.pi / (1 + 2 * margin)
        omega = np.arange(lowest, 4.5 / scale, lowest)
        power = np.exp(-((omega * scale) ** 2) / 2)
        # A fit has taken up part of any missing curve, so that was larger than the residuals are.
        weights = (1 + 5 * scale) * np.sqrt(2 * power / power.sum())
        sets.append(weights * np.sin(np.outer(warped[place] + margin, omega)))
    return sets


def sudden_step(series: Sequence[Linearised]) -> list[Floats]:
    """The column of a step in the baseline, where the residuals change most in one sample."""
    change = [np.abs(np.diff(part.values, prepend=part.values[0])) for part in series]
    stepping = np.argmax([each.max() for each in change])
    after = [(np.arange(len(c)) >= c.argmax()) & (i == stepping) for i, c in enumerate(change)]
    return [2.0 * np.concatenate(after)[:, None]]


def with_corner(series: Sequence[Linearised], sets: Sequence[Floats]) -> list[Floats]:
    """Each set with a corner at the largest residual, as where a detector saturates."""
    time = np.concatenate([part.grid.time for part in series])
    furthest = np.argmax(np.abs(np.concatenate([part.values for part in series])))
    corner = 5 * np.exp(-np.abs(time - time[furthest]) / (min(SCALES) * np.ptp(time) or 1))
    return [np.column_stack([columns, corner]) for columns in sets]


def separate_parameters(series: Sequence[Linearised]) -> list[Floats]:
    """The columns that fit each replicate separately, if there are a few replicates."""
    if not 1 < len(series) <= MOST_COLUMNS:
        return []
    slopes = (part.jacobian / (np.linalg.norm(part.jacobian, axis=0) + 1e-300) for part in series)
    columns = block_diag(*(orth(scaled, 1e-8) for scaled in slopes))
    # With few samples for each column, they would explain most of any noise.
    if not 0 < columns.shape[1] <= min(MOST_COLUMNS, len(columns) / 2):
        return []
    return [columns * np.sqrt(len(columns) / len(series))]


def differing_parameters(series: Sequence[Linearised], candidates: Sequence[int]) -> list[int]:
    """The few of them that, fitted for each series, explain most of what all of them would.

    They are chosen by forward selection, and are columns of the Jacobian.
    """

    def explained(chosen: list[int]) -> float:
        bases = [orth(part.jacobian[:, chosen], 1e-8) for part in series]
        return explained_share(series, block_diag(*bases))

    chosen: list[int] = []
    reached, most = 0.0, explained(list(candidates)) if candidates else 0.0
    while reached < 0.9 * most and len(chosen) < len(candidates):
        reached, best = max((explained([*chosen, i]), i) for i in candidates if i not in chosen)
        chosen.append(best)
    return sorted(chosen)


def explained_share(series: Sequence[Linearised], columns: Floats) -> float:
    """The R^2 of the residuals' regression on the Jacobian and these (samples, k) columns.

    The design is reduced to its QR triangle a block of rows at a time, so it is never held whole.
    """
    values = np.concatenate([part.values for part in series])
    parts = (np.vstack([part.jacobian for part in series]), columns, values[:, None])
    triangle = np.empty((0, sum(part.shape[1] for part in parts)))
    for first in range(0, len(values), BLOCK):
        block = np.hstack([part[first : first + BLOCK] for part in parts])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), "r"))
    left = triangle[:, -1] - triangle[:, :-1] @ least_squares_step(triangle)
    return float(1 - (left @ left) / (values @ values))


def each_is_smooth(series: Sequence[Linearised], signal: Floats) -> bool:
    """Whether each series follows a smooth curve of its own, as if each were missed in its own way.

    The evidence is that of the few with the largest residuals, each under its own noise.
    """
    signals = np.split(signal, np.cumsum([len(part.values) for part in series])[:-1])
    alone = [part._replace(jacobian=_directions(part)) for part in series]
    sets = [smooth_curves([part], x) for part, x in zip(alone, signals, strict=True)]
    squares = np.array([part.values @ part.values for part in series])
    shares = np.zeros(len(series))
    for i, (part, each) in enumerate(zip(alone, sets, strict=True)):
        if len(each) == len(SCALES) and squares[i]:  # a short series is smooth by chance
            shares[i] = explained_share([part], each[-1])
    if shares @ squares <= NEARLY_ALL * squares.sum():
        return False
    odds = 0.0
    for i in np.argsort(-shares * squares)[:WEIGHED]:
        size = np.sqrt(squares[i] / len(signals[i]))
        parts = [
            alone[i]._replace(jacobian=np.hstack([alone[i].jacobian, size * x])) for x in sets[i]
        ]
        if shares[i]:
            smooth = [log_evidence([part]) for part in parts]
            odds += logsumexp(smooth, b=1 / len(smooth)) - log_evidence([alone[i]])
    return bool(odds > -np.log(CHANCE))


def _directions(part: Linearised) -> Floats:
    """In which the fit can move this series, each as far as a flat prior would let it."""
    scaled = part.jacobian / (np.linalg.norm(part.jacobian, axis=0) + 1e-300)
    basis = orth(scaled, 1e-6) if scaled.any() else np.zeros((len(scaled), 1))
    return 1e3 * np.linalg.norm(part.values) * basis


def repeated_share(series: Sequence[Linearised]) -> float:
    """The share of the residuals' variance that replicates at the same times have in common.

    It is 0 unless it is over a quarter, and beyond chance by an F test on the slowest cosines.
    """
    alike = defaultdict(list)
    for part in series:
        alike[len(part.grid), part.grid.time[0], part.grid.time[-1]].append(part)
    group = max(alike.values(), key=lambda parts: (len(parts) - 1) * len(parts[0].grid))
    count, values = len(group), np.column_stack([part.values for part in group])
    if count < 2:
        return 0.0
    # In a sparse series even a smooth misfit changes from one sample to the next.
    amplitudes = dct(values, axis=0)[: max(MIN_POINTS, round(2 * np.sqrt(len(values))))]
    ratio = count * amplitudes.mean(axis=1) ** 2 / (amplitudes.var(axis=1, ddof=1) + 1e-300)
    # Fisher's combination, over as many of the slowest as gives the least chance.
    surprise = -2 * np.cumsum(np.log(fdtrc(1, count - 1, ratio) + 1e-300))
    chance = chdtrc(2 * np.arange(1, len(ratio) + 1), surprise).min() * np.log2(2 * len(ratio))
    common = np.mean(values.mean(axis=1) ** 2) - values.var(axis=1, ddof=1).mean() / count
    return (
        float(common / np.mean(values**2))
        if chance < CHANCE and common > np.mean(values**2) / 4
        else 0.0
    )


def jump_excess(process: Process, series: Sequence[Linearised], signal: Floats) -> float:
    """How many times their usual size the innovations are where the signal jumps, or else 0.

    Noise does not know when an input steps. `signal` is over the noise's size.
    """
    white = np.concatenate([whiten(process, part.grid, part.values) for part in series])
    change = np.abs(np.diff(signal, prepend=signal[0]))
    change[np.cumsum([len(part.values) for part in series])[:-1]] = 0
    beside = np.maximum(np.roll(change, 1), np.roll(change, -1))
    jumps = (change > JUMP * beside) & (change > 1e-3 * process.sigma) & np.isfinite(white)
    if jumps.sum() < 2:
        return 0.0
    squares = np.sort(white[jumps] ** 2 / np.nanmean(white**2))[:-1]  # one may be an outlier
    excess = float(np.sqrt(squares.mean()))
    return excess if excess > 1.5 and chdtrc(len(squares), squares.sum()) < CHANCE else 0.0


def extended(series: Sequence[Linearised], columns: Floats) -> list[Linearised]:
    """With these columns beside the Jacobian's."""
    rows = np.split(columns, np.cumsum([len(part.values) for part in series])[:-1])
    pairs = zip(series, rows, strict=True)
    return [part._replace(jacobian=np.hstack([part.jacobian, added])) for part, added in pairs]
