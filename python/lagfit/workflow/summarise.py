"""Put the fits side by side: intervals, empirical and analytic VIRs, and what noise is left."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lagfit import __version__
from lagfit.arrays import Floats
from lagfit.diagnosis.selection import Selection
from lagfit.diagnosis.whiteness import whiteness_under
from lagfit.inference.convergence import Draws
from lagfit.inference.curve import Curve
from lagfit.inference.mode import Mode
from lagfit.models.posterior import Posterior
from lagfit.models.problem import Problem
from lagfit.noise.process import Process
from lagfit.report.result import Result
from lagfit.report.store import FORMAT, Arrays, plain
from lagfit.report.verdict import verdict
from lagfit.theory.constant import process_vir
from lagfit.theory.nonlinear import Sensitivities, variances
from lagfit.workflow.cautions import (
    absorption_cautions,
    noise_cautions,
    parameter_cautions,
    sampling_cautions,
)
from lagfit.workflow.noise_plan import residual_series
from lagfit.workflow.options import Options


@dataclass(frozen=True)
class Fit:
    posterior: Posterior
    modes: list[Mode]
    draws: Draws

    @cached_property
    def centre(self) -> Floats:
        """The medians if they lie on the posterior's ridge, and else the mode; constrained."""
        medians = np.median(self.draws.chains.values, axis=(0, 1))
        mode = self.modes[0]
        offset = np.linalg.solve(mode.root, self.posterior.unconstrain(medians) - mode.z)
        return medians if np.linalg.norm(offset) < 2 else self.posterior.constrain(mode.z)

    @property
    def signal_point(self) -> Floats:
        return self.posterior.unconstrain(self.centre)[: len(self.posterior.problem.priors)]

    @property
    def processes(self) -> list[Process]:
        return self.posterior.processes(self.centre)


def summarise(
    curve: Curve,
    selections: Sequence[Selection],
    fits: Sequence[Fit],
    ranking: Sequence[int],
    engine: str,
    options: Options,
) -> Result:
    """`fits` begins with IID. The selected fit is the first in `ranking` that converged."""
    problem, dataset = curve.problem, curve.problem.dataset
    selected = next((fits[i] for i in ranking if not fits[i].draws.problems), fits[ranking[0]])
    entries, arrays, warnings = {}, {}, list(problem.cautions)
    for fit in fits:
        name, signal = fit.posterior.name, curve.signal(fit.signal_point)
        entries[name] = _entry(fit, signal)
        arrays[name] = _arrays(fit, signal)
        warnings += sampling_cautions(fit.posterior, fit.draws, fit.modes)
        warnings += absorption_cautions(fit.posterior, signal, curve.residuals)
        if fit is not fits[0] or fit is selected:
            jacobian = curve.jacobian(fit.signal_point)
            own, iid = fit.draws.named, fits[0].draws.named
            theory = variances(_sensitivities(fit, fits[0], jacobian), fit.posterior.exact)
            entries[name]["vir"] = {
                parameter: {
                    "empirical": own[parameter].var() / iid[parameter].var(),
                    "theory": theory.vir[i],
                    "sandwich": theory.sandwich_vir[i],
                }
                for i, parameter in enumerate(problem.priors)
            }
        if fit is selected:
            warnings += parameter_cautions(fit.posterior, fit.draws, theory.correlated)
    warnings += noise_cautions(problem, selections, entries, selected.posterior.name)
    approximate = any(entry["method"] == "laplace" for entry in entries.values())
    summary = plain(
        {
            "format": FORMAT,
            "lagfit": __version__,
            "model": problem.name,
            "data": dataset.source,
            "synthetic": dataset.synthetic,
            "credit": dataset.credit,
            "observations": len(problem.observed),
            "engine": engine,
            "method": "laplace" if approximate else "nuts",
            "likelihood": options.likelihood,
            "seed": options.seed,
            "every": options.every,
            "settings": {**dataset.settings, **options.settings},
            "selected": selected.posterior.name,
            "converged": not any(fit.draws.problems for fit in fits),
            "warnings": list(dict.fromkeys(warnings)),
            "notes": [*dataset.notes, *problem.notes],
            **_description(problem),
            "diagnosis": {k: s.to_json() for k, s in zip(problem.outputs, selections, strict=True)},
            "fits": entries,
        }
    )
    return Result({**summary, "verdict": verdict(summary)}, arrays)


def _description(problem: Problem) -> dict[str, Any]:
    dataset = problem.dataset
    return {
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
    }


def _entry(fit: Fit, signal: Floats) -> dict[str, Any]:
    problem, draws = fit.posterior.problem, fit.draws
    parameters = {}
    for name, values in draws.named.items():
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975])
        summary = {"median": median, "sd": values.std(ddof=1), "lower": lower, "upper": upper}
        parameters[name] = summary | draws.mixing[name]._asdict()
    residuals = residual_series(problem, problem.observed - signal)
    priors = fit.posterior.noise_priors()
    return {
        "converged": not draws.problems,
        "problems": draws.problems,
        **draws.details,
        "parameters": parameters,
        "noise_priors": {name: str(prior) for name, prior in priors.items() if not prior.fixed},
        "fixed": {
            label: value
            for k, process in enumerate(fit.processes)
            for name, value in process.values.items()
            if priors[label := fit.posterior.label(name, k)].fixed
        },
        "noise": {
            output: {
                "model": process.spec.name,
                "constant_mean_vir": process_vir(process),
                "whitened": whiteness_under(process, series).to_json(),
            }
            for output, process, series in zip(
                problem.outputs, fit.processes, residuals, strict=True
            )
        },
    }


def _arrays(fit: Fit, signal: Floats) -> Arrays:
    problem = fit.posterior.problem
    series = problem.dataset.series
    observed = {
        "y": problem.observed,
        "time": np.concatenate([s.time for s in series]),
        "series": np.repeat(np.arange(len(series)), [len(s.values) for s in series]),
    }
    return Arrays(fit.draws.named, fit.draws.chains.statistics, observed, signal)


def _sensitivities(fit: Fit, iid: Fit, jacobian: Floats) -> list[Sensitivities]:
    """As in the paper, an IID fit is taken to find the noise's stationary variance, if any."""
    problem, processes = fit.posterior.problem, fit.processes
    found = [
        p.variance if p.spec.stationary else q.variance
        for p, q in zip(processes, iid.processes, strict=True)
    ]
    return [
        Sensitivities(rows, s.grid, processes[s.output], found[s.output])
        for s, rows in zip(problem.dataset.series, problem.split(jacobian), strict=True)
    ]
