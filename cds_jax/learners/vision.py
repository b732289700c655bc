"""Convolutional Q-networks with a head for each task.

Each has two halves. `look` runs once for a state. `score` runs for every action tried there, and
returns the logits of Q. Arrays lead with one axis of rows, and `tasks` is one-hot.
"""

import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.learners.layers import FULL_PRECISION, LAYER_NORM_EPSILON
from cds_jax.learners.networks import Architecture


def random_crops(images: Array, margin: int, key: Array) -> Array:
    """Crops each image back to its size, after repeating its edges `margin` pixels outwards."""
    if not margin:
        return images
    padded = jnp.pad(images, ((0, 0), (margin, margin), (margin, margin), (0, 0)), mode="edge")
    corners = jax.random.randint(key, (len(images), 2), 0, 2 * margin + 1)

    def crop(image: Array, corner: Array) -> Array:
        return jax.lax.dynamic_slice(image, (corner[0], corner[1], 0), images.shape[1:])

    return jax.vmap(crop)(padded, corners)


# For states and actions, which an accelerator would otherwise round to 8 bits.
InputLayer = functools.partial(nn.Dense, precision=FULL_PRECISION)


class Heads(nn.Module):
    """A last linear layer for each task, from [rows, tries, width] to [rows, tries]."""

    @nn.compact
    def __call__(self, x: Array, tasks: Array) -> Array:
        shape = tasks.shape[-1], x.shape[-1] + 1
        # All start alike, so that the layers below learn what the tasks have in common.
        shared = self.param("shared", nn.initializers.normal(shape[1] ** -0.5), shape[1:])
        own = self.param("own", nn.initializers.zeros, shape)
        head = shared + jnp.dot(tasks, own, precision=FULL_PRECISION)
        x = jnp.einsum("rtw,rw->rt", x.astype(jnp.float32), head[:, 1:], precision=FULL_PRECISION)
        return x + head[:, :1]


class VisionQ(nn.Module):
    # A search scores this many actions of each row at a time, or all at once.
    tries_at_once: ClassVar[int | None] = None

    architecture: Architecture
    channels: int

    def look(self, images: Array, states: Array, tasks: Array) -> Any:
        raise NotImplementedError

    def score(self, seen: Any, actions: Array, tasks: Array) -> Array:
        raise NotImplementedError

    def __call__(self, images: Array, states: Array, actions: Array, tasks: Array) -> Array:
        return self.score(self.look(images, states, tasks), actions, tasks)


class KeypointQ(VisionQ):
    """Small enough for a CPU: two convolutions, then each task attends to a few places."""

    grid: int = 12  # The feature map is about this many cells high, whatever the image's size.
    keypoints: int = 4

    @nn.compact
    def look(self, images: Array, states: Array, tasks: Array) -> Array:
        (rows, height, width, _), dtype = images.shape, jnp.dtype(self.architecture.dtype)
        # A convolution whose stride is its size is a matrix product, which a CPU does far faster.
        patch = max(min(height, width) // self.grid, 1)
        down, across = height // patch, width // patch
        x = images[:, : down * patch, : across * patch].reshape(rows, down, patch, across, -1)
        x = x.swapaxes(2, 3).reshape(rows * down * across, -1).astype(dtype) / 64 - 2
        for name in ("patches", "cells"):
            x = nn.relu(nn.Dense(self.channels, dtype=dtype, name=name)(x))
        x = x.reshape(rows, down * across, self.channels).astype(jnp.float32)

        v, u = 4 * (np.indices((down, across)).reshape(2, -1) + 0.5) / [[down], [across]] - 2
        places = np.stack([u, v, u * u, v * v, u * v], axis=-1).astype(np.float32)
        queries = nn.Dense(self.keypoints * self.channels, name="queries")(tasks)
        queries = queries.reshape(rows, self.keypoints, self.channels)
        lean = self.param("lean", nn.initializers.zeros, (self.keypoints, places.shape[1]))
        attention = nn.softmax(jnp.einsum("rkc,rpc->rkp", queries, x) + lean @ places.T)
        mean_u, mean_v, uu, vv, uv = jnp.moveaxis(attention @ places, -1, 0)
        # The covariance of the attention shows which way an object lies.
        shape = [uu - mean_u**2, vv - mean_v**2, uv - mean_u * mean_v]
        looks = jnp.einsum("rkp,rpc->rkc", attention, x).reshape(rows, -1)
        spots = [2 * mean_u, 2 * mean_v, *(jnp.tanh(4 * part) for part in shape)]
        x = jnp.concatenate([*spots, looks / 4, 2 * states, tasks], axis=-1)
        x = nn.relu(InputLayer(2 * self.architecture.hidden[0], name="scene")(x))
        return nn.Dense(self.architecture.hidden[0], name="context")(x)

    @nn.compact
    def score(self, seen: Array, actions: Array, tasks: Array) -> Array:
        (rows, tries, _), hidden = actions.shape, self.architecture.hidden
        moves = InputLayer(hidden[0], use_bias=False, name="action")(
            actions.reshape(rows * tries, -1)
        )
        x = nn.relu(seen[:, None] + moves.reshape(rows, tries, -1)).reshape(moves.shape)
        for index, width in enumerate(hidden[1:], 1):
            x = nn.relu(nn.Dense(width, dtype=self.architecture.dtype, name=f"hidden_{index}")(x))
        return Heads(name="heads")(x.reshape(rows, tries, -1), tasks)


class NormReluPool(nn.Module):
    """Layer norm over a whole feature map, a ReLU, and max pooling over `size` x `size` cells.

    Within a channel the norm and the ReLU are monotonic, so pooling can go first. Neither pass
    then has to write the normalised map at its full size.
    """

    size: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:])
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:])
        wide = x.astype(jnp.float32)
        mean, square = (part.mean(axis=(1, 2, 3), keepdims=True) for part in (wide, wide * wide))
        inverse_std = jax.lax.rsqrt(jnp.maximum(square - mean * mean, 0) + LAYER_NORM_EPSILON)
        if self.size > 1:
            # Under a negative scale, the lowest input gives the highest output.
            sign, window = jnp.where(scale < 0, -1, 1).astype(x.dtype), (self.size, self.size)
            x = sign * nn.max_pool(sign * x, window, window, "SAME")
        return nn.relu(((x - mean) * (inverse_std * scale) + bias).astype(x.dtype))


class MtOptQ(VisionQ):
    """The paper's network, from QT-Opt and MT-Opt, with layer norm in place of batch norm."""

    # With the paper's 80 rows a chip, their feature maps then stay in a TPU's on-chip memory.
    tries_at_once: ClassVar[int | None] = 8

    def _convolve(
        self, x: Array, name: str, count: int, size: int, stride: int = 1, pool: int = 1
    ) -> Array:
        dtype = jnp.dtype(self.architecture.dtype)
        for index in range(count):
            x = nn.Conv(self.channels, (size, size), stride, dtype=dtype, name=f"{name}_{index}")(x)
            x = NormReluPool(pool if index == count - 1 else 1, name=f"{name}_{index}_norm")(x)
        return x

    @nn.compact
    def look(self, images: Array, states: Array, tasks: Array) -> tuple[Array, Array]:
        x = self._convolve(images / 127.5 - 1, "first", 1, 6, stride=2, pool=3)
        x = self._convolve(x, "image", 6, 5, pool=3)
        return x, InputLayer(256, name="state")(jnp.concatenate([states, tasks], axis=-1))

    @nn.compact
    def score(self, seen: tuple[Array, Array], actions: Array, tasks: Array) -> Array:
        features, states = seen
        moves = nn.relu(states[:, None] + InputLayer(256, use_bias=False, name="action")(actions))
        moves = nn.Dense(self.channels, name="move")(moves).astype(features.dtype)
        x = (features[:, None] + moves[:, :, None, None]).reshape(-1, *features.shape[1:])
        x = self._convolve(self._convolve(x, "joint", 6, 3, pool=2), "last", 3, 3)
        x = x.reshape(*actions.shape[:2], -1)
        for index, width in enumerate(self.architecture.hidden):
            x = nn.relu(nn.Dense(width, dtype=self.architecture.dtype, name=f"hidden_{index}")(x))
        return Heads(name="heads")(x, tasks)


NETWORKS: dict[str, type[VisionQ]] = {"keypoints": KeypointQ, "mt-opt": MtOptQ}
