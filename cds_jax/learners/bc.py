"""Behaviour cloning with a flow over chunks of actions. It needs no rewards."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from cds_jax.config.settings import POSITIVE, read, setting
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.base import Learner, Metrics
from cds_jax.learners.flow import ChunkScale, Flow
from cds_jax.learners.iql import Iql
from cds_jax.learners.trainable import Trainable
from cds_jax.sharing import Sharing


def only_clones(config: ConfigDict) -> bool:
    """Whether a run has no critic, and so reads no rewards."""
    return config.learner == "bc" and not Sharing.from_config(config).kind.needs_critic


class BcState(NamedTuple):
    actor: Trainable
    chunk_scale: ChunkScale


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bc(Learner):
    takes_joint_batches: ClassVar[bool] = True

    flow: Flow
    rate: float = setting(1e-3, "The learning rate.", POSITIVE)

    @classmethod
    def create(cls, config: ConfigDict, **fields: Any) -> Learner:
        """A rule that compares values gets IQL's critics, which then have no other say."""
        flow = read(Flow, config.flow, architecture=fields["architecture"], draws=1)
        if only_clones(config):
            return read(cls, config.bc, flow=flow, **fields)
        cloning = {"inverse_temperature": 0.0, "ascent": 0.0, "cautious": False}
        return Iql.create(config, flow=flow, actor_rate=config.bc.rate, **fields, **cloning)

    @property
    def has_critic(self) -> bool:
        return False

    @property
    def takes_choices(self) -> bool:
        return True

    @property
    def noise_size(self) -> int:
        return self.flow.noise_size

    def init(self, key: Array) -> BcState:
        adam = self.adam(self.rate, self.actor_decay)
        return BcState(adam.init(self.flow.network.init(key)), self.flow.unit_scale())

    def pretrain(self, state: BcState, table: Table, key: Array) -> tuple[BcState, Metrics]:
        return state._replace(chunk_scale=self.flow.fit_scale(table)), {}

    def conservative_q(
        self, state: BcState, observations: Array, actions: Array, key: Array
    ) -> Array:
        return jnp.zeros((self.architecture.tasks, actions.shape[1]))

    def update(
        self, state: BcState, batch: Batch, weights: Array, key: Array
    ) -> tuple[BcState, Metrics]:
        actor, loss = self.adam(self.rate, self.actor_decay).minimize(
            state.actor,
            lambda params: jnp.mean(
                weights * self.flow.loss(params, state.chunk_scale, batch, key)[0]
            ),
        )
        return state._replace(actor=actor), {"loss/actor": loss}

    def plan(
        self, state: BcState, observations: Array, noise: Array | None, tasks: Array | None = None
    ) -> Array:
        noise = None if noise is None else self.flow.temperature * noise
        chunks = self.flow.sample(state.actor.params, state.chunk_scale, observations, noise, tasks)
        return chunks[:, :, 0]

    def act(
        self,
        state: BcState,
        observations: Array,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        noise = self.flow.noise(key, observations, tasks)
        chunks = self.flow.sample(state.actor.params, state.chunk_scale, observations, noise, tasks)
        return jnp.clip(chunks[:, :, 0, 0], -1, 1)
