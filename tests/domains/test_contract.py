"""What holds for every built-in domain."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import cds_jax as cds
from cds_jax.data.task import resolve
from cds_jax.domains import load_domain
from cds_jax.domains.collection.explorers import record_episodes
from tests.test_config import CONFIGS, STATE_CONFIGS

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*no rewarded row", "ignore:.*Box observation space"
)


LIKE_WALKER2D = ("halfcheetah", "ant")  # They share its code, and each collects data of its own.


def case(name, *values):
    return pytest.param(name, *values, marks=[pytest.mark.slow] * (name in LIKE_WALKER2D))


def tasks_of(name, *flags):
    return load_domain(cds.load_config(f"{name}:smoke", flags))[0]


@pytest.mark.parametrize("name", CONFIGS)
def test_environments_pass_the_checker_and_start_by_their_seed_alone(name, request):
    if name not in STATE_CONFIGS:
        request.getfixturevalue("opengl")
    for task in tasks_of(name):
        with task.make_env() as env:
            check_env(env, skip_render_check=True)
            first, second = env.reset(seed=5)[0], env.reset()[0]
            np.random.random()
            assert data_equivalence(env.reset(seed=5)[0], first, exact=True)
            assert not data_equivalence(first, second, exact=True)


@pytest.mark.parametrize("name", [case(name) for name in STATE_CONFIGS])
def test_relabelling_reproduces_the_live_rewards_and_terminals(name):
    random = np.random.default_rng(0)
    for task in tasks_of(name):
        env = task.make_env()
        shape = 1, *env.action_space.shape
        live = record_episodes(
            env, lambda _, s=shape: random.uniform(-1, 1, s).astype("f4"), 200, 0
        )
        for data in (live, resolve(task.data)):
            rows = data.observations, data.actions, data.next_observations
            if data.rewards is not None:
                np.testing.assert_allclose(task.label("reward", *rows), data.rewards, atol=1e-5)
                ends = task.label("terminal", *rows) if task.terminal else False
                assert (ends == data.terminals).all()


@pytest.mark.parametrize("name", CONFIGS)
def test_rendering_a_then_b_then_a_gives_the_same_picture(name, opengl):
    task = tasks_of(name)[0]
    with task.make_env(render=True) as a:
        a.reset(seed=0)
        before = a.render()
        with task.make_env(render=True) as b:
            b.reset(seed=1)
            assert (b.render() != before).any()
        assert before.std() > 10 and (a.render() == before).all()


@pytest.mark.parametrize(
    "name, learner, rule",
    [
        ("antmaze", "iql", "cds"),
        ("walker2d", "cql", "cds_basic"),
        case("halfcheetah", "brac", "hipi"),
        case("ant", "iql", "none"),
        ("metaworld", "brac", "skill"),
        ("pickplace", "qtopt", "cds"),
    ],
)
def test_smoke_trains_and_evaluates_from_its_workdir_alone(name, learner, rule, tmp_path, request):
    if name not in STATE_CONFIGS:
        request.getfixturevalue("opengl")
    config = cds.load_config(f"{name}:smoke")
    config.learner, config.sharing.rule, config.eval.every = learner, rule, 0
    summary = cds.train(load_domain(config)[0], config, tmp_path)
    assert cds.evaluate(tmp_path)["tasks"] == summary["tasks"]
    assert all(np.isfinite(scores["return"]) for scores in summary["tasks"].values())
