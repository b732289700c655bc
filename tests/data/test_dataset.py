import dataclasses

import numpy as np

from cds_jax.data.dataset import Dataset, concatenate


def make(**changes):
    """Episodes of three and two rows, in which each value is its row's number."""
    rows = np.arange(5, dtype=np.float32)
    dataset = Dataset(
        observations=rows[:, None],
        actions=rows[:, None],
        rewards=rows,
        next_observations=rows[:, None] + 1,
        terminals=np.zeros(5, bool),
        episode_ends=np.array([False, False, True, False, True]),
        infos={"row": rows},
    )
    return dataclasses.replace(dataset, **changes)


def test_counts_rows_and_episodes():
    dataset = make()
    assert (len(dataset), dataset.num_episodes) == (5, 2)
    assert dataset.episode_ids.tolist() == [0, 0, 0, 1, 1]


def test_a_selection_ends_an_episode_where_it_skips_and_where_it_stops():
    chosen = make().select(np.array([0, 2, 3]))
    assert chosen.rewards.tolist() == chosen.infos["row"].tolist() == [0, 2, 3]
    assert chosen.episode_ends.tolist() == [True, True, True]
    assert make().select(slice(2)).episode_ends.tolist() == [False, True]


def test_joining_keeps_only_the_columns_that_all_have():
    joined = concatenate([make(), make(rewards=None, infos={})])
    assert (len(joined), joined.num_episodes) == (10, 4)
    assert joined.rewards is None
    assert joined.infos == {}
