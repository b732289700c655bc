"""Adroit's hand opens a door. It needs gymnasium-robotics.

cds train --config=results/problems/door.py --config.door.path=D4RL/door/human-v2

The data is the 25 human demonstrations of DAPG (Rajeswaran et al. 2018), as Minari has them.
"""

import gymnasium
from ml_collections import ConfigDict

import cds_jax as cds

EPISODE_STEPS = 300  # The demonstrations take 269 on average, so the usual 200 would cut them off.


def make_env() -> gymnasium.Env:
    return gymnasium.make("gymnasium_robotics:AdroitHandDoor-v1", max_episode_steps=EPISODE_STEPS)


def get_config() -> ConfigDict:
    config = cds.default_config()
    config.eval.every, config.eval.episodes = 0, 100
    with config.unlocked():
        config.door = ConfigDict({"path": ""})
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    return [cds.Task("door", config.door.path, env=make_env)]
