"""Picking rows, experiments named by several columns, and outputs that share a column."""

import numpy as np
import pandas as pd
import pytest

import lagfit
from lagfit.errors import InputError
from lagfit.reading.columns import Reading, read_dataset
from typed import advice, best_fit, dataset, model, saved

RNG = np.random.default_rng(0)
WELLS = [f"{row}0{column}" for row in "ABC" for column in (1, 2, 3, 4)]
DECAY = model({"y": "exp(-k * t)"})
QPCR = model(
    {"Rn": "1 + Fmax / (1 + exp(-(t - c) / 2))"},
    {"Fmax": {"prior": "lognormal(0, 2)", "per": "experiment"}, "c": "normal(25, 10)"},
)
PLATEAUS = {(1, "geneA"): 2, (1, "gene B"): 4, (2, "geneA"): 3, (2, "gene B"): 5}
FATE = model(
    {"parent": "100 * exp(-kp * t)", "product": "50 * (exp(-km * t) - exp(-kp * t))"},
    {"kp": "lognormal(-2, 1)", "km": "lognormal(-4, 1)"},
)
DAYS = np.array([0, 1, 2, 4, 7, 10, 14, 21, 28, 42, 56, 90])
PARENT = np.round(100 * np.exp(-0.1 * DAYS) + RNG.normal(0, 0.2, 12), 2)
PRODUCT = np.round(50 * (np.exp(-0.01 * DAYS) - np.exp(-0.1 * DAYS)) + RNG.normal(0, 0.2, 12), 2)


@pytest.fixture(scope="module")
def microbioreactor(tmp_path_factory):
    """Each channel is read in every well in turn, after a reference that has no well."""
    rows, t = [["READING", "WELLNUM", "FILTERSET", "TIME [h]", "AMPLITUDE"]], 0
    for cycle in range(1, 31):
        for channel in (1, 2, 3):
            rows.append(["R", "", channel, t := round(t + 0.012, 3), 50])
            for i, well in enumerate(WELLS):
                t = round(t + 0.012, 3)
                value = (
                    100 / (1 + 49 * np.exp(-(0.5 + 0.03 * i) * t)) if channel == 1 else 9 * channel
                )
                rows.append([f"C{cycle}", well, channel, t, round(value + RNG.normal(0, 0.3), 2)])
    return saved(tmp_path_factory.mktemp("long"), rows)


def amplification(folder, by_cycle=False, names=("Well", "Target"), more=()):
    rows = [
        [
            well,
            cycle,
            target,
            round(1 + top / (1 + np.exp(10 - cycle / 2)) + RNG.normal(0, 0.02), 3),
        ]
        for (well, target), top in PLATEAUS.items()
        for cycle in range(1, 41)
    ]
    rows = sorted(rows, key=lambda row: row[1]) if by_cycle else rows
    return saved(folder, [[names[0], "Cycle", names[1], "Rn"], *rows, *more])


def test_wells_and_channels_are_not_pooled(microbioreactor):
    typed = f"{microbioreactor} --value AMPLITUDE"
    apart, replicates, one = advice("logistic", typed, "'WELLNUM' and 'FILTERSET' tell")
    assert len(dataset("logistic", f"{typed} {apart}").experiments) == 36
    assert len(dataset("logistic", f"{typed} {replicates}").series) == 36
    assert best_fit("logistic", f"{typed} {one}") == pytest.approx(
        {"r": 0.5, "kappa": 100, "x0": 2}, rel=0.05
    )
    assert advice("logistic", f"{typed} --where WELLNUM=A1", "'FILTERSET' tells")


@pytest.mark.parametrize(
    ("where", "labels"),
    [
        ("WELLNUM=B02,A01", ["B02", "A01"]),
        ("wellnum=a1 --where wellnum=C4", ["A01", "C04"]),
        ("2=B*", WELLS[4:8]),
    ],
)
def test_a_list_of_labels_in_the_order_given(where, labels, microbioreactor):
    typed = f"{microbioreactor} --value 5 --experiment WELLNUM --where FILTERSET=1.0"
    found = dataset("logistic", f"{typed} --where {where}")
    assert [each.label for each in found.experiments] == labels
    assert found.number_of(found.series[0].rows[0]) == 3 + WELLS.index(labels[0])


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("WELLNUM=A01,Z9", "'WELLNUM' has no 'Z9'; choose from A01, A02"),
        ("WELLNUN=A01", "did you mean 'WELLNUM'"),
        ("WELLNUM=A01 --where READING=R", "no row where"),
        ("WELLNUM", "takes COLUMN=VALUE"),
    ],
)
def test_rows_that_are_not_there(where, cause, microbioreactor):
    with pytest.raises(InputError, match=cause):
        dataset("logistic", f"{microbioreactor} --value 5 --where {where}")


def test_rows_without_a_label_can_be_left_out(microbioreactor):
    typed = f"{microbioreactor} --value 5 --experiment FILTERSET,WELLNUM"
    (cure,) = advice("logistic", typed, "line 2: no experiment is named; fill in 'WELLNUM'")
    assert len(dataset("logistic", f"{typed} {cure}").experiments) == 36


def test_picked_rows_in_memory_keep_their_numbers():
    time = np.tile(np.arange(12.0), 2)
    frame = pd.DataFrame({"dose": np.repeat([0.5, 2], 12), "t": time, "y": RNG.normal(size=24)})
    found = lagfit.residuals("constant", frame, where={"dose": 2}, exclude=13)
    np.testing.assert_array_equal(found["observed"], frame["y"][13:])
    frame.loc[20, "y"] = np.inf
    with pytest.raises(InputError, match="row 21"):
        lagfit.residuals("constant", frame, where={"dose": [2]})


@pytest.mark.parametrize("by_cycle", [False, True])
@pytest.mark.parametrize("names", [("Well", "Target"), ("Tube no", "Assay")])
@pytest.mark.parametrize("given", ["", "--experiment 1", "--experiment 3"])
def test_advice_names_every_column_of_labels(given, names, by_cycle, tmp_path):
    typed = f"{amplification(tmp_path, by_cycle, names)} --time Cycle"
    apart, replicates, one = advice(QPCR, f"{typed} {given}", "those rows apart")
    for cure in (apart, f"{given} {apart}", f"{given} {replicates}"):
        assert [len(s.values) for s in dataset(QPCR, f"{typed} {cure}").series] == [40] * 4
    assert len(dataset(QPCR, f"{typed} {given} {one}").series) == 1 + bool(given)


def test_experiments_named_by_two_columns(tmp_path):
    empty_well = [[3, cycle, "", ""] for cycle in range(1, 41)]
    path = amplification(tmp_path, more=empty_well)
    found = best_fit(QPCR, f"{path} --time Cycle --experiment Well --experiment Target")
    truth = {f"Fmax[{well} {target}]": top for (well, target), top in PLATEAUS.items()}
    assert found == pytest.approx(truth | {"c": 20}, rel=0.02)


@pytest.mark.parametrize(
    "typed", ["--experiment Well,Target", "--where Well=1 --where Target=geneA"]
)
def test_a_label_typed_in_two_ways_is_noted(typed, tmp_path):
    path = amplification(tmp_path, more=[[1, 41, "GeneA", 3]])
    notes = dataset(QPCR, f"{path} --time Cycle {typed}").notes
    assert any("GeneA'" in note and "different labels" in note for note in notes)


def test_a_comma_within_a_name_or_a_label(tmp_path):
    rows = [[f'"{a}"', b, t, t % 3] for a in ("a, b", "a") for b in "bc" for t in range(10)]
    path = saved(tmp_path, [['"drug, batch"', "site", "t", "y"], *rows])
    found = dataset(DECAY, f"{path} --experiment 'drug, batch,site' --where 'drug, batch=a, b'")
    assert [each.label for each in found.experiments] == ["a, b b", "a, b c"]


def fate(folder, labels=("parent", "product"), head=("name", "time", "value"), by_time=False):
    rows = [[labels[0], t, y] for t, y in zip(DAYS, PARENT, strict=True)]
    rows += [[labels[1], t, y] for t, y in zip(DAYS[2:], PRODUCT[2:], strict=True)]
    rows += [[9 if labels[0] == 1 else "other", t, 1] for t in DAYS]
    return saved(folder, [head, *(sorted(rows, key=lambda row: row[1]) if by_time else rows)])


def test_outputs_in_a_long_table(tmp_path):
    assert best_fit(FATE, f"{fate(tmp_path)}") == pytest.approx({"kp": 0.1, "km": 0.01}, rel=0.03)


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(
    ("labels", "head", "typed"),
    [
        (("Parent", "product"), ("channel", "day", "conc (mg/L)"), ""),
        (("parent", "M1"), ("name", "time", "value"), "--value product=M1"),
        ((1, 2), ("code", "time", "c"), "--value parent=code=1 --value product=code=2 --value c"),
    ],
)
def test_ways_of_labelling_outputs(labels, head, typed, by_time, tmp_path):
    found = dataset(FATE, f"{fate(tmp_path, labels, head, by_time)} {typed}")
    parent, product = found.series
    np.testing.assert_array_equal([parent.time, parent.values], [DAYS, PARENT])
    np.testing.assert_array_equal([product.time, product.values], [DAYS[2:], PRODUCT[2:]])
    assert not any("missing" in note or "pooled" in note for note in found.notes)


def test_one_output_is_a_label_only_in_a_column_of_names(tmp_path):
    (series,) = dataset(model({"parent": "exp(-k * t)"}), f"{fate(tmp_path)}").series
    np.testing.assert_array_equal(series.values, PARENT)
    rows = [["checked", "time", "signal"], *zip("yyyyyyyynnnn", DAYS, PARENT, strict=True)]
    (series,) = dataset(DECAY, f"{saved(tmp_path, rows)}").series
    np.testing.assert_array_equal(series.values, PARENT)


def test_an_output_that_has_no_label(tmp_path):
    with pytest.raises(InputError, match=r"'name' has no 'product'.*M1.*--value OUTPUT=LABEL"):
        dataset(FATE, f"{fate(tmp_path, ('parent', 'M1'))}")


def test_long_outputs_with_experiments_and_sizes():
    frame = pd.DataFrame(
        [
            [soil, name, t, y + shift, size]
            for soil, shift in [("clay", 0), ("sand", 1)]
            for name, values, size in [("parent", PARENT, 2), ("product", PRODUCT, 3)]
            for t, y in zip(DAYS, values, strict=True)
        ],
        columns=["soil", "name", "time", "value", "sd"],
    )
    found = read_dataset(frame, Reading(experiment="soil", sd=["sd"]), ["parent", "product"])
    assert [(s.output, s.experiment, s.values[0], s.sd[0]) for s in found.series] == [
        (output, shift, values[0] + shift, 2 + output)
        for output, values in enumerate([PARENT, PRODUCT])
        for shift in (0, 1)
    ]


def test_excluding_times(tmp_path):
    path = saved(tmp_path, [["t", "y"], *([t, t % 3] for t in range(-10, 20))])
    (series,) = dataset(DECAY, f"{path} --exclude -8:-2,12 --exclude 15: --time-origin -10").series
    np.testing.assert_array_equal(series.time - 10, [-10, -9, -1, *range(1, 15)])
    assert series.grid.missing_before.sum() == 8
    for typed, cause in [
        ("--exclude 30:40", "30:40 holds no data; give times from -10 to 19"),
        ("--exclude 5:2", "the first earlier"),
        ("--exclude :", "leaves no data"),
        ("--window 0:5 --window 9:15", "given twice.*--exclude"),
    ]:
        with pytest.raises(InputError, match=cause):
            dataset(DECAY, f"{path} {typed}")


def test_predicting_experiments_that_two_columns_name(tmp_path):
    quick = {"noise": "iid", "method": "laplace", "draws": 100, "threads": 1, "search": "lazy"}
    result = lagfit.fit(QPCR, amplification(tmp_path), experiment=["Well", "Target"], **quick)
    at = pd.DataFrame({"Target": ["gene B", "geneA"], "Well": [1, 2], "time": [60, 70]})
    band = result.predict(at=at).set_index("experiment")["median"]
    assert band.to_dict() == pytest.approx({"1 gene B": 5, "2 geneA": 4}, rel=0.02)
