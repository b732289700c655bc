"""Conservative Q-learning (Kumar et al. 2020), weighted as in appendix B.1 of the CDS paper."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.sampler import Batch
from cds_jax.data.spaces import columns_of
from cds_jax.errors import CdsError
from cds_jax.learners.actor_critic import ActorCritic
from cds_jax.learners.base import Finish, Metrics, TwoStageLearner, bellman_loss, weighted_mean
from cds_jax.learners.cql_penalty import Proposals, exact_gradient, sampled_gradient, stride_for
from cds_jax.learners.distributions import sample_uniform
from cds_jax.learners.networks import Critics, Params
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


def dual_step(rate: float, log_weight: Trainable, excess: Array) -> Trainable:
    """Raises a constraint's weight where `excess` is positive, else lowers it, within bounds."""
    moved = Adam(rate).step(log_weight, -excess)
    bound = LARGEST_LOG_MULTIPLIER
    return moved._replace(params=jnp.clip(moved.params, -bound, bound))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cql(ActorCritic, TwoStageLearner):
    actor_rate: float = setting(1e-4, "The actor's learning rate.", POSITIVE)
    critic_rate: float = setting(3e-4, "The critics' learning rate.", POSITIVE)
    penalty_weight: float = setting(
        1.0,
        "Beta, the penalty's weight. In the Lagrange form it is the first value.",
        NON_NEGATIVE,
        chosen=True,
    )
    lagrange_target: float | None = setting(None, "Tunes beta to hold the gap at this value.")
    min_gap: float | None = setting(None, "Transitions with a lower gap are not penalised.")
    proposals: int = setting(10, "The actions from each of uniform, pi(s) and pi(s').", POSITIVE)
    backup_actions: int = setting(1, "The backup takes the best of this many actions.", POSITIVE)
    cap_truncated: bool = setting(
        False, "Where an episode was cut off, the next value is at most the transition's own Q."
    )
    initial_entropy_weight: float = setting(1.0, "The first value of SAC's alpha.", POSITIVE)
    target_entropy: float = setting(-1.0, "Alpha holds the policy's entropy at this, per action.")
    cloning_steps: int = setting(0, "The first updates, in which the actor clones.", NON_NEGATIVE)
    gradient_samples: int = setting(
        0, "Back-propagates through this many proposals, or through all for 0.", NON_NEGATIVE
    )
    penalty_stride: int | None = setting(
        None,
        "Penalises every n-th state of a batch, n times as hard. By default n is 2 for a sampled "
        "gradient with 8 or more proposals, and otherwise 1.",
        POSITIVE,
    )
    chunk: int = setting(24, "The states that a CPU penalises at once, or 0 for all.", NON_NEGATIVE)

    @staticmethod
    def check(config: ConfigDict) -> None:
        if config.batch_size % (config.cql.penalty_stride or 1):
            raise CdsError(f"cql.penalty_stride must divide batch_size, {config.batch_size}.")

    @property
    def actor_critics(self) -> Critics:
        """Q as a function of the actor's columns."""
        return self.critics

    @property
    def penalised_critics(self) -> Critics:
        """The same, as the penalty's logsumexp sees it."""
        return self.critics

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
            sample_uniform(keys[2], (*now.mean.shape[:2], count, len(self.actor_columns))),
            now.sample_many(keys[0], count),
            later.sample_many(keys[1], count),
            strict=True,
        )
        penalised = Samples(*(jnp.concatenate(part, axis=2) for part in parts))
        return penalised, Samples(*policies[1].sample_many(keys[3], self.backup_actions))

    def target(self, state: CqlState, batch: Batch, following: Samples) -> Array:
        """The Bellman target under the best of the `following` actions."""
        values = self.actor_critics.of_proposals(
            state.target_critics, batch.next_observations, following.actions
        ).min(axis=0)
        return self.capped_target(state, batch, values.max(axis=-1))

    def capped_target(self, state: CqlState, batch: Batch, value: Array) -> Array:
        if self.cap_truncated and batch.next_actions is not None:
            # No action was logged there, so nothing but this bound keeps the value from growing.
            own = self.critics(state.target_critics, batch.observations, batch.actions).min(axis=0)
            value = jnp.where(batch.next_actions.known, value, jnp.minimum(value, own))
        return batch.target(value)

    def beta(self, state: CqlState) -> Array:
        """The penalty's weight, [tasks, 1]."""
        return self.penalty_weight * jnp.exp(state.log_multiplier.params)[:, None]

    def critic_metrics(
        self, state: CqlState, q: Array, bellman: Array, gap: Array, weights: Array
    ) -> Metrics:
        """With the loss under "loss/critic". `gap` and `weights` may be those of fewer rows."""
        return {
            "loss/critic": bellman + jnp.mean(self.beta(state) * weights * gap.sum(axis=0)),
            "loss/bellman": bellman,
            "gap": weighted_mean(gap.mean(axis=0), weights),
            "penalty_weight": self.beta(state)[:, 0],
            "q": q.min(axis=0).mean(axis=1),
        }

    def critic_loss(
        self,
        params: Params,
        state: CqlState,
        batch: Batch,
        weights: Array,
        penalised: Samples,
        target: Array,
    ) -> tuple[Array, Metrics]:
        """w * ((Q(s, a) - target)^2 / 2 + beta * (logsumexp Q(s, .) - Q(s, a))) for each critic."""
        q = self.critics(params, batch.observations, batch.actions)
        others = self.penalised_critics.of_proposals(params, batch.observations, penalised.actions)
        soft_maximum = jax.nn.logsumexp(others - penalised.log_densities, axis=-1)
        gap = jnp.clip(soft_maximum - q, min=self.min_gap)
        loss = jnp.mean(weights * ((q - target) ** 2 / 2 + self.beta(state) * gap).sum(axis=0))
        return loss, self.critic_metrics(state, q, bellman_loss(q, target, weights), gap, weights)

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
        """Those of `critic_loss`. The penalty is estimated on the rows that `pick` takes."""
        params, gap_weights = state.critics.params, pick(weights)
        chunk = self.chunk if self.on_one_cpu else 0
        if not (chunk or self.gradient_samples) and pick is _all_rows:
            inputs = state, batch, weights, penalised, target
            return jax.grad(self.critic_loss, has_aux=True)(params, *inputs)

        strength = self.beta(state) * gap_weights / gap_weights.size
        min_gap = -jnp.inf if self.min_gap is None else self.min_gap

        floor = pick(jnp.moveaxis(logged.q, 0, 2)) + min_gap
        proposals = Proposals(pick(batch.observations), *penalised, strength, floor)
        critics = self.penalised_critics
        push_down, soft_maximum = (
            sampled_gradient(critics, params, proposals, chunk, self.gradient_samples, key)
            if self.gradient_samples
            else exact_gradient(critics, params, proposals, chunk)
        )

        def loss(q: Array) -> tuple[Array, Metrics]:
            gap = jnp.maximum(jnp.moveaxis(soft_maximum, 2, 0) - jax.vmap(pick)(q), min_gap)
            bellman = bellman_loss(q, target, weights)
            metrics = self.critic_metrics(state, q, bellman, gap, gap_weights)
            return metrics["loss/critic"], metrics

        slopes, metrics = jax.grad(loss, has_aux=True)(logged.q)
        return jax.tree.map(jnp.add, push_down, *logged.pull_back(slopes)), metrics

    def actor_loss(
        self, params: Params, state: CqlState, batch: Batch, weights: Array, key: Array
    ) -> tuple[Array, Metrics]:
        """Climbs Q with an entropy bonus, after a warm-up in which it clones the data."""
        policy = self.policy(params, batch.observations)
        actions, log_density = policy.sample(key)
        gain = self.actor_critics(state.critics.params, batch.observations, actions).min(axis=0)
        if self.cloning_steps:
            cloning = state.updates < self.cloning_steps
            logged = columns_of(batch.actions, self.actor_columns)
            gain = jnp.where(cloning, policy.log_density(logged), gain)
        entropy_weight = jnp.exp(state.log_entropy_weight.params)[:, None]
        loss = jnp.mean(weights * (entropy_weight * log_density - gain))
        return loss, {"loss/actor": loss, "entropy": -weighted_mean(log_density, weights)}

    def begin_update(self, state: CqlState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        logged = self.logged_values(state, batch)
        finish = functools.partial(self._finish_update, state, batch, logged, key)
        return logged.q.min(axis=0), finish

    def step_critics(self, state: CqlState, gradients: Params, gap: Array) -> CqlState:
        """Moves the critics, their targets and any Lagrange multiplier."""
        critics = self.adam(self.critic_rate).step(state.critics, gradients)
        log_multiplier = state.log_multiplier
        if self.lagrange_target is not None:
            log_multiplier = dual_step(self.critic_rate, log_multiplier, gap - self.lagrange_target)
        return state._replace(
            critics=critics,
            target_critics=self.follow(state.target_critics, critics.params),
            log_multiplier=log_multiplier,
            updates=state.updates + 1,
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

        missing_entropy = self.target_entropy * len(self.actor_columns) - actor_metrics["entropy"]
        state = self.step_critics(state, critic_gradients, metrics["gap"])._replace(
            actor=self.adam(self.actor_rate, self.actor_decay).step(state.actor, actor_gradients),
            log_entropy_weight=dual_step(
                self.actor_rate, state.log_entropy_weight, missing_entropy
            ),
        )
        return state, metrics | actor_metrics
