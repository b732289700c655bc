"""The reader acts on what a log states: placeholders, prizes, flags and names."""

import numpy as np
import pytest

from cds_jax import CdsError, load_dataset
from cds_jax.data.describe import describe, format_description
from tests.collecting import says, without

STEPS = np.arange(240) % 40


@pytest.fixture
def walk():
    """Six episodes, each of which starts at rest."""
    random = np.random.default_rng(0)
    moves = random.uniform(-0.1, 0.1, (6, 40, 2))
    moves[:, 0] = 0
    places = random.uniform(-2, 2, (6, 1, 2)) + moves.cumsum(axis=1) - moves
    return {"obs": places.reshape(-1, 2), "action": moves.reshape(-1, 2), "is_first": STEPS == 0}


def assert_aligned(dataset):
    moves = (dataset.next_observations - dataset.observations)[~dataset.terminals]
    np.testing.assert_allclose(moves, dataset.actions[~dataset.terminals], atol=1e-5)


@pytest.mark.parametrize("reward", [1.0 * (STEPS > 0), 1.0 * (STEPS == 20), STEPS + 1.0, None])
def test_a_start_at_rest_shifts_nothing(walk, reward):
    assert_aligned(load_dataset(walk if reward is None else walk | {"reward": reward}))


def test_placeholders_that_a_sparse_reward_hides_are_asked_about(walk):
    log = walk | {"obs": walk["obs"] + walk["action"], "reward": 1.0 * (STEPS == 39)}
    with pytest.raises(CdsError, match="previous_actions=True"):
        load_dataset(log)
    assert_aligned(dataset := load_dataset(log, previous_actions=True))
    assert (len(dataset), dataset.rewards.sum()) == (234, 6)
    assert len(load_dataset(log, check=False)) == len(load_dataset(log, previous_actions=False))


def test_a_missing_first_action_is_no_placeholder_where_the_rest_are_in_place(walk):
    walk["action"][STEPS == 0] = np.nan
    with pytest.raises(CdsError, match="NaN in row 0"):
        load_dataset(walk)


@pytest.mark.parametrize("usual", [0.0, -0.01, np.cos(np.arange(240.0))])
@pytest.mark.parametrize("prize", [10, -10])
@pytest.mark.parametrize("mark", ["truncated", "done", "is_last"])
@pytest.mark.parametrize("has_action", [True, False])
def test_a_prize_on_the_last_row_is_kept(walk, usual, prize, mark, has_action):
    won = (STEPS == 39) & (np.arange(240) < 160)
    log = without(walk, "is_first") | {mark: STEPS == 39, "reward": np.where(won, prize, usual)}
    log["action"][STEPS == 39] *= 1 if has_action else np.nan
    assert_aligned(dataset := load_dataset(log))
    assert np.count_nonzero(abs(dataset.rewards) > 8) == 4 and says(dataset, "eward")
    assert dataset.terminals.sum() == 4 * has_action


def test_an_ordinary_last_reward_is_named_and_makes_no_terminal(walk):
    log = walk | {"reward": np.ones(240)}
    assert says(dataset := load_dataset(log), "rewards sum to 6") and not dataset.terminals.any()
    assert load_dataset(log, keep_last=True).rewards.sum() == 240


def test_an_empty_next_observation_is_not_logged(walk):
    after = np.where(STEPS[:, None] == 39, np.nan, walk["obs"] + walk["action"])
    assert_aligned(dataset := load_dataset(without(walk, "is_first") | {"next_obs": after}))
    assert (len(dataset), dataset.num_episodes) == (234, 6)


@pytest.mark.parametrize(
    "names",
    [
        ("terminated", "done"),
        ("terminals", "is_last"),
        ("truncated", "episode_end"),
        ("done", "is_last"),
        ("terminal", "terminated"),
    ],
)
def test_ending_columns_that_disagree_are_both_named(walk, names):
    log = without(walk, "is_first") | dict.fromkeys(names, STEPS == 39)
    assert not says(load_dataset(log), "disagree")
    log[names[0]] = log[names[0]] | (np.arange(240) == 100)
    assert any(all(name in note for name in names) for note in load_dataset(log).notes)


def test_a_flag_inside_an_episode_is_named_with_the_ids(walk):
    log = walk | {"episode": np.arange(240) // 40, "truncated": STEPS >= 30}
    assert says(dataset := load_dataset(log), "'truncated' and 'episode' disagree")
    assert (len(dataset), dataset.num_episodes) == (234, 6)


def test_columns_are_called_by_their_own_names(walk):
    log = {"TT101": 1e4 * walk["obs"][:, 0], "FT7": 5.4e6 + walk["obs"][:, 1]}
    log |= {"PT3": 1e-3 * walk["obs"][:, 0], "FV2": walk["action"][:, 0]}
    keys = {"observations": ["TT101", "FT7", "PT3"], "actions": "FV2"}
    text = " ".join(format_description(describe(load_dataset(log, keys=keys))).split())
    assert "FT7 vanish" in text and "' jumps after" in text and "(PT3) to" in text
    log["TT101"][7] = np.nan
    with pytest.raises(CdsError, match="'TT101' is empty or NaN in row 7"):
        load_dataset(log, keys=keys)
