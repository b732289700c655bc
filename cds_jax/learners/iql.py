"""Implicit Q-learning (Kostrikov et al. 2022). Not in the CDS paper, but far cheaper than CQL."""

import dataclasses
import functools
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.config.settings import NON_NEGATIVE, OPEN_FRACTION, POSITIVE, UNDER_ONE, setting
from cds_jax.data.sampler import Batch
from cds_jax.learners.base import (
    Finish,
    Metrics,
    TwoStageLearner,
    bellman_loss,
    normalized_q,
    weighted_mean,
)
from cds_jax.learners.distributions import LOG_STD_RANGE, gaussian_log_density
from cds_jax.learners.networks import Params, TaskNetwork
from cds_jax.learners.trainable import Trainable


class IqlState(NamedTuple):
    actor: Trainable
    critics: Trainable
    target_critics: Params
    value: Trainable


def expectile_loss(error: Array, expectile: float) -> Array:
    return jnp.where(error > 0, expectile, 1 - expectile) * error**2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Iql(TwoStageLearner):
    takes_joint_batches: ClassVar[bool] = True

    actor_rate: float = setting(5e-4, "The actor's learning rate.", POSITIVE)
    critic_rate: float = setting(5e-4, "The critics' learning rate.", POSITIVE)
    expectile: float = setting(0.7, "The expectile of Q that V is fitted to.", OPEN_FRACTION)
    inverse_temperature: float = setting(3.0, "Multiplies advantages in awr.", NON_NEGATIVE)
    normalize_advantages: bool | None = setting(
        None,
        "Divides each task's advantages by their standard deviation first. A run does so unless "
        "inverse_temperature is given.",
    )
    max_weight: float = setting(100.0, "Caps the exponentiated advantage.", POSITIVE)
    ascent: float = setting(
        0.0,
        "Moves the mean of awr up the gradient of Q by this many standard deviations of its "
        "actions.",
        UNDER_ONE,
    )
    max_value: float | None = setting(
        None, "Caps the next value in a backup. A run takes the most that the rewards can sum to."
    )
    trust_outcomes: bool = setting(
        False,
        "Values an action by what followed it in the log, in place of Q. That is sharper where "
        "steps are deterministic, and elsewhere it takes luck for skill.",
    )
    extraction: Literal["awr", "ddpg_bc"] = setting(
        "awr", "awr weighs logged actions by their advantage. ddpg_bc climbs Q while it clones."
    )
    alpha: float = setting(1.0, "The weight of behaviour cloning in ddpg_bc.", NON_NEGATIVE)

    @property
    def actor(self) -> TaskNetwork:
        return TaskNetwork(self.architecture, self.architecture.action_size)

    @property
    def value(self) -> TaskNetwork:
        shape = self.architecture
        return TaskNetwork(shape, 1, False, shape.layer_norm, shape.value_scale or 1.0)

    def init(self, key: Array) -> IqlState:
        actor_key, critic_key, value_key = jax.random.split(key, 3)
        log_std = jnp.zeros((self.architecture.tasks, 1, self.architecture.action_size))
        critics, adam = self.critics.init(critic_key), self.adam(self.critic_rate)
        return IqlState(
            self.adam(self.actor_rate, self.actor_decay).init(
                {"mean": self.actor.init(actor_key), "log_std": log_std}
            ),
            adam.init(critics),
            critics,
            adam.init(self.value.init(value_key)),
        )

    def _policy(
        self, actor: Params, observations: Array, tasks: Array | None = None
    ) -> tuple[Array, Array]:
        """The mean and log standard deviation of an unsquashed Gaussian."""
        log_std = actor["log_std"] if tasks is None else actor["log_std"][tasks]
        mean = jnp.tanh(self.actor(actor["mean"], observations, tasks=tasks))
        return mean, jnp.broadcast_to(jnp.clip(log_std, *LOG_STD_RANGE), mean.shape)

    def act(
        self,
        state: IqlState,
        observations: Array,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        mean, log_std = self._policy(state.actor.params, observations, tasks)
        if key is None:
            return mean
        return jnp.clip(mean + jnp.exp(log_std) * jax.random.normal(key, mean.shape), -1, 1)

    def conservative_q(
        self, state: IqlState, observations: Array, actions: Array, key: Array
    ) -> Array:
        # With trusted outcomes no target reads Q. The critics' own forward pass then serves.
        params = state.critics.params if self.trust_outcomes else state.target_critics
        return self.critics(params, observations, actions).min(axis=0)

    def awr_weights(self, advantage: Array, weights: Array) -> Array:
        if self.normalize_advantages:
            centred = advantage - weighted_mean(advantage, weights)[:, None]
            advantage /= jnp.sqrt(weighted_mean(centred**2, weights))[:, None] + 1e-8
        return weights * jnp.minimum(jnp.exp(self.inverse_temperature * advantage), self.max_weight)

    def ascent_step(self, critics: Params, observations: Array, mean: Array, std: Array) -> Array:
        """The step of `ascent` standard deviations that raises Q the most, to first order.

        Its size does not depend on the units of Q. In a joint batch each state serves one task, for
        one pass through the critics, and the step is so much longer there.
        """
        tasks, rows = mean.shape[:2]
        lines = len(observations)
        serves = (np.arange(rows) * tasks // rows == np.arange(tasks)[:, None]) | (lines == tasks)
        actions = mean if lines == tasks else jnp.sum(serves[..., None] * mean, 0, keepdims=True)
        slope = std * jax.grad(
            lambda a: jnp.sum(serves * self.critics(critics, observations, a).mean(axis=0))
        )(actions)
        direction = slope / (jnp.linalg.norm(slope, axis=-1, keepdims=True) + 1e-12)
        return self.ascent * tasks / lines * serves[..., None] * std * direction

    def awr_loss(
        self, actor: Params, state: IqlState, batch: Batch, weights: Array, advantage: Array
    ) -> Array:
        """Advantage-weighted regression: clones the logged actions that did better than V."""
        weights = self.awr_weights(advantage, weights)
        mean, log_std = self._policy(actor, batch.observations)
        fit = gaussian_log_density(batch.actions, mean, log_std)
        if self.ascent:
            fixed, shares = jax.lax.stop_gradient(mean), weights / (weights.sum(1)[:, None] + 1e-30)
            std = jnp.sqrt(jnp.sum(shares[..., None] * (batch.actions - fixed) ** 2, 1))[:, None]
            step = self.ascent_step(state.critics.params, batch.observations, fixed, std)
            # The gradient of cloning the logged action plus that step, for the mean alone.
            fit += jnp.sum(jax.lax.stop_gradient(step / jnp.exp(2 * log_std)) * (mean - fixed), -1)
        return -weights * fit

    def ddpg_bc_loss(self, actor: Params, critics: Params, batch: Batch, weights: Array) -> Array:
        """Climbs Q while it clones the data with a Gaussian of unit variance (Park et al. 2024)."""
        mean, _ = self._policy(actor, batch.observations)
        q = self.critics(critics, batch.observations, mean).min(axis=0)
        fit = gaussian_log_density(batch.actions, mean, jnp.zeros(()))
        return -normalized_q(q, weights) - self.alpha * fit

    def begin_update(self, state: IqlState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        q = self.conservative_q(state, batch.observations, batch.actions, key)
        return q, functools.partial(self._finish_update, state, batch, q)

    def _finish_update(
        self, state: IqlState, batch: Batch, q: Array, weights: Array
    ) -> tuple[IqlState, Metrics]:
        next_values = self.value(state.value.params, batch.next_observations)[..., 0]
        target = batch.target(jnp.clip(next_values, max=self.max_value))
        worth = target if self.trust_outcomes else q

        def value_loss(params: Params) -> tuple[Array, Array]:
            advantage = worth - self.value(params, batch.observations)[..., 0]
            return jnp.mean(weights * expectile_loss(advantage, self.expectile)), advantage

        def critic_loss(params: Params) -> Array:
            predicted = self.critics(params, batch.observations, batch.actions)
            return bellman_loss(predicted, target, weights)

        def actor_loss(params: Params, advantage: Array) -> Array:
            if self.extraction == "awr":
                return jnp.mean(self.awr_loss(params, state, batch, weights, advantage))
            return jnp.mean(
                weights * self.ddpg_bc_loss(params, state.critics.params, batch, weights)
            )

        (value, advantage), value_gradients = jax.value_and_grad(value_loss, has_aux=True)(
            state.value.params
        )
        critic, critic_gradients = jax.value_and_grad(critic_loss)(state.critics.params)
        actor, actor_gradients = jax.value_and_grad(actor_loss)(state.actor.params, advantage)

        critics = self.adam(self.critic_rate).step(state.critics, critic_gradients)
        state = IqlState(
            self.adam(self.actor_rate, self.actor_decay).step(state.actor, actor_gradients),
            critics,
            self.follow(state.target_critics, critics.params),
            self.adam(self.critic_rate).step(state.value, value_gradients),
        )
        losses = {"loss/critic": critic, "loss/value": value, "loss/actor": actor}
        return state, {**losses, "q": q.mean(axis=1)}
