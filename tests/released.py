"""Posteriors that the programs in stan/ should have, and the data blocks of the released four."""

import json
from functools import partial

import numpy as np

import lagfit
from lagfit.models.posterior import N_NODES, Posterior
from lagfit.noise.spec import GROWING, SLOW, parse_noise
from lagfit.runtime.files import shipped
from lagfit.studies.logistic import paper_priors
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from test_censoring import censored_table, ragged_table

FAST = ["iid", "ar1", "ma1", "arma11", "arma(3,0)", "arma(2,3)", "arima(4,1,4)"]
FAST += ["level", "drift", "trend", "car1", "car1+white"]
WITH_SLOW = ["iid+slow", "ar1+slow+growing", "arma11+slow", "arma(2,1)+slow", "car1+white+slow"]
CENSORED = ["iid", "iid+growing", "ar1", "arma(2,1)", "arma11+slow", "car1+white+slow"]
SUMMED = {"fix": dict.fromkeys(["slow_crossover", "slow_knee", "slow_slope"], 2)}


def with_gaps(**options):
    data = lagfit.simulate("constant", {"mu": 3}, times="1:200:200", replicates=2, **options)
    return data.drop(index=[1, 50, 51, 52, 300])


def many_gaps():
    return lagfit.simulate("constant", times="1:700:700")[
        np.random.default_rng(0).random(700) > 0.3
    ]


def spectra():
    return np.random.default_rng(0).uniform(1, 3, (N_NODES, 4))


def _of_a_mean(table, noise, exact=True, **options):
    problem, summed = prepare("constant", table(), Options(**options)), "fix" in options
    return Posterior(problem, (parse_noise(noise),), exact, {0: spectra()} if summed else {})


_SIZED = partial(with_gaps, sd=np.linspace(1, 2, 200))
CASES = {  # each makes a posterior of a constant mean
    **{k: partial(_of_a_mean, with_gaps, k) for k in FAST},
    **{f"conditional {k}": partial(_of_a_mean, with_gaps, k, False) for k in FAST[1:]},
    **{k: partial(_of_a_mean, _SIZED, k, sd="sd") for k in WITH_SLOW},
    **{f"summed {k}": partial(_of_a_mean, _SIZED, k, sd="sd", **SUMMED) for k in WITH_SLOW},
    **{f"censored {k}": partial(_of_a_mean, censored_table, k, sd="sd") for k in CENSORED},
    **{f"ragged {k}": partial(_of_a_mean, ragged_table, k) for k in CENSORED},
    **{
        f"gaps {k}": partial(_of_a_mean, many_gaps, k)
        for k in ["arma11", "arma(2,1)", "arima(3,1,2)"]
    },
}


def example(name):
    return shipped("stan", "examples", f"{name}.json")


def paper_posterior(program):
    """The one that a program of stan/paper/ has on its example data, and a point near its mode."""
    model, noise, *likelihood = program.replace("staircase", "ar1").split("_")
    data = json.loads(example(model).read_text())
    if model == "herg":
        options = {"settings": {"solver": "rk45", "mask": 0}, "time_unit": "s"}
        centre = [60000, 0.15, 55, 0.02, 50, 150, 20, 9, 28, 5]
    else:
        priors = {k: prior for k, prior in paper_priors(0).items() if ":" not in k}
        priors |= {"sigma": "normal(1, 1)", "phi": "normal(0, 0.5)"}
        options, centre = {"priors": priors, "settings": {"solver": "rk45"}}, [0.5, 50, 1, 1]
    problem = prepare(model, (data["t"], data["y"]), Options(**options))
    spec = parse_noise(noise)
    posterior = Posterior(problem, (spec,), likelihood != ["conditional"])
    return posterior, np.append(centre, [0.5] * len(spec.coefficients))


def released_code(name):
    """With its includes written out."""
    lines = shipped("stan", name).read_text(encoding="utf-8").splitlines()
    return "\n".join(released_code(x[9:]) if x.startswith("#include ") else x for x in lines)


def released_data(posterior):
    """All but the signal's own data, for a posterior with one experiment."""
    problem, specs = posterior.problem, posterior.specs
    series, censored = problem.sampled.series, problem.sampled.censored > 0
    sized = [problem.dataset.has_sd(k) for k in range(len(specs))]
    priors = [list(posterior.priors_of_noise(k).values()) for k in range(len(specs))]
    coefficients = [prior.to_stan() for own in priors for prior in own[1:]]
    y = [s.values for s in series] + [s.size for s in series if any(sized) or censored]
    y += [0 * s.values if s.beyond is None else 1.0 * s.beyond for s in series if censored]
    fast = {"drift": 2, "car1": 3, "car1+white": 4}
    return {
        "n_times": len(problem.times),
        "t": problem.times,
        "N": sum(len(s.values) for s in series),
        "y": np.concatenate(y),
        "n_series": len(series),
        "series_size": [len(s.values) for s in series],
        "y_index": problem.places_of(problem.sampled) + 1 if len(series) > 1 else [],
        "series_runs": [len(s.grid.run_start) for s in series],
        "run_start": np.concatenate([s.grid.run_start + 1 for s in series]),
        "run_gap": np.concatenate([s.grid.missing_before[s.grid.run_start] for s in series]),
        "series_noise": [s.output + 1 for s in series],
        "n_noise": len(specs),
        "noise_kind": [
            fast.get(spec.fast_name, 1)
            + 10 * (SLOW in spec)
            + 10 * (k in posterior.spectra)
            + 100 * (GROWING in spec)
            + 1000 * sized[k]
            + 10_000 * censored
            for k, spec in enumerate(specs)
        ],
        **{f"noise_{order}": [getattr(spec, order) for spec in specs] for order in "pdq"},
        "noise_interval": [clock.interval for clock in posterior.clocks],
        "exact": int(posterior.exact),
        "prior_sigma": [own[0].to_stan() for own in priors],
        "n_coef": len(coefficients),
        "prior_coef": coefficients
        + [[*row, 0, 0] for k in sorted(posterior.spectra) for row in posterior.spectra[k]],
        "save_signal": 0,
        **{f"prior_{name}": prior.to_stan() for name, prior in problem.priors.items()},
    }
