"""Composed programs, beside the released ones, those of the paper, and dense normals."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats

import lagfit
import oracles
from cases import random_process
from lagfit.inference.embedded import Density, Signal
from lagfit.inference.engine import to_json
from lagfit.inference.optimum import first_start
from lagfit.models.codegen.program import compose
from lagfit.models.posterior import Posterior
from lagfit.noise.spec import parse_noise
from lagfit.runtime.files import shipped
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from released import CASES, example, paper_posterior, released_code, released_data


def posterior_of(model, data, noise):
    return Posterior(prepare(model, data, Options()), (parse_noise(noise),))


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


@pytest.mark.parametrize(
    "path", sorted(shipped("stan", "paper").glob("*.stan")), ids=lambda p: p.stem
)
def test_each_program_of_the_paper_has_the_density_that_lagfit_fits(path):
    posterior, centre = paper_posterior(path.stem)
    model = stanli.Model(path, example(path.stem.split("_")[0]))
    points = posterior.unconstrain(centre) + np.random.default_rng(0).normal(
        0, 0.02, (3, len(centre))
    )
    assert_same_shape(model, posterior, points, 2e-3)
    assert "#include" not in path.read_text()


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
