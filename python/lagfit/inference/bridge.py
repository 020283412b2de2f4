"""A built program, through BridgeStan's C interface.

The Python wrapper checks each array in Python code that ctypes calls. That takes longer than a
cheap density does, and Ctrl-C there would come out as a `ctypes.ArgumentError`.
"""

from collections.abc import Callable
from ctypes import CFUNCTYPE, addressof, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lagfit.numerics.arrays import Floats

if TYPE_CHECKING:
    from bridgestan import StanModel


class Bridge:
    """Points are unconstrained. A method raises RuntimeError where Stan rejects the point."""

    def __init__(self, model: "StanModel") -> None:
        self.model, self._rng = model, model.new_rng(1)
        self.size = model.param_num(include_gq=True)  # of the parameters and generated quantities
        self._point, self._gradient = np.zeros((2, model.param_unc_num()))
        self._row, self._value, self._error = np.zeros(self.size), c_double(), c_char_p()
        point, gradient, row = (x.ctypes.data for x in (self._point, self._gradient, self._row))
        value, error = addressof(self._value), addressof(self._error)
        self._density = self._bound("log_density", True, point, value, error)
        self._both = self._bound("log_density_gradient", True, point, value, gradient, error)
        self._constrain = self._bound("param_constrain", False, point, row, self._rng.ptr, error)

    def log_density(self, z: Floats) -> float:
        self._call(self._density, z)
        return self._value.value

    def log_density_gradient(self, z: Floats) -> tuple[float, Floats]:
        self._call(self._both, z)
        return self._value.value, self._gradient.copy()

    def generated(self, z: Floats) -> Floats:
        """The parameters' values, and then the generated quantities."""
        self._call(self._constrain, z)
        return self._row.copy()

    def _bound(self, name: str, first: bool, *pointers: int) -> Callable[[], int]:
        """Its two flags are `propto` and `jacobian`, or `include_tp` and `include_gq`."""
        signature = CFUNCTYPE(c_int, c_void_p, c_bool, c_bool, *[c_void_p] * len(pointers))
        function = signature((f"bs_{name}", self.model.stanlib))
        return partial(function, self.model.model, first, True, *pointers)

    def _call(self, bound: Callable[[], int], z: Floats) -> None:
        self._point[:], self._error.value = z, None
        if bound():
            raise self.model._handle_error(self._error, "Stan")
