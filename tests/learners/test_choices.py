"""Discrete actions, on a grid with three goals whose values are known exactly."""

import itertools
import json

import gymnasium
import jax
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces

import cds_jax as cds
from cds_jax.sharing import RULES
from tests.problems import make_config, tiny

SIDE, DISCOUNT = 4, 0.8
GOALS = {"a": (0, 0), "b": (3, 1), "c": (1, 3)}
MOVES = np.array([[1, 0], [0, -1], [-1, 0], [0, 1]])
CELLS = np.array(list(itertools.product(range(SIDE), repeat=2)), np.float32)
GRID = {
    "steps": 1_500,
    "discount": DISCOUNT,
    "backup_steps": 1,
    "target_rate": 0.05,
    "final_rate_share": 0.02,
    "batch_size": 64,
    "network.hidden": (48, 48),
    "network.heads": True,
    "reward.normalize": False,
    "data.held_out": 0.0,
    "cql.critic_rate": 5e-3,
    "cql.penalty_weight": 0.01,
    "iql.critic_rate": 5e-3,
    "iql.actor_rate": 5e-3,
}


def step(cells, choices):
    return np.clip(cells + MOVES[choices], 0, SIDE - 1)


def grid_tasks():
    def task(seed, name):
        random = np.random.default_rng(seed)
        cells, choices = random.choice(CELLS, 1_500), random.integers(0, 4, 1_500)
        data = {"obs": cells, "action": choices, "next_obs": step(cells, choices)}
        return cds.Task(
            name,
            data | {"timeouts": np.ones(1_500)},
            reward=lambda s, a, after: -np.ones(len(s)),
            terminal=lambda s, a, after: (after == GOALS[name]).all(axis=1),
            skill="walk",
        )

    return list(itertools.starmap(task, enumerate(GOALS)))


def distances(cells, name):
    return abs(cells - GOALS[name]).sum(axis=-1)


def assert_shortest_paths(policy):
    for name in GOALS:
        cells = CELLS[distances(CELLS, name) > 0]
        after = step(cells, policy(cells, name))
        np.testing.assert_array_equal(distances(after, name), distances(cells, name) - 1)


def exported(workdir, observations):
    cds.export(workdir, workdir / "policy.onnx")
    session = onnxruntime.InferenceSession(workdir / "policy.onnx")
    inputs = {"observations": observations, "task": np.zeros(len(observations), np.int64)}
    return session.run(None, inputs)[0], session.get_modelmeta().custom_metadata_map


@pytest.mark.parametrize("rule", RULES)
def test_cql_finds_the_exact_values_under_every_rule(rule, tmp_path):
    cds.train(grid_tasks(), make_config(GRID, learner="cql", sharing__rule=rule), tmp_path)
    policy = cds.load_policy(tmp_path)
    assert_shortest_paths(policy)
    cells, choices = np.repeat(CELLS, 4, axis=0), np.tile(np.arange(4), len(CELLS))
    scaling = policy.record.scaling.of_task(np.arange(3)[:, None])
    rows = scaling.scale_observations(cells), scaling.scale_actions(1.0 * choices[:, None], cells)
    rows = (np.broadcast_to(x, (3, *x.shape[-2:])) for x in rows)
    q = jax.jit(policy.learner.conservative_q)(policy.state, *rows, None)
    lengths = np.array([1 + distances(step(cells, choices), name) for name in GOALS])
    assert np.abs(q + (1 - DISCOUNT**lengths) / (1 - DISCOUNT)).mean() < 0.06


@pytest.mark.parametrize(
    "rule", [pytest.param(x, marks=[pytest.mark.slow] * (x != "screen")) for x in RULES]
)
def test_the_default_learner_takes_the_shortest_paths(rule, tmp_path):
    cds.train(grid_tasks(), make_config(GRID, sharing__rule=rule), tmp_path)
    policy = cds.load_policy(tmp_path)
    assert_shortest_paths(policy)
    assert spaces.Discrete(4).contains(policy(CELLS[5], "a"))
    actions = exported(tmp_path, CELLS)[0]
    assert actions.dtype == np.int64 and (actions == policy(CELLS, "a")).all()


@pytest.mark.parametrize("learner", ["iql", "cql"])
def test_labels_beside_an_amount_and_no_choice_that_such_states_never_saw(learner, tmp_path):
    """Boost pays most, but was never tried below 0. The valve should be at 30 plus 10 times x."""
    random = np.random.default_rng(0)
    x, valves = random.uniform(-1, 1, 3_000), random.uniform(0, 60, 3_000)
    modes = random.integers(0, np.where(x > 0, 3, 2))
    rewards = modes - abs(valves - 30 - 10 * x) / 10
    names = np.array(["off", "eco", "boost"])[modes]
    lines = [f"{a},{b},{c},{d},1" for a, b, c, d in zip(x, valves, names, rewards, strict=True)]
    path = tmp_path / "log.csv"
    path.write_text("\n".join(["obs,action_valve,action_mode,reward,terminal", *lines]))
    quick = {"cql__actor_rate": 5e-3, "cql__penalty_weight": 0.2, "cql__proposals": 2}
    quick |= {"cql__initial_entropy_weight": 0.02, "steps": 1_000}
    cds.train([cds.Task("a", path)], make_config(GRID, learner=learner, **quick), tmp_path / "run")
    policy, x = cds.load_policy(tmp_path / "run"), np.float32([[-0.8], [-0.4], [0.4], [0.8]])
    (_, valves), (_, modes) = (
        (key, [policy.by_name(action)[key] for action in policy(x)])
        for key in policy.by_name([0, 0])
    )
    assert modes == ["eco", "eco", "boost", "boost"]
    np.testing.assert_allclose(valves, 30 + 10 * x[:, 0], atol=4)
    actions, metadata = exported(tmp_path / "run", x)
    np.testing.assert_allclose(actions, policy(x), atol=0.01)
    assert json.loads(metadata["action_labels"]) == {"1": ["boost", "eco", "off"]}

    path.write_text(path.read_text().replace("off", "away"))
    with pytest.raises(cds.CdsError, match="was never 'away' in the data of the run"):
        cds.sharing_weights(tmp_path / "run", path, "a")


class Strict(gymnasium.Env):
    """Pays 1 for an action that belongs to its space."""

    observation_space = spaces.Box(-1, 1, (1,))

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, "f4"), {}

    def step(self, action):
        return np.zeros(1, "f4"), float(self.action_space.contains(action)), True, False, {}


@pytest.mark.parametrize(
    "space, learner",
    [
        (spaces.MultiDiscrete([3, 12], start=[-1, 5]), "cql"),
        (spaces.Tuple([spaces.Box(2, 3, (2,)), spaces.Discrete(3), spaces.MultiBinary(2)]), "bc"),
    ],
)
def test_an_environment_says_which_columns_are_choices_and_gets_its_own_kind(
    space, learner, tmp_path
):
    space.seed(0)
    actions = np.array([np.hstack(space.sample()) for _ in range(100)], float)
    data = {
        "obs": actions[:, :1] % 1,
        "action": actions,
        "reward": actions[:, 0],
        "done": np.ones(100),
    }
    task = cds.Task("a", data, env=lambda: Strict(space))
    config = make_config({"steps": 2, "network.hidden": (8,)}, learner=learner)
    assert cds.train([task], config, tmp_path)["mean"]["return"] == 1
    assert cds.load_policy(tmp_path).record.scaling.coding.columns[-1].is_choice


@pytest.mark.parametrize("changes", [{"learner": "brac"}, {"iql__extraction": "ddpg_bc"}])
def test_a_learner_of_amounts_refuses_choices_before_it_trains(changes, tmp_path):
    with pytest.raises(
        cds.CdsError, match=r"hold choices \(the action\).*default learner, bc or cql"
    ):
        cds.train(grid_tasks(), tiny(**changes), tmp_path)
    assert not (tmp_path / "config.json").exists()
