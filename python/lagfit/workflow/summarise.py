"""Put the fits side by side: intervals, empirical and analytic VIRs, and what noise is left."""

from collections.abc import Sequence

import numpy as np

from lagfit import __version__
from lagfit.diagnosis.outliers import outlier_cautions
from lagfit.diagnosis.residuals import ResidualDiagnosis, plain
from lagfit.diagnosis.whiteness import whiteness_under
from lagfit.inference.convergence import mixing_of
from lagfit.inference.optimum import likeliest
from lagfit.models.bounded import with_values
from lagfit.models.problem import Problem
from lagfit.models.stored import describe
from lagfit.models.working import as_measured, of_families
from lagfit.numerics.arrays import Floats
from lagfit.records.caution import Caution, in_order
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import About, Estimate, FitEntry, NoiseEntry, Number, Ratios, Summary
from lagfit.report import store
from lagfit.report.result import Result
from lagfit.report.tables import sign_probability, variance_ratio
from lagfit.runtime.deadline import Deadline, time_limit
from lagfit.series.experiment import family
from lagfit.workflow.cautions.derived import derived_cautions, usable_derived
from lagfit.workflow.cautions.families import family_notes
from lagfit.workflow.cautions.misfit import misfit_cautions, misfit_size
from lagfit.workflow.cautions.noise import noise_cautions
from lagfit.workflow.cautions.options import option_cautions
from lagfit.workflow.cautions.parameters import parameter_cautions
from lagfit.workflow.cautions.sampling import label_swaps, optimum_cautions, sampling_cautions
from lagfit.workflow.fitted import Comparison, Fit
from lagfit.workflow.fitting import Fitting
from lagfit.workflow.grouping import groups_entry
from lagfit.workflow.profiled import as_profiled, by_widths
from lagfit.workflow.verdict import verdict
from lagfit.workflow.versions import versions


def summarise(
    findings: Sequence[ResidualDiagnosis],
    fits: Sequence[Fit],
    requested: Sequence[Fit],
    work: Fitting,
    stopped: Sequence[Caution],
    deadline: Deadline,
) -> Result:
    """`fits` begins with IID, and `requested` has some of them from best to worst.

    The first of those that converged is selected. `stopped` tells if the time ran out.
    """
    iid, problem, dataset = fits[0], fits[0].problem, fits[0].problem.dataset
    selected, options = (
        next((fit for fit in requested if fit.converged), requested[0]),
        work.options,
    )
    comparisons = {fit: Comparison(fit, iid) for fit in fits}
    lost = [*stopped, *work.lost.values()]
    cautions = in_order(
        [
            *lost,
            *derived_cautions(fits),
            *dataset.cautions,
            *problem.cautions,
            *optimum_cautions(iid.curve),
            *(
                c
                for fit in [iid, *requested]
                for c in sampling_cautions(fit, fit in (iid, selected))
            ),
            *misfit_cautions(findings, work.signs, iid, requested, selected),
            *outlier_cautions(
                dataset,
                [part.values for of_output in selected.residuals for part in of_output],
                normal=not problem.has_families,
            ),
            *parameter_cautions(comparisons[selected]),
            *noise_cautions(findings, selected, requested),
            *(() if lost else option_cautions(options, selected, [iid, *requested])),
        ]
    )
    misfit = {
        output: misfit_size(selected if selected.anchored else iid, k)
        for k, output in enumerate(problem.outputs)
    }
    missed = {output: misfit[output] for output in work.signs}
    notes = [*dataset.notes, *problem.notes, *_censored_notes(problem.sampled.censored)]
    reason = work.why_anchored
    notes += [f"the fit is anchored, because {reason.value}"] if reason else []
    if work.why_profiled:
        notes += [f"the likelihood was profiled in place of sampling, because {work.why_profiled}"]
    notes += [*label_swaps(iid), *family_notes(iid.curve, findings)]
    failed = work.lost.keys() & {0, *(work.plans.named if work.plans else ())}
    laplace = any(fit.draws.details["method"] == "laplace" for fit in (iid, selected))
    method = "laplace" if laplace else selected.draws.details["method"]
    derived = usable_derived(fits)
    measured = as_measured(problem).dataset.series
    ratios = {fit: _ratios(comparisons[fit], derived) for fit in [*fits[1:], selected]}
    summary: Summary = {
        "format": store.FORMAT,
        "lagfit": __version__,
        "model": problem.name,
        "data": dataset.source,
        "synthetic": dataset.synthetic,
        "credit": dataset.credit,
        "observations": sum(len(s.values) for s in measured),
        "engine": options.engine,
        "method": "quick" if options.method == "quick" else method,
        "likelihood": options.likelihood,
        "seed": options.seed,
        "every": options.every,
        "settings": {**dataset.settings, **options.settings},
        "selected": selected.name,
        "converged": not (stopped or failed) and all(fit.converged for fit in [iid, *requested]),
        "verdict": verdict(selected, iid, ratios[selected], findings, cautions, missed, laplace),
        "warnings": [caution.text for caution in cautions],
        "flags": [caution.flag.value for caution in cautions],
        "notes": notes,
        "time_unit": dataset.time_unit,
        "parameters": _about_parameters(problem),
        "outputs": dict(zip(problem.outputs, dataset.labels, strict=True)),
        "series": [
            {
                "output": problem.outputs[s.output],
                "replicate": s.replicate,
                "experiment": dataset.experiments[s.experiment].label,
                "observations": len(s.values),
                "regular": s.grid.regular,
                "interval": s.grid.interval,
                "gaps": len(s.grid.run_start) - 1,
            }
            for s in measured
        ],
        "diagnosis": {
            output: found.selection.to_json()
            for output, found in zip(problem.outputs, findings, strict=True)
        },
        "fits": {fit.name: _entry(comparisons[fit], derived) for fit in fits},
        "best_fit": _best_fit(iid, deadline),
        "derived": {name: problem.derived[name].formula.unit for name in derived},
        "censored": problem.sampled.censored,
        "experiment_column": dataset.experiment_column,
        "misfit": misfit,
        "versions": versions(options.engine),
        "model_file": store.MODEL,
    }
    for fit in fits:
        summary["fits"][fit.name]["needed"] = fit is iid or fit in requested
        if problem.population:
            summary["fits"][fit.name]["from_spread"] = {**fit.from_spread}
            summary["population"] = {k: each.scale for k, each in problem.population.items()}
    for fit, each in ratios.items():
        summary["fits"][fit.name]["vir"] = each
    for k, output in enumerate(problem.outputs):
        if its_family := problem.family_of(k):
            summary.setdefault("families", {})[output] = its_family.name
    if dataset.blanks:
        summary["blanks"] = list(dataset.blanks)
    if problem.groups:
        summary["groups"] = groups_entry(problem, derived)
    if reason:
        summary["anchored"] = reason.name.lower()
    arrays = {fit.name: _arrays(fit, derived) for fit in fits}
    return Result(store.plain(summary), arrays, store.plain(describe(problem)))


def _best_fit(iid: Fit, deadline: Deadline) -> dict[str, Number]:
    """Only the IID posterior's mode heeds censored values."""
    problem = iid.problem
    if problem.sampled.censored:
        z = iid.signal_point(iid.modes[0] if iid.modes else iid.centre)
    else:
        with time_limit(deadline.for_report()):
            z = likeliest(iid.curve)
    sampled = {
        k: prior.constrain(x) for (k, prior), x in zip(problem.priors.items(), z, strict=True)
    }
    values = with_values(problem.bounded, sampled)
    quantiles = [each.quantile for each in problem.bounded.values()]
    return {k: float(x) for k, x in values.items() if k not in [*problem.effects, *quantiles]}


def _about_parameters(problem: Problem) -> dict[str, About]:
    units = problem.units
    about = {
        k: About(unit=units.get(k, ""), prior=str(problem.priors[k])) for k in problem.of_signal
    }
    for name in about:
        about[name]["default"] = family(name) in problem.defaults
    for name, bounded in problem.bounded.items():
        about[bounded.quantile]["quantile_of"] = name
    for each in problem.population.values():
        unit = units.get(each.median_of[0], "") * (each.scale == "linear")
        about |= {name: About(unit=unit, prior=str(each.prior)) for name in each.spread_of}
    return about


def _censored_notes(count: int) -> list[str]:
    values = "1 more value lies" if count == 1 else f"{count:,} more values lie"
    return [f"{values} beyond a limit, which the likelihood allows for by censoring"] * bool(count)


def _entry(comparison: Comparison, derived: Sequence[str]) -> FitEntry:
    fit = comparison.fit
    priors, reported = fit.posterior.noise_priors(), _reported(fit, derived)
    sizing = {k: prior for k, prior in fit.problem.priors.items() if k not in fit.problem.of_signal}
    return {
        "converged": fit.converged,
        "problems": fit.draws.problems,
        **fit.draws.details,
        "parameters": {name: _estimate(fit, name, x) for name, x in reported.items()},
        "noise_priors": {
            name: str(prior)
            for name, prior in (priors | sizing).items()
            if not prior.fixed and name in reported
        },
        "fixed": {
            label: value
            for k, process in enumerate(fit.processes)
            for name, value in process.values.items()
            if priors[label := fit.posterior.label(name, k)].fixed
            and (value or name != "size_step")
        }
        | {
            fit.posterior.label(name, k): prior.lower
            for k in range(len(fit.processes))
            for name, prior in fit.posterior.shape_priors(k).items()
            if prior.fixed
        },
        "noise": {output: _noise(comparison, k) for k, output in enumerate(fit.problem.outputs)},
    }


def _reported(fit: Fit, derived: Sequence[str]) -> dict[str, Floats]:
    """The signal's parameters, the derived quantities, and then the noise's parameters."""
    spreads = fit.problem.spread_priors
    of_signal = {name: fit.draws.named[name] for name in [*fit.problem.priors, *spreads]}
    every = of_signal | {name: fit.derived[name] for name in derived} | dict(fit.draws.named)
    return {name: draws for name, draws in every.items() if name not in fit.posterior.hidden}


def _estimate(fit: Fit, name: str, values: Floats) -> Estimate:
    mixing = fit.draws.mixing
    if name in mixing or fit.draws.details["method"] == "laplace":  # where all have the same
        rhat, ess, ess_tail = mixing.get(name, next(iter(mixing.values())))
    else:
        rhat, ess, ess_tail = mixing_of({name: values})[name]
    lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975])
    if fit.anchor is not None:
        best = fit.posterior.named(fit.anchor[None])
        median = (best[name] if name in best else fit.problem.derived[name](best))[0]
    estimate: Estimate = {
        "median": median,
        "sd": float(values.std(ddof=1)),
        "lower": min(lower, median),  # the best fit may lie against a bound
        "upper": max(upper, median),
        "rhat": rhat,
        "ess": ess,
        "ess_tail": ess_tail,
    }
    if name in fit.problem.derived and (level := fit.problem.derived[name].no_change) is not None:
        estimate["sign_probability"] = sign_probability(values, median, level)
    return as_profiled(estimate, fit.draws.intervals.get(name))


def _noise(comparison: Comparison, output: int) -> NoiseEntry:
    fit = comparison.fit
    process, spectrum = fit.processes[output], fit.spectra[output]
    entry: NoiseEntry = {
        "model": process.spec.name,
        "constant_mean_vir": comparison.constant_mean_vir(output),
        "whitened": whiteness_under(process, plain(fit.residuals[output])).to_json(),
        "widening": spectrum.widening,
        "spectrum": spectrum.to_json(),
    }
    if output in fit.has_slow:
        entry["slow_prior"] = fit.posterior.slow_prior
        entry["slow_probability"] = float(fit.has_slow[output].mean())
    return entry


def _ratios(comparison: Comparison, derived: Sequence[str]) -> dict[str, Ratios]:
    theory, from_size, ratios = comparison.theory, comparison.from_size, {}
    corrected, iid = (_reported(fit, derived) for fit in (comparison.fit, comparison.iid))
    problem = comparison.fit.problem
    for i, name in enumerate([*problem.priors, *problem.derived]):
        if name not in [*problem.of_signal, *derived]:
            continue
        ratios[name] = Ratios(
            empirical=variance_ratio(corrected[name], iid[name]),
            theory=theory.vir[i],
            sandwich=theory.sandwich_vir[i],
        )
        if comparison.fit.draws.intervals or comparison.iid.draws.intervals:
            pair = (comparison.fit, corrected[name]), (comparison.iid, iid[name])
            estimates = (_estimate(fit, name, x) for fit, x in pair)
            ratios[name] = by_widths(comparison.iid, ratios[name], *estimates)
        if from_size is not None and not comparison.fit.anchored:
            ratios[name]["variance"] = from_size[i]
            ratios[name]["correlation"] = theory.vir[i] / from_size[i]
    for name in problem.spread_priors:
        measured = variance_ratio(corrected[name], iid[name])
        ratios[name] = Ratios(empirical=measured, theory=None, sandwich=None)
    return ratios


def _arrays(fit: Fit, derived: Sequence[str]) -> Arrays:
    problem, signal, weights = fit.problem, fit.signal, None
    if problem.has_families:  # the data are stored as they are
        problem = as_measured(problem)
        signal = fit.curve.signal.in_stan(fit.signal_point(fit.centre))[problem.signal_index]
        weights = np.ones(len(signal))
        for k, its_family, at in of_families(problem):
            shape = {name: best for name, (best, _) in problem.noise.shapes[k].items()}
            y, mean = (x[at] / problem.sd[at] for x in (problem.observed, signal))
            weights[at] = its_family.weight(y, mean, shape)
    series = problem.dataset.series
    observed = {
        "y": problem.observed,
        "time": np.concatenate([s.time for s in series]),
        "series": np.repeat(np.arange(len(series)), [len(s.values) for s in series]),
    }
    if any(s.sd is not None for s in series):
        observed["sd"] = problem.sd
    if weights is not None and (weights < 1).any():
        observed["weight"] = weights
    chains, labels = fit.draws.chains, fit.posterior.labels
    # These are of no interest, but Stan's density needs them.
    hidden = [labels.index(name) for name in fit.posterior.hidden]
    statistics = {**chains.statistics, **{labels[i]: chains.values[..., i] for i in hidden}}
    return Arrays(_reported(fit, derived), statistics, observed, signal)
