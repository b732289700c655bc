"""Estimates against values that rollouts of the true dynamics give."""

import json

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.evaluation.dynamics import priority_sample
from cds_jax.evaluation.estimate import format_estimate
from cds_jax.evaluation.memo import forget
from cds_jax.training.problem import prepare
from tests.problems import line_tasks, tiny

DISCOUNT, STEPS, CHANCE = 0.9, 20, np.random.default_rng()
POLICIES = {
    "right": lambda x: np.clip(3 * (0.8 - x), -0.9, 0.9),
    "left": lambda x: np.clip(3 * (-0.5 - x), -0.9, 0.9),
}


def near_target(x, action, after):
    return -abs(after[:, 0] - 0.8)


def arrived(x, action, after):
    return after[:, 0] > 0.7


def cost(x, action, after):
    return -np.ones(len(x))


def play(policy, noise, episodes, steps, seed=0):
    random = np.random.default_rng(seed)
    path, actions = [random.uniform(-0.9, 0.3, (episodes, 1))], []
    for _ in range(steps):
        actions.append(policy(path[-1]))
        moved = path[-1] + 0.3 * actions[-1] + random.normal(0, noise, (episodes, 1))
        path.append(np.clip(moved, -1, 1))
    return [np.stack(x, axis=1).reshape(-1, 1) for x in (path[:-1], actions, path[1:])]


def at_random(x):
    return CHANCE.uniform(-1, 1, x.shape)


def log_of(policy, noise=0.0, episodes=400):
    columns = dict(
        zip(("obs", "actions", "next_obs"), play(policy, noise, episodes, STEPS), strict=True)
    )
    return columns | {"timeouts": np.arange(episodes * STEPS) % STEPS == STEPS - 1}


def cluttered(columns):
    log = log_of(at_random)
    for name in ("obs", "next_obs"):
        log[name] = np.hstack([log[name], at_random(np.zeros((len(log[name]), columns)))])
    return log


def true_value(policy, noise, reward, terminal=None):
    rows = play(policy, noise, 2_000, 80, seed=5)
    ended = np.reshape(terminal(*rows) if terminal else 0 * rows[0], (-1, 80))
    alive = np.cumsum(ended, axis=1) - ended == 0
    return np.mean((reward(*rows).reshape(-1, 80) * alive) @ DISCOUNT ** np.arange(80))


def has_only_the_methods_doubt(found):
    expected = ["unproven"] * (found["method"] == "model")
    return found["doubts"] == expected and found["reliable"] == (not expected) != bool(
        found["reason"]
    )


@pytest.fixture(autouse=True)
def _small_networks_and_seeded_logs(monkeypatch):
    monkeypatch.setitem(globals(), "CHANCE", np.random.default_rng(1))
    monkeypatch.setattr("cds_jax.evaluation.fqe.HIDDEN", (32, 32))
    monkeypatch.setattr("cds_jax.evaluation.fqe.BATCH_SIZE", 64)
    monkeypatch.setattr("cds_jax.evaluation.dynamics.WIDTH", 32)
    yield
    forget()


@pytest.fixture(params=["fqe", "model"])
def method(request):
    return request.param


@pytest.mark.parametrize(
    "noise, reward, terminal",
    [(0.0, near_target, None), (0.15, near_target, None), (0.0, cost, arrived)],
)
def test_known_values(noise, reward, terminal, method):
    tasks = [cds.Task(name, log_of(at_random, noise), reward, terminal) for name in POLICIES]
    found = cds.estimate(lambda x, task: POLICIES[task](x), tasks, discount=DISCOUNT, method=method)
    truth = {name: true_value(policy, noise, reward, terminal) for name, policy in POLICIES.items()}
    tolerance = 0.1 * (truth["right"] - truth["left"])
    for name, own in found["tasks"].items():
        assert own["value"] == pytest.approx(truth[name], abs=tolerance)
        assert own["interval"][0] < own["value"] < own["interval"][1]
        assert (
            has_only_the_methods_doubt(own)
            and not own["left_out"]
            and "400 logged episodes" in own["starts"]
        )
        logged = true_value(at_random, noise, reward, terminal)
        assert own["logged_value"] == pytest.approx(logged, abs=tolerance)
    assert json.loads(json.dumps(found)) == found


def test_a_prize_that_ends_the_episode_is_counted_once_under_a_long_horizon(monkeypatch, method):
    monkeypatch.setattr("cds_jax.evaluation.fitted_values.MOST_STEPS", 4_000)
    tasks = [cds.Task("right", log_of(at_random), arrived, arrived)]
    found = cds.estimate(lambda x, task: POLICIES[task](x), tasks, discount=0.999, method=method)
    assert found["mean"]["value"] == pytest.approx(1, abs=0.05)
    assert "unproven" in found["tasks"]["right"]["doubts"]


def test_a_policy_in_a_gap_of_the_data_is_not_reliable_and_stand_in_rewards_are_not_used(method):
    """The logs push hard either way. One has no reward function, so only its own rows count."""
    paid, other = (log_of(lambda x: np.sign(at_random(x))) for _ in range(2))
    paid["rewards"] = 1_000.0 * (paid["actions"][:, 0] > 0)
    tasks = [cds.Task("push", paid), cds.Task("rest", other, near_target)]
    found = cds.estimate(
        lambda x, task: 0 * x + (task == "push"), tasks, discount=DISCOUNT, method=method
    )
    push, rest = found["tasks"].values()
    assert has_only_the_methods_doubt(push) and push["value"] == pytest.approx(10_000, rel=0.05)
    assert push["logged_value"] == pytest.approx(5_000, rel=0.05)
    assert not rest["reliable"] and "leaves the data" in rest["reason"]
    assert "Do not rely on the estimate for rest" in format_estimate(found)


def test_a_policy_that_walks_off_the_edge_is_not_reliable_and_loose_transitions_are_all_starts(
    method,
):
    places, moves = np.random.default_rng(0).uniform(-1, 1, (2, 8_000, 1))
    log = {"obs": places, "actions": moves, "next_obs": places + 0.3 * moves}
    tasks = [cds.Task(name, log, near_target) for name in ("away", "stay")]
    found = cds.estimate(
        lambda x, task: -0.9 * x if task == "stay" else 0 * x + 0.9,
        tasks,
        discount=DISCOUNT,
        method=method,
    )
    away, stay = found["tasks"].values()
    assert "leaves the data" in away["reason"] and has_only_the_methods_doubt(stay)
    assert "all of its logged states" in stay["starts"]


def test_a_policy_that_creeps_past_the_furthest_logged_state_is_not_reliable():
    """The logs wander on an endless line, and the model holds its states within their range."""
    moves = at_random(np.zeros((400, STEPS, 1)))
    after = np.cumsum(0.3 * moves, axis=1)
    log = {"obs": after - 0.3 * moves, "actions": moves, "next_obs": after}
    tasks = [cds.Task("a", {name: x.reshape(-1, 1) for name, x in log.items()}, near_target)]
    found = cds.estimate(lambda x, task: 0 * x + 0.2, tasks, discount=0.99, method="model")
    assert "leaves the data" in found["tasks"]["a"]["reason"]


def test_time_outside_the_data_is_a_share_of_the_episode_however_long_the_horizon(
    monkeypatch, method
):
    """The log only pushes hard. The policy starts as it does, and then creeps to the goal."""
    monkeypatch.setattr("cds_jax.evaluation.fitted_values.MOST_STEPS", 4_000)
    tasks = [cds.Task("a", log_of(lambda x: np.sign(at_random(x))), cost, arrived)]
    found = cds.estimate(
        lambda x, task: np.where(x < 0.3, 1.0, 0.1), tasks, discount=0.999, method=method
    )
    assert "leaves the data" in found["tasks"]["a"]["reason"]


@pytest.mark.parametrize("clutter, doubted", [(0, False), (12, True)])
@pytest.mark.slow
def test_fqe_doubts_a_large_gain_only_if_the_logged_states_lie_far_apart(clutter, doubted):
    """The action alone sets the reward, so the policy is as good from one state as another."""
    tasks = [cds.Task("a", cluttered(clutter), lambda x, action, after: action[:, 0])]
    found = cds.estimate(lambda x, task: 0 * x[:, 0] + 0.9, tasks, discount=DISCOUNT, method="fqe")
    own = found["tasks"]["a"]
    assert own["value"] == pytest.approx(9, abs=1)
    assert ("cannot confirm the gain" in (own["reason"] or "")) == doubted


@pytest.mark.parametrize("outcomes_logged", [True, False])
@pytest.mark.slow
def test_scattered_states_get_a_model_that_learns_rewards_and_terminals(outcomes_logged):
    log = cluttered(8)
    rows = log["obs"], log["actions"], log["next_obs"]
    log |= {"rewards": 100 * cost(*rows), "terminals": arrived(*rows)}
    if not outcomes_logged:
        log["next_obs"][log["terminals"]] = log["obs"][log["terminals"]]
    log = {name: column[log["obs"][:, 0] <= 0.7] for name, column in log.items()}
    truth = {name: 100 * true_value(policy, 0, cost, arrived) for name, policy in POLICIES.items()}
    for name, policy in POLICIES.items():
        found = cds.estimate(
            lambda x, task, policy=policy: policy(x[:, :1]), [cds.Task("a", log)], discount=DISCOUNT
        )["tasks"]["a"]
        assert found["method"] == "model" and found["doubts"] == ["unproven"]
        assert found["value"] == pytest.approx(truth[name], abs=0.1 * np.ptp([*truth.values()]))


@pytest.mark.slow
def test_fqe_takes_over_if_a_reward_function_knows_only_logged_states():
    log = cluttered(8)
    paid = dict.fromkeys(log["next_obs"][:, 1].astype(np.float32), 1.0)
    tasks = [cds.Task("a", log, lambda x, action, after: [paid[key] for key in after[:, 1]])]
    with pytest.warns(cds.CdsWarning, match="Falling back on FQE. The reward function"):
        found = cds.estimate(lambda x, task: 0 * x[:, 0], tasks, discount=DISCOUNT)["tasks"]["a"]
    assert found["method"] == "fqe" and found["value"] == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize(
    "policy, discount, message",
    [
        (lambda x, task: np.zeros((len(x), 2)), 0.9, "must return numbers of shape"),
        (lambda x, task: x * np.nan, 0.9, "NaN"),
        (lambda x, task: x, 1.0, "discount"),
    ],
)
def test_mistakes_are_named(policy, discount, message):
    with pytest.raises(cds.CdsError, match=message):
        cds.estimate(
            policy, [cds.Task("a", log_of(at_random, episodes=5), cost)], discount=discount
        )


def test_a_task_is_estimated_without_the_log_of_a_machine_that_is_wired_the_other_way():
    ours, theirs = log_of(at_random), log_of(at_random)
    theirs["actions"] *= -1
    tasks = [cds.Task("a", ours, near_target)]
    found = cds.estimate(
        lambda x, task: POLICIES["right"](x), tasks, pool=theirs, discount=DISCOUNT
    )
    own, truth = found["tasks"]["a"], true_value(POLICIES["right"], 0, near_target)
    assert own["left_out"] == ["(pool)"] and own["value"] == pytest.approx(truth, abs=1)
    assert "do not show its dynamics: (pool)" in format_estimate(found)


def test_a_choice_has_no_order_and_one_that_was_never_logged_leaves_the_data():
    pay = np.array([0.0, 5, 0, 9, 1, 0, 7, 0, 2, 8, 0, 3])
    log = log_of(at_random) | {"actions": CHANCE.choice([*range(5), *range(6, 12)], 400 * STEPS)}
    log["next_obs"] = log["obs"] = at_random(log["obs"])
    tasks = [cds.Task(name, log, lambda x, a, after: pay[np.int64(a[:, 0])]) for name in "35"]
    found = cds.estimate(lambda x, task: np.full(len(x), int(task)), tasks, discount=DISCOUNT)
    assert found["tasks"]["3"]["value"] == pytest.approx(90, rel=0.05)
    assert "leaves_data" in found["tasks"]["5"]["doubts"]


def test_a_policy_keeps_its_chunks_in_a_model_and_is_never_reliable(monkeypatch):
    """Whatever it sees, it plans to push right and then left, so it earns 1 / (1 + discount)."""
    tasks = [cds.Task("a", log_of(at_random), lambda x, action, after: action[:, 0])]
    record = prepare(tasks, None, tiny(learner="bc", flow__chunk=2, backup_steps=2)).record
    chunk = np.float32([[1], [-1]])
    monkeypatch.setattr(cds.Policy, "plan", lambda _, x, *__, **___: np.tile(chunk, (len(x), 1, 1)))
    policy = cds.Policy(record, 0, ())
    modelled, fitted = (
        cds.estimate(policy, tasks, discount=DISCOUNT, method=x)["tasks"]["a"]
        for x in (None, "fqe")
    )
    assert modelled["value"] == pytest.approx(1 / 1.9, abs=0.05) and not modelled["reliable"]
    assert "chunks" in fitted["doubts"]


def test_data_without_rewards_is_named():
    with pytest.raises(cds.CdsError, match=r"cannot be estimated for task 'a'.* no rewards"):
        cds.estimate(lambda x, task: x, [cds.Task("a", log_of(at_random, episodes=5))])


def test_an_unknown_method_is_named():
    with pytest.raises(cds.CdsError, match="modle"):
        cds.estimate(lambda x, task: x, line_tasks(), method="modle")


def test_a_run_without_an_environment_ends_with_an_estimate_that_the_report_shows(tmp_path):
    tasks = line_tasks(env=None)
    config = tiny(eval__estimate=True, discount=0.8, eval__every=0)
    found = cds.train(tasks, config, tmp_path)["estimate"]
    assert found == cds.estimate(tmp_path, tasks) and found["discount"] == 0.8
    cds.report(tmp_path, use_data=False)
    for table in ("scores", "estimates"):
        assert (
            f"{found['tasks']['left']['value']:.6g}"
            in (tmp_path / f"report/{table}.csv").read_text()
        )


@pytest.mark.slow
def test_a_model_does_not_cut_through_a_wall_that_the_logs_never_touch():
    """The logs fill a U. One policy goes round it, and the other heads straight across."""
    random = np.random.default_rng(0)
    places, moves = random.uniform(-1, 1, (2, 30_000, 2))
    places[:400] = [-0.8, 0.8] + 0.1 * moves[400:800]
    after = places + 0.05 * moves

    def is_free(x):
        return (abs(x).max(axis=1) < 1) & ((abs(x[:, 0]) > 0.5) | (x[:, 1] < -0.5))

    def at_goal(x, action, after):
        return (after > 0.6).all(axis=1)

    def policy(x, task):
        down, up = (x[:, :1] < 0) & (x[:, 1:] > -0.75), x[:, :1] > 0.75
        detour = np.where(down, [0, -0.9], np.where(up, [0, 0.9], [0.9, 0]))
        return detour if task == "round" else 0 * x + [0.9, 0]

    kept = is_free(places) & is_free(after)
    log = {"obs": places, "actions": moves, "next_obs": after}
    own, rest = ({k: x[kept][part] for k, x in log.items()} for part in np.s_[:400, 400:])
    tasks = [cds.Task(name, own, cost, at_goal) for name in ("round", "across")]
    found = cds.estimate(policy, tasks, pool=rest, discount=0.996)["tasks"]
    assert found["round"]["doubts"] == ["unproven"]
    assert found["round"]["value"] == pytest.approx(-83, abs=8)
    assert "leaves the data" in found["across"]["reason"] and found["across"]["value"] < -240


def test_a_sample_of_a_large_log_repeats_no_row_and_keeps_the_share_of_a_small_log():
    weights = np.append(np.full(100, 100.0), np.ones(90_000))
    rows, kept = priority_sample(weights, 5_000)
    assert len(set(rows)) == 5_000
    assert kept[rows < 100].sum() / kept.sum() == pytest.approx(0.1, abs=0.01)
