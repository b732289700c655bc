import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cds_jax as cds
from cds_jax.learners.cem import Cem
from cds_jax.learners.qtopt import conservative_loss
from cds_jax.learners.vision import random_crops
from cds_jax.training.step import Trainer
from tests.compiling import quick_jit
from tests.pixels import CHANNELS, dot_tasks, random_batch, tiny_pixels, write_dots

KEY = jax.random.PRNGKey(0)


def test_cem_finds_a_known_maximum_with_its_discrete_entries():
    random = np.random.default_rng(0)
    peaks = np.hstack([random.uniform(-1, 1, (50, 4)), random.choice([-1, 1], (50, 2))])

    def search(cem):
        def score(actions):
            return -jnp.square(actions - peaks[:, None]).sum(axis=-1)

        return quick_jit(lambda: cem.maximize(score, 50, KEY))()

    found, values = search(Cem(6, (4, 5), samples=256, elites=32, rounds=10))
    assert np.abs(found - peaks).max() < 0.03 and (found[:, 4:] == peaks[:, 4:]).all()
    np.testing.assert_allclose(values, -np.square(found - peaks).sum(axis=1), atol=1e-6)
    rough, _ = search(Cem(6, (4, 5)))  # The paper's 64 samples, 6 elites and 2 rounds.
    assert np.abs(rough - peaks).mean() < 0.2 and (rough[:, 4:] == peaks[:, 4:]).all()


def test_the_loss_by_hand():
    logged, unseen = (
        np.log(np.float32([3])),
        np.log(np.float32([[1, 1 / 3]])),
    )  # Q is 0.75, and 0.5 and 0.25.
    expected = -(0.9 * np.log(0.75) + 0.1 * np.log(0.25)) - 2 * np.log([0.5, 0.75]).mean()
    np.testing.assert_allclose(
        conservative_loss(logged, np.array([0.9]), unseen, 2), expected, 1e-6
    )


def test_crops_shift_each_image_on_its_own():
    images = np.zeros((200, 9, 9, 1), np.uint8)
    images[:, 4, 4] = 1
    _, rows, columns, _ = np.argwhere(
        np.array(quick_jit(lambda x: random_crops(x, 1, KEY))(images))
    ).T
    assert len(rows) == 200
    assert set(zip(rows, columns, strict=True)) == {(r, c) for r in (3, 4, 5) for c in (3, 4, 5)}


@pytest.fixture(scope="module")
def untrained():
    catalog, batch = random_batch(rows=8)
    trainer = Trainer.create(tiny_pixels(qtopt__crop_margin=0), catalog, [None] * 3)
    return trainer.learner, trainer.first_state(0).learner, batch


def with_constant_q(params, q):
    heads = jax.tree.map(np.zeros_like, params["heads"])
    heads["shared"][0] = np.log(q / (1 - q))
    return {**params, "heads": heads}


@pytest.mark.parametrize("first, second", [(0.8, 0.5), (0.5, 0.8)])
def test_targets_take_the_lower_network_and_stay_under_one(untrained, first, second):
    learner, state, batch = untrained
    state = state._replace(
        target_critics=with_constant_q(state.target_critics, first),
        lagged_critics=with_constant_q(state.lagged_critics, second),
    )
    expected = np.minimum(batch.rewards + batch.discounts * 0.5, 1)
    assert (expected == 1).any() and (expected < 1).any()
    np.testing.assert_allclose(quick_jit(learner.target)(state, batch, KEY), expected, 1e-5)


def test_values_for_every_task_come_from_that_tasks_head(untrained):
    learner, state, batch = untrained
    rows = batch.observations, batch.actions
    by_task = quick_jit(learner.q_by_task)(state, *rows, KEY)
    for_all = jax.tree.map(lambda x: np.stack([x[1]] * 3), rows)
    expected = quick_jit(learner.conservative_q)(state, *for_all, KEY)
    np.testing.assert_allclose(by_task[:, 1], expected, 1e-5)
    assert np.ptp(expected, axis=0).min() > 0


def test_it_learns_to_point_at_each_tasks_dot(tmp_path):
    """Random actions succeed in 12% of episodes, and a policy that cannot see in 30%."""
    config = tiny_pixels(
        steps=700,
        batch_size=16,
        final_rate_share=0.0,
        network__hidden=(32, 32),
        qtopt__rate=1e-2,
        qtopt__crop_margin=0,
        qtopt__unseen_draws=2,
        eval__every=0,
        eval__episodes=50,
        checkpoint__every=0,
        log__every=100,
    )
    tasks = dot_tasks(write_dots(tmp_path, episodes=1_000))
    summary = cds.train(tasks, config, tmp_path / "run")
    assert all(summary["tasks"][name]["success"] > 0.9 for name in CHANNELS)

    data = cds.load_images(tmp_path / "blue")
    weights, useful = cds.sharing_weights(tmp_path / "run", data, "red"), data.successes("red")
    assert weights[useful].mean() > weights[~useful].mean() + 0.2
