import numpy as np
import pytest

from lagfit.reading.voltage import read_voltage_protocol
from lagfit.series.dataset import make_series
from lagfit.series.grid import Grid


@pytest.mark.parametrize(
    ("interval", "digits"),
    [(20 / 1999, 4), (20 / 1999, 3), (1 / 3, 1), (1 / 60, 3), (0.0002, 9), (7, 0)],
)
@pytest.mark.parametrize("missing", [0, 0.05, 0.4])
def test_rounded_stamps_and_missing_samples_are_regular(interval, digits, missing):
    step = np.flatnonzero(np.random.default_rng(0).random(1500) >= missing)
    step[700:] += 13 * (missing > 0)
    grid = Grid.from_times(np.round(3 + interval * step, digits))
    assert grid.regular
    np.testing.assert_array_equal(grid.step, step - step[0])


def test_coarse_rounding_without_gaps_is_regular():
    grid = Grid.from_times(np.round(np.arange(500) / 60, 2))
    assert grid.regular
    assert len(grid.run_start) == 1


def test_random_times_are_irregular():
    for seed in range(50):
        rng = np.random.default_rng(seed)
        assert not Grid.from_times(
            np.unique(rng.uniform(0, 24, rng.integers(15, 400)).round(4))
        ).regular
    assert not Grid.from_times(np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24, 48])).regular
    assert not Grid.from_times(np.geomspace(1, 100, 300)).regular


def test_thinning_respects_gaps():
    step = np.r_[0:20, 33:60]
    series = make_series(step / 10, np.sin(step), 5, "x")
    np.testing.assert_array_equal(series.grid.step, [0, 1, 2, 3, 7, 8, 9, 10, 11])
    np.testing.assert_array_equal(series.values, np.sin(5 * series.grid.step))


def test_the_staircase_masks_its_28_jumps_and_not_its_ramps():
    time = np.arange(77000) * 2e-4
    masked = read_voltage_protocol("staircase").after_jump(time, 0.005)
    assert masked.sum() == 28 * 26
    assert not masked[(time > 0.26) & (time < 0.89)].any()
