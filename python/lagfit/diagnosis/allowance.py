"""The fast noise model that `auto` puts under the slow term, judged by the intervals it gives."""

from collections.abc import Sequence

import numpy as np

from lagfit.diagnosis.averaging import Allowance, Design, allow_for_slow
from lagfit.diagnosis.candidates import Candidate, search_space
from lagfit.diagnosis.selection import agree
from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.process import Process, clock_of, from_sampled, to_sampled
from lagfit.noise.spec import MAX_SIMPLE, SLOW, NoiseSpec

_MILD = np.array([parameter.mild for parameter in SLOW.parameters])


def choose_allowance(design: Design, alone: Sequence[Candidate]) -> Allowance:
    """The simple model with most evidence, unless a larger one has more and other intervals.

    `alone` holds fast models as they were fitted without slow noise, to start from.
    """
    space = search_space([Residuals(*part[:2]) for part in design.series], simple_only=False)
    space = [spec for spec in space if spec.stationary]
    found: list[Allowance] = []
    for spec in sorted((s for s in space if s.simple), key=lambda s: len(s.coefficients)):
        smaller = [each for each in found if _extends(spec, each.process.spec)]
        found.append(allowance_for(spec, design, alone, _best(smaller) if smaller else None))
    chosen = _best(found)
    while chosen.size >= MAX_SIMPLE:
        larger = [spec for spec in space if _extends(spec, chosen.process.spec)]
        best = _best([chosen, *(allowance_for(spec, design, (), chosen) for spec in larger)])
        if agree(best.errors, chosen.errors):
            break
        chosen = best
    return chosen


def allowance_for(
    spec: NoiseSpec, design: Design, alone: Sequence[Candidate], smaller: Allowance | None = None
) -> Allowance:
    """Either term can mimic the other, so the search starts both with slow noise and without."""
    clock = clock_of([part.grid for part in design.series])
    starts = [c.process.plus(SLOW, _MILD) for c in alone if c.spec == spec and c.process]
    if smaller:
        below, sampled = smaller.process, np.array((spec + SLOW).mild)
        known = to_sampled(below.spec, below.coefficients)
        p, q = below.spec.p, smaller.size - below.spec.p
        sampled[np.r_[:p, spec.p : spec.p + q, -len(_MILD) : 0]] = known
        starts.append(Process(spec + SLOW, from_sampled(spec + SLOW, sampled), 1.0, *clock))
    mild = Process(spec, np.array(spec.mild), 1.0, *clock).plus(SLOW, _MILD)
    return _best([allow_for_slow(start, design) for start in starts or [mild]])


def _extends(spec: NoiseSpec, other: NoiseSpec) -> bool:
    """Whether `spec` is the other's fast model with one more coefficient."""
    one_more = len(spec.coefficients) == len(other.fast.coefficients) + 1
    return one_more and spec.p >= other.p and spec.q >= other.q


def _best(allowances: Sequence[Allowance]) -> Allowance:
    return max(allowances, key=lambda allowance: allowance.log_evidence)
