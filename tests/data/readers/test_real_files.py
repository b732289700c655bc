"""Files written by other people's tools, against counts and arrays read here with h5py."""

import h5py
import numpy as np
import pytest

from cds_jax.data.readers import load_dataset


@pytest.mark.parametrize(
    ("name", "transitions", "episodes", "terminals"),
    [
        ("d4rl/antmaze-medium-play-v0.hdf5", 1996, 2, 0),
        ("d4rl/antmaze-large-play-v0.hdf5", 1996, 2, 0),
        ("d4rl/antmaze-medium-diverse-v0.hdf5", 67, 1, 3),
        ("d4rl/walker2d_medium-v2.hdf5", 2000, 2, 0),
        ("d4rl/halfcheetah_medium-v2.hdf5", 2000, 2, 0),
        ("d4rl/walker2d_medium.hdf5", 747, 2, 2),
        ("d4rl/walker2d_medium_replay-v1.hdf5", 31, 2, 2),
        ("d4rl/ant_medium_replay-v1.hdf5", 70, 2, 2),
        ("minari/D4RL/door/human-v2", 6729, 25, 0),
        ("d3rlpy/pendulum_v1.1.0.h5", 99_000, 500, 0),
        ("robomimic/lift_ph_low_dim.hdf5", 117, 2, 10),
    ],
)
def test_counts(real_data, name, transitions, episodes, terminals):
    dataset = load_dataset(real_data / name)
    assert (len(dataset), dataset.num_episodes) == (transitions, episodes)
    assert dataset.terminals.sum() == terminals
    assert dataset.rewards.shape == (transitions,)
    inside = ~dataset.episode_ends[:-1]
    np.testing.assert_array_equal(
        dataset.next_observations[:-1][inside], dataset.observations[1:][inside]
    )


@pytest.mark.parametrize("maze", ["medium", "large"])
def test_antmaze_episodes_end_at_the_reset_and_not_at_the_timeout(real_data, maze):
    path = real_data / f"d4rl/antmaze-{maze}-play-v0.hdf5"
    dataset = load_dataset(path, infos=["infos/qpos"])
    moves = dataset.next_observations[:, :2] - dataset.observations[:, :2]
    assert np.linalg.norm(moves, axis=1).max() < 1
    assert np.flatnonzero(dataset.episode_ends).tolist() == [999, 1995]
    # These files log the simulator's state after each step, which tests the alignment.
    np.testing.assert_allclose(dataset.infos["infos/qpos"], dataset.next_observations[:, :15])


def test_a_minari_id_is_found_on_this_machine(real_data, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(real_data / "minari"))
    dataset = load_dataset("D4RL/door/human-v2", infos=["infos/success"])
    with h5py.File(real_data / "minari/D4RL/door/human-v2/data/main_data.hdf5") as file:
        observations = file["episode_10/observations"][()].astype(np.float32)
    np.testing.assert_array_equal(
        dataset.next_observations[dataset.episode_ids == 10], observations[1:]
    )
    assert dataset.infos["infos/success"].shape == (6729,)


def test_robomimic_entries_can_be_chosen_and_ordered(real_data):
    path = real_data / "robomimic/lift_ph_low_dim.hdf5"
    dataset = load_dataset(path, keys={"observations": ["obs/robot0_eef_pos", "obs/object"]})
    assert dataset.observation_layout == (("robot0_eef_pos", (3,)), ("object", (10,)))
    with h5py.File(path) as file:
        expected = file["data/demo_1/next_obs/object"][()].astype(np.float32)
    np.testing.assert_array_equal(dataset.next_observations[59:, 3:], expected)
