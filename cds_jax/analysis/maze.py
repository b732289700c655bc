"""Where in a maze a run's weights are high, and where its ants walk."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from cds_jax.analysis.weights import ROWS_AT_ONCE, Weigher
from cds_jax.data.sampler import Table
from cds_jax.data.task import Task
from cds_jax.evaluation.policy import Policy
from cds_jax.evaluation.rollouts import episode_seeds, roll_out

SQUARE = 1.0  # The side of the squares that weights are averaged over. A cell's is 4.
BATCHES, EPISODES = 48, 8


@dataclasses.dataclass(frozen=True)
class Path:
    points: np.ndarray  # [steps, 2]
    success: bool


def weight_maps(weigher: Weigher, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The centres [squares, 2] of the squares that have data, and mean weights [tasks, squares]."""
    scaling, tasks = weigher.policy.record.scaling, len(weigher.policy.tasks)
    rows = np.random.default_rng(0).integers(len(table.actions), size=(BATCHES, ROWS_AT_ONCE))
    same_skill = np.ones((tasks, ROWS_AT_ONCE), bool)
    batches = (np.tile(part, (tasks, 1)) for part in rows)
    weights = np.hstack([weigher.of_rows(table, x, same_skill) for x in batches])
    places = table.observations[rows.ravel(), :2] / scaling.observation_gain[:2]
    corners = np.floor((places + scaling.observation_mean[:2]) / SQUARE)
    squares, square_of, counts = np.unique(corners, return_inverse=True, return_counts=True, axis=0)
    means = [np.bincount(square_of.ravel(), line) / counts for line in weights]
    return (squares + 0.5) * SQUARE, np.array(means)


def evaluation_paths(policy: Policy, task: Task) -> list[Path]:
    """The first few episodes that evaluation plays."""
    trails: dict[int, list[np.ndarray]] = {}

    def watch(envs: Sequence[Any]) -> None:
        for env in envs:
            trails.setdefault(id(env), []).append(env.data.qpos[:2].copy())

    config = policy.record.config
    seeds = episode_seeds(config.seed, task.name, min(EPISODES, config.eval.episodes or 1))
    played = zip(roll_out(policy, task, seeds, watch), trails.values(), strict=True)
    return [Path(np.array(trail), bool(episode.success)) for episode, trail in played]
