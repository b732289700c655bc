"""Estimates against values that rollouts of the true dynamics give."""

import json

import numpy as np
import pytest

import cds_jax as cds
from cds_jax.evaluation.estimate import format_estimate
from cds_jax.training.problem import prepare
from tests.problems import line_tasks, tiny

pytestmark = pytest.mark.usefixtures("small_estimator")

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


def log_of(policy, noise=0.0, episodes=400, seed=0):
    columns = dict(
        zip(("obs", "actions", "next_obs"), play(policy, noise, episodes, STEPS, seed), strict=True)
    )
    return columns | {"timeouts": np.arange(episodes * STEPS) % STEPS == STEPS - 1}


def true_value(policy, noise, reward, terminal=None):
    rows = play(policy, noise, 2_000, STEPS, seed=5)
    ended = np.reshape(terminal(*rows) if terminal else 0 * rows[0], (-1, STEPS))
    alive = np.cumsum(ended, axis=1) - ended == 0
    return np.mean((reward(*rows).reshape(-1, STEPS) * alive) @ DISCOUNT ** np.arange(STEPS))


def estimate_one(policy, task, **options):
    options = {"discount": DISCOUNT} | options
    return cds.estimate(lambda x, name: policy(x), [task], **options)["tasks"][task.name]


def holds(interval, truth):
    return interval[0] <= truth <= interval[1]


@pytest.fixture(autouse=True)
def _seeded_logs(monkeypatch):
    monkeypatch.setitem(globals(), "CHANCE", np.random.default_rng(1))


@pytest.mark.parametrize(
    "noise, reward, terminal", [(0.15, near_target, None), (0.0, cost, arrived)]
)
def test_known_gains_by_both_methods(noise, reward, terminal):
    task = cds.Task("a", log_of(at_random, noise), reward, terminal)
    logged = true_value(at_random, noise, reward, terminal)
    truth = {name: true_value(policy, noise, reward, terminal) for name, policy in POLICIES.items()}
    tolerance = 0.1 * (truth["right"] - truth["left"])
    for name, method, verdict in (("right", "fqe", "better"), ("left", None, "worse")):
        own = estimate_one(POLICIES[name], task, method=method)
        is_large = abs(truth[name] - logged) > 2 * tolerance  # Random pushes seldom arrive either.
        assert own["verdict"] in (verdict, verdict if is_large else "not shown")
        assert own["history"] == 0 and not own["left_out"]
        assert own["gain"] == pytest.approx(truth[name] - logged, abs=tolerance)
        assert holds(own["gain_interval"], truth[name] - logged)
        assert holds(own["interval"], truth[name] + 1e-6) and own["interval"][1] <= 0
        assert own["logged_value"] == pytest.approx(logged, abs=tolerance)
        assert "400 logged episodes" in own["starts"] and json.loads(json.dumps(own)) == own


def test_the_logged_behaviour_itself_is_not_shown_to_differ_and_trials_settle_a_slight_gain():
    def nudged(x):
        return np.clip(at_random(x) + 0.2, -1, 1)

    task = cds.Task("a", log_of(at_random), near_target)
    assert estimate_one(at_random, task)["verdict"] == "not shown"
    own = estimate_one(nudged, task, trials=log_of(nudged, episodes=100, seed=9))
    assert own["verdict"] == "better" and own["trials"] == 100
    assert holds(own["interval"], true_value(nudged, 0, near_target))


def test_trials_overrule_a_log_of_a_machine_that_has_since_been_rewired():
    rewired = log_of(lambda x: -POLICIES["right"](x), episodes=10, seed=9)
    rewired["actions"] *= -1
    task = cds.Task("a", log_of(at_random), near_target)
    own = estimate_one(POLICIES["right"], task, trials={"a": rewired})
    truth = true_value(lambda x: -POLICIES["right"](x), 0, near_target)
    assert own["verdict"] == "worse" and holds(own["interval"], truth)


def test_a_prize_that_ends_the_episode_is_counted_once_under_a_long_horizon():
    task = cds.Task("a", log_of(at_random), arrived, arrived)
    own = estimate_one(POLICIES["right"], task, discount=0.999)
    assert own["value"] == pytest.approx(1, abs=0.1) and own["interval"][1] <= 1


def test_a_policy_in_a_gap_of_the_data_gets_no_verdict():
    """The logs push hard either way, so they cannot know that a gentle push pays."""
    log = log_of(lambda x: np.sign(at_random(x)))
    task = cds.Task("a", log, lambda x, action, after: near_target(x, action, after))
    found = cds.estimate(lambda x, name: 0 * x + 0.3, [task], discount=DISCOUNT)
    own = found["tasks"]["a"]
    assert not own["reliable"] and own["verdict"] == "not shown"
    assert "leaves the data" in format_estimate(found).splitlines()[-1]


@pytest.mark.slow
def test_stand_in_rewards_are_not_used():
    paid, other = (log_of(lambda x: np.sign(at_random(x))) for _ in range(2))
    paid["rewards"] = 1_000.0 * (paid["actions"][:, 0] > 0)
    own = estimate_one(lambda x: 0 * x + 1, cds.Task("a", paid), pool=other)
    most = 1_000 * (1 - DISCOUNT**STEPS) / (1 - DISCOUNT)
    assert own["value"] == pytest.approx(most, rel=0.07)
    assert own["logged_value"] == pytest.approx(most / 2, rel=0.05)


@pytest.mark.slow
def test_a_policy_that_walks_off_the_edge_is_not_reliable_and_loose_transitions_are_all_starts():
    places, moves = np.random.default_rng(0).uniform(-1, 1, (2, 8_000, 1))
    task = cds.Task(
        "a", {"obs": places, "actions": moves, "next_obs": places + 0.3 * moves}, near_target
    )
    away, stay = (estimate_one(x, task) for x in (lambda x: 0 * x + 0.9, lambda x: -0.9 * x))
    assert "leaves_data" in away["doubts"] and "leaves_data" not in stay["doubts"]
    assert (
        stay["value"] == pytest.approx(-8, abs=1) and "all of its logged states" in stay["starts"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("outcomes_logged", [True, False])
def test_rewards_and_terminals_are_learned(outcomes_logged, monkeypatch):
    monkeypatch.setattr("cds_jax.evaluation.dynamics.FEWEST_STEPS", 8_000)  # Endings are rare.
    log = log_of(at_random)
    rows = log["obs"], log["actions"], log["next_obs"]
    ended = arrived(*rows).reshape(-1, STEPS)
    log |= {"rewards": 100 * cost(*rows), "terminals": ended.ravel()}
    if not outcomes_logged:
        log["next_obs"][log["terminals"]] = log["obs"][log["terminals"]]
    log = {name: x[(ended.cumsum(axis=1) == ended).ravel()] for name, x in log.items()}
    for policy in POLICIES.values():
        truth = 100 * true_value(policy, 0, cost, arrived)
        assert estimate_one(policy, cds.Task("a", log))["value"] == pytest.approx(truth, abs=50)


@pytest.mark.slow
def test_dead_time_is_found_and_modelled():
    """A push takes effect three steps late, so a high gain overshoots."""

    def run(policy):
        x, pushes, rows = np.random.default_rng(0).uniform(-1, 1, (400, 1)), [0, 0, 0], []
        for _ in range(STEPS):
            pushes.append(policy(x))
            rows.append((x, pushes[-1], x := np.clip(x + 0.3 * pushes[-4], -1, 1)))
        return [np.stack(x, axis=1).reshape(-1, 1) for x in zip(*rows, strict=True)]

    def centred(x, action, after):
        return -abs(after[:, 0])

    log = dict(zip(("obs", "actions", "next_obs"), run(at_random), strict=True))
    task = cds.Task("a", log | {"timeouts": np.arange(400 * STEPS) % STEPS == STEPS - 1}, centred)
    for policy in (lambda x: -0.5 * x, lambda x: np.clip(-5 * x, -1, 1)):
        own = estimate_one(policy, task)
        truth = np.mean(centred(*run(policy)).reshape(-1, STEPS) @ DISCOUNT ** np.arange(STEPS))
        assert own["history"] == 4 and own["value"] == pytest.approx(truth, abs=0.4)


def test_rewards_are_learned_if_their_function_knows_only_logged_states():
    log = log_of(at_random)
    paid = {key: -abs(key - 0.8) for key in log["next_obs"][:, 0].astype(np.float32)}
    task = cds.Task("a", log, lambda x, action, after: [paid[key] for key in after[:, 0]])
    with pytest.warns(cds.CdsWarning, match="labels instead. The reward function"):
        own = estimate_one(POLICIES["right"], task)
    assert own["value"] == pytest.approx(true_value(POLICIES["right"], 0, near_target), abs=1)


@pytest.mark.parametrize(
    "policy, options, message",
    [
        (lambda x: np.zeros((len(x), 2)), {}, "must return numbers of shape"),
        (lambda x: x * np.nan, {}, "NaN"),
        (np.sign, {"discount": 1.0}, "discount"),
        (np.sign, {"method": "modle"}, "modle"),
        (np.sign, {"trials": log_of(np.sign, episodes=2)}, "3 episodes or more"),
        (np.sign, {"trials": {"b": log_of(np.sign, episodes=3)}}, "task 'b'"),
        (
            np.sign,
            {"trials": {k: np.c_[x, x] if "obs" in k else x for k, x in log_of(np.sign).items()}},
            "trials of task 'a'",
        ),
    ],
)
def test_mistakes_are_named(policy, options, message):
    with pytest.raises(cds.CdsError, match=message):
        estimate_one(policy, cds.Task("a", log_of(at_random, episodes=5), cost), **options)


def test_missing_rewards_and_trials_of_no_named_task_are_refused():
    log = log_of(at_random, episodes=5)
    with pytest.raises(cds.CdsError, match=r"cannot be estimated for task 'a'.* no rewards"):
        estimate_one(np.sign, cds.Task("a", log))
    with pytest.raises(cds.CdsError, match=r"trials of task 'a'.* no rewards"):
        estimate_one(np.sign, cds.Task("a", log | {"rewards": log["obs"][:, 0]}), trials=log)
    with pytest.raises(cds.CdsError, match="which task the trials are of"):
        cds.estimate(lambda x, task: x, line_tasks(), trials=log)


def test_a_task_is_estimated_without_the_log_of_a_machine_that_is_wired_the_other_way():
    task, theirs = cds.Task("a", log_of(at_random), near_target), log_of(at_random)
    theirs["actions"] *= -1
    found = cds.estimate(lambda x, _: POLICIES["right"](x), [task], pool=theirs, discount=DISCOUNT)
    own, truth = found["tasks"]["a"], true_value(POLICIES["right"], 0, near_target)
    assert own["left_out"] == ["(pool)"] and own["value"] == pytest.approx(truth, abs=1)
    assert "do not show its dynamics: (pool)" in format_estimate(found)


@pytest.mark.slow
def test_a_choice_has_no_order_and_one_that_was_never_logged_leaves_the_data():
    pay = np.array([0.0, 5, 0, 9, 1, 0, 7, 0, 2, 8, 0, 3])
    log = log_of(at_random) | {"actions": CHANCE.choice([*range(5), *range(6, 12)], 400 * STEPS)}
    log["next_obs"] = log["obs"] = at_random(log["obs"][:400]).repeat(STEPS, axis=0)
    task = cds.Task("a", log, lambda x, action, after: pay[np.int64(action[:, 0])])
    best, unknown = (estimate_one(lambda x, n=n: np.full(len(x), n), task) for n in (3, 5))
    assert best["value"] == pytest.approx(90 * (1 - DISCOUNT**STEPS), rel=0.05)
    assert "leaves_data" in unknown["doubts"]


def test_a_policy_keeps_its_chunks(monkeypatch):
    """Whatever it sees, it plans to push right and then left."""
    tasks = [cds.Task("a", log_of(at_random), lambda x, action, after: action[:, 0])]
    record = prepare(tasks, None, tiny(learner="bc", flow__chunk=2, backup_steps=2)).record
    chunk = np.float32([[1], [-1]])
    monkeypatch.setattr(cds.Policy, "plan", lambda _, x, *__, **___: np.tile(chunk, (len(x), 1, 1)))
    own = cds.estimate(cds.Policy(record, 0, ()), tasks, discount=DISCOUNT)["tasks"]["a"]
    assert own["value"] == pytest.approx((1 - DISCOUNT**STEPS) / 1.9, abs=0.4)


def test_a_run_without_an_environment_ends_with_a_verdict_that_leads_the_report(tmp_path, capfd):
    tasks = line_tasks(env=None)
    config = tiny(eval__estimate=True, discount=0.8, eval__every=0)
    found = cds.train(tasks, config, tmp_path)["estimate"]
    assert "".join(capfd.readouterr()).split("\nFor ")[-1].startswith("right, ")
    assert found == cds.estimate(tmp_path, tasks) and found["discount"] == 0.8
    page = cds.report(tmp_path, use_data=False).read_text()
    assert (
        page.index("Is it better than the logs?")
        < page.index("Actions beside")
        < page.index("Scores")
    )
    for table in ("scores", "estimates"):
        text = (tmp_path / f"report/{table}.csv").read_text()
        assert f"{found['tasks']['left']['value']:.6g}" in text
