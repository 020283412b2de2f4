"""What `lagfit.diagnose` returns."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from lagfit.errors import InputError
from lagfit.records.schema import DiagnosisSummary
from lagfit.report import tables, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """`summary` is what `lagfit diagnose --json` prints."""

    summary: DiagnosisSummary

    @property
    def autocorrelated(self) -> bool:
        """Whether the residuals call for a correlated noise model."""
        return self.summary["autocorrelated"]

    @property
    def selected(self) -> str:
        """The name of the fast noise model that suits the residuals."""
        return self.summary["selected"]

    @property
    def parameters(self) -> dict[str, float]:
        """The selected noise model's estimates."""
        return self.summary["parameters"]

    @property
    def vir(self) -> "pd.Series | float | None":
        """By parameter if a Jacobian was given; else that of a constant mean, if there is one."""
        return self.table()["vir"] if "standard_errors" in self.summary else self.summary["vir"]

    @property
    def standard_errors(self) -> pd.Series:
        """Honest standard errors for the least-squares estimates that you already have."""
        return self.table()["corrected"]

    @property
    def warnings(self) -> list[str]:
        """Sentences that say what to doubt."""
        return self.summary["warnings"]

    @property
    def flags(self) -> list[str]:
        """The code of each warning."""
        return self.summary["flags"]

    def table(self) -> pd.DataFrame:
        """Standard errors by parameter: `iid` as usually claimed, `corrected` for your
        estimates, and `refitted` as a refit under the noise model would give; then the two VIRs.
        """
        if "standard_errors" not in self.summary:
            raise InputError(
                "standard errors need the Jacobian; call diagnose(residuals, jacobian)"
            )
        rows = self.summary["standard_errors"]
        return pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("parameter")

    def candidates(self) -> pd.DataFrame:
        """The noise models that were compared, with their AIC and BIC."""
        return tables.candidates(self.summary)

    def figures(self) -> "dict[str, Figure]":
        """Plots of the autocorrelation, by name."""
        from lagfit.report.plots import acf_figure

        mark = " (synthetic)" if self.summary["synthetic"] else ""
        return {
            "acf before": acf_figure(self.summary["residuals"], f"Residuals{mark}", 0),
            "acf after": acf_figure(
                self.summary["whitened"], f"Whitened by {self.selected}{mark}", 1
            ),
        }

    def __repr__(self) -> str:
        return text.diagnosis_text(self.summary)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
