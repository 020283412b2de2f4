"""The Kalman filter as a prefix scan, so that NumPy needs no loop over the samples.

The method is that of Sarkka and Garcia-Fernandez (2021), "Temporal parallelization of Bayesian
smoothers". Arrays have a leading axis of stages; r is the state's size and m the number of
series filtered together.
"""

from typing import NamedTuple

import numpy as np

from lagfit.numerics.arrays import Floats


class Stages(NamedTuple):
    """Each stage observes the state x, then moves it to normal(kept x + offset, added)."""

    information: Floats  # (stages, r, r)
    score: Floats  # (stages, r, m)
    kept: Floats  # (stages, r, r)
    offset: Floats  # (stages, r, m)
    added: Floats  # (stages, r, r)

    def part(self, which: slice) -> "Stages":
        return Stages(*(array[which] for array in self))


def predict(stages: Stages, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The state's mean and covariance on entering each stage, given those for the first."""
    n = len(stages.kept)
    if n == 1:
        return mean[None], covariance[None]
    leading = stages.part(slice(0, n - n % 2, 2))
    pairs = _join(leading, stages.part(slice(1, None, 2)))
    if n % 2:
        pairs = Stages(*(np.concatenate([a, b[-1:]]) for a, b in zip(pairs, stages, strict=True)))
    means, covariances = np.empty(stages.offset.shape), np.empty(stages.added.shape)
    means[::2], covariances[::2] = predict(pairs, mean, covariance)
    means[1::2], covariances[1::2], _ = _pass(means[:-1:2], covariances[:-1:2], leading)
    return means, covariances


def shrinkage(covariance: Floats, information: Floats) -> Floats:
    """(I + covariance information)^-1: what remains of the covariance after an observation."""
    r = covariance.shape[-1]
    if r == 1:
        return 1 / (1 + covariance * information)
    return np.linalg.inv(np.eye(r) + covariance @ information)


def _pass(mean: Floats, covariance: Floats, stage: Stages) -> tuple[Floats, Floats, Floats]:
    shrink = shrinkage(covariance, stage.information)
    through = stage.kept @ shrink
    return (
        through @ (mean + covariance @ stage.score) + stage.offset,
        through @ covariance @ stage.kept.swapaxes(1, 2) + stage.added,
        shrink,
    )


def _join(first: Stages, second: Stages) -> Stages:
    offset, added, shrink = _pass(first.offset, first.added, second)
    through = shrink @ first.kept
    back = through.swapaxes(1, 2)
    return Stages(
        back @ second.information @ first.kept + first.information,
        back @ (second.score - second.information @ first.offset) + first.score,
        second.kept @ through,
        offset,
        added,
    )
