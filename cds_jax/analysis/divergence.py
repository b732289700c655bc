"""How far sharing moves a task's data from its own policy (the paper's tables 1 and 2).

The measure is KL(pi || beta) in nats, averaged over the states that the task trains on. pi is the
policy that was trained without sharing. beta is the effective behaviour policy: a model of the
actions in the task's batches, fitted with the rule's weights. Both are taken as diagonal
Gaussians over actions scaled to [-1, 1].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.analysis.weights import ROWS_AT_ONCE, Weigher
from cds_jax.data.sampler import Table
from cds_jax.data.scaling import Scaling
from cds_jax.evaluation.policy import Policy
from cds_jax.learners.base import Learner, State, weighted_mean
from cds_jax.learners.distributions import LOG_STD_RANGE, gaussian_log_density
from cds_jax.learners.networks import Architecture, Params, TaskNetwork
from cds_jax.learners.trainable import Adam, Trainable
from cds_jax.training.step import Trainer

ROWS, MEASURED_ROWS = 32_768, 2_048  # For each task, to fit the model and to average over.
FIT_STEPS, FIT_ROWS, FIT_HIDDEN = 3_000, 128, (64, 64)
POLICY_SAMPLES = 64


class Gaussians(NamedTuple):
    """Diagonal ones, [..., action size]."""

    mean: Array
    log_std: Array


def gaussian_kl(p: Gaussians, q: Gaussians) -> Array:
    """KL(p || q), summed over the last axis."""
    ratio, shift = jnp.exp(2 * (p.log_std - q.log_std)), (p.mean - q.mean) * jnp.exp(-q.log_std)
    return jnp.sum(q.log_std - p.log_std + (ratio + shift**2 - 1) / 2, axis=-1)


@jax.jit
def behaviour_model(observations: Array, actions: Array, weights: Array, at: Array) -> Gaussians:
    """Fits each task's weighted rows [tasks, rows, ...], and returns its actions in states `at`."""
    tasks, _, size = observations.shape
    shape = Architecture(tasks, size, actions.shape[-1], FIT_HIDDEN, separate=True)
    network, adam = TaskNetwork(shape, 2 * shape.action_size), Adam(3e-3, 0.0, FIT_STEPS)
    below = jnp.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)

    def predict(params: Params, states: Array) -> Gaussians:
        mean, log_std = jnp.split(network(params, states), 2, axis=-1)
        return Gaussians(mean, jnp.clip(log_std, *LOG_STD_RANGE))

    def step(model: Trainable, key: Array) -> tuple[Trainable, None]:
        levels = jax.random.uniform(key, (tasks, FIT_ROWS))
        rows = jnp.arange(tasks)[:, None], jax.vmap(jnp.searchsorted)(below[:, :-1], levels)

        def loss(params: Params) -> Array:
            return -gaussian_log_density(actions[rows], *predict(params, observations[rows])).mean()

        return adam.step(model, jax.grad(loss)(model.params)), None

    keys = jax.random.split(jax.random.PRNGKey(0), FIT_STEPS + 1)
    model, _ = jax.lax.scan(step, adam.init(network.init(keys[0])), keys[1:])
    return predict(model.params, at)


def weighted_divergence(
    policy: Gaussians, observations: Array, actions: Array, weights: Array
) -> Array:
    """KL [tasks] from `policy`, given in the first states, to the weighted rows' behaviour."""
    count = policy.mean.shape[1]
    behaviour = behaviour_model(observations, actions, weights, observations[:, :count])
    return weighted_mean(gaussian_kl(policy, behaviour), weights[:, :count])


@functools.partial(jax.jit, static_argnums=0)
def _draw_actions(learner: Learner, state: State, observations: Array) -> Array:
    keys = jax.random.split(jax.random.PRNGKey(0), POLICY_SAMPLES)
    return jax.vmap(lambda key: learner.act(state, observations, key))(keys)


def _actions_of(policy: Policy, observations: Any, scaling: Scaling) -> Gaussians:
    """What `policy` does in states [tasks, rows, size]. Both are in another run's `scaling`."""
    tasks = np.arange(len(observations))[:, None]
    ours, theirs = scaling.of_task(tasks), policy.record.scaling.of_task(tasks)
    states = ours.unscale_observations(np.asarray(observations))
    draws = _draw_actions(policy.learner, policy.state, theirs.scale_observations(states))
    draws = ours.scale_actions(theirs.unscale_actions(np.asarray(draws), states), states)
    log_std = jnp.log(draws.std(axis=0, ddof=1)).clip(*LOG_STD_RANGE)
    return Gaussians(jnp.mean(draws, axis=0), log_std)


def divergence(weigher: Weigher, single_task: Policy, table: Table) -> np.ndarray:
    """KL [tasks] for the run of `weigher`. `table` is its data, in the networks' units."""
    record = weigher.policy.record
    trainer = Trainer.create(record.config, table, [task.skill for task in record.tasks])
    own = ROWS * trainer.own // (trainer.own + trainer.shared)
    order = np.random.default_rng(0).permutation(ROWS)
    rows = np.asarray(table.sample_rows(jax.random.PRNGKey(0), own, ROWS - own))[:, order]
    observations, actions = table.observations[rows], table.actions[rows]
    same_skill = trainer.same_skill(np.searchsorted(table.bounds[1:], rows, side="right"))

    parts = (np.hsplit(np.asarray(x), ROWS // ROWS_AT_ONCE) for x in (rows, same_skill))
    weights = np.hstack([weigher.of_rows(table, *part) for part in zip(*parts, strict=True)])
    chance = weigher.sharing.own_chance(weigher.memory)
    weights = np.where(order < own, 1 - chance * (1 - weights), weights)
    policy = _actions_of(single_task, observations[:, :MEASURED_ROWS], record.scaling)
    return np.asarray(weighted_divergence(policy, observations, actions, jnp.asarray(weights)))
