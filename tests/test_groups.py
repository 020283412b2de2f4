"""Comparisons of groups, against Welch's test, the Behrens-Fisher distribution and SciPy's fits."""

import html
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lagfit
from benchmarks import groups
from benchmarks.common import real_folder
from lagfit.inference.accuracy import fit_accurately
from lagfit.inference.embedded import Signal
from lagfit.inference.hessians import bends_at, with_curvature
from lagfit.runtime.progress import silent
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

NASTY = "=1 <b>]/[$x"
TIME = np.arange(12.0)
LINE = lagfit.Model(
    parameters={"a": "normal(0, 100)", "b": "lognormal(0, 3)"},
    outputs={"y": "a + b * t"},
    derived={"doubled": "2 * b", "start": "a - 1"},
)
# Nearly flat in the log of a spread, under which a group's mean has Student's distribution.
FLAT = dict.fromkeys(["a_spread", "b_spread"], "lognormal(-2, 6)")


def lines(sizes, noise=1e-3, seed=0):
    """With each one's a and log b. The second group's b is half as large, and more varied."""
    rng, tables, truth = np.random.default_rng(seed), [], {}
    for k, (group, size) in enumerate(sizes.items()):
        truth[group] = rng.normal([1, np.log(0.5) * k], [0.3, 0.05 + 0.15 * k], (size, 2))
        for a, b in truth[group]:
            y = a + np.exp(b) * TIME + noise * rng.normal(size=len(TIME))
            tables.append(pd.DataFrame({"time": TIME, "y": y, "ID": len(tables), "arm": group}))
    return pd.concat(tables, ignore_index=True), truth


def problem_of(data, model=LINE, **options):
    return prepare(model, data, Options.checked(options))


def behrens_fisher(first, second):
    """Draws of the difference between their means."""
    rng = np.random.default_rng(0)
    a, b = (x.mean() + stats.sem(x) * rng.standard_t(len(x) - 1, 10**6) for x in (first, second))
    return b - a


def agree_with_behrens_fisher(result, truth, reference, group):
    table = result.table()
    for k, (stem, sign, link) in enumerate([("a", "-", np.array), ("b", "/", np.log)]):
        row = table.loc[f"{stem}[{group}]{sign}{stem}[{reference}]"]
        draws = behrens_fisher(truth[reference][:, k], truth[group][:, k])
        exact = np.quantile(draws, [0.5, 0.025, 0.975])
        found = link(row[["estimate", "lower", "upper"]].to_numpy(float))
        np.testing.assert_allclose(found, exact, atol=0.08 * np.ptp(exact))
        chance = max(np.mean(draws > 0), np.mean(draws < 0))
        assert row["sign_probability"] == pytest.approx(chance, abs=0.03)


@pytest.fixture(scope="module")
def study():
    data, truth = lines({"none": 7, NASTY: 5})
    return lagfit.fit(LINE, data, group="arm", priors=FLAT, method="quick"), truth


def test_precise_experiments_give_the_behrens_fisher_interval(study):
    result, truth = study
    agree_with_behrens_fisher(result, truth, "none", NASTY)
    table = result.table()
    for derived, same in [
        ("doubled[{}]/doubled[none]", "b[{}]/b[none]"),
        ("start[{}]-start[none]", "a[{}]-a[none]"),
    ]:
        np.testing.assert_allclose(
            *(table.loc[x.format(NASTY), ["lower", "upper"]].astype(float) for x in (derived, same))
        )


@pytest.mark.long
def test_stans_posterior_gives_it_too():
    data, truth = lines({"none": 7, "drug": 5}, noise=0.01)
    options = {"noise": "iid", "method": "nuts", "engine": "embedded", "threads": 1}
    result = lagfit.fit(LINE, data, group="arm", reference="drug", priors=FLAT, **options)
    assert result.converged
    agree_with_behrens_fisher(result, truth, "drug", "none")


def test_a_stored_result_derives_predicts_and_plans(study, cli, tmp_path):
    result, truth = study
    result.save(tmp_path)
    loaded, draws = lagfit.load(tmp_path), result.arrays[result.selected].draws
    found = loaded.derive(x=f"doubled[{NASTY}] / b[3]").loc["x", ["lower", "upper"]]
    exact = np.quantile(2 * draws[f"b[{NASTY}]"] / draws["b[3]"], [0.025, 0.975])
    np.testing.assert_allclose(found.astype(float), exact)
    assert "b[8]-b[0]" in cli("derive", tmp_path, "b[8]-b[0]")[1]
    for formula, said in [("x=b[nne]", "did you mean 'b[none]'"), ("x=b[1] / b", "needs a label")]:
        status, _, error = cli("derive", tmp_path, formula)
        assert (status, said in error) == (2, True), error
    for group, values in truth.items():
        band = loaded.predict([100.0], experiment=group).iloc[0]
        assert band["median"] == pytest.approx(1 + 100 * np.exp(values[:, 1].mean()), rel=0.03)
    name = f"b[{NASTY}]/b[none]"
    planned = lagfit.plan(loaded, replicates=28).table().loc[name]
    welch = np.hypot(*(stats.sem(x[:, 1]) for x in truth.values()))
    assert planned["sd"] / planned["estimate"] == pytest.approx(welch / 2, rel=0.2)


def test_the_write_up_shows_the_groups_and_their_labels_stay_text(study):
    result, truth = study
    files = result.to_files(bands=False)
    page = files["report.html"].decode()
    assert "could not be drawn" not in page and "<b>" not in page
    assert f"b[{NASTY}]/b[none]" in html.unescape(page).split('id="verdict"')[0]
    table = pd.read_csv(io.BytesIO(files["table.csv"]), index_col=0)
    assert table["sign_probability"].notna().sum() == 4
    assert f"into none (n = 7) and {NASTY} (n = 5)" in result.methods()
    figure = result.figures()["b by group"]
    for dots, values in zip(figure.axes[0].lines[1:], truth.values(), strict=False):
        np.testing.assert_allclose(dots.get_ydata(), np.exp(values[:, 1]), rtol=2e-3)
    figure.savefig(drawn := io.BytesIO(), format="svg")
    ElementTree.fromstring(drawn.getvalue())


def test_a_shared_parameter_has_one_value_and_a_formula_needs_no_priors():
    data, truth = lines({0.5: 4, 2: 4}, noise=0.01)
    data["y"] += 3 - data.groupby("ID")["y"].transform("first")
    result = lagfit.fit("a + b * t", data, group="arm", share="a", reference="2.0", method="quick")
    table = result.table()
    assert [name for name in table.index if name.startswith("a")] == ["a"]
    slopes = [np.exp(x[:, 1]) for x in truth.values()]
    welch = stats.ttest_ind(*slopes, equal_var=False).confidence_interval()
    row = table.loc["b[0.5]-b[2]"]
    assert row["estimate"] == pytest.approx(np.mean(welch), abs=0.01)
    assert 0.8 < (row["upper"] - row["lower"]) / np.ptp(welch) < 1.6
    assert "b[ID 2]" in table.index  # as b[2] is a group's


def test_groups_of_one_are_warned_of():
    data = lines({"none": 1, "drug": 1}, noise=0.05)[0]
    result = lagfit.fit(LINE, data, group="arm", method="quick")
    slopes = [np.polyfit(x["time"], x["y"], 1)[0] for _, x in data.groupby("ID")]
    assert result.table().loc["b[drug]/b[none]", "estimate"] == pytest.approx(
        slopes[1] / slopes[0], rel=1e-3
    )
    assert (
        "leave out the differences between repeats"
        in result.warnings[result.flags.index("unreplicated")]
    )
    assert "one experiment in each group" in result.verdict
    mixed = problem_of(lines({"none": 1, "drug": 3})[0], group="arm")
    assert [*mixed.spread_priors] == ["a_spread[drug]", "b_spread[drug]"]
    assert "those in 'drug'" in mixed.cautions[-1].text


def test_each_experiment_gets_its_groups_value_in_stan():
    data = lines({"x": 2, "y": 3})[0].sort_values("ID", key=lambda i: i % 2, kind="stable")
    problem = problem_of(data, group="arm")
    z = dict(zip(problem.priors, np.random.default_rng(0).normal(size=14), strict=True))
    expected = [
        z[f"a[{arm}]"] + z[f"a_effect[{i}]"] + np.exp(z[f"b[{arm}]"] + z[f"b_effect[{i}]"]) * t
        for t, _, i, arm in data.itertuples(index=False)
    ]
    np.testing.assert_allclose(Signal(problem)(np.array([*z.values()])), expected)


def test_parameters_in_order_start_so():
    model = lagfit.Model(
        parameters={"a": "normal(0, 9)", "b": {"prior": "normal(0, 9)", "upper": "a"}},
        outputs={"y": "a + b * t"},
    )
    problem = problem_of(lines({"x": 2, "y": 2})[0].eval("y = y + 5"), model, group="arm")
    assert problem.starts.values["a[y]"] == pytest.approx(6, abs=0.5)
    assert "not held so" in problem.notes[-1]


def test_labels_that_repeat_in_each_group_are_different_experiments():
    data = lines({"x": 2, "y": 2})[0].eval("ID = ID % 2").rename(columns={"ID": "dish"})
    for named in ("experiment", "replicate"):
        dataset = problem_of(data, group="arm", **{named: "dish"}).dataset
        assert dataset.groups == {"x": ["0 x", "1 x"], "y": ["0 y", "1 y"]}
        assert "not paired" in dataset.notes[-1]


WELLS = {"A1": "none", "A2": "none", "A3": "Blank", "B1": "drug 1", "B2": "drug 1", "B3": "Blank"}
MAPS = {
    "shape": ",1,2,3,4\nA,none,none,Blank,\nB,drug 1,drug 1,Blank\nC,,,,\n",
    "shape with a title": "My plate\n\n1\t2\t3\nA\tnone\tnone\tBlank\nB\tdrug 1\tdrug 1\tBlank\n",
    "list": "treatment;Well\n" + "".join(f"{x};{k[0]}0{k[1]}\n" for k, x in WELLS.items()),
    "bare list": "".join(f"{k},{x}\n" for k, x in WELLS.items()),
}


@pytest.fixture(scope="module")
def plate():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"time": TIME} | {k: rng.normal(size=12) for k in [*WELLS, "C1"]})


def is_less_blanks(dataset, plate):
    assert dataset.groups == {"none": ["A1", "A2"], "drug 1": ["B1", "B2"]}
    expected = plate[["A1", "A2", "B1", "B2"]].sub(plate[["A3", "B3"]].mean(axis=1), axis=0)
    np.testing.assert_allclose([s.values for s in dataset.series], expected.T)


@pytest.mark.parametrize("form", [*MAPS, "xlsx", "dict", "frame"])
def test_a_map_gives_each_well_its_group(form, plate, tmp_path):
    shaped = pd.DataFrame(np.reshape([*WELLS.values()], (2, 3)), ["A", "B"], [1, 2, 3])
    given = {"dict": WELLS, "frame": shaped}.get(form, tmp_path / "map")
    if form == "xlsx":
        shaped.to_excel(given := tmp_path / "map.xlsx", startrow=2, startcol=1)
    elif form in MAPS:
        given.write_text(MAPS[form])
    for data in (plate, plate.melt("time", var_name="position", value_name="y")):
        is_less_blanks(problem_of(data, plate_map=given).dataset, plate)


def test_blanks_by_name_and_a_map_of_several_columns(plate):
    labels = {k: x.replace("Blank", "medium") for k, x in WELLS.items()} | {"C1": "none"}
    layout = pd.DataFrame({"well": [*labels], "arm": [*labels.values()], "strain": [*"wwxwwxm"]})
    for blank in ("medium", "A3,B3", ["A3", "B03"]):
        options = {"plate_map": layout, "group": "arm", "where": {"strain": "w"}, "blank": blank}
        is_less_blanks(problem_of(plate, **options).dataset, plate)
    long = plate.drop(columns="C1").melt("time", var_name="well", value_name="y")
    long["arm"] = long["well"].map(labels)
    is_less_blanks(problem_of(long, group="arm", experiment="well", blank="medium").dataset, plate)
    (alone,) = problem_of(plate, value="A1", blank="B3").dataset.series
    np.testing.assert_allclose(alone.values, plate["A1"] - plate["B3"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"group": "arms"}, "did you mean 'arm'"),
        ({"group": "arm", "reference": "z"}, "choose from x, y"),
        ({"group": "arm", "where": {"arm": "x"}}, "two groups"),
        ({"group": "arm", "share": "c"}, "unknown parameter 'c'"),
        ({"group": "arm", "share": "a,b"}, "no parameter is left"),
        ({"group": "arm", "blank": "z"}, "has no 'z'"),
        ({"group": "arm", "blank": "x,y"}, "nothing to fit"),
        ({"reference": "x"}, "needs groups"),
        ({"plate_map": {"A1": "x"}}, "none of the map's wells"),
        ({"plate_map": {}}, "no map of a plate"),
        ({"plate_map": 3}, "give a file"),
        ({"plate_map": pd.DataFrame({"w": ["A1", "A01"], "g": ["x", "y"]})}, "in both"),
        ({"plate_map": pd.DataFrame({"w": ["A1"], "g": ["x"], "h": ["y"]})}, "needs --group"),
    ],
)
def test_mistakes_get_a_cure(options, said):
    with pytest.raises(lagfit.InputError, match=said):
        problem_of(lines({"x": 2, "y": 2})[0], **options)


@pytest.mark.long
def test_a_misfit_that_the_wells_share_does_not_hide_a_change():
    table = groups.wells(8, "spreads of 1 to 3", 1, drug=0.8)
    result = lagfit.fit("logistic", table, experiment="well", group="treatment", method="quick")
    row, welch = (
        result.table().loc["r[drug]/r[control]"],
        groups.welch(table, "well", "treatment")[0],
    )
    ends = np.log(row[["lower", "upper"]].to_numpy(float))
    np.testing.assert_allclose(ends, welch, atol=0.25 * np.ptp(welch))
    assert "model_misfit" in result.flags and row["sign_probability"] > 0.99


@pytest.mark.long
@pytest.mark.real
@pytest.mark.parametrize("dose", [0.039, 0.156])
def test_the_antibiotic_agrees_with_welch(dose):
    path = real_folder() / "antibiotic.txt"
    options = {"experiment": "variable", "group": "conc", "where": {"conc": [0, dose]}}
    row = lagfit.fit("logistic", path, method="quick", **options).table().loc[f"r[{dose}]/r[0]"]
    table = pd.read_csv(path, sep="\t").query(f"conc in (0, {dose})")
    welch = groups.welch(table, "variable", "conc")[0]
    assert np.log(row["estimate"]) == pytest.approx(welch.mean(), abs=0.1 * np.ptp(welch))
    assert 0.7 < np.log(row["upper"] / row["lower"]) / np.ptp(welch) < 1.6


def test_a_misfits_curvature_is_that_of_the_sum_of_squares():
    table = groups.wells(2, "equal spreads", 1)
    problem = problem_of(table, "logistic", experiment="well", group="treatment")
    curve = fit_accurately(problem, np.random.default_rng(0), silent)
    rows, own = curve.jacobian(curve.z)[:, :6] * 100, np.arange(len(table)) < len(groups.TIME)
    bends = bends_at(curve, curve.z, rows, np.full(len(table), 100.0))
    slopes = np.linalg.qr(rows[own][:, ::2])[0].T @ rows[own]
    found = slopes.T @ with_curvature(slopes, bends, rows, 100 * curve.residuals * own)

    def half_squares(logs):
        return np.sum((100 * (groups.logistic(groups.TIME, *logs) - table["value"][own])) ** 2) / 2

    at, steps = curve.z[:6:2] + curve.z[6::4], 1e-4 * np.eye(3)
    exact = [
        [
            sum(i * j * half_squares(at + i * a + j * b) for i in (-1, 1) for j in (-1, 1)) / 4e-8
            for a in steps
        ]
        for b in steps
    ]
    errors = [
        np.diag(np.linalg.inv(x)) for x in (exact, found[::2, ::2], (slopes.T @ slopes)[::2, ::2])
    ]
    np.testing.assert_allclose(errors[1], errors[0], rtol=0.03)
    assert errors[2][0] < 0.9 * errors[0][0]
