"""Least squares from many starts at once, with the linear parameters solved for directly.

This is variable projection (Golub and Pereyra 1973, SIAM J. Numer. Anal. 10, 413).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagfit.numerics.arrays import Floats

LONGEST_STEP = 2.0  # of any coordinate, each of which is about a logarithm
MOST_VALUES = 500_000  # of the columns that are held at once


class Fits(NamedTuple):
    """A row for each start."""

    points: Floats
    coefficients: Floats
    residuals: Floats


@dataclass(frozen=True)
class Separable:
    """The curve at a point is its first column, plus the others times their coefficients.

    `columns` gives them for each of several points: (points, columns, values). `pulls` gives the
    points' standardised distances from a prior, and their slopes. Each pair of limits is two rows.
    """

    columns: Callable[[Floats], Floats]
    observed: Floats
    pulls: Callable[[Floats], tuple[Floats, Floats]]
    limits: Floats
    coefficient_limits: Floats
    nudge: float  # for forward differences

    def at(self, points: Floats) -> Fits:
        size = max(MOST_VALUES // len(self.observed) // (self.coefficient_limits.shape[1] + 1), 1)
        parts = [self._projected(points[i : i + size]) for i in range(0, len(points), size)]
        return Fits(points, *map(np.concatenate, zip(*parts, strict=True)))

    def misfit(self, fits: Fits) -> Floats:
        """Minus the log likelihood at the best sigma. Infinite where there is no curve."""
        return np.nan_to_num(
            len(self.observed) / 2 * np.log(self._squares(fits)), nan=np.inf, posinf=np.inf
        )

    def objective(self, fits: Fits) -> Floats:
        return self.misfit(fits) + np.sum(self.pulls(fits.points)[0] ** 2, axis=1) / 2

    def derivatives(self, fits: Fits) -> tuple[Floats, Floats]:
        """The objective's gradient, and its Gauss-Newton curvature."""
        m, q = fits.points.shape
        steps = np.where(fits.points + self.nudge > self.limits[1], -self.nudge, self.nudge)
        nudged = fits.points[:, None] + steps[:, None] * np.eye(q)
        moved = self.at(nudged.reshape(-1, q)).residuals.reshape(m, q, -1)
        slopes = np.nan_to_num(
            (moved - fits.residuals[:, None]) / steps[..., None], posinf=0, neginf=0
        )
        precision, (pulled, pull) = (
            len(self.observed) / self._squares(fits),
            self.pulls(fits.points),
        )
        gradient = precision[:, None] * (slopes @ fits.residuals[..., None])[..., 0] + pull * pulled
        curvature = precision[:, None, None] * (slopes @ slopes.transpose(0, 2, 1))
        return gradient, curvature + pull[..., None] ** 2 * np.eye(q)

    def descended(self, points: Floats, tolerance: float, iterations: int) -> Fits:
        """By Levenberg-Marquardt steps, until each has less than `tolerance` to gain."""
        fits = self.at(np.clip(points, *self.limits))
        values, damping = self.objective(fits), np.full(len(points), 1e-3)
        going = np.flatnonzero(np.isfinite(values) * points.shape[1])
        tries = np.array([0.01, 1, 100])
        for _ in range(iterations):
            if not len(going):
                break
            here = Fits(*(part[going] for part in fits))
            steps = self._steps(here, damping[going, None] * tries)
            trials = self.at(
                np.clip(here.points[:, None] + steps, *self.limits).reshape(-1, steps.shape[2])
            )
            reached = self.objective(trials).reshape(len(going), -1)
            best, gain = reached.argmin(axis=1), values[going] - reached.min(axis=1)
            for part, tried in zip(fits, trials, strict=True):
                part[going[gain > 0]] = tried[np.arange(len(going)) * len(tries) + best][gain > 0]
            values[going] -= np.maximum(gain, 0)
            # A small gain from a step that was held back does not show that the search is over.
            done = (np.abs(values[going] - reached[:, 0]) < tolerance) & (gain < tolerance)
            done &= (damping[going] < 1e-6) | (gain <= 0)
            damping[going] *= np.where(gain > 0, tries[best] / 3, 1e4)
            going, damping = going[~done & (damping[going] < 1e6)], np.maximum(damping, 1e-13)
        return fits

    def _steps(self, fits: Fits, dampings: Floats) -> Floats:
        """One for each start and damping. A coordinate that presses on a limit stays there."""
        gradient, curvature = self.derivatives(fits)
        held = np.where(gradient > 0, fits.points <= self.limits[0], fits.points >= self.limits[1])
        scale = ~held / np.sqrt(np.einsum("ijj->ij", curvature) + 1e-300)
        strengths, axes = np.linalg.eigh(
            np.nan_to_num(curvature * scale[:, None] * scale[..., None])
        )
        along = (
            (gradient * scale)[:, None] @ axes / (np.abs(strengths[:, None]) + dampings[..., None])
        )
        steps = np.nan_to_num(-along @ axes.transpose(0, 2, 1) * scale[:, None])
        return steps / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / LONGEST_STEP, 1)

    def _projected(self, points: Floats) -> tuple[Floats, Floats]:
        """By the normal equations, with a round of refinement."""
        columns = self.columns(points)
        target, basis = self.observed - columns[:, 0], columns[:, 1:]
        gram = basis @ basis.transpose(0, 2, 1)
        scale = 1 / np.sqrt(np.einsum("ijj->ij", gram) + 1e-300)[..., None]
        gram = np.nan_to_num(gram * scale * scale.transpose(0, 2, 1), posinf=0, neginf=0)
        inverse = np.linalg.inv(gram + 1e-13 * np.eye(gram.shape[1]))
        coefficients, residuals = np.zeros(basis.shape[:2]), target
        for _ in range(2):
            coefficients += (scale * (inverse @ (scale * (basis @ residuals[..., None]))))[..., 0]
            coefficients = np.clip(coefficients, *self.coefficient_limits)
            residuals = target - (coefficients[:, None] @ basis)[:, 0]
        return coefficients, residuals

    def _squares(self, fits: Fits) -> Floats:
        return (
            np.einsum("ij,ij->i", fits.residuals, fits.residuals)
            + 1e-30 * self.observed @ self.observed
        )
