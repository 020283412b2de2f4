"""Every program on a real CmdStan, beside the embedded engine."""

import inspect
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import cmdstanpy
import numpy as np
import pandas as pd
import pytest
import stanli

import lagfit
import problems
import test_experiments as experiments
from benchmarks.gallery import blocks
from cases import fading
from lagfit.inference import cmdstan
from lagfit.inference.choice import choose_engine
from lagfit.inference.embedded import Density
from lagfit.inference.engine import Run, SamplingError, to_json
from lagfit.inference.optimum import first_start
from lagfit.models.posterior import Posterior
from lagfit.noise.spec import parse_noise
from lagfit.runtime.files import shipped
from lagfit.workflow.export import COMMAND
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from populations import THEOPHYLLINE, assert_like_nlme, fit_real
from released import (
    CASES,
    SUMMED,
    example,
    paper_posterior,
    released_code,
    released_data,
    spectra,
    with_gaps,
)
from test_linear import RAMPED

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
    used = set(re.findall(r"(?m)^ {16}(\w+)=", inspect.getsource(cmdstan._sampled)))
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
        lagfit.fit(name, data, engine=engine, **options) for engine in ("cmdstan", "embedded")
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


def run_briefly(code, data, init, folder):
    """CmdStan's draws, which hardly move from the start."""
    command = [cmdstan.compiled(code).exe_file, "sample", "num_warmup=0", "num_samples=5"]
    command += [
        "adapt",
        "engaged=0",
        "algorithm=hmc",
        "stepsize=1e-4",
        "engine=nuts",
        "max_depth=1",
    ]
    command += ["data", f"file={data}", f"init={init}", "output", "sig_figs=17", "random", "seed=1"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return draws_in(folder)


def draws_in(folder):
    return pd.read_csv(folder / "output.csv", comment="#")


def assert_lagfits_density(draws, posterior, atol):
    """Up to a constant, CmdStan's lp__ at its own draws is the embedded engine's log density."""
    values, density = draws.iloc[:, 7:].to_numpy()[:, : len(posterior.priors)], Density(posterior)
    expected = [density(z)[0] for z in posterior.unconstrain(values)]
    assert np.ptp(draws["lp__"] - expected) < atol < np.ptp(expected) / 10


def translate(path, folder):
    stanc = Path(cmdstanpy.cmdstan_path(), "bin", "stanc")
    arguments = [f"--include-paths={shipped('stan')}", f"--o={folder / 'x.hpp'}", path]
    subprocess.run([stanc, *arguments], check=True)


@pytest.mark.cmdstan
@pytest.mark.parametrize("name", PROGRAMS)
def test_each_released_program_runs_as_it_stands_on_cmdstan(name, tmp_path):
    translate(shipped("stan", f"{name}.stan"), tmp_path)
    init = example(name).with_suffix(".inits.json")
    draws = run_briefly(released_code(f"{name}.stan"), example(name), init, tmp_path)
    assert np.isfinite(draws["sigma.1"]).sum() == 5


@pytest.mark.cmdstan
@pytest.mark.parametrize("case", CASES)
def test_every_noise_model_has_the_same_density_in_a_released_program(case, tmp_path):
    posterior = CASES[case]()
    (tmp_path / "data.json").write_text(to_json(released_data(posterior)))
    draws = run_briefly(released_code("constant.stan"), "data.json", 0.3, tmp_path)
    assert_lagfits_density(draws, posterior, 1e-7)


@pytest.mark.cmdstan
def test_the_programs_of_the_paper_run_on_cmdstan(tmp_path):
    for path in shipped("stan", "paper").glob("*.stan"):
        translate(path, tmp_path)
    for name in ("logistic_arma11_kalman", "herg_staircase"):
        posterior, centre = paper_posterior(name)
        start = dict(zip(posterior.labels, centre, strict=True)) | {"p": centre[1:9]}
        (tmp_path / "init.json").write_text(to_json(start))
        code = shipped("stan", "paper", f"{name}.stan").read_text()
        draws = run_briefly(code, example(name.split("_")[0]), "init.json", tmp_path)
        assert_lagfits_density(draws, posterior, 1e-4)


@pytest.mark.cmdstan
def test_the_manuals_example_gets_a_vir_with_no_lagfit(tmp_path):
    page = Path(__file__).parents[1] / "docs" / "stan.md"
    (code,) = [code for name, _, code in blocks(page) if name == "vir.py"]
    shutil.copytree(shipped("stan"), tmp_path / "stan")
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    data = json.loads(example("logistic").read_text())
    fit = lagfit.fit("logistic", (data["t"], data["y"]), noise="ar1", engine="embedded")
    assert "lagfit" not in code
    assert float(printed.split()[-1]) == pytest.approx(fit.table()["vir_theory"]["r"], rel=0.4)


def assert_same_density(model, data, noise, exact=True, summed=(), **options):
    """CmdStan's lp__ at its own draws is the embedded engine's log density there."""
    problem = prepare(model, data, Options(**options))
    specs = [noise] * len(problem.outputs) if isinstance(noise, str) else noise
    posterior = Posterior(
        problem, tuple(map(parse_noise, specs)), exact, dict.fromkeys(summed, spectra())
    )
    start = np.append(
        first_start(problem), np.full(len(posterior.priors) - len(problem.priors), 0.3)
    )
    run = Run(start[None], 1e-6 * np.eye(len(start)), 1, 5, 0.8, 1, seed=1, threads=1)
    chains, density = cmdstan.sample(posterior, run, None), Density(posterior)
    expected = [density(z)[0] for z in posterior.unconstrain(chains.values[0])]
    np.testing.assert_allclose(
        chains.statistics["lp"][0], expected, rtol=1e-6 if problem.solver else 1e-9
    )


@pytest.mark.cmdstan
def test_a_composed_program_with_every_kind_of_noise_has_the_same_density():
    """Each output has another, so that one compile serves for all."""
    noises = ["iid", "ar1", "arma(2,1)", "drift", "car1+white", "ar1+growing"]
    noises += ["arma11+slow", "iid+slow", "iid+slow"]
    names = [f"y{k}" for k in range(len(noises))]
    model = lagfit.Model(parameters={"mu": "normal(3, 1)"}, outputs=dict.fromkeys(names, "mu"))
    table = with_gaps().drop(columns="value")
    table[names] = np.random.default_rng(0).normal(3, 1, (len(table), len(names))).astype(str)
    table.loc[[9, 10], ["y0", "y1"]] = "<2"
    fix = {f"{name}_{y}": 2 for name in SUMMED["fix"] for y in names[-2:]}
    assert_same_density(model, table, noises, summed=(7, 8), fix=fix)


@pytest.mark.cmdstan
def test_a_linear_model_has_the_same_density():
    model = lagfit.Model(**RAMPED)
    assert_same_density(model, lagfit.simulate(model, {"sigma": 0.1}, times="0:9:300"), "iid")


@pytest.mark.cmdstan
def test_every_family_and_response_has_the_same_density():
    """Each output has another, so that one compile serves for all."""
    decay, time = "9 * a * exp(-t) + exp1(a + t)", np.arange(40) / 10
    outputs = {
        "photons": {"family": "poisson", "response": {"column": "irf", "shift": "a / 7"}},
        "cases": {"family": "negative_binomial", "gained": True, "value": "a * exp(t)"},
        "volts": {"family": "student_t", "response": {"width": "a / 5"}},
    }
    model = lagfit.Model(
        parameters={"a": "lognormal(0, 1)"},
        outputs={k: {"value": decay, "background": "a"} | x for k, x in outputs.items()},
    )
    data = lagfit.simulate(model, at=pd.DataFrame({"time": time, "irf": time * np.exp(-4 * time)}))
    assert_same_density(model, data, "iid")


@pytest.mark.cmdstan
def test_experiments_with_every_kind_of_event_have_the_same_density():
    model = lagfit.Model(**experiments.RESTING)
    data = lagfit.simulate(model, {"sigma": 0.1}, at=experiments.resting_design())
    assert_same_density(model, data, "car1", per_experiment="k", priors={"k": "loguniform(0.1, 9)"})


@pytest.mark.cmdstan
@pytest.mark.real
def test_a_population_agrees_with_nlme():
    assert_like_nlme(fit_real(THEOPHYLLINE, engine="cmdstan", noise="iid"), THEOPHYLLINE)


@pytest.mark.cmdstan
def test_a_petab_problem_has_the_same_density(tmp_path):
    assert_same_density(problems.write(tmp_path)[0], None, "iid")


@pytest.mark.cmdstan
def test_several_cells_have_the_same_density():
    data, options = experiments.two_cells()
    assert_same_density(
        "herg",
        data,
        "ar1",
        **options | {"settings": options.get("settings", {}) | {"solver": "rk45"}},
    )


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
def test_a_chain_that_cannot_start_says_why():
    posterior = Posterior.iid(prepare("constant", lagfit.simulate("constant"), Options()))
    run = Run(np.array([[1e200, 0.0]]), np.eye(2), 100, 5, 0.8, 5, 1, threads=1)
    with pytest.raises(SamplingError, match=r"Rejecting initial value.*--engine embedded"):
        cmdstan.sample(posterior, run, None)


@pytest.mark.cmdstan
def test_without_a_compiler_auto_does_not_pick_it(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert choose_engine("auto")[0] == "embedded"
    with pytest.raises(lagfit.InputError, match=r"no C\+\+ compiler \(no-such-compiler\)"):
        choose_engine("cmdstan")


@pytest.mark.cmdstan
def test_auto_compiles_only_for_a_very_long_series_of_a_built_in_model():
    def engine(model, count):
        data = lagfit.simulate(model, times=f"0:10:{count}")
        return lagfit.fit_job("job", model, data).options.engine

    assert engine("logistic", 2000) == engine(fading(10), 200_000) == "embedded"
    assert engine("logistic", 200_000) == "cmdstan"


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
    lagfit.export(model, data, tmp_path, noise="ar1", generate=["log_lik", "y_rep"])
    subprocess.run(
        ["make", tmp_path / "model"], cwd=cmdstanpy.cmdstan_path(), check=True, capture_output=True
    )
    ours = lagfit.fit(model, data, noise="ar1", engine="embedded", search="lazy")
    posterior = Posterior(prepare(model, data, Options()), (parse_noise("ar1"),) * 2)
    command = [*shlex.split(COMMAND), "output", "sig_figs=17", "random", "seed=1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    draws, found = draws_in(tmp_path), ours.parameters()[:2]
    assert "window = 0\n" in (tmp_path / "output.csv").read_text()
    assert_lagfits_density(draws[:20], posterior, 1e-3)
    medians = draws[["lambda_", "sigma_"]].median().to_numpy()
    assert (np.abs(medians - found["median"]) < 0.25 * found["sd"]).all()
    assert np.isfinite(draws[["log_lik.200", "y_rep.200"]]).all(axis=None)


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
