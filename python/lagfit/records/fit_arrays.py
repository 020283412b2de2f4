"""One fit's arrays, and their form as an ArviZ tree."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lagfit.numerics.arrays import Floats, Ints
from lagfit.records import netcdf

if TYPE_CHECKING:
    from xarray import DataTree

_DIMENSIONS = ("chain", "draw")


@dataclass(frozen=True)
class Arrays:
    """One fit's draws and sampler statistics, each (chains, draws), and its data and signal."""

    draws: Mapping[str, Floats]
    statistics: Mapping[str, Floats]
    observed: Mapping[str, np.ndarray]  # y, time, and the index of each observation's series
    signal: Floats

    def thinned(self, kept: Ints) -> "Arrays":
        draws, statistics = (
            {k: v[:, kept] for k, v in x.items()} for x in (self.draws, self.statistics)
        )
        return replace(self, draws=draws, statistics=statistics)

    def to_netcdf(self, attributes: Mapping[str, object]) -> bytes:
        """A file that ArviZ opens."""
        return netcdf.to_bytes(self._groups(attributes))

    def to_tree(self, attributes: Mapping[str, object], **pointwise: Floats) -> "DataTree":
        """`pointwise` are more groups, each with a row of observations for each draw."""
        import xarray as xr

        shape = next(iter(self.draws.values())).shape
        coords = {name: np.arange(n) for name, n in zip(_DIMENSIONS, shape, strict=True)}
        groups = {
            name: xr.Dataset(
                {k: (group.dimensions, v) for k, v in group.arrays.items()},
                coords if group.numbered else None,
                group.attributes,
            )
            for name, group in self._groups(attributes).items()
        }
        for name, rows in pointwise.items():
            values = (*_DIMENSIONS, "observation"), rows.reshape(*shape, -1)
            groups[name] = xr.Dataset({"y": values}, coords)
        if pointwise:  # ArviZ wants a prediction for each variable that is not a coordinate
            others = [name for name in self.observed if name != "y"]
            groups["observed_data"] = groups["observed_data"].set_coords(others)
        return xr.DataTree.from_dict(groups)

    @classmethod
    def read(cls, path: Path | BytesIO) -> "Arrays":
        posterior, statistics, observed, fitted = netcdf.read(
            path, "posterior", "sample_stats", "observed_data", "fitted"
        )
        draws = {_unescaped(k): v for k, v in posterior.items()}
        statistics = {_unescaped(k): v for k, v in statistics.items()}
        return cls(draws, statistics, observed, fitted["signal"])

    def _groups(self, attributes: Mapping[str, object]) -> dict[str, netcdf.Group]:
        draws = {_stored_name(k): v for k, v in self.draws.items()}
        statistics = {
            _stored_name(k): v.astype(bool) if k == "diverging" else v
            for k, v in self.statistics.items()
        }
        return {
            "posterior": netcdf.Group(_DIMENSIONS, draws, True, attributes),
            "sample_stats": netcdf.Group(_DIMENSIONS, statistics, True),
            "observed_data": netcdf.Group(("observation",), self.observed),
            "fitted": netcdf.Group(("observation",), {"signal": self.signal}),
        }


def _stored_name(name: str) -> str:
    """NetCDF allows no slash, which an experiment's label may have."""
    return f"{name}_" if name in _DIMENSIONS else name.replace("%2", "%252").replace("/", "%2F")


def _unescaped(stored: str) -> str:
    if stored[:-1] in _DIMENSIONS and stored[-1] == "_":
        return stored[:-1]
    return stored.replace("%2F", "/").replace("%252", "%2")
