"""Ten tasks from pixels: lift one of seven objects, or place on one of three fixtures."""

import contextlib
import functools

from ml_collections import ConfigDict

from cds_jax.config import require
from cds_jax.config.settings import FRACTION, NON_NEGATIVE, POSITIVE, Bounds
from cds_jax.data.images.dataset import ImageDataset
from cds_jax.data.images.shards import CODECS
from cds_jax.data.sizes import DataSizes
from cds_jax.data.task import Task
from cds_jax.domains.pickplace.collect import COLLECTORS, collect, env_maker
from cds_jax.domains.pickplace.env import HIDDEN_GROUPS
from cds_jax.domains.pickplace.scene import MOST_OBJECTS, TASKS
from cds_jax.errors import CdsError, choose


def get_tasks(config: ConfigDict) -> list[Task]:
    if config.data.source != "generated":
        raise CdsError("D4RL has no pick-and-place data. Leave data.source at `generated`.")
    counts = "episodes shard_episodes episode_steps image_size online.updates online.batch_size"
    require(config, POSITIVE, *(f"pickplace.{field}" for field in counts.split()))
    shares = (f"pickplace.online.{field}" for field in ("lift_goal", "place_goal", "exploration"))
    require(config, FRACTION, *shares)
    require(config, NON_NEGATIVE, "pickplace.noise", "pickplace.online.script_noise")
    fitting = Bounds(f"1 to {MOST_OBJECTS}", lambda x: 0 < x <= MOST_OBJECTS)
    require(config, fitting, "pickplace.objects")
    choose(COLLECTORS, config.pickplace.collector, "pickplace.collector")
    choose(HIDDEN_GROUPS, config.pickplace.camera, "pickplace.camera")
    choose(CODECS, config.pickplace.codec, "pickplace.codec")

    @functools.cache
    def datasets() -> dict[str, ImageDataset]:
        return collect(config)

    def task(name: str) -> Task:
        skill = TASKS[name][0]
        return Task(name, lambda: datasets()[name], env=env_maker(name, config), skill=skill)

    return [task(name) for name in TASKS]


def get_sizes(config: ConfigDict) -> DataSizes:
    with contextlib.closing(env_maker(next(iter(TASKS)), config)()) as env:
        return DataSizes.of_env(env)
