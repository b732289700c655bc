"""Meta-World's door open, door close, drawer open and drawer close, in one scene."""

import dataclasses
import functools

from ml_collections import ConfigDict

from cds_jax.config import require
from cds_jax.data.dataset import Dataset
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Task
from cds_jax.domains.collection.qualities import QUALITIES, SacRun, sac_rows
from cds_jax.domains.metaworld.env import DoorAndDrawerEnv
from cds_jax.domains.metaworld.scripted import scripted_data
from cds_jax.domains.metaworld.tasks import ACTION_SIZE, GOALS, OBSERVATION_SIZE
from cds_jax.errors import CdsError, choose, unknown


def _scripted(name: str, config: ConfigDict) -> Dataset:
    own = config.metaworld[name]
    return scripted_data(
        name, own.quality, own.rows, config.metaworld.episode_steps, config.data.seed
    )


def _sac(name: str, config: ConfigDict) -> Dataset:
    own, steps = config.metaworld[name], config.metaworld.episode_steps
    env = functools.partial(DoorAndDrawerEnv, name, steps, dense=True)
    run = SacRun.create(f"metaworld-{name}", env, {"steps": steps, "revision": 1}, config)
    return dataclasses.replace(run.dataset(own.quality, own.rows), rewards=None)


COLLECTORS = {"scripted": _scripted, "sac": _sac}


def get_tasks(config: ConfigDict) -> list[Task]:
    if config.data.source != "generated":
        raise CdsError("D4RL has no Meta-World data. Leave data.source at `generated`.")
    collect = choose(COLLECTORS, config.metaworld.collector, "metaworld.collector")
    for name in GOALS:
        require(
            config, f"metaworld.{name}.rows metaworld.episode_steps", lambda x: x > 0, "above 0"
        )
        if config.metaworld[name].quality not in QUALITIES:
            raise unknown(f"metaworld.{name}.quality", config.metaworld[name].quality, QUALITIES)
    return [
        Task(
            name,
            data=functools.partial(collect, name, config),
            reward=goal.reward,
            env=functools.partial(DoorAndDrawerEnv, name, config.metaworld.episode_steps),
            skill=name.split("_")[1],
        )
        for name, goal in GOALS.items()
    ]


def get_sizes(config: ConfigDict) -> DataSizes:
    tasks, by_sac = [config.metaworld[name] for name in GOALS], config.metaworld.collector == "sac"
    rows = sum(sac_rows(task, config) if by_sac else task.rows for task in tasks)
    return DataSizes(OBSERVATION_SIZE, ACTION_SIZE, rows)
