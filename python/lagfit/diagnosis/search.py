"""The search for the fast noise models that are plausible once slow noise is allowed for."""

from collections.abc import Sequence

import numpy as np

from lagfit.diagnosis.averaging import Component, Design, NoiseMixture, component_near
from lagfit.diagnosis.candidates import Candidate, search_space
from lagfit.diagnosis.selection import agree
from lagfit.diagnosis.whiteness import Residuals
from lagfit.noise.process import Process, clock_of, nested_in
from lagfit.noise.spec import IID, MAX_SIMPLE, SLOW, NoiseSpec
from lagfit.noise.terms.slow import NO_SLOW

_FAINT = np.array([1.0, 0.1, 2.0])  # slow noise, to start from
HOPELESS = 20.0  # a lag in log evidence that further rounds of fitting seldom make up


def plausible_noise(design: Design, alone: Sequence[Candidate]) -> NoiseMixture:
    """The simple models, and larger ones for as long as they gain evidence and change intervals.

    `alone` holds fast models as they were fitted without slow noise, to start from.
    """
    space = search_space([Residuals(*part[:2]) for part in design.series], simple_only=False)
    space = [spec for spec in space if spec.stationary]
    found = mixture_of([spec for spec in space if spec.simple], design, alone)
    while len((chosen := found.process.spec.fast).coefficients) >= MAX_SIMPLE:
        larger = mixture_of([s for s in space if _extends(s, chosen)], design, (), found)
        if larger.process.spec.fast == chosen or agree(larger.best.errors, found.best.errors):
            break
        found = larger
    return found


def mixture_of(
    specs: Sequence[NoiseSpec],
    design: Design,
    alone: Sequence[Candidate],
    known: NoiseMixture | None = None,
) -> NoiseMixture:
    """Each fast model with slow noise and without, beside those that are `known`.

    Either term can mimic the other, so a model starts both from its fit without slow noise, and
    from the best smaller model with it.
    """
    clock = clock_of([part.grid for part in design.series])
    found = list(known.components) if known else []
    for spec in sorted(specs, key=lambda spec: len(spec.coefficients)):
        fitted = [c.process for c in alone if c.spec == spec and c.process]
        smaller = [c for c in found if _extends(spec, c.process.spec.fast)]
        if not (fitted or smaller):
            fitted = [Process(spec, np.array(spec.mild), 1.0, *clock)]
        for has_slow in (False, True):
            tries = [
                component_near(process.plus(SLOW, _FAINT if has_slow else NO_SLOW), design)
                for process in fitted
            ]
            alike = [c for c in smaller if c.has_slow == has_slow]
            if alike and (has_slow or not fitted):
                start = _best(alike)
                grown = nested_in(spec + SLOW, start.process)
                tries.append(component_near(grown, design, start.residuals))
            found.append(_settled(_best(tries), design, found))
    return NoiseMixture(found)


def with_fast_model(spec: NoiseSpec, design: Design, alone: Sequence[Candidate]) -> NoiseMixture:
    """For a fast model that the user named."""
    return mixture_of(list(dict.fromkeys([IID, spec])), design, alone).by_fast_model[spec]


def _settled(component: Component, design: Design, rivals: Sequence[Component]) -> Component:
    """After further rounds, while they gain evidence and the model still stands a chance."""
    bar = max((rival.log_evidence for rival in rivals), default=-np.inf) - HOPELESS
    for done in range(4 * bool(component.process.fast.coefficients.size)):
        if component.log_evidence < bar and (done or not component.has_slow):
            break
        again = component_near(component.process, design, component.residuals)
        gain, component = again.log_evidence - component.log_evidence, _best([component, again])
        if not gain > 0.5:
            break
    return component


def _extends(spec: NoiseSpec, other: NoiseSpec) -> bool:
    """Whether `spec` is the other with one more coefficient."""
    return len(spec.coefficients) == len(other.coefficients) + 1 and spec.contains(other)


def _best(components: Sequence[Component]) -> Component:
    return max(components, key=lambda c: np.nan_to_num(c.log_evidence, nan=-np.inf))
