"""walker2d, halfcheetah and ant, each with the tasks run forward, run backward and jump."""

import contextlib
import dataclasses
import functools

from ml_collections import ConfigDict

from cds_jax.data.dataset import Dataset
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Task
from cds_jax.domains.collection.qualities import SacRun, check_request, sac_rows
from cds_jax.domains.locomotion.bodies import BODIES, TASKS, Body
from cds_jax.domains.locomotion.d4rl import read_d4rl
from cds_jax.domains.locomotion.env import LocomotionEnv
from cds_jax.errors import CdsError, choose

D4RL_TRANSITIONS = 2_000_000  # In its largest locomotion files.


def _d4rl_path(name: str, config: ConfigDict) -> str | None:
    # D4RL's own task is to run forward.
    return config.locomotion[name].path or (config.data.path if name == "forward" else None)


def _task(name: str, body: Body, config: ConfigDict) -> Task:
    settings, own = config.locomotion, config.locomotion[name]
    check_request(config, "locomotion", name)
    env = functools.partial(LocomotionEnv, body, name, settings.episode_steps)
    path = _d4rl_path(name, config)

    def data() -> Dataset:
        if path:
            return dataclasses.replace(read_d4rl(body, path), rewards=None)
        recipe = {key: settings[key] for key in ("alive_bonus", "speed_cap", "episode_steps")}
        run = SacRun.create(f"{settings.body}-{name}", env, {**recipe, "revision": 1}, config)
        return run.dataset(own.quality, own.rows)

    reward = functools.partial(body.reward, name)
    return Task(name, data, reward, body.fallen, env, skill="jump" if name == "jump" else "run")


def get_tasks(config: ConfigDict) -> list[Task]:
    settings = config.locomotion
    paths = [config.data.path, *(settings[name].path for name in TASKS)]
    if config.data.source == "d4rl" and not any(paths):
        raise CdsError(
            "D4RL's locomotion files are not downloaded for you. Set data.path to one, for the "
            "forward task, or locomotion.TASK.path."
        )
    body = dataclasses.replace(
        choose(BODIES, settings.body, "locomotion.body"),
        alive_bonus=settings.alive_bonus,
        speed_cap=settings.speed_cap,
    )
    return [_task(name, body, config) for name in TASKS]


def get_sizes(config: ConfigDict) -> DataSizes:
    rows = sum(
        D4RL_TRANSITIONS if _d4rl_path(name, config) else sac_rows(config.locomotion[name], config)
        for name in TASKS
    )
    body = choose(BODIES, config.locomotion.body, "locomotion.body")
    with contextlib.closing(LocomotionEnv(body, TASKS[0])) as env:
        return DataSizes.of_env(env, rows)
