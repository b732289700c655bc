"""Soft actor-critic (Haarnoja et al. 2018): the learner behind the behaviour policies."""

import dataclasses
import functools
from typing import NamedTuple

import gymnasium
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cds_jax.domains.collection.explorers import Steps
from cds_jax.learners.distributions import TanhGaussian
from cds_jax.learners.networks import Architecture, Critics, Params, TaskNetwork
from cds_jax.learners.trainable import Adam, Trainable


@dataclasses.dataclass(frozen=True)
class SacSettings:
    hidden: tuple[int, ...] = (128, 128)
    rate: float = 1e-3
    discount: float = 0.99
    target_rate: float = 0.01
    batch_size: int = 256
    initial_entropy_weight: float = 0.2
    environments: int = 16
    updates: int = 4  # For each step of all environments.
    random_steps: int = 5_000


class SacState(NamedTuple):
    actor: Trainable
    critics: Trainable
    target_critics: Params
    log_entropy_weight: Trainable


@dataclasses.dataclass(frozen=True)
class Sac:
    """The networks and their update. Actions lie in [-1, 1]."""

    observation_size: int
    action_size: int
    settings: SacSettings

    @classmethod
    def for_env(cls, env: gymnasium.Env, settings: SacSettings) -> "Sac":
        size = gymnasium.spaces.flatdim
        return cls(size(env.observation_space), size(env.action_space), settings)

    @property
    def _architecture(self) -> Architecture:
        sizes = self.observation_size, self.action_size, self.settings.hidden
        return Architecture(1, *sizes, layer_norm=False)

    @property
    def _actor(self) -> TaskNetwork:
        return TaskNetwork(self._architecture, 2 * self.action_size)

    def init(self, key: Array) -> SacState:
        actor_key, critic_key = jax.random.split(key)
        adam, critics = Adam(self.settings.rate), Critics(self._architecture).init(critic_key)
        log_weight = jnp.log(jnp.float32(self.settings.initial_entropy_weight))
        return SacState(
            adam.init(self._actor.init(actor_key)),
            adam.init(critics),
            critics,
            adam.init(log_weight),
        )

    def _policy(self, actor: Params, observations: Array) -> TanhGaussian:
        return TanhGaussian.from_outputs(self._actor(actor, observations))

    @functools.partial(jax.jit, static_argnums=0)
    def act(self, actor: Params, observations: Array, seed: int | None = None) -> Array:
        """Actions for [rows, size]: sampled if there is a seed, else the policy's mode."""
        policy = self._policy(actor, observations[None])
        return (policy.mode() if seed is None else policy.sample(jax.random.key(seed))[0])[0]

    def _update(self, state: SacState, batch: Steps, key: Array) -> SacState:
        adam, critics = Adam(self.settings.rate), Critics(self._architecture)
        next_key, actor_key = jax.random.split(key)
        entropy_weight = jnp.exp(state.log_entropy_weight.params)

        def soft_value(actor: Params, q: Params, states: Array, key: Array) -> tuple[Array, Array]:
            actions, log_density = self._policy(actor, states).sample(key)
            return critics(q, states, actions).min(0) - entropy_weight * log_density, log_density

        next_values, _ = soft_value(
            state.actor.params, state.target_critics, jnp.asarray(batch.next_observations), next_key
        )
        target = batch.rewards + self.settings.discount * jnp.where(batch.terminals, 0, next_values)
        states, actions = jnp.asarray(batch.observations), jnp.asarray(batch.actions)

        def critic_loss(params: Params) -> Array:
            return jnp.mean((critics(params, states, actions) - target) ** 2)

        def actor_loss(params: Params) -> tuple[Array, Array]:
            values, log_density = soft_value(params, state.critics.params, states, actor_key)
            return -values.mean(), -log_density.mean()

        actor, (_, entropy) = adam.minimize(state.actor, actor_loss, aux=True)
        learned, _ = adam.minimize(state.critics, critic_loss)
        rate = self.settings.target_rate
        targets = optax.incremental_update(learned.params, state.target_critics, rate)
        # The entropy weight rises while the entropy is under minus the action size.
        log_weight = adam.step(state.log_entropy_weight, entropy + self.action_size)
        return SacState(actor, learned, targets, log_weight)

    @functools.partial(jax.jit, static_argnums=0)
    def update(self, state: SacState, batches: Steps, seed: int) -> SacState:
        """One update for each entry of `batches`, whose arrays are [updates, 1, rows, ...]."""
        keys = jax.random.split(jax.random.key(seed), len(batches.rewards))
        return jax.lax.scan(lambda s, x: (self._update(s, *x), None), state, (batches, keys))[0]
