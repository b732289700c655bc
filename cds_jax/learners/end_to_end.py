"""Any learner, behind a small convolutional encoder that its losses train."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.data.cameras import View
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.base import Finish, Metrics
from cds_jax.learners.encoded import EncodedState, Preprocessed
from cds_jax.learners.layers import layer_norm_relu
from cds_jax.learners.networks import Params
from cds_jax.learners.trainable import Trainable
from cds_jax.learners.vision import random_crops

CHANNELS, LARGEST_MAP, KEYPOINTS, RATE = 32, 16, 32, 1e-3
FEATURES = 2 * KEYPOINTS  # For each camera.


def _tiles(x: Array, size: int) -> Array:
    """Each square of cells as one cell. A dense layer on these is a strided convolution."""
    x = jnp.pad(x, ((0, 0), (0, -x.shape[1] % size), (0, -x.shape[2] % size), (0, 0)))
    rows, down, across = len(x), x.shape[1] // size, x.shape[2] // size
    return x.reshape(rows, down, size, across, -1).swapaxes(2, 3).reshape(rows, down, across, -1)


class Keypoints(nn.Module):
    """From RGB [rows, side, side, 3] to where its last channels peak (Levine et al. 2016)."""

    @nn.compact
    def __call__(self, images: Array) -> Array:
        x = nn.relu(nn.Dense(CHANNELS)(_tiles(images, 4).astype(jnp.float32) / 64 - 2))
        while x.shape[1] > LARGEST_MAP:
            x = layer_norm_relu(nn.Conv(2 * CHANNELS, (3, 3), 2)(x))
        x = layer_norm_relu(nn.Conv(x.shape[-1], (3, 3))(x))
        places = (np.indices(x.shape[1:3]).reshape(2, -1) + 0.5) / x.shape[1] - 0.5
        heat = nn.softmax(nn.Dense(KEYPOINTS)(x).reshape(len(x), -1, KEYPOINTS), axis=1)
        return jnp.einsum("rpk,dp->rkd", heat, np.float32(8 * places)).reshape(len(x), FEATURES)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EndToEnd(Preprocessed):
    """Observations are `View`s whose channels are those of all the cameras.

    As in DrQ (Kostrikov et al. 2021), frames shift at random and the critics' loss trains the
    encoder. An actor's does so only without critics, or it would learn to see what flatters it.
    A head that predicts the logged action keeps what the actor needs in sight, also where rewards
    are sparse.
    """

    shift: int

    @property
    def _head(self) -> nn.Module:
        return nn.Sequential([nn.Dense(128), nn.relu, nn.Dense(self.architecture.action_size)])

    def init(self, key: Array) -> EncodedState:
        *side, channels = self.architecture.image_shape
        inner_key, head_key, *keys = jax.random.split(key, 2 + channels // 3)
        seen = jnp.zeros(self.inner.architecture.observation_size + self.architecture.tasks)
        params = {
            "cameras": [Keypoints().init(own, jnp.zeros((1, *side, 3))) for own in keys],
            "head": self._head.init(head_key, seen),
        }
        return EncodedState(self.adam(RATE).init(params), self.inner.init(inner_key))

    def fit(self, encoder: Params, table: Table, key: Array) -> tuple[Params, Metrics]:
        return encoder, {}

    def _see(self, params: Params, views: View, key: Array | None = None) -> Array:
        # Rows go first, so that devices keep their share.
        tasks, rows, *shape = views.image.shape
        images = views.image.swapaxes(0, 1).reshape(-1, *shape)
        images = images if key is None else random_crops(images, self.shift, key)
        cameras = zip(params["cameras"], jnp.split(images, shape[-1] // 3, axis=-1), strict=True)
        found: list[Any] = [Keypoints().apply(own, x) for own, x in cameras]
        places = jnp.hstack(found)
        return jnp.concatenate([views.state, places.reshape(rows, tasks, -1).swapaxes(0, 1)], -1)

    def encode(self, encoder: Trainable, observations: View, tasks: Array | None = None) -> Array:
        return self._see(encoder.params, observations)

    def q_by_task(
        self, state: EncodedState, observations: View, actions: Array, key: Array
    ) -> Array:
        return self.inner.q_by_task(
            state.inner, self.encode(state.encoder, observations), actions, key
        )

    def _action_error(self, params: Params, seen: Array, batch: Batch) -> Array:
        loggers = jax.nn.one_hot(batch.sources, self.architecture.tasks)
        guess = self._head.apply(params["head"], jnp.concatenate([seen, loggers], axis=-1))
        return jnp.mean((guess - batch.actions) ** 2)

    def begin_update(self, state: EncodedState, batch: Batch, key: Array) -> tuple[Array, Finish]:
        params, (now_key, next_key, key) = state.encoder.params, jax.random.split(key, 3)
        seen, pull_back = jax.vjp(lambda x: self._see(x, batch.observations, now_key), params)
        following = self._see(params, batch.next_observations, next_key)
        trained_by = "loss/critic" if self.has_critic else "loss/actor"

        def finish(weights: Array) -> tuple[EncodedState, Metrics]:
            def loss(params: Params, seen: Array) -> tuple[Array, tuple]:
                encoded = batch._replace(observations=seen, next_observations=following)
                inner, metrics = self.inner.update(state.inner, encoded, weights, key)
                error = self._action_error(params, seen, batch)
                total = jnp.mean(metrics.get(trained_by, 0.0)) + error
                return total, (inner, metrics | {"loss/encoder": error})

            (own, slopes), (inner, metrics) = jax.grad(loss, (0, 1), has_aux=True)(params, seen)
            gradients = jax.tree.map(jnp.add, own, *pull_back(slopes))
            return EncodedState(self.adam(RATE).step(state.encoder, gradients), inner), metrics

        return self.inner.conservative_q(state.inner, seen, batch.actions, key), finish
