"""SBML's rules in a model file, against closed forms."""

import math

import libsbml
import numpy as np
import pytest

import lagfit
from lagfit.errors import InputError
from lagfit.inference.embedded import Density
from lagfit.models.posterior import Posterior
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare
from sbml_files import Sbml, decay

TIME = np.array([0.0, 1, 2, 3])


def assert_curves(model, *right, times=TIME, **values):
    found = lagfit.simulate(model, {"sigma": 0, **values}, times=times)
    for i, curve in enumerate(right):
        np.testing.assert_allclose(found[f"y{i}"], curve, rtol=1e-6, atol=1e-9, err_msg=f"y{i}")


def test_stoichiometries_and_conversion_factors_scale_the_change_of_amount(tmp_path):
    sbml = Sbml(size=2, usual=3, own=5)
    sbml.model.setConversionFactor("usual")
    sbml.species("A", 0).reaction("a", "1", makes="A", Id="assigned").initial("assigned", "own - 1")
    sbml.species("B", 0, ConversionFactor="own").reaction("b", "1", makes="B", Id="growing")
    sbml.rule("growing", "time")
    sbml.species("C", 1, HasOnlySubstanceUnits=True)
    sbml.reaction("c", "plain", makes="C", Id="plain", Stoichiometry=7)
    model = sbml.as_model(tmp_path, "A", "B", "C", "c")
    assert_curves(model, 4 * 3 * TIME / 2, 5 * TIME**2 / 4, 2 + 49 * 3 * TIME, 7)


def test_level_2_has_its_stoichiometry_as_a_formula_or_a_fraction(tmp_path):
    sbml = Sbml(level=(2, 4), n=3).species("A", 0).species("B", 0)
    sbml.reaction("a", "1", makes="A").reaction("b", "1", makes="B", Denominator=4)
    formula = sbml.model.getReaction("a").getProduct(0).createStoichiometryMath()
    formula.setMath(libsbml.parseL3Formula("2 * n"))
    assert_curves(sbml.as_model(tmp_path, "A", "B"), 6 * TIME, TIME / 4)


def test_mathmls_functions(tmp_path):
    right = {
        "floor(-x)": -3,
        "ceil(x)": 3,
        "quotient(-7, x)": -2,
        "rem(-7, x)": -2,
        "factorial(2 * x)": 120,
        "xor(x, true, x > 1)": 1,
        "implies(x > 1, x > 3)": 0,
        "and(x)": 1,
        "arcsinh(-x)": math.asinh(-2.5),
        "arccosh(x)": math.acosh(2.5),
        "arctanh(1 / x)": math.atanh(0.4),
        "arcsech(1 / x)": math.acosh(2.5),
        "arccsch(-x)": math.asinh(-0.4),
        "arccoth(-x)": math.atanh(-0.4),
        "arcsec(x)": math.acos(0.4),
        "arccsc(x)": math.asin(0.4),
        "arccot(x)": math.atan(0.4),
        "less(y, x)": 7.5,  # with its arguments' names the other way round
    }
    sbml = Sbml(x=2.5, y=10, **{f"p{i}": None for i in range(len(right))})
    sbml.function("less", "lambda(x, y, x - y)")
    for i, formula in enumerate(right):
        sbml.rule(f"p{i}", formula)
    each = " + ".join(f"(t == {i}) * p{i}" for i in range(len(right)))
    assert_curves(sbml.as_model(tmp_path, each), list(right.values()), times=range(len(right)))


@pytest.mark.long
def test_floor_in_a_rate_is_solved_and_differentiated(tmp_path):
    sbml = Sbml(k=1).species("A", 0).reaction("feed", "k * floor(time)", makes="A")
    path = sbml.as_problem(tmp_path, [("", "c", t) for t in TIME])
    right = np.array([0, 0, 1, 3])
    np.testing.assert_allclose(lagfit.evaluate(path)["simulations"], right, atol=1e-6)
    posterior = Posterior.iid(prepare(path, None, Options()))
    slope = Density(posterior)(np.zeros(len(posterior.priors)))[1][0]  # at k = 4.5, mid-range
    assert slope == pytest.approx((1 - 4.5 * right) @ right * 9 / 4, rel=1e-3)


def test_what_is_empty_or_unused_is_no_obstacle(tmp_path):
    sbml = decay(late=0, blank=None).rule("late", "delay(A, 1)").initial("k", None).rate("A", None)
    assert_curves(sbml.as_model(tmp_path, "A"), np.exp(-TIME))
    for name, cause in [("late", "support delays"), ("blank", "'blank' has no value")]:
        with pytest.raises(InputError, match=cause):
            sbml.as_model(tmp_path, f"2 * {name}")


def test_events_at_their_exact_time_and_together(tmp_path):
    sbml = Sbml(strict=1, loose=1, once=1, twice=1, half=0.5)
    sbml.event("time > 1", "strict", "5").event("2 * half <= time", "loose", "loose - half")
    for _ in range(2):
        sbml.event("time >= 1", "once", "once + 1")
        sbml.event("time >= 1", "twice", "1 + twice", from_trigger_time=False)
    model = sbml.as_model(tmp_path, "strict", "loose", "once", "twice")
    assert_curves(model, [1, 1, 5, 5], [1, 0.5, 0.5, 0.5], [1, 2, 2, 2], [1, 3, 3, 3])
    with pytest.raises(InputError, match="half"):  # which would leave the events as they were
        lagfit.simulate(model, times=TIME, settings={"half": 1})


def test_initial_assignments_hold_at_the_model_files_start(tmp_path):
    model = decay().initial("A", "time").as_model(tmp_path, "A", time={"start": 2})
    assert_curves(model, 2 * np.exp(-TIME), times=2 + TIME)


def test_a_model_in_molar_units_is_solved_as_closely(tmp_path):
    model = decay().initial("A", "1e-12").as_model(tmp_path, "1e12 * A")
    assert_curves(model, np.exp(-3 * TIME), times=3 * TIME)


def local(*reactions, **parameters):
    sbml = Sbml(**parameters).species("A", 1)
    for key in reactions:
        sbml.reaction(key, "k * A", "A", local={"k": 1})
    return sbml


def test_a_model_files_parameter_replaces_a_local_one(tmp_path):
    own = dict.fromkeys(["k", "second_k"], "normal(0, 1)")
    model = local("first", "second").as_model(tmp_path, "A", parameters=own)
    assert_curves(model, np.exp(-2.25 * TIME), k=2, second_k=0.25)


@pytest.mark.parametrize(
    ("sbml", "tables", "named"),
    [
        (local("a", "b"), {"constants": {"k": 2}}, "several meanings.*a_k, b_k"),
        (local("a", k=3), {"constants": {"k": 2}}, "several meanings.*a_k"),
        (decay(), {"constants": {"loss": 2}}, "'loss' varies"),
        (decay(), {"inputs": {"cell": {"table": [[0, 1], [1, 2]]}}}, "whose size changes"),
        (decay(t=3), {"expressions": {"x": "2 * t"}}, "its own 't'; write id_t"),
        (decay().rule("k", "2").initial("A", "k"), {"expressions": {"k": "3"}}, "uses 'k'"),
        (decay().rule("A", "2"), {}, "'A' is changed by both a rule and a reaction"),
        (decay().rate("A", "2"), {}, "'A' is changed by both a rule and a reaction"),
        (decay().rule("k", "2").rate("k", "1"), {}, "'k' has two rules"),
        (decay().rule("k", "2").event("time > 1", "k", "1"), {}, "rule and an event"),
        (decay().rule("K", "2"), {}, "'K' is assigned, but not defined"),
        (decay().reaction("b", "1", "B"), {}, "'B' is in a reaction, but is no species"),
        (decay(A=2), {}, "'A' is defined twice"),
        (decay().reaction("b", None, "A"), {}, "'b' has no kinetic law"),
        (decay(j=1).rule("k", "j").rule("j", "k"), {}, r"circle \(k -> j -> k\)"),
        (decay(k=math.inf), {}, "the number inf, which is the value of 'k'"),
        (decay().rule("k", "rateOf(A)"), {}, "rateOf"),
        (decay().rule("cell", "1 + loss"), {}, "whose size changes"),
        (decay().event("time > 1", "cell", "2"), {}, "whose size changes"),
        (decay().event("time > 1", "A", "2", delay="1"), {}, "events with a delay"),
        (decay().event("time^2 > 1", "A", "2"), {}, "trigger is neither"),
        (decay().event("time > k", "A", "2"), {"constants": {"k": 2}}, "time is not a fixed"),
        (decay().event("time > 1", "A", "2").event("time > 1", "A", "3"), {}, "their order"),
        (decay().event("time > 1", "A", "2").event("time > 1", "A", "A + 2"), {}, "their order"),
    ],
)
def test_refusals_name_their_cause(sbml, tables, named, tmp_path):
    with pytest.raises(InputError, match=named):
        sbml.as_model(tmp_path, "A", **tables)


PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="true"'


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        *[
            ('level="3"', f'{PACKAGE.format(name)} level="3"', f"package '{name}'")
            for name in ("qual", "unheard")
        ],
        ('stoichiometry="1"', 'stoichiometry="two"', "not valid SBML"),
        ('boundaryCondition="false"', 'boundaryCondition="True"', "not valid SBML"),
        ("listOfInitialAssignments", "listOfInitialAssignment", "not valid SBML"),
        ("<plus/>", "<add/>", "not valid SBML"),
    ],
)
def test_what_libsbml_would_pass_over_is_refused(old, new, named, tmp_path):
    path = decay().initial("A", "1 + k").write(tmp_path, old, new)
    with pytest.raises(InputError, match=named):
        lagfit.Model(sbml={"file": path}, parameters={"k": "normal(0, 1)"}, outputs={"y": "A"})
