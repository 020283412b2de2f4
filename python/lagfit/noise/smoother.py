"""Each sample's distribution given all the others, under many draws of fast noise at once.

With Q the inverse of the covariance, e[i] given the rest is normal, with the variance 1 / Q[i, i]
and the mean e[i] - (Q e)[i] / Q[i, i]. The disturbance smoother (de Jong 1989) gives both in
linear time. Arrays have the draws along their first axis.
"""

from collections.abc import Sequence

import numpy as np

from lagfit.noise.process import Process
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid

DIFFUSE = 1e8  # the variance of a level or a slope that nothing is known of


def leave_one_out(processes: Sequence[Process], grid: Grid, e: Floats) -> tuple[Floats, Floats]:
    """Q e and the diagonal of Q, at sigma = 1. Each is (draws, samples), as `e` is."""
    spec = processes[0].spec
    if not (spec.p or spec.d or spec.q):
        return e, np.ones_like(e)
    covariance, white, transitions, which = (_continuous if spec.continuous else _arima)(
        processes, grid
    )
    e = e - e[:, :1] * bool(spec.d)
    state, gains = np.zeros(covariance.shape[:2]), np.empty((len(grid), *covariance.shape[:2]))
    scores, precisions = np.empty((2, *e.T.shape))
    for i in range(len(grid)):
        if i:
            kept, added = transitions[which[i - 1]]
            state = (kept @ state[..., None])[..., 0]
            covariance = kept @ covariance @ kept.swapaxes(1, 2) + added
        precisions[i] = 1 / (covariance[:, 0, 0] + white)
        gains[i], error = covariance[:, 0] * precisions[i, :, None], e[:, i] - state[:, 0]
        scores[i], state = error * precisions[i], state + gains[i] * error[:, None]
        covariance = covariance - gains[i, :, :, None] * covariance[:, None, 0]
    # What the later samples say of the state: their score, and its variance.
    later, information = np.zeros_like(state), np.zeros_like(covariance)
    for i in reversed(range(len(grid))):
        through = (information @ gains[i, :, :, None])[..., 0]
        scores[i] -= np.sum(gains[i] * later, axis=1)
        precisions[i] += np.sum(gains[i] * through, axis=1)
        later[:, 0] += scores[i]
        information[:, 0] -= through
        information[:, :, 0] -= through
        information[:, 0, 0] += precisions[i]
        if i:
            back = transitions[which[i - 1]][0].swapaxes(1, 2)
            later, information = (
                (back @ later[..., None])[..., 0],
                back @ information @ back.swapaxes(1, 2),
            )
    return scores.T, precisions.T


# The first state's covariance; the variance of white noise on top; for each distinct step, what is
# kept of the state and the covariance that is added; and which of those each step is.
_Model = tuple[Floats, Floats, list[tuple[Floats, Floats]], Sequence[int]]


def _continuous(processes: Sequence[Process], grid: Grid) -> _Model:
    rho, white = np.array([[p.ar[0], p.white] for p in processes]).T
    coloured = ((1 - white) / (1 - rho**2))[:, None, None]
    steps, which = np.unique(np.diff(grid.time) / processes[0].interval, return_inverse=True)
    kept = rho[:, None, None] ** steps[:, None, None, None]
    return (
        coloured,
        white / (1 - rho**2),
        [(k, coloured * (1 - k**2)) for k in kept],
        which.tolist(),
    )


def _arima(processes: Sequence[Process], grid: Grid) -> _Model:
    """The state is the noise and its differences up to order d - 1, then Harvey's ARMA state."""
    spec, count = processes[0].spec, len(processes)
    d, r = spec.d, max(spec.p, spec.q + 1)
    kept, shock = np.zeros((count, d + r, d + r)), np.zeros((count, d + r))
    kept[:, d:, d:], shock[:, d] = np.eye(r, k=1), 1
    kept[:, d : d + spec.p, d] = [p.ar for p in processes]
    shock[:, d + 1 : d + 1 + spec.q] = [p.ma for p in processes]
    kept[:, :d], shock[:, :d] = kept[:, d : d + 1], 1
    kept[:, :d, :d] = np.triu(np.ones((d, d)))
    added = shock[:, :, None] * shock[:, None]
    first = DIFFUSE * np.tile(np.diag(np.arange(d + r) < d), (count, 1, 1))
    first[:, d:, d:] = _advanced(kept[:, d:, d:], added[:, d:, d:], 2**40)[1]
    steps, which = np.unique(np.diff(grid.step), return_inverse=True)
    return first, np.zeros(count), [_advanced(kept, added, int(n)) for n in steps], which.tolist()


def _advanced(kept: Floats, added: Floats, steps: int) -> tuple[Floats, Floats]:
    """The same for so many steps, by doubling."""
    if steps == 1:
        return kept, added
    half, total = _advanced(kept, added, steps // 2)
    half, total = half @ half, half @ total @ half.swapaxes(1, 2) + total
    return (kept @ half, kept @ total @ kept.swapaxes(1, 2) + added) if steps % 2 else (half, total)
