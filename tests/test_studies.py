"""The figure targets. `make figures QUICK=1` runs all 18; these test what surrounds them."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagfit.studies import catalogue, constant
from lagfit.studies.study import Study


def test_a_figure_is_three_files_and_its_csv_holds_what_is_plotted(cli, tmp_path):
    assert cli("study", "fig-2", "--out", tmp_path)[0] == 0
    assert (tmp_path / "fig-2.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "fig-2.png").read_bytes().startswith(b"\x89PNG")
    ar1 = pd.read_csv(tmp_path / "fig-2.csv").query("series == 'AR(1)'")
    np.testing.assert_allclose(ar1["y"], (1 + ar1["x"]) / (1 - ar1["x"]), rtol=1e-6)


def test_without_recordings_the_others_are_still_made(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("LAGFIT_RECORDINGS", str(tmp_path / "none"))
    status, _, err = cli("study", "fig-8", "fig-2", "--out", tmp_path)
    assert status == 2
    assert "recordings fetch" in err
    assert "SYNTHETIC=1" in err
    assert [path.name for path in tmp_path.glob("*.png")] == ["fig-2.png"]


def test_a_stand_in_says_so_in_its_name_and_on_its_face(tmp_path, monkeypatch):
    def keep(figure, kind, *rest):
        faces.append(figure.get_supxlabel())
        return rendered(figure, kind, *rest)

    faces, rendered = [], catalogue.rendered
    monkeypatch.setattr(catalogue, "rendered", keep)
    (made,) = catalogue.make_targets(["fig-8"], tmp_path, quick=True, synthetic=True)
    assert made.path == tmp_path / "quick" / "fig-8-synthetic.png"
    assert all("SYNTHETIC" in face and "QUICK" in face for face in faces)
    assert set(pd.read_csv(made.path.with_suffix(".csv"))["source"]) == {"synthetic"}


def test_a_fit_that_did_not_converge_is_marked(tmp_path):
    class Starved(Study):
        def fit_job(self, label, model, data, **options):
            job = super().fit_job(label, model, data, **options)
            return (
                replace(job, options=replace(job.options, draws=20, attempts=1))
                if "0.9, replicate 1" in label
                else job
            )

    study = Starved(tmp_path, quick=True, engine="embedded", workers=1)
    figure, table = constant.ma1_virs(study)
    assert table["converged"].tolist() == [True, True, False, True]
    assert "not converged" in [text.get_text() for text in figure.legends[0].get_texts()]
    assert "did not converge" in study.troubles[0]


@pytest.mark.parametrize("name", catalogue.TARGETS)
def test_make_knows_every_target(name):
    plan = subprocess.run(
        ["make", "-n", name, "QUICK=1"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        check=True,
    )
    assert f"lagfit study {name} " in plan.stdout
    assert "--quick" in plan.stdout
