"""Groups of arrays as a NetCDF-4 file, which is HDF5 with a scale for each dimension.

It is written with h5py alone, since xarray takes ten times as long over many small arrays.
"""

from collections.abc import Mapping
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

# NetCDF's own words for a dimension that has no values.
_BARE = "This is a netCDF dimension but not a netCDF variable.{:10d}"


class Group(NamedTuple):
    """All of its arrays have the same dimensions. `numbered` ones are coordinates too."""

    dimensions: tuple[str, ...]
    arrays: Mapping[str, np.ndarray]
    numbered: bool = False
    attributes: Mapping[str, object] = {}


def to_bytes(groups: Mapping[str, Group]) -> bytes:
    """Made in memory, as HDF5 crashes the process when a file that it writes cannot grow."""
    import h5py

    content, identities = BytesIO(), count()
    with h5py.File(content, "w", track_order=True) as file:
        for name, (dimensions, arrays, numbered, attributes) in groups.items():
            group, scales = file.create_group(name, track_order=True), []
            group.attrs.update(attributes)
            shape = next((values.shape for values in arrays.values()), ())
            for dimension, n in zip(dimensions, shape, strict=False):
                scale = group.create_dataset(
                    dimension, (n,), "i8", np.arange(n) if numbered else None
                )
                scale.make_scale(dimension if numbered else _BARE.format(n))
                scale.attrs["_Netcdf4Dimid"] = np.int32(next(identities))
                scales.append(scale.id)
            for key, values in arrays.items():
                flags = values.dtype == bool  # which NetCDF lacks, and xarray marks in this way
                stored = group.create_dataset(key, data=values.astype("i1") if flags else values)
                if flags:
                    stored.attrs["dtype"] = "bool"
                for axis, scale in enumerate(scales):
                    h5py.h5ds.attach_scale(stored.id, scale, axis)
    return content.getvalue()


def read(path: Path | BytesIO, *groups: str) -> list[dict[str, np.ndarray]]:
    """The arrays of each group, less its coordinates."""
    import h5py

    with h5py.File(path, "r") as file:
        if not all(isinstance(file.get(group), h5py.Group) for group in groups):
            raise ValueError("it lacks a group")
        return [
            {
                name: x[()].astype(bool) if x.dtype == "i1" else x[()]
                for name, x in file[group].items()
                if isinstance(x, h5py.Dataset) and not x.is_scale
            }
            for group in groups
        ]
