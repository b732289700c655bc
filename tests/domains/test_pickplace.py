import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.images.catalog import Catalog
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.collection.image_episodes import play_episode
from cds_jax.domains.collection.online_qtopt import OnlineQtOpt
from cds_jax.domains.pickplace.collect import env_maker
from cds_jax.domains.pickplace.env import PickPlaceEnv
from cds_jax.domains.pickplace.scene import TASKS
from cds_jax.domains.pickplace.scripted import Controller
from cds_jax.training.step import Trainer
from tests.compiling import quick_jit
from tests.processes import ROOT, launch

pytestmark = pytest.mark.usefixtures("opengl")
STOP = np.array([0, 0, 0, 0, 1, 1.0])


def scripted(task, episodes, noise, **options):
    env, random = PickPlaceEnv(task, **options), np.random.default_rng(0)
    for seed in range(episodes):
        first = env.reset(seed=seed)[0]
        yield play_episode(env, first, Controller(env, noise, random))


@pytest.mark.parametrize("task", TASKS)
def test_the_script_solves_its_task_alone_and_no_task_starts_solved(task):
    for episode in scripted(task, 3, noise=0):
        assert [name for name, won in episode.successes.items() if won] == [task]
    env = PickPlaceEnv(task)
    env.reset(seed=0)
    _, reward, terminated, _, info = env.step(STOP)
    assert terminated and reward == 0 and not any(info["successes"].values())


def test_noisy_episodes_succeed_as_often_as_the_papers_and_some_serve_other_tasks():
    lifts = [episode.successes for episode in scripted("lift_milk", 100, noise=1)]
    places = [episode.successes for episode in scripted("place_plate", 60, noise=1)]
    assert np.mean([x["lift_milk"] for x in lifts]) == pytest.approx(0.4, abs=0.12)
    assert np.mean([x["place_plate"] for x in places]) == pytest.approx(0.8, abs=0.12)
    assert np.mean([any(x.values()) and not x["lift_milk"] for x in lifts]) > 0.1


def test_an_episode_that_is_not_terminated_runs_out_after_25_steps():
    env = PickPlaceEnv("lift_can")
    episode = play_episode(env, env.reset(seed=0)[0], lambda _: -STOP)
    assert len(episode.actions) == 25 and not episode.terminated


@pytest.mark.slow
def test_workers_share_a_collection_that_resumes_to_the_same_data(tmp_path, monkeypatch):
    def digests():
        tasks = load_domain(cds.load_config("pickplace:smoke"))[0]
        return [shard.digest for task in tasks for shard in resolve(task.data).shards]

    alone = digests()
    monkeypatch.setenv("CDS_JAX_CACHE", str(tmp_path))
    out, _ = launch("collect", "--config=pickplace:smoke", "--workers=2")
    assert "lift_can: " in out and "in 8 episodes" in out and "scripted controller" in out
    next(tmp_path.rglob("00001*.array_record")).unlink()
    assert digests() == alone and len(set(alone)) == 20


@pytest.mark.slow
def test_online_qtopt_keeps_its_replay_resumes_and_stops_learning_at_its_goal(tmp_path):
    config = cds.load_config("pickplace:smoke")
    run = OnlineQtOpt(
        "place_bowl",
        env_maker("place_bowl", config),
        lambda env, random: Controller(env, 1.0, random),
        config,
        codec="zstd",
        goal=1.0,
        updates=3,
        batch_size=4,
        exploration=0.25,
    )
    shards = {tmp_path / f"{i}.array_record": 4 for i in range(3)}
    run.fill(shards)
    whole = [shard.digest for shard in cds.load_images(tmp_path).shards]
    for name in ("2.array_record", "qtopt-2.npz"):
        (tmp_path / name).unlink()
    run.fill(shards)
    assert [shard.digest for shard in cds.load_images(tmp_path).shards] == whole

    shards = {tmp_path / "easy" / path.name: 4 for path in shards}
    dataclasses.replace(run, goal=0.0).fill(shards)
    assert [path.name for path in (tmp_path / "easy").glob("*.npz")] == ["qtopt-1.npz"]


@pytest.mark.slow
def test_the_papers_network_learns_from_full_size_renders(tmp_path):
    config = cds.load_config("pickplace:paper", ["--config.network.dtype=float32"])
    config.batch_size, config.qtopt.samples, config.sharing.rule = 2, 6, "none"
    episodes = scripted("lift_can", 1, noise=0, image_size=472, camera="shoulder")
    catalog = Catalog.create(["lift_can"], [cds.write_images(tmp_path, episodes)])
    batch = catalog.gather(np.array([[0, 7]]), 0.9, 1)
    assert batch.observations.image.shape == (1, 2, 472, 472, 3)
    trainer = Trainer.create(config, catalog, [None])
    start = trainer.first_state(0)
    state, metrics = quick_jit(trainer.learn)(start, batch)
    moved = jax.tree.map(np.not_equal, start.learner.critics.params, state.learner.critics.params)
    assert all(leaf.any() for leaf in jax.tree.leaves(moved)) and 0 < metrics["loss/critic"] < 10


def test_without_opengl_the_error_says_what_to_install():
    program = "from cds_jax.domains.pickplace.env import *; PickPlaceEnv('lift_can').reset()"
    env = {**os.environ, "MUJOCO_GL": "disable"}
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=env, capture_output=True)
    assert b"CdsError" in result.stderr and b"apt-get install libegl1" in result.stderr
