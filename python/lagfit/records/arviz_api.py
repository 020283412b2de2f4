"""The few ArviZ calls that lagfit makes, for both ArviZ 0.23 and ArviZ 1."""

import logging
import tempfile
import warnings
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

if TYPE_CHECKING:
    from xarray import DataTree


@cache
def _arviz() -> ModuleType:
    logging.getLogger("arviz").setLevel(logging.ERROR)
    # 0.23 announces its successor, and notes that in the user's cache. That fails in a home that
    # is read-only, and when two workers do it at once.
    with (
        warnings.catch_warnings(action="ignore"),
        tempfile.TemporaryDirectory() as scratch,
        patch("platformdirs.user_cache_dir", lambda *_, **__: scratch),
    ):
        import arviz
    return arviz


def _is_new() -> bool:
    return not _arviz().__version__.startswith("0.")


def from_tree(tree: "DataTree") -> Any:
    """An xarray DataTree as what the installed ArviZ works on."""
    if _is_new():
        return tree
    with warnings.catch_warnings(action="ignore"):  # it does not know the group "fitted"
        return _arviz().InferenceData(
            **{name: node.to_dataset() for name, node in tree.children.items()}
        )
