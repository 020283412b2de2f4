"""What PEtab's tables mean, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import lagfit
from lagfit.errors import InputError
from lagfit.inference.embedded import Density
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from sbml_files import Sbml, decay

INF, TWO = np.inf, [("", "c", 0), ("", "c", 1)]


def assert_simulations(path, right):
    np.testing.assert_allclose(lagfit.evaluate(path)["simulations"], right, rtol=1e-6)


def test_a_steady_state_is_not_the_start_that_its_condition_sets(tmp_path):
    sbml = decay().reaction("feed", "2", makes="A")
    measured = [("", "c", 1), ("", "c", INF), ("c", "c", 0)]
    assert_simulations(sbml.as_problem(tmp_path, measured, {"A": [7]}), [2 + 5 / np.e, 2, 7])


def test_a_steady_state_follows_later_feeds_and_events(tmp_path):
    sbml = decay(more=0).reaction("feed", "piecewise(2, time > 5, 0) + more", makes="A")
    sbml.event("time >= 7", "more", "3")
    sbml.species("kept", 0).reaction("pulse", "piecewise(10, time < 4, 0)", makes="kept")
    path = sbml.as_problem(tmp_path, [("", "c", 1), ("", "c", INF)], observableFormula="A + kept")
    assert_simulations(path, [1 / np.e + 10, 5 + 40])


@pytest.mark.long
def test_a_distant_steady_state_has_its_gradient(tmp_path):
    sbml = decay().reaction("feed", "piecewise(2, time > 5, 0)", makes="A")
    posterior = Posterior.iid(
        prepare(sbml.as_problem(tmp_path, [*TWO, ("", "c", INF)]), None, Options())
    )
    slope = Density(posterior)(np.zeros(len(posterior.priors)))[1][0]
    k = 4.5  # the middle of its range, where it moves by 9 / 4 for each unconstrained unit
    right = -(1 - np.exp(-k)) * np.exp(-k) - (1 - 2 / k) * 2 / k**2
    assert slope == pytest.approx(right * 9 / 4, rel=1e-3)


def test_a_steady_state_after_pre_equilibration_keeps_what_is_conserved(tmp_path):
    sbml = decay().species("B", 0).reaction("gain", "k * A", makes="B")
    conditions = {"conditionId": ["first", "c"], "A": [3, 4]}
    path = sbml.as_problem(tmp_path, [("first", "c", INF)], conditions, observableFormula="B")
    assert_simulations(path, [7])


def test_a_state_that_never_settles_has_no_steady_state(tmp_path):
    sbml = Sbml(k=1).species("A", 0).reaction("feed", "piecewise(k, time > 5, 0)", makes="A")
    with pytest.raises(InputError, match="must reach a steady state"):
        lagfit.evaluate(sbml.as_problem(tmp_path, [("", "c", 1), ("", "c", INF)]))


def test_a_species_that_no_condition_sets_keeps_its_pre_equilibration(tmp_path):
    sbml = decay(dose=0).reaction("feed", "B + C", makes="A").initial("C", "dose")
    sbml.species("B", 1, BoundaryCondition=True).species("C", 0, BoundaryCondition=True)
    conditions = {"conditionId": ["first", "c"], "B": [3, np.nan], "dose": [10, 20]}
    measured = [("first", "c", 0), ("first", "c", 30), ("", "c", 30)]
    assert_simulations(sbml.as_problem(tmp_path, measured, conditions), [13, 13, 21])


def test_a_condition_names_a_parameter_of_the_model_and_one_value_can_be_evaluated(tmp_path):
    sbml = decay(rate=0, fast=2).reaction("more", "rate * A", "A")
    flat = {"lowerBound": -INF, "upperBound": INF}
    path = sbml.as_problem(tmp_path, TWO[1:], {"rate": ["fast"]}, flat)
    with pytest.raises(InputError, match="too few measurements"):
        lagfit.fit(path)
    found = lagfit.evaluate(path)
    assert found["simulations"] == pytest.approx([np.exp(-3)])
    assert found["llh"] == pytest.approx(stats.norm.logpdf(1, np.exp(-3)))
    assert found["chi2"] == pytest.approx((1 - np.exp(-3)) ** 2)


def prior(kind, scale="lin", lower=0, upper=INF, given="0.5;2"):
    entry = {"objectivePriorType": kind, "objectivePriorParameters": given}
    return entry | {"parameterScale": scale, "lowerBound": lower, "upperBound": upper}


@pytest.mark.parametrize(
    ("parameter", "density"),
    [
        (prior("normal", lower=-INF), stats.norm(0.5, 2).pdf),
        (prior("laplace", "log10"), stats.laplace(0.5, 2).pdf),
        (prior("parameterScaleLaplace", lower=-INF), stats.laplace(0.5, 2).pdf),
        (prior("parameterScaleNormal", "log10"), lambda x: stats.norm.pdf(np.log10(x), 0.5, 2) / x),
    ],
)
def test_priors_with_infinite_bounds(parameter, density, tmp_path):
    path = decay().as_problem(tmp_path, [("", "c", t) for t in range(9)], parameter=parameter)
    found, x = prepare(path, None, Options()).priors["k"], np.array([0.1, 1, 5, 30])
    assert (found.lower, found.upper) == (parameter["lowerBound"], INF)
    assert np.ptp([found.log_density(each) for each in x] - np.log(density(x))) < 1e-9


LOCAL = Sbml().species("A", 1).reaction("loss", "k * A", "A", local={"k": 1})
NO_VALUE = {"conditionId": ["c", "d"], "k": [2, np.nan]}


@pytest.mark.parametrize(
    ("sbml", "tables", "named"),
    [
        (decay(), {"parameter": {"upperBound": INF}}, "flat prior, and a bound that is infinite"),
        (decay(), {"parameter": {"parameterScale": "log"}}, "infinite on its scale"),
        (decay(), {"parameter": prior("normal", given="0;1;2")}, "needs two parameters"),
        (decay(), {"parameter": {"estimate": 2}}, "give 0 or 1"),
        (decay(), {"parameter": {"estimate": 0, "nominalValue": ""}}, "nominal value of k"),
        (decay(), {"parameter": {"priorDistribution": "normal"}}, "'priorDistribution'"),
        (decay().rule("k", "2"), {}, "parameter table has 'k', which a rule"),
        (LOCAL, {}, "local to a reaction.*loss_k"),
        (decay(dose=1), {"conditions": {"Dose": [2]}}, "column 'Dose'.*'dose'"),
        (decay(a=1, b=1).rule("b", "A"), {"conditions": {"a": ["b"]}}, "'b', whose value varies"),
        (
            decay(k=None),
            {"conditions": NO_VALUE, "parameter": {"parameterId": "j"}},
            "'k' has no value",
        ),
        (decay(), {"notes": {"observableTransformation": "log"}}, "in the observable table"),
        (decay(), {"observabletransformation": "log"}, "call it observableTransformation"),
        (decay(), {"notes": {"noiseParameters": 0.1}}, "noiseParameters '0.1', which are more"),
        (decay(), {"notes": {"observableParameters": 2}}, "observableParameters '2'"),
        (decay(), {"observableFormula": "A ** (k + 1) ** 2"}, "power of a power"),
        (decay(), {"observableFormula": "2 A"}, "no formula"),
        (decay(), {"observableFormula": "A + time"}, "time = inf for y"),
    ],
)
def test_what_would_be_ignored_or_misread_is_refused(sbml, tables, named, tmp_path):
    conditions = tables.get("conditions", {}).get("conditionId", ["c"])
    measured = [("", each, t) for each in conditions for t in (0, 1, INF)]
    with pytest.raises(InputError, match=named):
        prepare(sbml.as_problem(tmp_path, measured, **tables), None, Options())


@pytest.mark.parametrize(
    "tables",
    [
        {"notes": {"observableTransformation": "lin", "noiseDistribution": "normal"}},
        {"notes": {"observableTransformation": ["log", ""]}, "observableTransformation": "log"},
        {"notes": {"noiseParameters": 1.0}},
        {"observabletransformation": "lin", "noiseParameters": np.nan},
        {"parameter": prior("normal") | {"priorType": "normal", "priorParameters": "0.5; 2.0"}},
    ],
)
def test_a_redundant_column_that_agrees_changes_nothing(tables, tmp_path):
    found = lagfit.evaluate(decay().as_problem(tmp_path, TWO, **tables))
    error = 1 if "observableTransformation" in tables else 1 - np.exp(-1)
    assert found["llh"] == pytest.approx(stats.norm.logpdf([0, error]).sum())


def test_a_redundant_column_that_differs_is_cured_by_moving_it(tmp_path):
    notes = {"observableTransformation": ["log", "lin"]}
    with pytest.raises(InputError, match=r"has 'lin' in the column.*in the observable table"):
        lagfit.evaluate(
            decay().as_problem(tmp_path, TWO, notes=notes, observableTransformation="log")
        )
    moved = decay().as_problem(tmp_path, TWO, observableTransformation="lin")
    assert lagfit.evaluate(moved)["chi2"] == pytest.approx((1 - np.exp(-1)) ** 2)


def test_version_2_is_refused_and_its_sbml_can_be_used(tmp_path):
    decay().write(tmp_path)
    (path := tmp_path / "problem.yaml").write_text("format_version: 2.0.0\n")
    with pytest.raises(InputError, match=r"PEtab 2.*names its SBML file in \[sbml\]"):
        lagfit.evaluate(path)
    text = '[sbml]\nfile = "model.xml"\n[parameters]\nk = "lognormal(0, 1)"\n[outputs]\ny = "A"'
    (model := tmp_path / "model.toml").write_text(text)
    made = lagfit.simulate(model, {"sigma": 0, "k": 2}, times="0:1:11")
    np.testing.assert_allclose(made["y"], np.exp(-2 * made["time"]), rtol=1e-5)


def test_an_extension_is_refused(tmp_path):
    path = decay().as_problem(tmp_path, TWO)
    path.write_text(path.read_text() + "extensions: {sciml: {version: 1}}\n")
    with pytest.raises(InputError, match="extensions"):
        lagfit.evaluate(path)
