"""D4RL's locomotion files as a task's data. Their observations omit x, so speeds are recovered."""

import dataclasses

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.readers import load_dataset
from cds_jax.domains.locomotion.bodies import Body, with_readings
from cds_jax.errors import CdsError

POSITIONS = "infos/qpos"
CONTACT_FORCES = (0, 78, 84)  # How many columns of them may follow: none, Gymnasium's or D4RL's.
GYM_CONTACT_COST = 5e-4
# In m/s. Sensed speeds miss the true ones by less, and another task's reward by more.
ROUGHLY = 0.3


def speed_from_motion(body: Body, data: Dataset) -> np.ndarray:
    """From the logged x where there is one, else the mean of the speeds before and after."""
    column = body.speed_column
    sensed = (data.observations[:, column] + data.next_observations[:, column]) / 2
    if POSITIONS not in data.infos:
        return sensed
    moved = np.diff(data.infos[POSITIONS][:, 0], append=0.0) / body.seconds_per_step
    # The replay files repeat one position throughout.
    return np.where(data.episode_ends | (moved == 0), sensed, moved)


def speed_from_reward(body: Body, data: Dataset, rewards: np.ndarray) -> np.ndarray:
    """Solves Gym's reward for the speed. A body that can fall is paid 1 a step."""
    alive_bonus = float(np.isfinite(body.healthy_heights[0]))
    contact = GYM_CONTACT_COST * np.square(data.next_observations[:, body.size :]).sum(axis=1)
    return rewards - alive_bonus + body.control_cost * np.square(data.actions).sum(axis=1) + contact


def read_d4rl(body: Body, path: str) -> Dataset:
    """The file's rows with their speeds, and with the rewards that it stored."""
    try:
        data = load_dataset(path, infos=[POSITIONS])
    except CdsError:  # The oldest files have no positions. Any other fault is raised again here.
        data = load_dataset(path)
    if data.observations.shape[1] - body.size not in CONTACT_FORCES:
        raise CdsError(
            f"{path} has observations {data.observations.shape[1]} wide, which are not "
            f"{body.env_id}'s: those have {body.size} columns before any contact forces."
        )
    speed = speed_from_motion(body, data)
    if data.rewards is not None:
        # If the file holds Gym's reward, that is the only record of the speed in every row.
        paid = speed_from_reward(body, data, data.rewards)
        speed = paid if np.median(np.abs(paid - speed)) < ROUGHLY else speed
    arrival_speed = np.where(np.roll(data.episode_ends, 1), 0.0, np.roll(speed, 1))
    return dataclasses.replace(
        data,
        observations=with_readings(body, data.observations, arrival_speed),
        next_observations=with_readings(body, data.next_observations, speed),
        infos={},
    )
