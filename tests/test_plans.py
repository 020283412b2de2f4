"""Planned errors, against dense covariances, closed forms and simulated experiments."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dosing
import lagfit
from benchmarks import plans
from lagfit.diagnosis.periodogram import Periodogram
from lagfit.diagnosis.resampling import Resampled, covariances
from lagfit.series.grid import Grid
from lagfit.theory.linearised import Linearised

STORED = Path(__file__).parent / "stored"
TIME = np.arange(400.0)
WIDE = "normal(0, 100)"


@pytest.fixture(scope="module")
def line():
    """With white noise, a dose, and a derived quantity that no model file has."""
    model = lagfit.Model(
        parameters={"a": WIDE, "b": WIDE}, constants={"dose": 1}, outputs={"y": "a + dose * b * t"}
    )
    values = 3 + 0.01 * TIME + np.random.default_rng(3).normal(size=len(TIME))
    return lagfit.fit(model, (TIME, values), method="quick", derived={"end": "a + 400 * b"})


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.95])
@pytest.mark.parametrize(
    "time",
    [
        TIME,
        np.arange(0, 400, 0.25),
        np.arange(0, 400, 7.0),
        np.arange(-100, 900.0),
        np.arange(100, 160.0),
        np.sort(np.random.default_rng(0).uniform(0, 400, 300)),
    ],
    ids=["same", "faster", "slower", "longer", "shorter", "irregular"],
)
def test_a_known_spectrum_gives_the_dense_covariance(time, rho):
    grid = Grid.from_times(TIME)
    pilot = Periodogram([Linearised(grid, TIME, np.ones((400, 1)))])
    wave = 2 * np.cos(2 * np.pi * pilot.cycles / 400)
    power = (1 - rho**2) / (1 + rho * (rho - wave))
    x = np.column_stack([np.ones(len(time)), time - time.mean(), np.sin(time / 9)])
    usual, worst = covariances(pilot, power[None], [Resampled(time, grid)], [x])[:, 0]
    # Cosines are those of noise that is mirrored at both ends, which adds to a trend's variance.
    ends, sums = (min(time[0], 0) - 0.5, max(time[-1], 399) + 0.5), time + time[:, None]
    plain = rho ** np.abs(time - time[:, None])
    mirrored = plain + sum(rho ** np.abs(sums - 2 * end) for end in ends)
    found, true, expected = (
        np.diag(v) ** 0.5 for v in (usual, x.T @ plain @ x, x.T @ mirrored @ x)
    )
    np.testing.assert_allclose(found, expected, rtol=0.06)
    assert (found > 0.94 * true).all()
    assert (np.diag(worst) >= 0.999 * np.diag(usual)).all()


def test_white_noise_gives_the_textbook_errors_for_any_design(line):
    time, sigma = np.linspace(50, 300, 77), line.fitted()["residual"].std()
    found = lagfit.plan(line, time, 3, settings={"dose": 2})
    x = np.column_stack([np.ones(77), 2 * time])
    covariance = sigma**2 * np.linalg.inv(3 * x.T @ x)
    slopes = np.array([[1, 0], [0, 1], [1, 400]])
    exact, table = np.diag(slopes @ covariance @ slopes.T) ** 0.5, found.table()
    assert list(table.index) == ["a", "b", "end"]
    np.testing.assert_allclose(table["sd_iid"], exact, rtol=0.01)
    np.testing.assert_allclose(table["sd"], exact, rtol=0.1)
    assert (found.notes, found.repeats) == ([], {"pilot": 1, "planned": 3})


def test_it_says_where_it_guesses(line):
    def guesses(times):
        notes = " ".join(lagfit.plan(line, times).notes)
        return [word for word in ("faster", "slower") if word in notes]

    asked = ["0:399:400", "0:399:800", "0:798:400", "0:800:2000"]
    assert list(map(guesses, asked)) == [[], ["faster"], ["slower"], ["faster", "slower"]]
    both = lagfit.plan(line).comparison()
    faster = both.loc["twice as fast"] / both.loc["pilot"]
    np.testing.assert_allclose(faster[["sd", "sd_upper"]], [[0.707, 1]] * 3, rtol=0.1)


def test_faster_sampling_buys_little_under_correlated_noise(logistic_result):
    found = lagfit.plan(logistic_result)
    pilot, faster, many = map(found.table, ["pilot", "twice as fast", "twice as many"])
    reported = logistic_result.parameters().loc[pilot.index]
    np.testing.assert_allclose(
        pilot["sd"], (reported["upper"] - reported["lower"]) / 3.92, rtol=0.15
    )
    np.testing.assert_allclose(faster["sd"], pilot["sd"], rtol=0.02)
    np.testing.assert_allclose(faster["sd_iid"], pilot["sd_iid"] / 2**0.5, rtol=0.01)
    np.testing.assert_allclose(many["sd"], pilot["sd"] / 2**0.5, rtol=0.01)


def test_a_population_needs_members_for_its_spread():
    result = plans.pilot(plans.POPULATION, 1)
    table = lagfit.plan(result, replicates=20, precision={"k": "2%"}).table()
    k, spread = table.loc[["k", "k_spread"], "estimate"]
    assert table.loc["k", "sd"] == pytest.approx(k * spread / 20**0.5, rel=0.05)
    assert table.loc["k_spread", "sd"] == pytest.approx(spread / 38**0.5, rel=0.05)
    assert table.loc["k", "repeats"] == pytest.approx((spread / 0.02) ** 2, rel=0.1)
    assert not any("[" in name for name in table.index)


def test_several_outputs_and_a_growing_size_against_simulated_fits():
    model = lagfit.Model(
        parameters={"A": "lognormal(3, 2)", "k": "lognormal(0, 2)"},
        outputs={"y": "A * exp(-k * t)", "z": "1000 * k * t"},
    )
    rng, sd = np.random.default_rng(0), lambda t: np.r_[0.1 + 2 * np.exp(-t), 0 * t + 2000]
    time = np.linspace(0, 5, 600)
    y, z = np.split(np.r_[20 * np.exp(-time), 1000 * time] + sd(time) * rng.normal(size=1200), 2)
    result = lagfit.fit(model, pd.DataFrame({"time": time, "y": y, "z": z}), method="quick")
    t = np.linspace(0, 3, 100)
    x = np.block([[np.exp(-t), 0 * t], [-20 * t * np.exp(-t), 1000 * t]]).T
    weights = np.repeat([1 / np.mean(part**2) for part in np.split(sd(time), 2)], 100)
    influence = np.linalg.solve(x.T * weights @ x, x.T * weights)
    simulated = (influence @ (sd(t)[:, None] * rng.normal(size=(200, 4000)))).std(axis=1)
    np.testing.assert_allclose(lagfit.plan(result, t).table()["sd"], simulated, rtol=0.15)


def test_other_doses_from_a_table(dosing_result):
    pilot = lagfit.plan(dosing_result, replicates=1).table()
    study = dosing.study(rho=0.7)
    same = lagfit.plan(dosing_result, at=study).table()
    np.testing.assert_allclose(same["sd"], pilot["sd"], rtol=0.01)
    doubled = lagfit.plan(dosing_result, at=study.assign(**(2 * study[["AMT", "RATE"]]))).table()
    np.testing.assert_allclose(doubled["sd_iid"], pilot["sd_iid"] / 2, rtol=0.02)


def test_the_repeats_needed_are_the_fewest_that_suffice(line):
    count = int(lagfit.plan(line, precision={"a": 0.03}).table().loc["a", "repeats"])
    fewer, enough = (
        lagfit.plan(line, replicates=n).table().loc["a", "sd"] for n in (count - 1, count)
    )
    assert fewer > 0.03 >= enough
    assert "over 100,000" in repr(lagfit.plan(line, precision="1e-6%"))


def test_the_command(line, cli, tmp_path):
    line.save(tmp_path)
    status, printed, _ = cli("plan", tmp_path, "--precision", "b=2%")
    assert (status, "twice as long" in printed, "replicates needed" in printed) == (0, True, True)
    printed = cli("plan", tmp_path, "--times", "0:100:11", "--replicates", 2, "--csv")[1]
    table = pd.read_csv(io.StringIO(printed), index_col=[0, 1]).loc["planned"]
    np.testing.assert_allclose(table["sd"], lagfit.plan(line, "0:100:11", 2).table()["sd"])
    for arguments, said in [
        ("--times 5:1:9", "FIRST:LAST:COUNT"),
        ("--times 0:1e9:9", "far beyond the pilot"),
        ("--replicates 0", "replicates"),
        ("--precision c=1", "no estimate of 'c'"),
        ("--precision a=-1", "above 0"),
        ("--precision a=x", "precision of a"),
        ("--precision 0.1", "NAME=0.1"),
        ("--set does=2", "dose"),
    ]:
        status, _, error = cli("plan", tmp_path, *arguments.split())
        assert (status, said in error) == (2, True), error
    replace(line, summary=line.summary | {"converged": False}).save(tmp_path)
    status, printed, _ = cli("plan", tmp_path)
    assert (status, "cannot be trusted" in printed) == (3, True)


def test_older_results():
    for name in ("format-1-with-model", "format-1-with-events"):
        assert (lagfit.plan(STORED / name).comparison()["sd"] > 0).all()
    with pytest.raises(lagfit.InputError, match="stored without its model"):
        lagfit.plan(STORED / "format-1")
