"""Each learner's weighted losses against plain NumPy."""

import jax
import numpy as np
import pytest

from cds_jax.data.sampler import NextActions
from cds_jax.learners.cql import Samples
from cds_jax.learners.trainable import Adam
from tests.compiling import quick_jit
from tests.learners import reference as ref
from tests.learners.reference import BATCH, KEY, WEIGHTS

S, A, R, S2, DISCOUNTS, *_ = BATCH


def relative(q):
    return q / np.average(np.abs(q), axis=1, weights=WEIGHTS, keepdims=True)


def assert_close(metrics, **expected):
    for name, value in expected.items():
        np.testing.assert_allclose(metrics[name.replace("__", "/")], value, 2e-4, err_msg=name)


@pytest.mark.parametrize(
    "trust_outcomes, normalize", [(False, False), (True, False), (False, True)]
)
def test_iql(trust_outcomes, normalize):
    settings = {"iql__trust_outcomes": trust_outcomes, "iql__normalize_advantages": normalize}
    learner, state = ref.shaken_learner(learner="iql", **settings)
    _, metrics = quick_jit(learner.update)(state, BATCH, WEIGHTS, KEY)

    target = R + DISCOUNTS * ref.network(state.value.params, S2)[..., 0]
    worth = target if trust_outcomes else ref.q_values(state.target_critics, S, A).min(0)
    advantage = worth - ref.network(state.value.params, S)[..., 0]
    variances = [np.cov(x, aweights=w, ddof=0) for x, w in zip(advantage, WEIGHTS, strict=True)]
    scaled = advantage / np.sqrt(variances)[:, None] if normalize else advantage
    actor = state.actor.params
    fit = ref.log_normal(A, np.tanh(ref.network(actor["mean"], S)), np.exp(actor["log_std"]))
    errors = (ref.q_values(state.critics.params, S, A) - target) ** 2
    assert_close(
        metrics,
        loss__value=np.mean(WEIGHTS * np.abs(0.7 - (advantage < 0)) * advantage**2),
        loss__critic=np.mean(WEIGHTS * (errors[0] + errors[1]) / 2),
        loss__actor=-np.mean(WEIGHTS * np.minimum(np.exp(3 * scaled), 100) * fit),
    )


@pytest.mark.parametrize("backup_actions, min_gap, cloning", [(1, None, 0), (3, 2.6, 5)])
def test_cql(backup_actions, min_gap, cloning):
    learner, state = ref.shaken_learner(
        learner="cql",
        cql__penalty_weight=5.0,
        cql__backup_actions=backup_actions,
        cql__min_gap=min_gap,
        cql__cloning_steps=cloning,
        cql__chunk=4 if cloning else 0,
    )
    _, metrics = quick_jit(learner.update)(state, BATCH, WEIGHTS, KEY)
    proposal_key, _, actor_key = jax.random.split(KEY, 3)
    penalised, following = jax.device_get(quick_jit(learner.propose)(state, BATCH, proposal_key))

    def q_of_each(params, states, actions):
        return np.stack([ref.q_values(params, states, a) for a in np.moveaxis(actions, 2, 0)], -1)

    alpha = np.exp(state.log_entropy_weight.params)[:, None]
    values = q_of_each(state.target_critics, S2, following.actions).min(0)
    target = R + DISCOUNTS * values.max(-1)
    q = ref.q_values(state.critics.params, S, A)
    ratios = np.exp(q_of_each(state.critics.params, S, penalised.actions) - penalised.log_densities)
    gap = np.log(ratios.sum(-1)) - q
    if min_gap:
        assert 0.1 < np.mean(gap < min_gap) < 0.9
        gap = np.maximum(gap, min_gap)
    beta = 5 * np.exp(state.log_multiplier.params)[:, None]

    mean, std = ref.gaussian(state.actor.params, S)
    raw = mean + std * ref.noise(actor_key)
    gain = ref.q_values(state.critics.params, S, np.tanh(raw)).min(0)
    if cloning:
        gain = ref.log_squashed(np.arctanh(A), mean, std)
    assert_close(
        metrics,
        loss__critic=np.mean(WEIGHTS * (0.5 * (q - target) ** 2 + beta * gap).sum(0)),
        loss__actor=np.mean(WEIGHTS * (alpha * ref.log_squashed(raw, mean, std) - gain)),
    )


def test_cql_caps_only_the_values_after_a_truncation():
    learner, state = ref.shaken_learner(learner="cql", cql__cap_truncated=True)
    goes_on = np.broadcast_to(np.arange(R.shape[1]) % 2.0, R.shape)
    batch = BATCH._replace(next_actions=NextActions(A, goes_on))
    target = quick_jit(learner.target)(state, batch, Samples(-A[:, :, None], R[..., None]))
    later, own = (ref.q_values(state.target_critics, *x).min(0) for x in ((S2, -A), (S, A)))
    capped = (goes_on == 0) & (later > own)
    assert 0 < capped.mean() < 0.5 and (later > own)[goes_on == 1].any()
    np.testing.assert_allclose(target, R + DISCOUNTS * np.where(capped, own, later), atol=1e-5)


@pytest.mark.parametrize("target_entropy, direction", [(-50.0, -1), (5.0, 1)])
def test_cql_moves_its_entropy_weight_towards_the_target(target_entropy, direction):
    learner, state = ref.shaken_learner(learner="cql", cql__target_entropy=target_entropy)
    state = state._replace(log_entropy_weight=Adam(1e-4).init(np.zeros(len(R), np.float32)))
    after, _ = quick_jit(learner.update)(state, BATCH, WEIGHTS, KEY)
    assert (np.sign(after.log_entropy_weight.params) == direction).all()


def test_ddpg_bc():
    learner, state = ref.shaken_learner(learner="iql", iql__extraction="ddpg_bc", iql__alpha=0.3)
    _, metrics = quick_jit(learner.update)(state, BATCH, WEIGHTS, KEY)
    actions = np.tanh(ref.network(state.actor.params["mean"], S))
    gain = relative(ref.q_values(state.critics.params, S, actions).min(0))
    assert_close(
        metrics, loss__actor=-np.mean(WEIGHTS * (gain + 0.3 * ref.log_normal(A, actions, 1)))
    )


def test_rebrac():
    settings = {"rebrac__actor_penalty": 0.3, "rebrac__critic_penalty": 0.7}
    learner, state = ref.shaken_learner(learner="rebrac", **settings)
    known = (WEIGHTS > 0.3).astype(np.float32)
    batch, update = BATCH._replace(next_actions=NextActions(-A, known)), quick_jit(learner.update)
    once, metrics = jax.device_get(update(state, batch, WEIGHTS, KEY))

    noise = np.clip(0.2 * ref.noise(KEY), -0.5, 0.5)
    later = np.clip(np.tanh(ref.network(state.target_actor, S2)) + noise, -1, 1)
    value = ref.q_values(state.target_critics, S2, later).min(0)
    target = R + DISCOUNTS * (value - 0.7 * known * ((later + A) ** 2).sum(-1))
    errors = (ref.q_values(state.critics.params, S, A) - target) ** 2
    actions = np.tanh(ref.network(state.actor.params, S))
    gain = relative(ref.q_values(once.critics.params, S, actions).min(0))
    assert_close(
        metrics,
        loss__critic=np.mean(WEIGHTS * errors.sum(0) / 2),
        loss__actor=2 * np.mean(WEIGHTS * (0.3 * ((actions - A) ** 2).sum(-1) - gain)),
    )
    twice, _ = update(once, batch, WEIGHTS, KEY)
    jax.tree.map(np.testing.assert_array_equal, once.actor, twice.actor)
    assert (once.critics.params["input"]["bias"] != twice.critics.params["input"]["bias"]).any()


def test_brac():
    learner, state = ref.shaken_learner(learner="brac", brac__cloning_steps=0, brac__alpha=0.5)
    _, metrics = quick_jit(learner.update)(state, BATCH, WEIGHTS, KEY)

    def divergence(states, key):
        mean, std = ref.gaussian(state.actor.params, states)
        raw, behaviour = (
            mean + std * ref.noise(key, 4),
            ref.gaussian(state.behaviour.params, states),
        )
        return np.mean(ref.log_squashed(raw, mean, std) - ref.log_squashed(raw, *behaviour), axis=0)

    def value(critics, states, key):
        mean, std = ref.gaussian(state.actor.params, states)
        actions = np.tanh(mean + std * ref.noise(jax.random.fold_in(key, 1)))
        return ref.q_values(critics, states, actions).min(0) - 0.5 * divergence(states, key)

    target = R + DISCOUNTS * value(state.target_critics, S2, jax.random.fold_in(KEY, 2))
    q = ref.q_values(state.critics.params, S, A)
    fit = ref.log_squashed(np.arctanh(A), *ref.gaussian(state.behaviour.params, S))
    assert_close(
        metrics,
        loss__critic=np.mean(WEIGHTS * 0.5 * ((q - target) ** 2).sum(0)),
        loss__actor=-np.mean(WEIGHTS * value(state.critics.params, S, KEY)),
        loss__behaviour=-np.mean(WEIGHTS * fit),
    )
    conservative = quick_jit(learner.conservative_q)(state, S, A, KEY)
    np.testing.assert_allclose(conservative, q.min(0) - 0.5 * divergence(S, KEY), 2e-4, 1e-5)
