import dataclasses

import gymnasium
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.locomotion.bodies import BODIES, TASKS
from cds_jax.domains.locomotion.d4rl import read_d4rl, speed_from_motion, speed_from_reward
from cds_jax.domains.locomotion.env import LocomotionEnv


@pytest.mark.parametrize(
    "name, settings, expected",
    [
        ("walker2d", {}, [4 - 0.002, -4 - 0.002, -4 - 0.002 + 10 * (1.5 - 1.25)]),
        ("halfcheetah", {"speed_cap": 3.0}, [3 - 0.2, -4 - 0.2, -0.2 + 15 * 1.5]),
        ("ant", {"alive_bonus": 1.0}, [4 - 0.05, -4 - 0.05, -4 - 0.05 + 10 * (1.5 - 0.55)]),
    ],
)
def test_rewards_by_hand(name, settings, expected):
    """Height 1.5, speed 4, contact cost 10, and actions whose squares add up to 2."""
    body, outcome = dataclasses.replace(BODIES[name], **settings), np.array([[1.5, 0, 4, 10]])
    rewards = [body.reward(task, None, np.array([[1.0, -1]]), outcome)[0] for task in TASKS]
    np.testing.assert_allclose(rewards, expected)


@pytest.mark.parametrize("name, bonus", [("walker2d", 1.0), ("halfcheetah", 0.0)])
def test_running_forward_is_gymnasiums_task(name, bonus):
    body = dataclasses.replace(BODIES[name], alive_bonus=bonus)
    ours, theirs = LocomotionEnv(body, "forward"), gymnasium.make(body.env_id)
    ours.reset(seed=0), theirs.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (10, 6)):
        (outcome, reward, *_), (raw, expected, *_) = ours.step(action), theirs.step(action)
        np.testing.assert_allclose([*outcome[:17], reward], [*raw, expected], atol=1e-5)


@pytest.mark.parametrize(
    "file, name, bonus",
    [
        ("walker2d_medium-v2", "walker2d", 1.0),
        ("walker2d_medium_replay-v1", "walker2d", 1.0),
        ("halfcheetah_medium-v2", "halfcheetah", 0.0),
        ("ant_medium_replay-v1", "ant", 1.0),
    ],
)
def test_the_forward_reward_is_d4rls(real_data, file, name, bonus):
    body = dataclasses.replace(BODIES[name], alive_bonus=bonus)
    data = read_d4rl(body, real_data / f"d4rl/{file}.hdf5")
    rows = data.observations, data.actions, data.next_observations
    np.testing.assert_allclose(body.reward("forward", *rows), data.rewards, atol=1e-3)
    np.testing.assert_array_equal(body.fallen(*rows), data.terminals)


@pytest.mark.parametrize("name, share", [("halfcheetah", 0.999), ("walker2d", 0.8)])
def test_stored_rewards_agree_with_the_logged_positions(real_data, name, share):
    """Speeds are solved from those rewards, so this is the independent check of the formula."""
    data = cds.load_dataset(real_data / f"d4rl/{name}_medium-v2.hdf5", infos=["infos/qpos"])
    paid = speed_from_reward(BODIES[name], data, data.rewards)
    assert np.mean(np.abs(paid - speed_from_motion(BODIES[name], data)) < 1e-3) >= share


def test_another_tasks_reward_is_not_taken_for_a_speed(real_data):
    data = cds.load_dataset(real_data / "d4rl/walker2d_medium-v2.hdf5")
    backwards = read_d4rl(BODIES["walker2d"], dataclasses.replace(data, rewards=-data.rewards))
    assert np.abs(backwards.next_observations[:, -2] - data.next_observations[:, 8]).mean() < 0.1


def test_a_d4rl_file_serves_as_a_tasks_data(real_data):
    flag = f"--config.locomotion.backward.path={real_data / 'd4rl/walker2d_medium.hdf5'}"
    data = resolve(load_domain(cds.load_config("walker2d", [flag]))[0][1].data)
    assert data.observations.shape == (747, 19)
    with pytest.raises(cds.CdsError, match="17 wide, which are not Ant-v5's"):
        resolve(load_domain(cds.load_config("ant", [flag]))[0][1].data)
    with pytest.raises(cds.CdsError, match="not downloaded"):
        load_domain(cds.load_config("ant", ["--config.data.source=d4rl"]))
