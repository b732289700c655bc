"""d3rlpy's log of Pendulum swing-ups, with its own rewards and the default settings."""

from ml_collections import ConfigDict

import cds_jax as cds


def get_config() -> ConfigDict:
    config = cds.default_config()
    with config.unlocked():
        config.pendulum = ConfigDict({"path": ""})
    return config


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    return [cds.Task("swing_up", config.pendulum.path, env="Pendulum-v1")]
