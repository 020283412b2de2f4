"""The published recordings, and how each becomes a series."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from lagfit.errors import InputError, suggest
from lagfit.numerics.arrays import Floats
from lagfit.published.download import Published, RecordingUnavailable
from lagfit.reading.voltage import read_voltage_protocol
from lagfit.runtime.files import shipped
from lagfit.series.dataset import Dataset, make_series
from lagfit.series.experiment import GivenSettings

__all__ = ["Recording", "RecordingUnavailable", "recording", "recordings"]


class Preparation(TypedDict):
    """How a recording's files become seconds and currents."""

    header_rows: int
    unit: str  # of the current, once it is scaled
    time_scale: NotRequired[float]
    current_scale: NotRequired[float]
    # For a cell that was recorded before and after a blocker:
    leak_ramp: NotRequired[list[float]]  # its first and last second
    protocol: NotRequired[str]
    interval: NotRequired[float]


@dataclass(frozen=True)
class Recording:
    """An entry of data/recordings.toml."""

    name: str
    model: str
    description: str
    credit: str
    licence: str
    url: str
    folder: str
    files: Mapping[str, str]  # name to SHA-256
    preparation: Preparation
    settings: GivenSettings
    subfolders: Mapping[str, str] = field(default_factory=dict)  # of files, under `url`

    @property
    def location(self) -> Path:
        return self._published.location

    @property
    def present(self) -> bool:
        return self._published.present

    def fetch(self) -> list[Path]:
        """The files, checked. They are downloaded unless LAGFIT_RECORDINGS names a folder."""
        return self._published.fetch()

    def load(self, every: int = 1) -> Dataset:
        how = self.preparation
        paths, settings = {path.name: path for path in self.fetch()}, dict(self.settings)
        if settings.get("protocol") in paths:
            settings["protocol"] = str(paths.pop(str(settings["protocol"])))
        tables = [np.loadtxt(p, delimiter=",", skiprows=how["header_rows"]) for p in paths.values()]
        if "leak_ramp" in how:
            time, before, after = tables
            time = np.rint(time / how["interval"]) * how["interval"]  # some stamps are 1 us off
            current = _without_leak(time, before, how) - _without_leak(time, after, how)
        else:
            time, current = tables[0].T
        time, current = time * how.get("time_scale", 1), current * how.get("current_scale", 1)
        return Dataset(
            [make_series(time, current, every, self.name)],
            self.name,
            [f"current ({how['unit']})"],
            [how["unit"]],
            "s",
            settings=settings,
            credit=f"{self.credit} ({self.licence})",
        )

    @property
    def _published(self) -> Published:
        addresses = {name: self.url + self.subfolders.get(name, "") + name for name in self.files}
        return Published(self.name, "recordings", self.folder, self.files, addresses)


def recordings() -> dict[str, Recording]:
    """The manifest."""
    manifest = tomllib.loads(shipped("data", "recordings.toml").read_text(encoding="utf-8"))
    found = {}
    for source in manifest["source"]:
        url = "https://raw.githubusercontent.com/{repository}/{commit}/{path}".format(**source)
        shared = {
            key: source[key] for key in ("model", "credit", "licence", "folder", "preparation")
        }
        for entry in source["recording"]:
            found[entry["name"]] = Recording(url=url, **shared, **entry)
    return found


def recording(name: str) -> Recording:
    known = recordings()
    if name not in known:
        raise InputError(f"unknown recording {name!r}; {suggest(name, known)}")
    return known[name]


def _without_leak(time: Floats, current: Floats, how: Preparation) -> Floats:
    """Subtract a straight line of current on voltage, fitted over a ramp that opens no channels."""
    voltage = read_voltage_protocol(how["protocol"]).at(time, 1e-9)[0]
    ramp = (time >= how["leak_ramp"][0]) & (time < how["leak_ramp"][1])
    return current - np.polyval(np.polyfit(voltage[ramp], current[ramp], 1), voltage)
