"""ReBRAC (Tarasov et al. 2023): TD3 with a penalty for leaving the data, in actor and critic."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.sampler import Batch
from cds_jax.learners.base import Finish, Metrics, TwoStageLearner, bellman_loss, normalized_q
from cds_jax.learners.networks import Params, TaskNetwork
from cds_jax.learners.trainable import Adam, Trainable

NOISE, NOISE_CLIP = 0.2, 0.5  # The target policy's standard deviation, and its largest noise.
ACTOR_DELAY = 2  # The critics' updates for each of the actor's.


class RebracState(NamedTuple):
    actor: Trainable
    critics: Trainable
    target_actor: Params
    target_critics: Params
    updates: Array


def squared_distance(actions: Array, others: Array) -> Array:
    return jnp.sum((actions - others) ** 2, axis=-1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rebrac(TwoStageLearner):
    actor_rate: float = setting(3e-4, "The actor's learning rate.", POSITIVE)
    critic_rate: float = setting(3e-4, "The critics' learning rate.", POSITIVE)
    actor_penalty: float = setting(
        1.0, "The weight of the squared distance from the logged action.", NON_NEGATIVE
    )
    critic_penalty: float = setting(
        0.0, "The same weight in the backup, for the next logged action.", NON_NEGATIVE
    )

    @property
    def actor(self) -> TaskNetwork:
        return TaskNetwork(self.architecture, self.architecture.action_size)

    def init(self, key: Array) -> RebracState:
        actor_key, critic_key = jax.random.split(key)
        actor, critics = self.actor.init(actor_key), self.critics.init(critic_key)
        return RebracState(
            self._actor_adam.init(actor),
            self.adam(self.critic_rate).init(critics),
            actor,
            critics,
            jnp.zeros((), jnp.int32),
        )

    @property
    def _actor_adam(self) -> Adam:
        adam = self.adam(self.actor_rate, self.actor_decay)
        return dataclasses.replace(adam, steps=-(-self.steps // ACTOR_DELAY))

    def _smoothed(self, actions: Array, key: Array) -> Array:
        noise = NOISE * jax.random.normal(key, actions.shape)
        return jnp.clip(actions + jnp.clip(noise, -NOISE_CLIP, NOISE_CLIP), -1, 1)

    def act(
        self,
        state: RebracState,
        observations: Array,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        actions = jnp.tanh(self.actor(state.actor.params, observations, tasks=tasks))
        return actions if key is None else self._smoothed(actions, key)

    def target(self, state: RebracState, batch: Batch, key: Array) -> Array:
        """The next value pays for the distance from the next logged action, where there is one."""
        actions = jnp.tanh(self.actor(state.target_actor, batch.next_observations))
        actions = self._smoothed(actions, key)
        values = self.critics(state.target_critics, batch.next_observations, actions).min(axis=0)
        if batch.next_actions is not None:
            distance = squared_distance(actions, batch.next_actions.actions)
            values -= self.critic_penalty * batch.next_actions.known * distance
        return batch.target(values)

    def actor_loss(self, params: Params, critics: Params, batch: Batch, weights: Array) -> Array:
        actions = jnp.tanh(self.actor(params, batch.observations))
        q = self.critics(critics, batch.observations, actions).min(axis=0)
        penalty = self.actor_penalty * squared_distance(actions, batch.actions)
        return jnp.mean(weights * (penalty - normalized_q(q, weights)))

    def begin_update(self, state: RebracState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        critics = functools.partial(
            self.critics, observations=batch.observations, actions=batch.actions
        )
        q, pull_back = jax.vjp(critics, state.critics.params)

        def finish(weights: Array) -> tuple[RebracState, Metrics]:
            loss, slopes = jax.value_and_grad(bellman_loss)(
                q, self.target(state, batch, key), weights
            )
            critics = self.adam(self.critic_rate).step(state.critics, *pull_back(slopes))
            moved, actor_loss = jax.lax.cond(
                state.updates % ACTOR_DELAY == 0,
                lambda state: self._update_actor(state, batch, weights),
                lambda state: (state, 0.0),
                state._replace(critics=critics, updates=state.updates + 1),
            )
            # Logs average over all updates, and the actor's loss is 0 in those that skip it.
            losses = {"loss/critic": loss, "loss/actor": actor_loss * ACTOR_DELAY}
            return moved, {**losses, "q": q.min(axis=0).mean(axis=1)}

        return q.min(axis=0), finish

    def _update_actor(
        self, state: RebracState, batch: Batch, weights: Array
    ) -> tuple[RebracState, Array]:
        """The target networks move only when the actor does."""
        actor, loss = self._actor_adam.minimize(
            state.actor, lambda x: self.actor_loss(x, state.critics.params, batch, weights)
        )
        return state._replace(
            actor=actor,
            target_actor=self.follow(state.target_actor, actor.params),
            target_critics=self.follow(state.target_critics, state.critics.params),
        ), loss
