"""PEtab and SBML, against closed forms and the format's own conformance cases."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats

import lagfit
import problems
from cases import QUICK
from lagfit.errors import InputError
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.embedded import Density
from lagfit.models.posterior import Posterior
from lagfit.models.sbml.collection import published_problems
from lagfit.runtime.progress import silent
from lagfit.workflow.options import Options, generator
from lagfit.workflow.prepare import prepare

A_ALONE = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>A</ci></math>'
SYMBOL = (
    '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'
)


@pytest.fixture
def published():
    folder = Path(os.environ.get("LAGFIT_PETAB", "no folder"))
    if not (folder / "suite").is_dir():
        required = os.environ.get("LAGFIT_REQUIRE_RECORDINGS")
        (pytest.fail if required else pytest.skip)("no PEtab problems here: set LAGFIT_PETAB")
    return folder


@pytest.mark.long
@pytest.mark.parametrize("case", [f"{n:04}" for n in range(1, 21)])
def test_the_conformance_cases(case, published, cli):
    folder = published / "suite" / case
    right = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    status, output, _ = cli("evaluate", folder / f"_{case}.yaml", "--json")
    found = json.loads(output)
    assert status == 0
    for key in ("llh", "chi2"):
        assert found[key] == pytest.approx(right[key], abs=right[f"tol_{key}"])
    simulations = pd.read_csv(folder / "_simulations.tsv", sep="\t")["simulation"]
    np.testing.assert_allclose(found["simulations"], simulations, atol=right["tol_simulations"])


@pytest.mark.long
def test_rahmans_profiles_are_pypestos_where_a_first_valley_ends_too_soon(published):
    """Those of `benchmarks/profiles.py`, with libRoadRunner."""
    (path,) = published.glob("benchmarks/Rahman*/*.yaml")
    table = lagfit.fit(path, noise="iid", method="profile").table()
    assert table.loc["infected_weak_transmission_rate_relative", "open"] == "lower upper"
    lowest = table.loc["infected_moderate_transmission_rate", "lower"]
    assert lowest == pytest.approx(0.000898, rel=0.02)


@pytest.mark.long
def test_boehms_optimum_is_found_past_its_plateau(published):
    (path,) = published.glob("benchmarks/Boehm*/*.yaml")
    problem = prepare(path, None, Options())
    curve = fit_accurately(problem.starting_at({}), generator(1), silent)
    assert curve.problem.solver.method == "bdf"
    found = -stats.norm.logpdf(curve.residuals, 0, curve.problem.sd).sum()
    assert found == pytest.approx(138.22, abs=0.1)


@pytest.mark.long
def test_crauste_ends_no_worse_than_its_nominal_parameters(published):
    (path,) = published.glob("benchmarks/Crauste*/*.yaml")
    curve = fit_accurately(prepare(path, None, Options()), generator(1), silent)
    found = stats.norm.logpdf(curve.residuals, 0, curve.problem.sd).sum()
    assert found > lagfit.evaluate(path)["llh"] - 0.1


def test_the_problems_that_have_names_have_their_hashes(published):
    named = published_problems()
    assert [each.fetch()[0].suffix for each in named.values()] == [".yaml"] * len(named)
    assert lagfit.evaluate("Boehm_JProteomeRes2014")["llh"] == pytest.approx(-138.222, abs=1e-3)


@pytest.mark.long
def test_every_published_problem_that_loaded_goes_on_loading(published):
    paths, refused = sorted(published.glob("benchmarks/*/*.yaml")), {}
    for path in paths:
        try:
            prepare(path, None, Options())
        except InputError as error:
            refused[path.parent.name.partition("_")[0]] = str(error)
    beyond_the_limits = {"Chen", "Froehlich", "Lang", "Liu", "Smith"}
    assert {name: why for name, why in refused.items() if name not in beyond_the_limits} == {}
    assert len(paths) - len(refused) >= len(published_problems())


def test_stans_density_is_the_problems_own(tmp_path):
    path, y = problems.write(tmp_path, noiseFormula="noiseParameter1_a + 0.01 * A")
    posterior = Posterior.iid(prepare(path, None, Options()))
    density, gaps = Density(posterior), []
    for z in np.random.default_rng(0).normal(0, 0.5, (4, len(posterior.priors))):
        z[3:] = 0
        k, gain, sd = values = posterior.constrain(z)[:3]
        normal = stats.norm(problems.signal(k, gain), sd + 0.01 * problems.signal(k, 1))
        stretch = np.log((values - 0.01) * (10 - values) / values).sum()
        gaps.append(density(z)[0] - normal.logpdf(y).sum() - stretch)
    assert np.ptp(gaps) < 0.1


@pytest.mark.long
def test_a_problem_is_fitted_stored_and_exported(tmp_path, cli):
    path, y = problems.write(tmp_path, rho=0.8)
    lagfit.fit(path, out=tmp_path / "out", noise="ar1", **QUICK)
    result = lagfit.load(tmp_path / "out")
    best, covariance = optimize.curve_fit(lambda _, *x: problems.signal(*x), y, y, [0.5, 2])
    iid = result.parameters("iid").loc[["k", "gain"]]
    assert result.converged
    assert (np.abs(iid["median"] - best) < 0.3 * iid["sd"]).all()
    np.testing.assert_allclose(iid["sd"], np.sqrt(np.diag(covariance)), rtol=0.15)
    assert 4 < result.summary["fits"]["ar1"]["vir"]["k"]["empirical"] < 18  # 9 in theory
    assert "could not be drawn" not in (tmp_path / "out" / "report.html").read_text()
    assert len(result.predict()) == len(y)
    assert cli("export", path, "--noise", "ar1", "--out", tmp_path / "stan")[0] == 0


def test_a_pulse_in_time_is_not_stepped_over(tmp_path):
    during = f"<apply><lt/><cn>5.01</cn>{SYMBOL.format('time')}<cn>5.02</cn></apply>"
    pieces = f"<piece><cn>100</cn>{during}</piece><otherwise><cn>0</cn></otherwise>"
    pulse = f"<piecewise>{pieces}</piecewise>"
    found = lagfit.evaluate(problems.write(tmp_path, feed=pulse)[0])["simulations"]
    after = np.exp(-0.5 * (problems.TIME - 5.02)) * (problems.TIME > 5.02)
    np.testing.assert_allclose(found[:120], -200 * np.expm1(-0.005) * after, atol=1e-6)


def event(trigger, variable, value):
    maths = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    return (
        '<event useValuesFromTriggerTime="true"><trigger initialValue="false" persistent="true">'
        f'{maths(trigger)}</trigger><listOfEventAssignments><eventAssignment variable="{variable}">'
        f"{maths(value)}</eventAssignment></listOfEventAssignments></event>"
    )


def after(time):
    return f"<apply><geq/>{SYMBOL.format('time')}<cn>{time}</cn></apply>"


def test_events_at_fixed_times(tmp_path):
    events = event(after(3), "A", "<apply><plus/><cn>4</cn><ci>A</ci></apply>")
    events += event(after(8.05), "feed", "<cn>0</cn>")
    path, _ = problems.write(tmp_path, more=f"<listOfEvents>{events}</listOfEvents>")
    t, found = problems.TIME, lagfit.evaluate(path)["simulations"]
    change = 4 * np.exp(-0.5 * (t - 3)) * (t >= 3) + 6 * np.expm1(-0.5 * (t - 8.05)) * (t > 8.05)
    np.testing.assert_allclose(found[:120], problems.signal(0.5, 2)[:120] + change, rtol=1e-6)
    rested = problems.signal(0.5, 2)[120:]
    np.testing.assert_allclose(found[120:140], rested[:20], rtol=1e-6)


@pytest.mark.parametrize(
    ("trigger", "value", "named"),
    [
        ("<apply><gt/><ci>A</ci><cn>1</cn></apply>", "<cn>0</cn>", "state-triggered events"),
        (after(3), "<ci>k</ci>", "not a fixed number"),
        (after(0), "<cn>0</cn>", "the very start"),
    ],
)
def test_other_events_are_refused(trigger, value, named, tmp_path):
    more = f"<listOfEvents>{event(trigger, 'A', value)}</listOfEvents>"
    with pytest.raises(InputError, match=named):
        lagfit.evaluate(problems.write(tmp_path, more=more)[0])


def test_sbml_in_utf16(tmp_path):
    path, _ = problems.write(tmp_path)
    usual, text = lagfit.evaluate(path), (tmp_path / "model.xml").read_text()
    (tmp_path / "model.xml").write_text(text.replace("UTF-8", "UTF-16"), encoding="utf-16")
    assert lagfit.evaluate(path) == usual


def test_a_model_file_takes_its_equations_from_sbml(tmp_path):
    problems.write(tmp_path)
    (tmp_path / "model.toml").write_text(
        '[sbml]\nfile = "model.xml"\n[parameters]\nk = "lognormal(0, 1)"\n[outputs]\ny = "A"\n'
    )
    data = lagfit.simulate(tmp_path / "model.toml", {"k": 0.2, "sigma": 1e-9}, times="0.1:12:120")
    np.testing.assert_allclose(data["y"], problems.signal(0.2, 1)[:120], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"feed": f"<apply>{SYMBOL.format('delay')}<ci>A</ci><cn>1</cn></apply>"}, "delays"),
        (
            {"more": '<listOfEvents><event useValuesFromTriggerTime="true"/></listOfEvents>'},
            "events",
        ),
        (
            {"more": f"<listOfRules><algebraicRule>{A_ALONE}</algebraicRule></listOfRules>"},
            "algebraic rules",
        ),
        ({"more": "<unclosed>"}, "not valid SBML"),
        ({"noiseDistribution": "laplace"}, "laplace noise"),
        ({"observableFormula": "A; } reject(1); {"}, "no formula"),
        ({"observableFormula": "print(A)"}, "the function 'print'"),
        ({"observableFormula": "B"}, "'B' is nothing that the model"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, named, tmp_path):
    with pytest.raises(InputError, match=named):
        lagfit.evaluate(problems.write(tmp_path, **change)[0])


def test_other_versions_and_missing_packages_are_named(tmp_path, monkeypatch):
    path, _ = problems.write(tmp_path)
    path.write_text(problems.INDEX.replace(": 1", ": 2.0.0"))
    with pytest.raises(InputError, match="PEtab 2"):
        lagfit.evaluate(path)
    monkeypatch.setitem(sys.modules, "petab.v1", None)
    with pytest.raises(InputError, match="`petab` extra"):
        lagfit.evaluate(path)
