"""Derived quantities that have no interval."""

from collections.abc import Iterator, Sequence

from lagfit.records.caution import Caution, Flag
from lagfit.workflow.fitted import Fit


def usable_derived(fits: Sequence[Fit]) -> list[str]:
    return [name for name in fits[0].problem.derived if all(name in fit.derived for fit in fits)]


def derived_cautions(fits: Sequence[Fit]) -> Iterator[Caution]:
    usable = usable_derived(fits)
    if lost := [name for name in fits[0].problem.derived if name not in usable]:
        yield Caution(
            Flag.NOT_DERIVED,
            f"{', '.join(lost)} cannot be reported, as some draws give no finite number; look for "
            "a log or root of a negative number, or a division by zero",
        )
