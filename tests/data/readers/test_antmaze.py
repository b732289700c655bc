"""Made-up logs with the habits of D4RL's AntMaze files."""

import numpy as np
import pytest

from cds_jax.data.readers import load_dataset

LENGTH, EPISODES = 21, 6


@pytest.fixture
def ant():
    """Walks 4 units east from each start. The third reset lands 0.1 from where the ant stood."""
    rows = EPISODES * LENGTH
    episode, step = np.divmod(np.arange(rows), LENGTH)
    observations = np.zeros((rows, 29), np.float32)
    observations[:, 0] = np.array([0, 10, 20, 24.1, 0, 10])[episode] + 0.2 * step
    observations[:, 3] = 1
    observations[step > 0, 7:15] = 0.6
    terminals = ((episode == 1) & (step >= 17)) | ((episode == 4) & (step >= 5) & (step < 9))
    return {
        "observations": observations,
        "actions": np.zeros((rows, 8), np.float32),
        "rewards": terminals.astype(float),
        "terminals": terminals,
        "timeouts": step == LENGTH - 1,
        "infos/goal": np.zeros((rows, 2)),
    }


@pytest.mark.parametrize("timeouts", ["right", "drifting", "absent"])
def test_only_true_resets_end_episodes(ant, timeouts):
    if timeouts == "drifting":
        ant["timeouts"] = np.arange(1, EPISODES * LENGTH + 1) % (LENGTH - 2) == 0
    if timeouts == "absent":
        del ant["timeouts"]
    dataset = load_dataset(ant)
    assert np.bincount(dataset.episode_ids).tolist() == [20, 21, 20, 20, 20, 20]
    assert dataset.terminals.sum() == 8
    moves = dataset.next_observations[:, 0] - dataset.observations[:, 0]
    np.testing.assert_allclose(np.delete(moves, 40), 0.2, atol=1e-5)
    assert moves[40] == 0


def test_next_observations_that_were_paired_across_resets_are_mended(ant):
    paired = {name: column[:-1] for name, column in ant.items() if name != "timeouts"}
    dataset = load_dataset(paired | {"next_observations": ant["observations"][1:]})
    assert np.bincount(dataset.episode_ids).tolist() == [20, 21, 20, 20, 20, 20]
    assert np.abs(dataset.next_observations - dataset.observations)[:, 0].max() < 0.21


def test_an_ant_without_d4rls_goal_keeps_its_flags(ant):
    del ant["infos/goal"]
    assert load_dataset(ant).num_episodes == EPISODES + 3 + 4
