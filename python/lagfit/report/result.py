"""What `lagfit.fit` returns, and `lagfit.load` opens again."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lagfit import arviz_api
from lagfit.errors import InputError, suggest
from lagfit.report import store, tables, text
from lagfit.schema import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """`summary` is the content of summary.json. `noise` defaults to the selected model."""

    summary: Summary
    arrays: Mapping[str, store.Arrays]

    @property
    def selected(self) -> str:
        return self.summary["selected"]

    @property
    def converged(self) -> bool:
        """Whether every fit passed its checks."""
        return self.summary["converged"]

    @property
    def verdict(self) -> str:
        return self.summary["verdict"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def flags(self) -> list[str]:
        """The code of each warning. Results that are older than the codes have none."""
        return self.summary.get("flags", [])

    def table(self, noise: str | None = None) -> pd.DataFrame:
        """Each parameter's estimate, IID and corrected 95% intervals, and VIRs."""
        return tables.comparison(self.summary, self._name(noise))

    def parameters(self, noise: str | None = None) -> pd.DataFrame:
        """One fit's summaries and convergence checks, with the noise's parameters."""
        return tables.parameters(self.summary["fits"][self._name(noise)])

    def candidates(self) -> pd.DataFrame:
        """The noise models that were compared, with their AIC and BIC."""
        return pd.concat(
            {k: tables.candidates(d) for k, d in self.summary["diagnosis"].items()},
            names=["output"],
        )

    def fitted(self, noise: str | None = None) -> pd.DataFrame:
        """The observations, with the signal at the posterior's centre and the residuals."""
        name = self._name(noise)
        fit, table = self.summary["fits"][name], tables.fitted(self.summary, self.arrays[name])
        table.attrs.update(converged=fit["converged"], method=fit["method"])
        return table

    def to_arviz(self, noise: str | None = None) -> Any:
        """The draws, as InferenceData for ArviZ 0.x and as a DataTree for ArviZ 1."""
        return arviz_api.from_tree(self._tree(self._name(noise)))

    def figures(self) -> "dict[str, Figure]":
        """The report's plots, by name."""
        from lagfit.report.plots import result_figures

        sections = result_figures(self.summary, self.arrays).values()
        return {name: figure for section in sections for name, figure in section.items()}

    def to_html(self) -> str:
        """The self-contained report."""
        from lagfit.report.page import render_report

        return render_report(self.summary, self.arrays)

    def to_files(self, report: bool = True) -> dict[str, bytes]:
        names = store.draws_files(self.summary)
        files = {names[name]: store.netcdf_bytes(self._tree(name)) for name in self.arrays}
        files |= {store.REPORT: self.to_html().encode(errors="replace")} if report else {}
        return files | {store.SUMMARY: store.json_text(self.summary).encode()}

    def save(self, folder: str | os.PathLike[str]) -> None:
        store.write_files(Path(folder), self.to_files())

    def __repr__(self) -> str:
        return text.result_text(self.summary)

    def _repr_html_(self) -> str:
        from lagfit.report.page import render_brief

        return render_brief(self.summary)

    def _name(self, noise: str | None) -> str:
        name = self.selected if noise is None else noise
        if name not in self.arrays:
            raise InputError(f"this result has no {noise!r} fit; {suggest(name, self.arrays)}")
        return name

    def _tree(self, name: str) -> Any:
        fit = self.summary["fits"][name]
        labels = {"model": self.summary["model"], "noise": name, "method": fit["method"]}
        flags = {"converged": int(fit["converged"]), "synthetic": int(self.summary["synthetic"])}
        return self.arrays[name].to_tree({"inference_library": "lagfit", **labels, **flags})


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result that `fit` wrote."""
    summary, arrays = store.read_summary(Path(folder)), {}
    for name, file in store.draws_files(summary).items():
        path = Path(folder, file)
        try:
            arrays[name] = store.Arrays.read(path)
        except (OSError, KeyError, ValueError):
            raise InputError(
                f"{path} is missing or damaged; restore it or run the fit again"
            ) from None
    return Result(summary, arrays)
