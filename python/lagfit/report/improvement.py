"""What `lagfit.improve` returns."""

import html
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from lagfit.errors import InputError, suggest
from lagfit.models.custom.definition import Model
from lagfit.records.schema import Summary
from lagfit.report import improvement_text
from lagfit.report.improvement_plot import Residuals, residuals_chart
from lagfit.report.ownership import sealed, written_by_lagfit
from lagfit.runtime.files import require_writable, write_atomically
from lagfit.style import rendered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["PICTURE", "Improvement", "Residuals"]
PICTURE = "improve.svg"


@dataclass(frozen=True, repr=False, eq=False)
class Improvement:
    """The changes that were tried on a model, and where they move its estimates.

    Attributes:
        summary: That of the fit.
        changes: What `table` gives, without the estimates.
        quantities: The names of the fit's parameters and derived quantities.
        moved: What `estimates` gives, for each supported change; or else for the best three.
        files: The text of a model file, for each supported change that can be written.
        residuals: Of the same changes as `moved`, and of the fit itself under "".
        notes: Sentences that say what could not be done.
    """

    summary: Summary
    changes: pd.DataFrame
    quantities: Sequence[str]
    moved: Mapping[str, pd.DataFrame]
    files: Mapping[str, str]
    residuals: Mapping[str, Sequence[Residuals]]
    notes: Sequence[str]

    def table(self) -> pd.DataFrame:
        """A row for each change or pair of changes, best first.

        `change` is its words. `removes` is the share of the misfit that it takes, from 0 to 1, and
        `of_residuals` that of the residuals' variance. `supported` says whether the data support
        it, and `equal_best` whether it also fits about as well as the best. One that is `beaten`
        helps, but far less than another. One that was not `refitted` has the screen's figures. The
        last columns have the estimates under each change in `moved`.
        """
        names = [name for name in self.quantities if name not in self.changes]
        estimates = {k: each.loc[names, "estimate"] for k, each in self.moved.items()}
        return self.changes.join(pd.DataFrame(estimates, names, dtype=float).T)

    def ranges(self) -> pd.DataFrame:
        """A row for each parameter and derived quantity.

        `estimate`, `lower` and `upper` are the fit's. `least` and `most` are its estimates over the
        supported models, and `range_lower` and `range_upper` the ends of their 95% intervals. Those
        four are NaN if no change is supported.
        """
        given = self.summary["fits"][self.summary["selected"]]["parameters"]
        rows = {
            k: [given[k][part] for part in ("median", "lower", "upper")] for k in self.quantities
        }
        table = pd.DataFrame.from_dict(rows, "index", float, ["estimate", "lower", "upper"])
        supported = self.changes.index[self.changes["supported"]]

        def over_models(part: str) -> pd.DataFrame:
            return pd.DataFrame(
                {k: self.moved[k][part] for k in supported}, table.index, dtype=float
            )

        return table.rename_axis("parameter").assign(
            least=over_models("estimate").min(axis=1),
            most=over_models("estimate").max(axis=1),
            range_lower=over_models("lower").min(axis=1),
            range_upper=over_models("upper").max(axis=1),
        )

    def estimates(self, change: str | None = None) -> pd.DataFrame:
        """With their 95% intervals, under that change or the best. Its own parameters come last."""
        return self.moved[self._named(change, self.moved, "estimates")].copy()

    def model(self, change: str | None = None) -> Model:
        """The model with that change or the best, to give to `lagfit.fit`."""
        name = self._named(change, self.files, "model file")
        return Model(name, **tomllib.loads(self.files[name]))

    def figure(self) -> "Figure":
        """The residuals of the fit, and beneath them those of the best changes."""
        from lagfit.report.matplotlib_figures import figure

        titles = {"": "the fit's residuals"} | {
            name: improvement_text.title(self.changes.loc[name]) for name in self.moved
        }
        rows = {titles[name]: series for name, series in self.residuals.items()}
        return figure(residuals_chart(rows, self.summary["time_unit"]), self.summary["synthetic"])

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write each supported model's file, and the picture. No edited file is replaced."""
        contents = {f"{name}.toml": text.encode() for name, text in self.files.items()}
        contents[PICTURE] = rendered(self.figure(), "svg")
        paths = [Path(folder, name) for name in contents]
        require_writable(Path(folder))
        for path in paths:
            if os.path.lexists(path) and not written_by_lagfit(path):
                raise InputError(f"{path} was edited, or is not from lagfit; choose another --out")
        for path in paths:
            write_atomically(path, sealed(contents[path.name], path.suffix))
        return paths

    def __repr__(self) -> str:
        return improvement_text.text(
            self.summary, self.changes, self.moved, self.ranges(), self.notes
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _named(self, change: str | None, among: Mapping[str, object], what: str) -> str:
        if not among:
            raise InputError(f"no change has {what}, as none was supported and could be written")
        if change is not None and change not in among:
            raise InputError(f"the change {change!r} has no {what}; {suggest(change, among)}")
        return next(iter(among)) if change is None else change
