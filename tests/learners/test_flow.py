"""The clone keeps apart behaviours that differ, and follows through on each."""

import numpy as np
import onnxruntime
import pytest

import cds_jax as cds
from cds_jax.training.problem import prepare
from tests.problems import make_config

QUICK = {"steps": 1_200, "network.hidden": (48, 48), "bc.rate": 3e-3, "final_rate_share": 0.05}


def sweeps(speed=1.0, episodes=200):
    """A joint is sent up or down at a steady speed. Its angle does not tell which way."""
    random = np.random.default_rng(0)
    moves = speed * random.choice([-1, 1], (episodes, 1)) + random.normal(0, 0.02, (episodes, 24))
    after = random.uniform(-90, 90, (episodes, 1)) + np.cumsum(moves, axis=1)
    before, after = (after - moves).reshape(-1, 1), after.reshape(-1, 1)
    ends = np.arange(len(after)) % 24 == 23
    return {"obs": before, "action": after, "next_obs": after, "timeouts": ends}


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    cds.train([cds.Task("a", sweeps())], make_config(QUICK), folder)
    return folder


def test_demonstrations_without_rewards_are_cloned_in_chunks(workdir):
    policy = cds.load_policy(workdir)
    config = policy.record.config
    assert (config.learner, config.sharing.rule, config.flow.chunk) == ("bc", "none", 8)
    act, angles = policy.controller(seed=range(200)), np.zeros((200, 1))
    for _ in range(8):
        angles = act(angles)
    assert 0.3 < np.mean(angles > 0) < 0.7 and np.mean(abs(abs(angles) - 8) < 1) > 0.85


def test_a_controller_follows_its_seed_and_the_policy_has_no_state(workdir):
    policy = cds.load_policy(workdir)
    together = policy.controller(seed=[3, 4, 5])(np.zeros((3, 1)))
    alone = [policy.controller("a", seed)([0.0]) for seed in (3, 4, 5)]
    np.testing.assert_allclose(together, alone, atol=1e-3)
    assert len(np.unique(together)) == 3
    np.testing.assert_array_equal(policy([7.0]), policy.plan([7.0])[0])
    with pytest.raises(cds.CdsError, match="3 seeds, but got 2 observations"):
        policy.controller(seed=[3, 4, 5])(np.zeros((2, 1)))


def test_the_export_gives_the_whole_chunk(workdir, tmp_path):
    cds.export(workdir, tmp_path / "policy.onnx")
    angles = np.linspace(-80, 80, 9, dtype="f4")[:, None]
    inputs = {"observations": angles, "task": np.zeros(9, np.int64)}
    actions, chunks = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)
    np.testing.assert_allclose(chunks, cds.load_policy(workdir).plan(angles), atol=0.02)
    np.testing.assert_array_equal(actions, chunks[:, 0])


def test_a_clone_that_starts_from_another_acts_as_it_did_in_a_wider_range(workdir, tmp_path):
    config = make_config(QUICK, steps=1, bc__rate=1e-9)
    cds.train([cds.Task("a", sweeps(speed=3.0))], config, tmp_path, start_from=workdir)
    old, new = map(cds.load_policy, (workdir, tmp_path))
    assert new.record.scaling.action_radius > 2 * old.record.scaling.action_radius
    was, now = (x.controller(seed=0)(np.zeros((20, 1))) for x in (old, new))
    np.testing.assert_allclose(now, was, atol=0.1)


def test_a_value_is_reported_only_by_a_critic_and_needs_rewards(workdir):
    summary = cds.train([cds.Task("a", sweeps())], make_config(QUICK), workdir)
    assert "action_distance" in summary["mean"] and "bellman_error" not in summary["mean"]
    assert "Movement" in cds.report(workdir).read_text()
    for changes in ({"learner": "iql"}, {"sharing__rule": "cds"}):
        with pytest.raises(cds.CdsError, match="its data has no rewards"):
            prepare([cds.Task("a", sweeps())], None, make_config(QUICK, **changes))


def test_a_controller_that_answers_a_disturbance_gets_no_chunks():
    """Its actions are as smooth as the sweeps', but each step brings news that it acts on."""
    random, level, valve, rows = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(5_000):
        valve = 0.95 * valve - 0.05 * level
        rows.append((level, valve, level := 0.5 * level + valve + random.normal()))
    before, valves, after = np.array(rows).T[..., None]
    data = {"obs": before, "action": valves, "next_obs": after, "timeouts": np.zeros(5_000)}
    assert prepare([cds.Task("a", data)], None, make_config({})).record.config.flow.chunk == 1


@pytest.mark.slow
def test_a_rule_weighs_what_the_clone_borrows(tmp_path):
    random = np.random.default_rng(0)

    def task(name, best):
        data = {"obs": random.normal(size=(500, 1)), "action": random.normal(best, 0.1, (500, 1))}
        return cds.Task(name, data | {"terminals": np.ones(500)}, lambda s, a, _: -abs(a - best))

    cds.train(
        [task("a", 1), task("b", -1)],
        make_config(QUICK, learner="bc", sharing__rule="match"),
        tmp_path,
    )
    drawn = cds.load_policy(tmp_path).controller("a")(random.normal(size=(200, 1)))
    assert np.mean(abs(drawn - 1) < 0.3) > 0.9
