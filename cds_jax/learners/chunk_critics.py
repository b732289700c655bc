"""Q-networks of whole chunks of actions, by which IQL ranks a flow's draws (Li et al. 2025).

Beside the task's value they learn a near-sighted one, which nothing acts on (Fedus et al. 2019). A
far-sighted value hardly changes within the few places where a reward is won, so alone it would
leave the hidden layers blind to them.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from cds_jax.data.sampler import Batch
from cds_jax.learners.flow import ChunkScale
from cds_jax.learners.networks import Critics, Params

NEAR_DISCOUNT = 0.6  # The near-sighted value's further discount in each backup.


def near_gain(backup_discount: float, value_scale: float) -> float:
    """What makes the near-sighted value of a steady reward as large as the far-sighted one."""
    return min(value_scale, (1 - NEAR_DISCOUNT * backup_discount) / max(1 - backup_discount, 1e-9))


def near_target(batch: Batch, next_values: Array, gain: float) -> Array:
    return gain * batch.target(NEAR_DISCOUNT * next_values / gain)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChunkCritics(Critics):
    """They also value a first action whatever follows it, which is what sharing rules ask."""

    outputs: ClassVar[int] = 2

    scale: ChunkScale

    @property
    def inputs(self) -> int:
        """A standardised chunk, and whether its later actions are given."""
        return self.scale.mean.size + 1

    def by_horizon(
        self,
        params: Params,
        observations: Array,
        chunks: Array,
        tasks: Array | None = None,
        whole: Array | bool = True,
    ) -> Array:
        """The task's value and the near-sighted one, [critics, tasks, rows, proposals, 2].

        Where `whole` [tasks, rows, proposals] is false, only a chunk's first action counts.
        """
        codes = (self.architecture.spaces.embed(chunks) - self.scale.mean) / self.scale.std
        first, later = codes[..., 0, :], codes[..., 1:, :].reshape(*codes.shape[:-2], -1)
        later = jnp.concatenate([later, jnp.ones_like(first[..., :1])], axis=-1)
        inputs = jnp.concatenate([first, later * jnp.asarray(whole)[..., None]], axis=-1)
        return self._outputs(params, observations, inputs, tasks)

    def of_chunks(
        self, params: Params, observations: Array, chunks: Array, tasks: Array | None = None
    ) -> Array:
        return self.by_horizon(params, observations, chunks, tasks)[..., 0]

    def of_proposals(
        self, params: Params, observations: Array, actions: Array, tasks: Array | None = None
    ) -> Array:
        return self.by_horizon(params, observations, actions[..., None, :], tasks, False)[..., 0]
