import functools
import http.server
import threading

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.domains import load_domain
from cds_jax.domains.ogbench import data
from cds_jax.domains.ogbench.behaviour import junctions
from cds_jax.domains.ogbench.catalog import DATASETS, TASKS
from cds_jax.domains.ogbench.env import OgbenchEnv
from cds_jax.domains.ogbench.goals import read_goal
from cds_jax.evaluation.rollouts import roll_out

pytestmark = pytest.mark.filterwarnings("ignore:.*precision lowered")
MAZE = DATASETS["pointmaze-large-stitch"]


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """The folder that a local server offers in place of OGBench's."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(data, "URL", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setenv("OGBENCH_DATASET_DIR", str(tmp_path / "official"))
        monkeypatch.setenv("CDS_JAX_CACHE", str(tmp_path / "cache"))
        yield folder
        httpd.shutdown()


def tasks_of(presets="smoke", **settings):
    flags = [f"--config.ogbench.{name}={value}" for name, value in settings.items()]
    return load_domain(cds.load_config(f"ogbench:{presets}", flags))[0]


def serve(folder, name):
    """Ten episodes of 11 steps, in OGBench's layout."""
    places = np.arange(220, dtype="f4").reshape(110, 2)
    ends = np.arange(110) % 11 == 10
    columns = {"observations": places, "qpos": places, "qvel": 0 * places}
    np.savez_compressed(
        folder / f"{name}-v0.npz", **columns, actions=np.sin(places), terminals=ends
    )


@pytest.mark.parametrize("name", ["pointmaze-large-stitch", "scene-play", "puzzle-3x3-play"])
def test_rewards_are_the_environments_own(name):
    entry, rewards = DATASETS[name], set()
    for task in (2, 5):
        goal = read_goal(entry, task)
        with OgbenchEnv(entry, task) as env:
            start, _ = env.reset(seed=task)
            assert goal.reward(start[None]) == env.step(env.action_space.low * 0)[1] < 0
            solved = env.inner.reset(seed=0)[1]["goal"]
            rewards.add(int(goal.reward(solved[None])[0]))
    assert rewards == {0}


def test_a_cube_counts_within_four_centimetres():
    goal, places = read_goal(DATASETS["cube-single-play"], 1), np.zeros((2, 28))
    # The first task's target is at (0.425, -0.1, 0.02), and observations are in decimetres.
    places[:, 19:22] = [[0.39, -1, 0.2], [0.41, -1, 0.2]]
    assert goal.reward(places).tolist() == [0, -1]


def test_starts_follow_the_seed_and_leave_numpy_alone():
    np.random.seed(0)
    with OgbenchEnv(MAZE, 1) as env:
        first, other, again = (env.reset(seed=seed)[0] for seed in (1, 2, 1))
    assert (first == again).all() and (first != other).all()
    assert np.random.random() == np.random.RandomState(0).random()


def test_a_rollout_reports_the_success_on_which_it_ends():
    class Oracle:
        record = type(
            "Record",
            (),
            {
                "sizes": (2, 2, ()),
                "observation_layout": (),
                "image_shape": (),
                "cameras": {},
                "config": cds.default_config(),
            },
        )
        batch = flatten = staticmethod(np.array)

        def controller(self, task, seeds):
            return self

        def __call__(self, places):
            heading = maze.get_oracle_subgoal(places[0], maze.cur_goal_xy)[0] - places
            return heading / np.linalg.norm(heading)

    with OgbenchEnv(MAZE, 4) as env:
        env.reset(seed=0)
        maze = env.inner.unwrapped
        (episode,) = roll_out(Oracle(), tasks_of()[3], [0])
    assert episode.success and episode.total_reward == 1 - episode.steps > -600


def test_junctions_are_ends_corners_and_forks():
    walls = np.array(
        [[c == "#" for c in row] for row in ["#####", "#...#", "#.###", "#.###", "#####"]]
    )
    assert junctions(walls.astype(int)).tolist() == [[1, 1], [1, 3], [3, 1]]


def test_stitch_episodes_end_at_most_four_cells_away_and_are_dealt_to_the_nearest_goal():
    tasks = tasks_of("smoke,directed", transitions=6_000, episode_steps=201)
    logs = [task.data() for task in tasks]
    assert sum(log.num_episodes for log in logs) == 30 and "regenerated" in logs[0].source
    moves = np.concatenate(
        [log.next_observations[199::200] - log.observations[::200] for log in logs]
    )
    assert np.median(np.abs(moves).sum(axis=1)) > 8 and np.abs(moves).sum(axis=1).max() < 19
    goal = read_goal(MAZE, 2)
    assert np.argmin([goal.distances(log.observations).mean() for log in logs]) == 1


def test_play_data_lifts_the_cube():
    logs = [task.data() for task in tasks_of(dataset="cube-single-play", transitions=100)]
    heights = np.concatenate([log.observations[:, 21] for log in logs])
    assert len(heights) == 100 and heights.min() < 0.25 < 0.6 < heights.max()


def test_the_official_file_is_downloaded_and_dealt_out_evenly(server):
    serve(server, "antmaze-large-navigate")
    logs = [task.data() for task in tasks_of(source="auto", dataset="antmaze-large-navigate")]
    assert [len(log) for log in logs] == [20] * 5 and "official" in logs[0].source
    assert all((log.next_observations - log.observations == 2).all() for log in logs)
    assert not any(log.terminals.any() for log in logs)


def test_a_bad_download_leaves_nothing_and_generated_data_then_stays_in_use(server, tmp_path):
    (server / f"{MAZE.name}-v0.npz").write_text("<html>Please log in.</html>")
    with pytest.raises(cds.CdsError, match="Could not download"):
        tasks_of(source="official")[0].data()
    assert not list((tmp_path / "official").iterdir())
    assert "regenerated" in tasks_of(source="auto")[0].data().source
    serve(server, MAZE.name)
    assert "regenerated" in tasks_of(source="auto")[0].data().source


def test_datasets_without_a_published_behaviour_say_so():
    with pytest.raises(cds.CdsError, match="cannot be generated"):
        tasks_of(dataset="humanoidmaze-medium-stitch")[0].data()


def test_every_name_is_ogbenchs():
    import gymnasium

    read_goal(MAZE, 1)
    assert all(x.task_id(i) in gymnasium.registry for x in DATASETS.values() for i in TASKS)
