"""The exact ARIMA filter, with gaps, for unit innovations.

It is the method of `stan/noise/kalman.stan`. The steady-state recursion runs over the whole
series at once. The true state differs from the one that it assumes by a normal vector, which
one Kalman update corrects for a whole block of neighbouring samples.
"""

import numpy as np

from lagfit.noise.polynomials import companion, integrate, padded, state_covariance
from lagfit.noise.scan import Stages, predict, shrinkage
from lagfit.numerics.arrays import Floats, Ints
from lagfit.numerics.filters import filtered
from lagfit.series.grid import Grid

NEGLIGIBLE = 1e-13


class ArimaFilter:
    """Filters the columns of `e`, of shape (samples, m), leaving out those conditioned on."""

    def __init__(self, ar: Floats, d: int, ma: Floats, grid: Grid, e: Floats) -> None:
        given = grid.first_neighbours(d) if d else 0
        if d:
            # Taking off the level and slope of the given samples puts the integrators at rest.
            slope = e[given - 1] - e[given - 2] if d == 2 else 0.0
            elapsed = grid.step[given:] - grid.step[given - 1]
            e = e[given:] - e[given - 1] - slope * elapsed[:, None]
        a = integrate(ar, d)
        self.r = max(len(a), len(ma))
        self.a, self.b = padded(a, self.r), padded(ma, self.r)
        self.e = e
        self.v = filtered(np.append(1.0, -a), np.append(1.0, ma), e)
        self.missing = grid.missing_before[given:]
        self.run_start = np.append(0, grid.run_start[grid.run_start > given] - given)
        self.first_covariance = state_covariance(ar, ma, self.r)
        if self.missing[0]:
            kept, added = self._cross(self.missing[:1])
            self.first_covariance = kept[0] @ self.first_covariance @ kept[0].T + added[0]
        self.effect = self._effect_of_state(ma)

    def totals(self) -> tuple[float, float]:
        """The sum of squared whitened values, and the log determinant of the covariance."""
        stages, shift, covariance = self._run(self.run_start)
        shrink = shrinkage(covariance, stages.information)
        surprise = stages.score - stages.information @ shift
        explained = np.sum(shift * (stages.score + surprise))
        explained += np.sum(surprise * (shrink @ covariance @ surprise))
        log_det = -np.linalg.slogdet(shrink)[1].sum()
        return float(np.vdot(self.v, self.v) - explained), float(log_det)

    def whitened(self) -> Floats:
        """The standardised one-step prediction errors."""
        start, shift, covariance = self._sample_by_sample()
        white = self.v.copy()
        white[start] = (white[start] - shift[:, 0]) / np.sqrt(1 + covariance[:, 0, :1])
        return white

    def spreads(self) -> Floats:
        """The standard deviations of those errors."""
        start, _, covariance = self._sample_by_sample()
        spread = np.ones(len(self.v))
        spread[start] = np.sqrt(1 + covariance[:, 0, 0])
        return spread

    def _sample_by_sample(self) -> tuple[Ints, Floats, Floats]:
        """Each sample is a separate block until the filter is back in its steady state."""
        sizes = np.diff(self.run_start, append=len(self.v))
        start = _ranges(self.run_start, np.minimum(sizes, len(self.effect) + 1))[0]
        return start, *self._run(start)[1:]

    def coloured(self) -> Floats:
        """The stationary series whose standardised prediction errors are the column `e`."""
        from scipy.signal import lfilter

        transition, gain = companion(self.a), self.a + self.b
        values, state, covariance = np.empty(len(self.e)), np.zeros(self.r), self.first_covariance
        crossings = zip(*self._cross(self.missing[self.run_start[1:]]), strict=True)
        for at, end in zip(self.run_start, [*self.run_start[1:], len(values)], strict=True):
            if at:
                kept, added = next(crossings)
                state, covariance = kept @ state, kept @ covariance @ kept.T + added
            while at < end and np.trace(covariance) > NEGLIGIBLE:
                spread = np.sqrt(1 + covariance[0, 0])
                learnt = (transition @ covariance[:, 0] + gain) / spread
                values[at] = state[0] + spread * self.e[at, 0]
                state = transition @ state + learnt * self.e[at, 0]
                covariance = transition @ covariance @ transition.T + np.outer(gain, gain)
                covariance, at = covariance - np.outer(learnt, learnt), at + 1
            if at < end:  # in the steady state
                polynomials = np.append(1.0, self.b), np.append(1.0, -self.a)
                values[at:end], state = lfilter(*polynomials, self.e[at:end, 0], zi=state)
        return values

    def _effect_of_state(self, ma: Floats) -> Floats:
        """Row t is the effect of the state on the innovation t samples later, until it fades."""
        longest = int(np.diff(self.run_start, append=len(self.v)).max())
        length = 64 if len(ma) else self.r
        while True:
            length = min(length, longest)
            pulse = np.zeros(length)
            pulse[0] = 1
            response = filtered([1.0], np.append(1.0, ma), pulse)
            if not len(ma) or length == longest or np.abs(response[-16:]).max() < NEGLIGIBLE:
                break
            length *= 4
        effect = np.zeros((length, self.r))
        for j in range(min(self.r, length)):
            effect[j:, j] = response[: length - j]
        return effect

    def _run(self, start: Ints) -> tuple[Stages, Floats, Floats]:
        r, n_blocks = self.r, len(start)
        size = np.diff(start, append=len(self.v))
        reach = np.minimum(size, len(self.effect))
        if n_blocks == 1:
            seen = self.effect[: reach[0]]
            information, score = (seen.T @ seen)[None], (seen.T @ self.v[: reach[0]])[None]
        else:
            reaches, which = np.unique(reach, return_inverse=True)
            information = np.array([self.effect[:k].T @ self.effect[:k] for k in reaches])[which]
            index, within = _ranges(start, reach)
            terms = self.effect[within, :, None] * self.v[index, None, :]
            score = np.add.reduceat(terms, np.cumsum(reach) - reach)
        kept, added = np.zeros((2, n_blocks, r, r))
        offset = np.zeros_like(score)
        if n_blocks > 1:
            across, added[:-1] = self._cross(self.missing[start[1:]])
            kept[:-1] = across @ _advance(companion(-self.b), np.zeros((r, r)), size[:-1])[0]
            offset[:-1] = (across - np.eye(r)) @ self._assumed_state(start[1:])
        stages = Stages(information, score, kept, offset, added)
        return stages, *predict(stages, np.zeros_like(score[0]), self.first_covariance)

    def _cross(self, gaps: Ints) -> tuple[Floats, Floats]:
        gain = self.a + self.b
        return _advance(companion(self.a), np.outer(gain, gain), gaps)

    def _assumed_state(self, at: Ints) -> Floats:
        state = np.zeros((len(at), self.r, self.e.shape[1]))
        for lag in range(1, self.r + 1):
            exists, earlier = (at >= lag)[:, None, None], np.maximum(at - lag, 0)
            state[:, : self.r - lag + 1] += exists * (
                self.a[lag - 1 :, None] * self.e[earlier, None]
                + self.b[lag - 1 :, None] * self.v[earlier, None]
            )
        return state


def _ranges(start: Ints, size: Ints) -> tuple[Ints, Ints]:
    """The indices of the given ranges end to end, and each one's place within its range."""
    within = np.arange(size.sum()) - np.repeat(np.cumsum(size) - size, size)
    return np.repeat(start, size) + within, within


def _advance(transition: Floats, one_step: Floats, steps: Ints) -> tuple[Floats, Floats]:
    """For each number of steps, the transition's power and the covariance that they add."""
    left, which = np.unique(steps, return_inverse=True)
    kept = np.tile(np.eye(len(transition)), (len(left), 1, 1))
    total = np.zeros_like(kept)
    while left.any():
        odd = left % 2 == 1
        kept[odd] = transition @ kept[odd]
        total[odd] = transition @ total[odd] @ transition.T + one_step
        one_step = one_step + transition @ one_step @ transition.T
        transition, left = transition @ transition, left // 2
    return kept[which], total[which]
