"""Composed programs, beside the released ones, those of the paper, and dense normals."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats
from scipy.special import softmax

import lagfit
import oracles
from cases import random_process
from lagfit.inference.embedded import Density, Signal
from lagfit.inference.engine import to_json
from lagfit.inference.optimum import first_start
from lagfit.models.codegen.program import compose
from lagfit.models.posterior import Posterior
from lagfit.noise.covariance import quadratic_form
from lagfit.noise.spec import parse_noise
from lagfit.runtime.files import shipped
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from released import CASES, example, paper_posterior, released_code, released_data


def posterior_of(model, data, noise, **options):
    return Posterior(prepare(model, data, Options(**options)), (parse_noise(noise),))


def assert_same_shape(model, posterior, points, atol):
    """The log densities differ by a constant, and the gradients not at all."""
    theirs, ours = (
        [np.append(*each(z)) for z in points] for each in (model.log_prob_grad, Density(posterior))
    )
    gaps = np.subtract(theirs, ours)
    assert np.ptp(gaps[:, 0]) < atol
    np.testing.assert_allclose(gaps[:, 1:] / np.abs(ours).max(axis=0)[1:].clip(1), 0, atol=atol)


@pytest.mark.parametrize("case", list(CASES)[::3])
def test_the_released_data_block_gives_the_same_density(case):
    posterior = CASES[case]()
    code, data = released_code("constant.stan"), to_json(released_data(posterior))
    points = np.random.default_rng(0).normal(0.3, 0.3, (3, len(posterior.priors)))
    assert_same_shape(stanli.Model(stan_code=code, data=data), posterior, points, 1e-7)


PAPER = sorted(shipped("stan", "paper").glob("*.stan"))


@pytest.mark.parametrize("path", [p for p in PAPER if "volt" not in p.stem], ids=lambda p: p.stem)
def test_each_program_of_the_paper_has_the_density_that_lagfit_fits(path):
    posterior, centre = paper_posterior(path.stem)
    model = stanli.Model(path, example(path.stem.split("_")[0]))
    points = posterior.unconstrain(centre) + np.random.default_rng(0).normal(
        0, 0.02, (3, len(centre))
    )
    assert_same_shape(model, posterior, points, 2e-3)
    assert "#include" not in path.read_text()


@pytest.mark.parametrize("path", PAPER, ids=lambda p: p.stem)
def test_each_program_of_the_paper_leaves_one_out_and_draws_its_noise(path):
    name = path.stem.split("_")[0]
    data = json.loads(example(name).read_text())
    kept = np.r_[:12, 15:24] if name == "herg" else np.arange(20)
    data |= {"N": len(kept)} | {key: np.take(data[key], kept).tolist() for key in "ty"}
    model = stanli.bridgestan_model(stan_code=path.read_text(), data=json.dumps(data))
    z, stream = np.full(model.param_unc_num(), 0.9), model.new_rng(1)
    rows = [
        model.param_constrain(z, include_tp=True, include_gq=True, rng=stream) for _ in range(600)
    ]
    found = dict(zip(model.param_names(), rows[0], strict=False))
    signal, log_lik, y_rep = np.split(np.array(rows)[:, len(z) :], 3, axis=1)
    ar, ma = ([found[key]] if key in found else [] for key in ("rho", "phi"))
    steps = np.rint((data["t"] - np.array(data["t"][0])) / np.diff(data["t"]).min()).astype(int)
    covariance = oracles.arma_covariance(ar, ma, found["sigma"], steps)
    precision = np.linalg.inv(covariance)
    sd = np.diag(precision) ** -0.5
    expected = stats.norm(0, sd).logpdf(precision @ (data["y"] - signal[0]) * sd**2)
    np.testing.assert_allclose(log_lik[0], expected)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (y_rep - signal).T)
    np.testing.assert_allclose(white @ white.T / 600, np.eye(len(kept)), atol=0.22)


def test_the_papers_voltammetry_has_lagfits_current_and_the_dense_likelihood():
    data = json.loads(example("voltammetry").read_text())
    program = shipped("stan", "paper", "voltammetry_arma11.stan").read_text()
    values = {"k0": 0.01, "e0": 0.2, "alpha": 0.53, "c_dl": 2e-5, "r_u": 0.8, "frequency": 9.0}
    settings = {"scan_rate": 1, "refine": 1 / 8, "sweeps": 3}  # which give the example's h
    ours = lagfit.simulate("voltammetry", values | {"sigma": 0}, times=data["t"], settings=settings)
    model = stanli.bridgestan_model(stan_code=program, data=json.dumps(data))

    def gap(phi):
        z = model.param_unconstrain(np.array([*values.values(), 1.5, 0.6, phi]))
        signal = model.param_constrain(z, include_tp=True)[len(z) :]
        np.testing.assert_allclose(signal, ours.iloc[:, 1], atol=2e-4 * np.abs(signal).max())
        dense = oracles.arima_log_likelihood(
            data["y"] - signal, np.arange(601), [0.6], 0, [phi], 1.5
        )
        return model.log_density(z) - np.log1p(-(phi**2)) - dense

    assert gap(0.4) == pytest.approx(gap(-0.2), abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("noise", "summed"), [("arma11", True), ("car1+white", False)])
def test_under_slow_noise_log_lik_and_y_rep_are_those_of_the_dense_mixture(noise, summed):
    rng, step = np.random.default_rng(1), np.r_[0:4, 6:8]
    y = rng.normal(size=6) + np.sin(step / 2)
    slow = np.array([[2.0, 0.5, 2.0], [0.3, 1.0, 1.0]][: 1 + summed])
    fix = dict(zip(["slow_crossover", "slow_knee", "slow_slope"], slow[0], strict=True))
    posterior = posterior_of("constant", (step, y), f"{noise}+slow", fix=fix)
    if summed:
        posterior = replace(posterior, spectra={0: np.c_[slow, [0, 0]]})
    program = compose(posterior, literal=True, generate=["log_lik", "y_rep"])
    model = stanli.bridgestan_model(stan_code=program.code, data=to_json(program.data))
    z, stream = np.full(len(posterior.priors), 0.3), model.new_rng(1)
    rows = [
        model.param_constrain(z[program.order], include_gq=True, rng=stream) for _ in range(400)
    ]
    log_lik, y_rep = np.split(np.array(rows)[:, len(z) :], 2, axis=1)
    (process,), grid = (
        posterior.processes(posterior.constrain(z)),
        posterior.problem.dataset.series[0].grid,
    )
    each = [
        quadratic_form(
            replace(process, coefficients=np.r_[process.coefficients[:-3], row]), grid, np.eye(6)
        )
        for row in slow
    ]

    # Under the fast noise's precision Q, and given y, Q (y - slow) is normal(S^-1 y, Q - S^-1).
    whole = [stats.multivariate_normal(cov=x).logpdf(y - 0.3) for x in each]
    fast, inverses = (
        np.linalg.inv(quadratic_form(process.fast, grid, np.eye(6))),
        np.linalg.inv(each),
    )
    squares = softmax(whole) @ [(x @ (y - 0.3)) ** 2 + np.diag(fast - x) for x in inverses]
    expected = (np.log(np.diag(fast) / (2 * np.pi)) - squares / np.diag(fast)) / 2
    assert (np.abs(log_lik.mean(axis=0) - expected) < 4 * stats.sem(log_lik)).all()
    root = np.linalg.cholesky(np.tensordot(softmax(whole), each, 1))
    white = np.linalg.solve(root, y_rep.T - 0.3)
    np.testing.assert_allclose(white @ white.T / 400, np.eye(6), atol=0.25)


def test_an_export_says_when_fit_would_anchor(cli, tmp_path):
    time = np.linspace(0, 10, 60)
    y = np.exp(-time / 4) + np.exp(-3 * time) + np.random.default_rng(0).normal(0, 0.003, 60)
    np.savetxt(data := tmp_path / "data.txt", np.c_[time, y])
    asked = ["--generate", "log_lik", "--out", tmp_path / "out"]
    status, _, errors = cli("export", "A * exp(-t / tau)", data, *asked)
    assert status == 0 and "would report the anchored fit" in " ".join(errors.split())
    assert "// Warning: " in (tmp_path / "out" / "model.stan").read_text()


def test_logistic_growth_exports_as_a_short_program(examples, tmp_path):
    arguments = "logistic", examples / "logistic.csv", tmp_path
    program = lagfit.export(*arguments, noise="ar1").read_text()
    assert len(program.splitlines()) <= 120
    assert set(json.loads((tmp_path / "data.json").read_text())) == {"N", "t", "y", "t0"}
    assert "log_lik" not in program
    with pytest.raises(lagfit.InputError, match=r"cannot generate 'loglik'.*log_lik"):
        lagfit.export(*arguments, generate="loglik")


def test_the_command_generates_what_is_asked_for(cli, examples, tmp_path):
    asked = ["--noise", "ar1", "--generate", "log_lik", "--generate", "y_rep", "--out", tmp_path]
    assert cli("export", "logistic", examples / "logistic.csv", *asked)[0] == 0
    program = (tmp_path / "model.stan").read_text()
    assert re.search(
        r"generated quantities \{\s+vector\[N\] log_lik;\s+vector\[N\] y_rep;", program
    )


@pytest.mark.parametrize("noise", ["iid", "ar1", "ma1", "arma(2,1)", "car1+white"])
def test_log_lik_leaves_one_out_and_y_rep_has_the_noises_covariance(noise):
    rng, step = np.random.default_rng(1), np.r_[0:14, 17:25]
    process, y = random_process(noise, rng), rng.normal(size=len(step))
    posterior = posterior_of("constant", (step, y), noise)
    program = compose(posterior, literal=True, generate=["log_lik", "y_rep"])
    model = stanli.bridgestan_model(stan_code=program.code, data=to_json(program.data))
    z = np.append(0.4, posterior.noise_point([process]))
    (process,) = posterior.processes(posterior.constrain(z))
    stream = model.new_rng(1)
    rows = [
        model.param_constrain(z[program.order], include_gq=True, rng=stream) for _ in range(4000)
    ]
    log_lik, y_rep = np.split(np.array(rows)[:, len(z) :], 2, axis=1)
    if process.spec.continuous:
        rho, white = process.coefficients
        shape = (1 - white) * rho ** np.abs(np.subtract.outer(step, step)) + white * np.eye(len(y))
        covariance = process.sigma**2 / (1 - rho**2) * shape
    else:
        covariance = oracles.arma_covariance(process.ar, process.ma, process.sigma, step)
    precision = np.linalg.inv(covariance)
    sd = np.diag(precision) ** -0.5
    np.testing.assert_allclose(log_lik[0], stats.norm(0, sd).logpdf(precision @ (y - 0.4) * sd**2))
    np.testing.assert_allclose(np.cov(y_rep.T), covariance, atol=0.1 * covariance[0, 0])
    assert y_rep.mean() == pytest.approx(0.4, abs=0.06 * covariance[0, 0] ** 0.5)


def test_a_hundred_cells_take_the_program_of_two():
    one = lagfit.simulate("herg", times="0.01:15.39:60")
    settings = {"ramp_resolution": 10}

    def cells(count):
        table = pd.concat(one.assign(experiment=f"c{i}") for i in range(count))
        return prepare("herg", table, Options(per_experiment="g_kr", settings=settings))

    many, alone = cells(100), prepare("herg", one, Options(settings=settings))
    assert compose(Posterior.iid(many)).code == compose(Posterior.iid(cells(2))).code
    z = first_start(alone)
    sizes = np.linspace(1, 2, 100)
    each = Signal(many)(np.append(z[0] + np.log(sizes), z[1:])).reshape(100, -1)
    np.testing.assert_allclose(each, np.outer(sizes, Signal(alone)(z)), rtol=1e-9, atol=1e-9)
