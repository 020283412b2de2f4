"""Families of observation other than the normal, each as one record.

A family has a likelihood for independent values, which Stan samples. Everything else sees its
working values (McCullagh and Nelder 1989, section 2.5; for Student's t, Huber 1981, section 7.10),

    mean + score / information,   with the standard deviation 1 / sqrt(information).

Their least-squares fit is the family's best fit, and their residuals give its sandwich errors.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import betainc, betaln, gammaln, ndtri, pdtr, stdtrit

from lagfit.errors import InputError, suggest
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats

NORMAL = "normal"
LEAST_MEAN = 1e-9  # of a count, which is what a curve at or below 0 stands for
Shape = Mapping[str, Floats | float]  # a family's own parameters; they broadcast with the mean


class Family(ABC):
    """Values and means are in units of any standard deviation that the user gave."""

    name: ClassVar[str]
    called: ClassVar[str]  # within a sentence
    counts: ClassVar[bool]  # whether its values are whole numbers from 0
    in_stan: ClassVar[tuple[str, str]]  # the distribution, and its arguments as a template
    example: ClassVar[Shape] = {}  # to start from, and to simulate with

    def __repr__(self) -> str:
        return self.name

    def priors(self, spread: float) -> dict[str, Prior]:
        """Of its own parameters, for data with that standard deviation."""
        return {}

    @abstractmethod
    def log_density(self, y: Floats, mean: Floats, shape: Shape) -> Floats: ...

    @abstractmethod
    def score(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """The derivative of the log density with respect to the mean."""

    @abstractmethod
    def size(self, mean: Floats, shape: Shape) -> Floats:
        """One over the root of Fisher's information on the mean."""

    @abstractmethod
    def working_size(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """The same for these values."""

    @abstractmethod
    def first_guess(self, y: Floats) -> tuple[Floats, Floats]:
        """Working values and their sizes, for one series that has no curve yet."""

    @abstractmethod
    def quantile(self, level: Floats, mean: Floats, size: Floats, shape: Shape) -> Floats:
        """Of a new value, whose size need not be the family's own."""

    def working(self, y: Floats, mean: Floats, shape: Shape) -> tuple[Floats, Floats]:
        size = self.working_size(y, mean, shape)
        return mean + self.score(y, mean, shape) * size**2, size

    def residuals(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """To judge the noise by. Under the family they have a variance of 1."""
        return self.score(y, mean, shape) * self.working_size(y, mean, shape)

    def weight(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """How much each value counts, beside one that lies on the curve."""
        return np.ones_like(y)


class Poisson(Family):
    """The variance is the mean."""

    name, called, counts = "poisson", "Poisson", True
    in_stan = "poisson", "{mean}"

    def log_density(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        mean = np.maximum(mean, LEAST_MEAN)
        return y * np.log(mean) - mean - gammaln(y + 1)

    def score(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        return (y - np.maximum(mean, 0)) / self.size(mean, shape) ** 2

    def size(self, mean: Floats, shape: Shape) -> Floats:
        mean = np.maximum(mean, LEAST_MEAN)
        return np.sqrt(mean + shape.get("dispersion", 0.0) * mean**2)

    def working_size(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """No series can show a mean below one count in all, so a 0 pins the curve no closer."""
        return self.size(np.where(y > 0, mean, np.maximum(mean, 1 / len(y))), shape)

    def residuals(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """Pearson's; but those make a spike of each rare count, so below a mean of 1 they are
        randomised quantile residuals (Dunn and Smyth 1996, J. Comput. Graph. Stat. 5, 236)."""
        found, rare = super().residuals(y, mean, shape), (mean < 1) & (y < 10)
        each = np.exp(self.log_density(counts := np.arange(10.0)[:, None], mean[rare], shape))
        drawn = np.random.default_rng(0).random(rare.sum())
        levels = np.sum(each * np.clip(y[rare] + drawn - counts, 0, 1), axis=0)
        found[rare] = ndtri(levels.clip(1e-15, 1 - 1e-15))
        return found

    def first_guess(self, y: Floats) -> tuple[Floats, Floats]:
        return y, self.size(1 + uniform_filter1d(y, 5, mode="nearest"), self.example)

    def quantile(self, level: Floats, mean: Floats, size: Floats, shape: Shape) -> Floats:
        """Negative binomial with that mean and standard deviation, or Poisson's if that is wider.
        By bisection, below Cantelli's bound."""
        level, mean, size = np.broadcast_arrays(level, np.maximum(mean, LEAST_MEAN), size)
        extra = size**2 / mean - 1
        wide, extra = extra > 1e-6, np.maximum(extra, 1e-6)
        top = mean + np.maximum(size, np.sqrt(mean)) * np.sqrt(level / (1 - level))
        low, high = np.zeros(mean.shape), np.ceil(top)
        while (open_ := low < high).any():
            middle = np.floor((low + high) / 2)
            below, over, at = np.zeros(mean.shape), open_ & wide, open_ & ~wide
            below[over] = betainc((mean / extra)[over], middle[over] + 1, 1 / (1 + extra[over]))
            below[at] = pdtr(middle[at], mean[at])
            enough = (below >= level) | ~open_
            low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
        return high


class NegativeBinomial(Poisson):
    """The variance is mean + dispersion * mean^2."""

    name, called = "negative_binomial", "negative binomial"
    in_stan = "neg_binomial_2", "{mean}, inv({dispersion})"
    example: ClassVar[Shape] = {"dispersion": 0.1}

    def priors(self, spread: float) -> dict[str, Prior]:
        """Under this one the dispersion's root, a relative scatter, is a standard half-normal."""
        return {"dispersion": Prior.of("gamma", 0.5, 0.5)}

    def log_density(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        odds, r = shape["dispersion"] * np.maximum(mean, LEAST_MEAN), 1 / shape["dispersion"]
        return y * np.log(odds) - (y + r) * np.log1p(odds) - betaln(y + 1, r) - np.log(y + r)


class StudentT(Family):
    """With `nu` degrees of freedom and a `scale` (Lange, Little and Taylor 1989, JASA 84, 881)."""

    name, called, counts = "student_t", "Student's t", False
    in_stan = "student_t", "{nu}, {mean}, {scale}{by_sd}"
    example: ClassVar[Shape] = {"scale": 1.0, "nu": 4.0}

    def priors(self, spread: float) -> dict[str, Prior]:
        """That of nu is from Juárez and Steel (2010, J. Bus. Econ. Stat. 28, 52)."""
        return {
            "scale": Prior.of("normal", 0, 2 * spread).within(0, np.inf, "scale"),
            "nu": Prior.of("gamma", 2, 0.1).within(1, np.inf, "nu"),
        }

    def log_density(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        nu, width = shape["nu"], np.sqrt(shape["nu"]) * shape["scale"]
        tail = (nu + 1) / 2 * np.log1p(((y - mean) / width) ** 2)
        return -tail - np.log(width) - betaln(nu / 2, 0.5)

    def weight(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        return 1 / (1 + ((y - mean) / shape["scale"]) ** 2 / shape["nu"])

    def score(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        return self._at_curve(shape) * self.weight(y, mean, shape) * (y - mean)

    def size(self, mean: Floats, shape: Shape) -> Floats:
        return shape["scale"] * np.sqrt((shape["nu"] + 3) / (shape["nu"] + 1)) + 0 * mean

    def working_size(self, y: Floats, mean: Floats, shape: Shape) -> Floats:
        """From the mean curvature of the log density, which a sandwich needs if the noise is not
        just Student's."""
        weight = self.weight(y, mean, shape)
        seen = self._at_curve(shape) * np.mean(weight * (2 * weight - 1))
        return np.maximum(seen, self.size(mean, shape) ** -2 / 2) ** -0.5

    def first_guess(self, y: Floats) -> tuple[Floats, Floats]:
        """A running median stands in for the values far from it (Hampel's filter)."""
        bends = np.abs(np.diff(y, 2)) if len(y) > 2 else np.zeros(1)
        size = float(np.median(bends) / 0.6745 / np.sqrt(6) or y.std() or np.abs(y).max() or 1)
        running = median_filter(y, 7, mode="nearest")
        return np.where(np.abs(y - running) > 4 * size, running, y), np.full(len(y), size)

    def quantile(self, level: Floats, mean: Floats, size: Floats, shape: Shape) -> Floats:
        nu = shape["nu"]
        return mean + size * np.sqrt((nu + 1) / (nu + 3)) * stdtrit(nu, level)

    def _at_curve(self, shape: Shape) -> Floats | float:
        return (1 + 1 / shape["nu"]) / shape["scale"] ** 2


FAMILIES: dict[str, Family] = {x.name: x for x in (Poisson(), NegativeBinomial(), StudentT())}


def find_family(name: object, key: str) -> Family | None:
    """None for the normal."""
    if not isinstance(name, str) or name not in [NORMAL, *FAMILIES]:
        raise InputError(f"{key} is {name!r}; {suggest(str(name), [NORMAL, *FAMILIES])}")
    return FAMILIES.get(name)
