"""Three demonstrations open a drawer, and experts at three other tasks flood the pool."""

import functools

import cds_jax as cds
from cds_jax.data.dataset import concatenate
from cds_jax.domains.metaworld.env import DoorAndDrawerEnv
from cds_jax.domains.metaworld.scripted import scripted_data
from cds_jax.domains.metaworld.tasks import GOALS, HAND_MOVE
from results.needles.needle import Needle, shuffled

TASK, STEPS, OWN, USEFUL = "drawer_open", 200, 3, 50


def flood(seed: int) -> Needle:
    def experts(task: str, episodes: int) -> cds.Dataset:
        return scripted_data(task, "expert", episodes * STEPS, STEPS, seed, varied=True)

    good = experts(TASK, OWN + USEFUL)
    is_own = good.episode_ids < OWN
    others = concatenate([experts(task, 3 * USEFUL) for task in GOALS if task != TASK])
    env = functools.partial(DoorAndDrawerEnv, TASK, STEPS, varied=True)
    task = cds.Task(TASK, good.select(is_own), reward=GOALS[TASK].reward, env=env)
    ignored = {"observation.ignore": tuple(range(HAND_MOVE.start, HAND_MOVE.stop))}
    return Needle(task, *shuffled(good.select(~is_own), others), ignored)
