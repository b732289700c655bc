import dataclasses

import jax
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.joint import JointSampler
from cds_jax.training.problem import prepare
from cds_jax.training.step import Trainer
from tests.problems import line_tasks, random_walks, tiny


def test_importance_weights_restore_half_own_and_half_in_proportion_to_size():
    sampler = JointSampler(tasks=2, sizes=(10, 30, 90), draws=4)
    sources = np.searchsorted([10, 40], sampler.sample_rows(jax.random.key(0))[0], side="right")
    assert sources.tolist() == [0, 1, 2] * 4
    shares = [np.bincount(sources, line) / 12 for line in sampler.importance]
    np.testing.assert_allclose(shares, [[0.5, 0.125, 0.375], [0.05, 0.5, 0.45]], 1e-6)
    assert sources[sampler.own_first[:, :4]].tolist() == [[0] * 4, [1] * 4]


@pytest.mark.parametrize("rule", ["cds", "cds_basic", "hipi", "skill"])
def test_a_joint_update_is_that_of_the_same_transitions_repeated_for_each_task(rule):
    ends = [lambda s, a, after: after[:, 0] < -0.8, lambda s, a, after: after[:, 0] > 0.5]
    tasks = [
        dataclasses.replace(t, terminal=end) for t, end in zip(line_tasks(), ends, strict=True)
    ]
    problem = prepare(tasks, random_walks(2, 50), tiny(sharing__rule=rule, backup_steps=3))
    trainer = Trainer.create(problem.record.config, problem.table, ["a", "a"])
    table, state = jax.device_put(problem.table), trainer.first_state(0)
    rows, _ = trainer.draw(state, table)
    assert rows.shape == (1, 24)
    learn = jax.jit(lambda rows: trainer.learn(state, trainer.gather(table, rows))[1])
    joint, repeated = learn(rows), learn(np.repeat(rows, 2, axis=0))
    for name in joint:
        np.testing.assert_allclose(joint[name], repeated[name], 1e-4, 1e-6, err_msg=name)


def test_heads_and_separate_networks_are_refused_together():
    with pytest.raises(cds.CdsError, match="exclude each other"):
        cds.train(line_tasks(), tiny(network__heads=True, network__separate=True))


def test_groups_of_tasks_keep_that_mixture():
    sizes = np.arange(3, 27)  # 23 tasks in groups of 8, 8 and 7, and a pool.
    sampler = JointSampler(tasks=23, sizes=tuple(sizes), draws=4_000)
    rows = np.asarray(jax.jit(sampler.sample_rows)(jax.random.key(0)))
    assert rows.shape == (3, 9 * 4_000) and np.unique(rows).tolist() == list(range(sizes.sum()))
    for task, weights in enumerate(sampler.importance):
        sources = np.searchsorted(np.cumsum(sizes), rows[task // 8], side="right")
        expected = np.where(np.arange(24) == task, 0.5, sizes / (sizes.sum() - sizes[task]) / 2)
        np.testing.assert_allclose(
            np.bincount(sources, weights) / len(weights), expected, atol=0.01
        )
        assert (sources[sampler.own_first[task, :4_000]] == task).all()
