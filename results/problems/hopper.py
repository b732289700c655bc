"""All that SAC saw in its first 100,000 steps on Hopper-v5. It is held out from all tuning.

cds train --config=results/problems/hopper.py
"""

import functools

import gymnasium
from ml_collections import ConfigDict

import cds_jax as cds
from cds_jax.config import update
from cds_jax.domains.collection.qualities import SAC_FIELDS, SacRun

ENV = "Hopper-v5"


def get_config() -> ConfigDict:
    fields = {**SAC_FIELDS, "sac.environments": 8, "eval.every": 0, "eval.episodes": 30}
    return update(cds.default_config(), fields, add=True)


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    run = SacRun.create("hopper", functools.partial(gymnasium.make, ENV), {"env": ENV}, config)
    return [cds.Task("hop", lambda: run.dataset("medium-replay", 0), env=ENV)]
