"""The filter of a process with one state, alone or under white noise, at any times."""

import numpy as np
from scipy.linalg import solve_banded

from lagfit.noise.scan import Stages, predict
from lagfit.noise.terms.base import Filter
from lagfit.numerics.arrays import Floats
from lagfit.series.grid import Grid


class FirstOrder(Filter):
    """Each sample's state keeps `kept` of the one before, and `usual` over the grid's interval.

    `white` is the share of the `total` variance that is independent of the state.
    """

    def __init__(
        self, grid: Grid, kept: Floats, usual: float, total: float, white: float = 0.0
    ) -> None:
        super().__init__(grid)
        self.kept, self.usual, self.total, self.white = kept, usual, total, white

    @property
    def variance(self) -> float:
        return self.total

    def power(self, cycles: Floats) -> Floats:
        state = (1 - self.usual**2) / np.abs(1 - self.usual * np.exp(2j * np.pi * cycles)) ** 2
        return self.total * (self.white + (1 - self.white) * state)

    def whiten(self, columns: Floats, exact: bool = True) -> Floats:
        error, variance = self._errors(columns)
        return error / np.sqrt(variance)[:, None]

    def totals(self, column: Floats) -> tuple[float, float, int]:
        error, variance = self._errors(column[:, None])
        return float(error[:, 0] ** 2 @ (1 / variance)), float(np.log(variance).sum()), len(column)

    def innovation_sizes(self) -> Floats:
        return np.sqrt(self._errors(np.zeros((len(self.grid), 1)))[1])

    def colour(self, white: Floats) -> Floats:
        variance = self._errors(white[:, None])[1]
        error = np.sqrt(variance) * white
        learnt = (1 - self.total * self.white / variance) * error
        return self._decaying_sum(learnt) + error - learnt

    def times_covariance(self, columns: Floats) -> Floats:
        bands = np.stack([np.append(0, -self.kept), np.ones(len(columns))])
        both_ways = self._decaying_sum(columns) + solve_banded((0, 1), bands, columns) - columns
        return self.total * ((1 - self.white) * both_ways + self.white * columns)

    def simulate(self, rng: np.random.Generator) -> Floats:
        fresh = rng.normal(size=len(self.grid)) * np.sqrt(np.append(1.0, 1 - self.kept**2))
        coloured = np.sqrt(1 - self.white) * self._decaying_sum(fresh)
        white = np.sqrt(self.white) * rng.normal(size=len(self.grid))
        return np.sqrt(self.total) * (coloured + white)

    def _decaying_sum(self, values: Floats) -> Floats:
        """x[i] = values[i] + kept[i - 1] x[i - 1]."""
        bands = np.stack([np.ones(len(values)), np.append(-self.kept, 0)])
        return solve_banded((1, 0), bands, values)

    def _errors(self, e: Floats) -> tuple[Floats, Floats]:
        """The errors of predicting each sample from those before, and their variances."""
        if self.white == 0:
            error = e.copy()
            error[1:] -= self.kept[:, None] * e[:-1]
            return error, self.total * np.append(1.0, 1 - self.kept**2)
        white, coloured = self.total * self.white, self.total * (1 - self.white)
        onward = np.append(self.kept, 0.0)[:, None, None]
        score = e[:, None, :] / white
        information = np.full_like(onward, 1 / white)
        stages = Stages(information, score, onward, 0 * score, coloured * (1 - onward**2))
        mean, covariance = predict(stages, 0 * score[0], np.array([[coloured]]))
        return e - mean[:, 0], covariance[:, 0, 0] + white
