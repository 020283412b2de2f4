"""Whether `auto` reports its sampled fit, or the anchored one, and why."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from lagfit.diagnosis.misfit import CHANCE
from lagfit.diagnosis.spectra import NORMAL_RADIUS
from lagfit.inference.squares import spreads
from lagfit.numerics.arrays import Floats
from lagfit.workflow.anchored import Anchor
from lagfit.workflow.cautions.misfit import LEAVES_DATA, residual_ratio

WIDEST = 3.0  # a half-width, in IID errors times the root of the longest series' length


class Anchoring(Enum):
    """Each value finishes the sentence "the fit is anchored, because"."""

    MISFIT = "the model does not fit"
    QUICK = "--method quick samples nothing"
    PROFILED = "its intervals are from the profile likelihood"
    FAMILY = "its family has no likelihood for correlated noise"
    FLAT = "the best curve is flat beside the noise"
    SLOW_NOISE = "no noise model that Stan can sample describes the slow part of the residuals"
    MOSTLY_SLOW = "the residuals are mostly slow, as those of a model that is not exact are too"
    LEAVES_DATA = "under correlated noise the curve leaves the data"
    STRAYS = "under correlated noise an estimate moves further than a right model would allow"
    TOO_WIDE = "under correlated noise an interval is wider than the residuals' size allows"
    NOT_CONVERGED = "the fit under correlated noise did not converge"
    FAILED = "the fit under correlated noise failed"
    UNFINISHED = "the fit under correlated noise is unfinished"


class Trial(NamedTuple):
    """How far `auto`'s fit has come. Points are of the signal's unconstrained parameters."""

    centre: Floats | None = None  # its mode, and later the centre of its draws
    draws: Floats | None = None
    fault: Anchoring | None = None  # if it was given up, or never begun


def why_anchored(anchor: Anchor, misfits: bool, sampled: Trial) -> Anchoring | None:
    """None for as long as nothing speaks against the sampled fit."""
    if misfits:
        return Anchoring.MISFIT
    if sampled.fault in (Anchoring.QUICK, Anchoring.PROFILED):
        return sampled.fault
    if anchor.curve.problem.has_families:
        return Anchoring.FAMILY
    if anchor.curve.uninformative:
        return Anchoring.FLAT
    if any(found.slow_share > 0.5 for found in anchor.findings):
        return Anchoring.MOSTLY_SLOW
    if not all(found.is_described for found in anchor.findings):
        return Anchoring.SLOW_NOISE
    if sampled.fault or sampled.centre is None:
        return sampled.fault
    curve, p = anchor.curve, anchor.curve.problem.n_fixed
    if residual_ratio(curve, curve.signal(sampled.centre), anchor.signal) > LEAVES_DATA:
        return Anchoring.LEAVES_DATA
    # On a right model the two estimates differ by no more than the best fit's error: a cautious
    # form of the test of Hausman (1978). A mode that leans on a prior moves with sigma too.
    judged = np.where(anchor.errors < spreads(curve.problem)[:p] / 2, anchor.errors, np.inf)
    if (np.abs(sampled.centre - anchor.z)[:p] / judged).max() > -ndtri(CHANCE / 2 / p):
        return Anchoring.STRAYS
    if sampled.draws is not None:
        longest = max(len(series.values) for series in curve.problem.dataset.series)
        limit = WIDEST * np.sqrt(longest * np.diag(np.linalg.inv(curve.curvature)))
        half = np.ptp(np.quantile(sampled.draws[:, :p], [0.025, 0.975], axis=0), axis=0) / 2
        if (half > np.maximum(limit, NORMAL_RADIUS * anchor.errors)).any():
            return Anchoring.TOO_WIDE
    return None
