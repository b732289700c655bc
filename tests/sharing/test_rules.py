import copy

import jax
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.sharing import RULES, Sharing, Values
from cds_jax.sharing.rules import refuse_unread_settings

TASKS, OWN, ROWS = 3, 5, 12
RANDOM = np.random.default_rng(0)
Q_BY_TASK = RANDOM.normal(size=(TASKS, TASKS, ROWS)) + np.array([0, 1, 3])[:, None, None]
Q = np.stack([Q_BY_TASK[i, i] for i in range(TASKS)])
VALUES = Values(
    Q, RANDOM.normal(size=Q.shape), Q_BY_TASK, RANDOM.random(Q.shape) < 0.5, 1 / (1 + Q**2)
)


def weigh(values=VALUES, own=OWN, **settings):
    sharing = Sharing(**{"rule": "cds"} | settings)
    run = jax.jit(lambda v: sharing.weigh(v, own, sharing.init(len(v.q)), jax.random.key(0)))
    return jax.device_get(run(values))


def soft(margin):
    return 1 / (1 + np.exp(-margin / np.abs(margin).mean()))


def by_hand(rule, task):
    own, shared = Q[task, :OWN], Q[task, OWN:]
    gap = VALUES.policy_q[task] - Q[task]
    return {
        "screen": VALUES.screened[task, OWN:],
        "cds": soft(shared - np.percentile(own, 80)),
        "cds_basic": soft(gap[:OWN].mean() - gap[OWN:]),
        "hipi": shared >= Q_BY_TASK[:, task, OWN:].max(axis=0),
        "skill": VALUES.same_skill[task, OWN:],
        "all": np.ones(ROWS - OWN),
        "none": np.zeros(ROWS - OWN),
    }[rule]


@pytest.mark.parametrize("rule", [x for x in RULES if x != "match"])  # That has test_matching.py.
def test_each_rule_matches_numpy(rule):
    weights, _, _ = weigh(rule=rule, percentile=80)
    assert (weights[:, :OWN] == 1).all()
    np.testing.assert_allclose(
        weights[:, OWN:], [by_hand(rule, i) for i in range(TASKS)], atol=1e-5
    )


@pytest.mark.parametrize("hard, expected", [(False, [0.6225, 0.5, 0.2689]), (True, [1, 1, 0])])
def test_worked_case(hard, expected):
    values = VALUES._replace(q=np.array([[1.0, 2, 3, 4, 5, 8, 3, -7]]))
    weights, state, metrics = weigh(values, hard=hard, temperature_min=10.0)
    np.testing.assert_allclose(weights[0, 5:], expected, atol=5e-5)
    assert (metrics["threshold"], metrics["temperature"]) == (3, 10)
    np.testing.assert_allclose(state.threshold, 3, rtol=1e-5)


def test_normalised_hipi_ignores_each_tasks_offset():
    shifted = VALUES._replace(q_by_task=Q_BY_TASK + np.array([100, 0, 0])[:, None, None])
    assert weigh(shifted, rule="hipi")[0][:, OWN:].sum(axis=1).tolist() == [ROWS - OWN, 0, 0]
    odds = np.exp(Q_BY_TASK) / np.exp(Q_BY_TASK).sum(axis=(1, 2), keepdims=True)
    expected = odds.argmax(axis=0) == np.arange(TASKS)[:, None]
    weights = weigh(shifted, rule="hipi", hipi_normalize=True)[0]
    np.testing.assert_array_equal(weights[:, OWN:], expected[:, OWN:])


def test_own_rows_get_the_weight_by_chance():
    values = VALUES._replace(q=np.random.default_rng(1).normal(size=(1, 4_000)))
    weights, _, _ = weigh(values, own=2_000, own_weight_chance=0.5)
    assert np.mean(weights[0, :2_000] < 1) == pytest.approx(0.5, abs=0.04)


def test_weights_do_not_depend_on_the_units_of_q():
    np.testing.assert_allclose(weigh(VALUES._replace(q=Q * 1e3))[0], weigh()[0], atol=1e-5)
    np.testing.assert_allclose(weigh(VALUES._replace(q=Q * 1e-3))[0], weigh()[0], atol=1e-5)


@pytest.mark.parametrize(
    "rule, field, value",
    [(None, "temperature_min", 0.9), ("cds_basic", "percentile", 9.0), ("hipi", "hard", True)],
)
def test_a_setting_that_the_rule_does_not_read_is_an_error(rule, field, value, tmp_path):
    config = cds.default_config()
    config.sharing.rule, config.sharing[field] = rule or config.sharing.rule, value
    with pytest.raises(cds.CdsError, match=f"{field} is set, but the rule {rule or 'screen'} does"):
        cds.train([cds.Task("a", "absent.npz")], config, tmp_path)


@pytest.mark.parametrize(
    "name", ["antmaze", "ant", "halfcheetah", "walker2d", "metaworld", "ogbench"]
)
def test_a_packaged_config_takes_any_rule_and_keeps_its_settings_for_its_own(name):
    config = copy.deepcopy(cds.load_config(f"{name}:paper"))
    before = config.sharing.to_dict()
    for rule in [*RULES, "cds"]:
        config.sharing.rule = rule
        refuse_unread_settings(config)
    assert config.sharing.to_dict() == before and config.sharing.temperature_min > 0
    config.sharing.rule, config.sharing.temperature_min = "all", 3.0
    with pytest.raises(cds.CdsError, match="temperature_min is set"):
        refuse_unread_settings(config)
