"""What a change to a model is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from lagfit.models.priors import Prior
from lagfit.numerics.arrays import Floats
from lagfit.workflow.changes.draft import Draft

Values = Mapping[str, float]


class Left(NamedTuple):
    """What a fit leaves of one output. The last three are over the noise's size."""

    time: Floats
    residuals: Floats
    unit: Floats  # the effect on them of adding 1 to the output
    basis: Floats  # of the directions in which the fit can move, as columns


@dataclass(frozen=True, eq=False)
class OnCurve:
    """How a change acts on one output's curve, which needs no new program.

    `function` takes one series' times, its curves as columns, and the change's values. The screen
    tries each of the `shapes`, and solves for the `sizes`, in which the function is linear.
    """

    output: int | None  # or all of them
    function: Callable[[Floats, Floats, Values], Floats]
    shapes: Callable[[Left], Sequence[Values]]
    sizes: Sequence[str] = ()
    exact: bool = True  # or else it interpolates between the samples


@dataclass(frozen=True, eq=False)
class Change:
    """It acts `on_curve`, or gives each run its `own` value of a parameter, or else is an edit
    that does nothing while its one parameter has the `neutral` value."""

    name: str  # of its row, and of its file
    kind: str
    words: str
    priors: Mapping[str, Prior] = field(default_factory=dict)  # of the parameters that it adds
    edit: Callable[[Draft], None] | None = None
    on_curve: OnCurve | None = None
    own: str = ""
    neutral: float = 0.0
    held: Sequence[str] = ()  # values that the screen sets, and that a refit keeps
    # How many distinct shapes like the fitted one the data had to choose from.
    places: Callable[[Values], float] = lambda _: 1.0
    reworded: Callable[[Values], str] | None = None  # where the words depend on a sign

    def worded(self, values: Values) -> str:
        return (self.reworded and self.reworded(values)) or self.words

    @property
    def needs_program(self) -> bool:
        """Whether a refit must edit the model."""
        return self.edit is not None and not (self.on_curve and self.on_curve.exact)

    def apply(self, draft: Draft, values: Values) -> None:
        assert self.edit
        draft["parameters"].update({k: {"prior": f"{p:.13g}"} for k, p in self.priors.items()})
        draft["constants"].update({name: values[name] for name in self.held})
        self.edit(draft)
