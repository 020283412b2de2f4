"""Every program on a real CmdStan, beside the embedded engine."""

import inspect
import json
import re
import shlex
import subprocess
from pathlib import Path

import cmdstanpy
import numpy as np
import pandas as pd
import pytest
import stanli

import lagfit
import problems
import test_experiments as experiments
from cases import fading
from lagfit.files import shipped
from lagfit.inference import cmdstan
from lagfit.inference.choice import choose_engine
from lagfit.inference.curve import first_start
from lagfit.inference.embedded import Density
from lagfit.inference.engine import Run
from lagfit.models.posterior import SPECTRA, Posterior
from lagfit.models.problem import stan_program
from lagfit.noise.spec import parse_noise
from lagfit.workflow.export import COMMAND
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from test_censoring import censored_table, ragged_table

PROGRAMS = sorted(path.stem for path in shipped("stan").glob("*.stan") if path.stem != "priors")
NOISY = {"noise": "ar1", "parameters": {"rho": 0.6}}
SMALL = {  # how to simulate, and the settings for both that and the fit
    "constant": ({"times": "1:300:300", **NOISY}, {}),
    "logistic": ({"times": "0:20:200", **NOISY}, {}),
    "herg": ({"times": "0:15.38:770", **NOISY}, {"ramp_resolution": 2}),
    "voltammetry": ({"times": "0:1.2:250", **NOISY}, {"scan_rate": 1, "refine": 0.04}),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_each_program_runs_as_it_stands_on_the_embedded_stan(name):
    model = stanli.Model(
        shipped("stan", f"{name}.stan"), shipped("stan", "examples", f"{name}.json")
    )
    value, gradient = model.log_prob_grad(
        model.unconstrain(shipped("stan", "examples", f"{name}.inits.json"))
    )
    assert np.isfinite([value, *gradient]).all()
    assert (
        model.optimize(init=model.unconstrain(shipped("stan", "examples", f"{name}.inits.json"))).lp
        < value + 0.1
    )


def test_the_installed_cmdstanpy_takes_our_arguments():
    used = set(re.findall(r"(?m)^ {16}(\w+)=", inspect.getsource(cmdstan.sample)))
    assert "inv_metric" in used
    assert used <= set(inspect.signature(cmdstanpy.CmdStanModel.sample).parameters)
    assert "exe_file" in inspect.signature(cmdstanpy.CmdStanModel).parameters
    assert callable(cmdstanpy.compile_stan_file)


@pytest.mark.cmdstan
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_engines_agree(name):
    simulation, settings = SMALL[name]
    data = lagfit.simulate(name, settings=settings, **simulation)
    options = {"noise": "ar1", "settings": settings, "search": "lazy", "draws": 400}
    compiled, embedded = (
        lagfit.fit(name, data, engine=engine, **options) for engine in ("auto", "embedded")
    )
    assert (compiled.summary["engine"], compiled.converged, embedded.converged) == (
        "cmdstan",
        True,
        True,
    )
    for noise in ("iid", "ar1"):
        a, b = compiled.parameters(noise), embedded.parameters(noise)
        error = np.sqrt(
            1 / np.minimum(a["ess"], a["ess_tail"]) + 1 / np.minimum(b["ess"], b["ess_tail"])
        )
        assert (np.abs(a["median"] - b["median"]) < 4 * 1.25 * error * b["sd"]).all()
        assert (np.abs(np.log(a["sd"] / b["sd"])) < 4 * error).all()


@pytest.mark.cmdstan
@pytest.mark.parametrize("name", PROGRAMS)
def test_each_program_runs_as_it_stands_on_cmdstan(name, tmp_path):
    stanc = Path(cmdstanpy.cmdstan_path(), "bin", "stanc")
    subprocess.run(
        [
            stanc,
            f"--include-paths={shipped('stan')}",
            f"--o={tmp_path / 'x.hpp'}",
            shipped("stan", f"{name}.stan"),
        ],
        check=True,
    )
    example = shipped("stan", "examples", name)
    command = [
        cmdstan.compiled(stan_program(f"{name}.stan")).exe_file,
        "sample",
        "num_warmup=30",
        "num_samples=20",
    ]
    command += [
        "algorithm=hmc",
        "engine=nuts",
        "max_depth=4",
        "data",
        f"file={example}.json",
        f"init={example}.inits.json",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert np.isfinite(draws_in(tmp_path)["sigma.1"]).sum() == 20


def draws_in(folder):
    return pd.read_csv(folder / "output.csv", comment="#")


def assert_same_density(model, data, noise, exact=True, spectra=None, **options):
    """CmdStan's lp__ at its own draws is the embedded engine's log density there."""
    problem = prepare(model, data, Options(**options))
    posterior = Posterior(
        problem, (parse_noise(noise),) * len(problem.outputs), exact, spectra or {}
    )
    start = np.append(
        first_start(problem), np.full(len(posterior.priors) - len(problem.priors), 0.3)
    )
    run = Run(start[None], 1e-6 * np.eye(len(start)), 1, 5, 0.8, 1, seed=1, threads=1)
    chains, density = cmdstan.sample(posterior, run, None), Density(posterior)
    expected = [density(z)[0] for z in posterior.unconstrain(chains.values[0])]
    np.testing.assert_allclose(
        chains.statistics["lp"][0],
        expected,
        rtol=1e-6 if problem.data.get("use_solver") or problem.solver else 1e-9,
    )


@pytest.mark.cmdstan
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "noise",
    [
        "iid",
        "ar1",
        "ma1",
        "arma11",
        "arma(3,0)",
        "arma(2,3)",
        "arima(4,1,4)",
        "level",
        "drift",
        "trend",
        "car1",
        "car1+white",
    ],
)
def test_every_noise_model_has_the_same_density(noise, exact):
    data = lagfit.simulate("constant", times="1:200:200", replicates=2).drop(
        index=[1, 50, 51, 52, 300]
    )
    assert_same_density("constant", data, noise, exact)


@pytest.mark.cmdstan
@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize(
    "noise", ["iid+slow", "ar1+slow+growing", "arma11+slow", "arma(2,1)+slow", "car1+white+slow"]
)
def test_slow_noise_and_sizes_have_the_same_density(noise, summed):
    sd = np.linspace(1, 2, 200)
    data = lagfit.simulate("constant", {"mu": 3}, times="1:200:200", replicates=2, sd=sd)
    options = {"sd": "sd"}
    if summed:
        options["spectra"] = {0: np.random.default_rng(0).uniform(1, 3, (SPECTRA, 4))}
        options["fix"] = dict.fromkeys(["slow_crossover", "slow_knee", "slow_slope"], 2)
    assert_same_density("constant", data.drop(index=[1, 50, 51, 52, 300]), noise, **options)


@pytest.mark.cmdstan
@pytest.mark.parametrize(("name", "solver"), [("logistic", "rk45"), ("herg", "rk45")])
def test_the_other_solvers_have_the_same_density(name, solver):
    assert_same_density(
        name, lagfit.simulate(name, **SMALL[name][0]), "ar1", settings={"solver": solver}
    )


@pytest.mark.cmdstan
@pytest.mark.parametrize(
    "noise", ["iid", "iid+growing", "ar1", "arma(2,1)", "arma11+slow", "car1+white+slow"]
)
def test_censored_values_and_short_series_have_the_same_density(noise):
    assert_same_density("constant", censored_table(), noise, sd="sd")
    assert_same_density("constant", ragged_table(), noise)


@pytest.mark.cmdstan
def test_experiments_with_every_kind_of_event_have_the_same_density():
    model = lagfit.Model(**experiments.RESTING)
    data = lagfit.simulate(model, {"sigma": 0.1}, at=experiments.resting_design())
    assert_same_density(model, data, "car1", per_experiment="k", priors={"k": "loguniform(0.1, 9)"})


@pytest.mark.cmdstan
def test_a_petab_problem_has_the_same_density(tmp_path):
    assert_same_density(problems.write(tmp_path)[0], None, "iid")


@pytest.mark.cmdstan
def test_cells_side_by_side_have_the_same_density():
    data, options = experiments.two_cells()
    assert_same_density("herg", data, "ar1", **options)


@pytest.mark.cmdstan
@pytest.mark.parametrize("noise", ["arma11", "arma(2,1)", "arima(3,1,2)"])
def test_many_gaps_have_the_same_density(noise):
    data = lagfit.simulate("constant", times="1:700:700")
    assert_same_density("constant", data[np.random.default_rng(0).random(700) > 0.3], noise)


@pytest.mark.cmdstan
def test_a_short_warm_up_keeps_the_metric_and_heeds_the_threads(monkeypatch):
    def watched(self, **options):
        fit = sample(self, **options)
        seen.append((options["parallel_chains"], Path(fit.runset.csv_files[0]).read_text()))
        return fit

    sample, seen = cmdstanpy.CmdStanModel.sample, []
    monkeypatch.setattr(cmdstanpy.CmdStanModel, "sample", watched)
    posterior = Posterior.iid(prepare("constant", lagfit.simulate("constant"), Options()))
    metric = np.array([[0.0125, 0.001], [0.001, 0.005]])
    cmdstan.sample(posterior, Run(np.zeros((2, 2)), metric, 100, 5, 0.8, 5, 1, threads=1), None)
    ((at_once, output),) = seen
    assert at_once == 1
    assert re.search(r"window = 0\b", output)
    (rows,) = re.findall(r"inverse mass matrix:\n# (.*)\n# (.*)\n", output)
    np.testing.assert_allclose([np.array(row.split(","), float) for row in rows], metric)


@pytest.mark.cmdstan
def test_without_a_compiler_auto_does_not_pick_it(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert choose_engine("auto")[0] == "embedded"
    with pytest.raises(lagfit.InputError, match=r"no C\+\+ compiler \(no-such-compiler\)"):
        choose_engine("cmdstan")


@pytest.mark.cmdstan
def test_auto_does_not_wait_to_compile_a_model_file():
    data = lagfit.simulate(fading(10), times="0:10:100")
    assert lagfit.fit(fading(10), data, noise="iid", search="lazy").summary["engine"] == "embedded"


@pytest.mark.cmdstan
def test_a_failed_build_names_its_cause():
    with pytest.raises(lagfit.InputError, match="'nowhere' not in scope"):
        cmdstan.compiled("model { target += nowhere; }")


@pytest.mark.cmdstan
def test_the_same_seed_gives_the_same_draws():
    data = lagfit.simulate("constant", times="1:100:100")
    a, b, c = (
        lagfit.fit("constant", data, engine="cmdstan", seed=seed).arrays["iid"].draws["mu"]
        for seed in (3, 3, 4)
    )
    np.testing.assert_array_equal(a, b)
    assert not np.array_equal(a, c)


@pytest.mark.cmdstan
def test_plain_cmdstan_runs_the_export_of_a_users_model(tmp_path):
    model = lagfit.Model(
        parameters={"lambda": "lognormal(0, 1)", "sigma": "lognormal(0, 1)"},
        constants={"N": 2},
        inputs={"dose": {"table": [[0, 1], [1, 0, 2], [2, 0]]}},
        states={
            "data": {"initial": "sigma", "rate": "dose - lambda * abs(data) * (N > 1 ? 1 : 1/2)"}
        },
        outputs={
            "a": "N / data * t / (1 + t)^2 * data * exp(-t) + dose + data",
            "b": {"value": "data", "scale": "log"},
        },
        solver={"relative_tolerance": 1e-9},
    )
    data = lagfit.simulate(
        model, {"sigma_a": 0.1, "sigma_b": 0.1, "rho": 0.5}, times="0:4:100", noise="ar1"
    )
    lagfit.export(model, data, tmp_path, noise="ar1")
    subprocess.run(
        ["make", tmp_path / "model"], cwd=cmdstanpy.cmdstan_path(), check=True, capture_output=True
    )
    ours = lagfit.fit(model, data, noise="ar1", engine="embedded", search="lazy")
    posterior = Posterior(prepare(model, data, Options()), (parse_noise("ar1"),) * 2)
    density, exported = Density(posterior), json.loads((tmp_path / "data.json").read_text())
    for use_bdf in (0, 1):
        (tmp_path / "data.json").write_text(json.dumps(exported | {"use_bdf": use_bdf}))
        command = [*shlex.split(COMMAND), "output", "sig_figs=17", "random", "seed=1"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        draws = draws_in(tmp_path)
        assert "window = 0\n" in (tmp_path / "output.csv").read_text()
        values = draws[["lambda_", "sigma_", "sigma.1", "sigma.2", "coef.1", "coef.2"]].to_numpy()
        expected = [density(z)[0] for z in posterior.unconstrain(values[:20])]
        np.testing.assert_allclose(draws["lp__"][:20], expected, atol=1e-4)
        found = ours.parameters()[:2]
        assert (
            np.abs(np.median(values[:, :2], axis=0) - found["median"]) < 0.25 * found["sd"]
        ).all()


def test_an_export_is_self_contained_and_spares_other_files(examples, tmp_path):
    program = lagfit.export("logistic", examples / "logistic.csv", tmp_path / "new", noise="arma11")
    model = stanli.Model(stan_code=program.read_text(), data=tmp_path / "new" / "data.json")
    assert "#include" not in program.read_text()
    assert model.optimize(init=model.unconstrain(tmp_path / "new" / "inits.json"))[
        "r"
    ] == pytest.approx(json.loads((tmp_path / "new" / "inits.json").read_text())["r"], rel=0.005)
    (tmp_path / "data.json").write_text("mine")
    with pytest.raises(lagfit.InputError, match="not from lagfit"):
        lagfit.export("logistic", examples / "logistic.csv", tmp_path)


def test_an_export_under_auto_runs_alone_and_gives_the_fits_posterior(
    examples, logistic_result, tmp_path
):
    program = lagfit.export("logistic", examples / "logistic.csv", tmp_path, search="lazy")
    model = stanli.Model(stan_code=program.read_text(), data=tmp_path / "data.json")
    metric = np.array(json.loads((tmp_path / "metric.json").read_text())["inv_metric"])
    start = model.unconstrain(tmp_path / "inits.json")
    options = {"metric": "dense_e", "inv_metric": metric, "warmup": 100, "samples": 600}
    draws = model.sample(chains=1, seed=1, inits=start[None], refresh=0, **options)["r"]
    ours = logistic_result.arrays["ar1+slow"].draws["r"]
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(
        np.quantile(draws, levels), np.quantile(ours, levels), atol=0.3 * ours.std()
    )
