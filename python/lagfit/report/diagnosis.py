"""What `lagfit.diagnose` returns."""

import html
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from lagfit.errors import InputError
from lagfit.records.schema import DiagnosisSummary, Errors
from lagfit.report import tables, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnosis:
    """The standard errors are ready at once. The rest is worked out when it is first asked for."""

    def __init__(
        self,
        summary: DiagnosisSummary | Callable[[], DiagnosisSummary],
        errors: dict[str, Errors] | None = None,
    ) -> None:
        self._summary = summary
        self._errors = errors if callable(summary) else summary.get("standard_errors")

    @cached_property
    def summary(self) -> DiagnosisSummary:
        """What `lagfit diagnose --json` prints."""
        return self._summary() if callable(self._summary) else self._summary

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
        return self.table()["vir"] if self._errors else self.summary["vir"]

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
        if not self._errors:
            raise InputError(
                "standard errors need the Jacobian; call diagnose(residuals, jacobian)"
            )
        table = pd.DataFrame.from_dict(self._errors, orient="index", dtype=float)
        return table.rename_axis("parameter")

    def candidates(self) -> pd.DataFrame:
        """The noise models that were compared, with their AIC and BIC."""
        return tables.candidates(self.summary)

    def figures(self) -> "dict[str, Figure]":
        """Plots of the autocorrelation, by name."""
        from lagfit.report.matplotlib_figures import figure
        from lagfit.report.residual_plots import acf_chart

        mark = " (synthetic)" if self.summary["synthetic"] else ""
        before = acf_chart(self.summary["residuals"], f"Residuals{mark}", 0)
        after = acf_chart(self.summary["whitened"], f"Whitened by {self.selected}{mark}", 1)
        return {"acf before": figure(before), "acf after": figure(after)}

    def __repr__(self) -> str:
        return text.diagnosis_text(self.summary)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
