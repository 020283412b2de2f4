"""Published files: find or download them, and check their hashes."""

import hashlib
import logging
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from lagfit.errors import InputError
from lagfit.runtime.files import cache_folder

if TYPE_CHECKING:
    from requests import Response

PAUSES = (0.5, 2.0)  # seconds before each further try
LONGEST_PAUSE = 30.0  # that a server may ask for
TOO_MANY_REQUESTS = 429


class RecordingUnavailable(InputError):
    """A recording is not on this machine and could not be downloaded."""


@dataclass(frozen=True)
class Published:
    """The variable LAGFIT_KIND names a folder that has them, and LAGFIT_KIND_URL a mirror."""

    name: str
    kind: str
    folder: str
    digests: Mapping[str, str]  # each file's SHA-256
    addresses: Mapping[str, str]

    @property
    def location(self) -> Path:
        local = os.environ.get(self._variable)
        return (Path(local) if local else cache_folder(self.kind)) / self.folder

    @property
    def present(self) -> bool:
        try:
            return all((self.location / name).is_file() for name in self.digests)
        except InputError:  # there is no cache
            return False

    def fetch(self) -> list[Path]:
        find = self._local if os.environ.get(self._variable) else self._download
        return [find(name, digest) for name, digest in self.digests.items()]

    @property
    def _variable(self) -> str:
        return f"LAGFIT_{self.kind.upper()}"

    def _local(self, name: str, digest: str) -> Path:
        path = self.location / name
        if not path.is_file():
            raise RecordingUnavailable(
                f"{self.name} needs {path}; put it there from {self.addresses[name]}, "
                f"or unset {self._variable} to download it"
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise InputError(
                f"{path} does not have the published hash; replace it from {self.addresses[name]}"
            )
        return path

    def _download(self, name: str, digest: str) -> Path:
        import pooch
        from requests import RequestException

        pooch.get_logger().setLevel(logging.WARNING)
        mirror = os.environ.get(f"{self._variable}_URL")
        url = f"{mirror.rstrip('/')}/{self.folder}/{name}" if mirror else self.addresses[name]
        pauses, downloader = list(PAUSES), pooch.HTTPDownloader(timeout=20)
        while True:
            try:
                return Path(
                    pooch.retrieve(url, f"sha256:{digest}", name, self.location, None, downloader)
                )
            except RequestException as error:
                status = 0 if error.response is None else error.response.status_code
                if not pauses or (400 <= status < 500 and status != TOO_MANY_REQUESTS):
                    cause, cure = _explained(status, error)
                    raise RecordingUnavailable(
                        f"cannot download {self.name} from {url} ({cause}); {cure}, or set "
                        f"{self._variable} to a folder that holds {self.folder}/{name}"
                    ) from None
                time.sleep(max(pauses.pop(0), _pause_asked(error.response)))
            except OSError as error:
                raise RecordingUnavailable(
                    f"cannot save {self.name} in {self.location} ({error.strerror or error}); "
                    "set LAGFIT_CACHE to a folder that you can write to"
                ) from None
            except ValueError:
                raise RecordingUnavailable(
                    f"the download of {url} does not have the published hash and was discarded; "
                    "try again"
                ) from None


def _pause_asked(response: "Response | None") -> float:
    asked = "" if response is None else response.headers.get("Retry-After", "")
    return min(int(asked), LONGEST_PAUSE) if asked.isdecimal() else 0


def _explained(status: int, error: Exception) -> tuple[str, str]:
    if status == TOO_MANY_REQUESTS:
        return "the server has had too many requests, HTTP 429", "try again in a few minutes"
    if status:
        cure = "try again later" if status >= 500 else "check that this address may be read"
        return f"the server answered HTTP {status}", cure
    return type(error).__name__, "connect to the network"
