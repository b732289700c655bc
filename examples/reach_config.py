"""A config file that brings its own tasks: python -m experiments.train --config=THIS_FILE

A point moves along a line. The log is made up here; yours can be the path of a file.
"""

import numpy as np
from ml_collections import ConfigDict

import cds_jax as cds


def random_moves(seed: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(seed)
    positions, moves = random.uniform(-2, 2, (5_000, 1)), random.uniform(-0.2, 0.2, (5_000, 1))
    return {
        "observations": positions,
        "actions": moves,
        "next_observations": positions + moves,
        "timeouts": np.ones(5_000, bool),
    }


def get_config() -> ConfigDict:
    config = cds.default_config()
    config.steps = 3_000
    config.discount = 0.9
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    return [
        cds.Task("left", random_moves(0), reward=lambda s, a, s2: -abs(s2[:, 0] + 1)),
        cds.Task("right", random_moves(1), reward=lambda s, a, s2: -abs(s2[:, 0] - 1)),
    ]
