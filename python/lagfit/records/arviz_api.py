"""The few ArviZ calls that lagfit makes, for both ArviZ 0.23 and ArviZ 1."""

import logging
import tempfile
import warnings
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

import numpy as np

from lagfit.numerics.arrays import Floats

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


def pareto_smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Normalised Pareto-smoothed importance weights, and k-hat."""
    tail = np.sort(log_weights)[
        -int(np.ceil(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5))) :
    ]
    with warnings.catch_warnings(action="ignore"):
        if np.ptp(tail) < 1e-12:  # no tail to fit: ArviZ 1 raises, and 0.23 says infinity
            smoothed, k_hat = log_weights, 0.0
        elif _is_new():
            from arviz_stats.base import array_stats

            smoothed, k_hat = array_stats.psislw(-log_weights)  # it takes log likelihoods
        else:
            smoothed, k_hat = _arviz().psislw(log_weights.copy())
    weights = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k_hat)


def from_tree(tree: "DataTree") -> Any:
    """An xarray DataTree as what the installed ArviZ works on."""
    if _is_new():
        return tree
    with warnings.catch_warnings(action="ignore"):  # it does not know the group "fitted"
        return _arviz().InferenceData(
            **{name: node.to_dataset() for name, node in tree.children.items()}
        )
