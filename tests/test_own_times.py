"""Columns and files that have their own times, and constants listed for each experiment."""

import datetime
import html
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest

import lagfit
from benchmarks.common import real_folder
from lagfit.batch import plate
from lagfit.errors import InputError
from lagfit.reading.columns import Reading, read_dataset
from typed import best_fit, dataset, model, saved

RNG = np.random.default_rng(0)
TIMES = [np.round(step * np.arange(n), 6) for step, n in [(0.1, 30), (0.2, 70), (0.15, 50)]]
VALUES = [np.round(np.exp(-t) + RNG.normal(0, 0.005, len(t)), 4) for t in TIMES]
DECAY = model({"y": "exp(-k * t)"})
TWO = model({"a": "exp(-k * t)", "b": "exp(-k * t)"})
HEADS = {
    "numbered": ("t1,y1,t2,y2,t3,y3", ["y1", "y2", "y3"]),
    "biacore": ("Fc 2 a_X,Fc 2 a_Y,Fc 2 b_X,Fc 2 b_Y,c_X,c_Y", ["Fc 2 a", "Fc 2 b", "c"]),
    "octet": ("Time1,Data1,Time2,Data2,Time3,Data3", ["Data1", "Data2", "Data3"]),
    "one name": ("Time (s),WT,Time (s),KO,Time (s),het", ["WT", "KO", "het"]),
    "titles": ("WT,,KO,,het,\nX,Y,X,Y,X,Y", ["WT", "KO", "het"]),
    "units": ("Time,WT,Time,KO,Time,het\ns,RU,s,RU,s,RU", ["WT (RU)", "KO (RU)", "het (RU)"]),
    "no names": ("", ["column 2", "column 4", "column 6"]),
}


def pairs(folder, head=HEADS["numbered"][0], count=3, times=TIMES):
    columns = [column for pair in zip(times, VALUES, strict=True) for column in pair]
    rows = zip_longest(*columns[: 2 * count], fillvalue="")
    return saved(folder, [*(line.split(",") for line in head.splitlines()), *rows])


def assert_holds(found, places):
    assert len(found.series) == len(places)
    for series, k in zip(found.series, places, strict=True):
        np.testing.assert_allclose([series.time, series.values], [TIMES[k], VALUES[k]], atol=1e-9)
        assert series.grid.regular
    assert not any("missing" in note or "pooled" in note for note in found.notes)


@pytest.mark.parametrize("form", HEADS)
def test_pairs_are_experiments(form, tmp_path):
    head, labels = HEADS[form]
    found = dataset(DECAY, f"{pairs(tmp_path, head)}")
    assert_holds(found, [0, 1, 2])
    assert [each.label for each in found.experiments] == labels


@pytest.mark.parametrize(
    ("typed", "places", "experiments"),
    [
        ("--where pair=3,1", [2, 0], 2),
        ("--where pair=y2", [1], 1),
        ("--value y3 --value 4", [2, 1], 2),
        ("--time t3 --time t1", [2, 0], 2),
        ("--replicate pair", [0, 1, 2], 1),
    ],
)
def test_choosing_pairs(typed, places, experiments, tmp_path):
    found = dataset(DECAY, f"{pairs(tmp_path)} {typed}")
    assert_holds(found, places)
    assert len(found.experiments) == experiments


@pytest.mark.parametrize("head", ["t1,y1,t2,y2", "Time,a,Time,b\ns,V,s,V", ""])
def test_a_last_pair_that_ends_early(head, tmp_path):
    rows = zip_longest(TIMES[1], VALUES[1], TIMES[0], VALUES[0], fillvalue="")
    path = saved(tmp_path, [*(line.split(",") for line in head.splitlines()), *rows])
    assert_holds(dataset(DECAY, f"{path}"), [1, 0])


def test_each_time_goes_with_its_value(tmp_path):
    path = pairs(tmp_path, "early,y1,late,y2", 2)
    found = best_fit(DECAY, f"{path} --time early --value y1 --time late --value y2")
    assert found["k"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("--time t1 --time t2 --value y1", "once for each --value"),
        ("--time t2 --value y1 --value y2", "'y1' has its own times, in 't1'; leave out --time"),
        ("--where pair=4", "'pair' has no '4'"),
    ],
)
def test_times_are_never_shared_unasked(typed, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        dataset(DECAY, f"{pairs(tmp_path)} {typed}")


def test_pairs_as_outputs_in_different_units(tmp_path):
    path = pairs(tmp_path, "time (s),a,time (ms),b", 2, [TIMES[0], 1000 * TIMES[1], TIMES[2]])
    found = dataset(TWO, f"{path}")
    assert_holds(found, [0, 1])
    assert (len(found.experiments), found.time_unit) == (1, "s")


@pytest.mark.parametrize("head", ["time,y,T1,z", "time,y,x1,z", "time,y,time_since_dose,z"])
def test_other_rising_columns_make_no_pairs(head, tmp_path):
    time = TIMES[0]
    path = saved(tmp_path, [head.split(","), *np.c_[time, VALUES[0], 5 + time, VALUES[0]]])
    np.testing.assert_array_equal(dataset(DECAY, f"{path} --value z").series[0].time, time)


def test_each_pair_has_its_own_sizes_and_constant(tmp_path):
    rows = np.c_[
        TIMES[0], VALUES[0], [[0.1, 5]] * 30, TIMES[1][:30], VALUES[1][:30], [[0.2, 7]] * 30
    ]
    path = saved(tmp_path, [["time", "y", "sd", "dose"] * 2, *rows])
    dosed = model({"y": "dose * exp(-k * t)"}, constants={"dose": {"column": "dose"}})
    found = dataset(dosed, f"{path} --sd sd")
    assert [each.settings["dose"] for each in found.experiments] == [5, 7]
    assert [series.sd[0] for series in found.series] == [0.1, 0.2]


def test_a_constant_is_listed_for_each_experiment(tmp_path):
    path = pairs(tmp_path, times=[TIMES[0], TIMES[1] / 2, TIMES[2] / 4])
    listed = model({"y": "exp(-k * c * t)"}, constants={"c": [1, 2, 4]})
    assert best_fit(listed, f"{path}")["k"] == pytest.approx(1, rel=0.01)
    with pytest.raises(InputError, match=r"c lists 3 values.*2 experiments \(y3, y1\).*--set c="):
        dataset(listed, f"{path} --where pair=3,1")
    found = dataset(listed, f"{path} --where pair=3,1 --set c=4,1")
    assert [each.settings for each in found.experiments] == [{"c": 4}, {"c": 1}]
    assert "c is 4 in 'y3', 1 in 'y1'" in found.notes
    with pytest.raises(InputError, match="a value of c is 'x'"):
        dataset(listed, f"{path} --set c=4,x,1")


def test_listed_constants_are_stored_with_a_result(tmp_path):
    listed = model({"y": "exp(-k * c * t)"}, constants={"c": [1, 2]})
    time = TIMES[0]
    frame = pd.DataFrame({"t": time, "slow": VALUES[0], "fast": VALUES[1][:30]})
    quick = {"noise": "iid", "method": "laplace", "draws": 100, "threads": 1}
    result = lagfit.fit(listed, frame, value=["slow", "fast"], **quick)
    for name, content in result.to_files(report=False).items():
        (tmp_path / name).write_bytes(content)
    band = lagfit.load(tmp_path).predict(times=[1])
    np.testing.assert_allclose(band["median"], np.exp([-1, -2]), rtol=0.03)


def test_binding_curves_as_the_instrument_wrote_them():
    if not ((folder := real_folder()) / "spr.txt").exists():
        pytest.skip("the everyday measurements are not on this machine")
    found = best_fit(
        folder / "spr.toml",
        f"{folder / 'spr.txt'} --where pair=4,5,6,7,8 --window 2: --exclude 178:184 --every 10 "
        "--set conc=221.7e-9,443.4e-9,886.8e-9,1773.5e-9,3547e-9",
    )
    assert found == pytest.approx({"kon": 1720, "koff": 1.30e-4, "Rmax": 136.5}, rel=0.01)


def channel(folder, k, name, head="Time,Ampl", stamp=float):
    return saved(
        folder, [head.split(","), *zip(map(stamp, TIMES[k]), VALUES[k], strict=True)], name
    )


def test_outputs_in_several_files(tmp_path):
    first = channel(tmp_path, 0, "C1.csv", "Time (s),Ampl")
    second = channel(tmp_path, 1, "C2.csv", "t (ms),V", lambda t: 1000 * t)
    second.write_text(second.read_text().replace(",", ";").replace(".", ","))
    found = dataset(TWO, f"b={second} a={first}")
    assert_holds(found, [0, 1])
    assert len(found.experiments) == 1
    assert_holds(dataset(TWO, f"b={second} a={first} --time t --time Time --value b=V"), [0, 1])
    for typed, cause in [
        (f"a={first}", "'b' has no file; add b=FILE"),
        (f"a={first} c={second}", "'c', which is no output or input"),
        (f"a={first} {second}", "each file as OUTPUT=FILE"),
        (f"{first}", "give its file as a=FILE"),
    ]:
        with pytest.raises(InputError, match=cause):
            dataset(TWO, typed)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%H:%M:%S"])
def test_files_that_begin_at_different_times_share_a_clock(form, tmp_path):
    def stamps(delay):
        start = datetime.datetime(2024, 1, 31, 23, 58) + datetime.timedelta(seconds=delay)
        return lambda t: (start + datetime.timedelta(seconds=round(100 * t))).strftime(form)

    files = {
        "a": channel(tmp_path, 0, "a", stamp=stamps(150)),
        "b": channel(tmp_path, 1, "b", stamp=stamps(0)),
    }
    a, b = read_dataset(files, Reading(), ["a", "b"]).series
    np.testing.assert_allclose(np.r_[a.time, b.time], np.r_[150 + 100 * TIMES[0], 100 * TIMES[1]])
    with pytest.raises(InputError, match="different kinds"):
        read_dataset(files | {"b": channel(tmp_path, 1, "b")}, Reading(), ["a", "b"])


def test_experiments_in_several_files():
    def frame(k, wells):
        one = pd.DataFrame({"time": TIMES[k], "signal": VALUES[k], "sd": 1.0 + k})
        return pd.concat([one.assign(Well=well) for well in wells])

    files = {"a": frame(0, ["A1", "A2"]), "b": frame(1, ["A2", "A1"])}
    found = read_dataset(files, Reading(experiment="Well", sd=["sd"]), ["a", "b"])
    assert_holds(found, [0, 0, 1, 1])
    assert [(s.experiment, s.sd[0]) for s in found.series] == [(0, 1), (1, 1), (0, 2), (1, 2)]
    assert found.experiment_column == "Well"


def test_an_input_in_a_file_of_its_own(tmp_path):
    driven = model({"y": "k * u"}, inputs={"u": {"column": "drive"}})
    found = dataset(driven, f"y={channel(tmp_path, 0, 'y')} u={channel(tmp_path, 1, 'u')}")
    assert_holds(found, [0])
    np.testing.assert_array_equal(found.experiments[0].inputs["u"], [TIMES[1], VALUES[1]])


def test_a_batch_fits_each_pair_at_its_own_times(tmp_path, monkeypatch):
    jobs = []
    monkeypatch.setattr(plate, "run_jobs", lambda given, **_: jobs.extend(given) or [])
    path = pairs(tmp_path, HEADS["titles"][0])
    plate.fit_columns("constant", path, tmp_path / "out", {"engine": "embedded"})
    assert [job.label for job in jobs] == HEADS["titles"][1]
    for k, job in enumerate(jobs):
        assert_holds(job.problem.dataset, [k])


def test_a_batch_keeps_each_columns_name(tmp_path, monkeypatch):
    levels = {"WT/KO<5": 1, "WT_KO_5": 2}
    frame = pd.DataFrame({k: level + RNG.normal(0, 0.01, 20) for k, level in levels.items()})
    monkeypatch.setattr(plate, "fit_job", lambda *a, report, **k: lagfit.fit_job(*a, **k))
    quick = {"noise": "iid", "method": "laplace", "draws": 100, "engine": "embedded", "workers": 1}
    lagfit.fit_each_column("constant", frame.assign(time=range(20)), tmp_path, **quick)
    table = pd.read_csv(tmp_path / "combined.csv").set_index("series")
    assert table["estimate"].to_dict() == pytest.approx(levels, abs=0.02)
    assert table["folder"]["WT_KO_5"] == "WT_KO_5"
    page = (tmp_path / "index.html").read_text()
    for name, folder in table["folder"].items():
        assert lagfit.load(tmp_path / folder).table()["estimate"].iloc[0] == pytest.approx(
            levels[name], abs=0.02
        )
        assert f'{folder}/report.html">{html.escape(name)}</a>' in page
