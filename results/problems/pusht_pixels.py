"""Push-T from pixels and the pusher's position, scored in its simulator as in pusht.py.

cds train --config=results/problems/pusht_pixels.py --config.pusht.path=pusht_images.zarr

The path is Diffusion Policy's zarr store with its images, or a LeRobot folder of the same data.
The first two columns of the state are the pusher. The rest is the block, which only rewards see.
"""

import gymnasium
from ml_collections import ConfigDict

import cds_jax as cds
from results.problems import pusht


def get_config() -> ConfigDict:
    config = pusht.get_config()
    config.pusht.rewards = False
    return config


def make_env() -> gymnasium.Env:
    env = gymnasium.make("gym_pusht:gym_pusht/PushT-v0", obs_type="pixels_agent_pos")
    return pusht.BestCoverage(env)


def load(path: str, rewards: bool) -> cds.Dataset:
    """Under the keys that the simulator uses."""
    log = cds.load_dataset(path, cameras=True)
    (camera,) = log.cameras.values()
    return cds.Dataset(
        log.observations[:, :2],
        log.actions,
        pusht.coverage(log.next_observations) if rewards else None,
        log.next_observations[:, :2],
        log.terminals,
        log.episode_ends,
        observation_layout=(("agent_pos", (2,)),),
        source=log.source,
        cameras={"pixels": camera},
        frames=log.frames,
    )


def get_tasks(config: ConfigDict) -> list[cds.Task]:
    return [cds.Task("push", lambda: load(config.pusht.path, config.pusht.rewards), env=make_env)]
