import dataclasses

import jax
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.data.alignment import align
from cds_jax.data.relabel import relabel, warn_of_flat_rewards
from cds_jax.data.scaling import Statistics, fit_scaling
from cds_jax.training.problem import prepare
from tests.problems import tiny


def walk(positions, rewards=None, terminal=False, width=1):
    states = np.repeat(np.array(positions, np.float32)[:, None], width, axis=1)
    last = np.arange(len(states) - 1) == len(states) - 2
    rewards = None if rewards is None else np.array(rewards, np.float32)
    return cds.Dataset(
        states[:-1], np.diff(states, axis=0), rewards, states[1:], last & terminal, last
    )


def near(observations, actions, next_observations):
    return next_observations[:, 0] <= 0.5


def table_for(*tasks, pool=()):
    return relabel(tasks, [*(task.data for task in tasks), *pool])


def test_rewards_and_terminals_score_the_state_after_the_action():
    table = table_for(
        cds.Task("near", walk([1.0, 0.6, 0.4]), near, near),
        cds.Task("far", walk([0.2, 0.3, 2.0], terminal=True), lambda *rows: ~near(*rows)),
    )
    assert table.rewards.T.tolist() == [[0, 1, 1, 0], [1, 0, 0, 1]]
    assert table.terminals.T.tolist() == [[0, 1, 1, 0], [0, 0, 0, 1]]
    assert table.observations.shape == (4, 1)


def test_a_terminal_without_a_logged_outcome_stays_terminal():
    table = table_for(cds.Task("near", walk([3.0, 2.0, 2.0], terminal=True), near, near))
    assert table.terminals.ravel().tolist() == [False, True]


def test_without_a_reward_function_borrowed_rows_get_the_lowest_reward():
    table = table_for(cds.Task("a", walk([0, 1, 2], [-3, 5])), pool=[walk([7, 8, 9], [100, 100])])
    assert table.rewards.ravel().tolist() == [-3, 5, -3, -3]
    with pytest.raises(cds.CdsError, match="'a' needs a reward function"):
        table_for(cds.Task("a", walk([0, 1])))


def test_a_reward_function_that_disagrees_with_the_log_is_reported():
    with pytest.warns(
        cds.CdsWarning, match=r"'near' disagrees .* 1 of 2 rows \(row 1: 1, stored 0"
    ):
        table_for(cds.Task("near", walk([1.0, 0.6, 0.4], [0, 0]), near))


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda s, a, s2: 1.0, r"shape \(\) for 2 transitions"),
        (lambda s, a, s2: np.array([0, np.nan]), "returned nan"),
        (lambda s, a, s2: np.array(["a", "b"]), "no numbers"),
    ],
)
def test_bad_reward_functions_are_named(function, message):
    with pytest.raises(cds.CdsError, match=f"reward function of task 'a'.*{message}"):
        table_for(cds.Task("a", walk([0, 1, 2]), function))


def test_a_reward_function_cannot_edit_the_data():
    with pytest.raises(ValueError, match="read-only"):
        table_for(cds.Task("a", walk([0, 1, 2]), lambda s, a, s2: np.negative(s, out=s)))


def test_tasks_without_reward_or_rows_are_reported():
    table = table_for(cds.Task("a", walk([3, 2, 1]), near), cds.Task("b", walk([2, 1, 0]), near))
    with pytest.warns(cds.CdsWarning, match="'a' has no rewarded row .* in its own data"):
        warn_of_flat_rewards(["a", "b"], table)
    with pytest.warns(cds.CdsWarning, match="'a' has no rewarded row .* in any data"):
        warn_of_flat_rewards(["a"], table_for(cds.Task("a", walk([3, 2, 1]), near)))
    with pytest.raises(cds.CdsError, match="'b' has no rows"):
        prepare([cds.Task("a", walk([0, 1])), cds.Task("b", walk([0]))], None, cds.default_config())


def test_tasks_of_different_shapes_are_refused():
    with pytest.raises(cds.CdsError, match="observations of b are 3 wide, but those of a are 2"):
        align("ab", [walk([0, 1], width=2), walk([0, 1], width=3)])
    layouts = [(("x", ()), ("y", ())), (("y", ()), ("z", ()))]
    datasets = [dataclasses.replace(walk([0, 1], width=2), observation_layout=x) for x in layouts]
    with pytest.raises(cds.CdsError, match="of b are y, z, but those of a are x, y"):
        align("ab", datasets)


def test_scale_and_shift_apply_once_to_own_and_shared_rows():
    table = table_for(cds.Task("a", walk([1, 0]), near), cds.Task("b", walk([0, 1]), near))
    fit_scaling(
        Statistics.of(table), tiny(reward__normalize=False, reward__scale=10, reward__shift=-5)
    ).scale_in_place(table)
    assert table.rewards.tolist() == [[5, 5], [-5, -5]]


def test_scaling_removes_units_and_survives_constant_columns():
    def scaled(unit):
        data = walk(np.array([0, 2, 0, 1, 2]) * unit, np.array([1, 2, 3, 6]) * unit, width=2)
        table = table_for(cds.Task("a", data))
        table.observations[:, 1] = table.next_observations[:, 1] = table.actions[:, 1] = 0.1
        scaling = fit_scaling(Statistics.of(table), tiny())
        scaling.scale_in_place(table)
        return table, scaling

    table, scaling = scaled(1)
    assert table.actions.tolist() == [[1, 0], [-1, 0], [0.5, 0], [0.5, 0]]
    np.testing.assert_allclose(scaling.unscale_actions(np.array([-1.0, 1.0])), [-2, 0.1])
    np.testing.assert_allclose(table.observations.std(axis=0), [1, 0], atol=1e-6)
    np.testing.assert_allclose([table.rewards.mean(), table.rewards.std()], [0, 1], atol=1e-6)
    for unit in (1e3, 1e-3):
        for ours, theirs in zip(*map(jax.tree.leaves, (table, scaled(unit)[0])), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_rewards_are_not_shifted_where_episodes_can_end():
    table = table_for(cds.Task("a", walk([0, 1, 2], [-1000, -1000], terminal=True)))
    fit_scaling(Statistics.of(table), tiny()).scale_in_place(table)
    np.testing.assert_allclose(table.rewards, -1)
