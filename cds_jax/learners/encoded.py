"""Any learner, behind a state encoder that is pre-trained and then frozen."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.acl import Acl
from cds_jax.learners.base import Finish, Learner, Metrics, State, TwoStageLearner
from cds_jax.learners.networks import Params


class EncodedState(NamedTuple):
    encoder: Params
    inner: State


@dataclasses.dataclass(frozen=True, kw_only=True)
class Encoded(TwoStageLearner):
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

    def begin_update(self, state: EncodedState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        batch = batch._replace(
            observations=self.acl.encode(state.encoder, batch.observations),
            next_observations=self.acl.encode(state.encoder, batch.next_observations),
        )
        q, finish_inner = self.inner.begin_update(state.inner, batch, key)

        def finish(weights: Array) -> tuple[EncodedState, Metrics]:
            inner, metrics = finish_inner(weights)
            return state._replace(inner=inner), metrics

        return q, finish

    def act(
        self,
        state: EncodedState,
        observations: Array,
        key: Array | None = None,
        tasks: Array | None = None,
    ) -> Array:
        return self.inner.act(state.inner, self.acl.encode(state.encoder, observations), key, tasks)
