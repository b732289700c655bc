"""Actions beside logged ones, the price of their movement, and observations far from the logs."""

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.evaluation.policy import Policy
from cds_jax.evaluation.replay import held_out_steps, replay, warn_of_wear
from cds_jax.evaluation.summary import format_summary
from cds_jax.training.problem import prepare
from tests.problems import Line, line_tasks, tiny

STEPS = np.arange(400)
LOG = {
    "obs": (STEPS % 2)[:, None] * 1.0,
    "next_obs": (1 - STEPS % 2)[:, None] * 1.0,
    "action": np.c_[STEPS % 10 * 0.25, STEPS % 10 // 5 * 2, (355 + STEPS % 10) % 360],
    "reward": STEPS % 3,
    "timeouts": STEPS % 10 == 9,
}
DATASET = cds.load_dataset(LOG, discrete=[1], angles={2: 360})


def movement(policy, table):
    return replay(policy, held_out_steps(policy, table))["movement"]


class Flicker(Policy):
    def plan(self, observation, task=None, noise=None, warn=True):
        return np.where(observation > 0.5, [0.4, 2, 359], [0, 0, 0])[:, None]


def test_movement_is_counted_within_episodes_and_the_short_way_round():
    config = tiny(data__held_out=0.0, iql__extraction="flow")
    problem = prepare([cds.Task("a", DATASET)], None, config)
    found = movement(Flicker(problem.record, 0, ()), problem.table)
    figures = [[own["policy"], own["log"]] for own in found["a"].values()]
    np.testing.assert_allclose(figures, [[0.4, 0.25], [1, 1 / 9], [1, 1]], atol=1e-3)
    with pytest.warns(
        cds.CdsWarning, match=r"log: action 1 switches in 100.0% .*\(log 11.1%\)\. If"
    ):
        warn_of_wear(found)


class Chunked(Policy):
    def plan(self, observation, task=None, noise=None, warn=True):
        levels = 2 * (np.arange(len(observation)) // 2 % 2)
        return np.tile(np.c_[0 * levels, levels, 0 * levels][:, None], (1, 2, 1))


def test_a_switch_between_two_chunks_counts():
    config = tiny(data__held_out=0.0, iql__extraction="flow")
    problem = prepare([cds.Task("a", DATASET)], None, config)
    fan = movement(Chunked(problem.record, 0, ()), problem.table)["a"]["action 1"]
    assert fan["policy"] == pytest.approx(4 / 9)


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    folder, tasks = tmp_path_factory.mktemp("weeks"), line_tasks(None)[:1]
    for seed, name in enumerate(("last", "this")):
        cds.train(tasks, tiny(seed=seed), folder / name)
    return folder, tasks


def test_named_episodes_give_each_columns_error_beside_repeating_the_last_action(weeks):
    folder, tasks = weeks
    found = cds.evaluate(folder / "this", tasks, episodes=[3, 17])
    states, actions = (
        tasks[0].data[x].reshape(-1, 10, 1)[[3, 17]] for x in ("observations", "actions")
    )
    errors = (cds.load_policy(folder / "this")(states) - actions)[:, 1:]
    (own,) = found["action_errors"]["left"].values()
    assert own["policy"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert own["last_action"] == pytest.approx(np.sqrt(np.mean(np.diff(actions, axis=1) ** 2)))
    assert "than repeating the last action in none of 1" in format_summary(found)


@pytest.mark.parametrize(
    "episodes, message", [([3, 999], "no episode 999"), ([], "No episode"), ({"lft": [1]}, "lft")]
)
def test_episodes_that_do_not_exist_are_named(weeks, episodes, message):
    with pytest.raises(cds.CdsError, match=message):
        cds.evaluate(weeks[0] / "this", weeks[1], episodes=episodes)


def test_two_runs_stand_side_by_side(weeks):
    folder, _ = weeks
    page = cds.report(folder / "this", beside=folder / "last", use_data=False)
    rows = (folder / "this/report/actions.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows] == ["variant", "this", "last"]
    assert "Held-out episodes of left" in page.read_text()


def test_a_change_costs_by_the_unit_or_by_the_switch():
    priced = cds.with_change_cost(cds.Task("a", DATASET), {0: 4.0, 1: 10.0, 2: 0.5}).data
    costs = (DATASET.rewards - priced.rewards)[:11]
    np.testing.assert_allclose(costs, [0, *[1.5] * 4, 11.5, *[1.5] * 4, 0])
    np.testing.assert_array_equal(priced.observations[1:10, 1:], DATASET.actions[:9])
    np.testing.assert_array_equal(priced.next_observations[:9], priced.observations[1:10])


def test_a_tasks_functions_and_environment_pay_the_cost_too():
    task = cds.with_change_cost(line_tasks(Line)[1], {0: 0.5})
    assert task.label("reward", *map(np.float32, ([[0, 1]], [[-1]], [[0.25, -1]]))) == -0.25 - 1
    with task.make_env() as env:
        env.reset(seed=0)
        env.step(np.float32([2]))
        observation, reward, *_ = env.step(np.float32([-1]))
    assert (observation[1], reward) == (-1, -1.5)


def test_a_cost_needs_episodes_in_order():
    with pytest.raises(cds.CdsError, match="needs whole episodes in order"):
        cds.with_change_cost(cds.Task("a", LOG | {"next_obs": LOG["obs"] + 3}), {0: 1.0})


def test_a_far_observation_acts_as_the_edge_does_and_is_named_once(weeks, recwarn):
    policy = cds.load_policy(weeks[0] / "last")
    recwarn.clear()
    np.testing.assert_allclose([policy([57.0]), policy([90.0])], [policy([1.2])] * 2, atol=1e-6)
    assert policy([1.2]) != policy([1.0])
    (warning,) = recwarn
    assert "the observation is 57, and was logged from -1 to 1" in str(warning.message)
