"""What the noise models leave unexplained."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import fdtrc

from lagfit.diagnosis.outliers import outliers
from lagfit.diagnosis.residuals import ResidualDiagnosis
from lagfit.diagnosis.selection import AGREE, too_short
from lagfit.diagnosis.size import size_in_time, squared_innovations, understated
from lagfit.noise.spec import GROWING, SLOW
from lagfit.noise.whitening import whiten
from lagfit.records.caution import Caution, Flag
from lagfit.report.verdict import short
from lagfit.series.grid import rates_differ
from lagfit.theory.constant import process_vir
from lagfit.workflow.fitted import Fit

MUCH_WIDER = 1.5


def noise_cautions(
    findings: Sequence[ResidualDiagnosis], selected: Fit, requested: Sequence[Fit]
) -> Iterator[Caution]:
    """`requested` holds the fits that the user asked for, the selected one among them."""
    problem = selected.problem
    for k, found in enumerate(findings):
        of = problem.of_output(k)
        for fit in requested:
            if not fit.anchored and (fit.name != "iid" or fit is selected):
                yield from _left_over(fit, k, found, fit is selected)
        yield from _changing_size(selected, k, found)
        yield from _shared_by_repeats(selected, k)
        count = len(problem.dataset.values_of(k))
        slow = SLOW in selected.posterior.specs[k]
        # The anchored errors do not rest on the fast noise's correlation time.
        vir = 1.0 if selected.anchored else process_vir(selected.processes[k])
        yield from too_short(count, vir, of, slow)
    for fit in requested:
        factor = float(np.max(selected.widths / fit.widths))
        if (
            "iid" not in (fit.name, selected.name)
            and not fit.anchored
            and fit.converged
            and factor > MUCH_WIDER
        ):
            yield Caution(
                Flag.OVERCONFIDENT,
                f"{fit.name} is itself overconfident: {selected.called} fits the residuals better, "
                f"and its intervals are up to {factor:.1f} times as wide",
            )


def _shared_by_repeats(fit: Fit, output: int) -> Iterator[Caution]:
    """Values at one time are fitted as independent, which an analysis of variance checks."""
    series = [s for s in fit.problem.dataset.series if s.output == output]
    if not any(s.repeat for s in series):
        return
    run = np.cumsum([s.repeat == 0 for s in series])
    keys = np.vstack(
        [np.c_[s.model_time, 0 * s.time + i] for s, i in zip(series, run, strict=True)]
    )
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    values, counts = (
        np.concatenate([part.values for part in fit.residuals[output]]),
        np.bincount(group),
    )
    means, repeated = np.bincount(group, values) / counts, counts > 1
    if not repeated.any():  # thinning has parted them
        return
    freedom = int(np.sum(counts - 1))
    within = np.sum((values - means[group]) ** 2) / freedom + 1e-300
    between = np.mean((counts * means**2)[repeated])
    factor = np.sqrt(np.sum((counts * means) ** 2) / np.sum(values**2))
    if factor > AGREE and fdtrc(repeated.sum(), freedom, between / within) < 0.001:
        yield Caution(
            Flag.CORRELATION_REMAINS,
            f"values{fit.problem.of_output(output)} at the same time share their errors, so the "
            f"intervals may be {factor:.1f} times too narrow; average them, or if the times were "
            "rounded give those more digits",
            "repeated values are not independent",
        )


def _left_over(
    fit: Fit, output: int, found: ResidualDiagnosis, selected: bool
) -> Iterator[Caution]:
    of, spec = fit.problem.of_output(output), fit.posterior.specs[output]
    if spec.per_step and rates_differ(fit.problem.dataset.grids_of(output)):
        yield Caution(
            Flag.DIFFERENT_RATES,
            f"the replicates{of} are sampled at different rates, but {spec.name} gives them all "
            "the same correlation for each step; use --noise auto or car1",
            f"{spec.name} does not suit replicates with different rates" * selected,
        )
    if (widening := fit.spectra[output].widening) > AGREE:
        better = found.selection.chosen.spec
        cure = f"; the diagnosis prefers {better.name}" if better != spec else "; try --noise auto"
        yield Caution(
            Flag.CORRELATION_REMAINS,
            f"correlation remains in the residuals{of} after {fit.called}, so its intervals may "
            f"still be {short(widening)} times too narrow" + cure * (spec == spec.fast),
            f"correlation remains after {fit.called}" * selected,
        )


def _changing_size(fit: Fit, output: int, found: ResidualDiagnosis) -> Iterator[Caution]:
    of, process, series = (
        fit.problem.of_output(output),
        fit.processes[output],
        fit.residuals[output],
    )
    if found.grows:
        text = f"the variance of the noise{of} changes: it grows with the signal"
        if GROWING not in process.spec:
            cure = f"{fit.called} ignores that, so use --noise auto, or add +growing"
            yield Caution(Flag.CHANGING_VARIANCE, f"{text}; {cure}", "the noise's variance changes")
            return
        yield Caution(
            Flag.CHANGING_VARIANCE, f"{text}. IID ignores that, and {fit.called} allows for it"
        )
    if fit.anchored and found.spectra.slow_probability > 0.5:
        return  # innovations tell of the fast noise's size, on which little then depends
    # An outlier is a change of size too, and has a separate warning.
    if process.spec.stationary and not any(len(outliers(part.values)) for part in series):
        time = np.concatenate([part.grid.time for part in series])
        size = size_in_time(squared_innovations(process, series), time)
        if not size.evidence > 0:
            return
        white = np.concatenate([whiten(process, grid, values) for grid, values, _ in series])
        factor = understated(size.values, series) * min(np.sqrt(np.mean(white**2)), 1)
        if factor > AGREE:
            yield Caution(
                Flag.CHANGING_VARIANCE,
                f"the variance of the noise{of} changes over time in a way that {fit.called} does "
                f"not follow, so its intervals may be {factor:.1f} times too narrow; if you know "
                "each value's standard deviation, give it with --sd",
                "the noise's variance changes over time",
            )
