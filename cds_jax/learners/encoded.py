"""Any learner, behind a state encoder that is pre-trained and then frozen."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.acl import Acl
from cds_jax.learners.base import Learner, Metrics, State
from cds_jax.learners.networks import Params


class EncodedState(NamedTuple):
    encoder: Params
    inner: State


@dataclasses.dataclass(frozen=True, kw_only=True)
class Encoded(Learner):
    acl: Acl
    inner: Learner

    def init(self, key: Array) -> EncodedState:
        encoder_key, inner_key = jax.random.split(key)
        return EncodedState(self.acl.init(encoder_key), self.inner.init(inner_key))

    def pretrain(
        self, state: EncodedState, table: Table, key: Array
    ) -> tuple[EncodedState, Metrics]:
        encoder, metrics = jax.jit(self.acl.fit)(state.encoder, table, key)
        return state._replace(encoder=encoder), metrics

    def conservative_q(
        self, state: EncodedState, observations: Array, actions: Array, key: Array
    ) -> Array:
        encodings = self.acl.encode(state.encoder, observations)
        return self.inner.conservative_q(state.inner, encodings, actions, key)

    def update(
        self, state: EncodedState, batch: Batch, weights: Array, key: Array
    ) -> tuple[EncodedState, Metrics]:
        batch = batch._replace(
            observations=self.acl.encode(state.encoder, batch.observations),
            next_observations=self.acl.encode(state.encoder, batch.next_observations),
        )
        inner, metrics = self.inner.update(state.inner, batch, weights, key)
        return state._replace(inner=inner), metrics

    def act(
        self,
        state: EncodedState,
        observations: Array,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        return self.inner.act(state.inner, self.acl.encode(state.encoder, observations), key, tasks)
