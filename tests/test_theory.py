import numpy as np
import pytest

import lagfit
import oracles
from cases import GRIDS, random_process
from lagfit.noise.process import Process
from lagfit.noise.spec import parse_noise
from lagfit.series.grid import Grid
from lagfit.theory.nonlinear import Sensitivities, variances

# For r, kappa and x0 of the paper's logistic series, computed independently of lagfit.
REFERENCE = {
    0.8: [
        (8.988, 8.935, 8.995),
        (8.974, 8.932, 8.980),
        (8.949, 8.927, 8.953),
        (8.984, 8.962, 8.988),
    ],
    0.9: [
        (18.925, 18.689, 18.961),
        (18.863, 18.676, 18.894),
        (18.603, 18.622, 18.612),
        (18.914, 18.822, 18.931),
    ],
    0.975: [
        (76.280, 73.163, 77.004),
        (75.279, 72.970, 75.913),
        (60.266, 70.071, 59.553),
        (76.061, 75.361, 76.484),
    ],
}


def test_the_papers_closed_forms():
    for rho, phi in np.random.default_rng(0).uniform(-0.99, 0.99, (100, 2)):
        ar1 = (1 + rho) / (1 - rho)
        assert lagfit.vir(rho) == pytest.approx(ar1)
        assert lagfit.vir(ma=phi) == pytest.approx(1 + 2 * phi / (1 + phi**2))
        assert lagfit.vir(rho, phi) == pytest.approx(
            ar1 * (1 + 2 * phi * (1 - rho) / (1 + phi**2 + 2 * phi * rho))
        )
    assert (lagfit.vir(), lagfit.vir(0.9), lagfit.vir(ma=1)) == (1, 19, 2)


def test_any_arma_is_the_sum_of_its_autocorrelations():
    process = random_process("arma(3,4)", np.random.default_rng(1))
    row = oracles.arma_covariance(process.ar, process.ma, 1, np.arange(3000))[0]
    assert lagfit.vir(process.ar, process.ma) == pytest.approx(2 * row.sum() / row[0] - 1, rel=1e-6)


@pytest.mark.parametrize("rho", REFERENCE)
def test_logistic_reference_values(rho):
    for form, expected in zip(
        ["conditional", "exact", "initial-state", "sandwich"], REFERENCE[rho], strict=True
    ):
        np.testing.assert_allclose(
            lagfit.vir(rho, model="logistic", form=form, settings={"solver": "closed"}),
            expected,
            atol=1e-3,
        )


def test_the_single_parameter_formula():
    s = oracles.logistic_jacobian(np.linspace(0, 20, 500))[:, 0]
    expected = (1 - 0.8**2) * np.sum(s**2) / np.sum((s[1:] - 0.8 * s[:-1]) ** 2)
    assert lagfit.vir(0.8, jacobian=s, form="conditional").item() == pytest.approx(expected)


@pytest.mark.parametrize("noise", ["ar1", "arma11", "arma(2,3)"])
def test_against_dense_matrices_with_gaps(noise):
    process, step = random_process(noise, np.random.default_rng(2)), GRIDS["masked"]
    j, s = (
        oracles.logistic_jacobian(step / 13),
        oracles.arma_covariance(process.ar, process.ma, process.sigma, step),
    )
    bread = np.linalg.inv(j.T @ j)
    claimed, grid = s[0, 0] * np.diag(bread), Grid.from_steps(step)
    found = variances([Sensitivities(j, grid, process, process.variance)])
    np.testing.assert_allclose(
        found.vir,
        np.diag(np.linalg.inv(j.T @ np.linalg.solve(s, j))) / claimed,
    )
    np.testing.assert_allclose(found.sandwich_vir, np.diag(bread @ j.T @ s @ j @ bread) / claimed)


def test_a_random_walk_cannot_identify_an_offset():
    time = np.arange(100.0)
    walk = Process(parse_noise("arima(0,1,0)"), np.zeros(0), 2.0)
    found = variances([Sensitivities(np.column_stack([time**0, time]), Grid.even(100), walk, 1.0)])
    assert np.isnan(found.correlated[0])
    assert found.correlated[1] == pytest.approx(4 / 99)


def test_a_model_driven_by_a_data_column_is_sent_to_fit():
    model = lagfit.Model(
        parameters={"a": "normal(0, 1)"}, inputs={"u": "dose"}, outputs={"y": "a * u"}
    )
    with pytest.raises(lagfit.InputError, match=r"fit it.*--jacobian"):
        lagfit.vir(0.5, model=model, times="0:1:50")


def test_herg_at_full_size():
    ratios = lagfit.vir(0.816, model="herg", times="0:15.3998:77000")
    assert ratios.between(1, 1.02 * lagfit.vir(0.816)).all()
    assert ratios["g_kr"] == pytest.approx(lagfit.vir(0.816), rel=0.05)  # it only scales the signal
