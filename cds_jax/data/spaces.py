"""The columns that networks must not take for amounts, and the vectors that stand for them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ZOOM_REACH = 3.0  # Where a zoom levels off.


class Zoom(NamedTuple):
    """A closer look at `gain * x[column] - other_gain * x[other]`, where that is near `centre`."""

    column: int
    gain: float
    other: int
    other_gain: float
    centre: float


def columns_of(x: Array, columns: Sequence[int]) -> Array:
    """`x[..., columns]` by slices, which compile to less than a gather does."""
    if list(columns) == list(range(x.shape[-1])):
        return x
    return jnp.concatenate([x[..., :0], *(x[..., i : i + 1] for i in columns)], axis=-1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Spaces:
    """Of scaled observations and actions. A column that it does not name is an amount.

    Attributes:
        choices: Action columns, each with its number of levels. These lie evenly from -1 to 1.
        action_angles: Action columns in which -1 and 1 are the same direction.
        observation_angles: Observation columns in radians.
        unordered: The names of the choices that would lose their meaning as amounts.
        features: How many of the last observation columns are a frozen encoder's.
        zooms: What networks see beside the observation.
    """

    choices: tuple[tuple[int, int], ...] = ()
    action_angles: tuple[int, ...] = ()
    observation_angles: tuple[int, ...] = ()
    unordered: tuple[str, ...] = ()
    features: int = 0
    zooms: tuple[Zoom, ...] = ()

    def jitter_features(self, observations: Array, std: float, key: Array) -> Array:
        """Exact features would let a network tell the logged frames apart and memorise them."""
        noise = std * jax.random.normal(key, (*observations.shape[:-1], self.features))
        return observations.at[..., -self.features :].add(noise)

    def amounts(self, size: int) -> list[int]:
        """The other columns of an action of this size. They come first in its embedding."""
        return [i for i in range(size) if i not in (*dict(self.choices), *self.action_angles)]

    def width(self, size: int) -> int:
        """Of the embedding of an action of this size."""
        return size + len(self.action_angles) + sum(count - 1 for _, count in self.choices)

    def levels(self, actions: Array) -> list[Array]:
        """For each choice, the number of the nearest level."""
        return [jnp.round((actions[..., i] + 1) * (count - 1) / 2) for i, count in self.choices]

    def embed_observations(self, observations: Array) -> Array:
        """Each angle becomes its sine and cosine."""
        if not self.observation_angles:
            return observations
        others = [i for i in range(observations.shape[-1]) if i not in self.observation_angles]
        angles = columns_of(observations, self.observation_angles)
        parts = columns_of(observations, others), jnp.sin(angles), jnp.cos(angles)
        return jnp.concatenate(parts, axis=-1)

    def zoom(self, observations: Array) -> Array:
        """[..., zooms]"""
        columns, gains, others, other_gains, centres = zip(*self.zooms, strict=True)
        ours = columns_of(observations, columns) * np.array(gains, "f4")
        theirs = columns_of(observations, others) * np.array(other_gains, "f4")
        return ZOOM_REACH * jnp.tanh((ours - theirs - np.array(centres, "f4")) / ZOOM_REACH)

    def embed(self, actions: Array) -> Array:
        """The amounts, the sines and cosines of the angles, and a one-hot of ±1 for each choice."""
        if not (self.choices or self.action_angles):
            return actions
        angles = np.pi * columns_of(actions, self.action_angles)
        one_hots = [
            jnp.where(level[..., None] == np.arange(count, dtype=np.float32), 1.0, -1.0)
            for level, (_, count) in zip(self.levels(actions), self.choices, strict=True)
        ]
        amounts = columns_of(actions, self.amounts(actions.shape[-1]))
        return jnp.concatenate([amounts, jnp.sin(angles), jnp.cos(angles), *one_hots], axis=-1)

    def nearest(self, embeddings: Array, size: int) -> Array:
        """The actions of this size whose embeddings are nearest."""
        if not (self.choices or self.action_angles):
            return embeddings
        amounts, turns = self.amounts(size), len(self.action_angles)
        found = {column: embeddings[..., i] for i, column in enumerate(amounts)}
        for i, column in enumerate(self.action_angles, len(amounts)):
            found[column] = jnp.arctan2(embeddings[..., i], embeddings[..., i + turns]) / np.pi
        start = len(amounts) + 2 * turns
        for column, count in self.choices:
            found[column] = embeddings[..., start : start + count].argmax(-1) * 2 / (count - 1) - 1
            start += count
        return jnp.stack([found[column] for column in range(size)], axis=-1)
