"""Whether the draws and the optimum can be trusted."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from lagfit.errors import listed
from lagfit.inference.embedded import Signal
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.slow import slow_columns
from lagfit.models.custom.file_code import with_states
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, Flag
from lagfit.workflow.fitted import Fit

SAME = 1e-4  # of a value, which is more than a solver is wrong by


def sampling_cautions(fit: Fit, needed: bool) -> Iterator[Caution]:
    """`needed` says whether the selected intervals or their VIRs rest on this fit."""
    posterior, draws = fit.posterior, fit.draws
    if draws.problems:
        yield Caution(
            Flag.NOT_CONVERGED,
            f"the {fit.name} fit did not converge: {'; '.join(draws.problems)}",
            f"the {fit.name} fit did not converge" * needed,
        )
    if rejected := draws.details.get("laplace_rejected"):
        text = f"{fit.name} was sampled by NUTS, because for its Laplace approximation {rejected}"
        yield Caution(Flag.LAPLACE_REJECTED, text)
    if fit.stalled:
        yield Caution(Flag.OPTIMUM_UNSURE, f"the search for the mode under {fit.name} stalled")
    several = "the posterior has more than one mode" * needed
    done = "profiled" if draws.intervals else "sampled"
    only_one = f"the intervals describe only the one that was {done}"
    if draws.separated:
        yield Caution(
            Flag.SEVERAL_MODES,
            f"under {fit.name} the chains sat in different modes, near "
            f"{' and near '.join(draws.separated)}" + f"; {only_one}" * fit.converged,
            several,
        )
    # A mode is found with any slow coefficients pinned, which moves the noise's other parameters.
    compared = fit.problem.priors if slow_columns(posterior) else draws.named
    ranges = {k: x[:2] for k, x in draws.intervals.items() if k in fit.problem.priors} or {
        k: (x.min() - x.std(), x.max() + x.std()) for k, x in draws.named.items() if k in compared
    }
    alike = "that fits about as well" if draws.intervals else "of comparable mass"
    for mode in fit.modes[bool(draws.intervals) :]:
        other = posterior.named(mode)
        differing = [
            f"{name} = {other[name]:.4g}"
            for name, (low, high) in ranges.items()
            if not low <= other[name] <= high
            # Many parameters take up noise at the mode, which so has less than any draw.
            and (name in fit.problem.priors or mode is not fit.modes[0])
        ]
        if differing and not _swapped(fit, mode):
            text = f"there is another mode {alike}, near {', '.join(differing)}"
            yield Caution(Flag.SEVERAL_MODES, f"under {fit.name} {text}; {only_one}", several)


def label_swaps(fit: Fit) -> list[str]:
    """A note, if another mode is only the same terms under each other's names."""
    return [
        f"the terms can swap their labels ({listed(names)}) and give the same curve; "
        "the intervals are for the order shown"
        for names in filter(None, (_swapped(fit, mode) for mode in fit.modes))
    ][:1]


def _swapped(fit: Fit, mode: Floats) -> list[str]:
    """The parameters that differ at another mode, if it has their values in another order,
    and that order leaves every state and derived quantity as it is."""
    names, draws = np.array(list(fit.problem.priors)), fit.draws.chains.values
    low, high = np.quantile(draws[..., : len(names)], [0.001, 0.999], axis=(0, 1))
    # Whether each value at the mode is within the range of each parameter.
    within = (low <= mode[: len(names), None]) & (mode[: len(names), None] <= high)
    apart = np.abs(mode[: len(names), None] - fit.modes[0][: len(names)]) / (high - low + 1e-300)
    order = linear_sum_assignment(np.where(within, apart, len(names)))[1]
    moved = order != np.arange(len(names))
    if not (moved.any() and within[range(len(names)), order].all()):
        return []
    problem, usual = fit.problem, fit.centre[: len(names)]
    pair, signal = np.array([usual, usual[order]]), Signal.of_values(with_states(problem))
    courses = [signal.in_stan(values).reshape(signal.problem.signal.width, -1) for values in pair]
    named = dict(zip(names, pair.T, strict=True))
    compared = [*zip(*courses, strict=True), *(each(named) for each in problem.derived.values())]
    same = all(np.abs(a - b).max() <= SAME * np.abs(a).max() for a, b in compared)
    return names[moved].tolist() * same


def optimum_cautions(curve: IidOptimum) -> Iterator[Caution]:
    if not curve.optima[0].converged:
        fault = "the search for the IID optimum stalled before it converged"
    elif not curve.confirmed:
        fault = "the best IID optimum was found from only one start"
    else:
        return
    text = f"{fault}, so there may be a better one; try other values with --start"
    yield Caution(Flag.OPTIMUM_UNSURE, text, "the best fit may not have been found")
