"""Any learner, behind a change of its observations that is fitted first and then frozen."""

import abc
import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.sampler import Batch, Table
from cds_jax.data.scaling import moments
from cds_jax.learners.acl import Acl
from cds_jax.learners.base import Finish, Learner, Metrics, State, TwoStageLearner
from cds_jax.learners.networks import Params

# A column may be all but constant in one task's rows, and vary in those that it borrows.
LARGEST_ZOOM = 10.0


class EncodedState(NamedTuple):
    encoder: Params
    inner: State


@dataclasses.dataclass(frozen=True, kw_only=True)
class Preprocessed(TwoStageLearner):
    """A subclass makes the state's `encoder` in `init`, fits it and applies it."""

    inner: Learner

    @property
    def has_critic(self) -> bool:
        return self.inner.has_critic

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size

    @abc.abstractmethod
    def fit(self, encoder: Params, table: Table, key: Array) -> tuple[Params, Metrics]: ...

    @abc.abstractmethod
    def encode(self, encoder: Params, observations: Any, tasks: Array | None = None) -> Array:
        """What `inner` sees. `tasks` is as in `TaskNetwork`."""

    def pretrain(
        self, state: EncodedState, table: Table, key: Array
    ) -> tuple[EncodedState, Metrics]:
        encoder, metrics = self.fit(state.encoder, table, key)
        return EncodedState(encoder, self.inner.pretrain(state.inner, table, key)[0]), metrics

    def conservative_q(
        self, state: EncodedState, observations: Array, actions: Array, key: Array
    ) -> Array:
        encodings = self.encode(state.encoder, observations)
        return self.inner.conservative_q(state.inner, encodings, actions, key)

    def begin_update(self, state: EncodedState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        batch = batch._replace(
            observations=self.encode(state.encoder, batch.observations),
            next_observations=self.encode(state.encoder, batch.next_observations),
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
        encodings = self.encode(state.encoder, observations, tasks)
        return self.inner.act(state.inner, encodings, key, tasks)

    def plan(
        self,
        state: EncodedState,
        observations: Array,
        noise: Array | None,
        tasks: Array | None = None,
    ) -> Array:
        encodings = self.encode(state.encoder, observations, tasks)
        return self.inner.plan(state.inner, encodings, noise, tasks)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Encoded(Preprocessed):
    """All tasks see through one encoder, which ACL pre-trains."""

    acl: Acl

    def init(self, key: Array) -> EncodedState:
        encoder_key, inner_key = jax.random.split(key)
        return EncodedState(self.acl.init(encoder_key), self.inner.init(inner_key))

    def fit(self, encoder: Params, table: Table, key: Array) -> tuple[Params, Metrics]:
        return jax.jit(self.acl.fit)(encoder, table, key)

    def encode(self, encoder: Params, observations: Array, tasks: Array | None = None) -> Array:
        return self.acl.encode(encoder, observations)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Standardised(Preprocessed):
    """Each task sees observations standardised by its own data.

    On the scale of all the data, an expert's rows can lie too close together to be told apart.
    """

    def init(self, key: Array) -> EncodedState:
        shape = self.architecture.tasks, self.architecture.observation_size
        return EncodedState(
            {"mean": jnp.zeros(shape), "gain": jnp.ones(shape)}, self.inner.init(key)
        )

    def fit(self, encoder: Params, table: Table, key: Array) -> tuple[Params, Metrics]:
        rows, bounds = np.asarray(table.observations), np.asarray(table.bounds)
        mean, gain = np.stack([moments(rows[a:b]) for a, b in itertools.pairwise(bounds)], axis=1)
        largest = LARGEST_ZOOM * moments(rows)[1]
        gain = np.where(gain > 0, np.minimum(gain, largest), largest)
        angles = list(self.architecture.spaces.observation_angles)  # These stay in radians.
        mean[:, angles], gain[:, angles] = 0, 1
        return {"mean": mean.astype(np.float32), "gain": gain.astype(np.float32)}, {}

    def encode(self, encoder: Params, observations: Array, tasks: Array | None = None) -> Array:
        lines = slice(None) if tasks is None else tasks
        return (observations - encoder["mean"][lines, None]) * encoder["gain"][lines, None]
