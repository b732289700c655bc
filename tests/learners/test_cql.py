import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from cds_jax.learners.cql import dual_step
from cds_jax.learners.distributions import sample_uniform
from cds_jax.learners.trainable import Adam
from tests.compiling import quick_jit
from tests.learners import reference as ref
from tests.learners.reference import BATCH, KEY, WEIGHTS


@pytest.fixture(scope="module")
def penalised():
    learner, state = ref.shaken_learner(learner="cql")
    return quick_jit(learner.propose)(state, BATCH, KEY)[0]


def gradient_function(penalised, **changes):
    learner, state = ref.shaken_learner(learner="cql", cql__min_gap=2.6, **changes)

    def gradient(key):
        logged, target = learner.logged_values(state, BATCH), BATCH.rewards
        pick = learner.penalised_rows(WEIGHTS.shape[1], key)
        inputs = logged, jax.tree.map(pick, penalised), target, key, pick
        tree, _ = learner.critic_gradients(state, BATCH, WEIGHTS, *inputs)
        return ravel_pytree(tree)[0]

    return quick_jit(jax.vmap(gradient))


@pytest.fixture(scope="module")
def plain_gradient(penalised):
    learner, state = ref.shaken_learner(learner="cql", cql__min_gap=2.6)
    gradient = quick_jit(jax.grad(learner.critic_loss, has_aux=True))
    inputs = state, BATCH, WEIGHTS, penalised, BATCH.rewards
    return ravel_pytree(gradient(state.critics.params, *inputs)[0])[0]


def test_the_gradient_in_chunks_is_that_of_the_plain_loss(penalised, plain_gradient):
    gradient = gradient_function(penalised, cql__chunk=4)(KEY[None])[0]
    np.testing.assert_allclose(gradient, plain_gradient, atol=1e-5)


@pytest.mark.parametrize("draws, stride", [(1, 2), (3, 1)])
def test_the_mean_of_sampled_gradients_is_the_exact_one(penalised, plain_gradient, draws, stride):
    settings = {"cql__gradient_samples": draws, "cql__penalty_stride": stride}
    gradient = gradient_function(penalised, cql__chunk=4, **settings)
    samples = np.asarray(gradient(jax.random.split(KEY, 10_000)), float)
    assert samples.std(axis=0).max() > 1e-4
    standard_error = samples.std(axis=0) / 100
    assert (np.abs(samples.mean(axis=0) - plain_gradient) < 4.5 * standard_error + 1e-6).all()


def test_proposals_come_with_their_densities(penalised):
    _, state = ref.shaken_learner(learner="cql")
    np.testing.assert_allclose(penalised.log_densities[..., :2], -ref.ACTION * np.log(2), 1e-6)
    for index, states in [(2, BATCH.observations), (5, BATCH.next_observations)]:
        actions = np.asarray(penalised.actions[:, :, index], float)
        inside = np.abs(actions).max(axis=-1) < 0.99
        raw = np.arctanh(np.clip(actions, -0.99, 0.99))
        expected = ref.log_squashed(raw, *ref.gaussian(state.actor.params, states))
        np.testing.assert_allclose(
            penalised.log_densities[..., index][inside], expected[inside], atol=1e-3
        )


def test_uniform_proposals_span_all_actions():
    actions, _ = sample_uniform(KEY, (5_000, 3))
    np.testing.assert_allclose(np.percentile(actions, [0, 50, 100]), [-1, 0, 1], atol=0.03)


@pytest.mark.parametrize("target, sign", [(-100.0, 1), (100.0, -1)])
def test_the_lagrange_weight_follows_the_gap(target, sign):
    learner, state = ref.shaken_learner(learner="cql", cql__lagrange_target=target)
    after, _ = quick_jit(learner.update)(state, BATCH, WEIGHTS, KEY)
    assert (np.sign(after.log_multiplier.params - state.log_multiplier.params) == sign).all()


def test_the_lagrange_weight_stays_finite():
    def push(_, weight):
        return dual_step(1.0, weight, jnp.array([1e6, -1e6]))

    weight = jax.lax.fori_loop(0, 500, push, Adam(1.0).init(jnp.zeros(2)))
    np.testing.assert_allclose(np.exp(weight.params), [1e6, 1e-6], 1e-4)
