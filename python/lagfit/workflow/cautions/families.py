"""Which family the data call for, and what one leaves unexplained."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from lagfit.diagnosis.misfit import CHANCE
from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.diagnosis.selection import AGREE
from lagfit.inference.optimum import IidOptimum
from lagfit.report.verdict import short


def extra_dispersion(curve: IidOptimum) -> float:
    """Pearson's statistic for each degree of freedom, in the counts where it is largest; or 0 if
    that is within chance, or too near 1 to matter."""
    problem, found = curve.problem, [0.0]
    for k, left in enumerate(
        problem.by_output((curve.residuals + problem.noise.jitter) / problem.sd)
    ):
        freedom = max(len(left) - len(curve.z) * len(left) / len(curve.residuals), 1)
        if (family := problem.family_of(k)) and family.counts:
            found += [float(left @ left) / freedom] * bool(chdtrc(freedom, left @ left) < CHANCE)
    return float(max(found)) * (max(found) > AGREE)


def family_notes(curve: IidOptimum, findings: Sequence[ResidualDiagnosis]) -> Iterator[str]:
    problem = curve.problem
    for k, shape in problem.noise.shapes.items():
        if shape:
            values = " and ".join(f"{name} = {best:.3g}" for name, (best, _) in shape.items())
            yield f"at the best fit, the family{problem.of_output(k)} has {values}"
    if factor := extra_dispersion(curve):
        plain = any(each and each.name == "poisson" for each in problem.noise.families)
        yield (
            f"the counts have {short(factor)} times their family's variance, which the corrected "
            "intervals allow for" + "; --family negative_binomial fits such scatter" * plain
        )
    for k, found in enumerate(findings):
        if not problem.family_of(k) and (name := _for_counts(curve, k, found.grows)):
            yield f"the values{problem.of_output(k)} look like counts; try --family {name}"


def _for_counts(curve: IidOptimum, output: int, grows: bool) -> str:
    """Whole numbers from 0 are taken for counts if their scatter, or the size that the user gave
    them, is Poisson's; or if it is more, and grows with them."""
    problem = curve.problem
    y, left, sd = (
        problem.by_output(x)[output] for x in (problem.observed, curve.residuals, problem.sd)
    )
    if output in problem.log_outputs or (y < 0).any() or (y != np.round(y)).any():
        return ""
    variances = np.maximum(y - left, 1)
    ratio = np.mean(np.diff(left / np.sqrt(variances)) ** 2) / 2
    rooted = problem.dataset.has_sd(output) and abs(np.median(sd**2 / variances) - 1) < 0.1
    if ratio > AGREE**2:
        return "negative_binomial" * bool(grows or rooted)
    return "poisson" * bool(ratio > AGREE**-2 or rooted)
