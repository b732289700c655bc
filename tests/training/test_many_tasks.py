"""The cost of an update grows no faster than the number of tasks."""

import functools

import jax
import numpy as np
import pytest

from cds_jax.benchmark.workload import random_table
from cds_jax.learners import networks
from cds_jax.learners.networks import Architecture, TaskNetwork
from cds_jax.training.metrics import mean_metrics, weights_by_source
from cds_jax.training.step import Trainer
from tests.compiling import quick_jit
from tests.problems import tiny


def cost(tasks, **changes):
    table = random_table(tasks, 2 * tasks)
    trainer = Trainer.create(tiny(network__hidden=(64, 64), **changes), table, ["skill"] * tasks)
    program = quick_jit(trainer.update).lower(jax.eval_shape(trainer.init, 0), table).compile()
    return program.cost_analysis()["flops"], program.memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_ten_times_the_tasks_take_about_ten_times_the_operations_and_memory():
    few, some, many = (cost(tasks, learner="iql", network__heads=True) for tasks in (5, 50, 500))
    assert some[0] / few[0] < 13 and (np.divide(many, some) < 11).all()


@pytest.mark.slow
def test_that_holds_for_one_hot_inputs_too():
    some, many = (cost(tasks, learner="cql") for tasks in (50, 500))
    assert (np.divide(many, some) < 11).all()


def test_a_group_learns_as_if_each_task_had_a_copy_of_its_line():
    table = random_table(13, 260)
    table = jax.device_put(table._replace(rewards=np.cumsum(table.rewards, axis=1)))
    config = tiny(learner="iql", network__heads=True, iql__ascent=1.0, sharing__rule="cds_basic")
    trainer = Trainer.create(config, table, [None] * 13)
    state = trainer.first_state(0)
    rows = np.asarray(quick_jit(trainer.draw)(state, table)[0])
    assert rows.shape == (2, 8 * 8)
    learn = quick_jit(lambda rows: trainer.learn(state, trainer.gather(table, rows))[1])
    joint, repeated = learn(rows), learn(np.repeat(rows, [7, 6], axis=0))
    for name in joint:
        np.testing.assert_allclose(joint[name], repeated[name], 1e-4, 1e-6, err_msg=name)


@pytest.mark.parametrize("heads", [False, True])
def test_many_tasks_get_the_outputs_and_gradients_of_a_one_hot_product(heads, monkeypatch):
    network = TaskNetwork(Architecture(13, 3, 2, (8, 8), heads=heads), 4, True, output_scale=2.0)
    random = np.random.default_rng(0)
    draw = functools.partial(random.standard_normal, dtype="f4")
    params = jax.tree.map(lambda x: draw(x.shape), jax.eval_shape(network.init, jax.random.key(0)))
    states, actions, chosen = draw((13, 5, 3)), draw((13, 5, 6, 2)), np.array([12, 4])

    def results():
        def both(params):
            y, pull_back = jax.vjp(lambda p: network(p, states, actions), params)
            return y, pull_back(y), network(params, states[:2], actions[:2], chosen)

        return quick_jit(both)(params)

    by_line = results()
    monkeypatch.setattr(networks, "LARGEST_GROUP", 13)
    for ours, plain in zip(*map(jax.tree.leaves, (by_line, results())), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-5 * np.abs(plain).max())


def test_past_fifty_tasks_the_other_tasks_are_logged_as_one_source():
    tasks = np.arange(51)
    sources = np.stack([tasks, (tasks + 1) % 51, (tasks + 2) % 51, np.full(51, 51)], axis=1)
    totals = weights_by_source(np.tile([1, 0.5, 0.25, 0.125], (51, 1)), sources)
    means = mean_metrics(jax.device_get(totals), 1, list(map(str, tasks)))
    assert len(means) == 3 * 51
    names = "7", "(other tasks)", "(pool)"
    assert [means[f"weight/7/from/{name}"] for name in names] == [1, 0.375, 0.125]
