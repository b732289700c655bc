"""Rows follow their timestamps, and no transition crosses a gap in them."""

import datetime

import numpy as np
import pytest

from cds_jax import CdsError, load_dataset
from tests.collecting import says

ROWS = np.arange(600)


@pytest.fixture
def load(tmp_path):
    """A table whose observation is the number of the step."""

    def load(rows, options=None, **columns):
        columns = {"obs": ROWS, "action": np.cos(ROWS**2.0)} | columns
        lines = [";".join(str(column[row]) for column in columns.values()) for row in rows]
        (tmp_path / "log.csv").write_text("\n".join([";".join(columns), *lines]))
        return load_dataset(tmp_path / "log.csv", **options or {})

    return load


def stamps(form, seconds=ROWS, start=datetime.datetime(2024, 3, 4, 23, 55)):
    return [(start + datetime.timedelta(seconds=float(s))).strftime(form) for s in seconds]


def assert_pairs(dataset, rows):
    """Exactly the steps whose next step is there too."""
    assert sorted(dataset.observations[:, 0]) == sorted(set(rows) & {row - 1 for row in rows})
    np.testing.assert_array_equal(dataset.next_observations, dataset.observations + 1)


def clocks(jitter):
    return {
        "iso": {"timestamp": stamps("%Y-%m-%dT%H:%M:%S.%f+02:00", ROWS + jitter)},
        "german": {"Date/Time": stamps("%d.%m.%Y %H:%M:%S,%f", ROWS + jitter)},
        "american": {"time": stamps("%m/%d/%y %I:%M:%S %p")},
        "month names": {"datetime": stamps("%d-%b-%Y %H:%M:%S")},
        "two columns": {"Date": stamps("%d/%m/%Y"), "Time": stamps("%H:%M:%S")},
        "days": {"date": stamps("%d/%m/%Y", 86_400 * ROWS)},
        "days as numbers": {"date": stamps("%Y%m%d", 86_400 * ROWS)},
        "seconds": {"Time (s)": (ROWS + jitter) / 50},
        "nanoseconds": {"timestamp": 1_700_000_000_000_000_000 + 1000 * ROWS},
        "t": {"t": ROWS / 4},
    }


@pytest.mark.parametrize("clock", clocks(0))
@pytest.mark.parametrize("order", ["sorted", "shuffled", "reversed", "late rows"])
@pytest.mark.parametrize("lost", [0, 0.2])
def test_order_and_gaps(load, clock, order, lost):
    random = np.random.default_rng(0)
    rows = np.flatnonzero(random.random(600) >= lost)
    keys = {"sorted": rows, "shuffled": random.random(len(rows)), "reversed": -rows}
    rows = rows[np.argsort(keys.get(order, rows + 5.5 * (rows % 37 == 0)))]
    assert_pairs(load(rows, **clocks(random.uniform(-0.15, 0.15, 600))[clock]), rows)


@pytest.mark.parametrize("jitter", [0.1, 0.3, 0.4])
def test_jitter_is_no_gap(load, jitter):
    times = ROWS + np.random.default_rng(0).uniform(-jitter, jitter, 600)
    assert_pairs(load(ROWS, timestamp=times), ROWS)


@pytest.mark.parametrize("rows", [np.r_[0:300, 280:600], np.r_[0:90, 89:600], np.r_[599:-1:-1, 5]])
def test_rows_that_were_exported_twice_count_once(load, rows):
    dataset = load(rows, timestamp=stamps("%Y-%m-%d %H:%M:%S"))
    assert_pairs(dataset, ROWS)
    assert dataset.num_episodes == 1 and says(dataset, f"repeat others: {len(rows) - 600},")


def test_dates_under_an_unknown_name_are_pointed_out(load):
    assert says(load(ROWS, Zeit=stamps("%Y-%m-%d %H:%M:%S")), "keys={'time': 'Zeit'}")


def test_a_clock_that_is_coarser_than_the_steps(load):
    rows = np.r_[0:200, 300:600]
    assert_pairs(load(rows, timestamp=stamps("%Y-%m-%d %H:%M:%S", ROWS / 10)), rows)


def test_a_time_of_day_passes_midnight(load):
    assert_pairs(load(ROWS, time=stamps("%H:%M:%S")), ROWS)


def test_a_clock_that_starts_again_mixes_no_episodes(load):
    jitter = np.random.default_rng(0).uniform(0, 0.2, 600)
    for times in (ROWS % 100 + jitter, ROWS - 60 * (ROWS >= 100)):
        dataset = load(ROWS, timestamp=times)
        np.testing.assert_array_equal(dataset.next_observations, dataset.observations + 1)
        assert 99 not in dataset.observations and says(dataset, "Restarts of 'timestamp'")


def test_a_gap_counts_though_the_step_number_runs_on(load):
    times = {"step": ROWS, "timestamp": ROWS + 9 * (ROWS > 50)}
    assert says(dataset := load(ROWS, **times), "line 52") and 50 not in dataset.observations
    assert len(load(ROWS, {"max_gap": 10}, **times)) == 599


@pytest.mark.parametrize("name", ["T", "t", "time"])
def test_a_measurement_is_no_clock(load, name):
    random = np.random.default_rng(0)
    for values in (random.exponential(size=600), 20 + random.normal(0.02, 0.05, 600).cumsum()):
        for digits in (1, 6):
            assert_pairs(load(ROWS, **{name: values.round(digits)}), ROWS)


def test_an_unknown_format_can_be_stated(load):
    times = {"timestamp": stamps("%Hh%Mm%Ss on %Y%m%d")}
    with pytest.raises(CdsError, match=r"'timestamp' is .* in line 2.*date_format"):
        load(ROWS, **times)
    assert_pairs(load(ROWS[::-1], {"date_format": "%Hh%Mm%Ss on %Y%m%d"}, **times), ROWS)
    assert_pairs(load(ROWS, {"keys": {"time": None}}, **times), ROWS)
