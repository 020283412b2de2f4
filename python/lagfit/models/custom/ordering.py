"""A model file's parameters that are bounded by others, checked and put in order."""

from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from lagfit.errors import InputError, listed, suggest
from lagfit.models.bounded import FAMILIES, Bounded
from lagfit.models.custom.parameters import Parameter
from lagfit.models.priors import Prior
from lagfit.series.experiment import labelled


def bounded_parameters(
    parameters: Mapping[str, Parameter], priors: Mapping[str, Prior], known: Collection[str]
) -> dict[str, Bounded]:
    """Each after those that bound it. `known` are the model's names."""
    found = {
        name: Bounded(priors[name], f"{name}_quantile", *each.bounded_by)
        for name, each in parameters.items()
        if any(each.bounded_by)
    }
    for name, each in found.items():
        for other in each.others:
            if other not in parameters:
                raise InputError(
                    f"parameters.{name} is bounded by {other!r}, which is neither a number nor a "
                    f"parameter; {suggest(other, parameters)}"
                )
        if each.quantile in known:
            raise InputError(f"{each.quantile} is what is sampled for {name}; rename yours")
        if each.prior.family not in FAMILIES:
            raise InputError(
                f"{name} is bounded by a parameter, so its prior cannot be {each.prior.family}; "
                f"choose from {listed(FAMILIES)}"
            )
    try:
        order = TopologicalSorter({name: each.others for name, each in found.items()})
        found = {name: found[name] for name in order.static_order() if name in found}
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"the bounds go in a circle ({circle}); remove one of them") from None
    for name, each in found.items():
        _check_room(name, each, found, priors)
    return found


def for_each_experiment(
    bounded: Mapping[str, Bounded], per_experiment: Collection[str], labels: Sequence[str]
) -> dict[str, Bounded]:
    """By their names in results. `per_experiment` names those that each experiment has."""
    copies = {}
    for name, each in bounded.items():
        if name in per_experiment:
            for label in labels:
                names = [
                    each.quantile,
                    *(other for other in each.others if other in per_experiment),
                ]
                copies[labelled(name, label)] = each.renamed({k: labelled(k, label) for k in names})
        elif apart := [other for other in each.others if other in per_experiment]:
            raise InputError(
                f"each experiment has its own {apart[0]}, which bounds {name}; "
                f"give each its own {name} too"
            )
        else:
            copies[name] = each
    return copies


def _check_room(
    name: str, each: Bounded, bounded: Mapping[str, Bounded], priors: Mapping[str, Prior]
) -> None:
    """Its prior must have weight left, whatever values its bounds take."""

    def beyond(key: str, end: str) -> set[str]:
        """That parameter, and those that always lie beyond it at that end."""
        other = getattr(bounded[key], end) if key in bounded else ""
        return {key} | (beyond(other, end) if other else set())

    if each.lower and min(priors[k].upper for k in beyond(each.lower, "upper")) > each.prior.upper:
        raise InputError(
            f"{each.lower} may pass {each.prior.upper:g}, which leaves no room for {name} above "
            f"it; give {each.lower} upper = {each.prior.upper:g}"
        )
    if each.upper and max(priors[k].lower for k in beyond(each.upper, "lower")) < each.prior.lower:
        raise InputError(
            f"{each.upper} may fall below {each.prior.lower:g}, which leaves no room for {name} "
            f"under it; give {each.upper} lower = {each.prior.lower:g}"
        )
    if each.lower and each.upper:
        above, below = beyond(each.lower, "upper"), beyond(each.upper, "lower")
        parted = min(priors[k].upper for k in above) <= max(priors[k].lower for k in below)
        if each.lower == each.upper or not (above & below or parted):
            raise InputError(
                f"{name} lies between {each.lower} and {each.upper}, which may cross; bound each "
                "of the three by the one before it"
            )
