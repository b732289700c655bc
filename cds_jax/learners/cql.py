"""Conservative Q-learning (Kumar et al. 2020), weighted as in appendix B.1 of the CDS paper."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from cds_jax.learners.distributions import sample_uniform, stratified_draws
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


class Proposals(NamedTuple):
    """Actions whose Q the penalty pushes down. That is nine tenths of an update's work.

    Attributes:
        observations: [tasks, rows, size].
        actions: [tasks, rows, proposals, size].
        log_densities: Of the distribution that each action came from, [tasks, rows, proposals].
        strength: What multiplies each row's soft maximum in the loss, [tasks, rows].
        floor: The soft maximum under which a row is let be, [tasks, rows, critics].
    """

    observations: Array
    actions: Array
    log_densities: Array
    strength: Array
    floor: Array


def _logits(critics: Critics, params: Params, proposals: Proposals) -> Array:
    """Importance-weighted values, [tasks, rows, critics, proposals]."""
    q = critics.of_proposals(params, proposals.observations, proposals.actions)
    return jnp.moveaxis(q - proposals.log_densities, 0, 2)


def _penalty(soft_maximum: Array, proposals: Proposals) -> Array:
    return jnp.sum(proposals.strength[..., None] * jnp.maximum(soft_maximum, proposals.floor))


def _scan_rows(
    function: Callable[[Any, Proposals], tuple[Any, Array]],
    carry: Any,
    proposals: Proposals,
    states: int,
) -> tuple[Any, Array]:
    """Scans over about `states` states at a time, so that a CPU finds them in its cache."""
    tasks, rows = proposals.strength.shape
    size = max(n for n in range(1, rows + 1) if rows % n == 0 and n <= max(states / tasks, 1))
    if not states or size == rows:
        return function(carry, proposals)
    chunks = jax.tree.map(
        lambda x: x.reshape(tasks, -1, size, *x.shape[2:]).swapaxes(0, 1), proposals
    )
    carry, results = jax.lax.scan(function, carry, chunks)
    return carry, results.swapaxes(0, 1).reshape(tasks, rows, *results.shape[3:])


def exact_gradient(
    critics: Critics, params: Params, proposals: Proposals, chunk: int
) -> tuple[Params, Array]:
    """The gradient of the weighted soft maxima of Q, and those maxima [tasks, rows, critics]."""

    def loss(params: Params, part: Proposals) -> tuple[Array, Array]:
        soft_maximum = jax.nn.logsumexp(_logits(critics, params, part), axis=-1)
        return _penalty(soft_maximum, part), soft_maximum

    def accumulate(total: Params, part: Proposals) -> tuple[Params, Array]:
        gradient, soft_maximum = jax.grad(loss, has_aux=True)(params, part)
        return jax.tree.map(jnp.add, total, gradient), soft_maximum

    return _scan_rows(accumulate, jax.tree.map(jnp.zeros_like, params), proposals, chunk)


def sampled_gradient(
    critics: Critics, params: Params, proposals: Proposals, chunk: int, draws: int, key: Array
) -> tuple[Params, Array]:
    """An unbiased estimate of `exact_gradient` that back-propagates through `draws` actions.

    The gradient of a logsumexp is the mean of its terms' gradients under their softmax, so a draw
    from that softmax estimates it.
    """
    _, logits = _scan_rows(lambda _, x: (None, _logits(critics, params, x)), None, proposals, chunk)
    soft_maximum = jax.nn.logsumexp(logits, axis=-1)
    drawn = stratified_draws(jnp.exp(logits - soft_maximum[..., None]), draws, key)
    drawn = jnp.moveaxis(drawn, 2, 0)
    actions = jnp.take_along_axis(proposals.actions[None], drawn[..., None], axis=3)

    def loss(params: Params) -> Array:
        q = critics.of_proposals(params, proposals.observations, actions).mean(axis=-1)
        return _penalty(soft_maximum + jnp.moveaxis(q - jax.lax.stop_gradient(q), 0, 2), proposals)

    return jax.grad(loss)(params), soft_maximum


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
    actor_rate: float = setting(1e-4, "The actor's learning rate.", POSITIVE)
    critic_rate: float = setting(3e-4, "The critics' learning rate.", POSITIVE)
    penalty_weight: float = setting(
        1.0, "Beta, the penalty's weight. In the Lagrange form it is the first value.", NON_NEGATIVE
    )
    lagrange_target: float | None = setting(None, "Tunes beta to hold the gap at this value.")
    min_gap: float | None = setting(None, "Transitions with a lower gap are not penalised.")
    proposals: int = setting(10, "The actions from each of uniform, pi(s) and pi(s').", POSITIVE)
    backup_actions: int = setting(1, "The backup takes the best of this many actions.", POSITIVE)
    backup_entropy: bool = setting(False, "Adds SAC's entropy bonus to the backup.")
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
        if self.backup_entropy:
            entropy_weight = jnp.exp(state.log_entropy_weight.params)[:, None, None]
            values = values - entropy_weight * following.log_densities
        return self.capped_target(state, batch, values.max(axis=-1))

    def capped_target(self, state: CqlState, batch: Batch, value: Array) -> Array:
        if self.cap_truncated and batch.next_actions is not None:
            # No action was logged there, so nothing but this bound keeps the value from growing.
            own = self.critics(state.target_critics, batch.observations, batch.actions).min(axis=0)
            value = jnp.where(batch.next_actions.known, value, jnp.minimum(value, own))
        return batch.target(value)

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
        """The gradients of w * (error^2 / 2 + beta * gap).

        The gap is logsumexp Q(s, .) - Q(s, a). Its mean is estimated on the rows that `pick` takes.
        """
        params, gap_weights = state.critics.params, pick(weights)
        beta = self.penalty_weight * jnp.exp(state.log_multiplier.params)
        strength = beta[:, None] * gap_weights / gap_weights.size
        min_gap = -jnp.inf if self.min_gap is None else self.min_gap

        floor = pick(jnp.moveaxis(logged.q, 0, 2)) + min_gap
        proposals = Proposals(pick(batch.observations), *penalised, strength, floor)
        critics, chunk = self.penalised_critics, self.chunk if self.on_one_cpu else 0
        push_down, soft_maximum = (
            sampled_gradient(critics, params, proposals, chunk, self.gradient_samples, key)
            if self.gradient_samples
            else exact_gradient(critics, params, proposals, chunk)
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
