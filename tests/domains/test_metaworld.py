import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.collection.explorers import record_episodes
from cds_jax.domains.metaworld.env import DoorAndDrawerEnv
from cds_jax.domains.metaworld.scripted import controller, scripted_data
from cds_jax.domains.metaworld.tasks import DOOR, DOOR_HANDLE, GOALS, HAND


@pytest.mark.parametrize("task", GOALS)
def test_the_expert_succeeds(task):
    data = scripted_data(task, "expert", 2_000, 200, seed=0)
    assert data.rewards.reshape(10, 200).max(axis=1).mean() >= 0.9


@pytest.mark.parametrize("task", GOALS)
def test_doing_nothing_solves_no_task_from_any_start(task):
    data = record_episodes(DoorAndDrawerEnv(task), lambda _: np.zeros((1, 4)), 1_000, seed=0)
    assert not any(goal.reached(data.next_observations).any() for goal in GOALS.values())


@pytest.mark.parametrize("task", GOALS)
def test_the_dense_reward_rises_to_success_and_controllers_keep_to_their_bounds(task):
    env, act, rewards = DoorAndDrawerEnv(task, dense=True), controller(task), []
    observation, info = env.reset(seed=0)
    while not info.get("success"):
        before, action = observation.copy(), act(observation)
        assert (observation == before).all() and np.abs(action).max() <= 1
        observation, reward, _, timeout, info = env.step(action)
        rewards.append(reward)
        assert not timeout
    assert rewards[0] < 5 < rewards[-1] <= 10


def test_the_paper_preset_collects_with_sac():
    data = resolve(load_domain(cds.load_config("metaworld:paper,smoke"))[0][0].data)
    assert "SAC" in data.source and data.rewards is None and len(data) == 400


def test_the_varied_scene_moves_the_hand_and_the_other_piece_and_can_be_solved():
    data = scripted_data("drawer_open", "expert", 1_000, 200, seed=0, varied=True)
    starts, rewards = data.observations[::200], data.rewards.reshape(5, 200)
    assert np.ptp(starts[:, HAND], axis=0)[0] > 0.2
    assert np.ptp(starts[:, DOOR_HANDLE] - starts[:, DOOR], axis=0)[0] > 0.1
    assert not rewards[:, 0].any() and rewards.any(axis=1).all()


def test_replays_of_the_varied_scene_solve_other_tasks_on_the_way():
    data = scripted_data("door_open", "medium", 4_000, 200, seed=0, varied=True)
    solved = GOALS["drawer_close"].reached(data.next_observations).reshape(20, 200)
    assert (solved.any(axis=1) & ~solved[:, 0]).any()


def test_only_the_preset_varies_the_scene():
    configs = map(cds.load_config, ["metaworld:varied", "metaworld"])
    assert [load_domain(config)[0][0].make_env().varied for config in configs] == [True, False]
