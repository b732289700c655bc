"""What a run chooses for itself, on logs whose traits are known by construction."""

import dataclasses

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.config import flatten, update
from cds_jax.config.loading import apply_settings
from cds_jax.config.schema import left_open
from cds_jax.data.traits import Traits
from cds_jax.evaluation.record import RunRecord
from cds_jax.training.problem import prepare
from experiments.train import default_workdir
from tests.problems import line_tasks, make_config


def log(noise, goal_every=None):
    """Episodes of 500 steps. Actions are half the state plus noise; that half has variance 1/12."""
    random, steps = np.random.default_rng(0), np.arange(1, 10_001)
    states = random.uniform(-1, 1, (10_001, 1))
    goals = steps % (goal_every or 10**6) == 0
    return {
        "observations": states[:-1],
        "actions": states[:-1] / 2 + random.normal(0, noise, (10_000, 1)),
        "next_observations": states[1:],
        "rewards": goals - 1.0 if goal_every else random.random(10_000),
        "terminals": goals,
        "timeouts": steps % 500 == 0,
    }


def prepared(data, **changes):
    return prepare([cds.Task("a", data)], None, make_config({"data.held_out": 0.0}, **changes))


@pytest.mark.parametrize("noise", [0.0, 0.2, 1.0])
def test_breadth_is_the_share_of_variance_that_states_do_not_explain(noise):
    breadth = Traits(prepared(log(noise)).table).action_breadth
    assert breadth == pytest.approx(noise**2 / (noise**2 + 1 / 12), abs=0.02)


def test_far_rewards_get_a_long_horizon():
    record = prepared(log(0.05, goal_every=500)).record
    config = record.config
    assert (config.discount, config.backup_steps, config.iql.max_value) == (0.998, 3, 0)
    assert "once in 500 steps" in record.chosen["discount"]
    assert not left_open(config)


def test_only_far_rewards_get_a_controller_with_noise():
    assert prepared(log(1.0, goal_every=500)).record.config.iql.dither == 0.25
    assert prepared(log(1.0)).record.config.iql.dither == 0
    by_hand = prepared(log(1.0, goal_every=500), iql__inverse_temperature=10.0)
    assert by_hand.record.config.iql.dither == 0


def test_only_a_scarce_task_gets_a_regulariser():
    small = log(1.0)
    large = {name: np.concatenate([x] * 3) for name, x in small.items()}
    configs = [prepared(x).record.config for x in (small, large)]
    assert [(x.actor_decay, x.iql.max_weight) for x in configs] == [(0.3, 10), (0, 100)]
    assert [prepared(x, learner="bc").record.config.actor_decay for x in (small, large)] == [0.3, 0]


def test_values_reach_the_next_fall_even_if_rewards_are_dense():
    record = prepared(log(1.0) | {"terminals": np.arange(10_000) % 500 == 499}).record
    assert (record.config.discount, record.config.backup_steps) == (0.998, 3)
    assert "a terminal comes once in 500 steps" in record.chosen["discount"]


def test_dense_rewards_get_a_short_horizon():
    config = prepared(log(1.0)).record.config
    assert (config.discount, config.backup_steps) == (0.99, 3)


@pytest.mark.parametrize("goal_every, gap", [(None, 1), (500, 500)])
def test_transitions_that_form_no_episodes_have_the_reward_gap_of_those_that_do(goal_every, gap):
    data = log(1.0, goal_every)
    apart = data | {"next_observations": data["next_observations"] + 0.1}
    tables = [prepared(rows).table for rows in (data, apart | {"timeouts": np.ones(10_000)})]
    assert [Traits(table).reward_gap for table in tables] == pytest.approx([gap, gap], rel=0.01)


@pytest.mark.parametrize("order", [lambda x: np.arange(len(x)), np.argsort])
def test_the_order_of_lone_transitions_does_not_change_the_reward_gap(order):
    data = log(1.0)
    data |= {"next_observations": data["next_observations"] + 0.1, "timeouts": np.ones(10_000)}
    data["rewards"] = 1.0 * (data["rewards"] < 0.3)
    rows = order(data["rewards"])
    table = prepared({name: column[rows] for name, column in data.items()}).table
    assert Traits(table).reward_gap == pytest.approx(1 / (2 * 0.3 * 0.7), rel=0.03)


def test_what_the_user_sets_wins_even_if_it_equals_the_declared_default():
    record = prepared(log(0.05, 500), discount=0.99, iql__inverse_temperature=3.0).record
    iql = record.config.iql
    assert (record.config.discount, iql.inverse_temperature, iql.ascent) == (0.99, 3, 0)
    assert not (iql.normalize_advantages or iql.cautious) and "discount" not in record.chosen


@pytest.mark.parametrize(
    "changes, rule",
    [
        ({}, "screen"),
        ({"sharing__percentile": 90.0, "sharing__rule": "match"}, "match"),
    ],
)
def test_an_open_rule_is_match(changes, rule):
    assert prepared(log(1.0), **changes).record.config.sharing.rule == rule


def test_a_run_of_cds_resumes_under_an_open_rule():
    config, earlier = make_config({}), prepared(log(1.0), sharing__rule="cds").record
    assert earlier.complete(config).sharing.rule == "cds"
    assert default_workdir("mine.py", config) == "runs/mine-iql-screen-seed0"


@pytest.mark.parametrize(
    "field, value",
    [("discount", 0.5), ("network.heads", False), ("network.fourier_inputs", (0,))],
)
def test_an_open_field_reads_as_auto_until_it_is_set_or_chosen(field, value):
    config = cds.default_config()
    assert flatten(config)[field] == "auto"
    assert flatten(apply_settings(config, [f"--config.{field}={value}"]))[field] == value
    assert field not in left_open(config)
    assert field in left_open(apply_settings(config, [f"--config.{field}=auto"]))
    assert field in left_open(update(update(config, {field: value}), {field: "auto"}))
    with pytest.raises(TypeError):
        update(config, {field: "automatic"})


@pytest.mark.parametrize("learner", ["iql", "cql"])
def test_a_run_records_no_auto(learner):
    record = prepare(line_tasks(), None, make_config({}, learner=learner)).record
    assert "auto" not in flatten(record.config).values()


def test_a_resumed_run_keeps_what_it_chose():
    first = prepare(line_tasks(), None, make_config({}, steps=10)).record
    longer = prepare(line_tasks(), None, make_config({}, steps=10**6), earlier=first).record
    assert longer.config.iql == first.config.iql and longer.chosen == first.chosen


def test_a_run_from_before_a_config_was_retuned_keeps_its_values(tmp_path):
    released = ["network.critics=2", "cql.penalty_weight=5", "cql.target_entropy=-1"]
    old = cds.load_config("walker2d", [f"--config.{x}" for x in released])
    today, asked = (cds.load_config("walker2d", x) for x in ([], ["--config.network.critics=1"]))
    record = prepare(line_tasks(), None, make_config({})).record
    dataclasses.replace(record, config=old).write(tmp_path)
    stored = RunRecord.read(tmp_path)
    assert (today.network.critics, today.cql.penalty_weight) == (1, 2.5)
    assert flatten(stored.complete(today)) == flatten(old)
    with pytest.raises(cds.CdsError, match=r"network\.critics: saved 2, given 1"):
        stored.refuse_conflicts(asked, None, tmp_path)


@pytest.mark.slow
def test_the_policy_moves_up_q_by_its_share_of_a_standard_deviation(tmp_path):
    """One controller acts at 0 with noise 0.1, and the reward is the first action."""
    random = np.random.default_rng(0)
    actions = random.normal(0, 0.1, (2_000, 2))
    data = {"observations": random.normal(size=(2_000, 1)), "actions": actions}
    task = cds.Task("a", data | {"rewards": actions[:, 0], "terminals": np.ones(2_000, bool)})
    settings = {"iql__inverse_temperature": 0.0, "iql__ascent": 2.0, "iql__actor_rate": 1e-2}
    config = make_config({"network.hidden": (16, 16), "iql.dither": 0.5}, steps=1_500, **settings)
    cds.train([task], config, tmp_path)
    policy, states = cds.load_policy(tmp_path), random.normal(size=(500, 1))
    np.testing.assert_allclose(policy(states).mean(axis=0), [0.2, 0], atol=0.03)
    dither = policy.controller()(states) - policy(states)
    np.testing.assert_allclose(dither.std(axis=0), 0.05, rtol=0.2)


@pytest.mark.parametrize("noise, slope", [(0.0, 0.25), (1.0, 0.125)])
@pytest.mark.slow
def test_noise_on_the_actors_observations_smooths_it(tmp_path, noise, slope):
    """Noise with the variance of a regression's Gaussian input halves its slope."""
    states = np.random.default_rng(0).normal(size=(2_000, 1))
    data = {"observations": states, "actions": states / 4, "rewards": states[:, 0]}
    task = cds.Task("a", data | {"terminals": np.ones(2_000, bool)})
    settings = {"iql__inverse_temperature": 0.0, "iql__observation_noise": noise}
    config = make_config(
        {"network.hidden": (16, 16), "action.relative": False}, steps=1_000, **settings
    )
    cds.train([task], config, tmp_path)
    low, high = cds.load_policy(tmp_path)(np.array([[-1.0], [1.0]]))[:, 0]
    assert (high - low) / 2 == pytest.approx(slope, abs=0.03)


def walk(slip):
    """A random walk with a rare goal. Column 1 is a fast one, and `slip` is chance's part."""
    random = np.random.default_rng(0)
    actions = random.uniform(-1, 1, (10_000, 1))
    moves = actions + slip * random.uniform(-1, 1, actions.shape)
    states = np.vstack([[0, 0], np.hstack([np.cumsum(moves, axis=0), moves])])
    return log(1.0, 500) | {
        "observations": states[:-1],
        "actions": actions,
        "next_observations": states[1:],
    }


@pytest.mark.parametrize("changes", [{}, {"iql__inverse_temperature": 3.0}])
@pytest.mark.parametrize("slip, noise", [(0, 0), (2, (4 / 5 + 4 / 10) / 2)])
def test_outcomes_are_trusted_unless_chance_decides(slip, noise, changes):
    problem = prepared(walk(slip), **changes)
    assert Traits(problem.table).step_noise == pytest.approx(noise, abs=0.05)
    assert problem.record.config.iql.trust_outcomes == (not slip)


def test_slow_columns_are_resolved_far_from_rewards():
    config = prepared(walk(0)).record.config
    chosen = config.backup_steps, config.network.fourier_inputs, config.iql.observation_noise
    assert chosen == (10, (0,), 0.05)


def test_fourier_inputs_that_are_set_stay_with_their_four_octaves():
    for inputs in [(), (1,)]:
        network = prepared(walk(0), network__fourier_inputs=inputs).record.config.network
        assert (network.fourier_inputs, network.fourier_octaves) == (inputs, 4)


@pytest.mark.parametrize("episodes", [5, 10, 20])
def test_a_few_human_demonstrations_get_the_chunks_that_many_do(real_data, episodes):
    shown = cds.load_dataset(real_data / "zarr" / "pusht.zarr")
    for seed in range(3):
        places = np.random.default_rng(seed).permutation(shown.num_episodes)[shown.episode_ids]
        task = cds.Task("push", shown.select(places < episodes))
        assert prepare([task], None, cds.default_config()).record.config.flow.chunk == 8


def test_a_few_episodes_of_feedback_control_get_no_chunks(real_data):
    shown = cds.load_dataset(real_data / "d3rlpy" / "pendulum_v1.1.0.h5")
    task = cds.Task("swing", shown.select(shown.episode_ids < 3))
    assert prepare([task], None, cds.default_config()).record.config.flow.chunk == 1
