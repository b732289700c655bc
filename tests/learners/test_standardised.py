"""`observation.per_task`."""

import jax
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.training.problem import prepare
from cds_jax.training.step import Trainer
from tests.problems import tiny

RANDOM = np.random.default_rng(0)
# The expert's columns: narrow, far too narrow, constant, and ignored.
WIDE = RANDOM.normal(0, 1, (300, 4))
EXPERT = RANDOM.normal(1, [0.2, 0.001, 0, 1], (100, 4))


def logged(observations):
    rows = len(observations)
    return {
        "observations": observations,
        "actions": RANDOM.uniform(-1, 1, (rows, 1)),
        "rewards": RANDOM.random(rows),
        "terminals": np.ones(rows, bool),
    }


TASKS = [cds.Task("wide", logged(WIDE)), cds.Task("expert", logged(EXPERT))]
CONFIG = tiny(observation__per_task=True, observation__ignore=(3,), data__held_out=0.0)


@pytest.fixture(scope="module")
def fitted():
    table = prepare(TASKS, None, CONFIG).table
    trainer = Trainer.create(CONFIG, table, [None, None])
    state, _ = trainer.learner.pretrain(trainer.first_state(0).learner, table, None)
    return trainer.learner, state, np.stack([table.observations] * 2)


def test_each_task_sees_its_own_rows_standardised_with_a_limit_to_the_zoom(fitted):
    learner, state, observations = fitted
    wide, expert = learner.encode(state.encoder, observations)
    np.testing.assert_allclose([wide[:300].mean(0), expert[300:].mean(0)], 0, atol=1e-4)
    np.testing.assert_allclose(wide[:300].std(0), [1, 1, 1, 0], atol=1e-4)
    assert expert[300:, 0].std() == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(expert[:, 1:].std(0), [10, 10, 0], atol=1e-3)


def test_a_task_acts_alone_as_it_does_beside_the_others(fitted):
    learner, state, observations = fitted
    act = jax.jit(learner.act)
    alone = act(state, observations[:1], tasks=np.array([1]))[0]
    np.testing.assert_allclose(alone, act(state, observations)[1], atol=1e-6)
