"""Learners solve a problem whose best policy is known, and sharing helps where it should."""

import json

import numpy as np
import pytest

import cds_jax as cds
from tests.problems import GOALS, LEARNING, line_tasks, make_config, share_of_best

# IQL averages the actions that beat its expectile, so it needs a high one to get near the best.
GREEDY = {"iql__expectile": 0.95}
CASES = {
    "cql": {"learner": "cql"},
    "cql, sampled, separate, scaled per task": {
        "learner": "cql",
        "cql__gradient_samples": 1,
        "network__separate": True,
        "observation__per_task": True,
    },
    "iql, bfloat16": {"learner": "iql", "network__dtype": "bfloat16", "backup_steps": 2, **GREEDY},
    "iql, ddpg_bc": {"learner": "iql", "iql__extraction": "ddpg_bc", "iql__alpha": 0.003},
    "brac": {"learner": "brac"},
    "rebrac": {
        "learner": "rebrac",
        "rebrac__actor_penalty": 0.002,
        "rebrac__actor_rate": 3e-3,
        "rebrac__critic_rate": 3e-3,
    },
}
SLOW_CASES = "cql, sampled, separate, scaled per task", "iql, ddpg_bc"


def assert_near_best(workdir):
    policy = cds.load_policy(workdir)
    assert min(share_of_best(policy, name) for name in GOALS) > 0.9
    actions = policy(np.array([[-1.0], [1.0]]), "right")
    assert 1 < actions[0] <= 2 and -2 <= actions[1] < -1


@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW_CASES)) for x in CASES]
)
def test_learns_the_best_policy_from_random_data(case, tmp_path):
    cds.train(line_tasks(), make_config(LEARNING, **CASES[case]), tmp_path)
    assert_near_best(tmp_path)


@pytest.mark.slow
def test_acl_learns_an_encoder_that_stays_frozen_and_is_restored(tmp_path):
    """States on a line lie close together, so a masked one cannot always be told from others."""
    config = make_config(
        LEARNING,
        acl__enabled=True,
        acl__steps=400,
        acl__hidden=(32,),
        acl__outputs=32,
        acl__batch_size=16,
        acl__rate=3e-3,
        checkpoint__every=800,
        sharing__rule="none",
        **GREEDY,
    )
    cds.train(line_tasks(), config, tmp_path)
    first = json.loads((tmp_path / "metrics.jsonl").read_text().splitlines()[0])
    assert first["acl/held_out_accuracy"] > 3 * first["acl/chance_accuracy"] == 3 / 16
    early, late = (cds.load_policy(tmp_path, step).state.encoder for step in (800, 1_600))
    np.testing.assert_array_equal(early["input"]["kernel"], late["input"]["kernel"])
    assert_near_best(tmp_path)


def bandit_miss(rule, own_centre, other_centre, workdir):
    """How far a task's action ends from its best, 0.6, given where two logs' actions lie."""
    random = np.random.default_rng(0)

    def task(name, centre, best):
        data = {
            "observations": random.normal(size=(500, 1)),
            "actions": np.clip(random.normal(centre, 0.1, (500, 1)), -1, 1),
            "terminals": np.ones(500, bool),
        }
        return cds.Task(name, data, lambda s, a, s2: -abs(a[:, 0] - best))

    tasks = [task("ours", own_centre, 0.6), task("other", other_centre, other_centre)]
    sharing = {"sharing__rule": rule, "sharing__hard": rule == "cds"}
    config = make_config(LEARNING, steps=1_000, iql__inverse_temperature=1.0, **sharing)
    cds.train(tasks, config, workdir / rule)
    return np.abs(cds.load_policy(workdir / rule)(random.normal(size=(50, 1)), "ours") - 0.6).mean()


def test_cds_beats_all_where_pooling_hurts(tmp_path):
    ours, pooled = (bandit_miss(rule, 0.6, -0.6, tmp_path) for rule in ("cds", "all"))
    assert ours < 0.04 and pooled > 0.1


@pytest.mark.slow
def test_match_keeps_good_own_data_and_borrows_better_data(tmp_path):
    assert bandit_miss("match", 0.6, -0.6, tmp_path / "good") < 0.04
    assert bandit_miss("match", -0.6, 0.6, tmp_path / "poor") < 0.3


@pytest.mark.slow
def test_cds_beats_none_where_own_data_is_not_enough(tmp_path):
    ours, alone = (bandit_miss(rule, -0.6, 0.6, tmp_path) for rule in ("cds", "none"))
    assert ours < 0.3 and alone > 1
