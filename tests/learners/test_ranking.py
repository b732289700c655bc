"""Critics of whole chunks pick among a clone's draws, where the first action does not tell."""

import dataclasses

import numpy as np
import onnxruntime
import pytest

import cds_jax as cds
from cds_jax.learners.evidence import Evidence
from cds_jax.training.problem import prepare
from tests.learners.test_flow import sweeps
from tests.problems import make_config

RANKING = {
    "steps": 1_000,
    "network.hidden": (48, 48),
    "flow.chunk": 2,
    "iql.actor_rate": 3e-3,
    "iql.inverse_temperature": 0.0,
    "action.infer": False,
    "action.relative": False,
}


def forks(reach=1.0, episodes=1_000):
    """Each episode waits for a step, and then goes left or right. One task is paid for each."""
    random = np.random.default_rng(0)
    actions = random.normal(0, 0.05, (episodes, 2))
    actions[:, 1] += reach * random.choice([-1, 1], episodes)
    clock = np.tile([[0.0], [1.0]], (episodes, 1))
    log = {"obs": clock, "action": actions.reshape(-1, 1), "next_obs": clock + 1}
    log["terminals"] = clock[:, 0] == 1

    def task(name, best):
        return cds.Task(
            name, log, lambda s, a, _: -s[:, 0] * abs(a[:, 0] - best), lambda s, a, _: s[:, 0] == 1
        )

    return [task("left", -1), task("right", 1)]


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranking")
    cds.train(forks(), make_config(RANKING), folder)
    return folder


def turns(policy, task):
    return policy.controller(task).draw(np.zeros((200, 1)))[:, 1, 0]


def test_each_task_takes_the_chunks_that_pay_it(workdir):
    policy = cds.load_policy(workdir)
    for task, best in ("left", -1), ("right", 1):
        assert np.mean(abs(turns(policy, task) - best) < 0.3) > 0.95
        assert abs(policy.plan([0.0], task)[1, 0] - best) < 0.3


def test_a_single_draw_is_the_clone(workdir, tmp_path):
    config = make_config(RANKING, steps=1, flow__draws=1, iql__actor_rate=1e-9)
    cds.train(forks(), config, tmp_path, start_from=workdir)
    assert 0.3 < np.mean(turns(cds.load_policy(tmp_path), "right") > 0) < 0.7


@pytest.mark.parametrize(
    "agreement, breadth, least, ranks",
    [(1, 1, 0, True), (0, 1, 1, False), (1, 0, 0, False), (1, 0, 1, True)],
)
def test_ranking_needs_critics_that_agree_on_varied_or_plentiful_data(
    workdir, agreement, breadth, least, ranks
):
    policy, ones = cds.load_policy(workdir), np.ones(2)
    state = policy.state._replace(evidence=Evidence(breadth * ones, ones, agreement * ones, ones))
    learner = dataclasses.replace(policy.learner, least_breadth=least)
    noise = np.random.default_rng(0).normal(size=(1, 200, policy.learner.noise_size))
    states = policy.record.scaling.scale_observations(np.zeros((1, 200, 1), "f4"))
    chunks = learner.plan(state, states, noise, np.array([1]))
    expected = pytest.approx(1, abs=0.05) if ranks else pytest.approx(0.5, abs=0.2)
    assert np.mean(chunks[0, :, 1, 0] > 0) == expected


def test_a_steady_cost_has_the_same_value_at_both_horizons(tmp_path):
    """Every step costs 1 for ever, which a discount of 0.9 adds up to 10."""
    log = sweeps() | {"rewards": -np.ones(4_800)}
    settings = {"discount": 0.9, "reward.normalize": False, "network.value_scale": 5.0}
    with pytest.warns(cds.CdsWarning, match="no rewarded row"):
        cds.train([cds.Task("a", log)], make_config(RANKING | settings), tmp_path)
    policy = cds.load_policy(tmp_path)
    values = policy.learner.value(policy.state.value.params, np.zeros((1, 1, 1), "f4"))
    np.testing.assert_allclose(values[0, 0], [-10, -10], rtol=0.1)


def test_the_export_ranks_too(workdir, tmp_path):
    cds.export(workdir, tmp_path / "policy.onnx")
    inputs = {"observations": np.zeros((2, 1), "f4"), "task": np.arange(2)}
    _, chunks = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)
    np.testing.assert_allclose(chunks[:, 1, 0], [-1, 1], atol=0.3)


def test_the_ranking_survives_a_wider_range_of_actions(workdir, tmp_path):
    config = make_config(RANKING, steps=1, iql__actor_rate=1e-9, iql__critic_rate=1e-9)
    cds.train(forks(reach=3.0), config, tmp_path, start_from=workdir)
    old, new = map(cds.load_policy, (workdir, tmp_path))
    assert new.record.scaling.action_radius > 2 * old.record.scaling.action_radius
    np.testing.assert_allclose(turns(new, "left"), turns(old, "left"), atol=0.05)


def test_a_rule_values_a_first_action_by_the_mean_of_what_follows(workdir):
    policy, (states, actions) = cds.load_policy(workdir), np.zeros((2, 2, 1, 1), "f4")
    scaling = policy.record.scaling
    rows = scaling.scale_observations(states), scaling.scale_actions(actions)
    values = policy.learner.conservative_q(policy.state, *rows, None)[:, 0]
    np.testing.assert_allclose(values / scaling.reward_gain, -1, atol=0.3)  # Half 0, half -2.


def test_demonstrations_with_rewards_are_ranked_by_default():
    task = cds.Task("a", sweeps(), lambda s, a, after: after[:, 0])
    config = prepare([task], None, make_config({})).record.config
    assert (config.iql.extraction, config.flow.chunk, config.backup_steps) == ("flow", 8, 8)
    assert (config.flow.draws, config.iql.inverse_temperature, config.iql.ascent) == (16, 1, 0)
    assert config.iql.least_breadth == pytest.approx(4_800 / 20_000, abs=0.015)


def test_a_long_horizon_gets_backups_longer_than_its_chunks():
    task = cds.Task("a", sweeps(), lambda s, a, after: after[:, 0])
    config = prepare([task], None, make_config({}, discount=0.999, steps=50_000)).record.config
    assert (config.flow.chunk, config.backup_steps) == (8, 20)
    assert config.iql.cautious and not config.iql.trust_outcomes
