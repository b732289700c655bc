"""Behaviour-regularised actor-critic with a value penalty (Wu et al. 2019; CDS appendix C.1)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.sampler import Batch
from cds_jax.learners.actor_critic import ActorCritic
from cds_jax.learners.base import Metrics, bellman_loss
from cds_jax.learners.distributions import TanhGaussian, gaussian_log_density
from cds_jax.learners.networks import Params
from cds_jax.learners.trainable import Trainable


class BracState(NamedTuple):
    actor: Trainable
    critics: Trainable
    target_critics: Params
    behaviour: Trainable
    updates: Array


def sampled_divergence(policy: TanhGaussian, behaviour: TanhGaussian, noise: Array) -> Array:
    """KL(policy || behaviour) in each state, from standard normal `noise` [samples, ..., size].

    Both are squashed by the same tanh, whose slope cancels.
    """
    raw = policy.mean + jnp.exp(policy.log_std) * noise
    return jnp.mean(gaussian_log_density(raw, *policy) - gaussian_log_density(raw, *behaviour), 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Brac(ActorCritic):
    actor_rate: float = setting(1e-4, "The actor's learning rate.", POSITIVE)
    critic_rate: float = setting(3e-4, "The critics' learning rate.", POSITIVE)
    behaviour_rate: float = setting(5e-4, "The behaviour model's learning rate.", POSITIVE)
    alpha: float = setting(0.3, "The weight of the KL divergence from that model.", POSITIVE)
    divergence_samples: int = setting(4, "The actions that estimate the divergence.", POSITIVE)
    cloning_steps: int = setting(
        1_000, "The first updates, in which the actor only follows that model.", NON_NEGATIVE
    )

    def init(self, key: Array) -> BracState:
        actor_key, critic_key = jax.random.split(key)
        actor, critics = self.actor.init(actor_key), self.critics.init(critic_key)
        return BracState(
            self.adam(self.actor_rate, self.actor_decay).init(actor),
            self.adam(self.critic_rate).init(critics),
            critics,
            self.adam(self.behaviour_rate).init(actor),
            jnp.zeros((), jnp.int32),
        )

    def divergence(self, actor: Params, state: BracState, observations: Array, key: Array) -> Array:
        policy = self.policy(actor, observations)
        noise = jax.random.normal(key, (self.divergence_samples, *policy.mean.shape))
        return sampled_divergence(policy, self.policy(state.behaviour.params, observations), noise)

    def conservative_q(
        self, state: BracState, observations: Array, actions: Array, key: Array
    ) -> Array:
        """Q(s, a) - alpha KL(s)."""
        q = super().conservative_q(state, observations, actions, key)
        return q - self.alpha * self.divergence(state.actor.params, state, observations, key)

    def penalised_value(
        self, actor: Params, critics: Params, state: BracState, observations: Array, key: Array
    ) -> tuple[Array, Array]:
        """Q of an action from the policy, and alpha times the policy's divergence."""
        actions, _ = self.policy(actor, observations).sample(jax.random.fold_in(key, 1))
        q = self.critics(critics, observations, actions).min(axis=0)
        return q, self.alpha * self.divergence(actor, state, observations, key)

    def update(
        self, state: BracState, batch: Batch, weights: Array, key: Array
    ) -> tuple[BracState, Metrics]:
        # Until the behaviour model has settled, the divergence from it says little about the data.
        settled = state.updates >= self.cloning_steps
        next_q, next_penalty = self.penalised_value(
            state.actor.params,
            state.target_critics,
            state,
            batch.next_observations,
            jax.random.fold_in(key, 2),
        )
        target = batch.target(next_q - settled * next_penalty)

        def critic_loss(params: Params) -> tuple[Array, Array]:
            q = self.critics(params, batch.observations, batch.actions)
            return bellman_loss(q, target, weights), q.min(axis=0).mean(axis=1)

        def actor_loss(params: Params) -> tuple[Array, Array]:
            critics = state.critics.params
            q, penalty = self.penalised_value(params, critics, state, batch.observations, key)
            return jnp.mean(weights * (penalty - settled * q)), penalty.mean(axis=1) / self.alpha

        def behaviour_loss(params: Params) -> Array:
            fit = self.policy(params, batch.observations).log_density(batch.actions)
            return -jnp.mean(weights * fit)

        adam, actor_adam = self.adam(self.critic_rate), self.adam(self.actor_rate, self.actor_decay)
        critics, (error, q) = adam.minimize(state.critics, critic_loss, aux=True)
        actor, (cost, divergence) = actor_adam.minimize(state.actor, actor_loss, aux=True)
        behaviour, misfit = self.adam(self.behaviour_rate).minimize(state.behaviour, behaviour_loss)
        targets = self.follow(state.target_critics, critics.params)
        state = BracState(actor, critics, targets, behaviour, state.updates + 1)
        losses = {"loss/critic": error, "loss/actor": cost, "loss/behaviour": misfit}
        return state, {**losses, "q": q, "divergence": divergence}
