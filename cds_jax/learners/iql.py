"""Implicit Q-learning (Kostrikov et al. 2022). Not in the CDS paper, but far cheaper than CQL."""

import dataclasses
import functools
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from cds_jax.config.settings import NON_NEGATIVE, OPEN_FRACTION, POSITIVE, read, setting
from cds_jax.data.groups import for_each_task
from cds_jax.data.sampler import Batch, Sampling, Table
from cds_jax.learners.ascent import SlopeScale, probed_rows, q_slopes
from cds_jax.learners.base import (
    Finish,
    Metrics,
    TwoStageLearner,
    bellman_loss,
    normalized_q,
    weighted_mean,
)
from cds_jax.learners.chunk_critics import ChunkCritics, near_gain, near_target
from cds_jax.learners.distributions import LOG_STD_RANGE, gaussian_log_density
from cds_jax.learners.evidence import Evidence
from cds_jax.learners.flow import ChunkScale, Flow
from cds_jax.learners.iql_policy import IqlPolicy, IqlState
from cds_jax.learners.networks import Params, TaskNetwork

# The share of rows in which critics of chunks see only the first action, as sharing rules ask.
FIRST_ONLY = 1 / 8


def expectile_loss(error: Array, expectile: float) -> Array:
    return jnp.where(error > 0, expectile, 1 - expectile) * error**2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Iql(IqlPolicy, TwoStageLearner):
    takes_joint_batches: ClassVar[bool] = True

    actor_rate: float = setting(5e-4, "The actor's learning rate.", POSITIVE, chosen=True)
    critic_rate: float = setting(5e-4, "The critics' learning rate.", POSITIVE, chosen=True)
    expectile: float = setting(
        0.7, "The expectile of Q that V is fitted to.", OPEN_FRACTION, chosen=True
    )
    inverse_temperature: float = setting(
        3.0, "Multiplies advantages in awr.", NON_NEGATIVE, chosen=True
    )
    normalize_advantages: bool | None = setting(
        None, "Divides each task's advantages by their standard deviation first.", chosen=True
    )
    max_weight: float = setting(100.0, "Caps the exponentiated advantage.", POSITIVE, chosen=True)
    cautious: bool | None = setting(
        None,
        "Leaves the clone only as far as a task's critics agree: by weights and draws if its data "
        "holds many behaviours, and by ascent if it holds one.",
        chosen=True,
    )
    observation_noise: float = setting(
        0.0,
        "The standard deviation of noise on the scaled observations that the actor learns from.",
        NON_NEGATIVE,
        chosen=True,
    )
    max_value: float | None = setting(None, "Caps the next value in a backup.", chosen=True)
    trust_outcomes: bool | None = setting(
        None,
        "Values an action by what followed it in the log, in place of Q. That is sharper where "
        "steps are deterministic, and elsewhere it takes luck for skill.",
        chosen=True,
    )
    extraction: Literal["flow", "awr", "ddpg_bc"] = setting(
        "awr",
        "flow and awr clone the logged actions, weighted by their advantage, with a flow or with a "
        "Gaussian. ddpg_bc climbs Q while it clones.",
        chosen=True,
    )
    alpha: float = setting(1.0, "The weight of behaviour cloning in ddpg_bc.", NON_NEGATIVE)
    backup_discount: float = 1.0  # The discount over a whole backup.

    @classmethod
    def create(cls, config: ConfigDict, **fields: Any) -> "Iql":
        if config.iql.extraction == "flow" and "flow" not in fields:
            fields["flow"] = read(Flow, config.flow, architecture=fields["architecture"])
        sampling = read(Sampling, config)
        backup_discount = sampling.discount**sampling.backup_steps
        return read(cls, config.iql, backup_discount=backup_discount, **fields)

    @property
    def value(self) -> TaskNetwork:
        """It has an output for each of the critics' horizons."""
        shape, horizons = self.architecture, ChunkCritics.outputs if self.has_chunks else 1
        scale = shape.value_scale or 1.0
        return TaskNetwork(shape, horizons, layer_norm=shape.layer_norm, output_scale=scale)

    def init(self, key: Array) -> IqlState:
        actor_key, critic_key, value_key = jax.random.split(key, 3)
        log_std = jnp.zeros((self.architecture.tasks, 1, self.architecture.action_size))
        scale = self.flow.unit_scale() if self.flow else None
        critics, adam = self.critics_for(scale).init(critic_key), self.adam(self.critic_rate)
        return IqlState(
            self.adam(self.actor_rate, self.actor_decay).init(
                {"mean": self.actor.init(actor_key), "log_std": log_std}
            ),
            adam.init(critics),
            critics,
            adam.init(self.value.init(value_key)),
            SlopeScale.create(self.architecture.tasks) if self.ascent or self.cautious else None,
            scale,
            Evidence.create(self.architecture.tasks) if self.cautious else None,
        )

    def pretrain(self, state: IqlState, table: Table, key: Array) -> tuple[IqlState, Metrics]:
        return state._replace(chunk_scale=self.flow.fit_scale(table) if self.flow else None), {}

    def _measure(self, state: IqlState, batch: Batch, weights: Array, key: Array) -> IqlState:
        std, scale, evidence = self._std(state.actor.params), state.slope_scale, state.evidence
        actions = for_each_task(batch.actions, len(weights))
        evidence = evidence and evidence.with_actions(actions * self._is_amount, std, weights)
        if scale:
            critics = self.critics_for(state.chunk_scale)
            rows = probed_rows(critics, weights.shape[1], key)
            probed = batch.observations[:, rows], actions[:, rows]
            slopes = std * q_slopes(critics, state.critics.params, *probed, None)
            scale = scale.update(slopes.sum(axis=0), weights[:, rows])
            evidence = evidence and evidence.with_slopes(slopes, weights[:, rows])
        return state._replace(slope_scale=scale, evidence=evidence)

    def conservative_q(
        self, state: IqlState, observations: Array, actions: Array, key: Array
    ) -> Array:
        # With trusted outcomes no target reads Q. The critics' own forward pass then serves.
        params = state.critics.params if self.trust_outcomes else state.target_critics
        return self.critics_for(state.chunk_scale)(params, observations, actions).min(axis=0)

    def _logged_q(
        self, params: Params, scale: ChunkScale | None, batch: Batch, whole: Array | bool = True
    ) -> Array:
        """[critics, horizons, tasks, rows], of as many logged actions as the critics take."""
        critics = self.critics_for(scale)
        if not isinstance(critics, ChunkCritics):
            return critics(params, batch.observations, batch.actions)[:, None]
        assert batch.chunks is not None
        chunks = batch.chunks.actions[:, :, None, : len(critics.scale.mean)]
        q = critics.by_horizon(params, batch.observations, chunks, whole=whole)
        return jnp.moveaxis(q[..., 0, :], -1, 1)

    def _values(self, params: Params, observations: Array) -> Array:
        """[horizons, tasks, rows]."""
        return jnp.moveaxis(self.value(params, observations), -1, 0)

    def _targets(self, params: Params, batch: Batch) -> Array:
        """[horizons, tasks, rows]."""
        values = self._values(params, batch.next_observations)
        targets = [batch.target(jnp.clip(values[0], max=self.max_value))]
        if self.has_chunks:
            gain = near_gain(self.backup_discount, self.value.output_scale)
            targets.append(near_target(batch, values[1], gain))
        return jnp.stack(targets)

    def awr_weights(self, advantage: Array, weights: Array, share: Array) -> Array:
        """Advantage-weighted regression clones the logged actions that did better than V."""
        if self.normalize_advantages:
            centred = advantage - weighted_mean(advantage, weights)[:, None]
            advantage /= jnp.sqrt(weighted_mean(centred**2, weights))[:, None] + 1e-8
        favour = jnp.minimum(jnp.exp(share * self.inverse_temperature * advantage), self.max_weight)
        if self.cautious:  # Large weights would take a shared trunk away from the tasks that clone.
            favour /= weighted_mean(favour, weights)[:, None] + 1e-30
        return weights * favour

    def gaussian_loss(self, actor: Params, batch: Batch) -> Array:
        mean, log_std = self._policy(actor, batch.observations)
        return -gaussian_log_density(for_each_task(batch.actions, len(mean)), mean, log_std)

    def flow_loss(self, actor: Params, scale: ChunkScale, batch: Batch, key: Array) -> Array:
        """Flow matching, and the likelihood that fits the standard deviation for `ascend`."""
        assert self.flow is not None
        errors, spread = self.flow.loss(actor["mean"], scale, batch, key)
        log_std = jnp.clip(actor["log_std"], *LOG_STD_RANGE)
        fit = jnp.sum(log_std + spread * jnp.exp(-2 * log_std) / 2, axis=-1)
        return errors + fit - jax.lax.stop_gradient(fit)

    def ddpg_bc_loss(self, actor: Params, critics: Params, batch: Batch, weights: Array) -> Array:
        """Climbs Q while it clones the data with a Gaussian of unit variance (Park et al. 2024)."""
        mean, _ = self._policy(actor, batch.observations)
        q = self.critics(critics, batch.observations, mean).min(axis=0)
        fit = gaussian_log_density(for_each_task(batch.actions, len(mean)), mean, jnp.zeros(()))
        return -normalized_q(q, weights) - self.alpha * fit

    def _with_noise(self, batch: Batch, key: Array) -> Batch:
        if not self.observation_noise:
            return batch
        noise = self.observation_noise * jax.random.normal(key, batch.observations.shape)
        return batch._replace(observations=batch.observations + noise)

    def begin_update(self, state: IqlState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        q = self.conservative_q(state, batch.observations, batch.actions, key)
        return q, functools.partial(self._finish_update, state, batch, q, key)

    def _finish_update(
        self, state: IqlState, batch: Batch, q: Array, key: Array, weights: Array
    ) -> tuple[IqlState, Metrics]:
        target, q = self._targets(state.value.params, batch), q[None]
        share = self._trust(state)[:, None]
        if self.has_chunks:
            q = self._logged_q(state.target_critics, state.chunk_scale, batch).mean(axis=0)
        worth = share * target + (1 - share) * q if self.trust_outcomes else q

        def value_loss(params: Params) -> tuple[Array, Array]:
            advantage = worth - self._values(params, batch.observations)
            return jnp.mean(weights * expectile_loss(advantage, self.expectile)), advantage[0]

        def critic_loss(params: Params) -> Array:
            chances = jax.random.uniform(jax.random.fold_in(key, 3), (*batch.actions.shape[:2], 1))
            predicted = self._logged_q(params, state.chunk_scale, batch, chances >= FIRST_ONLY)
            return bellman_loss(predicted, target, weights)

        def actor_loss(params: Params, advantage: Array) -> Array:
            seen = self._with_noise(batch, jax.random.fold_in(key, 1))
            if state.chunk_scale is not None:
                errors = self.flow_loss(params, state.chunk_scale, seen, jax.random.fold_in(key, 2))
            elif self.extraction == "awr":
                errors = self.gaussian_loss(params, seen)
            else:
                errors = self.ddpg_bc_loss(params, state.critics.params, seen, weights)
                return jnp.mean(weights * errors)
            return jnp.mean(self.awr_weights(advantage, weights, share) * errors)

        adam, actor_adam = self.adam(self.critic_rate), self.adam(self.actor_rate, self.actor_decay)
        value, (value_error, advantage) = adam.minimize(state.value, value_loss, aux=True)
        critics, critic_error = adam.minimize(state.critics, critic_loss)
        actor, actor_error = actor_adam.minimize(state.actor, lambda x: actor_loss(x, advantage))
        target_critics = self.follow(state.target_critics, critics.params)
        learned = self._measure(state, batch, weights, key)._replace(
            actor=actor, critics=critics, target_critics=target_critics, value=value
        )
        losses = {"loss/critic": critic_error, "loss/value": value_error, "loss/actor": actor_error}
        if (evidence := state.evidence) and self._is_amount.all():
            losses |= {"breadth": evidence.breadth, "agreement": evidence.agreement}
        return learned, {**losses, "q": q[0].mean(axis=1)}
