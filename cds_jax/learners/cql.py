"""Conservative Q-learning (Kumar et al. 2020), weighted as in appendix B.1 of the CDS paper."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cds_jax.data.sampler import Batch
from cds_jax.learners.actor_critic import ActorCritic
from cds_jax.learners.base import Finish, Metrics, TwoStageLearner, bellman_loss, weighted_mean
from cds_jax.learners.distributions import sample_uniform
from cds_jax.learners.networks import Params
from cds_jax.learners.penalty import Proposals, exact_gradient, sampled_gradient
from cds_jax.learners.trainable import Adam, Trainable

LARGEST_LOG_MULTIPLIER = math.log(1e6)

Pick = Callable[[Array], Array]


def _all_rows(x: Array) -> Array:
    return x


class CqlState(NamedTuple):
    actor: Trainable
    critics: Trainable
    target_critics: Params
    log_entropy_weight: Trainable  # [tasks]
    log_multiplier: Trainable  # Lagrange's, [tasks]
    updates: Array


class Samples(NamedTuple):
    """Actions [tasks, rows, count, size] with their log densities [tasks, rows, count]."""

    actions: Array
    log_densities: Array


class LoggedValues(NamedTuple):
    """Q of the logged actions [critics, tasks, rows], and the map from its slopes to gradients."""

    q: Array
    pull_back: Callable[[Array], tuple[Params]]


def stride_for(given: int | None, gradient_samples: int, proposals: int) -> int:
    """Scoring many proposals is most of the sampled gradient's work, so it takes fewer states."""
    return given or (2 if gradient_samples and proposals >= 8 else 1)


def dual_step(rate: float, log_weight: Trainable, excess: Array) -> Trainable:
    """Raises a constraint's weight where `excess` is positive, else lowers it, within bounds."""
    moved = Adam(rate).step(log_weight, -excess)
    bound = LARGEST_LOG_MULTIPLIER
    return moved._replace(params=jnp.clip(moved.params, -bound, bound))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cql(ActorCritic, TwoStageLearner):
    """See the config's `cql` section."""

    penalty_weight: float
    lagrange_target: float | None
    min_gap: float | None
    proposals: int
    backup_actions: int
    backup_entropy: bool
    initial_entropy_weight: float
    cloning_steps: int
    gradient_samples: int
    chunk: int
    penalty_stride: int | None = None

    def penalised_rows(self, rows: int, key: Array) -> Pick:
        """Picks every n-th row of [tasks, rows, ...], from a random start."""
        stride = stride_for(self.penalty_stride, self.gradient_samples, self.proposals)
        devices = self.architecture.mesh.size if self.architecture.mesh else 1
        if stride == 1 or rows % (stride * devices):
            return _all_rows
        start = jax.random.randint(jax.random.fold_in(key, 1), (), 0, stride)
        return lambda x: jnp.asarray(x).reshape(len(x), -1, stride, *x.shape[2:])[:, :, start]

    def init(self, key: Array) -> CqlState:
        actor_key, critic_key = jax.random.split(key)
        critics, zeros = self.critics.init(critic_key), jnp.zeros(self.architecture.tasks)
        return CqlState(
            self.adam(self.actor_rate, self.actor_decay).init(self.actor.init(actor_key)),
            self.adam(self.critic_rate).init(critics),
            critics,
            Adam(self.actor_rate).init(zeros + math.log(self.initial_entropy_weight)),
            Adam(self.critic_rate).init(zeros),
            jnp.zeros((), jnp.int32),
        )

    def conservative_q(
        self, state: CqlState, observations: Array, actions: Array, key: Array
    ) -> Array:
        return self.critics(state.critics.params, observations, actions).min(axis=0)

    def logged_values(self, state: CqlState, batch: Batch) -> LoggedValues:
        q = functools.partial(self.critics, observations=batch.observations, actions=batch.actions)
        return LoggedValues(*jax.vjp(q, state.critics.params))

    def propose(
        self, state: CqlState, batch: Batch, key: Array, pick: Pick = _all_rows
    ) -> tuple[Samples, Samples]:
        """Actions for the penalty, from uniform, pi(s) and pi(s'), and actions for the backup."""
        keys, count, actor = jax.random.split(key, 4), self.proposals, state.actor.params
        policies = [self.policy(actor, x) for x in (batch.observations, batch.next_observations)]
        now, later = jax.tree.map(pick, policies)
        parts = zip(
            sample_uniform(keys[2], (*now.mean.shape[:2], count, self.architecture.action_size)),
            now.sample_many(keys[0], count),
            later.sample_many(keys[1], count),
            strict=True,
        )
        penalised = Samples(*(jnp.concatenate(part, axis=2) for part in parts))
        return penalised, Samples(*policies[1].sample_many(keys[3], self.backup_actions))

    def target(self, state: CqlState, batch: Batch, following: Samples) -> Array:
        """The Bellman target under the best of the `following` actions."""
        values = self.critics.of_proposals(
            state.target_critics, batch.next_observations, following.actions
        ).min(axis=0)
        if self.backup_entropy:
            entropy_weight = jnp.exp(state.log_entropy_weight.params)[:, None, None]
            values = values - entropy_weight * following.log_densities
        return batch.target(values.max(axis=-1))

    def critic_gradients(
        self,
        state: CqlState,
        batch: Batch,
        weights: Array,
        logged: LoggedValues,
        penalised: Samples,
        target: Array,
        key: Array,
        pick: Pick = _all_rows,
    ) -> tuple[Params, Metrics]:
        """Of w * (error^2 / 2 + beta * gap), where the gap is logsumexp Q(s, .) - Q(s, a).

        The mean gap is estimated on the rows that `pick` takes.
        """
        params, gap_weights = state.critics.params, pick(weights)
        beta = self.penalty_weight * jnp.exp(state.log_multiplier.params)
        strength = beta[:, None] * gap_weights / gap_weights.size
        min_gap = -jnp.inf if self.min_gap is None else self.min_gap

        floor = pick(jnp.moveaxis(logged.q, 0, 2)) + min_gap
        proposals = Proposals(pick(batch.observations), *penalised, strength, floor)
        chunk = self.chunk if self.on_one_cpu else 0
        push_down, soft_maximum = (
            sampled_gradient(self.critics, params, proposals, chunk, self.gradient_samples, key)
            if self.gradient_samples
            else exact_gradient(self.critics, params, proposals, chunk)
        )

        def loss(q: Array) -> tuple[Array, Metrics]:
            gap = jnp.maximum(jnp.moveaxis(soft_maximum, 2, 0) - jax.vmap(pick)(q), min_gap)
            bellman, penalty = bellman_loss(q, target, weights), jnp.sum(strength * gap)
            return bellman + penalty, {
                "loss/critic": bellman + penalty,
                "loss/bellman": bellman,
                "gap": weighted_mean(gap.mean(axis=0), gap_weights),
                "penalty_weight": beta,
                "q": q.min(axis=0).mean(axis=1),
            }

        slopes, metrics = jax.grad(loss, has_aux=True)(logged.q)
        return jax.tree.map(jnp.add, push_down, *logged.pull_back(slopes)), metrics

    def actor_loss(
        self, params: Params, state: CqlState, batch: Batch, weights: Array, key: Array
    ) -> tuple[Array, Metrics]:
        """Climbs Q with an entropy bonus, after a warm-up in which it clones the data."""
        policy = self.policy(params, batch.observations)
        actions, log_density = policy.sample(key)
        gain = self.critics(state.critics.params, batch.observations, actions).min(axis=0)
        if self.cloning_steps:
            cloning = state.updates < self.cloning_steps
            gain = jnp.where(cloning, policy.log_density(batch.actions), gain)
        entropy_weight = jnp.exp(state.log_entropy_weight.params)[:, None]
        loss = jnp.mean(weights * (entropy_weight * log_density - gain))
        return loss, {"loss/actor": loss, "entropy": -weighted_mean(log_density, weights)}

    def begin_update(self, state: CqlState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        logged = self.logged_values(state, batch)
        return logged.q.min(axis=0), functools.partial(
            self._finish_update, state, batch, logged, key
        )

    def _finish_update(
        self, state: CqlState, batch: Batch, logged: LoggedValues, key: Array, weights: Array
    ) -> tuple[CqlState, Metrics]:
        proposal_key, critic_key, actor_key = jax.random.split(key, 3)
        pick = self.penalised_rows(weights.shape[1], critic_key)
        penalised, following = self.propose(state, batch, proposal_key, pick)
        target = self.target(state, batch, following)
        critic_gradients, metrics = self.critic_gradients(
            state, batch, weights, logged, penalised, target, critic_key, pick
        )
        actor_gradients, actor_metrics = jax.grad(self.actor_loss, has_aux=True)(
            state.actor.params, state, batch, weights, actor_key
        )

        critics = self.adam(self.critic_rate).step(state.critics, critic_gradients)
        missing_entropy = -self.architecture.action_size - actor_metrics["entropy"]
        log_multiplier = state.log_multiplier
        if self.lagrange_target is not None:
            excess = metrics["gap"] - self.lagrange_target
            log_multiplier = dual_step(self.critic_rate, log_multiplier, excess)
        state = CqlState(
            self.adam(self.actor_rate, self.actor_decay).step(state.actor, actor_gradients),
            critics,
            self.follow(state.target_critics, critics.params),
            dual_step(self.actor_rate, state.log_entropy_weight, missing_entropy),
            log_multiplier,
            state.updates + 1,
        )
        return state, metrics | actor_metrics
