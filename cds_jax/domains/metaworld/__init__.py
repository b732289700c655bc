"""Meta-World's door open, door close, drawer open and drawer close, in one scene."""

import dataclasses
import functools

from ml_collections import ConfigDict

from cds_jax.data.dataset import Dataset
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Task
from cds_jax.domains.collection.qualities import SacRun, check_request, sac_rows
from cds_jax.domains.metaworld.env import DoorAndDrawerEnv
from cds_jax.domains.metaworld.scripted import scripted_data
from cds_jax.domains.metaworld.tasks import ACTION_SIZE, GOALS, OBSERVATION_SIZE
from cds_jax.errors import CdsError, choose


def _env(name: str, config: ConfigDict) -> functools.partial[DoorAndDrawerEnv]:
    steps = config.metaworld.episode_steps
    return functools.partial(DoorAndDrawerEnv, name, steps, varied=config.metaworld.varied)


def _scripted(name: str, config: ConfigDict) -> Dataset:
    own, steps = config.metaworld[name], config.metaworld.episode_steps
    return scripted_data(
        name, own.quality, own.rows, steps, config.data.seed, config.metaworld.varied
    )


def _sac(name: str, config: ConfigDict) -> Dataset:
    own, env = config.metaworld[name], functools.partial(_env(name, config), dense=True)
    recipe = {"steps": config.metaworld.episode_steps, "revision": 1}
    recipe |= {"varied": True} if config.metaworld.varied else {}
    run = SacRun.create(f"metaworld-{name}", env, recipe, config)
    return dataclasses.replace(run.dataset(own.quality, own.rows), rewards=None)


COLLECTORS = {"scripted": _scripted, "sac": _sac}


def get_tasks(config: ConfigDict) -> list[Task]:
    if config.data.source != "generated":
        raise CdsError("D4RL has no Meta-World data. Leave data.source at `generated`.")
    collect = choose(COLLECTORS, config.metaworld.collector, "metaworld.collector")
    for name in GOALS:
        check_request(config, "metaworld", name)
    return [
        Task(
            name,
            data=functools.partial(collect, name, config),
            reward=goal.reward,
            env=_env(name, config),
            skill=name.split("_")[1],
        )
        for name, goal in GOALS.items()
    ]


def get_sizes(config: ConfigDict) -> DataSizes:
    tasks, by_sac = [config.metaworld[name] for name in GOALS], config.metaworld.collector == "sac"
    rows = sum(sac_rows(task, config) if by_sac else task.rows for task in tasks)
    return DataSizes(OBSERVATION_SIZE, ACTION_SIZE, rows)
