"""The splitter, checked against logs in which each observation names its episode and step."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cds_jax.data import episodes
from cds_jax.data.readers import load_dataset

ENDINGS = ("terminal", "timeout", "both")
logs = st.lists(st.tuples(st.integers(1, 6), st.sampled_from(ENDINGS)), min_size=1, max_size=8)


def write(log):
    rows = [
        (episode, step, ending if step == length - 1 else None)
        for episode, (length, ending) in enumerate(log)
        for step in range(length)
    ]
    return {
        "observations": [[100.0 * episode, step] for episode, step, _ in rows],
        "actions": [100.0 * episode + step + 0.5 for episode, step, _ in rows],
        "rewards": [-100.0 * episode - step for episode, step, _ in rows],
        "terminals": [ending in ("terminal", "both") for *_, ending in rows],
        "timeouts": [ending in ("timeout", "both") for *_, ending in rows],
    }


def expected_rows(log, has_next):
    """(episode, step, next step, terminal, last) for each transition, by plain loops."""
    rows = []
    for episode, (length, ending) in enumerate(log):
        kept = length if has_next or ending != "timeout" else length - 1
        for step in range(kept):
            is_final = step == length - 1
            following = step if is_final and not has_next else step + 1
            terminal = is_final and ending != "timeout"
            rows.append((episode, step, following, terminal, step == kept - 1))
    return rows


def check(dataset, rows):
    episode, step, following, terminal, last = map(np.array, zip(*rows, strict=True))
    np.testing.assert_array_equal(dataset.observations, np.c_[100 * episode, step])
    np.testing.assert_array_equal(dataset.next_observations, np.c_[100 * episode, following])
    np.testing.assert_array_equal(dataset.actions[:, 0], 100 * episode + step + 0.5)
    np.testing.assert_array_equal(dataset.rewards, -100 * episode - step)
    np.testing.assert_array_equal(dataset.terminals, terminal)
    np.testing.assert_array_equal(dataset.episode_ends, last)


@given(logs, st.booleans(), st.integers(1, 9))
def test_no_pair_crosses_a_reset_and_no_row_is_invented_or_lost(log, has_next, block_rows):
    rows = expected_rows(log, has_next)
    assume(rows)
    arrays = write(log)
    if has_next:
        arrays["next_observations"] = np.add(arrays["observations"], [0, 1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(episodes, "BLOCK_ROWS", block_rows)
        check(load_dataset(arrays, keep_last=False), rows)


@given(logs, st.randoms())
def test_episode_ids_and_steps_restore_shuffled_rows(log, random):
    rows = expected_rows(log, has_next=False)
    assume(rows)
    arrays = write(log)
    del arrays["timeouts"]
    arrays["episode"], arrays["step"] = np.transpose(arrays["observations"])
    order = np.arange(len(arrays["step"]))
    random.shuffle(order)
    arrays = {name: np.asarray(column)[order] for name, column in arrays.items()}
    dataset = load_dataset(arrays, keep_last=False)
    found = np.c_[dataset.observations, dataset.next_observations].tolist()
    assert sorted(found) == [[100 * e, step, 100 * e, after] for e, step, after, *_ in rows]


@given(st.lists(st.booleans(), min_size=1, max_size=30))
def test_compacting_in_place_equals_indexing(keep):
    column, keep = np.arange(2 * len(keep)).reshape(-1, 2), np.array(keep)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(episodes, "BLOCK_ROWS", 4)
        np.testing.assert_array_equal(episodes.compact(column.copy(), keep), column[keep])


TWO_EPISODES = {
    "observations": [0.0, 1, 2, 100, 101],
    "actions": np.zeros(5),
    "rewards": np.ones(5),
    "timeouts": [0, 0, 1, 0, 1],
}


def pairs(dataset):
    return np.c_[dataset.observations, dataset.next_observations].tolist()


def test_a_timeout_without_a_next_observation_is_left_out():
    assert pairs(load_dataset(TWO_EPISODES)) == [[0, 1], [1, 2], [100, 101]]


def test_stored_next_observations_keep_every_row():
    dataset = load_dataset({**TWO_EPISODES, "next_observations": [1.0, 2, 3, 101, 102]})
    assert pairs(dataset) == [[0, 1], [1, 2], [2, 3], [100, 101], [101, 102]]
    assert dataset.num_episodes == 2


def test_a_terminal_row_stays_and_repeats_its_observation():
    dataset = load_dataset({**TWO_EPISODES, "terminals": [0, 0, 1, 0, 0]})
    assert pairs(dataset) == [[0, 1], [1, 2], [2, 2], [100, 101]]


def test_a_time_limit_is_no_ending():
    dataset = load_dataset(
        {
            "observations": [0.0, 10, 20],
            "next_observations": [1.0, 11, 21],
            "actions": np.zeros(3),
            "rewards": np.ones(3),
            "terminals": [False, True, True],
            "timeouts": [True, False, True],
        }
    )
    np.testing.assert_allclose(dataset.rewards + 0.99 * 10 * ~dataset.terminals, [10.9, 1, 1])


def test_the_first_observation_of_the_next_episode_is_no_outcome():
    log = {**TWO_EPISODES, "next_observations": [1.0, 2, 100, 101, 102]}
    with pytest.raises(ValueError, match=r"row 2.*autoreset='same_step'"):
        load_dataset(log)
    dataset = load_dataset(log, autoreset="same_step")
    assert pairs(dataset) == [[0, 1], [1, 2], [100, 101]]


def test_one_walk_cut_into_episodes_keeps_every_row():
    walk = {"observations": np.arange(5.0), "next_observations": np.arange(1.0, 6)}
    assert len(load_dataset({**TWO_EPISODES, **walk})) == 5
