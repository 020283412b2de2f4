"""Published recordings: find or download them, check their hashes, and prepare them."""

import hashlib
import logging
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lagfit.arrays import Floats
from lagfit.errors import InputError, suggest
from lagfit.files import cache_folder, shipped
from lagfit.series.dataset import Dataset, make_series
from lagfit.series.voltage import read_voltage_protocol


class RecordingUnavailable(InputError):
    """A recording is not on this machine and could not be downloaded."""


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
    preparation: Mapping[str, Any]
    settings: Mapping[str, Any]
    subfolders: Mapping[str, str] = field(default_factory=dict)  # of files, under `url`

    @property
    def location(self) -> Path:
        local = os.environ.get("LAGFIT_RECORDINGS")
        return (Path(local) if local else cache_folder("recordings")) / self.folder

    @property
    def present(self) -> bool:
        return all((self.location / name).is_file() for name in self.files)

    def fetch(self) -> list[Path]:
        """The files, checked. They are downloaded unless LAGFIT_RECORDINGS names a folder."""
        find = self._local if os.environ.get("LAGFIT_RECORDINGS") else self._download
        return [find(name, digest) for name, digest in self.files.items()]

    def load(self, every: int = 1) -> Dataset:
        how = self.preparation
        paths, settings = {path.name: path for path in self.fetch()}, dict(self.settings)
        if settings.get("protocol") in paths:
            settings["protocol"] = str(paths.pop(settings["protocol"]))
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

    def _address(self, name: str) -> str:
        return self.url + self.subfolders.get(name, "") + name

    def _local(self, name: str, digest: str) -> Path:
        path = self.location / name
        if not path.is_file():
            raise RecordingUnavailable(
                f"{self.name} needs {path}; put it there from {self._address(name)}, "
                "or unset LAGFIT_RECORDINGS to download it"
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise InputError(
                f"{path} does not have the published hash; replace it from {self._address(name)}"
            )
        return path

    def _download(self, name: str, digest: str) -> Path:
        import pooch

        pooch.get_logger().setLevel(logging.WARNING)
        mirror = os.environ.get("LAGFIT_RECORDINGS_URL")
        url = f"{mirror.rstrip('/')}/{self.folder}/{name}" if mirror else self._address(name)
        try:
            downloader = pooch.HTTPDownloader(timeout=20)
            return Path(
                pooch.retrieve(url, f"sha256:{digest}", name, self.location, None, downloader)
            )
        except OSError as error:
            raise RecordingUnavailable(
                f"cannot download {self.name} from {url} ({type(error).__name__}); connect to the "
                f"network, or set LAGFIT_RECORDINGS to a folder that holds {self.folder}/{name}"
            ) from None
        except ValueError:
            raise RecordingUnavailable(
                f"the download of {url} does not have the published hash and was discarded; "
                "try again"
            ) from None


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


def _without_leak(time: Floats, current: Floats, how: Mapping[str, Any]) -> Floats:
    """Subtract a straight line of current on voltage, fitted over a ramp that opens no channels."""
    voltage = read_voltage_protocol(how["protocol"]).at(time, 1e-9)[0]
    ramp = (time >= how["leak_ramp"][0]) & (time < how["leak_ramp"][1])
    return current - np.polyval(np.polyfit(voltage[ramp], current[ramp], 1), voltage)
