import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cds_jax as cds
from cds_jax.data.describe import describe
from cds_jax.data.glitches import find_outliers
from cds_jax.training.problem import prepare
from tests.problems import random_walks, tiny


def walks():
    log = random_walks(0)
    for name in ("observations", "next_observations"):
        log[name] = np.hstack([log[name], np.zeros((2_000, 1))])
    return log | {"rewards": -abs(log["next_observations"][:, 0])}


def glitch_rows(log):
    found = find_outliers(cds.load_dataset(log))
    return sorted({int(row) for x in found if x.is_glitch for row in x.rows})


@given(
    st.sampled_from(["observations", "next_observations", "actions", "rewards"]),
    st.sampled_from([-9999, 999, 65_535, -1e6, 12_345.6, 3e38]),
    st.integers(0, 1_990),
    st.integers(1, 8),
)
def test_a_run_of_glitches_is_found_in_any_column(column, value, start, count):
    log = walks()
    log[column].reshape(2_000, -1)[start : start + count, 0] = value
    assert glitch_rows(log) == list(range(start, start + count))


def test_glitches_of_several_sizes_and_in_flat_columns_are_found():
    log = walks()
    log["observations"][[5, 50], 0] = -2e4, 1e30
    log["observations"][100:400, 1] = -9999
    log["rewards"] = (np.arange(2_000) % 300 == 0) * 1.0
    log["rewards"][77] = -1e6
    assert glitch_rows(log) == [5, 50, 77, *range(100, 400)]


def sparse_reward(log, random):
    log["rewards"] = (np.arange(2_000) == 7) * 1e4


def prize_on_small_costs(log, random):
    at_goal = abs(log["next_observations"][:, 0] - 0.3) < 0.005
    log["rewards"] = 1e3 * at_goal - 1e-3 * log["actions"][:, 0] ** 2


def one_crash(log, random):
    log["terminals"][19], log["rewards"][19] = True, -9999


def score_at_the_end(log, random):
    log["rewards"][[9, 499]] = 1e4


def rare_switch(log, random):
    log["observations"][3, 1] = log["next_observations"][2, 1] = 1


def impacts(log, random):
    log["observations"][:, 1] = random.normal(0, 0.01, 2_000)
    log["observations"][[40, 41, 42, 900, 901], 1] = 80, 55, 30, 120, 60


def nudge_of_an_object_at_rest(log, random):
    log["observations"][:, 1] = 0.5 + 1e-4 * (random.random(2_000) < 0.1)
    log["observations"][700, 1] = 0.9


def heavy_tail(log, random):
    log["observations"][:, 1] = random.lognormal(0, 3, 2_000)


@pytest.mark.parametrize(
    "event",
    [
        *(sparse_reward, prize_on_small_costs, one_crash, score_at_the_end),
        *(rare_switch, impacts, nudge_of_an_object_at_rest, heavy_tail),
    ],
)
def test_a_rare_real_event_raises_no_alarm(event):
    log = walks()
    event(log, np.random.default_rng(0))
    assert not find_outliers(cds.load_dataset(log))


def test_a_glitch_reaches_neither_the_scale_nor_the_loss_nor_borrowed_rewards():
    def problem(log, **changes):
        config = tiny(data__held_out=0.0, **changes)
        return prepare([cds.Task("a", log)], random_walks(1) | walks(), config)

    spoilt = walks()
    spoilt["rewards"][903] = -1e6
    without = cds.load_dataset(walks()).select(np.arange(2_000) != 903)
    with pytest.warns(cds.CdsWarning, match=r"reward is -1e\+06 in row 903.*1 of 2,000"):
        guarded = problem(spoilt)
    for ours, theirs in zip(guarded.table[:-1], problem(without).table[:-1], strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert len(problem(spoilt, data__drop_glitches=False).table.actions) == 4_000


def test_a_mild_outlier_is_named_and_kept():
    log = walks()
    log["rewards"][903] = 60
    with pytest.warns(cds.CdsWarning, match="60 in row 903.*is kept"):
        problem = prepare([cds.Task("a", log)], None, tiny(data__held_out=0.0))
    assert len(problem.table.actions) == 2_000


def test_rows_are_named_as_the_file_counts_them():
    log = walks()
    del log["next_observations"]
    log["actions"][903] = -9999
    assert "action is -9999 in row 903," in " ".join(describe(cds.load_dataset(log))["oddities"])
