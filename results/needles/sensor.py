"""Pendulums that a controller swings up, nine in ten of them with a misaligned angle sensor."""

from typing import Any

import gymnasium
import numpy as np

import cds_jax as cds
from cds_jax.data.dataset import concatenate
from cds_jax.domains.collection.explorers import record_episodes
from results.needles.needle import Needle, kept, shuffled

ENV, STEPS, OWN, USEFUL, OFFSETS = "Pendulum-v1", 200, 2, 40, (0.3, 0.5, 0.7)


def reward(observations: np.ndarray, actions: np.ndarray, _: Any) -> np.ndarray:
    angles = np.arctan2(observations[:, 1], observations[:, 0])
    return -(angles**2 + 0.1 * observations[:, 2] ** 2 + 0.001 * actions[:, 0] ** 2)


def _log(episodes: int, seed: int, offset: float = 0.0) -> cds.Dataset:
    """The controller has a true sensor. The logger's reads `offset` radians more."""
    random = np.random.default_rng(seed)

    def controller(observations: np.ndarray) -> np.ndarray:
        cos, sin, speed = observations[0]
        if cos > 0.85:
            torque = -10 * np.arctan2(sin, cos) - 2 * speed
        else:  # Towards the energy of standing upright.
            torque = (15 * (1 - cos) - speed**2 / 2) * np.copysign(1, speed)
        return np.clip(np.clip(torque, -2, 2) + random.normal(0, 0.3, (1, 1)), -2, 2).astype("f4")

    log = record_episodes(gymnasium.make(ENV), controller, episodes * STEPS, seed)
    cos, sin = np.cos(offset), np.sin(offset)
    turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], np.float32)
    columns = {name: getattr(log, name) @ turn for name in ("observations", "next_observations")}
    return cds.load_dataset(columns | {"actions": log.actions, "timeouts": log.episode_ends})


def sensor(seed: int) -> Needle:
    def others() -> cds.Dataset:
        return concatenate([_log(3 * USEFUL, 10 * seed + i, x) for i, x in enumerate(OFFSETS, 2)])

    task = cds.Task("swing", _log(OWN, 10 * seed), reward=reward, env=ENV)
    return Needle(task, *shuffled(_log(USEFUL, 10 * seed + 1), kept("sensor", seed, others)))
