"""What `lagfit.fit` returns, and `lagfit.load` opens again."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from threadpoolctl import threadpool_limits

from lagfit.errors import InputError, suggest
from lagfit.models.assembly import derived_quantities
from lagfit.models.custom.derived import quantities, read_derived
from lagfit.models.stored_checks import check_form
from lagfit.noise import ANCHORED
from lagfit.prediction.pointwise import pointwise
from lagfit.prediction.predict import Question, answer
from lagfit.prediction.restored import Restored
from lagfit.reading.sources import Data
from lagfit.reading.times import Times
from lagfit.records import arviz_api
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary
from lagfit.report import methods, store, tables, text, writeup
from lagfit.series.experiment import family

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTWISE = 10_000_000  # draws times observations
LEAST_DRAWS = 200


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What `fit` returns. It holds several fits, named by their noise models.

    A method's argument `noise` picks one of them, such as "iid". The default is the selected one.

    Attributes:
        summary: The content of summary.json.
        arrays: Each fit's draws, fitted values and residuals.
        model: The content of model.json, which the earliest results lack.
    """

    summary: Summary
    arrays: Mapping[str, Arrays]
    model: StoredModel | None = None

    @property
    def selected(self) -> str:
        """The name of the noise model whose intervals to report."""
        return self.summary["selected"]

    @property
    def converged(self) -> bool:
        """Whether the fits that the answer rests on passed their checks."""
        return self.summary["converged"]

    @property
    def verdict(self) -> str:
        """The result in a sentence or two, led by whatever most undermines it."""
        return self.summary["verdict"]

    @property
    def warnings(self) -> list[str]:
        """Sentences, with the gravest first."""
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

    def derive(self, noise: str | None = None, /, **formulas: str) -> pd.DataFrame:
        """Both intervals and the VIR of quantities such as `half_life="log(2) / k"`.

        A formula may name one experiment's or one group's value, as in "k[drug] / k[control]".
        """
        name = self._name(noise)
        if self.model is None:
            known = list(self.summary["parameters"])
            read = read_derived(formulas, known, {}, dict.fromkeys(known, True))
            found = quantities(read, known, {"": {}})
        else:
            restored = self.restored("derive")
            found = derived_quantities(
                restored.model,
                restored.problem,
                formulas,
                tables.reported(self.summary).keys() - formulas.keys(),
            )
        asked = {key: x for stem in formulas for key, x in found.items() if family(key) == stem}
        return tables.derived(self.summary, self.arrays, name, asked)

    def predict(
        self,
        times: Times | None = None,
        *,
        at: "Data | None" = None,
        experiment: str | None = None,
        settings: Mapping[str, object] | None = None,
        observation: bool = False,
        replicate: str | None = None,
        noise: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The signal with its band, or a forecast of new observations.

        Args:
            times: An array, or "FIRST:LAST:COUNT". By default, the times of `at` or of the data.
            at: A file or DataFrame whose inputs, doses and constants replace those of the fit.
            experiment: The label of one, or "new" for a member of the population that was not
                measured. By default, all that were measured.
            settings: Values that replace the model's, such as its protocol.
            observation: Whether the band is that of a new observation, with its noise. After the
                end of the data, that continues the noise of the series.
            replicate: The series to continue, if there are several.
            noise: The fit to use. By default, the selected one.
            level: The share of the probability that the band holds.

        Returns:
            The `median`, `lower` and `upper` at each `time`, with `experiment` and `output` if
                there are several.
        """
        name = self._name(noise)
        experiment, replicate = (None if x is None else str(x) for x in (experiment, replicate))
        asked = Question(times, at, experiment, settings or {}, observation, replicate, level)
        with threadpool_limits(1):
            table = answer(self.restored("predict"), name, asked)
        fit = self.summary["fits"][name]
        table.attrs.update(
            noise=name, converged=fit["converged"], synthetic=self.summary["synthetic"]
        )
        return table

    def to_arviz(self, noise: str | None = None, *, predictive: bool | None = None) -> Any:
        """The draws, as InferenceData for ArviZ 0.x and as a DataTree for ArviZ 1.

        With `predictive`, it also has `log_likelihood` and `posterior_predictive`, and the draws
        of a long series are thinned to make room. By default it has them if none need be.
        Each observation is scored given all the others, as `az.loo` needs.
        """
        name = self._name(noise)
        room = MOST_POINTWISE // self.summary["observations"]
        if predictive is None:
            count = next(iter(self.arrays[name].draws.values())).size
            predictive = self.model is not None and count <= room
        if not predictive:
            return arviz_api.from_tree(self.arrays[name].to_tree(self._attributes(name)))
        sample = self.restored("a predictive check").sample(name, max(room, LEAST_DRAWS))
        with threadpool_limits(1):
            sample = sample.without_failures()
            scores, replicated = pointwise(sample)
        groups = {"log_likelihood": scores, "posterior_predictive": replicated}
        if name == ANCHORED:  # whose draws are from no likelihood, so that no score would be fair
            del groups["log_likelihood"]
        tree = self.arrays[name].thinned(sample.kept).to_tree(self._attributes(name), **groups)
        return arviz_api.from_tree(tree)

    def restored(self, purpose: str) -> Restored:
        """Its problem, made again. `purpose` is for the message if it does not carry its model."""
        if self.model is None:
            raise InputError(
                f"this result was stored without its model, which {purpose} needs; run the fit "
                "again, and the new result will carry it"
            )
        return Restored(self.summary, self.model, self.arrays)

    def figures(self) -> "dict[str, Figure]":
        """The report's plots, by name."""
        from lagfit.report.matplotlib_figures import figure
        from lagfit.report.plots import result_figures

        return {
            name: figure(chart, self.summary["synthetic"])
            for section in result_figures(self.summary, self.arrays, self.model).values()
            for name, chart in section.items()
        }

    def methods(self) -> str:
        """A paragraph for a paper: the model, priors, noise, sampler, checks and versions."""
        return methods.paragraph(self.summary, self.arrays, self.model)

    def to_html(self, bands: bool = True) -> str:
        """The self-contained report. Without the curves' `bands`, the model need not be solved."""
        from lagfit.report.page import render_report

        return render_report(self.summary, self.arrays, self.model, bands)

    def to_files(
        self, report: bool = True, *, bands: bool = True, figures: str | Sequence[str] = ()
    ) -> dict[str, bytes]:
        """The content of each file that `save` writes, by name.

        `report=False` omits the page, the table and the methods.
        """
        names = store.draws_files(self.summary)
        files = {
            names[name]: arrays.to_netcdf(self._attributes(name))
            for name, arrays in self.arrays.items()
        }
        if self.model is not None:
            files[Path(self.summary["model_file"]).name] = store.json_text(self.model).encode()
        if report:
            files[store.REPORT] = self.to_html(bands).encode(errors="replace")
            files |= writeup.text_files(self.summary, self.arrays, self.model)
        if kinds := writeup.checked_formats(figures):
            files |= writeup.figure_files(self.figures(), kinds)
        return files | {store.SUMMARY: store.json_text(self.summary).encode()}

    def save(self, folder: str | os.PathLike[str], figures: str | Sequence[str] = ()) -> None:
        """Write the report, the table, the methods and the draws, for `lagfit.load` to open.

        `figures` is "svg", "pdf" or both, to write each of the report's figures as a file too.
        """
        store.write_files(Path(folder), self.to_files(figures=figures))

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

    def _attributes(self, name: str) -> dict[str, object]:
        fit = self.summary["fits"][name]
        labels = {"model": self.summary["model"], "noise": name, "method": fit["method"]}
        flags = {"converged": int(fit["converged"]), "synthetic": int(self.summary["synthetic"])}
        return {"inference_library": "lagfit", **labels, **flags}


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a stored result.

    Args:
        folder: Where `fit` or `Result.save` wrote it, in this or any earlier version.

    Returns:
        The result, which needs neither its data nor its model file.
    """
    summary, arrays = store.read_summary(Path(folder)), {}
    for name, file in store.draws_files(summary).items():
        path = Path(folder, file)
        try:
            arrays[name] = Arrays.read(path)
        except (OSError, KeyError, ValueError):
            raise InputError(
                f"{path} is missing or damaged; restore it or run the fit again"
            ) from None
    if model := store.read_model(Path(folder), summary):
        check_form(summary, model, arrays["iid"].observed)
    return Result(summary, arrays, model)


def predict(
    result: Result | str | os.PathLike[str], times: Times | None = None, **options: Any
) -> pd.DataFrame:
    """Bands or forecasts from a result or from its folder.

    Args:
        result: A result, or the folder that holds one.
        times: As for `Result.predict`.
        **options: The keywords of `Result.predict`.

    Returns:
        The table that `Result.predict` gives.
    """
    return (result if isinstance(result, Result) else load(result)).predict(times, **options)
