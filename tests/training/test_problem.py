"""What `prepare` makes of bounds, units, borrowed endings and held-out rows."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cds_jax as cds
from cds_jax.training.problem import prepare
from tests.pixels import random_tries
from tests.problems import LEARNING, Line, line_tasks, make_config, random_walks, tiny


def bounded(limit):
    def make():
        env = Line()
        env.action_space = gymnasium.spaces.Box(-limit, limit, (1,))
        return env

    return make


def logged(seed, unit=1.0):
    log = random_walks(seed, 40)
    log["rewards"] = -abs(log["next_observations"][:, 0])
    return {name: x * unit if x.dtype.kind == "f" else x for name, x in log.items()}


@pytest.mark.parametrize("limit", [30.0, 3e38, np.inf])
def test_far_bounds_change_nothing(limit):
    wide, none = (prepare(line_tasks(env), None, tiny()) for env in (bounded(limit), None))
    assert wide.record.scaling.action_high == pytest.approx(2, abs=0.01)
    assert wide.record.scaling.action_low == pytest.approx(none.record.scaling.action_low, 1e-3)


def test_each_task_keeps_to_the_bounds_of_its_own_environment():
    left, right = line_tasks()
    problem = prepare([dataclasses.replace(left, env=bounded(0.5)), right], None, tiny())
    extremes = np.float32([[-1], [1]])
    given = [problem.record.scaling.of_task(i).unscale_actions(extremes).ravel() for i in (0, 1)]
    np.testing.assert_array_equal(given, [[-0.5, 0.5], [-2, 2]])
    assert "environment of task 'left'" in " ".join(problem.notes)


@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from(["none", "cds"]))
def test_changing_units_changes_nothing_that_the_networks_see(first, second, rule):
    def table(a, b):
        tasks = [cds.Task("a", logged(0, 10**a)), cds.Task("b", logged(1, 10**b))]
        table = prepare(tasks, None, tiny(sharing__rule=rule, data__held_out=0.0)).table
        return table.gather(np.arange(table.bounds[2]).reshape(2, -1), 0.9)

    # Only tasks that share nothing may differ in their units.
    changed = table(first, second if rule == "none" else first)
    for ours, theirs in zip(changed[:5], table(0, 0)[:5], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_none_with_borrowed_transitions_of_weight_zero_has_the_units_and_settings_of_all():
    tasks = [cds.Task("a", logged(0)), cds.Task("b", logged(1, 3))]
    alone, pooled = (
        prepare(tasks, None, tiny(sharing__rule=rule, sharing__fill_batch=False))
        for rule in ("none", "all")
    )
    assert alone.record.scaling.to_lists() == pooled.record.scaling.to_lists()
    assert alone.record.chosen == pooled.record.chosen


def test_sharing_data_in_other_units_is_reported():
    with pytest.warns(cds.CdsWarning, match="of task 'b' vary .* as those of task 'a'"):
        prepare([cds.Task("a", logged(0)), cds.Task("b", logged(1, 100))], None, tiny())


def ending_at(place, outcome):
    """Two steps that each cost 1. The second is terminal."""
    before, after = np.float32([[[place - 1], [place]], [[place], [outcome]]])
    last = np.array([False, True])
    return cds.Dataset(before, after - before, -np.ones(2, "f4"), after, last, last)


@pytest.mark.parametrize("terminal, outcome", [(None, 6), (lambda s, a, s2: s2[:, 0] == 2, 5)])
def test_a_borrowed_ending_is_worth_the_worse_of_ending_and_stalling(terminal, outcome):
    config = tiny(reward__normalize=False, observation__normalize=False, data__held_out=0.0)
    task = cds.Task("a", ending_at(1, 2), terminal=terminal)
    table = prepare([task], ending_at(5, outcome), config).table
    batch = table.gather(np.array([[1, 3]]), 0.5)
    assert batch.next_observations.ravel().tolist() == [2, 5]
    assert batch.target(-10.0).tolist() == [[-1, -1 + 0.5 * (-1 + 0.5 * -10)]]
    assert batch.target(10.0).tolist() == [[-1, -1]]


def errands(goal, seed):
    """Noisy walks towards `goal`, where the episode ends. Every other step costs 1."""
    random, rows = np.random.default_rng(seed), []
    for place in random.uniform(-0.9, 0.9, 150):
        while place * goal < 1:
            move = np.clip(0.4 * goal + random.uniform(-1, 1), -1, 1)
            before, place = place, goal * max(goal * (place + 0.2 * move), -0.95)
            rows.append((before, move, place, (place * goal >= 1) - 1.0, place * goal >= 1))
    names = "obs", "action", "next_obs", "reward", "terminals"
    return dict(zip(names, np.transpose(rows), strict=True))


@pytest.mark.slow
def test_a_task_with_costs_heads_for_its_own_goal_from_beside_anothers(tmp_path):
    tasks = [cds.Task("left", errands(-1, 0)), cds.Task("right", errands(1, 1))]
    config = make_config(LEARNING, discount=0.97, backup_steps=3, iql__inverse_temperature=3.0)
    cds.train(tasks, config, tmp_path)
    policy = cds.load_policy(tmp_path)
    assert policy(np.linspace(-0.9, 0.9, 19)[:, None], "left").max() < 0
    assert policy.record.config.network.value_scale > 1
    assert "network.value_scale" in policy.record.chosen


@pytest.mark.parametrize("as_pool", [True, False])
def test_held_out_rows_do_not_return_through_another_source(as_pool):
    log = logged(0)
    again = {name: column[::-1] for name, column in log.items()}
    tasks = [cds.Task("a", log)] + [cds.Task("b", again, env=Line)] * (not as_pool)
    problem = prepare(tasks, again if as_pool else None, tiny())
    assert len(problem.table.actions) == 2 * (400 - len(problem.held_out.actions)) < 800
    assert not np.isin(problem.held_out.actions, problem.table.actions).any()


def test_held_out_image_episodes_do_not_return_through_the_pool(tmp_path):
    data = cds.write_images(tmp_path, random_tries(0, 40))
    problem = prepare([cds.Task("blue", data)], tmp_path, tiny(learner="qtopt"))
    assert len(problem.table.identities) == 2 * (40 - len(problem.held_out.identities)) < 80
    assert not np.isin(problem.held_out.identities, problem.table.identities).any()
