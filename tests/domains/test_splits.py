import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import cds_jax as cds
from cds_jax.domains.splits import split_directed, split_undirected, with_episodes


def episodes_of(lengths):
    states = np.arange(sum(lengths), dtype=np.float32)[:, None]
    ends = np.isin(np.arange(len(states)) + 1, np.cumsum(lengths))
    return cds.Dataset(states, states, None, states + 1, np.zeros_like(ends), ends)


@given(st.lists(st.integers(3, 9), min_size=1, max_size=12), st.integers(0, 9))
def test_an_undirected_split_deals_every_row_once_and_leaves_no_task_empty(lengths, seed):
    parts = split_undirected(with_episodes(episodes_of(lengths), 3), 3, seed)
    rows = np.concatenate([part.observations[:, 0] for part in parts])
    assert sorted(rows) == list(range(sum(lengths)))
    counts = [part.num_episodes for part in parts]
    assert min(counts) >= max(1, max(counts) - 1)


def test_a_directed_split_goes_by_the_last_state():
    near, far = split_directed(episodes_of([2, 3, 3]), np.array([[0.0], [9.0]]))
    assert near.observations.ravel().tolist() == [0, 1]
    assert far.observations.ravel().tolist() == [2, 3, 4, 5, 6, 7]


def test_a_goal_that_no_trajectory_ends_near_still_gets_one():
    parts = split_directed(episodes_of([2, 3, 3]), np.array([[0.0], [7.0], [50.0]]))
    assert [part.observations[0, 0] for part in parts] == [0, 2, 5]
