"""OGBench (Park et al. 2025): the five goals of one of its environments, as five tasks."""

import contextlib
import functools

import numpy as np
from ml_collections import ConfigDict

from cds_jax.config import require
from cds_jax.config.settings import POSITIVE, Bounds
from cds_jax.data.dataset import Dataset
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Task
from cds_jax.domains.ogbench.catalog import DATASETS, TASKS
from cds_jax.domains.ogbench.data import Request
from cds_jax.domains.ogbench.env import OgbenchEnv
from cds_jax.domains.ogbench.goals import Goal, read_goal
from cds_jax.domains.splits import split_nearest, split_undirected, with_episodes
from cds_jax.errors import choose

SOURCES = {"auto": Request.either, "official": Request.official, "generated": Request.generated}


def _closest_approaches(data: Dataset, goals: list[Goal], seed: int) -> np.ndarray:
    """How near each episode comes to each goal, [episodes, goals]. Chance settles ties."""
    starts = np.flatnonzero(np.roll(data.episode_ends, 1))
    distances = np.stack([goal.distances(data.observations).sum(axis=1) for goal in goals], axis=1)
    closest = np.minimum.reduceat(distances, starts)
    return closest + np.random.default_rng(seed).uniform(0, 1e-6, closest.shape)


def get_tasks(config: ConfigDict) -> list[Task]:
    settings, seed = config.ogbench, config.data.seed
    require(config, POSITIVE, "ogbench.transitions")
    require(config, Bounds("above 1", lambda x: x > 1), "ogbench.episode_steps")
    entry = choose(DATASETS, settings.dataset.removesuffix("-v0"), "ogbench.dataset")
    load = choose(SOURCES, settings.source, "ogbench.source")
    goal = functools.cache(functools.partial(read_goal, entry))
    splits = {
        "undirected": lambda data: split_undirected(data, len(TASKS), seed),
        "directed": lambda data: split_nearest(
            data, _closest_approaches(data, [goal(task) for task in TASKS], seed)
        ),
    }
    split = choose(splits, settings.split, "ogbench.split")

    @functools.cache
    def parts() -> dict[int, Dataset]:
        data = load(Request(entry, settings.transitions, settings.episode_steps, seed))
        return dict(zip(TASKS, split(with_episodes(data, len(TASKS))), strict=True))

    def task(number: int) -> Task:
        return Task(
            f"task{number}",
            data=lambda: parts()[number],
            # OGBench judges the state before the action.
            reward=lambda observations, _, __: goal(number).reward(observations),
            terminal=lambda observations, _, __: goal(number).reward(observations) == 0,
            env=functools.partial(OgbenchEnv, entry, number),
            skill=entry.environment,
        )

    return [task(number) for number in TASKS]


def get_sizes(config: ConfigDict) -> DataSizes:
    """The length of an official file is not known before it is downloaded."""
    settings = config.ogbench
    entry = choose(DATASETS, settings.dataset.removesuffix("-v0"), "ogbench.dataset")
    rows = (settings.transitions or entry.transitions) if settings.source == "generated" else None
    with contextlib.closing(OgbenchEnv(entry, TASKS[0])) as env:
        return DataSizes.of_env(env, rows or None)
