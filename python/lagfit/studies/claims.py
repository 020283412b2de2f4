"""The paper's quantitative claims, each beside the number that these studies give."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lagfit.records.schema import DiagnosisSummary
from lagfit.studies import constant, herg, herg_figures, logistic, voltammetry
from lagfit.studies.drawing import NOISE_NAMES
from lagfit.studies.study import Study

Claims = Iterator[tuple[str, str, str]]  # what, the paper's figure, ours


def claims(study: Study) -> pd.DataFrame:
    rows = [*_logistic(study), *_constant(study), *_herg(study), *_voltammetry(study)]
    return pd.DataFrame(rows, columns=["claim", "paper", "lagfit"])


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _logistic(study: Study) -> Claims:
    yield "Logistic: R-hat", "below 1.01", _rhat(logistic.all_estimates(study))
    table = logistic.scored_estimates(study)
    error = table.pivot(
        index=["parameter", "rho", "replicate"], columns="noise", values="error_percent"
    )
    closer = error["ar1"] < error["iid"]
    yield (
        "Logistic: AR(1) estimate closer to the truth",
        "71% of replicates",
        (f"{closer.mean():.0%} (r {closer['r'].mean():.0%}, kappa {closer['kappa'].mean():.0%})"),
    )
    medians = table.groupby(["parameter", "noise", "rho"])["error_percent"].median()
    for name, paper in [("r", "1% to 12%"), ("kappa", "0.5% to 2%")]:
        yield (
            f"Logistic: median error of {name}, over rho and noise models",
            paper,
            _range(medians[name], "{:.1f}%"),
        )
    covered = table.groupby(["noise", "parameter", "rho"])["covered"].mean()
    for noise, paper in [("iid", "at most 60%"), ("ar1", "up to 100%")]:
        ours = "; ".join(
            f"{name} {_range(covered[noise][name], '{:.0%}')}" for name in logistic.SHOWN
        )
        yield f"Logistic: {NOISE_NAMES[noise]} coverage, over rho", f"{paper} for r", ours
    means = logistic.virs(study)[1].groupby(["rho", "parameter"]).mean(numeric_only=True)
    means["theory"] = table.dropna(subset="vir").groupby(["rho", "parameter"])["vir_theory"].mean()
    for column, theory, paper in [
        ("initial_state", "the paper's initial-state formula", "follows it"),
        ("theory", "the fitted likelihood's theory", "not computed"),
    ]:
        ratio = (means["vir"] / means[column]).unstack()
        for span, chosen in [("up to 0.95", ratio.index <= 0.95), ("0.975", ratio.index > 0.95)]:
            if chosen.any():
                claim = f"Logistic: mean VIR over {theory}, rho {span}"
                yield claim, paper, _range(ratio[chosen], "{:.2f}")


def _constant(study: Study) -> Claims:
    for name, table in [
        ("MA(1)", constant.ma1_estimates(study)),
        ("ARMA(1,1)", constant.arma11_estimates(study)),
    ]:
        means = table.dropna(subset="vir").groupby(["rho", "phi"])[["vir", "theory"]].mean()
        yield (
            f"{name}: mean VIR over theory",
            "follows theory",
            _range(means["vir"] / means["theory"], "{:.2f}"),
        )


def _herg(study: Study) -> Claims:
    diagnoses = herg.diagnoses(study)
    lag1 = ", ".join(f"{cell} {d['residuals']['acf'][0]:.2f}" for cell, d in diagnoses.items())
    yield "hERG: lag-1 autocorrelation of residuals", "0.57 to 0.83", lag1
    orders = pd.Series([_aic_order(d) for d in diagnoses.values()]).value_counts()
    ours = "; ".join(
        f"{order} in {count} of {len(diagnoses)} cells" for order, count in orders.items()
    )
    yield "hERG: order of the AICs", "ARMA(1,1) < AR(1) < MA(1) < IID", ours
    gaps = [_percent(d, "arma11") for d in diagnoses.values()]
    yield "hERG: AIC of ARMA(1,1) over the least", "similar to the best", _range(gaps, "{:.2f}%")
    yield "hERG: R-hat, IID and AR(1)", "below 1.1", _rhat(herg.estimates(study))
    arma = herg.estimates(study, "arma11").query("noise == 'arma11'")
    converged = arma.groupby("cell")["converged"].all()
    yield (
        "hERG: ARMA(1,1) fits",
        "did not converge",
        f"{converged.sum()} of {len(converged)} converged; R-hat {_rhat(arma)}",
    )
    both = herg_figures.side_by_side(study)
    ratio = np.quantile(both["vir"] / both["vir_theory"], [0, 0.5, 1])
    yield (
        "hERG: AR(1) VIR over exact theory",
        "not computed",
        f"median {ratio[1]:.2f}, from {ratio[0]:.2f} to {ratio[2]:.2f}",
    )


def _voltammetry(study: Study) -> Claims:
    diagnosis = voltammetry.diagnosis(study)
    yield (
        "Electrochemistry: order of the AICs",
        "IID far worse than correlated models",
        _aic_order(diagnosis),
    )
    least = (
        f"{diagnosis['candidates'][0]['noise'].upper()}; "
        f"ARIMA(4,1,4) is {_percent(diagnosis, 'arima(4,1,4)'):.2f}% above it"
    )
    yield "Electrochemistry: least AIC", "ARIMA(4,1,4)", least
    structural = ", ".join(
        f"{name} {_percent(diagnosis, name):.1f}%" for name in ("level", "drift", "trend")
    )
    yield (
        "Electrochemistry: structural models' AIC over the least",
        "substantially worse",
        structural,
    )
    table = voltammetry.estimates(study)
    yield "Electrochemistry: R-hat", "below 1.1", _rhat(table)
    for noise, rows in table.dropna(subset="vir").groupby("noise"):
        ratios = rows.set_index("parameter")["vir"].sort_values(ascending=False)
        ours = ", ".join(f"{name} {value:.1f}" for name, value in ratios.items())
        yield (
            f"Electrochemistry: VIRs under {NOISE_NAMES[str(noise)]}",
            "all above 1, R_u most",
            ours,
        )


def _rhat(table: pd.DataFrame) -> str:
    return f"at most {table['rhat'].max():.4f}"


def _range(values: ArrayLike, form: str) -> str:
    return f"{form.format(np.min(np.asarray(values)))} to {form.format(np.max(np.asarray(values)))}"


def _aic_order(diagnosis: DiagnosisSummary) -> str:
    return " < ".join(
        NOISE_NAMES[row["noise"]] for row in diagnosis["candidates"] if row["noise"] in NOISE_NAMES
    )


def _percent(diagnosis: DiagnosisSummary, noise: str) -> float:
    value = next(row["aic_percent"] for row in diagnosis["candidates"] if row["noise"] == noise)
    return np.nan if value is None else value
