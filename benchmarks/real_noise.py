"""Stretches of what real instruments record when nothing happens. data/noise.toml has the files."""

import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pyabf

from lagfit.numerics.arrays import Floats
from lagfit.published.download import Published
from lagfit.published.recordings import recording
from lagfit.runtime.files import shipped

TUNING = ("amplifier", "cell", "membrane", "counter", "GPS", "filtered cell")  # guided the design
JUDGING = ("stepped cell", "hERG cells")  # played no part in it
MOST_WINDOWS = 60
TRANSIENT = slice(174, 1074)  # the samples of a sweep in which a voltage step's current decays


def noise_files() -> Published:
    sources = tomllib.loads(shipped("data", "noise.toml").read_text(encoding="utf-8"))["source"]
    address = "https://raw.githubusercontent.com/{repository}/{commit}/{path}"
    digests = {name: digest for source in sources for name, digest in source["files"].items()}
    addresses = {name: address.format(**s) + name for s in sources for name in s["files"]}
    return Published("the real noise", "noise", "", digests, addresses)


def folder() -> Path:
    return noise_files().location


@cache
def fetch(name: str) -> str:
    files = noise_files()
    (path,) = replace(files, digests={name: files.digests[name]}).fetch()
    return str(path)


def sweeps(name: str) -> Floats:
    """The first channel, with a row for each sweep."""
    file = pyabf.ABF(fetch(name))
    return np.array(np.split(file.data[0], file.sweepCount), float)


def transients(name: str) -> tuple[Floats, Floats]:
    """The times in ms, and a row of currents for each sweep."""
    currents = sweeps(name)[:, TRANSIENT]
    return np.arange(currents.shape[1]) * 1000 / pyabf.ABF(fetch(name)).dataRate, currents


@cache
def windows(name: str) -> Floats:
    """The first of a recording, in rows with a mean of 0 and a median standard deviation of 1."""
    if name == "amplifier":  # the current is steady between the two steps, and after the second
        current = sweeps("model_vc_step.abf")
        rows = np.vstack([_pieces(current[:, 2000:4000]), _pieces(current[:, 6000:])])
    elif name == "cell":
        rows = _pieces(sweeps("171116sh_0020.abf")[:, 20_000:])[::6]
    elif name == "membrane":
        rows = _pieces(sweeps("2020_07_29_0062.abf")[0])
    elif name == "counter":
        rows = _pieces(np.loadtxt(fetch("tic_phase.txt")), 1000)
    elif name == "GPS":
        rows = _pieces(np.loadtxt(fetch("gps_1pps_phase_data.txt.gz")))
    elif name == "stepped cell":  # once the current has settled after the voltage step
        rows = _pieces(sweeps("171116sh_0011.abf")[:, 6000:])
    elif name == "hERG cells":  # where they are held at -80 mV, with their channels shut
        currents = [recording(f"kemp-{i}").load().values_of(0) for i in (1, 2, 3)]
        held = [np.r_[x[:2000], x[8000:12_000], x[-4000:]] for x in currents]
        rows = _pieces(np.array(held), 1000)
    else:  # before its voltage step
        rows = _pieces(sweeps("130618-1-12.abf")[:, :34_000])
    rows = rows - rows.mean(axis=1)[:, None]
    return rows[:MOST_WINDOWS] / np.median(rows.std(axis=1))


def _pieces(samples: Floats, length: int = 2000) -> Floats:
    count = samples.size // length
    return np.resize(samples, (count, length))


if __name__ == "__main__":
    print(*noise_files().fetch(), sep="\n")
