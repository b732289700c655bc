"""Two tasks from the Push-T demonstrations of Diffusion Policy (Chi et al. 2023).

cds train --config=examples/pusht.py --config.pusht.path=pusht.zarr --workdir=runs/pusht

People steered a round pusher to slide a T-shaped block onto a target. A state is the pusher's x
and y, then the block's x, y and angle. An action is the place that the pusher heads for.
"""

import functools

import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds

TARGET_PLACE, TARGET_ANGLE = np.array([256.0, 256.0]), np.pi / 4  # Places are in pixels.


def move(states: np.ndarray, actions: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Brings the block to the target, at any angle."""
    return -np.linalg.norm(outcomes[:, 2:4] - TARGET_PLACE, axis=1) / 256


def turn(states: np.ndarray, actions: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Gives the block the target's angle, anywhere."""
    return np.cos(outcomes[:, 4] - TARGET_ANGLE) - 1


def half_of_the_episodes(path: str, remainder: int) -> cds.Dataset:
    if not path:
        raise cds.CdsError("Name the Push-T log with --config.pusht.path=PATH.")
    log = cds.load_dataset(path)
    return log.select(log.episode_ids % 2 == remainder)


def get_config() -> ConfigDict:
    config = cds.default_config()
    config.steps = 10_000
    with config.unlocked():
        config.pusht = ConfigDict({"path": ""})  # The zarr folder, or a zip archive of it.
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    half = functools.partial(half_of_the_episodes, config.pusht.path)
    return [
        cds.Task("move", lambda: half(0), reward=move),
        cds.Task("turn", lambda: half(1), reward=turn),
    ]
