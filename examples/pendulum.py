"""Two tasks from one log of Pendulum swing-ups. Run: python examples/pendulum.py FILE"""

import sys

import numpy as np
from numpy import ndarray

import cds_jax as cds


def swing_up(states: ndarray, torques: ndarray, outcomes: ndarray) -> ndarray:
    """Gymnasium's reward. A state is the angle's cosine and sine, and its speed."""
    angle = np.arctan2(states[:, 1], states[:, 0])
    return -(angle**2 + 0.1 * states[:, 2] ** 2 + 0.001 * torques[:, 0] ** 2)


def keep_swinging(states: ndarray, torques: ndarray, outcomes: ndarray) -> ndarray:
    """A reward that the log knows nothing of."""
    return np.abs(outcomes[:, 2])


log = cds.load_dataset(sys.argv[1], keys={"rewards": None})
even = log.episode_ids % 2 == 0
tasks = [
    cds.Task("swing_up", log.select(even), swing_up, env="Pendulum-v1"),
    cds.Task("keep_swinging", log.select(~even), keep_swinging, env="Pendulum-v1"),
]
config = cds.default_config()
config.eval.episodes = 50
cds.train(tasks, config, workdir="runs/pendulum")

# What the swing-up policy earns under the other task's reward.
crossed = cds.Task("swing_up", log, keep_swinging, env="Pendulum-v1")
print("swing_up, paid for swinging:", cds.evaluate("runs/pendulum", [crossed])["mean"]["return"])
print("an action:", cds.load_policy("runs/pendulum")([-1.0, 0.0, 0.0], task="swing_up"))
