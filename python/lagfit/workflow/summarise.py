"""Put the fits side by side: intervals, empirical and analytic VIRs, and what noise is left."""

from collections.abc import Sequence

import numpy as np

from lagfit import __version__
from lagfit.caution import Caution, in_order
from lagfit.diagnosis.findings import Findings, plain
from lagfit.diagnosis.outliers import outlier_cautions
from lagfit.diagnosis.whiteness import whiteness_under
from lagfit.report import store
from lagfit.report.result import Result
from lagfit.schema import Estimate, FitEntry, NoiseEntry, Ratios, Summary
from lagfit.workflow.cautions.misfit import misfit_cautions
from lagfit.workflow.cautions.noise import noise_cautions
from lagfit.workflow.cautions.options import option_cautions
from lagfit.workflow.cautions.parameters import parameter_cautions
from lagfit.workflow.cautions.sampling import optimum_cautions, sampling_cautions
from lagfit.workflow.fitted import Comparison, Fit
from lagfit.workflow.options import Options
from lagfit.workflow.verdict import verdict


def summarise(
    findings: Sequence[Findings],
    fits: Sequence[Fit],
    requested: Sequence[Fit],
    lost: Sequence[Caution],
    options: Options,
) -> Result:
    """`fits` begins with IID, and `requested` has some of them from best to worst.

    The first of those that converged is selected. `lost` tells of fits that were not finished.
    """
    iid, problem, dataset = fits[0], fits[0].problem, fits[0].problem.dataset
    selected = next((fit for fit in requested if fit.converged), requested[0])
    comparisons = {fit: Comparison(fit, iid) for fit in fits}
    others = [comparisons[fit] for fit in requested if fit not in (iid, selected)]
    cautions = in_order(
        [
            *lost,
            *dataset.cautions,
            *problem.cautions,
            *optimum_cautions(iid.curve),
            *(c for fit in fits for c in sampling_cautions(fit, fit in (iid, selected))),
            *misfit_cautions(findings, comparisons[selected], others),
            *outlier_cautions(dataset, [part.values for own in selected.residuals for part in own]),
            *parameter_cautions(comparisons[selected]),
            *noise_cautions(findings, selected, requested),
            *(() if lost else option_cautions(options, selected, [iid, *requested])),
        ]
    )
    laplace = any(fit.draws.details["method"] == "laplace" for fit in fits)
    summary: Summary = {
        "format": store.FORMAT,
        "lagfit": __version__,
        "model": problem.name,
        "data": dataset.source,
        "synthetic": dataset.synthetic,
        "credit": dataset.credit,
        "observations": len(problem.observed),
        "engine": options.engine,
        "method": "laplace" if laplace else "nuts",
        "likelihood": options.likelihood,
        "seed": options.seed,
        "every": options.every,
        "settings": {**dataset.settings, **options.settings},
        "selected": selected.name,
        "converged": not lost and all(fit.converged for fit in fits),
        "verdict": verdict(comparisons[selected], findings, cautions, laplace),
        "warnings": [caution.text for caution in cautions],
        "flags": [caution.flag.value for caution in cautions],
        "notes": [*dataset.notes, *problem.notes],
        "time_unit": dataset.time_unit,
        "parameters": {
            name: {"unit": problem.units.get(name, ""), "prior": str(prior)}
            for name, prior in problem.priors.items()
        },
        "outputs": dict(zip(problem.outputs, dataset.labels, strict=True)),
        "series": [
            {
                "output": problem.outputs[s.output],
                "replicate": s.replicate,
                "observations": len(s.values),
                "regular": s.grid.regular,
                "interval": s.grid.interval,
                "gaps": len(s.grid.run_start) - 1,
            }
            for s in dataset.series
        ],
        "diagnosis": {
            output: found.selection.to_json()
            for output, found in zip(problem.outputs, findings, strict=True)
        },
        "fits": {fit.name: _entry(comparisons[fit]) for fit in fits},
    }
    for fit in dict.fromkeys([*fits[1:], selected]):
        summary["fits"][fit.name]["vir"] = _ratios(comparisons[fit])
    return Result(store.plain(summary), {fit.name: _arrays(fit) for fit in fits})


def _entry(comparison: Comparison) -> FitEntry:
    fit = comparison.fit
    priors = fit.posterior.noise_priors()
    return {
        "converged": fit.converged,
        "problems": fit.draws.problems,
        **fit.draws.details,
        "parameters": {name: _estimate(fit, name) for name in fit.draws.named},
        "noise_priors": {name: str(prior) for name, prior in priors.items() if not prior.fixed},
        "fixed": {
            label: value
            for k, process in enumerate(fit.processes)
            for name, value in process.values.items()
            if priors[label := fit.posterior.label(name, k)].fixed
            and (value or name != "size_step")
        },
        "noise": {output: _noise(comparison, k) for k, output in enumerate(fit.problem.outputs)},
    }


def _estimate(fit: Fit, name: str) -> Estimate:
    values, (rhat, ess, ess_tail) = fit.draws.named[name], fit.draws.mixing[name]
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975])
    return {
        "median": median,
        "sd": float(values.std(ddof=1)),
        "lower": lower,
        "upper": upper,
        "rhat": rhat,
        "ess": ess,
        "ess_tail": ess_tail,
    }


def _noise(comparison: Comparison, output: int) -> NoiseEntry:
    fit = comparison.fit
    process, spectrum = fit.processes[output], fit.spectra[output]
    return {
        "model": process.spec.name,
        "constant_mean_vir": comparison.constant_mean_vir(output),
        "whitened": whiteness_under(process, plain(fit.residuals[output])).to_json(),
        "widening": spectrum.widening,
        "spectrum": spectrum.to_json(),
    }


def _ratios(comparison: Comparison) -> dict[str, Ratios]:
    theory, from_size, ratios = comparison.theory, comparison.from_size, {}
    for i, name in enumerate(comparison.fit.problem.priors):
        ratios[name] = Ratios(
            empirical=comparison.empirical[i], theory=theory.vir[i], sandwich=theory.sandwich_vir[i]
        )
        if from_size is not None:
            ratios[name]["variance"] = from_size[i]
            ratios[name]["correlation"] = theory.vir[i] / from_size[i]
    return ratios


def _arrays(fit: Fit) -> store.Arrays:
    problem, series = fit.problem, fit.problem.dataset.series
    observed = {
        "y": problem.observed,
        "time": np.concatenate([s.time for s in series]),
        "series": np.repeat(np.arange(len(series)), [len(s.values) for s in series]),
    }
    if any(s.sd is not None for s in series):
        observed["sd"] = problem.sd
    return store.Arrays(fit.draws.named, fit.draws.chains.statistics, observed, fit.signal)
