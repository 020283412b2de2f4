"""The blocks of a program as they are filled, with its data and its parameters' order."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lagfit.models.codegen.signal import Datum, StanData
from lagfit.models.codegen.text import call, commented
from lagfit.models.priors import Prior


@dataclass
class Blocks:
    """If `literal`, the numbers of priors are written into the code. Else they are data, so that
    one compiled program serves every series."""

    literal: bool = False
    data: list[str] = field(default_factory=list)
    transformed_data: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    transformed_parameters: list[str] = field(default_factory=list)
    model: list[str] = field(default_factory=list)
    generated_quantities: list[str] = field(default_factory=list)
    values: StanData = field(default_factory=dict)  # of the data
    places: dict[str, int | list[int]] = field(default_factory=dict)  # of parameters, in a point

    def given(
        self, name: str, kind: str, value: ArrayLike, size: str = "", comment: str = ""
    ) -> str:
        """Declare data, once. `kind` is that of a `Datum`."""
        if name not in self.values:
            self.data.append(Datum(name, kind, comment=comment).declared(size))
            self.values[name] = value
        return name

    def constant(self, name: str, values: Sequence[float], size: str, comment: str = "") -> str:
        """A real, or a vector if there is a `size`."""
        if self.literal and not size:
            self.transformed_data.append(commented(f"real {name} = {_text(values[0])};", comment))
            return name
        kind, value = ("vector", values) if size else ("real", values[0])
        return self.given(name, kind, value, size, comment)

    def parameter(
        self, name: str, priors: Sequence[Prior], places: list[int], size: str, comment: str = ""
    ) -> None:
        """Declare a real, or a vector if there is a `size`, and state its prior."""
        ends = {"lower": [p.lower for p in priors], "upper": [p.upper for p in priors]}
        bounds = [
            f"{end}={self._number(f'{name}_{end}', values, size)}"
            for end, values in ends.items()
            if np.isfinite(values).any() or not self.literal
        ]
        self.declare(name, bounds, places, size, comment)
        if len({prior.family for prior in priors}) == 1:
            self.model += self._prior(name, name, priors, size)
        else:
            for i, prior in enumerate(priors, 1):
                self.model += self._prior(f"{name}[{i}]", f"{name}_{i}", [prior], "")

    def declare(
        self, name: str, bounds: Sequence[str], places: list[int], size: str, comment: str = ""
    ) -> None:
        limits = f"<{', '.join(bounds)}>" if bounds else ""
        kind = f"vector{limits}[{size}]" if size else f"real{limits}"
        self.parameters.append(commented(f"{kind} {name};", comment))
        self.places[name] = places if size else places[0]

    def _prior(self, variable: str, stem: str, priors: Sequence[Prior], size: str) -> list[str]:
        """Up to `Prior.log_constant`."""
        family = priors[0].family
        if family == "uniform":
            return []
        if family == "loguniform":
            return [f"target += -{'sum' * bool(size)}(log({variable}));"]
        first, *rest = (
            self._number(f"{stem}_{role}", [prior.arguments[i] for prior in priors], size)
            for i, role in enumerate(priors[0].roles)
        )
        return [f"target += {call(f'{family}_lpdf', [f'{variable} | {first}', *rest])};"]

    def _number(self, name: str, values: Sequence[float], size: str) -> str:
        if self.literal and len(set(values)) == 1:
            return _text(values[0])
        return self.constant(name, values, size)


def _text(value: float) -> str:
    return f"{value:.9g}"
