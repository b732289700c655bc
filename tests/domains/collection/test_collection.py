import itertools

import gymnasium
import numpy as np
import pytest

from cds_jax.config import default_config, update
from cds_jax.domains.collection.explorers import EnvBatch, record
from cds_jax.domains.collection.qualities import QUALITIES, SAC_FIELDS, SacRun
from tests.problems import Line


class Counter(gymnasium.Env):
    def __init__(self, length):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(1), {}

    def step(self, action):
        self.steps += 1
        return np.array([self.steps]), 0.0, False, self.steps == self.length, {}


def test_no_step_is_spent_on_a_reset():
    data = record(EnvBatch([Counter(2), Counter(3)], seed=0), np.zeros_like, rows=12)
    two_episodes_each = data.select(data.episode_ids != 2)
    pairs = np.hstack([two_episodes_each.observations, two_episodes_each.next_observations])
    assert pairs.tolist() == [[0, 1], [1, 2]] * 2 + [[0, 1], [1, 2], [2, 3]] * 2


class Homing(Line):
    def __init__(self):
        super().__init__()
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def step(self, action):
        x, _, *rest = super().step(2 * action)
        return x, -abs(float(x[0])), *rest


@pytest.mark.slow
def test_sac_gives_qualities_in_order_and_resumes_to_the_same_data():
    config = update(default_config(), SAC_FIELDS, add=True)
    plan = {"stage_steps": 1_600, "medium_stages": 1, "expert_stages": 4, "trial_steps": 200}
    settings = {**plan, "hidden": (32, 32), "batch_size": 64, "updates": 8, "random_steps": 800}
    update(config, {f"sac.{name}": value for name, value in settings.items()})
    run = SacRun.create("homing", Homing, {}, config)
    datasets = [run.dataset(quality, 2_000) for quality in QUALITIES]
    returns = [data.rewards.sum() / data.num_episodes for data in datasets]
    assert all(worse + 0.3 < better for worse, better in itertools.pairwise(returns))
    assert returns[-1] > -1.8  # The best is -0.8, and standing still gets -5.

    for pattern in ("*-[34]*", "policy-*", "trial-*"):
        for path in run.folder.glob(pattern):
            path.unlink()
    np.testing.assert_array_equal(run.dataset("expert", 2_000).actions, datasets[-1].actions)
