"""Opening a result that someone sent touches nothing but lagfit's own files in its folder."""

import json
import os
import shutil
from pathlib import Path

import h5py
import pytest

import lagfit
from cases import posix
from lagfit.report import store

STORED = Path(__file__).parent / "stored" / "format-1-with-model"
MINE = ["notes.txt", "notes.nc", "report.html", "model.lagfit-1.json", "../outside.nc"]


@pytest.fixture
def folder(tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "sent"))
    for name in MINE:
        (folder / name).write_text("mine")
    yield folder
    assert [(folder / name).read_text() for name in MINE] == ["mine"] * len(MINE)


def staged(folder, outdated=()):
    ready = Path(shutil.copytree(STORED, folder / ".lagfit-ready"))
    (ready / "outdated").write_text(json.dumps(outdated))
    return ready


def change(folder, edit):
    summary = json.loads((folder / "summary.json").read_text())
    edit(summary)
    (folder / "summary.json").write_text(json.dumps(summary))


def refused(folder, cause):
    with pytest.raises(lagfit.InputError, match=cause):
        lagfit.load(folder)


@pytest.mark.parametrize("outdated", [["notes.txt"], ["../outside.nc"], [1], {"a": 1}, [""]])
def test_a_list_of_outdated_files_is_checked(outdated, folder):
    staged(folder, outdated)
    refused(folder, "cannot be finished.*remove it")
    shutil.rmtree(folder / ".lagfit-ready")
    assert lagfit.load(folder).model


def test_an_outdated_file_is_removed_only_if_lagfit_wrote_it(folder):
    shutil.copy(folder / "ar1.nc", folder / "ma1.nc")
    staged(folder, ["ma1.nc", "notes.nc", "report.html", "model.lagfit-1.json"])
    lagfit.load(folder)
    assert not (folder / "ma1.nc").exists()


@pytest.mark.parametrize("name", ["notes.txt", "notes.nc", "report.html"])
def test_a_staged_file_replaces_nobody_elses(name, folder):
    ready = staged(folder)
    shutil.copy(ready / "ar1.nc", ready / name)
    change(ready, lambda s: s["fits"].update(notes=s["fits"]["ar1"]))
    refused(folder, f"cannot be finished.*{name}")


@posix
def test_staged_files_are_not_taken_from_elsewhere(folder, tmp_path):
    elsewhere = staged(folder).rename(tmp_path / "another result")
    (folder / ".lagfit-ready").symlink_to(elsewhere)
    refused(folder, "it is a link")
    assert (elsewhere / "summary.json").exists()
    (folder / ".lagfit-ready").unlink()
    (staged(folder) / "iid.nc").unlink()
    (folder / ".lagfit-ready" / "iid.nc").symlink_to(elsewhere / "iid.nc")
    refused(folder, "holds a link")


@posix
@pytest.mark.parametrize("name", ["summary.json", "model.json", "ar1.nc"])
def test_a_link_or_a_pipe_is_not_read(name, folder):
    (folder / name).unlink()
    (folder / name).symlink_to(STORED / name)
    refused(folder, f"{name} is a link")
    (folder / name).unlink()
    os.mkfifo(folder / name)
    refused(folder, "no ordinary file")


@pytest.mark.parametrize("kind", ["link", "storage"])
def test_draws_that_refer_to_another_file(kind, folder):
    with h5py.File(folder / "ar1.nc", "r+") as file:
        if kind == "link":
            del file["posterior"]
            file["posterior"] = h5py.ExternalLink(str(STORED / "iid.nc"), "posterior")
        else:
            file["fitted"].create_dataset("x", (4,), "u1", external=[(folder / MINE[0], 0, 4)])
    refused(folder, "refers to other files")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda s: s.update(model_file="notes.txt"), "names the file 'notes.txt'"),
        (lambda s: s["fits"]["ar1"].update(file="notes.txt"), "names the file 'notes.txt'"),
        (lambda s: s["fits"]["ar1"].update(file="../outside.nc"), "names the file"),
        (lambda s: s["fits"].update(notes=s["fits"]["ar1"]), "notes.nc is missing or damaged"),
        (lambda s: s["fits"].update(ar1=3), r"summary.json is damaged.*fits"),
        (lambda s: s.update(selected="other"), "none of its fits"),
    ],
)
def test_a_summary_cannot_name_other_files_to_read_or_to_replace(edit, cause, folder):
    change(folder, edit)
    refused(folder, cause)
    store.write_files(folder, {path.name: path.read_bytes() for path in STORED.iterdir()})
    assert lagfit.load(folder).model
