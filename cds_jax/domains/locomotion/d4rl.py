"""D4RL's locomotion files as a task's data."""

import dataclasses

import numpy as np

from cds_jax.data.dataset import Dataset
from cds_jax.data.readers import load_dataset
from cds_jax.domains.locomotion.bodies import Body, with_readings
from cds_jax.errors import CdsError

POSITIONS = "infos/qpos"
CONTACT_FORCES = (0, 78, 84)  # How many columns of them may follow: none, Gymnasium's or D4RL's.


def read_d4rl(body: Body, path: str) -> Dataset:
    """The file's rows with their speeds, and with the rewards that D4RL stored."""
    try:
        data = load_dataset(path, infos=[POSITIONS])
    except CdsError:  # The oldest files have no positions. Any other fault is raised again here.
        data = load_dataset(path)
    if data.observations.shape[1] - body.size not in CONTACT_FORCES:
        raise CdsError(
            f"{path} has observations {data.observations.shape[1]} wide, which are not "
            f"{body.env_id}'s: those have {body.size} columns before any contact forces."
        )
    # Observations omit x. Without it, the mean of the speeds before and after has to do.
    column = body.speed_column
    speed = (data.observations[:, column] + data.next_observations[:, column]).astype(float) / 2
    keep = np.ones(len(data), bool)
    if POSITIONS in data.infos:
        moved = np.diff(data.infos[POSITIONS][:, 0], append=0.0) / body.seconds_per_step
        speed = np.where(data.episode_ends, speed, moved)
        keep = ~data.episode_ends | data.terminals  # A fall is worth keeping with a rougher speed.
    arrival_speed = np.where(np.roll(data.episode_ends, 1), 0.0, np.roll(speed, 1))
    return dataclasses.replace(
        data,
        observations=with_readings(body, data.observations, arrival_speed),
        next_observations=with_readings(body, data.next_observations, speed),
        infos={},
    ).select(keep)
