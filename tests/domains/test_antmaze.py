import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.antmaze import read_d4rl
from cds_jax.domains.antmaze.ant import AntEnv
from cds_jax.domains.antmaze.env import AntMazeEnv
from cds_jax.domains.antmaze.maze import MAZES, centre
from cds_jax.domains.antmaze.play import draw_route, play_data
from cds_jax.domains.antmaze.symmetry import quarter_turns


@pytest.mark.parametrize("maze", MAZES)
def test_one_step_replay_of_real_rows(real_data, maze):
    data, env = read_d4rl(maze, real_data / f"d4rl/antmaze-{maze}-play-v0.hdf5"), AntMazeEnv(maze)
    errors = []
    for state, action, outcome in zip(
        data.observations, data.actions, data.next_observations, strict=True
    ):
        env.set_state(state)
        errors.append(np.abs(env.step(action)[0] - outcome).max())
    assert len(errors) > 1_990 and np.median(errors) < 0.02


def test_the_goals_are_d4rls():
    assert [centre(cell).tolist() for cell in MAZES["medium"].goals] == [[20, 4], [0, 16], [16, 20]]
    assert len(load_domain(cds.load_config("antmaze:large"))[0]) == 7


@pytest.mark.parametrize("offset, arrived", [(0.4, True), (0.6, False)])
def test_an_episode_ends_within_half_a_metre_of_the_goal(offset, arrived):
    env = AntMazeEnv(goal=0)
    state = env.reset(seed=0)[0]
    state[:2], state[15:] = (20 + offset, 4), 0
    env.set_state(state)
    assert env.step(np.zeros(8))[1:] == (float(arrived), arrived, False, {"success": arrived})


def test_d4rls_own_terminals_are_replaced(real_data):
    data = read_d4rl("medium", real_data / "d4rl/antmaze-medium-diverse-v0.hdf5")
    assert (len(data), data.num_episodes, data.terminals.any(), data.rewards) == (
        66,
        1,
        False,
        None,
    )


def test_files_of_another_maze_or_body_are_refused(real_data):
    with pytest.raises(cds.CdsError, match="through the walls of the medium maze"):
        read_d4rl("medium", real_data / "d4rl/antmaze-large-play-v0.hdf5")
    with pytest.raises(cds.CdsError, match="17 and 6 wide"):
        read_d4rl("medium", real_data / "d4rl/walker2d_medium-v2.hdf5")


def test_routes_reach_all_cells_but_never_show_the_way_from_the_start_to_a_goal():
    maze, random = MAZES["medium"], np.random.default_rng(0)
    routes = [draw_route(maze, cell, False, random) for cell in maze.cells() * 50]
    assert {route[-1] for route in routes} == set(maze.cells())
    from_start = [route for route in routes if route[0] == maze.start]
    from_start += [draw_route(maze, (3, 3), True, random) for _ in range(100)]
    assert not {cell for route in from_start for cell in route} & set(maze.goals)


def test_the_shipped_walker_gets_about():
    data = play_data("medium", 4_000, noise=0.2, seed=0)
    moves = np.linalg.norm(data.next_observations[:, :2] - data.observations[:, :2], axis=1)
    assert len(data) == 4_000 and moves.mean() > 0.12 and moves.max() < 1


def test_the_directed_split_gives_each_goal_the_trajectories_that_end_nearest():
    tasks = load_domain(cds.load_config("antmaze:directed,smoke"))[0]
    goals = np.array([[20, 4], [0, 16], [16, 20]])
    for index, task in enumerate(tasks):
        data = resolve(task.data)
        ends = data.next_observations[data.episode_ends, None, :2]
        assert set(np.linalg.norm(ends - goals, axis=-1).argmin(axis=1)) == {index}


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_quarter_turn_commutes_with_the_physics(count):
    turn, undo = quarter_turns(count)
    env, random = AntEnv(None), np.random.default_rng(0)
    env.reset(seed=0)
    for action in random.uniform(-1, 1, (5, 8)):
        state = env.move(action)
    env.set_state(state)
    outcome = env.move(undo @ action)
    env.set_state(turn @ state)
    np.testing.assert_allclose(env.move(action), turn @ outcome, atol=1e-3)


def test_the_flood_is_a_pool_of_ants_that_get_nowhere():
    tasks, pool = load_domain(cds.load_config("antmaze:smoke", ["--config.antmaze.flood=1000"]))

    def headway(data):
        runs = np.convolve(data.episode_ends, np.ones(20), "valid")[:-1] == 0
        moves = data.observations[20:, :2] - data.observations[:-20, :2]
        return np.linalg.norm(moves[runs], axis=1).mean()

    assert len(resolve(pool)) == 1_000
    assert headway(resolve(pool)) < 0.5 * headway(resolve(tasks[0].data))
    assert load_domain(cds.load_config("antmaze:smoke"))[1] is None
