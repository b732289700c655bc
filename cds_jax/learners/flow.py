"""A flow-matching model of the logged behaviour, over chunks of consecutive actions.

It turns noise into a chunk by Euler steps along straight paths (Lipman et al. 2023). Unlike a
Gaussian it can have several modes, so it does not average behaviours that differ. The network
predicts where a path ends, which stays easy to learn where the behaviour hardly varies.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cds_jax.config.settings import NON_NEGATIVE, POSITIVE, setting
from cds_jax.data.groups import for_each_task
from cds_jax.data.sampler import Batch, Table
from cds_jax.learners.networks import Architecture, Params, TaskNetwork

MEASURED_ROWS, LEAST_STD = 20_000, 1e-3


class ChunkScale(NamedTuple):
    """The mean and standard deviation of the logged chunks' embeddings, [chunk, width]."""

    mean: Array
    std: Array


@dataclasses.dataclass(frozen=True)
class Flow:
    architecture: Architecture
    chunk: int = setting(
        1, "The actions that are planned at once, and then taken in turn.", POSITIVE, chosen=True
    )
    hidden: tuple[int, ...] = setting(
        (256, 256, 256), "The widths of its hidden layers.", POSITIVE, chosen=True
    )
    draws: int = setting(
        1, "The chunks that are drawn in each state. IQL takes the best.", POSITIVE, chosen=True
    )
    euler_steps: int = setting(6, "The steps from noise to a chunk.", POSITIVE)
    temperature: float = setting(
        1.0, "The standard deviation of a controller's noise.", NON_NEGATIVE, chosen=True
    )

    @property
    def width(self) -> int:
        return self.architecture.spaces.width(self.architecture.action_size)

    @property
    def size(self) -> int:
        return self.chunk * self.width

    @property
    def noise_size(self) -> int:
        return self.draws * self.size

    @property
    def network(self) -> TaskNetwork:
        """From a state, a point on a path and a one-hot of its time, to the end of the path."""
        inputs = self.size + self.euler_steps
        shape = dataclasses.replace(self.architecture, hidden=self.hidden, action_size=inputs)
        return TaskNetwork(shape, self.size, takes_actions=True)

    def unit_scale(self) -> ChunkScale:
        shape = self.chunk, self.width
        return ChunkScale(jnp.zeros(shape), jnp.ones(shape))

    def fit_scale(self, table: Table) -> ChunkScale:
        """Standardises the amounts. The embeddings of choices and angles are of size 1 already."""
        rows = np.arange(0, len(table.actions), 1 + len(table.actions) // MEASURED_ROWS)
        chunks = np.asarray(
            jax.jit(Table.chunks, static_argnums=2)(table, rows, self.chunk).actions
        )
        amounts = chunks[..., self.architecture.spaces.amounts(chunks.shape[-1])]
        others = (0, 0), (0, self.width - amounts.shape[-1])
        std = np.pad(np.maximum(amounts.std(axis=0), LEAST_STD), others, constant_values=1)
        return ChunkScale(jnp.asarray(np.pad(amounts.mean(axis=0), others)), jnp.asarray(std))

    def _predict(
        self, params: Params, observations: Array, points: Array, steps: Array, tasks: Array | None
    ) -> Array:
        """`points` are [tasks, rows, draws, size], after so many Euler `steps`."""
        steps = jnp.broadcast_to(steps, points.shape[:-1])[..., None]
        inputs = jnp.concatenate([points, steps == np.arange(self.euler_steps, dtype="i4")], -1)
        return self.network(params, observations, inputs, tasks)

    def _actions(self, points: Array, scale: ChunkScale) -> Array:
        embeddings = points.reshape(*points.shape[:-1], self.chunk, self.width)
        shape = self.architecture
        return shape.spaces.nearest(embeddings * scale.std + scale.mean, shape.action_size)

    def loss(
        self, params: Params, scale: ChunkScale, batch: Batch, key: Array
    ) -> tuple[Array, Array]:
        """Each row's squared error at a random point of its path, [tasks, rows].

        Also returns the squared distance of each logged action from the mean action in its state,
        [tasks, rows, size]. Only a path's first point shows it, so it is an unbiased estimate.
        """
        assert batch.chunks is not None
        actions, known = (x[:, :, : self.chunk] for x in batch.chunks)
        ends = (self.architecture.spaces.embed(actions) - scale.mean) / scale.std
        ends = ends.reshape(*ends.shape[:2], self.size)
        noise_key, step_key = jax.random.split(key)
        steps = jax.random.randint(step_key, ends.shape[:2], 0, self.euler_steps)
        times = steps[..., None] / self.euler_steps
        points = times * ends + (1 - times) * jax.random.normal(noise_key, ends.shape)

        path = points[:, :, None], steps[:, :, None]
        found = self._predict(params, batch.observations, *path, None)[:, :, 0]
        ends, known, times = (for_each_task(x, len(found)) for x in (ends, known, times))
        errors = (found - ends) ** 2 * jnp.repeat(known, self.width, axis=-1)
        guess = self._actions(jax.lax.stop_gradient(found), scale)[..., 0, :]
        distances = (guess - for_each_task(batch.actions, len(found))) ** 2
        return (errors / (1 - times)).mean(axis=-1), distances * (times == 0) * self.euler_steps

    def _noise_shape(self, observations: Array, tasks: Array | None) -> tuple[int, ...]:
        count = self.architecture.tasks if tasks is None else len(tasks)
        return count, observations.shape[1], self.noise_size

    def noise(self, key: Array | None, observations: Array, tasks: Array | None) -> Array | None:
        shape = self._noise_shape(observations, tasks)
        return None if key is None else jax.random.normal(key, shape)

    def sample(
        self,
        params: Params,
        scale: ChunkScale,
        observations: Array,
        noise: Array | None,
        tasks: Array | None,
    ) -> Array:
        """The chunks [tasks, rows, draws, chunk, size] to which `noise` flows.

        Without noise the draws are always the same, and the first is a typical chunk.
        """
        shape = self._noise_shape(observations, tasks)
        if noise is None:
            fixed = np.random.RandomState(0).standard_normal((self.draws, self.size)).astype("f4")
            fixed[0] = 0
            noise = jnp.broadcast_to(fixed.ravel(), shape)
        start = noise.reshape(*shape[:2], self.draws, self.size)

        def euler_step(points: Array, step: Array) -> tuple[Array, None]:
            ends = self._predict(params, observations, points, step, tasks)
            return points + (ends - points) / (self.euler_steps - step), None

        points, _ = jax.lax.scan(euler_step, start, jnp.arange(self.euler_steps))
        return self._actions(points, scale)
