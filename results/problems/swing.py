"""An expert swings up a pendulum 56 times. It is held out from all tuning.

cds train --config=results/problems/swing.py --config.swing.path=pendulum_rollouts.npz

The data is that of HumanCompatibleAI/imitation's tests (MIT).
"""

from ml_collections import ConfigDict

import cds_jax as cds
from cds_jax.config import update


def get_config() -> ConfigDict:
    fields = {"swing.path": "", "eval.every": 0, "eval.episodes": 200}
    return update(cds.default_config(), fields, add=True)


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    return [cds.Task("swing", config.swing.path, env="Pendulum-v1")]
