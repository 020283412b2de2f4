"""Convert a recording of current to the units that a built-in model works in."""

from dataclasses import replace

from lagfit.errors import InputError
from lagfit.reading.times import SECONDS
from lagfit.series.dataset import Dataset

AMPERES = {"pA": 1e-12, "nA": 1e-9, "uA": 1e-6, "mA": 1e-3, "A": 1.0}


def in_seconds_and(unit: str, dataset: Dataset, current_unit: str | None) -> Dataset:
    """The data in seconds and `unit`, from the units in the settings or else in the header."""
    stated = current_unit or dataset.units[0] or unit
    spelt = stated.lower().replace("\u00b5", "u").replace("\u03bc", "u")
    source = next((name for name in AMPERES if name.lower() == spelt), None)
    if source is None:
        raise InputError(
            f"the current's unit {stated!r} is unknown; give one of {', '.join(AMPERES)} "
            "with --set current_unit=..."
        )
    if (dataset.time_unit or "s") not in SECONDS:
        raise InputError(
            f"the time unit {dataset.time_unit!r} is unknown; give one with --time-unit"
        )
    seconds, factor = SECONDS[dataset.time_unit or "s"], AMPERES[source] / AMPERES[unit]
    series = [
        replace(
            s,
            grid=replace(s.grid, time=s.time * seconds, interval=s.grid.interval * seconds),
            values=s.values * factor,
            sd=None if s.sd is None else s.sd * factor,
        )
        for s in dataset.series
    ]
    notes = list(dataset.notes)
    if not dataset.credit:
        notes.append(f"took time to be in {dataset.time_unit or 's'} and current in {source}")
    labels = [f"current ({unit})"]
    return replace(dataset, series=series, labels=labels, units=[unit], time_unit="s", notes=notes)
