"""A subject's occasions share its random effects, whether or not the time starts again."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lagfit
from dosing import table_of
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

TIMES = np.array([1.0, 2, 4, 6, 8, 12])
RATES = 0.2 * np.exp(0.3 * np.random.default_rng(1).normal(size=6))
TABLES = {
    "parameters": {"k": {"prior": "lognormal(-1.5, 2)", "spread": True}},
    "states": {"A": {"initial": "10", "rate": "-k * A", "dose": "AMT"}},
    "outputs": {"DV": "A"},
    "derived": {"half_life": "log(2) / k"},
}
MODEL = lagfit.Model(**TABLES)


def crossover(rates=RATES, periods=3):
    """Each period begins with a reset and a dose at time 2, and the time starts again."""
    rng, rows = np.random.default_rng(2), []
    for subject, k in enumerate(rates, 1):
        for period in range(periods):
            rows.append((subject, period, 2.0, 4, 90, np.nan))
            values = 100 * np.exp(-k * TIMES) + rng.normal(size=len(TIMES))
            rows += [(subject, period, 2 + t, 0, 0, y) for t, y in zip(TIMES, values, strict=True)]
    return pd.DataFrame(rows, columns=["ID", "P", "TIME", "EVID", "AMT", "DV"])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """As it comes back from its folder."""
    result = lagfit.fit(MODEL, crossover().drop(columns="P"), noise="iid", engine="embedded")
    result.save(folder := tmp_path_factory.mktemp("crossover"))
    return lagfit.load(folder)


def test_the_interval_is_that_of_the_subjects_and_not_of_their_occasions(fitted):
    found = fitted.summary["fits"]["iid"]["parameters"]
    logs = np.log(RATES)
    student = stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs))
    ours = np.log([found["k"]["lower"], found["k"]["upper"]])
    np.testing.assert_allclose(ours, student, atol=0.1 * np.ptp(student))
    assert [name for name in found if "[" in name] == [
        f"{name}[{subject}]" for name in ("k", "half_life") for subject in range(1, 7)
    ]
    own = [found[f"k[{subject}]"]["median"] for subject in range(1, 7)]
    np.testing.assert_allclose(own, RATES, rtol=0.03)


def test_an_occasion_is_predicted_with_its_subjects_value(fitted):
    right = 100 * np.exp(-RATES[1] * 5)
    later = fitted.predict(times=[0, 7], experiment="2 (3)")
    np.testing.assert_allclose(later["median"], [10, right], rtol=0.03)
    occasion = " 2,2,4,90 2,7,0,0"
    more = fitted.predict(at=table_of("ID,TIME,EVID,AMT" + 4 * occasion), experiment="2 (4)")
    np.testing.assert_allclose(more[["lower", "upper"]].iloc[-1], right, rtol=0.05)


def test_a_table_moves_a_subjects_start_only_if_it_has_the_doses(fitted):
    times = fitted.predict(at=table_of("ID,TIME,EVID 2,7,0 2,8,0"))
    np.testing.assert_allclose(times["median"], 100 * np.exp(-RATES[1] * np.r_[5, 6]), rtol=0.03)
    doses = fitted.predict(at=table_of("ID,TIME,EVID,AMT 2,7,1,40 2,8,0,0"))
    np.testing.assert_allclose(doses["median"], [50 * np.exp(-RATES[1])], rtol=0.03)


def test_a_simulated_subject_keeps_its_value():
    design = crossover().drop(columns="DV")
    made = lagfit.simulate(MODEL, {"sigma": 0, "k_spread": 0.5}, at=design).dropna()
    last = made[made["TIME"] == 14].groupby("ID")["DV"]
    assert last.std().max() < 1e-6 < 1 < last.mean().std()


def subjects(table, model=MODEL, **options):
    problem = prepare(model, table, Options(**options))
    return list(problem.population["k"].labels) if problem.population else []


def test_an_id_that_comes_back_is_a_new_subject_unless_a_column_marks_its_occasions():
    by_period = crossover(RATES[:2], 2).sort_values("P", kind="stable")
    problem = prepare(MODEL, by_period.drop(columns="P"), Options())
    assert problem.subjects == ["1", "1 (2)", "2", "2 (2)"]
    assert any("occasions in a column OCC" in note for note in problem.dataset.notes)
    assert subjects(by_period.rename(columns={"P": "OCC"})) == ["1", "2"]


def test_one_subject_is_no_population_unless_its_occasions_are_asked_for():
    alone = crossover(RATES[:1]).drop(columns="P")
    assert subjects(alone) == []
    assert subjects(alone, population="k") == ["1", "1 (2)", "1 (3)"]


def test_a_quantity_that_differs_between_occasions_is_given_for_each():
    more = {"constants": {"w": {"column": "P"}}, "derived": {"x": "k * (1 + w)"}}
    problem = prepare(lagfit.Model(**TABLES | more), crossover(RATES[:2], 2), Options())
    draws = {"k": np.array([0.1]), "k_effect[1]": np.array([0.0]), "k_effect[2]": np.log([3.0])}
    found = {name: each(draws)[0] for name, each in problem.derived.items()}
    right = {"k[1]": 0.1, "k[2]": 0.3, "x[1]": 0.1, "x[1 (2)]": 0.2, "x[2]": 0.3, "x[2 (2)]": 0.6}
    assert found == pytest.approx(right)


def test_a_time_that_goes_back_is_cured_by_a_reset():
    table = crossover(RATES[:2], 2).drop(columns="P")
    with pytest.raises(lagfit.InputError, match="next occasion, begin that with a row of EVID 3"):
        subjects(table.drop(index=7))
    table.loc[7, ["EVID", "AMT"]] = 3, 0
    assert subjects(table) == ["1", "2"]
