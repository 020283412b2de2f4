"""Groups of experiments, such as treatments, and the quantities that compare them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lagfit.models.custom.constants import Constants
from lagfit.models.custom.derived import Formula, Quantity, quantities
from lagfit.models.custom.expression import parse
from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats
from lagfit.series.experiment import Experiment, labelled

PROBES = 256  # draws from the priors, which show whether a quantity can be negative


@dataclass(frozen=True)
class Groups:
    """Each experiment names its own group."""

    reference: str  # with which the others are compared
    parameters: Sequence[str]  # that differ between them


def by_group(
    name: str,
    formula: Formula,
    known: Collection[str],
    constants: Constants,
    experiments: Sequence[Experiment],
    grouped: Collection[str],
) -> dict[str, Quantity]:
    """Its value at each group's medians. It has none if it uses something that the experiments of
    a group each have for themselves, such as a weight."""
    values: dict[str, dict[str, float | str]] = {}
    for run in experiments:
        own = {**constants[run.label], **{k: labelled(k, run.group) for k in grouped}}
        used = {key: own[key] for key in formula.uses if key in own}
        unshared = any(key not in own and key not in known for key in formula.uses)
        if unshared or values.setdefault(run.group, used) != used:
            return {}
    return quantities({name: formula}, known, values)


def contrast_name(stem: str, group: str, reference: str, no_change: float) -> str:
    return labelled(stem, group) + ("/" if no_change else "-") + labelled(stem, reference)


def contrasts(
    stems: Iterable[str],
    groups: Collection[str],
    reference: str,
    priors: Mapping[str, Prior],
    units: Mapping[str, str],
    derived: Mapping[str, Quantity],
) -> dict[str, Quantity]:
    """For each parameter or quantity that has a value in every group, each group's ratio to the
    reference; or their difference, if the priors let it be negative."""
    rng = np.random.default_rng(0)
    drawn: dict[str, Floats] = {
        name: prior.constrain(prior.at_levels(rng.permutation(PROBES) / PROBES + 0.5 / PROBES))
        for name, prior in priors.items()
    }

    def is_positive(name: str) -> bool:
        if name in priors:
            return priors[name].lower >= 0
        values = derived[name](drawn)
        return bool((values > 0).any() and not (values < 0).any())

    found = {}
    for stem in stems:
        names = {group: labelled(stem, group) for group in groups}
        if not all(name in priors or name in derived for name in names.values()):
            continue
        base, ratio = names.pop(reference), all(map(is_positive, names.values()))
        ratio &= is_positive(base)
        unit = derived[base].formula.unit if base in derived else units.get(base, "")
        node = parse("a / b" if ratio else "a - b", stem, ["a", "b"])
        formula = Formula([(stem, node)], ["a", "b"], "" if ratio else unit)
        for group, name in names.items():
            parts = {key: derived[key] for key in (name, base) if key in derived}
            found[contrast_name(stem, group, reference, ratio)] = Quantity(
                formula, {"a": name, "b": base}, parts=parts, no_change=float(ratio)
            )
    return found
