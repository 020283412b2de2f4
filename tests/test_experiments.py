"""Experiments, doses and NONMEM's layout, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import dosing
import lagfit
from cases import QUICK, fading
from lagfit.inference.embedded import Density, Signal
from lagfit.inference.optimum import first_start
from lagfit.models.posterior import Posterior
from lagfit.models.priors import parse_prior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TRUTH = {"k": dosing.K, **{f"V[{label}]": v for label, v in dosing.V.items()}}


def signal_of(model, data, values, **options):
    """At each observed row of the table, in its order."""
    problem = prepare(model, data, Options(**options))
    z = np.array([prior.unconstrain(values[name]) for name, prior in problem.priors.items()])
    rows = np.concatenate([series.rows for series in problem.dataset.series])
    return Signal(problem)(z)[np.argsort(rows, kind="stable")]


@pytest.mark.parametrize("method", ["rk45", "bdf"])
def test_boluses_and_infusions_follow_the_closed_form(method):
    data = dosing.study(sigma=0)
    ours = signal_of(dosing.MODEL, data, TRUTH, settings={"method": method})
    np.testing.assert_allclose(ours, data["DV"][data["EVID"] == 0], rtol=3e-5)


def test_the_order_of_rows_says_whether_a_sample_sees_a_dose():
    # TIME, AMT, EVID, and for an observation the amount that it should see.
    k, rows = 0.5, [(0, 0, 0, 0), (0, 10, 1, None), (0, 0, 0, 10), (1, 0, 0, 10 * np.exp(-0.5))]
    rows += [(2, 0, 0, 10 / np.e), (2, 4, 1, None), (2, 0, 0, 10 / np.e + 4), (3, 0, 2, None)]
    rows += [(4, 0, 3, None), (4.5, 0, 0, 0), (5, 7, 1, None), (6, 3, 4, None), (6, 0, 0, 3)]
    rows += [
        (7, 0, 0, 3 * np.exp(-0.5)),
        (8, 0, 0, 3 / np.e),
        (8, 1, 1, None),
        (8, 0, 0, 3 / np.e + 1),
    ]
    data = pd.DataFrame(rows, columns=["TIME", "AMT", "EVID", "DV"])
    data = pd.concat([data, dosing.study().query("ID == '5 mg/kg'")]).fillna({"ID": "x"})
    ours = signal_of(dosing.MODEL, data, TRUTH | {"k": k, "V[x]": 1})
    np.testing.assert_allclose(ours[:10], [r[3] for r in rows if r[2] == 0], atol=1e-4)


RESTING = {
    "parameters": {"k": "lognormal(0, 1)", "F": "beta(2, 2)"},
    "constants": {"feed": {"column": "feed"}},
    "inputs": {"light": "light"},
    "states": {
        "x": {
            "initial": "0",
            "rate": "feed + light - k * x^2 + t",
            "dose": [[1, 2], [1, 1]],
            "dose_scale": "F",
        },
        "y": {"initial": "1", "rate": "x - y", "reset": "wash"},
    },
    "outputs": {"x": "x", "y": "y"},
    "time": {"steady_state": True},
    "solver": {"relative_tolerance": 1e-9},
}


def resting_design():
    runs = [("p", 1.0, np.arange(0, 4.1, 0.25)), ("q", 3.0, np.array([0.3, 1, 2, 2.5, 3.9]))]
    return pd.concat(
        pd.DataFrame(
            {"experiment": label, "time": t, "feed": feed, "light": feed + 2.0 * (t >= 2)}
        ).assign(wash=np.where(t == 2.5, 0.5, np.nan))
        for label, feed, t in runs
    )


def test_a_steady_state_with_own_constants_inputs_doses_and_resets_against_scipy():
    ours = lagfit.simulate(
        lagfit.Model(**RESTING), {"k": 0.7, "F": 0.4, "sigma": 0}, at=resting_design()
    )
    for _, run in ours.groupby("experiment"):
        feed, expected = run["feed"].iloc[0], {}
        state = np.full(2, np.sqrt(2 * feed / 0.7))
        for start, end in [(0, 1), (1, 2), (2, 2.5), (2.5, 4.1)]:
            state[0] += 0.4 * 3 * (start == 1)
            state[1] = 0.5 if start == 2.5 else state[1]
            path = solve_ivp(
                lambda t, s, u: [u - 0.7 * s[0] ** 2 + t, s[0] - s[1]],
                (start, end),
                state,
                args=(2 * feed + 2 * (start >= 2),),
                dense_output=True,
                rtol=1e-11,
                atol=1e-11,
            )
            expected |= {t: path.sol(t) for t in run["time"] if start <= t < end}
            state = path.y[:, -1].copy()
        np.testing.assert_allclose(run[["x", "y"]], list(expected.values()), rtol=1e-6)
    never = {"x": {**RESTING["states"]["x"], "rate": "feed + light - 0 * k * x^2"}}
    model = lagfit.Model(**RESTING | {"states": RESTING["states"] | never})
    with pytest.raises(lagfit.InputError, match="no steady state"):
        lagfit.simulate(model, at=resting_design())


def test_a_dosing_study_is_recovered(dosing_result):
    found = dosing_result.parameters()
    truth = pd.Series(TRUTH | {"half_life": np.log(2) / dosing.K, "clearance[a]": 1.6, "rho": 0.7})
    assert (np.abs(found["median"] - truth) / found["sd"]).loc[truth.index].max() < 3
    assert dosing_result.converged
    assert dosing_result.summary["observations"] == 132
    assert set(dosing_result.fitted()["experiment"]) == set(dosing.V)


def test_the_jacobian_takes_own_parameters_together():
    problem = prepare(dosing.MODEL, dosing.study(), Options())
    signal, z = Signal(problem), first_start(problem)
    singly = [(signal(z + h) - signal(z - h)) / 2e-3 for h in 1e-3 * np.eye(len(z))]
    np.testing.assert_allclose(
        signal.jacobian(z, np.full(4, 1e-3)), np.transpose(singly), atol=1e-9
    )


def decays(sizes, lengths, sigmas=(0.1,), seed=0, column="experiment"):
    rng, parts = np.random.default_rng(seed), []
    for i, (size, n) in enumerate(zip(sizes, lengths, strict=True)):
        time = np.sort(rng.uniform(0, 10, n)) if n < 10 else np.linspace(0, 10, n)
        y = size * np.exp(-0.3 * time) + sigmas[i % len(sigmas)] * rng.normal(size=n)
        parts.append(pd.DataFrame({column: i + 1, "time": time, "y": y}))
    return pd.concat(parts, ignore_index=True)


def test_replicates_become_experiments_with_their_own_size_and_noise():
    data = decays([5, 10, 20], [60] * 3, [0.05, 0.1, 0.4], column="rep")
    result = lagfit.fit(fading(10), data, per_experiment=["A", "noise"], **QUICK)
    truth = pd.Series({"k": 0.3, "A[1]": 5, "A[3]": 20, "sigma[1]": 0.05, "sigma[3]": 0.4})
    found = result.parameters().loc[truth.index]
    assert (np.abs(found["median"] - truth) < 3 * found["sd"]).all()
    assert (result.selected, result.converged) == ("iid+slow", True)
    band = result.predict([1.0], observation=True).set_index("experiment")
    assert np.ptp(band.loc["3", ["lower", "upper"]]) > 5 * np.ptp(band.loc["1", ["lower", "upper"]])
    assert "could not be drawn" not in result.to_html()


def test_columns_side_by_side_become_experiments():
    wide = decays([5, 10], [30] * 2).pivot(index="time", columns="experiment", values="y")
    options = Options(value=["a", "b"], per_experiment="A")
    problem = prepare(fading(10), wide.set_axis(["a", "b"], axis=1), options)
    assert list(problem.priors) == ["A[a]", "A[b]", "k"]


@pytest.mark.parametrize(
    ("lengths", "selected"),
    [([1] * 14, "iid"), ([3, 2, 1, 5, 4, 2], "iid"), ([40, 1, 2, 3], "iid+slow")],
)
def test_short_series_get_no_more_noise_model_than_they_support(lengths, selected):
    result = lagfit.fit(
        fading(10), decays([10] * len(lengths), lengths, seed=1), experiment=1, **QUICK
    )
    found = result.parameters().loc["k"]
    assert (result.selected, result.converged) == (selected, True)
    assert result.summary["observations"] == sum(lengths)
    assert abs(found["median"] - 0.3) < 3 * found["sd"]
    assert "model_misfit" not in result.flags


@pytest.mark.parametrize("shared", [0, 0.3])
def test_repeated_times_are_fitted_and_their_independence_is_checked(shared):
    rng, time = np.random.default_rng(0), np.repeat(np.linspace(0, 10, 25), 4)
    y = (
        10 * np.exp(-0.3 * time)
        + 0.1 * rng.normal(size=100)
        + shared * np.repeat(rng.normal(size=25), 4)
    )
    result = lagfit.fit(fading(10), (time, y), noise="iid", **QUICK)
    assert result.summary["observations"] == 100
    assert any("share their errors" in text for text in result.warnings) == bool(shared)
    if not shared:
        assert result.parameters().loc["sigma", "median"] == pytest.approx(0.1, rel=0.15)


def test_logistic_wells_with_a_baseline_and_their_own_rates():
    time, rates = np.linspace(0, 20, 30), {"A1": 0.4, "A2": 0.9}
    data = pd.concat(
        pd.DataFrame(
            {"experiment": well, "time": time, "od": 0.1 + 1 / (1 + 99 * np.exp(-r * time))}
        )
        for well, r in rates.items()
    )
    values = {"kappa": 1, "x0": 0.01, "baseline": 0.1, "r[A1]": 0.4, "r[A2]": 0.9}
    for solver in ("closed", "rk45"):
        ours = signal_of(
            "logistic",
            data,
            values,
            per_experiment="r",
            settings={"baseline": "yes", "solver": solver},
        )
        np.testing.assert_allclose(ours, data["od"], rtol=2e-4)


@pytest.mark.parametrize("baseline", [0, 0.09])
def test_a_baseline_is_suggested_where_there_is_one(baseline):
    time = np.linspace(0, 24, 145)
    noise = 0.004 * np.random.default_rng(0).normal(size=145)
    data = time, baseline + 1 / (1 + 99 * np.exp(-0.5 * time)) + noise
    quick = QUICK | {"noise": "iid"}
    assert ("baseline" in lagfit.fit("logistic", data, **quick).flags) == bool(baseline)
    found = lagfit.fit("logistic", data, settings={"baseline": True}, **quick).parameters()
    truth = pd.Series({"r": 0.5, "baseline": baseline})
    assert (np.abs(found["median"] - truth) / found["sd"]).max() < 3


def two_cells():
    """Each with its own protocol, reversal potential and conductance; and their clean currents."""
    parts = []
    for cell, protocol, e_k, g_kr in [
        ("x", "staircase", -85, 5e4),
        ("y", "staircase-kemp", -92, 9e4),
    ]:
        settings = {"protocol": protocol, "e_k": e_k, "ramp_resolution": 4}
        alone = lagfit.simulate(
            "herg", {"g_kr": g_kr, "sigma": 0}, times="0.02:15.3:60", settings=settings
        )
        parts.append(alone.assign(experiment=cell, p=protocol, reversal=e_k))
    options = {"per_experiment": "g_kr", "settings_from": {"protocol": "p", "e_k": "reversal"}}
    return pd.concat(parts), options | {"settings": {"ramp_resolution": 4, "mask": 0}}


def test_cells_with_their_own_protocols_match_each_cell_alone():
    data, options = two_cells()
    values = {**lagfit.models.herg.MODEL.example, "g_kr[x]": 5e4, "g_kr[y]": 9e4}
    np.testing.assert_allclose(
        signal_of("herg", data, values, **options), data["current (pA)"], atol=1e-8
    )


def test_a_loguniform_prior_and_a_start_on_its_bound():
    prior = parse_prior("loguniform(0.001, 10)", "k")
    data, options = (
        decays([10], [30]),
        Options(priors={"k": "loguniform(0.001, 10)"}, start={"k": 0.001}),
    )
    problem = prepare(fading(10), data, options)
    assert 0.001 < prior.constrain(first_start(problem)[1]) < 0.00102
    flat = prepare(fading(10), data, Options(priors={"k": "uniform(0.001, 10)"}))
    ours, other = (Density(Posterior.iid(each)) for each in (problem, flat))
    for z in np.array([[2.3, -3.5, -1], [2.3, 0.4, 1]]):
        expected = stats.loguniform(0.001, 10).logpdf(prior.constrain(z[1]))
        assert ours(z)[0] - other(z)[0] + prior.log_constant == pytest.approx(expected)
    with pytest.raises(lagfit.InputError, match="positive"):
        parse_prior("loguniform(0, 1)", "k")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"SS": 1}, "SS is 1 in a row that is no dose"),
        ({"ADDL": 2, "II": 12}, "ADDL is 2 in a row that is no dose"),
        ({"RATE": -2}, "modelled duration"),
        ({"EVID": 7}, "EVID is 7"),
        ({"AMT": 5}, "no dose; set EVID"),
        ({"CMT": lambda d: 1 + d.index % 2}, "CMT 2, which is no state"),
        ({"ID": lambda d: d["ID"].where(d.index != 3)}, "row 4: no experiment is named"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(change, message):
    with pytest.raises(lagfit.InputError, match=message):
        prepare(dosing.MODEL, dosing.study().assign(**change), Options())


def test_doses_that_the_model_does_not_take_are_named():
    data, prior = dosing.study(), {"k": "lognormal(0, 1)"}
    closed = lagfit.Model(parameters=prior, outputs={"DV": "10 * exp(-k * t)"})
    alone = prepare(closed, data[data["ID"] == "a"].drop(columns="EVID"), Options())
    assert (len(alone.observed), list(alone.dataset.cautions)) == (40, [])
    assert "differ in time or size" in prepare(closed, data, Options()).dataset.cautions[0].text
    states = {"x": {"initial": "0", "rate": "u - k * x"}}
    held = lagfit.Model(parameters=prior, inputs={"u": "AMT"}, states=states, outputs={"DV": "x"})
    (caution,) = prepare(held, data[data["ID"] == "a"], Options()).dataset.cautions
    assert 'dose = "AMT"' in caution.text


def test_a_python_function_is_pointed_elsewhere():
    with pytest.raises(lagfit.InputError, match=r"lagfit\.Model.*diagnose"):
        lagfit.fit(lambda t, k: k * t, (np.arange(20), np.arange(20)))
