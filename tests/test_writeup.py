"""A result's table, its paragraph of methods, and its figures as files."""

import os
import shutil
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import lagfit

NASTY = "=1+1 <script>$\\frac{$"
STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def quick():
    model = lagfit.Model(
        parameters={"k": {"prior": "lognormal(0, 1)", "unit": NASTY}, "K": "normal(0, 3)"},
        states={"x": {"initial": "K", "rate": "-k * x^2"}},
        outputs={"y": "x"},
    )
    time = np.linspace(0, 8, 80)
    values = 1 / (0.5 + 0.7 * time) + 0.02 * np.random.default_rng(0).normal(size=80)
    return lagfit.fit(model, (time, values), method="quick", seed=7, start={"K": 1})


def test_the_table_is_the_reported_one(quick, tmp_path):
    quick.save(tmp_path)
    table = pd.read_csv(tmp_path / "table.csv", index_col="parameter")
    numbers = ["estimate", "lower", "upper", "iid_lower", "iid_upper", "vir"]
    pd.testing.assert_frame_equal(table[numbers], quick.table()[numbers])
    assert list(table.loc["k", ["unit", "noise", "converged"]]) == [f"'{NASTY}", "anchored", True]
    assert (tmp_path / "methods.txt").read_text().startswith(quick.methods())


def test_the_methods_say_what_was_done_and_nothing_else(quick, logistic_result, tmp_path):
    refitted = ["dx/dt = -k * x^2", "k ~ lognormal(0, 1)", "rk45", "1,024 refits", "seed was 7"]
    sampled = ["No-U-Turn", "4 chains of 1,000", "R-hat", "AR(1)", "rho ~", "2,000 synthetic"]
    for result, true, false in [(quick, refitted, sampled), (logistic_result, sampled, refitted)]:
        said = result.methods()
        assert [x for x in [*true, *false] if x in said] == true
        assert f"lagfit {lagfit.__version__}" in said
        assert f"NumPy {np.__version__}" in said
    cited = quick.to_files()["methods.txt"].decode().split("References")[1]
    assert ("Bardsley" in cited, "Lambert" in cited, "Hoffman" in cited) == (True, True, False)


def test_a_formulas_priors_are_said_to_come_from_the_data(quick):
    values = np.arange(30) + np.random.default_rng(0).normal(size=30)
    result = lagfit.fit(
        "a + b * t", (range(30), values), priors={"a": "normal(0, 5)"}, method="quick"
    )
    assert "those of b were weak defaults, centred on the best fit" in result.methods()
    assert "defaults" not in quick.methods()
    assert not any(
        word in result.to_html(bands=False) for word in ("Chains pass", "exact likelihood")
    )


def test_the_methods_own_up_to_a_failure(logistic_result):
    summary, name = logistic_result.summary, logistic_result.selected
    failed = summary["fits"][name] | {"converged": False, "problems": ["3 transitions diverged"]}
    changed = summary | {"fits": summary["fits"] | {name: failed}}
    said = replace(logistic_result, summary=changed).methods()
    assert "DID NOT CONVERGE (3 transitions diverged)" in said
    assert "chains converged" not in said


@pytest.mark.parametrize("stored", sorted(os.listdir(STORED)))
def test_an_older_result_gets_its_write_up(stored, cli, tmp_path):
    folder = shutil.copytree(STORED / stored, tmp_path / "old")
    assert cli("report", folder)[0] == 0
    assert "could not be drawn" not in (folder / "report.html").read_text(encoding="utf-8")
    assert "NumPy" not in (folder / "methods.txt").read_text()  # which it did not record
    pd.testing.assert_frame_equal(*(lagfit.load(x).table() for x in (folder, STORED / stored)))


def test_figures_are_written_on_request_and_do_not_outlive_their_fit(quick, cli, tmp_path):
    quick.save(tmp_path)
    assert not list(tmp_path.glob("figure*"))
    status, _, error = cli("report", tmp_path, "--figures", "gif")
    assert (status, "choose svg or pdf" in error) == (2, True)
    assert cli("report", tmp_path, "--figures", "svg")[0] == 0
    assert "figure-fit.pdf" in cli("report", tmp_path, "--figures", "pdf")[1]
    drawn = {path.name.casefold(): path for path in tmp_path.glob("*.svg")}
    assert len(drawn) == len(list(tmp_path.glob("*.pdf"))) == len(quick.figures())
    texts = ElementTree.parse(drawn["figure-posterior-of-k.svg"]).getroot().itertext()
    assert f"k ({NASTY})" in texts
    assert (tmp_path / "figure-fit.pdf").read_bytes().startswith(b"%PDF")
    edited = drawn["figure-fit.svg"]
    edited.write_text(edited.read_text(encoding="utf-8").replace("time", "hour"), encoding="utf-8")
    quick.save(tmp_path)
    assert list(tmp_path.glob("figure*")) == [edited]


def test_a_users_table_and_edited_methods_are_spared(quick, tmp_path):
    (tmp_path / "table.csv").write_text("time,y\n")
    quick.save(tmp_path)
    mine = "In short: " + (tmp_path / "methods.txt").read_text()
    (tmp_path / "methods.txt").write_text(mine)
    for _ in range(2):
        quick.save(tmp_path)
    assert [(tmp_path / x).read_text() for x in ("table.csv", "methods.txt")] == ["time,y\n", mine]
    assert {x.name for x in tmp_path.glob("*.lagfit-*")} == {
        "table.lagfit-1.csv",
        "methods.lagfit-1.txt",
    }
