import dataclasses
import json
import threading

import gymnasium
import jax
import numpy as np
import onnxruntime
import pytest

import cds_jax as cds
from cds_jax.data.layout import flatten_observation
from cds_jax.evaluation.rollouts import episode_seeds, roll_out
from cds_jax.evaluation.summary import episode_scores
from cds_jax.storage.checkpoints import Saver
from cds_jax.training.problem import prepare
from cds_jax.training.step import Trainer
from tests.problems import tiny

RANDOM = np.random.default_rng(0)
OBSERVATIONS = {"arm": RANDOM.normal(500, 90, (60, 2)), "grip": RANDOM.normal(0, 0.01, (60, 1))}
DATA = {
    "observations": OBSERVATIONS,
    "actions": RANDOM.uniform([-2, 10], [2, 30], (60, 2)),
    "rewards": RANDOM.random(60),
    "terminals": np.ones(60, bool),
}
FLAT = np.hstack([OBSERVATIONS["arm"], OBSERVATIONS["grip"]], dtype="f4")
TASKS = [cds.Task(name, DATA) for name in "abc"]


def save_random_run(workdir, tasks=TASKS, **changes):
    problem = prepare(tasks, None, tiny(**changes))
    config = problem.record.config
    shapes = jax.eval_shape(Trainer.create(config, problem.table, [None] * len(tasks)).init, 0)
    state = jax.tree.map(lambda x: RANDOM.normal(0, 0.4, x.shape).astype(x.dtype), shapes)
    if getattr(state.learner, "slope_scale", None):  # Sums of squares cannot be negative.
        scale = jax.tree.map(np.abs, state.learner.slope_scale)
        state = state._replace(learner=state.learner._replace(slope_scale=scale))
    problem.record.write(workdir)
    saver = Saver(workdir, keep=1)
    saver.save(1, state)
    saver.close()
    return cds.load_policy(workdir)


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    return save_random_run(tmp_path_factory.mktemp("policy"))


@pytest.mark.parametrize(
    "changes",
    [
        {"learner": "iql", "observation__ignore": (1,)},
        {"learner": "cql", "network__separate": True, "network__fourier_inputs": (0, 2)},
        {"learner": "iql", "observation__per_task": True, "network__fourier_inputs": (1,)},
        {"iql__ascent": 0.2, "network__layer_norm": True, "network__value_scale": 5.0},
        {"iql__ascent": 0.2, "network__layer_norm": True, "network__heads": False},
        {"iql__ascent": 0.2, "network__separate": True, "network__critics": 1},
        {"learner": "rebrac", "network__heads": True},
        {"learner": "brac", "acl__enabled": True, "acl__hidden": (8, 8), "acl__outputs": 8},
    ],
)
def test_onnx_gives_the_policys_actions_from_raw_observations(tmp_path, changes):
    policy = save_random_run(tmp_path, **changes)
    assert cds.export(tmp_path, tmp_path / "policy.onnx") == ["a", "b", "c"]
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    assert json.loads(session.get_modelmeta().custom_metadata_map["tasks"]) == ["a", "b", "c"]
    flat, tasks = FLAT, np.arange(60) % 3
    expected = [policy(row, "abc"[task]) for row, task in zip(flat, tasks, strict=True)]
    assert np.std(expected, axis=0).min() > 0.05
    np.testing.assert_allclose(
        session.run(None, {"observations": flat, "task": tasks})[0], expected, atol=1e-3
    )


def test_a_policy_takes_dicts_in_any_order_and_batches(policy):
    one = policy({"grip": OBSERVATIONS["grip"][3], "arm": OBSERVATIONS["arm"][3]}, task="b")
    np.testing.assert_allclose(one, policy(OBSERVATIONS, task="b")[3], 1e-5)
    assert one.shape == (2,) and -2 <= one[0] <= 2 and 10 <= one[1] <= 30


def test_a_policy_names_mistakes(policy):
    with pytest.raises(cds.CdsError, match="Choose from: a, b, c"):
        policy(np.zeros(3), "d")
    with pytest.raises(cds.CdsError, match=r"3 wide, but got shape \(4,\)"):
        policy(np.zeros(4), "a")


class Scripted(gymnasium.Env):
    """Pays 1 a step for four steps. With seed 0, the middle two are successes."""

    observation_space = gymnasium.spaces.Box(-1, 1, (3,))
    action_space = gymnasium.spaces.Box(-30, 30, (2,))

    def reset(self, *, seed=None, options=None):
        self.successes = [0, 1, 1, 0] if seed == 0 else [0, 0, 0, 0]
        return np.zeros(3), {}

    def step(self, action):
        success = self.successes.pop(0)
        return np.full(3, len(self.successes)), 1.0, False, not self.successes, {"success": success}


def test_an_episode_succeeds_if_any_step_does_and_rewards_stay_raw(policy):
    task = dataclasses.replace(TASKS[0], env=Scripted)
    assert episode_scores(roll_out(policy, task, [0, 1])) == {
        "return": 4,
        "success": 0.5,
        "episodes": 2,
    }
    assert episode_scores(roll_out(policy, task, range(60)))["success"] == 1 / 60


def test_a_tasks_functions_overrule_its_environment(policy):
    task = cds.Task("a", DATA, lambda s, a, s2: s2[:, 0], lambda s, a, s2: s2[:, 0] == 2, Scripted)
    (episode,) = roll_out(policy, task, [1])
    assert (episode.total_reward, episode.steps) == (3 + 2, 2)


def test_episode_seeds_are_repeatable_and_differ():
    first = episode_seeds(0, "a", 50)
    np.random.seed(1)
    assert episode_seeds(0, "a", 10) == first[:10]
    assert len({*first, *episode_seeds(0, "b", 50), *episode_seeds(1, "a", 50)}) == 150


def test_onnx_keeps_each_tasks_units_and_bounds(tmp_path):
    class Narrow(Scripted):
        action_space = gymnasium.spaces.Box(np.float32([-0.1, 0]), np.float32([0.1, 99]))

    wide = {**DATA, "actions": 100 * DATA["actions"], "observations": 100 * FLAT}
    tasks = [cds.Task("a", DATA, env=Narrow), cds.Task("b", wide)]
    policy = save_random_run(tmp_path, tasks, sharing__rule="none")
    cds.export(tmp_path, tmp_path / "policy.onnx")
    inputs = {"observations": np.vstack([FLAT, 100 * FLAT]), "task": np.repeat([0, 1], 60)}
    (actions,) = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, inputs)
    np.testing.assert_allclose(actions, [*policy(FLAT, "a"), *policy(100 * FLAT, "b")], atol=0.02)
    assert abs(actions[:60, 0]).max() == np.float32(0.1) and actions[60:, 1].min() >= 1_000


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x[..., None],
        lambda x: x[..., None, :],
        lambda x: x[..., 0],
        lambda x: (x[..., :2], x[..., 2]),
        lambda x: (x[..., 0], x[..., 1], x[..., 2]),
        lambda x: {"arm": (x[..., :1], {"grip": x[..., 1:]})},
    ],
)
def test_a_policy_takes_observations_in_the_form_in_which_they_were_logged(tmp_path, form):
    def as_stored(value):
        value = dict(enumerate(value)) if isinstance(value, tuple) else value
        return {k: as_stored(v) for k, v in value.items()} if isinstance(value, dict) else value

    data = cds.load_dataset({**DATA, "observations": as_stored(form(FLAT))})
    policy = save_random_run(tmp_path, [cds.Task("a", data)])
    expected = policy(data.observations)
    for rows in (0, slice(3), slice(None)):
        actions = policy(form(FLAT[rows]))
        assert actions.shape == expected[rows].shape
        np.testing.assert_allclose(actions, expected[rows], 1e-4)


def test_a_policy_takes_a_tables_row_and_a_list_of_rows(policy):
    rows = [{"obs_grip": x[2:], "obs_arm": x[:2], "reward": 0} for x in FLAT[:2]]
    np.testing.assert_allclose(policy(rows, "a"), policy(FLAT[:2], "a"))
    numbered = {"obs_10": 3, "obs_2": 2, "obs_1": 1, "action": 0}
    assert flatten_observation(numbered, ()).tolist() == [1, 2, 3]
    with pytest.raises(cds.CdsError, match="NaN"):
        policy([0, np.nan, 0], "a")


def test_a_users_environments_stay_on_the_calling_thread_and_cameras_take_turns(policy):
    threads, open_at_once = set(), [0]

    class Watched(Scripted):
        def __init__(self, render_mode=None):
            self.render_mode = render_mode
            open_at_once.append(open_at_once[-1] + 1)

        def step(self, action):
            threads.add(threading.current_thread())
            return super().step(action)

    task = dataclasses.replace(TASKS[0], env=Watched)
    assert len(roll_out(policy, task, range(40), render=True)) == 40 and max(open_at_once) == 1
    roll_out(policy, task, range(40))
    assert threads == {threading.current_thread()} and max(open_at_once) > 20
