import numpy as np
import pytest

import cds_jax as cds
from cds_jax.learners.evidence import Evidence
from cds_jax.storage.metrics import read_metrics
from tests.problems import make_config


@pytest.mark.parametrize("other, agreement", [([1, 0], 1), ([0.4, 0.84**0.5], 0.5), ([0, 1], 0)])
def test_agreement_follows_the_correlation_of_the_gradients(other, agreement):
    slopes = np.array([[[[1, 0], [5, 5]]], [[other, [5, 5]]]], "f4")
    found = Evidence.create(1).with_slopes(slopes, np.array([[1, 0]], "f4"))
    assert found.agreement == pytest.approx([agreement], abs=1e-5)


def test_a_lone_critic_agrees_with_nobody():
    assert Evidence.create(1).with_slopes(np.ones((1, 1, 3, 2)), np.ones((1, 3))).agreement == 0


@pytest.mark.slow
def test_each_task_of_one_run_leaves_its_clone_in_its_own_way(tmp_path):
    """The first action is the reward. One log acts at random, and one follows the state closely."""
    random = np.random.default_rng(0)
    states = random.uniform(-1, 1, (4_000, 1))
    logs = {
        "random": random.uniform(-1, 1, (4_000, 2)),
        "steady": 0.7 * states + random.normal(0, 0.1, (4_000, 2)),
    }
    common = {"observations": states, "terminals": np.ones(4_000, bool)}
    tasks = [cds.Task(k, common | {"actions": x, "rewards": x[:, 0]}) for k, x in logs.items()]
    settings = {"network.hidden": (16, 16), "sharing.rule": "none", "action.relative": False}
    cds.train(tasks, make_config(settings, steps=5_000, iql__actor_rate=5e-3), tmp_path)

    last = [row for row in read_metrics(tmp_path) if "breadth/random" in row][-1]
    assert (last["breadth/random"], last["breadth/steady"]) == pytest.approx((1, 0), abs=0.1)
    policy = cds.load_policy(tmp_path)
    assert policy(states[:50], "random")[:, 0].min() > 0.7
    moves = policy(states[:50], "steady") - 0.7 * states[:50]
    np.testing.assert_allclose(moves.mean(axis=0), [0.1, 0], atol=0.03)
