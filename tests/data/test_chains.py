import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cds_jax as cds
from cds_jax.data.chains import chain_order, find_successors
from cds_jax.training.problem import prepare
from tests.problems import random_walks, tiny


def steps(*pairs):
    before, after = np.float32(pairs).T[..., None]
    never = np.zeros(len(pairs), bool)
    return cds.Dataset(before, after - before, None, after, never, never)


def backups(log):
    """Every four-step transition that training can draw, in the order of their first states."""
    task = cds.Task("a", log, lambda s, a, s2: -abs(s2[:, 0]))
    config = tiny(data__held_out=0.0, observation__normalize=False, reward__normalize=False)
    table = prepare([task], None, config).table
    batch = table.gather(np.arange(len(table.actions))[None], 0.9, steps=4)
    rows = np.column_stack([np.asarray(x[0]) for x in batch[:5]])
    return rows[np.lexsort(rows[:, 1::-1].T)]


def unclipped_walks():
    log = random_walks(0, episodes=6)
    moves = log["actions"].reshape(6, -1, 1)
    after = np.arange(6)[:, None, None] + np.cumsum(moves, axis=1).astype("f4")
    before = np.concatenate([np.arange(6.0)[:, None, None], after[:, :-1]], axis=1)
    return log | {"observations": before.reshape(-1, 1), "next_observations": after.reshape(-1, 1)}


IN_ORDER = unclipped_walks()


def test_a_transition_is_continued_by_the_one_that_starts_where_it_ends():
    assert find_successors(steps((2, 3), (0, 1), (7, 8), (1, 2), (9, 9.5))).tolist() == [
        *(-1, 3, -1, 0, -1)
    ]


def test_no_chain_is_guessed_where_several_rows_could_follow():
    assert find_successors(steps((1, 2), (1, 3), (0, 1), (5, 6))).tolist() == [-1] * 4


def test_no_chain_goes_on_after_a_terminal():
    data = dataclasses.replace(steps((1, 2), (0, 1), (5, 6)), terminals=np.bool([0, 1, 0]))
    assert find_successors(data).tolist() == [-1] * 3


def test_chains_are_laid_out_unbroken_and_a_loop_does_not_hang():
    assert chain_order(np.array([-1, 3, -1, 0])).tolist() == [1, 3, 0, 2]
    assert sorted(chain_order(np.array([2, 0, 1, -1, 4]))) == list(range(5))


@given(st.permutations(range(60)))
@pytest.mark.slow
def test_reordering_transitions_changes_no_backup(order):
    shuffled = {name: column[order] for name, column in IN_ORDER.items()}
    np.testing.assert_allclose(backups(shuffled), backups(IN_ORDER), 1e-6)


def test_interleaved_environments_give_the_backups_of_their_own_episodes():
    order = np.arange(60).reshape(6, 10).T.ravel()
    interleaved = {name: column[order] for name, column in IN_ORDER.items()}
    np.testing.assert_allclose(backups(interleaved), backups(IN_ORDER), 1e-6)
    assert np.isclose(backups(IN_ORDER)[:, -1], 0.9**4).sum() == 6 * 7
