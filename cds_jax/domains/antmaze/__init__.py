"""Multi-task AntMaze: one task for each goal cell of D4RL's medium or large maze."""

import dataclasses
import functools

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import require
from cds_jax.config.settings import NON_NEGATIVE, POSITIVE
from cds_jax.data.dataset import Dataset
from cds_jax.data.readers import load_dataset
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Source, Task
from cds_jax.domains.antmaze.ant import ACTIONS, POSITIONS, VELOCITIES
from cds_jax.domains.antmaze.d4rl import d4rl_file
from cds_jax.domains.antmaze.env import AntMazeEnv, at_goal
from cds_jax.domains.antmaze.maze import MAZES, cell_at, centre
from cds_jax.domains.antmaze.play import play_data
from cds_jax.domains.splits import split_directed, split_undirected, with_episodes
from cds_jax.errors import CdsError, choose

# Fewer, longer trajectories would give the goals very unequal shares.
FEWEST_EPISODES_PER_GOAL = 8
D4RL_TRANSITIONS = 1_000_000
FLOOD_NOISE = 3.0


def read_d4rl(maze: str, path: str | None) -> Dataset:
    """D4RL's play data without its rewards and terminals, which belong to D4RL's own goal."""
    dataset = load_dataset(path or d4rl_file(f"antmaze-{maze}-play-v2"))
    widths = dataset.observations.shape[1], dataset.actions.shape[1]
    if widths != (POSITIONS + VELOCITIES, ACTIONS):
        raise CdsError(
            f"{dataset.source} is not AntMaze data: its observations and actions are {widths[0]} "
            f"and {widths[1]} wide, and the ant's are {POSITIONS + VELOCITIES} and {ACTIONS}."
        )
    floor = set(MAZES[maze].cells())
    if np.mean([cell_at(state) not in floor for state in dataset.observations[::10]]) > 0.02:
        raise CdsError(
            f"In {dataset.source} the ant walks through the walls of the {maze} maze. "
            "Choose the maze that the file was made in: the `large` preset, or none."
        )
    # A last row that D4RL calls terminal has no logged outcome to relabel.
    dataset = dataset.select(~(dataset.terminals & dataset.episode_ends))
    return dataclasses.replace(dataset, rewards=None, terminals=np.zeros(len(dataset), bool))


def get_tasks(config: ConfigDict) -> list[Task]:
    settings = config.antmaze
    require(config, POSITIVE, "antmaze.transitions", "antmaze.episode_steps")
    require(config, NON_NEGATIVE, "antmaze.noise", "antmaze.flood")
    cells = choose(MAZES, settings.maze, "antmaze.maze").goals
    goals = np.array([centre(cell) for cell in cells])
    splits = {
        "undirected": lambda data: split_undirected(data, len(goals), config.data.seed),
        "directed": lambda data: split_directed(data, goals),
    }
    split = choose(splits, settings.split, "antmaze.split")

    @functools.cache
    def parts() -> dict[int, Dataset]:
        if config.data.source == "d4rl":
            data = read_d4rl(settings.maze, config.data.path)
        else:
            data = play_data(settings.maze, settings.transitions, settings.noise, config.data.seed)
            data = dataclasses.replace(data, rewards=None)
        return dict(enumerate(split(with_episodes(data, FEWEST_EPISODES_PER_GOAL * len(goals)))))

    def task(index: int) -> Task:
        def arrived(_: np.ndarray, __: np.ndarray, next_observations: np.ndarray) -> np.ndarray:
            return at_goal(next_observations, goals[index])

        return Task(
            "goal_{:g}_{:g}".format(*goals[index]),
            data=lambda: parts()[index],
            reward=arrived,
            terminal=arrived,
            env=functools.partial(AntMazeEnv, settings.maze, index, settings.episode_steps),
            skill="navigate",
        )

    return [task(index) for index in range(len(goals))]


def get_pool(config: ConfigDict) -> Source | None:
    """Ants all over the maze, whose actions are nearly all noise."""
    if not config.antmaze.flood:
        return None
    recipe = config.antmaze.maze, config.antmaze.flood, FLOOD_NOISE, config.data.seed
    return lambda: dataclasses.replace(play_data(*recipe), rewards=None)


def get_sizes(config: ConfigDict) -> DataSizes:
    rows = D4RL_TRANSITIONS if config.data.source == "d4rl" else config.antmaze.transitions
    return DataSizes(POSITIONS + VELOCITIES, ACTIONS, rows + config.antmaze.flood)
